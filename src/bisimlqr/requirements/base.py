"""The interface of a requirement, and what the built-in ones share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from numbers import Real
from typing import ClassVar, NamedTuple, TypeAlias, cast, final
from weakref import WeakKeyDictionary

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, Mask, read_only
from bisimlqr._support.batches import join
from bisimlqr._support.tables import format_rounded_down, format_rounded_up, number
from bisimlqr._support.text import quote
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.set_point_paths import SetPointPaths
from bisimlqr.errors import InvalidOptionError, SolverError
from bisimlqr.lqr.curvature import gauss_newton
from bisimlqr.lqr.evaluation import Evaluation, require_stable, rows_of, stable_loops
from bisimlqr.plants.stacks import time_steps, within_mask
from bisimlqr.registry import Component, name_of
from bisimlqr.responses.set_points import with_set_points
from bisimlqr.tasks.requiring import with_requirements
from bisimlqr.tasks.task_set import TaskSet

_NUDGE = 1e-6  # for a finite difference, in a metric in which 1 about doubles a cost
# A search, its driver and its caller each ask for the verdict on one gain, and it is costly.
_VIOLATIONS: WeakKeyDictionary[Evaluation, Array] = WeakKeyDictionary()

WeightChooser: TypeAlias = Callable[[TaskSet, Array, SetPointPaths], Array]


class Constraints(NamedTuple):
    """Values that must not be positive, the index of each one's task, and their gradients in K."""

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
    ...         n = len(point.tasks)
    ...         return [4 * point.gain.item() - 1] * n, range(n), [[[4]]] * n
    >>> tasks = bl.TaskSet([bl.Task(1, 1, 1, 1)]).requiring(SmallGain())
    >>> round(bl.optimize(tasks).gain.item(), 4)
    0.25
    """

    entry_point_group: ClassVar[str] = "bisimlqr.requirements"

    @abstractmethod
    def constraints(self, point: Evaluation) -> tuple[ArrayLike, ArrayLike, ArrayLike | None]:
        """Values that must not be positive, the index of each one's task, and their gradients.

        `point` holds some of the fleet's tasks under one gain, which stabilises them. A task may
        have any number of values, in any order. They should have no units, as ``figure/limit − 1``
        has none. The gradients are values × inputs × outputs; a mask is applied to them afterwards.
        With None in their place they are taken by finite differences, for which a task's values
        should keep their order from one gain to the next.
        """

    @final
    def evaluate(self, point: Evaluation) -> Constraints:
        """`constraints` as arrays, checked."""
        require_stable(point, "A requirement")
        self._check(point.tasks)
        values, indices, gradients = self._answer(point)
        if gradients is None:
            gradients = self._differences(point, values, indices)
        return Constraints(values, indices, within_mask(point.tasks, gradients))

    @property
    def _weight_chooser(self) -> WeightChooser | None:
        """For a requirement on the response to set points: what finds the best of their weights.

        It gets stable tasks, their gain and their paths, and serves all requirements of this kind.
        """
        return None

    @property
    def _follows_set_points(self) -> bool:
        """Whether the values depend on the set points' weights, which are then its variables."""
        return self._weight_chooser is not None

    def _check(self, tasks: TaskSet) -> None:
        """Refuse a fleet for which the requirement makes no sense. By default there is none."""

    def _answer(self, point: Evaluation) -> tuple[Array, Index, Array | None]:
        """What `constraints` gives, as arrays of the right shapes."""
        answer = self.constraints(point)
        try:
            values, indices, gradients = (np.asarray(part, dtype=np.float64) for part in answer)
            given = answer[2] is not None
        except (TypeError, ValueError):
            values = indices = gradients = np.array(np.nan)
            given = True
        shape = (values.size, *point.gain.shape)
        if not (
            values.shape == indices.shape == shape[:1]
            and (not given or gradients.shape == shape or gradients.size == values.size == 0)
            and np.isin(indices, np.arange(len(point.tasks))).all()
            and not np.isnan(values).any()
        ):
            raise SolverError(
                f"The requirement {quote(name_of(self))} must give k numbers, the indices of their "
                f"k tasks, and gradients of the shape k x {shape[1]} x {shape[2]}, or None."
            )
        return values, indices.astype(np.intp), gradients.reshape(shape) if given else None

    def _differences(self, point: Evaluation, values: Array, indices: Index) -> Array:
        """Central differences. Each entry moves by what the costs feel alike, in any units."""
        weights = 1 / (len(point.costs) * np.where(point.costs > 0, point.costs, np.inf))
        curvatures = gauss_newton(point, weights).diagonal().reshape(point.gain.shape)
        gradients = np.zeros((len(values), *point.gain.shape))
        for i, j in np.argwhere(point.tasks.mask):
            nudge, sides = np.zeros(point.gain.shape), []
            nudge[i, j] = _NUDGE / np.sqrt(curvatures[i, j] or 1)
            for moved in (point.at(point.gain + nudge), point.at(point.gain - nudge)):
                # A side on which a value comes or goes is left out.
                if moved.stable and np.array_equal((found := self._answer(moved))[1], indices):
                    sides.append((found[0] - values) / (moved.gain[i, j] - point.gain[i, j]))
            gradients[:, i, j] = np.mean(sides, axis=0) if sides else 0
        return gradients

    @final
    def violations(self, loops: Evaluation) -> Array:
        """For each task a number that is positive if it fails, and infinite if it is unstable."""
        self._check(loops.tasks)
        loops = with_set_points(loops) if self._follows_set_points else loops
        found, stable = np.full(len(loops.tasks), np.inf), np.flatnonzero(stable_loops(loops))
        if len(stable):
            found[stable] = self._violations(
                loops if len(stable) == len(found) else rows_of(loops, stable)
            )
        return found

    def _violations(self, loops: Evaluation) -> Array:
        """The largest value of each task."""
        found = np.full(len(loops.tasks), -np.inf)
        for rows, point in _by_gain(loops):
            require_stable(point, "A requirement")
            values, indices, _ = self._answer(point)
            np.maximum.at(found, rows[indices], values)
        return found

    def _estimates(self, loops: Evaluation) -> Array:
        """Numbers that rank stable loops as `violations` does, but quicker, and for no verdict."""
        return self.violations(loops)

    def _tangents(self, loops: Evaluation, variables: Array) -> tuple[Array, Array]:
        """The values of `_with_variables` and their slopes, where no gradient in K is needed."""
        found, slopes = self._with_variables(loops, variables)
        return found.values, slopes

    def _of_stack(self, loops: Evaluation) -> Constraints:
        """`evaluate`, where each task may have its own gain."""
        parts = [(rows, self.evaluate(point)) for rows, point in _by_gain(loops)]
        return join([found._replace(tasks=rows[found.tasks]) for rows, found in parts])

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

    def limit_text(self, digits: int) -> str:
        """Such as ``at most 5``, without the unit."""
        return f"at {'most' if self.at_most else 'least'} {self.limit:.{digits}g}"

    def figure_text(self, figure: float) -> str:
        """A figure without its unit, rounded so that it never looks better than it is."""
        return format_rounded_up(figure) if self.at_most else format_rounded_down(figure, 4)

    @abstractmethod
    def constraints(self, point: Evaluation) -> Constraints:
        """As for any requirement, but each task may have its own gain."""

    def _of_stack(self, loops: Evaluation) -> Constraints:
        found = self.constraints(loops)
        return found._replace(gradients=within_mask(loops.tasks, found.gradients))

    def _violations(self, loops: Evaluation) -> Array:
        excess = self.figures(loops) / self.limit - 1
        return excess if self.at_most else -excess


def _by_gain(loops: Evaluation) -> Iterator[tuple[Index, Evaluation]]:
    """The rows that share each gain, and their loops. A plugin is shown one gain at a time."""
    if loops.gain.ndim == 2:
        yield np.arange(len(loops.tasks)), loops
        return
    gains, labels = np.unique(loops.gain, axis=0, return_inverse=True)
    for label, gain in enumerate(gains):
        rows = np.flatnonzero(labels.ravel() == label)
        yield rows, attrs.evolve(rows_of(loops, rows), gain=gain)


def require_below_nyquist(tasks: TaskSet, frequency: float, subject: str) -> None:
    """Refuse a frequency that some task's samples cannot show."""
    if frequency >= (nyquist := np.pi / time_steps(tasks).max()):
        raise InvalidOptionError(
            f"{subject}, {number(frequency, 4)} radians per unit of time, is not below the Nyquist "
            f"frequency pi/dt = {number(nyquist, 4)}. Lower it, or sample faster."
        )


def needs_set_points(tasks: TaskSet) -> bool:
    """Whether a requirement is on the response to a set point, and the fleet has one."""
    sheet = any(one._follows_set_points for one in tasks.requirements)
    return sheet and bool(tasks._structure.tracked)


def as_run_by(loops: Evaluation, controller: Controller | None = None) -> Evaluation:
    """The loops as the requirements need them, which may be `with_set_points`."""
    for requirement in loops.tasks.requirements:
        requirement._check(loops.tasks)
    return with_set_points(loops, controller) if needs_set_points(loops.tasks) else loops


def usual_paths(loops: Evaluation) -> SetPointPaths | None:
    """The paths of `as_run_by`, but under weights that ignore the requirements, which is quick."""
    for requirement in loops.tasks.requirements:
        requirement._check(loops.tasks)
    if loops._paths or not needs_set_points(loops.tasks):
        return loops._paths
    return with_set_points(attrs.evolve(loops, tasks=with_requirements(loops.tasks, ())))._paths


def requirements_of(tasks: TaskSet) -> tuple[Requirement, ...]:
    """What the fleet requires."""
    return tasks.requirements


def violations(loops: Evaluation) -> Array:
    """Requirements × tasks: positive where a task fails one of its fleet's requirements."""
    if loops not in _VIOLATIONS:
        each = [one.violations(loops) for one in requirements_of(loops.tasks)]
        _VIOLATIONS[loops] = read_only(np.reshape(each, (-1, len(loops.tasks))))
    return _VIOLATIONS[loops]


def estimates(loops: Evaluation) -> Array:
    """`violations` of stable loops if those are known, and otherwise numbers that rank alike."""
    if loops in _VIOLATIONS:
        return _VIOLATIONS[loops]
    return np.array([one._estimates(loops) for one in requirements_of(loops.tasks)])


def meets_requirements(loops: Evaluation) -> Mask:
    """Which loops are stable and meet every requirement."""
    return np.asarray(stable_loops(loops) & (violations(loops) <= 0).all(axis=0))


def shortfall(loops: Evaluation) -> float:
    """The largest violation, or 0 if every task meets every requirement."""
    return float(violations(loops).max(initial=0))
