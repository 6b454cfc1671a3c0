"""The gain that is fairest to the worst task."""

from typing import ClassVar, Self, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, symmetric
from bisimlqr._support.checks import count, positive
from bisimlqr.lqr.curvature import gauss_newton, hessian_operator, whitening
from bisimlqr.lqr.evaluation import Evaluation, rows_of
from bisimlqr.optimizers.base import Optimizer, Status, Steps
from bisimlqr.optimizers.bfgs import STEPS_BEFORE_BFGS, follow_valley
from bisimlqr.optimizers.line_search import line_search
from bisimlqr.optimizers.objectives import WorstRatio, minimax_step
from bisimlqr.optimizers.sqp import ROUGH, constrained_descent
from bisimlqr.registry import register
from bisimlqr.requirements.base import requirements_of

_WHOLE_UP_TO = 8  # entries of the gain
_MOST_PRODUCTS = 30
_UNEXPLORED = 0.02  # the share of a step that may lie outside the directions tried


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

    minimizes: ClassVar[str] = "worst-ratio"

    tolerance: float = attrs.field(default=1e-10, validator=positive(zero=True))
    max_steps: int = attrs.field(default=500, validator=count(least=0))

    def _rough(self) -> Self:
        return attrs.evolve(self, tolerance=max(self.tolerance, ROUGH))

    def steps(self, start: Evaluation) -> Steps:
        objective, own = WorstRatio(start), start.optimal_costs
        if requirements_of(start.tasks):
            return (
                yield from constrained_descent(start, objective, self.tolerance, self.max_steps)
            )
        weights = _only_largest(start.costs / own)
        point, steps = start, 0
        while True:
            units = own * objective(point)  # in which the largest ratio is 1
            T, slopes, step, weights = _quadratic_model(point, units, weights)
            promise = 1 - (point.costs / units + slopes @ step).max()
            if promise <= self.tolerance:
                return Status.CONVERGED
            better = _step_along_arc(point, units, T, slopes, step, promise)
            if better is None:  # a promise this small is lost in the rounding of the costs
                return Status.CONVERGED if promise < 1e-7 else Status.STALLED
            point, steps = better, steps + 1
            yield point
            if steps % (2 * STEPS_BEFORE_BFGS) == 0:
                worst = _only_largest(point.costs / own) / own
                if not (end := (yield from follow_valley(point, objective, worst))):
                    return None  # so the driver judges it
                point = end


def _only_largest(values: Array) -> Array:
    """1 at the index of the largest value, and 0 elsewhere."""
    return np.asarray(np.eye(1, len(values), int(values.argmax()))[0])


def _quadratic_model(
    point: Evaluation, units: Array, weights: Array
) -> tuple[Array, Array, Array, Array]:
    """Solve one subproblem: give coordinates T, the slopes in them, the step and its multipliers.

    In T, a model of the Hessian of Σ wᵢJᵢ is I. The model is exact along the directions tried so
    far, and is the Gauss–Newton metric elsewhere. Each step that it proposes is tried in turn,
    until one lies among them: a few products, where the whole Hessian takes one for each entry.
    """
    active = np.flatnonzero(weights)
    few, shares = rows_of(point, active), (weights / units)[active]
    T = whitening(gauss_newton(few, shares))
    slopes = (point.gradients.reshape(len(units), -1) / units[:, None]) @ T
    size = T.shape[1]
    tried, products, new = np.empty((3, 0, size))
    if size <= _WHOLE_UP_TO:
        new = np.eye(size)
    for _ in range(_MOST_PRODUCTS):
        for direction in new:
            each = hessian_operator(few)((T @ direction).reshape(point.gain.shape))
            products = np.vstack((products, shares @ each.reshape(len(active), -1) @ T))
        tried = np.vstack((tried, new))
        basis, factors = _inverse_root(tried, products)
        scaled = slopes + (slopes @ basis * factors) @ basis.T
        step, multipliers = minimax_step(point.costs / units, scaled)
        whole = step + basis @ (factors * (step @ basis))
        unknown = whole - whole @ tried.T @ tried
        if unknown @ unknown <= _UNEXPLORED**2 * (whole @ whole):
            break
        new = unknown[None] / np.linalg.norm(unknown)
    return T + (T @ basis * factors) @ basis.T, scaled, step, multipliers


def _inverse_root(tried: Array, products: Array) -> tuple[Array, Array]:
    """V and f for which I + V·diag(f)·Vᵀ is the inverse root of the model, made positive."""
    span = np.linalg.qr(np.vstack((tried, products)).T).Q
    known, excess = tried @ span, np.nan_to_num(products - tried) @ span
    change = known.T @ excess + excess.T @ known - known.T @ symmetric(excess @ known.T) @ known
    values, vectors = np.linalg.eigh(change)
    return span @ vectors, np.abs(1 + values).clip(min=1e-2) ** -0.5 - 1


def _step_along_arc(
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
        bend = minimax_step(trial.costs / units - slopes @ step, slopes)[0] - step
        if not np.linalg.norm(bend) < np.linalg.norm(step):
            bend[:] = 0
    found = line_search(
        lambda length: at(length * step + length**2 * bend),
        lambda tried, length: tried[1] >= max(0.1 * length * promise, 1e-15),
    )
    return found[0][0] if found else None
