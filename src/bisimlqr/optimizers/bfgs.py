"""A way along a narrow curved valley, where Newton's steps only crawl from wall to wall.

The Hessian there changes sign within a tiny distance. BFGS averages the curvature over its path,
and follows such a valley, or the crease in which the worst tasks tie, a hundred times faster.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.lqr.curvature import gauss_newton, whitening
from bisimlqr.lqr.evaluation import Evaluation

CRAWLING = 25  # steps of a second-order method, after which it is taken to be in a valley
_ITERATIONS, _PER_STEP = 2000, 20
_COSTLY = 20_000  # tasks × states³
_WORTHWHILE = 1e-5  # of the objective, for one step


def in_vain(point: Evaluation, before: float, after: float) -> bool:
    """Whether a step along the valley saved too little to go on with a fleet this large.

    A valley may have no end: behind a delay, a weak input serves ever better as free memory.
    """
    return point.F.size * point.tasks.n_states > _COSTLY and before - after < _WORTHWHILE * before


def along_valley(point: Evaluation, weights: Callable[[Evaluation], Array]) -> Iterator[Evaluation]:
    """Lower Σ wᵢJᵢ, with the weights that hold at each point. Every 20th iterate is a step."""
    T = whitening(gauss_newton(point, weights(point)))

    def state(at: Evaluation) -> tuple[Evaluation, float, Array]:
        if not at.stable:
            return at, np.inf, np.zeros(T.shape[1])
        shares = weights(at)
        return at, float(shares @ at.costs), T.T @ np.tensordot(shares, at.gradients, 1).ravel()

    shown, (point, value, slope), inverse = point, state(point), np.eye(T.shape[1])
    for done in range(1, _ITERATIONS):
        direction = -inverse @ slope
        fall, change = slope @ direction, (T @ direction).reshape(point.gain.shape)
        if not -fall > 1e-11 * value:
            break
        length, short, long = 1.0, 0.0, np.inf
        for _ in range(40):  # bisect until Wolfe's weak conditions hold
            trial, reached, new_slope = state(point.at(point.gain + length * change))
            if not reached <= value + 1e-4 * length * fall:
                long = length
            elif new_slope @ direction < 0.9 * fall:
                short = length
            else:
                break
            length = min(2 * length, (short + long) / 2)
        else:
            break
        step, bend = length * direction, new_slope - slope
        mapped, size = inverse @ bend, step @ bend
        inverse += np.outer(step, step * (1 + bend @ mapped / size) - mapped) / size
        inverse -= np.outer(mapped, step) / size
        point, value, slope = trial, reached, new_slope
        if done % _PER_STEP == 0:
            yield (shown := point)
    if point is not shown:
        yield point
