"""Designs to a spec sheet, judged by python-control and by the compiled header."""

import ctypes
import shutil
import subprocess
import tomllib
from dataclasses import dataclass

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sheets import SPECS, closed_loops, gains, least_peak, step_figures, tanks
from structures import sensor_rows

import bisimlqr as bl
from bisimlqr.cli import main
from bisimlqr.testing import check_requirement
from cases import ROOT

COMPILER = shutil.which("cc")
SLSQP = {"heaters": 22.739915, "servo": 86.734586}
SHEET = {"max_overshoot": 2, "max_settling_time": 4, "min_bandwidth": 1}
SHEET |= {"max_sensitivity": 1.25, "max_complementary": "8:0.4, inf:0.4"}


@pytest.fixture(scope="module", params=SLSQP)
def designed(request):
    tasks = bl.load(path := SPECS / f"{request.param}.toml")
    run = bl.optimize(tasks)
    assert run.status is bl.Status.CONVERGED
    assert run.costs[-1].mean() == pytest.approx(SLSQP[request.param], rel=2e-5)
    return tomllib.loads(path.read_text()), tasks, tasks.controller(run.gain)


@pytest.mark.sweep
def test_the_files_are_met_by_the_measure_of_python_control(designed):
    sheet, tasks, controller = designed
    for plant in tasks._plants:
        following, S = closed_loops(plant, sheet.get("delay", 0), controller)
        following = following[plant.state_names.index(sheet["track"]), 0]
        y = control.step_response(following, plant.dt * np.arange(2000)).outputs
        over, _, late = step_figures(y, plant.dt)
        assert over <= sheet["max_overshoot"]
        assert late <= sheet["max_settling_time"] + 1e-12
        w = np.geomspace(1e-2, np.pi / plant.dt, 3000)
        disk = 1 / abs(gains(S, w) - 0.5).max()
        assert np.degrees(2 * np.arctan(disk / 2)) >= sheet["min_phase_margin"]
        if "min_bandwidth" in sheet:
            assert abs(gains(following, np.linspace(0.01, 8 * np.pi))).min() >= 0.5**0.5
            assert abs(1 - gains(S, np.linspace(400, 1000) * np.pi)).max() <= 10 ** (-25 / 20)


@pytest.mark.sweep
@pytest.mark.skipif(not COMPILER, reason="needs a C compiler")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_files_are_met_by_the_compiled_header(designed, tmp_path, dtype):
    sheet, tasks, controller = designed
    bl.save_gain(controller, tmp_path / "law.h", dtype=dtype)
    (tmp_path / "main.c").write_text(
        '#include "law.h"\nvoid step(int t, void *y, void *r, void *u) {\n'
        "static law_state state; if (!t) law_reset(&state); law_step(&state, y, r, u); }\n"
    )
    subprocess.run([COMPILER, "-shared", "-fPIC", "main.c"], cwd=tmp_path, check=True)
    step = ctypes.CDLL(str(tmp_path / "a.out")).step
    for plant in tasks._plants:
        sensors, r = sensor_rows(plant, controller.sensor_names), np.ones(1, dtype)
        states, inputs = np.zeros((1001, len(plant.A))), np.zeros((1001, 1), dtype)
        for t, x in enumerate(states[:-1]):
            step(t, (sensors @ x).astype(dtype).ctypes, r.ctypes, inputs[t].ctypes)
            states[t + 1] = plant.A @ x + plant.B @ inputs[t - sheet.get("delay", 0)]
        over, _, late = step_figures(states[:, plant.state_names.index(sheet["track"])], plant.dt)
        assert over <= sheet["max_overshoot"]
        assert late <= sheet["max_settling_time"] + 1e-12


def require_met(controller, delays=(0, 0, 0), speeds=None):
    w = np.append(np.geomspace(1e-2, np.pi / 0.2, 600), [1, 8])
    for k, plant in enumerate(tanks()):
        group = 0 if controller.labels is None else controller.labels[k]
        following, S = closed_loops(plant, delays[k], controller, speeds and [speeds[k]], group)
        y = control.step_response(following, 0.2 * np.arange(400)).outputs
        for j, i in enumerate((0, 2)):
            over, _, late = step_figures(y[i, j], 0.2)
            assert over <= 2
            assert late <= 4 + 1e-9
            assert abs(gains(following, w[w <= 1])[:, i, j]).min() >= 0.5**0.5
        assert least_peak(S := gains(S, w)) <= 1.25
        assert least_peak(np.eye(2) - S[w >= 8]) <= 0.4


def pumps(**units):
    time, scale = units.get("time", 1), units.get("scale", 1)
    return tanks(**units).with_integrators("a,c", np.array([3, 3 * scale**2]) / time**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "optimizer"),
    [
        ("plain", "newton"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("plain", "minimax"),
                ("delay", "newton"),
                ("schedule", "minimax"),
                ("mask", "newton"),
                ("order", "newton"),
            ]
        ),
    ],
)
def test_two_inputs_and_two_set_points(shape, optimizer):
    sensed = tanks().measuring("a,c").with_integrators("a,c", 3)
    tasks, more = {
        "plain": (pumps(), {}),
        "delay": (pumps().with_delay([1, 0, 1]), {"delays": [1, 0, 1]}),
        "schedule": (pumps().scheduled({"speed": [1, 2, 4]}), {"speeds": [1, 2, 4]}),
        "mask": (sensed.masked([[1, 0, 1, 1], [0, 1, 1, 1]]), {}),
        "order": (sensed.with_noise(0.05).with_order(1), {}),
    }[shape]
    tasks = tasks.tracking("a,c").requiring(**SHEET)
    run = bl.optimize(tasks, optimizer)
    assert not bl.assess(tasks, run.unconstrained_gain).meets_requirements.all()
    require_met(tasks.controller(run.gain), **more)


@pytest.mark.slow
def test_one_start_meets_a_limit_whose_top_it_flattens_into_two_peaks():
    tasks = pumps().with_delay([1, 0, 1]).tracking("a,c").requiring(**SHEET)
    run = bl.optimize(tasks, starts=1)
    assert run.status is bl.Status.CONVERGED
    require_met(tasks.controller(run.gain), delays=[1, 0, 1])


def test_a_per_cent_sign_changes_nothing(capsys):
    printed = []
    for sign in "", "%":
        flags = "--max-overshoot", f"6{sign}", "--max-undershoot", f"0.5{sign}"
        assert main(["analyze", str(SPECS / "servo.toml"), *flags, "--starts", "1"]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]
    assert tanks().requiring(max_overshoot="6 %").requirements[0].limit == 6
    with pytest.raises(bl.InvalidOptionError, match="must be a number above 0, not 'six%'"):
        tanks().requiring(max_overshoot="six%")


@pytest.mark.slow
def test_each_group_has_its_own_weights():
    groups = bl.partition(pumps().tracking("a,c").requiring(**SHEET), 2)
    require_met(groups.controller)
    assert np.ptp(groups.controller._tables.set_point_weights, axis=0).max() > 1e-3


def servo_in(time, angle, volts):
    """The servo's file in other units of time, angle and voltage."""
    plants, S = bl.load(SPECS / "servo.toml")._plants, np.diag([angle, angle / time, 1])
    back = np.linalg.inv(S)
    tasks = bl.TaskSet(
        bl.Task(
            *(S @ p.A @ back, S @ p.B / volts, back @ p.Q @ back, p.R / volts**2),
            sigma0=S @ p.sigma0 @ S,
            dt=p.dt * time,
        )
        for p in plants
    )
    tasks = tasks.measuring("x1,x2").with_integrators("x1", 4e4 / (angle * time) ** 2)
    corners = [(400 * np.pi / time, "-25dB"), (np.inf, "-25dB")]
    sheet = {"max_settling_time": 0.2 * time, "min_bandwidth": 8 * np.pi / time}
    sheet |= {"max_overshoot": 5, "max_complementary": corners, "min_phase_margin": 40}
    return tasks.with_delay(1).tracking("x1").requiring(**sheet)


@pytest.mark.parametrize("units", [(1e-4, 1e4, 1), (1e4, 1e-4, 1e4), (1e4, 1e4, 1e-4)])
def test_units_change_no_design_and_no_verdict(units):
    run = bl.optimize(tasks := servo_in(*units), starts=1)
    assert run.status is bl.Status.CONVERGED
    assert run.costs[-1].mean() == pytest.approx(SLSQP["servo"], rel=2e-5)
    stricter = tasks.requiring(max_settling_time=0.19 * units[0])
    assert not bl.assess(stricter, run.gain).meets_requirements.all()


@pytest.mark.slow
def test_units_of_two_inputs_change_no_design():
    costs = []
    for scale, time in (1, 1), (1e4, 1e-4), (1e-4, 1e4):
        sheet = SHEET | {"max_settling_time": 4 * time, "min_bandwidth": 1 / time}
        sheet["max_complementary"] = [(8 / time, 0.4), (np.inf, 0.4)]
        run = bl.optimize(pumps(scale=scale, time=time).tracking("a,c").requiring(**sheet))
        costs.append(run.costs[-1].mean())
    assert_allclose(costs, costs[0], rtol=1e-4)


def test_a_stated_weight_is_held_and_conflicts_are_named():
    tasks = bl.load(SPECS / "heaters.toml").requiring(max_time_constant=10)
    assert bl.optimize(tasks, starts=1).status is bl.Status.CONVERGED
    tasks = tasks.tracking("water", weight=1)
    with pytest.warns(bl.BisimLQRWarning, match="limits on .*overshoot.* conflict") as warned:
        run = bl.optimize(tasks, starts=1)
    assert run.status is bl.Status.UNMET
    reached = 100 * bl.assess(tasks, run.gain).step_responses[0].overshoots.max()
    assert f"it reaches {np.ceil(1000 * reached) / 1000}%" in str(warned[0].message)


def test_a_weight_keeps_its_usual_value_while_the_sheet_allows():
    tasks, K = pumps().tracking("a,c"), bl.optimize(pumps()).gain
    usual, loose, strict = (
        fleet.controller(K)._tables.set_point_weights
        for fleet in (tasks, tasks.requiring(max_overshoot=10), tasks.requiring(max_overshoot=1))
    )
    assert_allclose(loose, usual)
    assert (strict < usual).any()
    assert bl.assess(tasks.requiring(max_overshoot=1), K).meets_requirements.all()


def test_a_controller_keeps_its_weight_on_other_plants(tmp_path):
    """One plant alone would get a weight of its own, with which it could do better."""
    tasks = bl.load(SPECS / "servo.toml")
    controller = tasks.controller(bl.optimize(tasks, starts=1).gain)
    bl.save_gain(controller, tmp_path / "K.json")
    loaded = bl.load_controller(tmp_path / "K.json")
    last = tasks[[bl.assess(tasks, loaded).step_responses[0].overshoots.argmax()]]
    assert loaded == controller
    stricter = last.requiring(max_overshoot=0.999 * last.requirements[1].limit)
    assert not bl.assess(stricter, loaded).meets_requirements.any()
    assert bl.assess(stricter, loaded.gain).meets_requirements.all()


def test_a_margin_that_is_bought_with_a_slow_pole_gets_a_warning():
    tasks = bl.TaskSet([bl.Task(1, 0.1, 1, 0.1, dt=0.1)]).with_integrators("x1", 10)
    assert "slow pole" not in repr(bl.analyze(tasks.requiring(min_phase_margin=60)))
    assert "very slow pole" in repr(bl.analyze(tasks.requiring(min_phase_margin=87)))


@dataclass(frozen=True)
class Textbook(bl.Requirement):
    limit: float = 2.5

    def constraints(self, point):
        frequencies = np.geomspace(0.01, np.pi, 200) / (point.tasks[0].dt or 1)
        sizes = np.linalg.norm(point.sensitivity(frequencies), 2, axis=(2, 3))
        return sizes.ravel() / self.limit - 1, np.indices(sizes.shape)[0].ravel(), None


def test_a_requirement_without_gradients_behind_a_delay():
    tasks = bl.load(ROOT / "examples" / "pendulums.toml")[:2].with_delay(2)
    limit = 0.9 * bl.assess(tasks, bl.optimize(tasks).gain).sensitivity_peaks.max()
    own = bl.optimize(tasks.requiring(Textbook(limit)), starts=1)
    built_in = bl.optimize(tasks.requiring(max_sensitivity=limit), starts=1)
    assert bl.assess(tasks, own.gain).sensitivity_peaks.max() == pytest.approx(limit, rel=1e-3)
    assert own.costs[-1].mean() == pytest.approx(built_in.costs[-1].mean(), rel=2e-3)
    check_requirement(Textbook(), max_examples=1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SPECS / "heaters.toml", "h.toml")
    return lambda line: (main(line.split()), " ".join(" ".join(capsys.readouterr()).split()))


def test_the_commands(run, tmp_path):
    flags = "--min-bandwidth 0.1Hz --max-complementary 3Hz:-10dB,inf:-10dB --max-undershoot 1"
    assert run(f"analyze h.toml {flags} --save-gain K.json --out a.json")[0] == 0
    assert '"format_version": 4' in (tmp_path / "a.json").read_text()
    assert run("verify a.json")[0] == 0
    status, out = run("assess h.toml --gain K.json")
    assert status == 0
    assert "overshoot at most 2% 2% task 1 binds" in out
    assert "undershoot at most 1% 0% task 3 met" in out
    assert "complementary sensitivity at most -10 dB from 18.85 up" in out
    status, out = run("assess h.toml --gain K.json --max-settling-time 3")
    assert status == 1
    assert "settling time at most 3 4 task 3 FAILS" in out
    assert "50 of the 50 plants meet" in run("validate h.toml --gain K.json --samples 50")[1]
    status, out = run("analyze h.toml --max-settling-time 0.3 --starts 1")
    assert status == 3
    assert "conflict" in out
    assert "% off from 0.3 on" in out
    assert "worst reached" in out


def test_the_sheet_shows_no_figure_worse_than_it_is():
    plant = bl.TaskSet([bl.Task(1, 1, 1, 1, dt=0.2)]).tracking("x1")
    # y = 1 − 0.5ᵗ, and S peaks at 4/3 where T is 1/3.
    sheet = {"max_sensitivity": 1.33334, "max_complementary": [(15.7, 0.5), (np.inf, 0.5)]}
    text = " ".join(repr(bl.assess(plant.requiring(max_settling_time=2, **sheet), 0.5)).split())
    assert "settling time at most 2 1.2 task 1 met" in text
    assert "sensitivity at most 1.333 1.333 task 1 binds" in text
    assert "at most -6.021 dB from 15.7 up -9.542 dB task 1 met" in text
    late = " ".join(repr(bl.assess(plant.requiring(max_settling_time=0.8), 0.5)).split())
    assert "up to 6.25% off from 0.8 on" in late
    with pytest.raises(bl.InvalidOptionError, match="An integrator makes T equal 1"):
        bl.optimize(plant.with_integrators("x1").requiring(max_complementary="-3dB"))


def test_a_sheet_on_a_speed_whose_position_is_a_state():
    carts = bl.TaskSet(
        bl.Task([[1, 0.1], [0, a]], [0, 0.1], 1, 0.1, dt=0.1, state_names=["x", "v"])
        for a in (0.9, 1.0)
    )
    tasks = carts.with_delay(1).tracking("v").requiring(max_overshoot=20, max_settling_time=20)
    assert not bl.assess(tasks, bl.optimize(carts.with_delay(1)).gain).meets_requirements.all()
    gain = bl.optimize(tasks).gain
    speeds = bl.simulate(tasks, gain, [0, 0], 1000, set_points=1)[0][..., 1]
    over, _, late = np.max([step_figures(y, 0.1) for y in speeds], axis=0)
    assert over == pytest.approx(20, abs=1e-3)
    assert late <= 20
    assert bl.assess(tasks, gain).step_responses[0].overshoots.max() == pytest.approx(over / 100)
