"""The paper's optimiser."""

from typing import ClassVar, final

import attrs

from bisimlqr._support.checks import count, positive
from bisimlqr.lqr.curvature import whitened_gradient
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.optimizers.base import Optimizer, Status, Steps
from bisimlqr.registry import register

_STEPS_PER_TEST = 100  # the test costs more than a step


@final
@register("policy-gradient")
@attrs.frozen(kw_only=True)
class PolicyGradient(Optimizer):
    """K ← K − α·mean ∇J with a fixed step, exactly as in the paper.

    Parameters
    ----------
    step_size : float
        α. It has the units of gain² / cost, so no value suits every fleet.
    tolerance : float
        Stop when the squared Gauss–Newton decrement is below this share of the cost, tested
        every 100 steps. With 0 it takes all `max_steps`.
    max_steps : int
    """

    minimizes: ClassVar[str] = "mean-cost"
    _too_slow_to_restart: ClassVar[bool] = True

    step_size: float = attrs.field(default=0.01, validator=positive())
    tolerance: float = attrs.field(default=1e-10, validator=positive(zero=True))
    max_steps: int = attrs.field(default=100_000, validator=count(least=0))

    def steps(self, start: Evaluation) -> Steps:
        point = start
        while True:
            for _ in range(_STEPS_PER_TEST):
                point = point.at(point.gain - self.step_size * point.mean_gradient)
                yield point
            if is_stationary(point, self.tolerance):
                return Status.CONVERGED


def is_stationary(point: Evaluation, tolerance: float) -> bool:
    """Whether the squared Gauss–Newton decrement is below this share of the mean cost."""
    _, gradient = whitened_gradient(point)
    return bool(gradient @ gradient < tolerance * point.mean_cost or not point.mean_cost)
