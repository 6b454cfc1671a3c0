"""The optimiser ``maml``."""

import math

import attrs
import numpy as np

import bisimlqr as bl


@attrs.frozen(kw_only=True)
class Maml(bl.Optimizer):
    """The gain from which one gradient step on each task leaves the least mean cost.

    It minimises the mean of Jᵢ(K − η∇Jᵢ(K)) by BFGS, and keeps both K and every adapted gain
    stable. If the start's adapted gains are not, it first minimises for a smaller η. If that does
    not help it stalls: lower `inner_step`.

    Parameters
    ----------
    inner_step : float
        η.
    tolerance : float
        Stop when a step promises less than this share of the objective.
    max_steps : int
    """

    inner_step: float = 0.01
    tolerance: float = 1e-12
    max_steps: int = 500

    def __attrs_post_init__(self) -> None:
        for name, value in attrs.asdict(self).items():
            if not isinstance(value, int | float) or not 0 <= value < math.inf:
                raise bl.InvalidOptionError(
                    f"{name} must be a number of at least 0, not {value!r}."
                )

    def adapted(self, point: bl.Evaluation) -> bl.Evaluation:
        """Each task after its own step from a gain that stabilises all."""
        return point.at(point.gain - self.inner_step * point.gradients)

    def objective_at(self, point: bl.Evaluation) -> float:
        return self.adapted(point).mean_cost if point.stable else math.inf

    def meta_gradient(self, point: bl.Evaluation) -> bl.Array:
        """The mean of (I − η∇²Jᵢ(K))·∇Jᵢ(K − η∇Jᵢ(K))."""
        after = self.adapted(point).gradients
        each = after - self.inner_step * bl.hessian_products(point, after)
        return np.asarray(np.average(each, axis=0, weights=point.tasks.importance))

    def steps(self, start: bl.Evaluation) -> bl.Steps:
        point = start
        if self.objective_at(start) == math.inf and self.inner_step:
            easier = attrs.evolve(self, inner_step=self.inner_step / 2, tolerance=1e-4)
            for point in easier.steps(start):
                yield point
        if (value := self.objective_at(point)) == math.inf:
            return bl.Status.STALLED
        slope, inverse = self.meta_gradient(point).ravel(), np.diag(_scales(point).ravel())
        while (fall := slope @ inverse @ slope) > self.tolerance * value:
            for length in 0.5 ** np.arange(50):
                step = -length * inverse @ slope
                trial = point.at(point.gain + step.reshape(point.gain.shape))
                if (lower := self.objective_at(trial)) < value - 1e-4 * length * fall:
                    break
            else:
                return bl.Status.STALLED
            bend = self.meta_gradient(trial).ravel() - slope
            if (size := step @ bend) > 0:
                turn = np.eye(len(step)) - np.outer(step, bend) / size
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / size
            point, value, slope = trial, lower, slope + bend
            yield point
        return bl.Status.CONVERGED


def _scales(point: bl.Evaluation) -> bl.Array:
    """One over the curvature in each entry of the gain, so that the search has no units."""
    C = point.tasks.C
    curvatures = 2 * np.einsum("kii,kjj->ij", point.H, C @ point.sigma @ C.mT) / len(C)
    return np.asarray(1 / np.where(curvatures > 0, curvatures, np.inf))
