"""A saved gain, used again: it serves the signals, weights and delays that are meant."""

import json
import shutil
from pathlib import Path

import control
import numpy as np
import pytest

import bisimlqr as bl
from cases import DATA

FILES = "tanks.toml tanks_outputs.toml tanks_range.toml wired.toml sensor_gain.toml corner.py"
FORMS = ["--save-gain K.json", "--save-gain K.mat", "--out K.json"]


@pytest.fixture(autouse=True)
def files(tmp_path):
    for name in FILES.split():
        shutil.copy(DATA / name, tmp_path)


def saved(run, command, form="--save-gain K.json"):
    assert run(f"{command} {form}").status == 0
    return form.split()[1]


@pytest.mark.sweep
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("made", "used"),
    [
        ("tanks_outputs.toml", "assess tanks.toml"),
        ("tanks_outputs.toml", "prove tanks_range.toml"),
        ("tanks_outputs.toml", "validate tanks_range.toml"),
        ("tanks.toml", "assess tanks_outputs.toml"),
        ("tanks.toml", "assess tanks.toml --measured h2,h1,temp --save-gain K.h"),
        ("tanks.toml --integrate h2", "analyze tanks.toml --integrate h1"),
    ],
)
def test_a_gain_is_not_applied_to_other_signals(run, tmp_path, form, made, used):
    outcome = run(f"{used} --gain {saved(run, f'analyze {made}', form)}")
    assert (outcome.status, "in one order" in " ".join(outcome.err.split())) == (2, True)
    assert not (tmp_path / "K.h").exists()


def unnamed(C=None, n=3):
    return bl.TaskSet(bl.Task(0.5 * np.eye(n), b * np.ones(n), 1, 1, C=C) for b in (1, 2))


@pytest.mark.parametrize(
    ("made", "used"),
    [
        (unnamed(), unnamed().measuring([1, 0, 2])),
        (unnamed(), unnamed(np.eye(3)[[1, 0, 2]])),
        (unnamed(np.eye(3)[[1, 0, 2]]), unnamed()),
        (unnamed(np.eye(3)[:2]), unnamed(np.eye(3)[1:])),
    ],
)
def test_nor_in_python_or_without_names(tmp_path, made, used):
    controller = made.controller(0.1 * np.ones(made.n_outputs))
    bl.save_gain(controller, tmp_path / "K.json")
    for attempt in (
        lambda: bl.assess(used, controller),
        lambda: bl.assess(used, bl.load_controller(tmp_path / "K.json")),
        lambda: bl.load_gain(tmp_path / "K.json", tasks=used),
        lambda: bl.save_gain(controller, tmp_path / "K.h", tasks=used),
    ):
        with pytest.raises(bl.InvalidTaskError, match="in one order"):
            attempt()


def test_a_warning_where_nothing_tells_whether_an_output_is_a_state():
    controller = unnamed(np.diag([1.1, 1, 1])).controller([0.1, 0, 0])
    with pytest.warns(bl.BisimLQRWarning, match="made for 'y1', but is applied to 'x1'"):
        bl.assess(unnamed(), controller)


def test_a_model_with_more_states_is_matched_by_name():
    small = bl.TaskSet([bl.Task(0.5, 1, 1, 1, state_names=["pos"])])
    large = bl.TaskSet([bl.Task([[0.1, 0], [1, 0.5]], [1, 0], 1, 1, state_names=["lag", "pos"])])
    radius = abs(np.roots([1, -0.6, 0.05 + 0.2])).max()
    for made in small, small.measuring("pos"):
        found = bl.assess(large.measuring("pos"), made.controller(0.2))
        assert found.radii[0] == pytest.approx(radius, rel=1e-12)
    for made, used in (small.measuring("pos"), large), (small.tracking("pos"), large.measuring(1)):
        with pytest.raises(bl.InvalidTaskError, match=r"'pos'.*'lag'"):
            bl.assess(used, made.controller(0.2))


def test_an_integrator_keeps_to_its_sensor_where_that_is_off():
    def plant(g):
        return bl.TaskSet([bl.Task(0.5 * np.eye(2), [1, 1], 1, 1, C=[[g, 0]], output_names=["s"])])

    controller = plant(1).with_integrators("x1").controller([0.1, 0.05])
    expected = abs(np.linalg.eigvals([[0.5 - 0.1 * 3, -0.05], [3, 1]])).max()
    assert bl.assess(plant(3), controller).radii[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_a_default_weight_does_not_override_the_recorded_one(run):
    gain = saved(run, "analyze tanks.toml --integrate h2 --integrator-Q 50")

    def costs(flags):
        return json.loads(run(f"analyze tanks.toml --gain {gain} {flags} --json").out)["costs"]

    for flags, Q in ("", 50), ("--integrate h2", 50), ("--integrate h2 --integrator-Q 1", 1):
        tasks = bl.load("tanks.toml").with_integrators("h2", Q)
        np.testing.assert_allclose(costs(flags), bl.evaluate(tasks, bl.load_gain(gain)).costs)
    outcome = run(f"prove tanks_range.toml --gain {gain} --integrate h2")
    assert "costs at most 4.65% more" in " ".join(outcome.out.split())


def test_options_that_switch_something_off_are_not_ignored(run):
    gain = saved(run, "analyze tanks.toml --schedule 1,2,3 --hold --mask 1,1,0;0,1,1")
    again = f"assess tanks.toml --gain {gain} --schedule 1,2,3 --save-gain L.json"
    for flags, methods, hold in ("", 2, True), ("--hold=false --mask 1,1,1;1,1,1", 1, False):
        assert run(f"{again} {flags}").status == 0
        assert len(json.loads(Path("L.json").read_text())["shaped"]) == methods
        assert bl.load_controller("L.json").schedule.hold == hold


@pytest.mark.parametrize("order", [0, 2])
def test_another_order_is_refused(run, order):
    bl.save_gain(np.zeros((3, 4)), "K.json", tasks=bl.load("tanks.toml").with_order(1))
    outcome = run(f"assess tanks.toml --gain K.json --order {order}")
    assert (outcome.status, "order 1" in " ".join(outcome.err.split())) == (2, True)


def delayed_loop(plant, controller, steps):
    """The closed loop by python-control, with a true delay in each input."""
    loop = control.ss(plant.A, plant.B, plant.C, 0, plant.dt)
    lag = control.ss(control.tf([1], [1] + [0] * steps, plant.dt))
    loop = loop * control.append(*[lag] * plant.n_inputs)
    return control.feedback(loop, controller.to_control(), sign=1)


@pytest.mark.sweep
@pytest.mark.parametrize("steps", [0, 2, 5])
def test_a_controller_is_tried_at_any_delay(run, steps):
    gain = saved(
        run, "analyze tanks.toml --integrate h2 --delay 2 --mask 1,1,0,1,1,0,1,0;" + "1," * 7 + "1"
    )
    controller = bl.load_controller(gain)
    loops = [delayed_loop(plant, controller, steps) for plant in bl.load("tanks.toml")]
    radii = json.loads(run(f"assess tanks.toml --gain {gain} --delay {steps} --json").out)["radii"]
    np.testing.assert_allclose(radii, [abs(loop.poles()).max() for loop in loops], rtol=1e-10)


@pytest.mark.sweep
@pytest.mark.parametrize("steps", [0, 4, pytest.param(9, marks=pytest.mark.slow)])
def test_a_gain_for_several_delays_is_proved_at_one(run, steps):
    model = bl.FormulaModel("a", 0.1, 1, 1, ranges={"a": (0.9, 0.95)}, dt=0.1)
    controller = bl.analyze(bl.sample(model, 3, rng=0).with_delay([4, 5, 8])).controller
    bl.save_gain(controller, "K.json")
    Path("lag.toml").write_text(
        'dt = 0.1\nA = "a"\nB = 0.1\nQ = 1\nR = 1\nranges = {a = [0.9, 0.95]}'
    )
    assert run(f"prove lag.toml --gain K.json --delay {steps} --out proof.json").status == 0
    assert run("verify proof.json").status == 0
    proof = bl.load_proof("proof.json")
    plant = model.task(proof.worst_parameters)
    loop = delayed_loop(plant, controller, steps)
    ours = bl.assess([proof.model.task(proof.worst_parameters)], proof.gain).poles[0]
    ours, theirs = (
        np.poly(poles)[:10] for poles in (np.pad(ours, (0, 9)), np.pad(loop.poles(), (0, 9)))
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    # The proof serves as a gain file, and brings its delay.
    again = json.loads(run("prove lag.toml --gain proof.json --json").out)
    assert again["worst_cost"] == pytest.approx(proof.worst_cost, rel=1e-12)


@pytest.mark.parametrize("flags", ["--gain 1.2", "--integrate y1 --schedule g"])
@pytest.mark.parametrize("ends", ["0.2, 1.8", "1, 1.2"])
def test_sensors_stay_sensors_where_c_happens_to_be_the_identity(run, tmp_path, flags, ends):
    path = tmp_path / "sensor_gain.toml"
    path.write_text(path.read_text().replace("0.2, 1.8", ends))
    if "schedule" in flags:
        flags += " --gain 1.2,0.1,0,0"
    out = run(f"prove sensor_gain.toml {flags} --out proof.json --max-boxes 50").out
    assert "u = -Ky" in out or "K1) y" in out
    assert "x1" not in out
    assert bl.load_controller("proof.json").sensor_names == ("y1",)
    assert bl.load_proof("proof.json").controller.sensor_names == ("y1",)


def test_a_model_in_python_is_assessed_at_its_corners(run):
    outcome = run("assess corner.py:model --gain 0.5 --json")
    assert outcome.status == 1
    assert max(json.loads(outcome.out)["radii"]) == pytest.approx(1.05, rel=1e-12)
    assert run("assess corner.py:model --gain 0.5 --n-tasks 10").status == 0


@pytest.mark.parametrize("command", ["analyze", "assess --gain 0.775,0.775"])
def test_a_schedule_on_a_model_in_python_spans_its_range(run, command):
    assert run(f"{command} corner.py:model --schedule a --save-gain K.json").status == 0
    assert bl.load_controller("K.json").schedule.ranges == ((0, 1.55),)
