"""From heterogeneity to a bound on each task's optimality gap."""

from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Mask, frobenius, read_only
from bisimlqr.lqr.evaluation import Evaluation


@final
@attrs.frozen(eq=False)
class Bounds:
    """Three upper bounds on each task's gap Jᵢ − Jᵢ*, from δᵢ = bᵢ + ‖mean ∇J‖_F.

    At a stationary gain δᵢ = bᵢ, as in the paper. With the mean gradient added, they hold at
    every stabilising gain.

    Attributes
    ----------
    optimum : ndarray
        8δᵢ²/γᵢ, Theorem 2.
    limit : ndarray
        3δᵢ²/γᵢ, Theorem 3.
    sharp : ndarray
        δᵢ²/γᵢ(K), always the least of the three.
    """

    optimum: Array = attrs.field(converter=read_only)
    limit: Array = attrs.field(converter=read_only)
    sharp: Array = attrs.field(converter=read_only)


@np.errstate(over="ignore")
def gap_bounds(evaluation: Evaluation, per_task: Array, gradients: Array, error: Array) -> Bounds:
    """The bounds that follow from the per-task measure bᵢ and the tasks' gradients.

    `sharp` can be attained, so each gradient's rounding `error` is added to δᵢ.
    """
    squared = (per_task + frobenius(gradients.mean(axis=0)) + error) ** 2
    paper = squared / evaluation.gamma
    return Bounds(8 * paper, 3 * paper, squared / evaluation.gamma_at_gain)


def understated(per_task: Array, gradients: Array, error: Array) -> Mask:
    """The tasks where bᵢ < ‖∇Jᵢ − mean ∇J‖_F. The bounds rest on there being none."""
    offsets = frobenius(gradients - gradients.mean(axis=0))
    return np.asarray(per_task + error + error.mean() < (1 - 1e-12) * offsets)
