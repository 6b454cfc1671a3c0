"""Judging a gain, and taking a partition away."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import bisimlqr as bl
from cases import ROOT, cars


@pytest.mark.slow
def test_a_gain_that_fails_gets_a_table_a_page_and_status_1(run):
    outcome = run("assess opposed.json --gain 1 --html page.html")
    assert outcome.status == 1
    assert "FAILS on 1 of 2 tasks: 'pull'" in outcome.out
    assert "UNSTABLE" in Path("page.html").read_text("utf-8")
    figures = json.loads(run("assess opposed.json --gain 1 --json").out)
    assert (figures["stable"], figures["peak_inputs"]) == ([True, False], [[1], ["inf"]])
    assert "assess" in run("analyze opposed.json --gain 1").err


@pytest.mark.parametrize("saved", ["K.mat", "K.json"])
def test_a_saved_gain_shapes_its_fleet_and_knows_its_sample_time(run, saved):
    bl.save(cars(), "cars.json")
    bl.save(cars(dt=0.01), "finer.json")
    analysis = run(f"analyze cars.json --integrate offset --save-gain {saved}").out
    outcome = run(f"assess cars.json --gain {saved}")
    assert outcome.status == 0
    assert next(line for line in analysis.splitlines() if "Least damping" in line) in outcome.out
    assert "found at dt = 0.02" in run(f"assess finer.json --gain {saved}").err


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize(
    "flags", ["", "--schedule length --degree 0 --mask 1,1", "--measured x2,x1"]
)
def test_a_partition_is_saved_verified_assessed_and_validated(run, flags):
    outputs = (
        "--out groups.json --save-gain groups.mat --html page.html"
        if not flags
        else "--out groups.json"
    )
    assert run(f"partition fleet.toml --groups 2 {flags} {outputs}").status == 0
    found = bl.load_partition("groups.json")
    assert run("verify groups.json").out.startswith("Verified")
    for saved in ["groups.json", "groups.mat"][: 1 + (not flags)]:
        assert np.array_equal(bl.load_gain(saved), found.gains)
        radii = json.loads(run(f"assess fleet.toml --gain {saved} {flags} --json").out)["radii"]
        assert radii == bl.assess(found.tasks, found).radii.tolist()
    assert "best of 2 gains" in run("validate pendulum --gain groups.json --samples 10").out
    document = json.loads(Path("groups.json").read_text())
    for key, change in (
        ("costs", lambda X: X * (1 - 1e-8)),
        ("optimal_costs", lambda X: X * 1.001),
        ("labels", lambda X: 1 - X),
    ):
        Path("false.json").write_text(
            json.dumps(document | {key: change(np.array(document[key])).tolist()})
        )
        assert run("verify false.json").status == 1


def test_matlab_gets_a_page_for_each_group(run):
    run("partition opposed.json --groups 2 --save-gain groups.mat")
    saved = scipy.io.loadmat("groups.mat")
    assert (saved["K"].shape, saved["group"].tolist()) == ((1, 1, 2), [[1, 2]])
    bl.save([bl.Task(0.5, 1, 1, 1, name="stranger")], "other.json")
    assert "other tasks" in run("assess other.json --gain groups.mat").err
    assert "assess takes it" in run("analyze opposed.json --gain groups.mat").err
    assert "Use .mat, .json or .h" in run("partition opposed.json --groups 2 --save-gain K.csv").err


def test_validation_gives_each_plant_its_best_gain():
    found = bl.partition(bl.sample("pendulum", 6, rng=0), 2)
    each = [bl.validate("pendulum", K, n_samples=50, rng=0).ratios for K in found.gains]
    together = bl.validate("pendulum", found, n_samples=50, rng=0)
    np.testing.assert_allclose(together.ratios, np.min(each, axis=0), rtol=1e-10)


def test_all_members_on_request(run):
    Path("many.toml").write_text('model = "pendulum"\nn_tasks = 14\n')
    assert "'task 14'" not in run("partition many.toml --groups 1").out.split("Group 0")[1]
    assert "'task 14'" in run("partition many.toml --groups 1 --members").out.split("Group 0")[1]


def test_a_pinned_partition_opens():
    assert bl.verify(bl.load_partition(ROOT / "tests" / "data" / "partition-v2.json"))


def test_a_shaped_gain_of_the_plain_width_is_not_taken_for_a_plain_one(run):
    bl.save(cars(), "cars.json")
    run("analyze cars.json --measured offset,heading,yaw --delay 1 --save-gain K.json")
    assert "a delay of 1 step" in run("assess cars.json --gain K.json").out
    assert "made for" in run("assess cars.json --gain K.json --measured x4,x3,x2,x1").err
    with pytest.raises(bl.InvalidTaskError, match="made for"):
        bl.load_gain("K.json", tasks=cars())


def test_a_saved_schedule_finds_its_key_in_the_tasks(run):
    Path("f.toml").write_text(
        "".join(f"[[tasks]]\nA = {v / 2}\nB = 1\nv = {v}\n" for v in (1, 2, 4))
    )
    run("analyze f.toml --schedule v --save-gain K.json")
    assert run("assess f.toml --gain K.json").status == 0


def test_no_note_names_weights_that_a_gain_s_limits_replace(run):
    Path("lag.toml").write_text('A = "a"\nB = 1\n[ranges]\na = [0.5, 0.6]')
    assert run("prove lag.toml --state-limits 2 --input-limits 3 --save-gain K.json").status == 0
    for command in "assess", "prove", "validate --samples 5":
        given, typed = (run(f"{command} lag.toml --gain {gain}") for gain in ("K.json", "0.3"))
        assert "Defaults used" not in given.out + given.err
        assert "Defaults used" in typed.out + typed.err


def test_a_resistance_called_r_is_no_concern_beside_input_limits(run):
    scipy.io.savemat("coil.mat", {"A": 0.9, "B": 1, "R": 10, "Ts": 0.1})
    assert "resistance" in run("assess coil.mat --gain 0.3").out
    text = run("assess coil.mat --gain 0.3 --input-limits 5").out
    assert ("resistance" in text, "The limits overrule the file's R." in text) == (False, True)
