"""The gain that is fairest to the worst task."""

from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import count, positive
from bisimlqr._support.text import listing
from bisimlqr.errors import InvalidTaskError
from bisimlqr.lqr.curvature import gauss_newton, hessians, whitening
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.optimizers.base import Optimizer, Status, Steps
from bisimlqr.registry import register
from bisimlqr.tasks.task_set import TaskSet


@final
@register("minimax")
@attrs.frozen(kw_only=True)
class Minimax(Optimizer):
    """Minimises the largest ratio Jᵢ / Jᵢ*, so that no task pays for the others' comfort.

    This is sequential quadratic programming with exact second derivatives. SciPy solves each
    subproblem, but its own SQP would step through unstable gains, where there is no cost.

    A task with Jᵢ* = 0 (a stable plant with Q = 0) has no ratio, and is refused with
    `InvalidTaskError`.

    Parameters
    ----------
    tolerance : float
        Stop when a step promises less than this share of the largest ratio.
    max_steps : int
    """

    tolerance: float = attrs.field(default=1e-10, validator=positive(zero=True))
    max_steps: int = attrs.field(default=500, validator=count(least=0))

    def steps(self, start: Evaluation) -> Steps:
        own = start.optimal_costs
        require_ratios(start.tasks, own)
        point, weights = start, np.eye(1, len(own), int(np.argmax(start.costs / own)))[0]
        while True:
            units = own * (point.costs / own).max()  # in which the largest ratio is 1
            T = _coordinates(point, weights / units)
            slopes = (point.gradients.reshape(len(own), -1) / units[:, None]) @ T
            step, weights = _subproblem(point.costs / units, slopes)
            promise = 1 - (point.costs / units + slopes @ step).max()
            if promise <= self.tolerance:
                return Status.CONVERGED
            better = _line_search(point, units, T, slopes, step, promise)
            if better is None:  # a promise this small is lost in the rounding of the costs
                return Status.CONVERGED if promise < 1e-7 else Status.STALLED
            point = better
            yield point


def require_ratios(tasks: TaskSet, optimal_costs: Array) -> None:
    """Refuse a fleet in which some Jᵢ* is 0."""
    if free := [tasks.names[k] for k in np.flatnonzero(optimal_costs == 0)]:
        raise InvalidTaskError(
            f"The own best cost of {listing(free)} is 0, so there is no ratio to that cost to "
            "minimise. Give Q some weight there, or minimise the mean cost instead."
        )


def _coordinates(point: Evaluation, weights: Array) -> Array:
    """T in which the Hessian of Σ wᵢJᵢ, with its eigenvalues made positive, is I."""
    T = whitening(gauss_newton(point, weights))
    active = np.flatnonzero(weights)
    few = evaluate_unchecked(point.tasks[active], point.gain, point.lyapunov)
    values, vectors = np.linalg.eigh(T.T @ np.tensordot(weights[active], hessians(few), 1) @ T)
    return np.asarray(T @ vectors / np.sqrt(np.abs(values).clip(min=1e-2)))


def _subproblem(ratios: Array, slopes: Array) -> tuple[Array, Array]:
    """Minimise (t² + ‖z‖²)/2 subject to ratios + slopes·z ≤ t; give z and the multipliers.

    Near t = 1 this is the usual t + ‖z‖²/2. Being a least-distance problem, it reduces to
    non-negative least squares (Lawson and Hanson), which has an exact active-set solver.
    """
    from scipy.optimize import nnls

    system = np.vstack((slopes.T, np.ones(len(ratios)), ratios))
    u, _ = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(system) + len(ratios))
    return -(u @ slopes) / (1 - u @ ratios), u / u.sum()


def _line_search(
    point: Evaluation, units: Array, T: Array, slopes: Array, step: Array, promise: float
) -> Evaluation | None:
    """Backtrack along an arc that bends with the valley in which the worst tasks tie."""

    def at(z: Array) -> tuple[Evaluation, float]:
        trial = point.at(point.gain + (T @ z).reshape(point.gain.shape))
        return trial, 1 - float((trial.costs / units).max())

    trial, gained = at(step)
    if gained >= 0.1 * promise:
        return trial
    bend = np.zeros_like(step)
    if gained > -1:
        bend = _subproblem(trial.costs / units - slopes @ step, slopes)[0] - step
        bend *= np.linalg.norm(bend) < np.linalg.norm(step)
    for length in 0.5 ** np.arange(40):
        trial, gained = at(length * step + length**2 * bend)
        if gained >= max(0.1 * length * promise, 1e-15):
            return trial
    return None
