"""The interface of a requirement, and what the built-in ones share."""

from __future__ import annotations

from abc import abstractmethod
from numbers import Real
from typing import ClassVar, NamedTuple, cast, final
from weakref import WeakKeyDictionary

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, Mask, read_only
from bisimlqr._support.batches import join
from bisimlqr._support.text import quote
from bisimlqr.errors import InvalidOptionError, SolverError
from bisimlqr.lqr.evaluation import Evaluation, require_stable, rows_of, stable_loops
from bisimlqr.plants.stacks import within_mask
from bisimlqr.registry import Component, name_of
from bisimlqr.tasks.task_set import TaskSet

# A search, its driver and its caller each ask for the verdict on one gain, and it is costly.
_VIOLATIONS: WeakKeyDictionary[Evaluation, Array] = WeakKeyDictionary()


class Constraints(NamedTuple):
    """Values that must not be positive, the place of each one's task, and their gradients in K."""

    values: Array
    tasks: Index
    gradients: Array


class Requirement(Component):
    """A limit that every task's closed loop must keep. Give it to `TaskSet.requiring`.

    An implementation supplies `constraints`. An unstable loop meets no requirement.

    Examples
    --------
    >>> import bisimlqr as bl
    >>> class SmallGain(bl.Requirement):
    ...     def constraints(self, point):  # K ≤ 0.25, for a fleet with one input and one state
    ...         places = range(len(point.tasks))
    ...         return [4 * point.gain.item() - 1 for _ in places], places, [[[4]] for _ in places]
    >>> tasks = bl.TaskSet([bl.Task(1, 1, 1, 1)]).requiring(SmallGain())
    >>> round(bl.optimize(tasks).gain.item(), 4)
    0.25
    """

    entry_point_group: ClassVar[str] = "bisimlqr.requirements"

    @abstractmethod
    def constraints(self, point: Evaluation) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """Values that must not be positive, the place of each one's task, and their gradients.

        `point` holds some of the fleet's tasks under one gain, which stabilises them. A task may
        have any number of values, in any order. They should have no units, as ``figure/limit − 1``
        has none. The gradients are values × inputs × outputs; a mask is applied to them afterwards.
        """

    @final
    def evaluate(self, point: Evaluation) -> Constraints:
        """`constraints` as arrays, checked."""
        require_stable(point, "A requirement")
        answer = self.constraints(point)
        try:
            values, places, gradients = (np.asarray(part, dtype=np.float64) for part in answer)
        except (TypeError, ValueError):
            values = places = gradients = np.array(np.nan)
        shape = (values.size, *point.gain.shape)
        if not (
            values.shape == places.shape == shape[:1]
            and (gradients.shape == shape or gradients.size == values.size == 0)
            and np.isin(places, np.arange(len(point.tasks))).all()
            and not np.isnan(values).any()
        ):
            raise SolverError(
                f"The requirement {quote(name_of(self))} must give k numbers, the places of their "
                f"k tasks, and gradients of the shape k x {shape[1]} x {shape[2]}."
            )
        masked = within_mask(point.tasks, gradients.reshape(shape))
        return Constraints(values, places.astype(np.intp), masked)

    @final
    def violations(self, loops: Evaluation) -> Array:
        """For each task a number that is positive if it fails, and infinite if it is unstable."""
        found, stable = np.full(len(loops.tasks), np.inf), np.flatnonzero(stable_loops(loops))
        if len(stable):
            found[stable] = self._violations(rows_of(loops, stable))
        return found

    def _violations(self, loops: Evaluation) -> Array:
        """The largest value of each task."""
        found, (values, places, _) = np.full(len(loops.tasks), -np.inf), self._of_stack(loops)
        np.maximum.at(found, places, values)
        return found

    def _of_stack(self, loops: Evaluation) -> Constraints:
        """`evaluate`, where each task may have its own gain. A plugin is shown one at a time."""
        if loops.gain.ndim == 2:
            return self.evaluate(loops)
        parts, (gains, labels) = [], np.unique(loops.gain, axis=0, return_inverse=True)
        for label, gain in enumerate(gains):
            rows = np.flatnonzero(labels.ravel() == label)
            found = self.evaluate(attrs.evolve(rows_of(loops, rows), gain=gain))
            parts.append(found._replace(tasks=rows[found.tasks]))
        return join(parts)

    def _best_variables(self, loops: Evaluation) -> Array:
        """Tasks × variables that each task may choose to lower its values, such as a scaling."""
        return np.empty((len(loops.tasks), 0))

    def _with_variables(self, loops: Evaluation, variables: Array) -> tuple[Constraints, Array]:
        """Values whose largest is nowhere below that of `constraints`; their slopes in those."""
        found = self._of_stack(loops)
        return found, variables[found.tasks]


class Limit(Requirement):
    """A built-in requirement, whose verdict comes from the very figure that `assess` shows."""

    figure: ClassVar[str]
    unit: ClassVar[str] = ""
    at_most: ClassVar[bool] = False
    span: ClassVar[tuple[float, float]]  # outside which a limit makes no sense
    reason: ClassVar[str]
    limit: float

    def __attrs_post_init__(self) -> None:
        (low, high), limit = self.span, cast(object, self.limit)
        if isinstance(limit, bool) or not (isinstance(limit, Real) and low < float(limit) < high):
            span = f"above {low:g}" + (f" and below {high:g}" if high < np.inf else "")
            raise InvalidOptionError(
                f"The required {self.figure} must be a number {span}, not {limit!r}. {self.reason}"
            )

    @abstractmethod
    def figures(self, loops: Evaluation) -> Array:
        """The figure of each task."""

    @abstractmethod
    def constraints(self, point: Evaluation) -> Constraints:
        """As for any requirement, but each task may have its own gain."""

    def _of_stack(self, loops: Evaluation) -> Constraints:
        found = self.constraints(loops)
        return found._replace(gradients=within_mask(loops.tasks, found.gradients))

    def _violations(self, loops: Evaluation) -> Array:
        excess = self.figures(loops) / self.limit - 1
        return excess if self.at_most else -excess


def requirements_of(tasks: TaskSet) -> tuple[Requirement, ...]:
    """What the fleet requires."""
    return tasks.requirements


def violations(loops: Evaluation) -> Array:
    """Requirements × tasks: positive where a task fails one of its fleet's requirements."""
    if loops not in _VIOLATIONS:
        each = [one.violations(loops) for one in requirements_of(loops.tasks)]
        _VIOLATIONS[loops] = read_only(np.reshape(each, (-1, len(loops.tasks))))
    return _VIOLATIONS[loops]


def meets_requirements(loops: Evaluation) -> Mask:
    """Which loops are stable and meet every requirement."""
    return np.asarray(stable_loops(loops) & (violations(loops) <= 0).all(axis=0))


def shortfall(loops: Evaluation) -> float:
    """The largest violation, or 0 if every task meets every requirement."""
    return float(violations(loops).max(initial=0))
