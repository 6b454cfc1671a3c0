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
