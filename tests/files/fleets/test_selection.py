"""Names of signals in files, and leaving signals out."""

import json
import re

import numpy as np
import pytest
from files.samples import refusal, write
from files.springs import A, B, assert_springs

import bisimlqr as bl
from cases import DATA


@pytest.fixture
def padded(tmp_path):
    """The springs, with a dead state in the middle and a disturbance as the first input."""
    wide = np.insert(np.insert(A, 1, 0, axis=1), 1, 0, axis=2)
    drives = np.insert(np.insert(B, 1, 0, axis=1), 0, 7, axis=2)
    document = {
        "time": "continuous",
        "dt": 0.02,
        "state_names": ["pos", "dead", "vel"],
        "Q": np.diag([1, 2, 3]).tolist(),
        "R": [4, 5],
        "tasks": [{"A": a.tolist(), "B": b.tolist()} for a, b in zip(wide, drives, strict=True)],
    }
    return write(tmp_path / "a.json", json.dumps(document))


@pytest.mark.parametrize("states", ["pos,vel", "x1, x3", ["pos", 2], np.array([0, 2])], ids=str)
def test_leaving_out(padded, states):
    tasks = bl.load(padded, states=states, inputs="u2")
    assert_springs(tasks)
    assert (tasks.state_names, tasks.input_names) == (("pos", "vel"), ("u2",))
    assert (tasks.Q[0].tolist(), tasks.R[0].tolist()) == ([[1, 0], [0, 3]], [[5]])


def test_a_span_reorders_and_an_option_speaks_of_what_is_kept(padded):
    tasks = bl.load(padded, states="vel:pos", sigma0=[7, 8, 9])
    assert tasks.state_names == ("vel", "dead", "pos")
    assert (tasks.Q[0].diagonal().tolist(), tasks.sigma0[0, 0, 0]) == ([3, 2, 1], 7)
    assert bl.load(padded, states="pos,vel", Q=[7, 8]).Q[0].diagonal().tolist() == [7, 8]
    assert "depend on 'pos'" in bl.load(padded, states="dead:vel").notes[-1]


@pytest.mark.parametrize(
    ("states", "words"),
    [
        ("pos,val", "no state 'val'. Did you mean 'vel'?"),
        ("pos,x1", "twice"),
        ([3], "0 to 2"),
        ([], "at least one"),
    ],
)
def test_a_bad_choice(padded, states, words):
    assert words in refusal(padded, bl.InvalidOptionError, states=states)


def test_a_models_inputs(tmp_path):
    path = write(tmp_path / "a.toml", 'model = "unicycle"\nn_tasks = 2\ninput_names = ["v", "w"]')
    tasks = bl.load(path, inputs="w", states="x2:x3")
    assert np.array_equal(tasks.B, bl.load(path).B[:, 1:, 1:])
    assert (tasks.state_names, tasks.input_names) == (("x2", "x3"), ("w",))


def test_a_dead_state_is_named_with_the_option_that_leaves_it_out():
    with pytest.raises(bl.InvalidTaskError, match=r"made up of 'x3'.*--states x1,x2\."):
        bl.optimize(bl.load(DATA / "dead_state.json"))
    assert bl.optimize(bl.load(DATA / "dead_state.json", states="x1,x2")).status == "converged"


def test_the_remedy_for_a_rounded_weight_works():
    path = DATA / "rounded_weight.json"
    factor = re.search(r"diagonal by (1\.0+\d+)", refusal(path, bl.InvalidTaskError))[1]
    Q = np.array(json.loads(path.read_text())["Q"]) * np.where(np.eye(2), float(factor), 1)
    assert np.linalg.eigvalsh(bl.load(path, Q=Q).Q).min() > 0


@pytest.mark.parametrize("suffix", [".toml", ".json", ".mat", ".npz"])
@pytest.mark.parametrize("n", [1, 2])
def test_names_are_saved(tmp_path, suffix, n):
    names = {"state_names": ("θ <b>", "rate")[:n], "input_names": ("τ",)}
    tasks = [bl.Task(np.eye(n), np.ones(n), 1, 1, **names)] * n
    bl.save(tasks, tmp_path / f"a{suffix}")
    loaded = bl.load(tmp_path / f"a{suffix}")
    assert {key: getattr(loaded, key) for key in names} == names
