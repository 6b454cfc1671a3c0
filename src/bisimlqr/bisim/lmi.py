"""The two inequalities of Lemma 2, checked in floating point. No solver is involved."""

import math
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, inner, spectral_norm, transposed
from bisimlqr._support.cholesky import cholesky_factors
from bisimlqr.bisim.problems import BisimProblems


class Metric(NamedTuple):
    """The norm that a matrix M = LLᵀ defines. Everything is NaN unless M ≻ 0."""

    L: Array
    W: Array  # L⁻¹
    rounding: Array  # the relative error to allow for in what is computed from them

    @classmethod
    def of(cls, M: Array) -> "Metric":
        """Factor a stack of symmetric matrices."""
        L, W = cholesky_factors(M)
        return cls(L, W, rounding_allowance(M, W))

    def contraction(self, F: Array) -> Array:
        """The least c with FᵀMF ⪯ cM, which is ‖LᵀFL⁻ᵀ‖²."""
        return spectral_norm(self.W @ transposed(F) @ self.L) ** 2

    def dominance(self, E: Array) -> Array:
        """The least c with EᵀE ⪯ cM, which is ‖EL⁻ᵀ‖²."""
        return spectral_norm(self.W @ transposed(E)) ** 2

    def least_eigenvalue(self) -> Array:
        return spectral_norm(self.W) ** -2.0


def rounding_allowance(M: Array, W: Array) -> Array:
    """A multiple of eps times the condition number of M at unit diagonal, for WᵀW = M⁻¹.

    Cholesky's errors are relative to the diagonal, so the units of the states cost nothing.
    """
    condition: Array = np.einsum("kij,kij,kjj->k", W, W, M)
    return (4 + math.sqrt(M.shape[-1])) * EPS * condition


class Proofs(NamedTuple):
    """Checked pairs (M, λ) and the bounds they prove. Without a proof, M = 0 and the bound is ∞."""

    matrices: Array
    rates: Array
    bounds: Array
    converged: Mask


@np.errstate(all="ignore")
def prove(problems: BisimProblems, M: Array, rates: Array, converged: Mask) -> Proofs:
    """Lower λ and scale M until both inequalities hold, with twice the allowance of `holds`."""
    metric = Metric.of(M)
    room = 1 + 2 * metric.rounding  # so that a recheck on another processor still passes
    proved = np.minimum(rates, 1 - room * metric.contraction(problems.F) - EPS)
    scale = np.maximum(room * metric.dominance(problems.E), 1e-200)
    M = scale[:, None, None] * M
    bounds = value(M, scale * metric.least_eigenvalue(), problems.sigma0) / proved
    good = (proved > 0) & (metric.rounding < 0.1) & np.isfinite(bounds)
    no_output = ~problems.E.any(axis=(1, 2))  # E = 0: then V = 0 is a bisimulation function
    return Proofs(
        np.where((good & ~no_output)[:, None, None], M, 0.0),
        np.where(good, proved, problems.max_rates / 2),
        np.where(no_output, 0.0, np.where(good, bounds, np.inf)),
        no_output | (good & converged & (proved >= (1 - 1e-4) * rates)),
    )


@np.errstate(all="ignore")
def holds(problems: BisimProblems, proofs: Proofs) -> Mask:
    """Whether each (M, λ) satisfies both inequalities and gives the stated bound."""
    M, rates, bounds, _ = proofs
    metric = Metric.of(M)
    room = 1 + metric.rounding
    formula = value(M, metric.least_eigenvalue(), problems.sigma0) / rates
    proved = (
        (M == M.mT).all(axis=(1, 2))
        & (metric.rounding < 0.2)
        & (room * metric.contraction(problems.F) <= 1 - rates)
        & (room * metric.dominance(problems.E) <= 1)
        & (np.abs(bounds / formula - 1) <= 1e-12 + metric.rounding)
    )
    trivial = ~M.any(axis=(1, 2)) & (bounds == np.where(problems.E.any(axis=(1, 2)), np.inf, 0))
    return np.asarray((rates > 0) & (rates < 1) & (proved | trivial))


def value(M: Array, least_eigenvalue: Array, covariance: Array) -> Array:
    """Theorem 1's V = √2·tr(M·covariance) / √λ_min(M)."""
    return inner(M, covariance) * np.sqrt(2 / least_eigenvalue)
