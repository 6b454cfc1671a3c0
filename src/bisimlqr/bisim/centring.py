"""The SDP at a given rate, in coordinates where it is well posed.

With G = F/√(1 − λ) the problem is to minimise tr(X·Σ₀) subject to X ⪰ σI, X ⪰ EᵀE/σ and
GᵀXG ⪯ X. Near the largest rate the last cone is a sliver, and solvers fail on it as it stands.
Its analytic centre is known: X₀ = Σ⁻¹ + GᵀX₀G, where Σ = Σ₀ + GΣGᵀ. In the coordinates made here
both X₀ and its slack are the identity, and the other data have unit size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, finite, frobenius, symmetric, trace, transposed
from bisimlqr._support.batches import put
from bisimlqr._support.cholesky import cholesky_factors
from bisimlqr.bisim.lmi import rounding_allowance
from bisimlqr.bisim.problems import BisimProblems
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.lyapunov.base import LyapunovSolver

_RATE_REDUCTIONS = 16


class CentredSdps(NamedTuple):
    """What a `Backend` solves: a stack of SDPs in a symmetric X and a number σ.

    Minimise tr(XC) subject to X ⪰ σN, [[X, Eᵀ], [E, σI]] ⪰ 0 and UᵀXV + VᵀXU ⪰ 0.

    X = 1.5·I with σ = 1 is strictly feasible, and the scale of an answer does not matter. The last
    constraint is X − GᵀXG = sym((I + G)ᵀX(I − G)), a form that does not cancel for slow poles.

    Attributes
    ----------
    C, N, U, V : ndarray
        k × d × d. C and N are semidefinite, with trace 1.
    E : ndarray
        k × m × d.
    T, rates : ndarray
        A solution gives M = TXTᵀ at this rate. Where T is NaN, the problem may be left unsolved.
    """

    C: Array
    N: Array
    E: Array
    U: Array
    V: Array
    T: Array
    rates: Array

    def restore(self, X: Array) -> Array:
        """M in the problem's own coordinates."""
        return symmetric(self.T @ X @ transposed(self.T))


def centre(problems: BisimProblems, rates: Array, lyapunov: LyapunovSolver = AUTO) -> CentredSdps:
    """Centre each problem at its rate, or at a lower one where double precision demands it.

    A long Jordan block or a deadbeat loop needs an M whose condition grows without bound towards
    the largest rate, and no such M could be checked. T is NaN where no rate helps.
    """
    centred = _centre(problems, rates.copy(), lyapunov)
    for _ in range(_RATE_REDUCTIONS):
        failed = ~finite(centred.T)
        if not failed.any():
            break
        most, tried = problems.max_rates[failed], centred.rates[failed]
        lower = np.maximum(most - 10 * np.maximum(most - tried, 1e-6 * most), tried / 2)
        put(centred, failed, _centre(problems[failed], lower, lyapunov))
    return centred


@np.errstate(all="ignore")
def _centre(problems: BisimProblems, rates: Array, lyapunov: LyapunovSolver) -> CentredSdps:
    G = problems.F / np.sqrt(1 - rates)[:, None, None]
    identity = np.broadcast_to(np.eye(G.shape[-1]), G.shape)

    # Whiten Σ first: G becomes a contraction, and the second equation is then benign.
    L1, W1 = cholesky_factors(symmetric(lyapunov.solve_stack(G, _unit_trace(problems.sigma0))))
    G = W1 @ G @ L1
    L2, W2 = cholesky_factors(symmetric(lyapunov.solve_stack(transposed(G), identity)))
    L2t = transposed(L2)

    T, W = transposed(L2t @ W1), W2 @ transposed(L1)
    U, V = L2t @ (identity + G), L2t @ (identity - G)
    E = problems.E / np.abs(problems.E).max(axis=(1, 2), keepdims=True, initial=1e-300)
    E = E @ transposed(W)
    E /= np.maximum(frobenius(E), 1e-300)[:, None, None]
    C, N = transposed(T) @ problems.sigma0 @ T, W @ transposed(W)

    usable = frobenius(symmetric(transposed(U) @ V) - identity) < 0.5
    usable &= rounding_allowance(T @ transposed(T), W) < rates / 8
    T[~usable] = np.nan
    return CentredSdps(_unit_trace(symmetric(C)), _unit_trace(symmetric(N)), E, U, V, T, rates)


def _unit_trace(X: Array) -> Array:
    return X / trace(X)[:, None, None]
