"""BFGS for a narrow curved valley, where Newton's steps only crawl from wall to wall.

The Hessian there changes sign within a tiny distance. BFGS averages the curvature over its path,
and follows such a valley, or the crease in which the worst tasks tie, a hundred times faster.
"""

from collections.abc import Generator

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.lqr.curvature import gauss_newton, whitening
from bisimlqr.lqr.descent import bfgs_update
from bisimlqr.lqr.evaluation import Evaluation, draft_of
from bisimlqr.optimizers.line_search import line_search
from bisimlqr.optimizers.objectives import Objective

STEPS_BEFORE_BFGS = 25  # of a second-order method, after which it is taken to be in a valley
_MOST_STEPS, _PER_STEP = 100, 20
_LARGE_FLEET = 20_000  # tasks × states³, where no plant is quicker than one of 10 states
_WORTHWHILE = 1e-5  # of the objective, for one step


def follow_valley(
    point: Evaluation, objective: Objective, weights: Array
) -> Generator[Evaluation, None, Evaluation | None]:
    """Yield every 20th iterate of BFGS, from the Gauss–Newton metric of Σ wᵢJᵢ; return the last.

    On a large fleet it gives up, and returns None, once 20 iterates save next to nothing. A valley
    may have no end: behind a delay, a weak input serves ever better as free memory.
    """
    large = len(point.tasks) * max(point.tasks.n_states, 10) ** 3 > _LARGE_FLEET
    T, yielded = whitening(gauss_newton(point, weights)), point
    for _ in range(_MOST_STEPS):
        trial = draft_of(point)
        for _ in range(_PER_STEP):
            if not (found := _bfgs_step(trial, objective, T)):
                break
            trial, T = found
        if trial.gain is not point.gain:
            point = trial if trial.lyapunov is point.lyapunov else point.at(trial.gain)
            if not objective(point) < objective(yielded):  # the drafts were no guide
                return yielded
            yield point
            if large and objective(point) > (1 - _WORTHWHILE) * objective(yielded):
                return None
        if not found:
            break
        yielded = point
    return point


def _bfgs_step(
    point: Evaluation, objective: Objective, T: Array
) -> tuple[Evaluation, Array] | None:
    """The next iterate, which meets Wolfe's weak conditions, and the updated metric."""

    def slope_at(at: Evaluation) -> Array:
        largest = objective.terms(at.costs).argmax()
        return np.asarray(objective.terms(at.gradients)[largest].ravel() @ T)

    value, slope = objective(point), slope_at(point)
    fall, direction = float(slope @ slope), -(T @ slope).reshape(point.gain.shape)
    if not fall > 1e-11 * value:
        return None
    found = line_search(
        lambda length: point.at(point.gain + length * direction),
        lambda trial, length: objective(trial) <= value - 1e-4 * length * fall,
        lambda trial: float(slope_at(trial) @ slope) > 0.9 * fall,
    )
    return found and (found[0], bfgs_update(T, -found[1] * slope, slope_at(found[0]) - slope))
