"""Closed loops to look at: stepped in time, or handed to python-control."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import Seed, check_count, check_kind, generator
from bisimlqr._support.cholesky import semidefinite_root
from bisimlqr._support.matrices import one_number, real_array, shape_text
from bisimlqr._support.tables import number
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.controller.controller import Controller, Gain
from bisimlqr.controller.feedforward import operating_values
from bisimlqr.controller.gains import checked_gain, one_or_each
from bisimlqr.controller.steady_states import steady_states
from bisimlqr.errors import BisimLQRWarning, InvalidOptionError
from bisimlqr.models.base import TaskModel, resolve_model_gain
from bisimlqr.models.survey import plants_along, survey_plants
from bisimlqr.plants.lifting import at_plant_inputs
from bisimlqr.plants.stacks import state_gain
from bisimlqr.plants.systems import control_system
from bisimlqr.plants.task import Task
from bisimlqr.responses.closed_loops import ClosedLoops
from bisimlqr.structure.signals import chosen_indices, mended_names
from bisimlqr.tasks.matching import bare_gain, controller_on, resolve_gain, with_tables_of
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set


@np.errstate(over="ignore", invalid="ignore")
def simulate(
    tasks: Tasks | TaskModel,
    gain: Gain,
    x0: ArrayLike | Mapping[str, float],
    steps: int,
    *,
    set_points: ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    excitation: ArrayLike | None = None,
    rng: Seed = None,
) -> tuple[Array, Array]:
    """Run every closed loop from `x0`, under the law of `Controller.start` with any saturation.

    Tasks that were made from equations follow those, and not their linearisation.

    Parameters
    ----------
    tasks : TaskSet, list of Task, or TaskModel
        A model needs `parameters`, and gives one loop.
    gain : array_like, Controller or Partition
        It need not stabilise.
    x0 : array_like or mapping of str to float
        One state for all tasks, or a row for each. The controller's states may be left out, and
        then start at zero. States that a mapping does not name start at the operating point.
    steps : int
    set_points : array_like, optional
        One for each tracked signal, or such a row for each step. The default is the operating
        value, or 0. With operating points, x0, the set points and the results are absolute.
    parameters : mapping of str to array_like, optional
        The path of a model's parameters: for each, one value or one for each step. A shorter path
        repeats, such as `RangeProof.unstable_path`.
    excitation : array_like, optional
        Steps × inputs, or that for each task. It is added to the controller's demands before any
        clipping, so that `fit` can identify the plants from the run.
    rng : int or numpy.random.Generator, optional
        With one, the sensors have their noise, and each step adds noise with the covariance
        `sigma0` to the state; times dt, where the cost is an integral.

    Returns
    -------
    states, inputs : ndarray
        Tasks × steps × size, from the time 0 on. The inputs are the actuators', after any clipping.

    Warns
    -----
    BisimLQRWarning
        If the last set points need a steady input beyond its limit.

    Examples
    --------
    >>> states, inputs = bl.simulate([bl.Task(1, 1, 1, 1)], 0.5, x0=8, steps=4)
    >>> states[0, :, 0]
    array([8., 4., 2., 1.])
    """
    if isinstance(tasks, TaskModel) or parameters is not None:
        return _simulate_path(
            tasks, gain, x0, check_count("steps", steps), set_points, parameters, excitation, rng
        )
    tasks, controller = controller_on(as_task_set(tasks), gain)
    loops, x = ClosedLoops.of(tasks, controller), starts(tasks, x0)
    r = checked_set_points(tasks, set_points, check_count("steps", steps))
    if set_points is None:
        r = r[:, None] + operating_set_points(tasks)
    for warning in beyond_limits(tasks, r[-1]):
        warnings.warn(warning, BisimLQRWarning, stacklevel=3)
    quiet = rng is None and excitation is None and not r.any()
    if quiet and not (tasks._structure.saturation or loops.law.n_extras):
        G = state_gain(tasks, one_or_each(tasks, bare_gain(controller)))
        F, states = tasks.A - tasks.B @ G, np.empty((len(tasks), steps, tasks.n_states))
        for t in range(steps):
            states[:, t], x = x, (F @ x[..., None])[..., 0]
        return states, -states @ G[..., : len(controller.actuator_names), :].mT
    noises = itertools.repeat((0.0, 0.0)) if rng is None else _noises(tasks, generator(rng))
    return _run(loops, itertools.repeat(loops), x, r, noises, excitation)


def _run(
    first: ClosedLoops,
    loops: Iterator[ClosedLoops],
    x: Array,
    r: Array,
    noises: Iterator[Any],
    excitation: ArrayLike | None,
) -> tuple[Array, Array]:
    """The states and inputs, with the loops, the set points and the noises of each step."""
    (count, size), (n, m) = x.shape, first.B.shape[1:]
    states, inputs = np.empty((count, len(r), size)), np.empty((count, len(r), m))
    x, sent = np.pad(x, ((0, 0), (0, first.law.n_extras))), x[:, n:][:, first.law.structure.queue]
    added = _checked_excitation(excitation, inputs.shape)
    for t, now, (on_state, on_sensors) in zip(range(len(r)), loops, noises, strict=False):
        states[:, t] = x[:, :size]
        inputs[:, t], x = now.step(x, r[t], on_sensors, sent, added[:, t])
        x[:, :size] += on_state
        sent = np.hstack((sent, inputs[:, t]))[:, m:]
    return states, inputs


def _checked_excitation(given: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    """Tasks × steps × inputs. For one input, the last axis may be left out."""
    added = np.zeros(shape[1:]) if given is None else real_array("The excitation", given)
    if shape[2] == 1 and added.shape in (shape[1:2], shape[:2]):
        added = added[..., None]
    if added.shape not in (shape[1:], shape):
        raise InvalidOptionError(
            f"The excitation must be {shape[1]} x {shape[2]}, for the steps and the inputs, or "
            f"that for each task, but is {shape_text(added)}."
        )
    return np.broadcast_to(added, shape)


def _simulate_path(
    model: Any,
    gain: Gain,
    x0: ArrayLike | Mapping[str, float],
    steps: int,
    set_points: ArrayLike | None,
    parameters: Any,
    excitation: ArrayLike | None,
    rng: Seed,
) -> tuple[Array, Array]:
    """`simulate` for one loop, whose plant and scheduled gain change from step to step."""
    if not (isinstance(model, TaskModel) and isinstance(parameters, Mapping)):
        raise InvalidOptionError(
            'A path needs a model in place of the tasks, and parameters such as {"v": [1, 2]}.'
        )
    with warnings.catch_warnings():  # only the path counts, and that is checked below
        warnings.filterwarnings("ignore", "The gain is scheduled for", BisimLQRWarning)
        shaped, numbers = resolve_model_gain(model, gain)
    # The feedforward is that for the whole range, as in a proof's header.
    controller = with_tables_of(gain, survey_plants(shaped).controller(numbers))
    tasks, rows = plants_along(shaped, parameters, steps)
    tasks, controller = controller_on(tasks, controller)
    loops, r = ClosedLoops.of(tasks, controller), checked_set_points(tasks, set_points, steps)
    if set_points is None:
        r = operating_set_points(tasks)[rows]
    for warning in beyond_limits(tasks[rows[-1:]], r[-1]):
        warnings.warn(warning, BisimLQRWarning, stacklevel=4)
    noise = None if rng is None else generator(rng)
    noises = (next(_noises(tasks[row], noise)) if noise else (0.0, 0.0) for row in rows[:, None])
    x = starts(tasks[rows[:1]], x0)
    return _run(loops, map(loops.select, rows[:, None]), x, r, noises, excitation)


def _noises(tasks: TaskSet, rng: np.random.Generator) -> Iterator[tuple[Any, Any]]:
    """For each step, the noise on the states and that on the sensors."""
    on_state = semidefinite_root(tasks.sigma0 * np.reshape(tasks._layout.cost_step, (-1, 1, 1)))
    V = tasks._noise
    on_sensors = None if V is None else semidefinite_root(V)

    def drawn(root: Array) -> Array:
        return np.asarray(np.matvec(root, rng.standard_normal(root.shape[::2])))

    while True:
        yield drawn(on_state), 0.0 if on_sensors is None else drawn(on_sensors)


def checked_set_points(tasks: TaskSet, given: ArrayLike | None, steps: int = 1) -> Array:
    """Steps × tracked signals."""
    tracked = tasks._names.of(list(tasks._structure.tracked))
    if given is None:
        return np.zeros((steps, len(tracked)))
    if not tracked:
        raise InvalidOptionError(
            "No signal has a set point. Choose some with --track, or with the method tracking."
        )
    if isinstance(given, Mapping):
        raise InvalidOptionError(f"Give the set points as a list, in the order {listing(tracked)}.")
    r = real_array("The set points", given)
    r = r.reshape(-1, 1) if len(tracked) == 1 and r.ndim < 2 else np.atleast_2d(r)
    if r.shape not in ((1, len(tracked)), (steps, len(tracked))):
        each = f", or such a row for each of the {steps:,} steps" if steps > 1 else ""
        raise InvalidOptionError(
            f"The set points must be one number for each of {listing(tracked)}{each}, but are "
            f"{shape_text(real_array('', given))}."
        )
    return np.broadcast_to(r, (steps, len(tracked)))


def operating_set_points(tasks: TaskSet) -> Array:
    """Tasks × tracked signals: the set points at which each task rests at its operating point."""
    return operating_values(tasks, tasks._names.of(list(tasks._structure.tracked)))


def beyond_limits(tasks: TaskSet, r: Array) -> list[str]:
    """A warning if some task's steady state at these set points has an input beyond its limit."""
    structure = tasks._structure
    if not (limits := structure.saturation) or not r.any():
        return []
    low, high = np.transpose(limits)
    away = r - operating_set_points(tasks)
    if tasks._dynamics and away.any():  # a linearised plant cannot tell what it needs elsewhere
        return []
    needed = np.matvec(steady_states(tasks)[:, -len(limits) :], away)
    needed += operating_values(tasks, tasks._names.input)
    slack = 1e-9 * np.abs(needed)
    outside = (needed + slack < low) | (needed - slack > high)
    # Held integrators go on while enough inputs are free, so spare inputs take over.
    spare = len(limits) - max(len(structure.integrated), away.shape[1]) if structure.holds else 0
    if not len(beyond := np.argwhere(outside & (outside.sum(axis=1, keepdims=True) > spare))):
        return []
    k, i = beyond[0]
    wanted = ", ".join(map(number, np.broadcast_to(r, away.shape)[k]))
    return [
        f"Task {quote(tasks.names[k])} cannot hold the set points {wanted}: at "
        f"rest it needs {quote(tasks.input_names[i])} = {number(needed[k, i])}, and the limits are "
        f"{number(low[i])} and {number(high[i])}."
    ]


def starts(tasks: TaskSet, x0: ArrayLike | Mapping[str, float]) -> Array:
    """Each task's whole first state."""
    if isinstance(x0, Mapping):
        named, x0 = x0, operating_values(tasks, tasks._names.state)
        for name, value in named.items():
            columns = chosen_indices("state", [name], tasks._names.state)
            x0[:, columns] = one_number(f"The start of {quote(str(name))}", value)
    x, n = np.atleast_2d(real_array("x0", x0)), tasks.n_states
    sizes = (n, n - tasks._structure.n_memory)
    if x.shape[1:] == (1,) and len(x) in sizes and 1 not in sizes:  # a column
        x = x.T
    if x.ndim > 2 or x.shape[1] not in sizes or len(x) not in (1, len(tasks)):
        raise InvalidOptionError(
            f"x0 must hold {counted(sizes[1], 'number')}, or such a row for each of the "
            f"{counted(len(tasks), 'task')}, but is {shape_text(x)}."
        )
    whole = np.zeros((len(tasks), n))
    queue = tasks._layout.n_states + np.array(tasks._structure.queue, np.intp)
    whole[:, queue] = np.tile(operating_values(tasks, tasks._names.input), tasks._structure.delay)
    whole[:, : x.shape[1]] = x
    return whole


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

    Examples
    --------
    >>> bl.closed_loop(bl.Task(1.2, 1, 1, 1, dt=0.1), 0.7).poles().real
    array([0.5])
    """
    tasks, gain = resolve_gain(TaskSet([check_kind("task", task, Task)]), gain)
    G, inputs = state_gain(tasks, checked_gain(tasks, gain)[None]), tasks._names.input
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
