"""Sequential quadratic programming: minimise log(objective) subject to the fleet's requirements.

The merit of a gain is log(objective) + price·max(0, c), over all constraint values c. The price
rises until steps reduce the violation, so requirements that cannot be met end at the least one.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.batches import join, take
from bisimlqr.lqr.curvature import gauss_newton, whitening
from bisimlqr.lqr.descent import bfgs_update
from bisimlqr.lqr.evaluation import Evaluation, rows_of
from bisimlqr.optimizers.base import Status, Steps
from bisimlqr.optimizers.line_search import line_search
from bisimlqr.optimizers.objectives import Objective
from bisimlqr.optimizers.subproblem import least_sum_of_maxima
from bisimlqr.requirements.base import (
    Constraints,
    requirements_of,
    shortfall,
    survives_rounding,
    violations,
)

_CLEARANCE = 3e-6  # kept from each limit, since iterates arrive from outside and verdicts are exact
_WIDER_CLEARANCES = (1e-5, 1e-4, 1e-3, 1e-2)
_STEPS_TO_RESTORE = 5  # for each of those
_LEAST_PRICE, _HIGHEST_PRICE = 1e-2, 1e4
_NEW_TASKS, _NEAR_TASKS = 6, 24  # for each requirement, at one look over the fleet
_RECENT, _WORTHWHILE = 12, 1e-5  # so many steps must lower the merit by so much


class _Iterate(NamedTuple):
    """A gain with the logarithms of the objective's terms, and the working tasks' constraints."""

    point: Evaluation
    terms: Array
    term_gradients: Array
    constraints: Constraints  # whose `tasks` tell both the requirement and the task


class _Step(NamedTuple):
    """A subproblem's solution in the metric's coordinates, and what it predicts."""

    z: Array
    multipliers: Array  # of the terms, then of the constraints
    term: float
    violation: float


def constrained_descent(
    start: Evaluation, objective: Objective, tolerance: float, max_steps: int
) -> Steps:
    """Steps towards the least objective that meets the requirements, or the least violation."""
    search, status = _Search(start, objective, max(tolerance, 1e-10)), Status.MAX_STEPS
    budget = max(max_steps - _STEPS_TO_RESTORE * len(_WIDER_CLEARANCES) - 1, max_steps // 2)
    while search.n_steps < budget:
        before = search.now
        stationary = yield from search.descend(budget)
        if search.widen():
            continue
        # BFGS may have learnt a kink too well, so a fresh metric has the last word.
        if stationary or not search.improved_on(before):
            status = Status.CONVERGED
            break
        search.reset_metric()
    yield from search.restore()
    return status


class _Search:
    """The state of one design. Constraints are computed only for the tasks near their limits."""

    def __init__(self, start: Evaluation, objective: Objective, tolerance: float) -> None:
        self.objective, self.tolerance = objective, tolerance
        self.floor = 0.0 if objective(start) else 1.0  # a cost of 0 has no logarithm
        self.price, self.clearance, self.n_steps = 1.0, _CLEARANCE, 0
        self.working: Index = np.arange(0)
        self.now = self._iterate(start)
        self.best: Evaluation | None = None  # among those that meet the working constraints
        self.near = self.working
        self.widen()
        self.reset_metric()

    def reset_metric(self) -> None:
        """Start BFGS from the Gauss–Newton metric."""
        point = self.now.point
        weights = self.objective.weights / (self.objective(point) + self.floor)
        self.T = whitening(gauss_newton(point, weights))

    def widen(self, *, whole: bool = True) -> bool:
        """Add the tasks that are worse than the working ones, and tell whether there were any.

        Without `whole`, it looks only at those that were nearest their limits at the last look.
        """
        point, before = self.now.point, len(self.working)
        if before == len(point.tasks):
            return False
        rows = np.arange(len(point.tasks)) if whole else np.union1d(self.near, self.working)
        found = violations(point if whole else rows_of(point, rows))
        order = np.argsort(-found, axis=1, kind="stable")
        if whole:
            self.near = np.unique(order[:, : max(_NEAR_TASKS, len(rows) // 10)])
        known = np.isin(rows, self.working)
        for each, worst in zip(found, order[:, :_NEW_TASKS], strict=True):
            level = max(each[known].max(), -_CLEARANCE / 10) if before else -np.inf
            self.working = np.union1d(self.working, rows[worst[each[worst] >= level]])
        if len(self.working) > before:
            self.now, self.best = self._iterate(point), None
        return len(self.working) > before

    def descend(self, budget: int) -> Generator[Evaluation, None, bool]:
        """Take steps while they help; return whether the last subproblem promised nothing more."""
        recent, next_look = [self.now], 1e-2
        while self.n_steps < budget:
            step, promise = self._priced_step()
            if promise <= self.tolerance:
                return True
            if promise < next_look:  # the working tasks are nearly settled, so look at the others
                if self.widen(whole=False):
                    recent = [self.now]
                    continue
                next_look = promise / 1e4
            if not self._advance(step, promise):
                break
            yield self.now.point
            recent = [*recent[-_RECENT:], self.now]
            if len(recent) > _RECENT and not self.improved_on(recent[0]):
                break
        return False

    def improved_on(self, earlier: _Iterate) -> bool:
        """Whether the merit has fallen by enough to go on."""
        enough = _WORTHWHILE + 1e-3 * self.price * self._violation(self.now)
        return self._merit(earlier) - self._merit(self.now) > enough

    def restore(self) -> Generator[Evaluation, None, None]:
        """End inside the limits if that is possible, and with room for rounding to float.

        Where poles meet, steps stall just outside, and rounding moves the poles far.
        """

        def has_room(at: _Iterate) -> bool:
            return not shortfall(at.point) and survives_rounding(at.point, at.constraints)

        for clearance in _WIDER_CLEARANCES:
            self.clearance = clearance
            if has_room(self.now) or shortfall(self.now.point) >= 0.05:
                break
            self.widen()
            self.reset_metric()
            for _ in range(_STEPS_TO_RESTORE):
                step, promise = self._priced_step()
                inside = self._violation(self.now) < self.clearance / 2
                if inside or not self._advance(step, promise):
                    break
                yield self.now.point
        best, end = self.best, self.now.point
        better = best and (shortfall(end) or self.objective(best) < self.objective(end))
        if not (best and better) or shortfall(best):
            return
        if not has_room(self.now) or has_room(self._iterate(best)):
            yield best

    def _iterate(self, point: Evaluation) -> _Iterate:
        none = Constraints(np.empty(0), np.arange(0), np.empty((0, *point.gain.shape)))
        if not point.stable:
            return _Iterate(point, np.array([np.inf]), none.gradients, none)
        parts = [none]
        if len(self.working):
            some = rows_of(point, self.working)
            for k, requirement in enumerate(requirements_of(point.tasks)):
                values, rows, gradients = requirement.evaluate(some)
                owners = k * len(point.tasks) + self.working[rows]
                gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
                parts.append(Constraints(values, owners, gradients))
        terms = self.objective.terms(point.costs) + self.floor
        gradients = self.objective.terms(point.gradients) / terms[:, None, None]
        return _Iterate(point, np.log(terms), gradients, join(parts))

    def _violation(self, at: _Iterate) -> float:
        return float((at.constraints.values + self.clearance).max(initial=0))

    def _merit(self, at: _Iterate) -> float:
        return float(at.terms.max()) + self.price * self._violation(at)

    def _slopes(self, at: _Iterate) -> Array:
        """The gradients of the terms and then of the constraints, in the metric's coordinates."""
        gradients = np.concatenate((at.term_gradients, at.constraints.gradients))
        return gradients.reshape(len(gradients), -1) @ self.T

    def _values(self, at: _Iterate) -> Array:
        return np.concatenate((at.terms, at.constraints.values + self.clearance))

    def _solve(self, values: Array, slopes: Array) -> _Step:
        """Minimise the linearised merit plus ‖z‖²/2. A row of zeros stands for max(0, ·)."""
        values, slopes = np.append(values, 0), np.vstack((slopes, np.zeros(slopes.shape[1])))
        limits = np.arange(len(values)) >= len(self.now.terms)
        u = least_sum_of_maxima(values, slopes, limits.astype(np.intp), np.array([1, self.price]))
        heights = values + slopes @ (z := -u @ slopes)
        return _Step(z, u[:-1], heights[~limits].max(), heights[limits].max())

    def _priced_step(self) -> tuple[_Step, float]:
        """The step at a price that halves the violation, and the fall in merit that it promises."""
        values, slopes = self._values(self.now), self._slopes(self.now)
        allowed = max(self._violation(self.now) / 2, 1e-3 * _CLEARANCE)
        step = self._solve(values, slopes)
        for _ in range(3):  # no more at once, since the metric must catch up
            if step.violation <= allowed or self.price >= _HIGHEST_PRICE:
                break
            self.price *= 2
            step = self._solve(values, slopes)
        needed = 2 * step.multipliers[len(self.now.terms) :].sum()
        if step.violation <= 1e-3 * _CLEARANCE:  # a needlessly high price would reject good steps
            self.price = max(needed, self.price / 2, _LEAST_PRICE)
        return step, self._merit(self.now) - step.term - self.price * step.violation

    def _advance(self, step: _Step, promise: float) -> bool:
        """Search along the step, bent back to the constraints if need be, and update the metric."""
        now, merit, bend = self.now, self._merit(self.now), np.zeros_like(step.z)
        slopes = self._slopes(now)

        def at(length: float) -> _Iterate:
            change = (self.T @ (length * step.z + length**2 * bend)).reshape(now.point.gain.shape)
            return self._iterate(now.point.at(now.point.gain + change))

        def descends(trial: _Iterate, length: float) -> bool:
            return merit - self._merit(trial) >= max(1e-2 * length * promise, 1e-14)

        trial, length = at(1.0), 1.0
        if not descends(trial, length):
            if trial.point.stable:  # the second-order correction
                shifted = self._values(self._matched(trial)) - slopes @ step.z
                shifted = np.where(np.isnan(shifted), self._values(now), shifted)
                correction = self._solve(shifted, slopes).z - step.z
                if np.linalg.norm(correction) < np.linalg.norm(step.z):
                    bend = correction
            if not (found := line_search(at, descends)):
                return False
            trial, length = found
        z = length * step.z + length**2 * bend
        change = step.multipliers @ np.nan_to_num(self._slopes(self._matched(trial)) - slopes)
        # Powell's damping keeps the metric positive where the Lagrangian is not convex.
        if (curvature := z @ change) < 0.2 * (z @ z):
            change = z + (change - z) * 0.8 * (z @ z) / (z @ z - curvature)
        self.T, self.now, self.n_steps = bfgs_update(self.T, z, change), trial, self.n_steps + 1
        if self._violation(trial) < self.clearance - _CLEARANCE / 2 and (
            not self.best or self.objective(trial.point) < self.objective(self.best)
        ):
            self.best = trial.point
        return True

    def _matched(self, trial: _Iterate) -> _Iterate:
        """The trial with its constraints in the present order, and NaN for any that has vanished.

        Peaks and poles have no fixed order, so each takes its task's nearest in value and slope.
        """
        old, new, k = self.now.constraints, trial.constraints, len(trial.terms)
        before, after = (
            np.column_stack((self._values(at), self._slopes(at)))[k:] for at in (self.now, trial)
        )
        missing = np.full((1, *old.gradients.shape[1:]), np.nan)
        new = join([new, Constraints(np.array([np.nan]), np.array([-1]), missing)])
        places = np.full(len(before), -1)
        for row, owner in enumerate(old.tasks):
            if len(rivals := np.flatnonzero(new.tasks == owner)):
                places[row] = rivals[np.linalg.norm(after[rivals] - before[row], axis=1).argmin()]
        return trial._replace(constraints=take(new, places))
