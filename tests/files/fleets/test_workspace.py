"""The forms that a fleet takes in .mat files of each version, and in .npz files."""

import functools
import math

import numpy as np
import pytest
from files.samples import (
    CLEAN,
    NAMES,
    A,
    B,
    cells,
    fleet,
    mat,
    mat73,
    npz,
    pages,
    refusal,
    structs,
    write,
)
from scipy.sparse import csc_array

import bisimlqr as bl
from bisimlqr.files.fleets.task_files import load

WEIGHTS = {"Q": np.diag([10.0, 1]), "R": 0.1}
PAGES = {"A": pages(A), "B": pages(B)}
PLANTS = structs(A=A, B=B, name=NAMES)
FORMS = {
    "pages": PAGES | {"names": cells(NAMES)},
    "cells": {"A": cells(A), "B": cells(B), "Names": cells(NAMES)},
    "column of cells": {"A": cells(A).T, "B": pages(B), "names": cells(NAMES).T},
    "struct array": {"plants": PLANTS},
    "cell of structs": {
        "plants": cells([{"A": a, "B": b, "name": name} for a, b, name in PLANTS.flat])
    },
    "struct of pages": {"data": PAGES | {"names": cells(NAMES)}},
    "sparse": {"plants": structs(A=[csc_array(a) for a in A], B=B, name=NAMES)},
    "small integers": {
        "A": pages(A).astype("u1"),
        "B": pages(B).astype("i2"),
        "names": cells(NAMES),
    },
    "complex type": {"A": pages(A) + 0j, "B": pages(B), "names": cells(NAMES)},
    "lower-case fields": {"plants": structs(a=A, b=B, Name=NAMES)},
}


@pytest.fixture(params=["5", "7", "7.3"])
def matlab(request, tmp_path, one_process):
    """Write variables in each version."""
    encode = {"5": mat, "7": functools.partial(mat, compress=True), "7.3": mat73}[request.param]
    return lambda **variables: write(tmp_path / "fleet.MAT", encode(**variables))


@pytest.fixture
def archive(tmp_path):
    return lambda **arrays: write(tmp_path / "fleet.npz", npz(**arrays))


@pytest.mark.parametrize("form", FORMS)
def test_forms(matlab, form):
    tasks = load(matlab(**FORMS[form], **WEIGHTS))
    assert tasks == CLEAN
    assert tasks.notes[1:] == (
        "Defaults used: sigma0 = I.",
        "Weights taken from the file's variables: Q from 'Q', R from 'R'.",
    )


@pytest.mark.parametrize(
    "variables",
    [
        {"A": A[0], "B": B[0]},
        {"A": cells(A[:1]), "B": cells(B[:1])},
        {"plants": structs(A=A[:1], B=B[:1])},
        {"a": A[0], "b": B[0]},
    ],
)
def test_one_task(matlab, variables):
    assert load(matlab(**variables)) == fleet()[:1]


def test_as_many_tasks_as_states(matlab, archive):
    in_pages = load(matlab(A=pages(A[:2]), B=B[0]))
    assert in_pages == fleet(B=[B[0]] * 2)
    assert (
        in_pages.notes[-1] == "The task axis is taken to be last: if not, pass --task-axis first."
    )
    assert load(matlab(A=A[:2], B=B[0]), task_axis="first") == in_pages
    assert load(matlab(A=pages(A[:2]), B=pages(B[:2]))) == fleet()[:2]
    assert load(archive(A=A[:2], B=B[0])) == in_pages


def test_shapes_that_fit_only_the_other_axis(matlab, archive):
    for path, axis in ((matlab(A=A, B=B), "first"), (archive(**PAGES), "last")):
        assert load(path) == fleet()
        assert f"taken to be {axis}, as only that fits" in load(path).notes[-1]


def test_shared_matrices(matlab):
    assert load(matlab(A=A[0], B=pages(B))) == fleet(A=[A[0]] * 3)
    assert load(matlab(A=cells(A), B=B[1], Q=csc_array((2, 2)))) == fleet(B=[B[1]] * 3, Q=0)


def test_weights_for_each_task(matlab):
    tasks = load(matlab(**PAGES, Q=cells([2, [], [3, 4]]), R=[5, 6, 7], Sigma0=pages(A @ A.mT)))
    assert tasks.Q.diagonal(axis1=1, axis2=2).tolist() == [[2, 2], [1, 1], [3, 4]]
    assert tasks.R.ravel().tolist() == [5, 6, 7]
    assert np.array_equal(tasks.sigma0, A @ A.mT)
    assert tasks.notes[1:] == (
        "Defaults used: Q = I (for 1 of 3 tasks).",
        "R (1 x 3) is read as one number for each task.",
        "Weights taken from the file's variables: Q from 'Q', R from 'R', sigma0 from 'Sigma0'.",
    )


def test_a_flat_matrix_with_two_readings_is_shared_and_noted(matlab):
    tasks = load(matlab(A=pages(A), B=B[:, :, 0].T))
    assert tasks.n_inputs == 3
    assert tasks.notes[-1] == "B (2 x 3) is shared by all tasks: for one each, give it 3 axes."


def test_an_empty_field_takes_the_loose_variable(matlab):
    tasks = load(matlab(plants=structs(A=A, B=B, R=[2, [], 4], mass=[1, 2, 3]), Q=1, R=9))
    assert tasks.R.ravel().tolist() == [2, 9, 4]
    assert tasks.notes[-1] == "Ignored variables: 'plants.mass'."


def test_the_rest_of_a_workspace(matlab):
    others = {"log": cells([1, "x"]), "opts": {"tol": 1}, "C": np.eye(2), "r": 0.3}
    tasks = load(matlab(**PAGES, **others, time=np.arange(9), name="run", description="Über 🚲"))
    assert tasks == fleet()
    assert tasks.description == "Über 🚲"
    assert set(tasks.notes[-1].split("'")[1:7:2]) == {"r", "time", "name"}


@pytest.mark.filterwarnings("ignore:.*looks like|.*a larger fleet")
def test_several_candidates(matlab):
    path = matlab(plants=PLANTS, A=A[2], B=B[2], **WEIGHTS)
    assert "--variable plants (A is 3 of 2 x 2, B is 3 of 2 x 1)" in refusal(path)
    assert "--variable A (A is 2 x 2, B is 2 x 1)" in refusal(path)
    assert load(path, variable="plants") == CLEAN
    assert load(path, variable="A") == fleet(A[2:], B[2:], **WEIGHTS)
    assert "Did you mean 'plants'?" in refusal(path, bl.InvalidOptionError, variable="plant")


def test_npz(archive):
    assert load(archive(A=A, B=B, names=NAMES, **WEIGHTS)) == CLEAN
    flat = {"A": np.asfortranarray(A).astype(">f4"), "B": B[:, :, 0], "Q": [[10, 1]] * 3}
    assert load(archive(**flat, names=np.array(NAMES, "S")), R=0.1) == CLEAN
    assert load(archive(A=[[[2]], [[3]]], B=[4, 5])).B.ravel().tolist() == [4, 5]


@pytest.mark.parametrize(
    ("marks", "options"),
    [
        ({"Ts": 0}, {"dt": 0.1}),
        ({"Ts": 0, "dt": 0.1}, {}),
        ({"Ts": 0.1}, {"continuous": True}),
        ({"time": "continuous", "dt": 0.1}, {}),
        ({"Ts": 0.1, "dt": 0.001}, {"continuous": True, "dt": 0.1}),
    ],
)
def test_continuous_time(matlab, marks, options):
    tasks = load(matlab(A=-2, B=3, **marks), **options)
    assert tasks.A.item() == pytest.approx(math.exp(-0.2))
    assert tasks.notes[0].endswith("zero-order hold at dt = 0.1.")


@pytest.mark.parametrize(
    ("marks", "dt", "note"),
    [
        ({"Ts": -1}, None, "Read as discrete time."),
        ({"dt": True}, None, "Read as discrete time."),
        ({"Ts": -1, "dt": 0.5}, 0.5, "Read as discrete time at dt = 0.5."),
        ({"Ts": 0.5}, 0.5, "(the default) at dt = 0.5: if A and B are continuous, pass --cont"),
        ({"Ts": 0.5, "dt": 0.5}, 0.5, "(the default)"),
    ],
)
def test_discrete_time(archive, marks, dt, note):
    tasks = load(archive(A=A, B=B, **marks))
    assert tasks == fleet(dt=dt)
    assert note in tasks.notes[0]


def test_a_step_for_each_task(matlab):
    tasks = load(matlab(plants=structs(A=A, B=B, Ts=[0.1, -1, 0.3])))
    assert [task.dt for task in tasks] == [0.1, None, 0.3]


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"Ts": 0}, {}, "Pass --dt STEP"),
        ({"Ts": -1, "format_version": 1}, {"continuous": True}, "says that time is discrete"),
        ({"Ts": 0.1, "dt": 0.2}, {}, "'Ts' is 0.1 but 'dt' is 0.2. Say which"),
        ({"Ts": cells([0, 0.1, 0.1])}, {"dt": 0.1}, "both continuous and discrete"),
        ({"Ts": 0, "time": "discrete"}, {}, "both continuous and discrete"),
        ({"B": pages(B[:2])}, {}, "A holds 3 tasks, B holds 2 tasks"),
        ({"B": B}, {}, "pass --task-axis first"),
        ({"B": B[0].T}, {}, "Is it transposed?"),
        ({"B": "text"}, {}, "B must be an array of numbers"),
        ({"B": []}, {}, "B is empty"),
        ({"A": cells([A[0], "x", A[2]])}, {}, "A of task 2 must be an array of numbers"),
        ({"A": pages(A) * 1j}, {}, "Task 'task 1': A has complex entries"),
        ({"A": A[0], "B": B[0]}, {"task_axis": "last"}, "--task-axis has no effect"),
        ({"sigma0": 1, "Sigma0": 2}, {}, "are the same key"),
        ({"format_version": 99}, {}, "Upgrade bisimlqr"),
        ({}, {"model": "pendulum"}, "--model has no effect on a .mat file"),
    ],
)
def test_refusals(tmp_path, changes, options, words):
    path = write(tmp_path / "fleet.mat", mat(**PAGES | changes))
    assert words in refusal(path, bl.BisimLQRError, **options)


def test_no_fleet(matlab):
    assert "needs A and B, but holds 'A' and 'Bd'" in refusal(matlab(A=1, Bd=1))
