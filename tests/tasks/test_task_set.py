import pickle

import numpy as np
import pytest

import bisimlqr as bl

TASKS = [bl.Task(a, 1, 1, 1, name=name) for a, name in [(0.1, "a"), (0.2, None), (0.3, "c")]]


def test_it_is_a_sequence_of_tasks_with_stacks():
    tasks = bl.TaskSet(iter(TASKS))
    assert tasks.names == ("a", "task 2", "c")
    assert tasks.A.tolist() == [[[0.1]], [[0.2]], [[0.3]]]
    assert (tasks[0], tasks[-1]) == (TASKS[0], TASKS[2])
    assert bl.TaskSet(list(tasks)) == tasks == pickle.loads(pickle.dumps(tasks))
    assert tasks != tasks[:2]
    assert "3 tasks with 1 state and 1 input" in repr(tasks)
    assert not tasks.A.flags.writeable


@pytest.mark.parametrize("index", [slice(None, None, 2), [0, 2], np.array([True, False, True])])
def test_selections(index):
    assert bl.TaskSet(TASKS)[index] == bl.TaskSet([TASKS[0], TASKS[2]])


def test_bad_fleets():
    with pytest.raises(bl.InvalidTaskError, match="empty"):
        bl.TaskSet([])
    with pytest.raises(bl.InvalidTaskError, match="empty"):
        bl.TaskSet(TASKS)[:0]
    with pytest.raises(bl.InvalidTaskError, match=r"bl\.load"):
        bl.analyze("fleet.toml")
    with pytest.raises(bl.InvalidTaskError, match=r"'big' has 2 states.*'a' has 1 state"):
        bl.TaskSet([*TASKS, bl.Task(np.eye(2), [0, 1], 1, 1, name="big")])
