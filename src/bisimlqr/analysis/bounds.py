"""From heterogeneity to a bound on each task's optimality gap."""

from __future__ import annotations

from operator import attrgetter
from typing import NamedTuple, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Mask, frobenius, read_only
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.lqr.rounding import SAFETY, Rounding, largest
from bisimlqr.measures.base import Heterogeneity, in_own_norms, own_norms
from bisimlqr.plants.stacks import mean_over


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
        `sharp`, and with ``exact`` or ``envelope`` it does not depend on units. Where a measure
        bounds the distance from the mean gradient directly, that stands for bᵢ if it is less.
    """

    optimum: Array = attrs.field(converter=read_only)
    limit: Array = attrs.field(converter=read_only)
    sharp: Array = attrs.field(converter=read_only)
    weighted: Array = attrs.field(converter=read_only)

    @weighted.default
    def _as_sharp(self) -> Array:
        return self.sharp


class Allowances(NamedTuple):
    """Estimated rounding errors of each task: of δ in either norm, and relative ones of γ."""

    plain: Array
    weighted: Array
    share: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, evaluation: Evaluation, rounding: Rounding) -> Allowances:
        """Estimate them from the trials, for the errors of both the gradients and the norms."""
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

    def times(self, factor: float) -> Allowances:
        """Scale every allowance. The factor 0 gives 0 even for an infinite one."""
        return Allowances(*(factor * one if factor else np.zeros_like(one) for one in self))


@np.errstate(all="ignore")
def gap_bounds(
    evaluation: Evaluation, result: Heterogeneity, gradients: Array, allowances: Allowances
) -> Bounds:
    """The bounds that follow from a measure and the tasks' gradients.

    `sharp` and `weighted` can be attained, so the allowances for rounding are added to δᵢ.
    """
    mean = frobenius(mean_over(evaluation.tasks, gradients))
    squared = (result.per_task + mean + allowances.plain) ** 2 * (1 + allowances.share)
    paper = _or_infinite(evaluation, squared / evaluation.gamma)
    sharp = _or_infinite(evaluation, squared / evaluation.gamma_at_gain)
    own = bounds_from_mean(evaluation, _from_mean(evaluation, result), gradients, allowances)
    return Bounds(8 * paper, 3 * paper, sharp, np.minimum(own.weighted, sharp))


@np.errstate(all="ignore")
def bounds_from_mean(
    evaluation: Evaluation, from_mean: Array, gradients: Array, allowances: Allowances
) -> Bounds:
    """`weighted` from bounds on ‖∇Jᵢ − mean ∇J‖ᵢ. The other three need pairs, and are infinite."""
    mean = own_norms(evaluation, mean_over(evaluation.tasks, gradients))
    weighted = _or_infinite(evaluation, (from_mean + mean + allowances.weighted) ** 2)
    infinite = np.full(len(weighted), np.inf)
    return Bounds(infinite, infinite, infinite, weighted)


@np.errstate(all="ignore")
def find_underestimates(
    evaluation: Evaluation, result: Heterogeneity, allowances: Allowances
) -> Mask:
    """The tasks where bᵢ < ‖∇Jᵢ − mean ∇J‖, in either norm. The bounds rest on there being none."""
    tasks, offsets = evaluation.tasks, evaluation.gradients - evaluation.mean_gradient
    plain = result.per_task + allowances.plain + mean_over(tasks, allowances.plain)
    low = plain < (1 - 1e-12) * frobenius(offsets)
    if result.weighted is not None:
        low |= find_underestimates_from_mean(
            evaluation, mean_over(tasks, result.weighted, 1), allowances
        )
    if result.from_mean is not None:
        low |= find_underestimates_from_mean(evaluation, result.from_mean, allowances)
    return np.asarray(low)


def find_underestimates_from_mean(
    evaluation: Evaluation, values: Array, allowances: Allowances
) -> Mask:
    """The tasks whose value is below ‖∇Jᵢ − mean ∇J‖ᵢ by more than rounding."""
    truth = own_norms(evaluation, evaluation.gradients - evaluation.mean_gradient)
    return np.asarray(values + allowances.weighted < (1 - 1e-12) * truth)


def _from_mean(evaluation: Evaluation, result: Heterogeneity) -> Array:
    """The least bounds on ‖∇Jᵢ − mean ∇J‖ᵢ that a measure's result gives."""
    pairs = result.weighted
    if pairs is None:
        pairs = in_own_norms(evaluation, result.pairwise)
    by_pairs = mean_over(evaluation.tasks, pairs, axis=1)
    return by_pairs if result.from_mean is None else np.minimum(by_pairs, result.from_mean)


def _or_infinite(evaluation: Evaluation, bounds: Array) -> Array:
    """Replace by ∞ a bound that is NaN or plainly below the gap: its computation has failed."""
    return np.where(bounds >= 0.99 * evaluation.gaps - 1e-9 * evaluation.costs, bounds, np.inf)
