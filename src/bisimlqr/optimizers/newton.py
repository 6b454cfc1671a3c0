"""The default optimiser."""

from typing import final

import attrs
import numpy as np

from bisimlqr._arrays import EPS, Array
from bisimlqr._checks import count, positive
from bisimlqr.lqr.curvature import gauss_newton, hessian_products, whitening
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.optimizers.base import Optimizer, Status, Steps
from bisimlqr.registry import register

# Below this share of the cost, a predicted gain is lost in the cost's own rounding.
_NOISE = 1e-9


@final
@register("newton")
@attrs.frozen(kw_only=True)
class Newton(Optimizer):
    """Newton's method on the mean cost, with a line search that keeps every task stable.

    Conjugate gradients solve for the step, preconditioned by the Gauss–Newton metric. They never
    form the Hessian, and they give a descent direction where it is indefinite.

    Parameters
    ----------
    tolerance : float
        Stop when the squared Newton decrement is this share of the cost. It has no units.
    max_steps : int
    """

    tolerance: float = attrs.field(default=1e-16, validator=positive(zero=True))
    max_steps: int = attrs.field(default=500, validator=count(least=0))

    def steps(self, start: Evaluation) -> Steps:
        point, previous = start, np.inf
        # An optimal cost of zero is only ever approached, so no relative test would end.
        while (cost := point.costs.mean()) > EPS**2 * start.costs.mean():
            T, gradient = whitened_gradient(point)
            if gradient @ gradient <= self.tolerance * cost:
                break
            step = _newton_step(point, T, gradient)
            decrement = float(-gradient @ step)
            direction = (T @ step).reshape(point.gain.shape)
            if decrement < _NOISE * cost:
                # The cost can no longer judge a step, but the gradient can.
                trial = point.at(point.gain + direction)
                if decrement > previous / 2 or not trial.costs.mean() <= (1 + _NOISE) * cost:
                    break
                point, previous = trial, decrement
            elif better := _line_search(point, direction, decrement):
                point = better
            else:
                return Status.STALLED
            yield point
        return Status.CONVERGED


def whitened_gradient(point: Evaluation) -> tuple[Array, Array]:
    """Coordinates T in which the Gauss–Newton metric is I, and the mean gradient in them."""
    T = whitening(gauss_newton(point, np.full(len(point.costs), 1 / len(point.costs))))
    return T, T.T @ point.gradients.mean(axis=0).ravel()


def _newton_step(point: Evaluation, T: Array, gradient: Array) -> Array:
    """Truncated conjugate gradients; SciPy's would not stop at negative curvature."""
    step, residual, search = np.zeros_like(gradient), -gradient, -gradient
    size = gradient @ gradient
    enough = size * min(1e-2, size / point.costs.mean())  # which makes convergence quadratic
    for _ in range(min(2 * len(gradient), 100)):
        change = (T @ search).reshape(point.gain.shape)
        product = T.T @ hessian_products(point, change).mean(axis=0).ravel()
        curvature = search @ product
        if not curvature > 0:
            return step + search
        step = step + size / curvature * search
        residual = residual - size / curvature * product
        size, before = residual @ residual, size
        if size <= enough:
            break
        search = residual + size / before * search
    return step


def _line_search(point: Evaluation, direction: Array, decrement: float) -> Evaluation | None:
    """Armijo's rule. An unstable gain costs infinity, so it is never accepted."""
    cost = point.costs.mean()
    for length in 0.5 ** np.arange(50):
        trial = point.at(point.gain + length * direction)
        if cost - trial.costs.mean() >= 1e-4 * length * decrement:
            break
    else:
        return None
    # Near the edge of stability the cost is like 1/x, and Newton's step is far too timid.
    while length >= 1 and cost - trial.costs.mean() > 0.6 * decrement:
        length *= 2
        further = point.at(point.gain + length * direction)
        if not further.costs.mean() < trial.costs.mean():
            break
        trial = further
    return trial
