"""The solver ``joint-sdp``, which searches over the rate too, as in the paper's Definition 2."""

import math
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.bisim.base import keep_better
from bisimlqr.bisim.lmi import Proofs, prove
from bisimlqr.bisim.problems import BisimProblems, Candidates
from bisimlqr.bisim.sdp import ConvexSolver
from bisimlqr.registry import register

_SECTIONS = 13
_GOLDEN = (math.sqrt(5) - 1) / 2


@final
@register("joint-sdp")
@attrs.frozen(kw_only=True)
class JointSdp(ConvexSolver):
    """Minimises the bound over the rate as well as over M.

    A golden-section search runs on all problems together. The closed-form rate is one of its
    trials, so the result is never above that of `ClosedFormSdp` with the same options.

    Parameters
    ----------
    backend : str or Backend
    margin : float
        The highest rate tried is (1 − ρ²)·(1 − margin).
    max_iterations : int, optional
        A cap per solve, in place of the backend's own.
    """

    def propose(self, problems: BisimProblems) -> Candidates:
        most = problems.max_rates

        def with_bounds(found: Candidates) -> Proofs:
            """Candidates with the bounds that they prove. M stays unscaled, for a recheck."""
            bounds = prove(problems, found.matrices, found.rates, found.converged).bounds
            return Proofs(found.matrices, found.rates, bounds, found.converged)

        def trial(odds: Array) -> Array:
            """The bound at λ/(λ_max − λ) = exp(odds), a scale that resolves both ends."""
            other = with_bounds(self.at_rates(problems, most / (1 + np.exp(-odds))))
            keep_better(best, other)
            return other.bounds

        best = with_bounds(super().propose(problems))
        top = math.log(1 / self.margin - 1)
        low, high = np.full(len(problems), min(-5, top - 5)), np.full(len(problems), top)
        inside = low + _GOLDEN * (high - low)
        least = trial(inside)
        for _ in range(_SECTIONS):
            probe = low + high - inside
            bounds = trial(probe)
            better = np.where(probe < inside, bounds <= least, bounds < least)
            inside, beaten = np.where(better, probe, inside), np.where(better, inside, probe)
            least = np.minimum(least, bounds)
            low = np.where(beaten < inside, beaten, low)
            high = np.where(beaten > inside, beaten, high)
        return Candidates(best.matrices, best.rates, best.converged)

    def estimate_seconds(self, size: int) -> float:
        return (_SECTIONS + 2) * super().estimate_seconds(size)
