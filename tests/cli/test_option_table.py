"""An option means the same in every command, or is refused by name."""

import itertools
import json
import shutil

import numpy as np
import pytest

import bisimlqr as bl
from cases import DATA

# With so narrow a range, the plants that a command draws or proves are all the same one.
MODEL = """
time = "continuous"
dt = 0.1
state_names = ["a", "b", "c"]
A = [[-1, "k", 0], [0, -2, 1], [0.2, 0, -0.5]]
B = [[1, 0], [0, 0.3], [0, 1]]
n_tasks = 2
[ranges]
k = [0.5, 0.50000001]
"""
COMMANDS = {
    "analyze": "analyze model.toml --measure exact",
    "assess": "assess model.toml",
    "partition": "partition model.toml --groups 1",
    "prove": "prove model.toml",
    "validate": "validate model.toml --samples 2",
}
SHAPING = [
    "--state-limits 1,2,4 --input-limits 3",
    "--measured c,a",
    "--integrate a --integrator-Q 4",
    "--delay 1",
    "--schedule k --degree 0",
]
EVERYWHERE = [*SHAPING, "--Q 1,2,3", "--R 5", "--sigma0 1,0,2", "--dt 0.1", "--cost integral"]
EVERYWHERE += ["--continuous", "--encoding utf-8", "--mask 1,0,1;0,1,1"]
EVERYWHERE += ["--noise 0.5,1,0"]
EVERYWHERE += ["--track a,c --saturate 2,-1:3 --schedule k --degree 0 --hold"]
FOR_FLEETS = ["--importance 1,2", "--states a,b", "--inputs u1"]
NOWHERE = ["--discrete", "--outputs", "--A a", "--variable a", "--task-axis last", "--n-tasks 2"]
NOWHERE += ["--decimal .", "--model pendulum", "--degree 2", "--integrator-Q 2"]
NOWHERE += ["--Q 1 --state-limits 1", "--dt 0.2", "--hold", "--float"]


@pytest.fixture
def command(run, tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    return lambda name, options: run(f"{COMMANDS[name]} {options} --json")


@pytest.mark.sweep
@pytest.mark.parametrize("option", EVERYWHERE)
def test_an_option_gives_every_command_the_same_problem(command, option):
    def result(name, more=""):
        outcome = command(name, f"{option} {more}")
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out)

    design = result("analyze")
    plain = json.loads(command("analyze", "").out)
    unchanged = option.split()[0] in ("--continuous", "--dt", "--encoding", "--schedule", "--track")
    assert np.allclose(design["costs"], plain["costs"], rtol=1e-5) == unchanged
    assert result("partition")["costs"] == pytest.approx(design["costs"], rel=1e-6)
    # Half of the gain is no optimum, so the figures feel the weights.
    rows = (",".join(f"{x / 2!r}" for x in row) for row in design["gain"])
    gain = f"--gain={';'.join(rows)}"
    given = result("analyze", gain)
    assert result("prove", gain)["worst_cost"] == pytest.approx(given["costs"][0], rel=1e-6)
    assert result("validate", gain)["ratios"] == pytest.approx(given["ratios"], rel=1e-6)
    assert result("assess", gain)["radii"] == pytest.approx(given["radii"], rel=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "option"),
    [*itertools.product(COMMANDS, NOWHERE), *itertools.product(["prove", "validate"], FOR_FLEETS)],
)
def test_an_option_that_can_have_no_effect_is_refused_by_name(command, name, option):
    outcome = command(
        name, option + (" --gain 0,0,0;0,0,0" if name in ("assess", "validate") else "")
    )
    assert outcome.status == 2
    assert option.split()[0] in outcome.err


COMBINATIONS = [" ".join(some) for k in range(1, 6) for some in itertools.combinations(SHAPING, k)]


def _with_mask(options):
    width = (2 if "--measured" in options else 3) + ("--integrate" in options)
    ones = ["1"] * (width + 2 * ("--delay" in options))
    return f"{options} --mask {','.join(ones)};{','.join(['0', *ones[1:]])}"


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize(
    "options",
    [
        pytest.param(options, marks=[] if options.count("--") > 5 else [pytest.mark.slow])
        for options in (*COMBINATIONS, *map(_with_mask, COMBINATIONS))
    ],
)
def test_every_combination_of_shaping_is_saved_and_verified(run, command, options):
    for name in "analyze", "partition", "prove":
        assert command(name, f"{options} --out saved.json").status == 0
        assert run("verify saved.json").status == 0
        assert bl.load_controller("saved.json").actuator_names == ("u1", "u2")
    again = json.loads(command("prove", "--gain saved.json").out)
    assert again["worst_cost"] == pytest.approx(bl.load_proof("saved.json").worst_cost, rel=1e-9)


@pytest.fixture
def case(run):
    def case(line):
        shutil.copy(DATA / line.split()[1], ".")
        return run(line)

    return case


def test_formulas_that_look_continuous_get_the_warning(case):
    assert "looks like continuous time" in case("prove tank.toml").err
    outcome = case("prove tank.toml --continuous")
    assert (outcome.status, "warning" in outcome.err) == (0, False)
    assert "sampled from continuous time" in outcome.out


def test_the_notes_on_a_formula_model_are_true(run, command):
    notes = command("analyze", "--state-limits 1").err
    assert "Defaults used: R = I." in notes
    assert "continuous time and sampled" in notes
    assert "discrete time" not in notes


def test_an_integral_cost_weighs_the_integrator_over_time(case):
    outcome = case("analyze integral_weight.toml --dt 0.001 --integrate x1 --integrator-Q 1 --json")
    assert json.loads(outcome.out)["gain"][0] == pytest.approx([1, 1], rel=2e-3)


def test_outputs_can_be_integrated(case):
    assert "int(flow)" in case("analyze outputs.toml --integrate flow,level").out


def test_a_plain_gain_is_judged_behind_each_task_s_delay(case):
    found = json.loads(case("assess flywheels.toml --delay 25,3 --gain 0.3 --json").out)
    tasks = bl.load(DATA / "flywheels.toml")
    for task, steps, radius in zip(tasks, (25, 3), found["radii"], strict=True):
        roots = np.roots([1, -task.A.item(), *[0] * (steps - 1), 0.3 * task.B.item()])
        assert radius == pytest.approx(abs(roots).max(), rel=1e-9)
