"""One gain, or a gain for each group, and how it is wired to a fleet."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.text import counted
from bisimlqr.errors import InvalidTaskError
from bisimlqr.tasks.stacks import structure_of
from bisimlqr.tasks.task_set import TaskSet, checked_gain


@runtime_checkable
class Grouped(Protocol):
    """Such as a `Partition`: task i gets ``gains[labels[i]]``."""

    @property
    def labels(self) -> Index: ...
    @property
    def gains(self) -> Array: ...


class Groups(NamedTuple):
    """The least that is `Grouped`."""

    labels: Index
    gains: Array


Gain: TypeAlias = ArrayLike | Grouped


def group_gains(tasks: TaskSet, gain: Gain) -> Array:
    """The gains as groups × inputs × outputs, checked. One gain is one group."""
    given = gain.gains if isinstance(gain, Grouped) else [gain]
    return np.array([checked_gain(tasks, one) for one in given])


def gain_of_each(tasks: TaskSet, gain: Gain) -> Array:
    """Each task's K."""
    gains = group_gains(tasks, gain)
    if not isinstance(gain, Grouped):
        return gains.repeat(len(tasks), axis=0)
    if len(gain.labels) != len(tasks):
        raise InvalidTaskError(
            f"The groups are those of {counted(len(gain.labels), 'task')}, but the fleet has "
            f"{len(tasks):,}."
        )
    return gains[gain.labels]


def members_of(labels: Index, names: Sequence[str]) -> list[tuple[str, ...]]:
    """The names of each group's tasks."""
    places = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return [tuple(names[k] for k in group) for group in places]


def at_plant_inputs(tasks: TaskSet, G: Array) -> tuple[Array, Array]:
    """B and G of the loop as it is cut at the plant's own inputs.

    Behind a delay those are the oldest entries of the queue. An actuator's fault does not reach
    what the controller remembers having asked for.
    """
    if (start := delay_start(tasks)) is None:
        return tasks.B, G
    n, m = tasks.B.shape[1:]
    B = (
        tasks.A[:, :, start : start + m]
        * (np.arange(n) < n - structure_of(tasks).n_memory)[:, None]
    )
    return B, np.broadcast_to(-np.eye(m, n, start), G.shape)


def delay_start(tasks: TaskSet) -> int | None:
    """The place of the first state that is a delayed input."""
    structure = structure_of(tasks)
    start = tasks.n_states - structure.n_memory
    for method, keywords in structure.steps:
        if method == "with_delay":
            return start
        start += len(keywords["states"]) if method == "with_integrators" else 0
    return None
