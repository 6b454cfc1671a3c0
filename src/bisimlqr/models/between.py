"""The plants between those of a fleet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.text import listing
from bisimlqr.enclosures.boxes import Ranges, varying
from bisimlqr.enclosures.functions import reciprocal
from bisimlqr.enclosures.taylor import Taylor, up
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.models.base import TaskModel
from bisimlqr.models.enclosable import Limits, Plants, Source, within_limits
from bisimlqr.plants.task import Task
from bisimlqr.tasks.shaping import variable_table
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set


def between(
    tasks: Tasks, values: ArrayLike | str | Sequence[str] | Mapping[str, ArrayLike]
) -> TaskModel:
    """The model that runs in straight lines from each task's matrices to the next one's.

    Those are the matrices in discrete time. How near the lines are to your real plants is for you
    to judge: a proof covers the lines.

    Parameters
    ----------
    tasks : TaskSet or list of Task
        With one sample time. For a scheduled gain, give the plants and use `shaped_like`.
    values : array_like, mapping or str
        Where each task lies on the axis, in any order; as for `TaskSet.scheduled`. The model's
        parameter is called ``value`` unless this names it.

    Returns
    -------
    TaskModel

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> bl.prove(bl.between(tasks, [1, 2, 3]), 0.7).verdict
    'proved'
    """
    tasks = as_task_set(tasks)
    names, table = variable_table(tasks, values, "The axis between the tasks")
    if len(names) > 1 or len(tasks) < 2:
        raise InvalidOptionError(
            "The tasks must lie along one axis: two or more, each at a value of its own."
        )
    order = np.argsort(table[:, 0], kind="stable")
    if len(ties := np.flatnonzero(np.diff(table[order, 0]) == 0)):
        pair = order[ties[0] : ties[0] + 2]
        raise InvalidOptionError(
            f"The tasks must lie along one axis, but {listing([tasks.names[k] for k in pair])} are "
            f"both at {table[pair[0], 0]:g}. If they differ in a second parameter, write the model "
            "as formulas with a range for each."
        )
    if len(set(tasks._dts)) > 1:
        raise InvalidTaskError("The tasks differ in dt, so there are no plants between them.")
    if tasks.schedule:
        raise InvalidOptionError(
            "A schedule does not run in straight lines. Give the plants without it, and then "
            "schedule the model: with shaped_like, or with --schedule."
        )
    return Between(tasks[order], names[0], table[order, 0])


@final
@attrs.frozen(eq=False)
class Between(Source):
    """A model that interpolates linearly between tasks, which lie at these rising values."""

    tasks: TaskSet
    name: str
    values: Array

    @property
    def ranges(self) -> Ranges:
        return {self.name: (float(self.values[0]), float(self.values[-1]))}

    def build(self, parameters: Mapping[str, float]) -> Task:
        k = int(self._segments(parameters[self.name]))
        share = (parameters[self.name] - self.values[k]) / (self.values[k + 1] - self.values[k])
        ends = {key: getattr(self.tasks, key)[k : k + 2] for key in Plants._fields}
        mixed: dict[str, Any] = {
            key: np.where(X == Y, X, (1 - share) * X + share * Y) for key, (X, Y) in ends.items()
        }
        if points := self.tasks._operating_points:
            first, second = points[k : k + 2]
            mixed["operating_point"] = {
                key: x + share * (second[key] - x) for key, x in first.items()
            }
        return attrs.evolve(self.tasks[k], **mixed, _dynamics=None, name=None, importance=1)

    def _segments(self, at: Array | float) -> Index:
        return np.asarray(np.searchsorted(self.values[1:-1], at))

    def _enclose(self, parameters: Mapping[str, Taylor], limits: Limits = None) -> Plants:
        at = parameters[self.name]
        k = self._segments(at.terms[0].ravel())
        start, end = self.values[k, None, None], self.values[k + 1, None, None]
        share = (at - start) * reciprocal(Taylor.of(end) - start)
        # Where a box reaches into other segments, the slope may change by twice the steepest.
        before = np.where(start > self.values[0], start - at.lower, 0)
        after = np.where(end < self.values[-1], at.upper - end, 0)
        outside, steps = np.maximum(before, after).clip(min=0), np.diff(self.values)[:, None, None]

        def line(X: Array) -> Taylor:
            steepest = up(np.abs(np.diff(X, axis=0)) / steps).max(axis=0)
            if (X == X[0]).all():
                return Taylor.of(X[0])
            return (Taylor.of(X[k]) + share * (Taylor.of(X[k + 1]) - X[k])).widened(
                2 * steepest * outside
            )

        plants = Plants(*(line(getattr(self.tasks, key)) for key in Plants._fields))
        inputs = (line(one[:, None, None]) for one in self._trims)
        return plants._replace(A=within_limits(plants.A, inputs, limits))

    @property
    def _trims(self) -> list[Array]:
        """Each input's operating value in each task, if the tasks have operating points."""
        points, names = self.tasks._operating_points, self.tasks.input_names
        return [np.array([point[name] for point in points]) for name in names] if points else []

    def _operating_inputs(self, parameters: Mapping[str, Array]) -> Array:
        at = parameters[self.name]
        return np.column_stack([np.interp(at, self.values, one) for one in self._trims])

    def _landmarks(self, ranges: Ranges) -> Array:
        low, high = ranges[self.name]
        inside = self.values[(low < self.values) & (self.values < high)]
        return np.asarray((inside - low) / (high - low)) if varying(ranges) else np.empty(0)
