"""A refusal names its whole cause, and its advice works."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import bisimlqr as bl
from cases import DATA


def advised_states(error):
    return re.search(r"--states (\S+)\.(?:\s|$)", error)[1]


@pytest.mark.parametrize("more", ["", "--delay 2", "--order 1"])
def test_every_unreachable_state_is_named(run, more):
    status, _, error = run(f"analyze {more}", str(DATA / "quaternion.toml"))
    assert (status, advised_states(error)) == (2, "q1,dq1")
    assert "'q0'" in error
    assert "'dq0'" in error
    assert "--integrate" not in error  # they disturb nothing
    assert run(f"analyze {more} --states q1,dq1", str(DATA / "quaternion.toml")).status == 0


@pytest.mark.parametrize("units", [np.ones(5), 10.0 ** np.array([6, -5, 3, 0, -7])])
def test_unreachable_modes_at_several_poles(units):
    A = np.diag([1.5, 1.1, -1.2, 0.5, 1.3])
    A[1] += [1, 0, 1, 1, 1]
    task = bl.Task(A * units[:, None] / units, units * [0, 1, 0, 0, 0], units**-2, 1)
    with pytest.raises(bl.InvalidTaskError) as caught:
        bl.optimize([task])
    assert advised_states(str(caught.value)) == "x2,x4"  # a stable mode may stay


def test_every_unseen_mode_is_named():
    A = np.diag([1, -1, 0.5])
    with pytest.raises(bl.InvalidTaskError, match="Give each mode") as unweighted:
        bl.optimize([bl.Task(A, np.eye(3), [0, 0, 1], 1)])
    with pytest.raises(bl.BisimLQRError, match="for each mode") as unmeasured:
        bl.optimize(bl.TaskSet([bl.Task(1.2 * A, np.eye(3), 1, 1)]).measuring("x3"))
    for caught in unweighted, unmeasured:
        assert sorted(re.findall(r"'(x\d)'", str(caught.value))) == ["x1", "x2"]


def test_a_constant_bias_is_told_of_integral_action(run):
    path = str(DATA / "bias.toml")
    status, _, error = run("analyze --measured rate --noise 5 --order 3", path)
    assert (status, advised_states(error)) == (2, "rate,torque")
    assert "--integrate" in error
    line = "analyze --measured rate --noise 5 --order 1 --states rate,torque --integrate rate"
    assert run(line, path).status == 0


def test_feedthrough_is_refused_with_a_remedy(run):
    status, _, error = run("analyze", str(DATA / "accelerometer.toml"))
    assert status == 2
    assert re.search("feedthrough.*not supported. A fast filter on the sensor", error)


@pytest.mark.parametrize(
    "document",
    [
        lambda D: {"A": 0.5, "B": 1, "C": 1, "D": D},
        lambda D: {"C": 1, "tasks": [{"A": 0.5, "B": 1}, {"A": 0.6, "B": 1, "D": D}]},
        lambda D: {"A": "a", "B": 1, "C": 1, "D": D, "ranges": {"a": [0, 0.5]}, "n_tasks": 2},
    ],
)
def test_a_task_file_may_give_a_D_only_if_it_is_zero(run, document):
    for D, status in ([[0]], 0), (0, 0), ([[0.1]], 2), ([["2*a"]], 2):
        Path("f.json").write_text(json.dumps(document(D)))
        outcome = run("analyze f.json")
        assert (outcome.status, "feedthrough" in outcome.err) == (status, bool(status))
