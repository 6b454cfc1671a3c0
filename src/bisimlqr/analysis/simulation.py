"""Closed loops to look at: stepped in time, or handed to python-control."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_count, check_kind
from bisimlqr._support.text import counted
from bisimlqr.errors import InvalidOptionError
from bisimlqr.tasks.controller import Controller, Gain
from bisimlqr.tasks.fitting import with_gain
from bisimlqr.tasks.gains import one_or_each
from bisimlqr.tasks.lifted import at_plant_inputs, names_of
from bisimlqr.tasks.matrices import real_array, shape_text
from bisimlqr.tasks.signals import mended_names
from bisimlqr.tasks.stacks import state_gain, structure_of
from bisimlqr.tasks.systems import control_system
from bisimlqr.tasks.task import Task
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set, checked_gain


@np.errstate(over="ignore", invalid="ignore")
def simulate(tasks: Tasks, gain: Gain, x0: ArrayLike, steps: int) -> tuple[Array, Array]:
    """Run every closed loop from `x0`.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    gain : array_like, Controller or Partition
        It need not stabilise.
    x0 : array_like
        One state for all tasks, or a row for each. Integrators and delayed inputs may be left out,
        and then start at zero.
    steps : int

    Returns
    -------
    states, inputs : ndarray
        Tasks × steps × size, from the time 0 on.
    """
    tasks, gain = with_gain(as_task_set(tasks), gain)
    G, x = state_gain(tasks, one_or_each(tasks, gain)), starts(tasks, x0)[..., None]
    F = tasks.A - tasks.B @ G
    states = np.empty((len(tasks), check_count("steps", steps), tasks.n_states))
    for t in range(steps):
        states[:, t], x = x[..., 0], F @ x
    return states, -states @ G.mT


def starts(tasks: TaskSet, x0: ArrayLike) -> Array:
    """Each task's whole first state."""
    x, n = np.atleast_2d(real_array("x0", x0)), tasks.n_states
    sizes = (n, n - structure_of(tasks).n_memory)
    if x.shape[1:] == (1,) and len(x) in sizes and 1 not in sizes:  # a column
        x = x.T
    if x.ndim > 2 or x.shape[1] not in sizes or len(x) not in (1, len(tasks)):
        raise InvalidOptionError(
            f"x0 must hold {counted(sizes[1], 'number')}, or such a row for each of the "
            f"{counted(len(tasks), 'task')}, but is {shape_text(x)}."
        )
    return np.broadcast_to(np.pad(x, ((0, 0), (0, n - x.shape[1]))), (len(tasks), n))


def closed_loop(task: Task, gain: ArrayLike | Controller) -> Any:
    """One task's closed loop as a python-control system, with its sample time and names.

    Parameters
    ----------
    task : Task
        Such as ``tasks[2]``.
    gain : array_like or Controller

    Returns
    -------
    control.StateSpace
        Its inputs are disturbances that add to the plant's inputs, named like ``d_steer``. Its
        outputs are the states, and then the controller's u. A dot in a name, which python-control
        forbids, becomes an underscore.
    """
    tasks, gain = with_gain(TaskSet([check_kind("task", task, Task)]), gain)
    G, inputs = state_gain(tasks, checked_gain(tasks, gain)[None]), names_of(tasks).input
    outputs = np.vstack((np.eye(tasks.n_states), -G[0, : len(inputs)]))
    matrices = tasks.A[0] - tasks.B[0] @ G[0], at_plant_inputs(tasks, G)[0][0], outputs, 0
    signals = mended_names(
        "output", [name.replace(".", "_") for name in (*tasks.state_names, *inputs)]
    )
    states, disturbances = (
        signals[: tasks.n_states],
        [f"d_{name}" for name in signals[tasks.n_states :]],
    )
    return control_system(matrices, task.dt, states, disturbances, signals, task.name)
