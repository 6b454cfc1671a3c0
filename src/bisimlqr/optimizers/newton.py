"""Newton's method on the mean cost, which is the default optimiser."""

from typing import ClassVar, Self, final

import attrs
import numpy as np

from bisimlqr._support.arrays import EPS, Array
from bisimlqr._support.checks import count, positive
from bisimlqr.lqr.curvature import hessian_operator, whitened_gradient
from bisimlqr.lqr.evaluation import Evaluation, draft_of
from bisimlqr.lyapunov.bases import has_large_cycles
from bisimlqr.optimizers.base import Optimizer, Status, Steps
from bisimlqr.optimizers.bfgs import STEPS_BEFORE_BFGS, follow_valley
from bisimlqr.optimizers.line_search import line_search
from bisimlqr.optimizers.objectives import MeanCost
from bisimlqr.optimizers.sqp import ROUGH, constrained_descent
from bisimlqr.plants.stacks import mean_over, shares
from bisimlqr.registry import register
from bisimlqr.requirements.base import requirements_of

# Below this share of the cost, a predicted gain is lost in the cost's own rounding.
_NOISE = 1e-9
_PRODUCTS, _ROUGH_PRODUCTS = 100, 8  # for one step


@final
@register("newton")
@attrs.frozen(kw_only=True)
class Newton(Optimizer):
    """Newton's method on the mean cost, with a line search that keeps every task stable.

    Conjugate gradients solve for the step, preconditioned by the Gauss–Newton metric. They never
    form the Hessian, and they give a descent direction where it is indefinite. A search that
    crawls along a narrow valley goes on by BFGS. Requirements are met by sequential quadratic
    programming.

    Parameters
    ----------
    tolerance : float
        Stop when the squared Newton decrement is this share of the cost. It has no units.
    max_steps : int
    """

    minimizes: ClassVar[str] = "mean-cost"

    tolerance: float = attrs.field(default=1e-16, validator=positive(zero=True))
    max_steps: int = attrs.field(default=500, validator=count(least=0))

    def _rough(self) -> Self:
        return attrs.evolve(self, tolerance=max(self.tolerance, ROUGH))

    def steps(self, start: Evaluation) -> Steps:
        if requirements_of(start.tasks):
            return constrained_descent(start, MeanCost(start), self.tolerance, self.max_steps)
        return descent(start, self.tolerance)


def descent(start: Evaluation, tolerance: float, *, rough: bool = False) -> Steps:
    """Newton's steps on the mean cost. `rough` ones use only a few Hessian products each."""
    point, previous, steps = start, np.inf, 0
    # An optimal cost of zero is only ever approached, so no relative test would end.
    while (cost := point.mean_cost) > EPS**2 * start.mean_cost:
        T, gradient = whitened_gradient(point)
        better, size = None, float(gradient @ gradient)
        if size > tolerance * cost:
            # An accuracy that grows with the gradient's makes convergence quadratic.
            accuracy = 1e-2 if rough else min(1e-2, size / cost)
            most = _ROUGH_PRODUCTS if rough else _PRODUCTS
            step, downhill = _conjugate_gradients(point, T, -gradient, accuracy, most)
            step += downhill
            decrement, direction = float(-gradient @ step), _as_gain(point, T, step)
            if decrement >= _NOISE * cost:
                if not (better := _step_along(point, direction, decrement, 15 if rough else 50)):
                    return Status.STALLED
            elif decrement <= previous / 2:  # the cost can no longer judge a step; this can
                trial, previous = point.at(point.gain + direction), decrement
                better = trial if trial.mean_cost <= (1 + _NOISE) * cost else None
        if not better and not (rough and point is not start):
            better, previous = _leave_saddle(point, T), np.inf
        if not better:
            break
        point, steps = better, steps + 1
        yield point
        if steps % STEPS_BEFORE_BFGS == 0:
            if not (end := (yield from follow_valley(point, MeanCost(point), shares(point.tasks)))):
                return None  # so the driver judges it
            point = end
    return Status.CONVERGED


def _as_gain(point: Evaluation, T: Array, step: Array) -> Array:
    return np.asarray(T @ step).reshape(point.gain.shape)


def _conjugate_gradients(
    point: Evaluation, T: Array, target: Array, accuracy: float, most: int
) -> tuple[Array, Array]:
    """Solve Hessian·step = target, or stop at a direction of negative curvature.

    Returns the step and that direction, or zeros for it. SciPy's `cg` would not stop there.
    """
    step, residual, search = np.zeros_like(target), target, target
    size = target @ target
    costly = has_large_cycles(point.F).any()  # to check
    enough, products = accuracy * size, hessian_operator(draft_of(point, 1e-6) if costly else point)
    for _ in range(min(2 * len(target), most)):
        product = T.T @ mean_over(point.tasks, products(_as_gain(point, T, search))).ravel()
        curvature = search @ product
        if not curvature > 0:
            return step, search
        step = step + size / curvature * search
        residual = residual - size / curvature * product
        size, before = residual @ residual, size
        if size <= enough:
            break
        search = residual + size / before * search
    return step, np.zeros_like(step)


def _leave_saddle(point: Evaluation, T: Array) -> Evaluation | None:
    """A cheaper gain near a stationary one. In a symmetric fleet the start itself is a saddle."""
    probe = np.random.default_rng(0).standard_normal(T.shape[1:])
    _, downhill = _conjugate_gradients(point, T, probe, 1e-4, _PRODUCTS)
    if downhill.any():
        cost = point.mean_cost
        direction = _as_gain(point, T, downhill * np.sqrt(cost / (downhill @ downhill)))
        for length in (-0.5) ** np.arange(20):
            trial = point.at(point.gain + length * direction)
            if trial.mean_cost < (1 - 100 * _NOISE) * cost:
                return trial
    return None


def _step_along(
    point: Evaluation, direction: Array, decrement: float, tries: int
) -> Evaluation | None:
    """A cheaper gain in Newton's direction, if there is one."""
    cost = point.mean_cost

    def shorter(start: Evaluation) -> Evaluation | None:
        found = line_search(
            lambda length: start.at(start.gain + length / 2 * direction),
            lambda trial, length: start.mean_cost - trial.mean_cost >= 5e-5 * length * decrement,
            tries=tries,
        )
        return found and found[0]

    trial, length = point.at(point.gain + direction), 1
    if not cost - trial.mean_cost >= 1e-4 * decrement:
        if (draft := draft_of(point)) is not point and (found := shorter(draft)):
            trial = point.at(found.gain)
        return trial if draft is not point and trial.mean_cost < cost else shorter(point)
    # Near the edge of stability the cost is like 1/x, and Newton's step is far too timid.
    while cost - trial.mean_cost > 0.6 * decrement:
        length *= 2
        further = point.at(point.gain + length * direction)
        if not further.mean_cost < trial.mean_cost:
            break
        trial = further
    return trial
