"""The forms in which numbers for a gain may be given, checked against a fleet."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from bisimlqr._support.arrays import Array, Index, read_only
from bisimlqr._support.matrices import gain_shaped, real_array, shape_text
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.plants.stacks import Stacks


@runtime_checkable
class Grouped(Protocol):
    """Gains for groups of tasks, as a `Partition` has them: task i gets ``gains[labels[i]]``."""

    @property
    def labels(self) -> Index: ...
    @property
    def gains(self) -> Array: ...


class Groups(NamedTuple):
    """Each task's group, and each group's gain."""

    labels: Index
    gains: Array


def checked_gain(tasks: Stacks, gain: Any) -> Array:
    """K as m × p, for u = −Ky, with zeros where the mask has them.

    A gain without columns for the delayed inputs gets zeros there. A scheduled one may also be
    given as it is printed, with the blocks below each other.
    """
    K = _blocks_side_by_side(tasks, real_array("The gain", gain))
    shape, outputs = (tasks.n_inputs, tasks.n_outputs), tasks._C is not None
    if (structure := tasks._structure).delay:
        used = [kind != "memory" or k not in structure.queue for kind, k in structure.columns]
        used *= structure.n_terms
        if K.size == tasks.n_inputs * sum(used):
            given, K = K, np.zeros(shape)
            K[:, used] = gain_shaped("The gain K", given, (len(K), sum(used)), outputs=outputs)
    K = gain_shaped("The gain K", K, shape, outputs=outputs)
    if len(barred := np.argwhere((K != 0) & ~tasks.mask)):
        row, column = barred[0]
        raise InvalidTaskError(
            f"The gain has {K[row, column]:g} from {quote(tasks.output_names[column])} to "
            f"{quote(tasks.input_names[row])}, where the mask has 0."
        )
    return K


def _blocks_side_by_side(tasks: Stacks, K: Array) -> Array:
    """A gain with a row for each term and input, as one with a row for each input.

    The rows of a table may start with their breakpoints, which must be the schedule's.
    """
    m, n_terms, schedule = tasks.n_inputs, tasks._structure.n_terms, tasks.schedule
    if not schedule or n_terms == 1 or K.ndim != 2 or len(K) != n_terms * m:
        return K
    width, d = tasks.n_outputs // n_terms, len(schedule.names)
    if schedule.breakpoints and K.shape[1] == d + width:
        # Printed breakpoints have nine digits.
        if not np.allclose(K[:, :d], schedule._nodes.repeat(m, axis=0), rtol=1e-8, atol=0):
            raise InvalidTaskError(
                "The gain's rows start with other values than the schedule's breakpoints, which "
                f"are {listing(schedule._labels, most=12)}."
            )
        K = K[:, d:]
    if K.shape[1] not in (width, width - len(tasks._structure.queue)):
        raise InvalidTaskError(
            f"With a row for each term and input, the gain must be {len(K)} x {width}, but is "
            f"{shape_text(K)}."
        )
    return np.hstack(np.split(K, n_terms))


def as_groups(tasks: Stacks, gain: Any) -> Groups | None:
    """The checked gains of groups, or of a stack with one for each task. None for one gain."""
    if not isinstance(gain, Grouped):
        if (pages := real_array("The gain", gain)).ndim != 3:
            return None
        gain = Groups(np.arange(len(pages)), pages)
    if len(gain.labels) != len(tasks):
        raise InvalidTaskError(
            f"The gains are those of {counted(len(gain.labels), 'task')}, but the fleet has "
            f"{len(tasks):,}."
        )
    return Groups(gain.labels, group_gains(tasks, gain))


def group_gains(tasks: Stacks, gain: Any) -> Array:
    """The gains as groups × inputs × outputs, checked. One gain is one group."""
    given = gain.gains if isinstance(gain, Grouped) else [gain]
    return read_only(np.array([checked_gain(tasks, one) for one in given]))


def one_or_each(tasks: Stacks, gain: Any) -> Array:
    """A gain in any form as one checked K, or as a stack with the K of each task."""
    groups = as_groups(tasks, gain)
    return checked_gain(tasks, gain) if groups is None else groups.gains[groups.labels]


def members_of(labels: Index, names: Sequence[str]) -> list[tuple[str, ...]]:
    """The names of each group's tasks."""
    indices = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return [tuple(names[k] for k in group) for group in indices]
