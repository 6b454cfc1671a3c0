"""From heterogeneity to a bound on each task's optimality gap."""

from operator import attrgetter
from typing import NamedTuple, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Mask, frobenius, read_only
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.lqr.rounding import SAFETY, Rounding, largest
from bisimlqr.measures.base import Heterogeneity, in_own_norms
from bisimlqr.tasks.stacks import mean_over


@final
@attrs.frozen(eq=False)
class Bounds:
    """Upper bounds on each task's gap Jᵢ − Jᵢ*. The first three are from δᵢ = bᵢ + ‖mean ∇J‖_F.

    At a stationary gain δᵢ = bᵢ, as in the paper. With the mean gradient added, they hold at
    every stabilising gain.

    Attributes
    ----------
    optimum : ndarray
        8δᵢ²/γᵢ, Theorem 2. Like `limit`, it is infinite for a singular Σ₀.
    limit : ndarray
        3δᵢ²/γᵢ, Theorem 3.
    sharp : ndarray
        δᵢ²/γᵢ(K), always the least of the three.
    weighted : ndarray
        δᵢ² with δᵢ taken in the task's own norm (see `Evaluation.gap_weights`). It is never above
        `sharp`, and with ``exact`` or ``envelope`` it does not depend on units.
    """

    optimum: Array = attrs.field(converter=read_only)
    limit: Array = attrs.field(converter=read_only)
    sharp: Array = attrs.field(converter=read_only)
    weighted: Array = attrs.field(converter=read_only)

    @weighted.default
    def _as_sharp(self) -> Array:
        return self.sharp


class Allowances(NamedTuple):
    """What rounding may have taken from each task's δ in either norm, and the share from its γ."""

    plain: Array
    weighted: Array
    share: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, evaluation: Evaluation, rounding: Rounding) -> "Allowances":
        """The errors of both the gradients and the norms count."""
        changes = rounding.changes(attrgetter("gradients"))
        if evaluation.tasks.restricted:  # which has neither a γ nor such a norm
            return cls(SAFETY * largest(changes), *np.zeros((2, len(evaluation.tasks))))
        weighted = largest(own_norms(evaluation, changes))
        weighted += rounding.of(lambda point: own_norms(point, point.gradients))
        share = np.fmax(
            *(
                rounding.of(attrgetter(key)) / getattr(evaluation, key)
                for key in ("gamma", "gamma_at_gain")
            )
        )
        return cls(
            SAFETY * largest(changes),
            SAFETY * weighted,
            SAFETY * np.nan_to_num(share, posinf=np.inf),
        )

    def times(self, factor: float) -> "Allowances":
        """All of them, scaled."""
        return Allowances(*(factor * one if factor else np.zeros_like(one) for one in self))


@np.errstate(all="ignore")
def own_norms(evaluation: Evaluation, G: Array) -> Array:
    """‖G‖ᵢ of one matrix, or of one for each task."""
    L, M = evaluation.gap_weights
    return frobenius(L @ G @ M)


@np.errstate(all="ignore")
def gap_bounds(
    evaluation: Evaluation, result: Heterogeneity, gradients: Array, allowances: Allowances
) -> Bounds:
    """The bounds that follow from a measure and the tasks' gradients.

    `sharp` and `weighted` can be attained, so the allowances for rounding are added to δᵢ.
    """
    tasks, pairs = evaluation.tasks, result.weighted
    if pairs is None:
        pairs = in_own_norms(evaluation, result.pairwise)
    mean = mean_over(tasks, gradients)
    squared = (result.per_task + frobenius(mean) + allowances.plain) ** 2 * (1 + allowances.share)
    own = mean_over(tasks, pairs, axis=1) + own_norms(evaluation, mean) + allowances.weighted
    # A value that is NaN, or plainly below the gap, comes from a computation that failed.
    least = 0.99 * evaluation.gaps - 1e-9 * evaluation.costs
    paper, sharp, weighted = (
        np.where(values >= least, values, np.inf)
        for values in (squared / evaluation.gamma, squared / evaluation.gamma_at_gain, own**2)
    )
    return Bounds(8 * paper, 3 * paper, sharp, np.minimum(weighted, sharp))


@np.errstate(all="ignore")
def understated(evaluation: Evaluation, result: Heterogeneity, allowances: Allowances) -> Mask:
    """The tasks where bᵢ < ‖∇Jᵢ − mean ∇J‖, in either norm. The bounds rest on there being none."""
    tasks, offsets = evaluation.tasks, evaluation.gradients - evaluation.mean_gradient
    plain = result.per_task + allowances.plain + mean_over(tasks, allowances.plain)
    low = plain < (1 - 1e-12) * frobenius(offsets)
    if result.weighted is not None:
        own = mean_over(tasks, result.weighted, axis=1) + allowances.weighted
        low |= own < (1 - 1e-12) * own_norms(evaluation, offsets)
    return np.asarray(low)
