"""All that the proof for one box rests on, beside the arithmetic. It imports no solver.

Let X(δ) and P(δ) be any symmetric polynomials for which, on the whole box,

    ‖X − FᵀXF − I‖ ≤ b < 1        ‖P − FᵀPF − W‖ ≤ a        and X(0) ≻ 0.

Then every loop in the box is stable, and costs at most tr((P + a/(1 − b)·X)·Σ₀).
"""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, symmetric
from bisimlqr.ranges.taylor import Taylor, up


class Loop(NamedTuple):
    """x⁺ = Fx with the weight W on x, from a start of covariance Σ₀."""

    F: Taylor
    W: Taylor
    sigma0: Taylor


def in_coordinates(loop: Loop, T: Array, guess: Array) -> Loop:
    """The loop in z, where x = Tz. `guess` is roughly T⁻¹."""
    identity, forward = np.eye(T.shape[-1]), Taylor.of(T)
    # With E = I − guess·T, T⁻¹ = (I − E)⁻¹·guess. If ‖E‖∞ ≤ ½, that factor is within 2‖E‖∞ of I.
    error = up((identity - guess @ forward).magnitude.sum(axis=2).max(axis=1))[:, None, None]
    inverse = Taylor.of(identity, np.where(error <= 0.5, 2 * error, np.nan)) @ guess
    return Loop(
        inverse @ loop.F @ forward, forward.T @ loop.W @ forward, inverse @ loop.sigma0 @ inverse.T
    )


def cost_bounds(loop: Loop, X_terms: Array, P_terms: Array, root: Array) -> Array:
    """For each box the bound, or infinity. root·rootᵀ is roughly X(0) − I/2."""
    F, Ft, identity = loop.F, loop.F.T, np.eye(root.shape[-1])
    X, P = (Taylor(symmetric(one), np.zeros(root.shape), F.basis) for one in (X_terms, P_terms))
    factor = Taylor.of(root)
    definite = _norms(Taylor.of(X.terms[0]) - factor @ factor.T - identity / 2) < 0.5
    b, a = _norms(X - Ft @ X @ F - identity), _norms(P - Ft @ P @ F - loop.W)
    Y = P + X * up(a / (1 - b))[:, None, None]
    ones = np.ones((len(identity), 1))
    bounds = (ones.T @ (Y * loop.sigma0) @ ones).upper.ravel()
    return np.where(definite & (b < 1) & (bounds < np.inf), bounds, np.inf)


def _norms(R: Taylor) -> Array:
    """A bound on the spectral norm of R's symmetric part, which is all that a quadratic form sees.

    For sizes S ≥ |R| and any v > 0, the norm is at most the largest (Sv)ᵢ/vᵢ.
    """
    sizes = R.magnitude
    sizes = up(symmetric(sizes))
    v = sizes.sum(axis=2, keepdims=True)
    v = up(v / v.max(axis=1, keepdims=True))
    return up((up(sizes @ v) / v).max(axis=(1, 2)))
