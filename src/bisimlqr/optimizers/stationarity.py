"""Whether a gain is stationary, shown by a step that lowers the objective if it is not."""

from collections.abc import Callable

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.lqr.curvature import gauss_newton, whitened_gradient, whitening
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.tasks.stacks import mean_over

NEGLIGIBLE = 1e-6  # of an objective


def mean_cost_saving(point: Evaluation) -> float:
    """The share of the mean cost that one Gauss–Newton step, or a part of it, really saves."""
    T, gradient = whitened_gradient(point)
    return _saving(point, -T @ gradient, lambda costs: float(mean_over(point.tasks, costs)))


def worst_ratio_saving(point: Evaluation) -> float:
    """The same for the largest ratio J / J*."""
    own = point.optimal_costs
    if not own.all():
        return np.inf
    units = own * (point.costs / own).max()
    T = whitening(gauss_newton(point, 1 / (len(own) * units)))
    slopes = (point.gradients.reshape(len(own), -1) / units[:, None]) @ T
    step = T @ tied_step(point.costs / units, slopes)[0]
    return _saving(point, step, lambda costs: float((costs / own).max()))


def tied_step(ratios: Array, slopes: Array) -> tuple[Array, Array]:
    """Minimise (t² + ‖z‖²)/2 subject to ratios + slopes·z ≤ t; give z and the multipliers.

    Near t = 1 this is the usual t + ‖z‖²/2. Being a least-distance problem, it reduces to
    non-negative least squares (Lawson and Hanson), which has an exact active-set solver.
    """
    from scipy.optimize import nnls

    system = np.vstack((slopes.T, np.ones(len(ratios)), ratios))
    u, _ = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(system) + len(ratios))
    return -(u @ slopes) / (1 - u @ ratios), u / u.sum()


def _saving(point: Evaluation, step: Array, objective: Callable[[Array], float]) -> float:
    now, change = objective(point.costs), step.reshape(point.gain.shape)
    least = min(objective(point.at(point.gain + 0.25**k * change).costs) for k in range(8))
    return max(1 - least / now, 0) if now else 0.0
