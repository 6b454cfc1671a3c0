"""Sequential quadratic programming: minimise log(objective) subject to the fleet's requirements.

The merit of a gain is log(objective) + price·max(0, c), over all constraint values c. The price
rises until steps reduce the violation, so requirements that cannot be met end at the least one.
"""

from collections.abc import Generator
from typing import NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr.lqr.curvature import gauss_newton, whitening
from bisimlqr.lqr.descent import bfgs_update
from bisimlqr.lqr.evaluation import Evaluation, draft_of, rows_of
from bisimlqr.lqr.realization import balanced
from bisimlqr.optimizers.base import Status, Steps
from bisimlqr.optimizers.lagrangian import Iterate, Lagrangian, slope_change
from bisimlqr.optimizers.objectives import Objective
from bisimlqr.optimizers.subproblem import least_sum_of_maxima
from bisimlqr.requirements.base import estimates, shortfall, usual_paths, violations

ROUGH = 1e-5  # a tolerance that gives three digits of the objective
_CLEARANCE = 3e-6  # kept from each limit, since iterates arrive from outside and verdicts are exact
_WIDER_CLEARANCES = (1e-5, 1e-4, 1e-3, 1e-2)
_STEPS_TO_RESTORE = 5  # for each of those
_NEARLY_MET = 0.05  # a violation
_LEAST_PRICE, _HIGHEST_PRICE = 1e-2, 1e4
_NEW_TASKS, _NEAR_TASKS = 3, 100  # for each requirement, at one look over the fleet
_RECENT, _WORTHWHILE = 12, 1e-5  # so many steps must lower the merit by so much
_REMEMBERED = 3  # iterates, of which a trial need only beat the worst
_TRIALS = 30  # for one step
_STRETCH = 10  # steps from one checked iterate to the next, and from one balancing to the next


class _Step(NamedTuple):
    """A subproblem's solution in the metric's coordinates, and what it predicts."""

    z: Array
    multipliers: Array  # of the terms, then of the constraints
    term: float
    violation: float
    feasible: bool  # whether the price was enough to meet the linearised constraints


def constrained_descent(
    start: Evaluation, objective: Objective, tolerance: float, max_steps: int
) -> Steps:
    """Steps towards the least objective that meets the requirements, or the least violation."""
    search, status = _Search(start, objective, max(tolerance, 1e-8)), Status.MAX_STEPS
    budget = max(max_steps - _STEPS_TO_RESTORE * len(_WIDER_CLEARANCES) - 1, max_steps // 2)
    # To try, last first, where a search stops far from the limits.
    prices = [] if search.rough else [_HIGHEST_PRICE, 100.0]
    while search.n_steps < budget:
        before = search.now
        stationary = yield from search.descend(budget)
        yield from search.check()
        if search.widen():
            continue
        if prices and search.violation(search.now) > _NEARLY_MET:
            search.price = max(search.price, prices.pop())
        # BFGS may have learnt a kink too well, so a fresh metric has the last word.
        elif stationary or search.rough or not search.improved_on(before):
            status = Status.CONVERGED
            break
        search.reset_metric()
    yield from search.restore()
    return status


class _Search:
    """The state of one design. Constraints are computed only for the tasks near their limits."""

    def __init__(self, start: Evaluation, objective: Objective, tolerance: float) -> None:
        self.objective, self.tolerance = objective, tolerance
        self.rough, self.clearance = tolerance >= ROUGH, max(_CLEARANCE, 5 * tolerance)
        self.price, self.n_steps, self.balanced_at = 1.0, 0, 0
        self.flattest = 0.1  # the least curvature of a metric, over that of Gauss–Newton
        self.checked, self.draft = start, draft_of(start)  # the last one given out; for trials
        self.working: Index = np.arange(0)
        self.guess: Array | None = None  # the last subproblem's multipliers
        self.seen: Evaluation | None = None  # at the last look over the fleet
        self.near, self.paths = self.working, usual_paths(start)
        self.widen()

    def restart_at(self, point: Evaluation) -> None:
        """Forget the earlier iterates, whose merits cannot be compared with those to come."""
        self.lagrangian = Lagrangian(self.objective, self.with_weights(point), self.working)
        self.now = self.lagrangian.at(point, self.lagrangian.start)
        self.recent = [self.now]
        self.best: Evaluation | None = None  # among those that meet the working constraints
        self.reset_metric()

    def with_weights(self, point: Evaluation) -> Evaluation:
        """The point under the search's set-point weights. Finding the best would take time."""
        if self.paths and self.n_steps:
            weights = np.tile(self.now.x[self.lagrangian.weights], (len(point.tasks), 1))
            self.paths = self.paths._replace(weights=weights)
        return attrs.evolve(point, paths=self.paths) if self.paths else point

    def reset_metric(self) -> None:
        """Start BFGS from the Gauss–Newton metric. The requirements' variables have no units."""
        weights = self.objective.weights / np.exp(self.now.terms.max())
        T = whitening(gauss_newton(self.now.point, weights))
        others = len(self.now.x) - len(T)
        self.T, self.age = np.pad(T, (0, others)), 0
        self.T[len(T) :, T.shape[1] :] = np.eye(others) / np.sqrt(self.price)

    def measure_metric(self, multipliers: Array) -> None:
        """Start BFGS from the Lagrangian's Hessian, with each curvature made positive."""
        tasks, gain = self.checked.tasks, self.now.point.gain
        if tasks._structure.order and self.n_steps >= self.balanced_at + _STRETCH:
            # The coordinates of a controller's states drift, until its entries are far apart.
            x = np.append(balanced(tasks, gain[None]), self.now.x[gain.size :])
            other, self.balanced_at = self._at(x), self.n_steps
            alike = np.array_equal(other.constraints.tasks, self.now.constraints.tasks)
            if alike and self._merit(other) < self._merit(self.now) + 10 * _WORTHWHILE:
                self.now = other
        self.reset_metric()
        values, vectors = np.linalg.eigh(self.lagrangian.hessian(self.now, multipliers, self.T))
        self.T = self.T @ vectors / np.sqrt(np.abs(values).clip(min=self.flattest))

    def check(self) -> Generator[Evaluation, None, None]:
        """Give out the present iterate, evaluated with every check, unless that has been done."""
        point = self.now.point
        if point is self.checked:
            return
        found = point if point.lyapunov is self.checked.lyapunov else self.checked.at(point.gain)
        if found is point or np.allclose(found.costs, point.costs, rtol=1e-9, atol=0):
            self.now, self.checked = self.now._replace(point=found), found
        else:  # drafts will not do here
            self.checked = self.draft = found if found.stable else self.checked
            self.restart_at(self.checked)
        yield self.checked

    def widen(self, *, whole: bool = True) -> bool:
        """Add the tasks that are worse than the working ones, and tell whether there were any.

        Without `whole`, it looks only at those that were nearest their limits at the last look.
        """
        before = len(self.working)
        point = self.now.point if before else self.checked
        if before == len(point.tasks) or (point is self.seen and not whole):
            return False
        rows = np.arange(len(point.tasks)) if whole else np.union1d(self.near, self.working)
        loops, self.seen = self.with_weights(point), point
        if whole and before:  # this look may be the last, and then gives the verdict
            found = violations(loops if shortfall(point) else point)
        else:
            found = estimates(loops if len(rows) == len(point.tasks) else rows_of(loops, rows))
        order = np.argsort(-found, axis=1, kind="stable")
        if whole:
            self.near = np.unique(order[:, : max(_NEAR_TASKS, len(rows) // 10)])
        known = np.isin(rows, self.working)
        for each, worst in zip(found, order[:, :_NEW_TASKS], strict=True):
            level = max(each[known].max(), -_CLEARANCE / 10) if before else -np.inf
            self.working = np.union1d(self.working, rows[worst[each[worst] >= level]])
        if len(self.working) > before:
            learnt = self.T if before else None
            self.restart_at(point)
            if learnt is not None and len(learnt) == len(
                self.T
            ):  # the new tasks bring no variables
                self.T = learnt
        return len(self.working) > before

    def descend(self, budget: int) -> Generator[Evaluation, None, bool]:
        """Take steps while they help; return whether the last subproblem promised nothing more."""
        self.recent, next_look, length = [self.now], 1e-2, 1.0
        # So many steps take about as long as a Hessian, which has a column for each entry.
        due = max(2, self.T.shape[1] * self.checked.tasks.n_states // 50)
        while self.n_steps < budget:
            step, promise = self._priced_step()
            # Far from the limits at the highest price, three digits of the violation will do.
            hopeless = self.price >= _HIGHEST_PRICE and step.violation > _NEARLY_MET
            if promise <= self.tolerance + hopeless * 1e-3 * self.price * step.violation:
                return True
            # Once the working tasks nearly settle, look at the others. At the end, all get a look.
            if self.clearance < promise < next_look:
                if self.widen(whole=False):
                    continue
                next_look = promise / 1000
            if self.age >= (due if length < 1 else 4 * due):
                self.measure_metric(step.multipliers)
                continue
            if not (length := self._advance(step, promise)):
                break
            # As in Levenberg and Marquardt's method, a step that was too long stiffens the metric.
            self.flattest = np.clip(self.flattest * (length**-0.7 if length < 1 else 0.5), 1e-3, 1)
            if self.draft.lyapunov is self.checked.lyapunov or self.n_steps % _STRETCH == 0:
                yield from self.check()
            if len(self.recent) > _RECENT and not self.improved_on(self.recent[0]):
                break
        return False

    def improved_on(self, earlier: Iterate) -> bool:
        """Whether the merit has fallen by enough to go on."""
        of_merit, of_violation = (100 * ROUGH, 0.1) if self.rough else (_WORTHWHILE, 0.01)
        enough = of_merit + of_violation * self.price * self.violation(self.now)
        return self._merit(earlier) - min(map(self._merit, self.recent[-_REMEMBERED:])) > enough

    def restore(self) -> Generator[Evaluation, None, None]:
        """End inside the limits if that is possible: where poles meet, steps stall just outside."""

        def excess(at: Iterate) -> float:
            return max(shortfall(at.point), at.constraints.values.max(initial=0))

        for clearance in [one for one in _WIDER_CLEARANCES if one > self.clearance]:
            self.clearance = clearance
            if not excess(self.now) or shortfall(self.checked) >= _NEARLY_MET:
                break
            self.widen()
            self.reset_metric()
            for _ in range(_STEPS_TO_RESTORE):
                self.recent, (step, promise) = [self.now], self._priced_step()
                inside = self.violation(self.now) < self.clearance / 2
                if inside or not self._advance(step, promise):
                    break
                yield from self.check()
        best, end, objective = self.best, self.checked, self.objective
        better = best and (excess(self.now) or objective(best) < (1 - 1e-7) * objective(end))
        if best and better and not shortfall(best := end.at(best.gain)):
            yield best

    def violation(self, at: Iterate) -> float:
        """How far the working tasks are from keeping their clearance."""
        return float(at.constraints.values.max(initial=-self.clearance)) + self.clearance

    def _at(self, x: Array) -> Iterate:
        gain = self.draft.gain
        return self.lagrangian.at(self.draft.at(x[: gain.size].reshape(gain.shape)), x)

    def _merit(self, at: Iterate) -> float:
        return float(at.terms.max()) + self.price * self.violation(at)

    def _linearised(self, at: Iterate) -> tuple[Array, Array]:
        """The terms and then the constraints, and their slopes in the metric's coordinates."""
        values = np.concatenate((at.terms, at.constraints.values + self.clearance))
        gradients = np.concatenate((at.term_gradients, at.constraints.gradients))
        return values, gradients @ self.T

    def _solve(self, values: Array, slopes: Array) -> _Step:
        """Minimise the linearised merit plus ‖z‖²/2. A row of zeros stands for max(0, ·)."""
        values = np.concatenate((values, [0]))
        slopes = np.concatenate((slopes, np.zeros((1, slopes.shape[1]))))
        limits, totals = np.arange(len(values)) >= len(self.now.terms), np.array([1, self.price])
        u = self.guess = least_sum_of_maxima(values, slopes, 0 + limits, totals, self.guess)
        heights = values + slopes @ (z := -u @ slopes)
        return _Step(z, u[:-1], heights[~limits].max(), heights[limits].max(), u[-1] > 0)

    def _priced_step(self) -> tuple[_Step, float]:
        """The step at a price that halves the violation, and the fall in merit that it promises."""
        values, slopes = self._linearised(self.now)
        allowed = max(self.violation(self.now) / 2, 1e-3 * _CLEARANCE)
        step = self._solve(values, slopes)
        for _ in range(3):  # no more at once, since the metric must catch up
            if step.feasible or step.violation <= allowed or self.price >= _HIGHEST_PRICE:
                break
            self.price *= 2
            step = self._solve(values, slopes)
        if step.feasible:  # a needlessly high price would reject good steps
            needed = 2 * step.multipliers[len(self.now.terms) :].sum()
            self.price = min(max(needed, self.price / 2, _LEAST_PRICE), 2 * _HIGHEST_PRICE)
        return step, self._merit(self.now) - step.term - self.price * step.violation

    def _advance(self, step: _Step, promise: float) -> float:
        """Search along the step, bent back to the constraints; give the length taken, or 0."""
        now, length, bend = self.now, 1.0, np.zeros_like(step.z)
        worst = max(map(self._merit, self.recent[-_REMEMBERED:]))
        for count in range(_TRIALS):
            z, needed = length * step.z + length**2 * bend, max(1e-2 * length * promise, 1e-14)
            trial = self._at(now.x + self.T @ z)
            if worst - self._merit(trial) >= needed:
                self._accept(trial, z, step.multipliers)
                return length
            if trial.point.stable:
                planned = (1 - length) * self.violation(now) + length * step.violation
                back, foreseen = self._correction(trial, planned, step.multipliers)
                if np.linalg.norm(length * bend + back / length) < np.linalg.norm(step.z):
                    bend = bend + back / length**2
                    if worst - foreseen > needed and count % 3 < 2:  # twice in a row at most
                        continue
            # The least of a parabola through the two merits, within bounds.
            excess = self._merit(trial) - self._merit(now) + length * promise
            length *= np.clip(length * promise / (2 * excess or 1), 0.25, 0.5)
        return 0

    def _correction(self, trial: Iterate, planned: float, shares: Array) -> tuple[Array, float]:
        """The second-order correction, back to the planned violation; and the merit it foresees."""
        (values, slopes), k = self._linearised(trial), len(trial.terms)
        limits = np.arange(len(values)) >= k
        # Without their mean slope, the terms are only brought to tie again.
        level = slopes - ~limits[:, None] * (shares[:k] @ slopes[:k])
        back = self._solve(values - limits * planned, level).z
        heights = values + slopes @ back
        return back, heights[:k].max() + self.price * heights[k:].max(initial=0)

    def _accept(self, trial: Iterate, z: Array, multipliers: Array) -> None:
        """Move to the trial, and update the metric."""
        change = slope_change(self.now, trial, multipliers, self.T)
        # Powell's damping keeps the metric positive where the Lagrangian is not convex.
        if (curvature := z @ change) < 0.2 * (z @ z):
            change = z + (change - z) * 0.8 * (z @ z) / (z @ z - curvature)
        self.T, self.now = bfgs_update(self.T, z, change), trial
        self.n_steps, self.age = self.n_steps + 1, self.age + 1
        self.recent, objective = [*self.recent[-_RECENT:], trial], self.objective
        if self.violation(trial) < self.clearance - _CLEARANCE / 2 and (
            not self.best or objective(trial.point) < objective(self.best)
        ):
            self.best = trial.point
