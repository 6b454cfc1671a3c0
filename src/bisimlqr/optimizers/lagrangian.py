"""The objective and the constraints at one point, and the derivatives of their weighted sum.

The unknowns x are the gain's entries, and then the variables that the requirements give each
working task. A gradient is a flat row in x.
"""

from typing import NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, symmetric
from bisimlqr._support.batches import chunks, join, take
from bisimlqr.lqr.evaluation import Evaluation, rows_of, stacked
from bisimlqr.optimizers.objectives import Objective
from bisimlqr.requirements.base import Constraints

_NUDGE = 1e-6  # for a finite difference, in the Gauss–Newton metric of log(objective)
_FLOAT = float(np.finfo(np.float32).eps)
_SAMPLE = 12  # tasks whose costs stand for the objective in its curvature


class Iterate(NamedTuple):
    """A point with the logarithms of the objective's terms, and the working tasks' constraints."""

    point: Evaluation
    x: Array
    terms: Array
    term_gradients: Array
    constraints: Constraints  # whose `tasks` are requirement × working tasks + index among those


class Lagrangian:
    """The sum of an iterate's terms and then its constraints, each times its multiplier."""

    def __init__(self, objective: Objective, point: Evaluation, working: Index) -> None:
        """`point` carries the paths of its set points, if a requirement needs them."""
        self.objective, self.working = objective, working
        self.floor = 0.0 if objective(point) else 1.0  # a cost of 0 has no logarithm
        self.requirements = point.tasks.requirements
        some = rows_of(point, working)
        self.tasks = some.tasks
        self.start, self.paths, self.indices = point.gain.ravel(), some._paths, list[Index]()
        # One controller serves all tasks, so all tasks and requirements share its weights.
        self.weights = np.arange(0)
        if self.paths:
            self.weights = len(self.start) + np.arange(self.paths.weights.shape[1])
            self.start = np.append(self.start, self.paths.weights[0])
        for one in self.requirements:
            if one._follows_set_points:
                self.indices.append(np.tile(self.weights, (len(working), 1)))
            else:
                X = one._best_variables(some)
                self.indices.append(len(self.start) + np.arange(X.size).reshape(X.shape))
                self.start = np.append(self.start, X)

    def at(self, point: Evaluation, x: Array) -> Iterate:
        """The iterate for x, whose gain is the point's."""
        if not point.stable:
            return Iterate(
                point, x, np.array([np.inf]), x[None], Constraints(x[:0], np.arange(0), x[:0])
            )
        count, parts = len(self.working), []
        some = point if count == len(point.tasks) else rows_of(point, self.working, self.tasks)
        some = attrs.evolve(some, paths=self.paths) if self.paths else some
        for kind in range(len(self.requirements)):
            found = self._constraints(kind, some, np.arange(count), x[None].repeat(count, axis=0))
            parts.append(found._replace(tasks=kind * count + found.tasks))
        values, owners, gradients = join(parts)
        values = values + np.abs(gradients[:, : point.gain.size]) @ _rounding(point)
        if self.paths:
            values += np.abs(gradients[:, self.weights]) @ np.abs(_FLOAT * x[self.weights])
        terms = self.objective.terms(point.costs) + self.floor
        slopes = np.zeros((len(terms), len(x)))
        slopes[:, : point.gain.size] = self.objective.terms(point.gradients).reshape(len(terms), -1)
        constraints = Constraints(values, owners, gradients)
        return Iterate(point, x, np.log(terms), slopes / terms[:, None], constraints)

    def _constraints(self, kind: int, loops: Evaluation, owners: Index, x: Array) -> Constraints:
        """Those of one requirement, for loops of these working tasks, each with its row of x."""
        indices = self.indices[kind][owners]
        variables = x[np.arange(len(x))[:, None], indices]
        (values, rows, in_gain), slopes = self.requirements[kind]._with_variables(loops, variables)
        gradients, size = np.zeros((len(rows), x.shape[1])), loops.gradients[0].size
        gradients[:, :size] = in_gain.reshape(-1, size)
        gradients[np.arange(len(rows))[:, None], indices[rows]] = slopes
        return Constraints(values, rows, np.where(np.isfinite(gradients), gradients, 0))

    def hessian(self, at: Iterate, multipliers: Array, T: Array) -> Array:
        """In the coordinates T. Requirements give only gradients, so it takes finite differences.

        They are taken many at once, on the tasks that bind and on a sample of the others.
        """
        point, (shares, binding, prices) = at.point, _split(at, multipliers)
        kinds, owners = np.divmod(binding.tasks, len(self.working))
        parts = self.objective.cost_weights(shares / np.exp(at.terms)) * point.costs
        weights = _sampled(parts) / np.where(point.costs > 0, point.costs, 1)
        rows = np.union1d(np.flatnonzero(weights), [parts.argmax(), *self.working[owners]])
        some, size, columns = rows_of(point, rows), point.gain.size, []
        for part in chunks(T.shape[1], 2**13 // some.F.size):
            x = at.x + _NUDGE * T.T[part]
            stack = stacked(some, x[:, :size].reshape(-1, *point.gain.shape))
            if not stack.stable:
                return np.eye(T.shape[1])
            moved = stack.gradients.reshape(len(x), len(rows), size) - some.gradients.reshape(
                -1, size
            )
            changes = weights[rows] @ moved @ T[:size]
            for kind in np.unique(kinds):
                own, nudges = np.flatnonzero(kinds == kind), np.arange(len(x))[:, None]
                tasks, indices = np.unique(owners[own], return_inverse=True)
                loops = (len(rows) * nudges + np.searchsorted(rows, self.working[tasks])).ravel()
                each = np.tile(tasks, len(x)), x.repeat(len(tasks), axis=0)
                paths = self.paths and take(self.paths, each[0])
                nudged = attrs.evolve(rows_of(stack, loops), paths=paths)
                new = self._constraints(kind, nudged, *each)
                old = take(binding, np.tile(own, len(x)))
                old = old._replace(tasks=(len(tasks) * nudges + indices).ravel())
                changes += prices[own] @ _slope_changes(old, new, T).reshape(len(x), len(own), -1)
            columns.append(changes / _NUDGE)
        slopes = at.term_gradients @ T
        whole = np.concatenate(columns) - slopes.T * shares @ slopes  # as the terms are logarithms
        return symmetric(np.where(np.isfinite(whole), whole, 0))


def slope_change(old: Iterate, new: Iterate, multipliers: Array, T: Array) -> Array:
    """How the Lagrangian's gradient changes from one iterate to another, in the coordinates T."""
    shares, binding, prices = _split(old, multipliers)
    of_terms = shares @ (new.term_gradients - old.term_gradients) @ T
    return of_terms + prices @ _slope_changes(binding, new.constraints, T)


def _rounding(point: Evaluation) -> Array:
    """How far each entry of the gain may move in a float header, which the constraints allow for.

    That is twice its own rounding, since dt and a schedule's ends are rounded too.
    """
    sizes, structure = np.abs(point.gain), point.tasks._structure
    if k := structure.order:  # a header holds ξ⁺ − ξ
        width = len(structure.columns)
        sizes[-k:, width - k : width] += np.eye(k)
    return np.asarray(_FLOAT * sizes.ravel())


def _split(at: Iterate, multipliers: Array) -> tuple[Array, Constraints, Array]:
    """The multipliers of the terms; the constraints that have one, and theirs."""
    shares, prices = multipliers[: len(at.terms)], multipliers[len(at.terms) :]
    return shares, take(at.constraints, prices > 0), prices[prices > 0]


def _slope_changes(old: Constraints, new: Constraints, T: Array) -> Array:
    """How the slope of each old constraint has changed, in the coordinates T; 0 if it has vanished.

    Peaks and poles have no fixed order, so each takes its task's nearest in value and slope.
    """
    before, after = (np.column_stack((one.values, one.gradients @ T)) for one in (old, new))
    rows, rivals = np.nonzero(old.tasks[:, None] == new.tasks)
    differences = after[rivals] - before[rows]
    order = np.lexsort((np.vecdot(differences, differences), rows))
    nearest = order[rows != np.concatenate(([-1], rows[:-1]))]  # as `rows` is sorted
    changes = np.zeros((len(before), T.shape[1]))
    changes[rows[nearest]] = differences[nearest, 1:]
    return changes


def _sampled(parts: Array) -> Array:
    """The same total on a few tasks, which lie evenly along the sum from the least part upwards."""
    if np.count_nonzero(parts) <= _SAMPLE:
        return parts
    order, share = np.argsort(parts, kind="stable"), parts.sum() / _SAMPLE
    chosen = order[np.searchsorted(parts[order].cumsum(), share * (np.arange(_SAMPLE) + 0.5))]
    return np.asarray(share * np.bincount(chosen, minlength=len(parts)))
