"""Gain tables on the command line and in task files."""

import json
from pathlib import Path

import numpy as np
import pytest

import bisimlqr as bl

MODEL = """
A = [[1.1, "0.2*w"], [0, 0.9]]
B = [[0.1, 0], ["1/v", 0.3]]
Q = 1
R = 1
dt = 0.1
state_names = ["p", "q"]
n_tasks = 30
seed = 0
{}
[ranges]
v = [1, 9]
w = [0.9, 1.1]
"""


@pytest.fixture(autouse=True)
def _model(run):
    Path("m.toml").write_text(MODEL.format(""))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "options", ["v --degree 2", "v --breakpoints 1,2.5,9", "v,w --breakpoints v=1:4:9,w=0.9,1.1"]
)
def test_the_printed_rows_are_taken_back(run, options):
    line = f"m.toml --schedule {options}"
    lines = run(f"analyze {line} --save-gain K.npy").out.split("with K =\n")[1].split("\n\n")[0]
    rows = [row.split()[-2:] for row in lines.splitlines()[1:]]
    Path("K.csv").write_text(lines)
    for gain in "K.csv", lines, "; ".join(map(" ".join, rows)):
        found = run(f"analyze {line} --json --gain", gain)
        assert found.status == 0, found.err
        np.testing.assert_allclose(json.loads(found.out)["gain"], np.load("K.npy"), rtol=1e-5)
    assert run(f"analyze {line} --initial-gain K.csv").status == 0
    assert run(f"validate {line} --gain K.csv --samples 5").status == 0
    head, *rest = lines.splitlines()
    Path("K.csv").write_text("\n".join([head, *rest[::-1]]))
    assert "where the schedule has" in run(f"assess {line} --gain K.csv").err
    Path("K.csv").write_text("\n".join(["q  p", *rest]))
    assert "in one order" in run(f"assess {line} --gain K.csv").err


def test_a_wide_gain_that_is_printed_in_parts_is_taken_back(run):
    rng = np.random.default_rng(0)
    bl.save([bl.Task(np.eye(12) / k, np.ones((12, 1)), 1, 1) for k in (2, 3)], "wide.json")
    np.save("K.npy", gain := rng.standard_normal((1, 24)) / 1000)
    line = "assess wide.json --schedule 1,2 --breakpoints 2 --gain"
    printed = run(line, "K.npy").out
    assert printed.count("value=1 u1") == 2
    assert run(line, printed, "--save-gain", "again.npy").status == 0
    np.testing.assert_allclose(np.load("again.npy"), gain, rtol=1e-5)


@pytest.mark.slow
def test_a_count_is_placed_along_a_models_range_and_saved(run):
    assert run("prove m.toml --schedule v --breakpoints 4 --out p.json").status == 0
    ((first, second, third, last),) = bl.load_controller("p.json").schedule.breakpoints
    assert (first, last) == (1, 9)
    assert second - first < last - third  # 1/v changes most at the start
    assert run("verify p.json").status == 0
    for again in "", "--schedule v", "--schedule v --breakpoints 4 --hold":
        assert f"v={second:g} u1" in run(f"assess m.toml --gain p.json {again}").out
    for other in "--breakpoints 3", "--breakpoints 1,2,3,9", "--degree 3", "--degree 1":
        assert "was made for" in run(f"assess m.toml --gain p.json --schedule v {other}").err
    assert "always held" in run("assess m.toml --gain p.json --hold=false").err


def test_the_key_and_the_keyword(run):
    Path("t.toml").write_text(
        MODEL.format('schedule = "v,w"\nbreakpoints = {v = [1, 3, 9], w = 2}')
    )
    assert bl.load("t.toml").schedule.breakpoints[0] == (1, 3, 9)
    assert bl.sample(bl.load_model("t.toml"), 2).schedule.breakpoints == ((1, 3, 9), (0.9, 1.1))
    assert bl.load("m.toml", schedule="v", breakpoints=[1, 9]).schedule.breakpoints == ((1, 9),)
    assert "K0 u1" in run("analyze t.toml --degree 1").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--breakpoints 3", "no effect without --schedule"),
        ("--schedule v --breakpoints 3 --degree 1", "--breakpoints or --degree"),
        ("--schedule v --breakpoints few", "must be like 1,4,10"),
        ("--schedule v --breakpoints v=2,v=3", "must be like 1,4,10"),
        ("--schedule v --breakpoints -5,1,9", "No plant fixes the gain at 'v=-5'"),
        ("--schedule v,w --breakpoints v=3", "under each of the names"),
    ],
)
@pytest.mark.parametrize("command", ["analyze", "prove"])
def test_bad_options(run, command, options, message):
    assert message in run(f"{command} m.toml {options}").err
