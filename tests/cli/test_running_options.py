"""Set points, limits, hold and float, from the command line to the files."""

import json
import shutil
from pathlib import Path

import pytest

import bisimlqr as bl
from cases import DATA

MODEL = """
A = [[0.9]]
B = [["0.1 / c"]]
state_names = ["level"]
input_names = ["valve"]
n_tasks = 3
[ranges]
c = [1, 2]
"""
OPTIONS = "--integrate level --schedule c --hold --track level --saturate valve=-1:5"
OPTIONS += " --set-point-weight 1"


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["analyze", "partition --groups 1", "prove"])
def test_every_design_carries_the_options_into_its_files(run, name):
    Path("tank.toml").write_text(MODEL)
    outcome = run(f"{name} tank.toml {OPTIONS} --out saved.json --save-gain tank.h --float")
    assert outcome.status == run("verify saved.json").status == 0, outcome.err
    assert json.loads(Path("saved.json").read_text())["format_version"] == 4
    running = bl.load_controller("saved.json").start()
    assert running.step([1], [1], [1.25]) == pytest.approx([1.25])
    assert running.step([1], [1], [9]) < 2.001
    assert running.step([0], [50], [1]) == [5]
    assert "const float r[], const float values[], float u[])" in Path("tank.h").read_text()
    assert run("validate tank.toml --gain saved.json --samples 3").status == 0


@pytest.mark.slow
def test_a_task_file_takes_the_same_keys(run):
    keys = 'integrate = "level"\nschedule = "c"\nhold = true\ntrack = "level"\n'
    keys += "set_point_weight = 1\n"
    Path("tank.toml").write_text(MODEL)
    Path("keys.toml").write_text(keys + "saturate = {valve = [-1, 5]}" + MODEL)
    assert run(f"prove tank.toml {OPTIONS} --save-gain flags.json").status == 0
    assert run("prove keys.toml --save-gain keys.json").status == 0
    assert bl.load_controller("keys.json") == bl.load_controller("flags.json")


@pytest.mark.slow
def test_assess_adds_the_options_to_a_saved_design_and_exports_it(run):
    shutil.copy(DATA / "windup.toml", ".")
    design = "--integrate speed --delay 2 --schedule 1,2 --saturate 3 --save-gain gain.json"
    assert run(f"analyze windup.toml {design}").status == 0
    line = "assess windup.toml --gain gain.json --schedule 1,3 --hold --track speed --saturate -6:7"
    outcome = run(f"{line} --set-points -10 --json --save-gain wheel.h --html page.html")
    assert (outcome.status, "extrapolated" in outcome.err) == (0, False)
    [response] = json.loads(outcome.out)["step_responses"]
    assert (response["set_points"], response["peak_inputs"]) == ([-10], [[6], [6]])
    assert "from -6.0 to 7.0" in (header := Path("wheel.h").read_text())
    assert "counts as the nearest end" in header
    assert "After a step of speed" in Path("page.html").read_text("utf-8")


def test_assess_keeps_the_saved_feedforward(run):
    controller = bl.TaskSet([bl.Task(0.9, 0.1, 1, 1)]).tracking("x1").controller(2)
    bl.save_gain(controller, "gain.json")
    bl.save([bl.Task(0.9, 0.05, 1, 1)], "other.json")
    assert "-25.0%" in run("assess other.json --gain gain.json --save-gain again.json").out
    assert bl.load_controller("again.json") == controller


@pytest.mark.slow
def test_a_header_that_is_refused_costs_no_other_file(run):
    bl.save([bl.Task(2, 1, 1, 1)], "edge.json")
    outcome = run("assess edge.json --gain 1.000000001 --save-gain k.h --float --html page.html")
    assert (outcome.status, "no longer stabilises" in outcome.err) == (2, True)
    assert (Path("k.h").exists(), Path("page.html").exists()) == (False, True)


def test_a_pinned_gain_file_still_runs():
    running = bl.load_controller(DATA.parent / "running-v3.json").start()
    # K = [2, 0.5] at the held end, the steady input is 2r, and L puts the demand back on 5.
    assert [running.step([0], [r], [7]).item() for r in (1, 3, 3, 1)] == pytest.approx([4, 5, 5, 0])


def test_json_comes_with_the_warning_about_a_step_that_runs_away(run):
    bl.save([bl.Task(1.5, 1, 1, 1)], "ball.toml")
    line = "assess ball.toml --integrate x1 --track x1 --saturate 0.5 --gain 0.81,0.04 --json"
    small, large = (run(f"{line} --set-points {size}") for size in (0.1, 0.98))
    assert ("this step" in small.err, "this step" in large.err) == (False, True)
    assert "In a trial run" in small.err
    assert json.loads(large.out)["step_responses"][0]["steady_errors"] == ["inf"]
