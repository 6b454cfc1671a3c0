"""The flags that shape a fleet."""

import json

import numpy as np
import pytest
import scipy.io
from files.samples import pages

import bisimlqr as bl
from cases import cars

FLAGS = (
    "--state-limits offset=0.5,heading=0.1 --input-limits 0.05 --measured offset,heading:yaw "
    "--integrate offset --integrator-Q 2 --delay 1 --degree 2 --mask 1,1,0,1,1"
)


def test_the_flags_are_the_methods_in_their_order(run):
    bl.save(cars(), "cars.json")
    outcome = run(f"analyze cars.json {FLAGS} --schedule 5,5,15,15,30,30,45,45 --out result.json")
    tasks = cars().with_limits({"offset": 0.5, "heading": 0.1}, 0.05).measuring([0, 2, 3])
    tasks = (
        tasks.with_integrators([0], 2).with_delay(1).scheduled("speed", 2).masked([1, 1, 0, 1, 1])
    )
    saved = bl.load_analysis("result.json")
    assert saved.mean_cost == pytest.approx(bl.analyze(tasks).mean_cost, rel=1e-10)
    assert "u = -(K0 + z K1 + z^2 K2) y" in outcome.out
    assert run("verify result.json").status == 0


def test_a_schedule_on_a_variable_of_the_file(run):
    speeds, tasks = [5.0, 15, 30, 45], cars(masses=[1500])
    scipy.io.savemat(
        "cars.mat", {"A": pages(tasks.A), "B": pages(tasks.B), "V": speeds, "Ts": 0.02}
    )
    named, typed = (
        json.loads(run(f"analyze cars.mat --schedule {text} --json").out)
        for text in ("V", "5,15,30,45")
    )
    assert np.shape(named["gain"]) == (1, 8)
    assert named["gain"] == typed["gain"]


@pytest.mark.parametrize("saved", ["--out gain.json", "--save-gain gain.mat"])
def test_validate_shapes_the_model_as_the_saved_gain_says(run, saved):
    assert run(f"analyze fleet.toml --schedule length --delay 1 {saved}").status == 0
    outcome = run(f"validate pendulum --gain {saved.split()[1]} --samples 20 --seed 0")
    assert "of 20 fresh plants" in outcome.out


def test_a_span_of_values(run):
    assert "(value - 4) / 3" in run("analyze fleet.toml --schedule 1:2:7").out


def test_groups_of_a_shaped_fleet(run):
    assert "int(" in run("partition fleet.toml --integrate x1 --groups 2").out


def test_a_flag_that_has_no_effect_is_refused(run):
    assert "without --schedule" in run("analyze fleet.toml --degree 2").err


LIMITS = "--state-limits 0.3,0.5,0.05,0.2 --input-limits 0.05"


def limited_gain(run, more=""):
    bl.save(cars(), "cars.json")
    assert run(f"analyze cars.json {LIMITS} {more} --save-gain K.mat").status == 0
    return bl.load_gain("K.mat")


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("flags", "limits", "weights"),
    [
        ("--R 1000", {"states": [0.3, 0.5, 0.05, 0.2]}, {"R": 1000}),
        ("--sigma0 4", {"inputs": 0.05}, {"sigma0": 4}),
        ("--state-limits 1", {"states": 1, "inputs": 0.05}, {}),
    ],
)
def test_an_option_overrules_only_its_side_of_the_recorded_limits(run, flags, limits, weights):
    K = limited_gain(run)
    outcome = run(f"analyze cars.json --gain K.mat {flags} --measure exact --json")
    expected = bl.evaluate(bl.load("cars.json", **weights).with_limits(**limits), K)
    np.testing.assert_allclose(json.loads(outcome.out)["costs"], expected.costs, rtol=1e-12)
    assert ("limits in 'K.mat'" in outcome.err) == bool(weights)


def test_listed_values_are_all_that_a_scheduled_gain_needs_again(run):
    values = "--schedule 5,5,15,15,30,30,45,45"
    K = limited_gain(
        run, f"--measured offset,heading,yaw --integrate offset --delay 1 {values} --degree 2"
    )
    assert "with --schedule" in run("assess cars.json --gain K.mat").err
    tasks = cars().with_limits([0.3, 0.5, 0.05, 0.2], 0.05).measuring([0, 2, 3])
    tasks = tasks.with_integrators([0]).with_delay(1).scheduled("speed", 2)
    saved = json.loads(run(f"analyze cars.json --gain K.mat {values} --json").out)
    np.testing.assert_allclose(saved["costs"], bl.evaluate(tasks, K).costs, rtol=1e-12)
    refusal = run(f"assess cars.json --gain K.mat {values} --degree 1").err
    assert "'int(offset)' and 'steer[-1]', with a schedule of 3 terms, but" in refusal


@pytest.mark.slow
def test_a_proof_keeps_the_recorded_limits_beside_typed_wiring(run):
    flags = "--delay 1 --schedule length"
    assert run(f"prove pendulum --input-limits 2 {flags} --out made.json").status == 0
    again = json.loads(run(f"prove pendulum --gain made.json {flags} --json").out)
    assert again["worst_cost"] == pytest.approx(bl.load_proof("made.json").worst_cost, rel=1e-9)


def test_a_schedule_beyond_its_range_gets_a_warning(run):
    assert run("analyze fleet.toml --schedule length --save-gain K.json").status == 0
    assert "extrapolated to plants from 0.5 to 1" in run("validate pendulum --gain K.json").err
    assert "extrapolated" not in run("assess fleet.toml --gain K.json").err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("prove fleet.toml --between 1:4 --importance 1,1,1,9", "--importance has no effect"),
        ("prove fleet.toml --between 1:4 --schedule 1:4", "--schedule value"),
        ("analyze fleet.toml --schedule 1,2,3,nan", "NaN"),
    ],
)
def test_slips_with_listed_values(run, command, cause):
    outcome = run(command)
    assert (outcome.status, cause in outcome.err) == (2, True)
