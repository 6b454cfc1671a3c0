import pickle

import attrs
import numpy as np
import pytest
import scipy.signal

import bisimlqr as bl

A, B = [[1, 0.1], [0, 1]], [[0], [0.1]]


def task(**names):
    return bl.Task(A, B, 1, 1, **names)


def test_names_travel_with_a_task():
    assert (task().state_names, task().input_names) == (("x1", "x2"), ("u1",))
    fleet = bl.TaskSet([task(), task(state_names=["pos", "vel"], input_names="force")])
    for one in (
        fleet,
        fleet[0],
        fleet[:1],
        pickle.loads(pickle.dumps(fleet)),
        attrs.evolve(fleet[1], R=2),
    ):
        assert (one.state_names, one.input_names) == (("pos", "vel"), ("force",))
    assert attrs.evolve(task(), A=0.5, B=1, Q=1, sigma0=1).state_names == ("x1",)


def test_results_show_the_names():
    fleet = [task(state_names=["pos\x1b", "vel"], input_names=["force"])]
    for result in bl.analyze(fleet), bl.partition(fleet, 1):
        header, row = str(result).split("K =\n")[1].splitlines()[:2]
        assert (header.split(), row.split()[0]) == (["pos\\x1b", "vel"], "force")


@pytest.mark.parametrize("names", [["a"], ["a", "a"], ["a", 1], "ab", ["a", ""]])
def test_bad_names(names):
    with pytest.raises(bl.InvalidTaskError, match="state_names"):
        task(state_names=names)


def test_the_same_names_in_another_order():
    with pytest.raises(
        bl.InvalidTaskError, match="'b' is state 2 of 'task 1', but state 1 of 'task 2'"
    ):
        bl.TaskSet([task(state_names=["a", "b"]), task(state_names=["b", "a"])])


def test_python_control_gives_its_names():
    control = pytest.importorskip("control")
    named = control.ss(A, B, np.eye(2), 0, 0.1, states=["pos", "vel"])
    assert bl.Task.from_system(named, 1, 1).state_names == ("pos", "vel")
    assert bl.Task.from_system(named, 1, 1).input_names == ("u1",)
    assert bl.Task.from_system(named, 1, 1, state_names=["a", "b"]).state_names == ("a", "b")


@pytest.mark.parametrize("dt", [0, None, True])
def test_scipys_discrete_class_is_never_sampled(dt):
    system = scipy.signal.dlti(A, B, np.eye(2), np.zeros((2, 1)))
    system.dt = dt
    assert bl.Task.from_system(system, 1, 1, dt=0.5) == task(dt=0.5)


@pytest.mark.parametrize(("kind", "swap"), [("input", np.s_[:, ::-1]), ("output", np.s_[::-1, :])])
def test_a_python_control_system_beside_itself_in_another_order(kind, swap):
    control = pytest.importorskip("control")
    system = control.ss(np.eye(3) / 2, [[1, 2], [3, 4], [5, 6]], np.eye(2, 3), 0, 0.1)
    plain, swapped = (
        bl.Task.from_system(one, 1, 1, outputs=True) for one in (system, system[swap])
    )
    for tasks in [plain, swapped], [swapped, plain]:
        with pytest.raises(bl.InvalidTaskError, match=f"needs the {kind}s of every task in one"):
            bl.TaskSet(tasks)
    assert len(bl.TaskSet([swapped, swapped])) == 2
    assert bl.Task.from_system(system[:, 1], 1, 1).input_names == ("u1",)
