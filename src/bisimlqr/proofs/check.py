"""The check that proves stability and a cost bound on a box. It imports no solver.

Let X(δ) and P(δ) be any symmetric polynomials for which, on the whole box,

    ‖X − FᵀXF − I‖ ≤ b < 1        ‖P − FᵀPF − W‖ ≤ a        and X(0) ≻ 0.

Then every loop in the box is stable, and costs at most tr((P + a/(1 − b)·X)·Σ₀).
"""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, symmetric
from bisimlqr.enclosures.functions import reciprocal
from bisimlqr.enclosures.taylor import Taylor, up


class Loop(NamedTuple):
    """x⁺ = Fx with the weight W on x, from a start of covariance Σ₀.

    `direct` is a cost that does not pass through the state, as that of sensor noise in the input.
    """

    F: Taylor
    W: Taylor
    sigma0: Taylor
    direct: Taylor = Taylor.of(0)


def enclosed_inverse(T: Array, guess: Array) -> Taylor:
    """An enclosure of T⁻¹, from an approximation."""
    identity = np.eye(T.shape[-1])
    # With E = I − guess·T, T⁻¹ = (I − E)⁻¹·guess. If ‖E‖∞ ≤ ½, that factor is within 2‖E‖∞ of I.
    error = up((identity - guess @ Taylor.of(T)).magnitude.sum(axis=2).max(axis=1))[:, None, None]
    return Taylor.of(identity, np.where(error <= 0.5, 2 * error, np.nan)) @ guess


def in_coordinates(loop: Loop, T: Array, guess: Array) -> Loop:
    """The loop in z, where x = Tz. `guess` is roughly T⁻¹."""
    inverse = enclosed_inverse(T, guess)
    F, W, sigma0 = inverse @ loop.F @ T, T.mT @ loop.W @ T, inverse @ loop.sigma0 @ inverse.T
    return Loop(F, W, sigma0, loop.direct)


def cost_ceiling(loop: Loop, X_terms: Array, P_terms: Array, root: Array) -> tuple[Taylor, Array]:
    """A function of δ that no cost exceeds, with NaN where stability is not proved; and b.

    root·rootᵀ is roughly X(0) − I/2.
    """
    F, Ft, identity = loop.F, loop.F.T, np.eye(root.shape[-1])
    X, P = (Taylor(symmetric(one), np.zeros(root.shape), F.basis) for one in (X_terms, P_terms))
    factor = Taylor.of(root)
    definite = norms(Taylor.of(X.terms[0]) - factor @ factor.T - identity / 2) < 0.5
    b, a = norms(X - Ft @ X @ F - identity), norms(P - Ft @ P @ F - loop.W)
    share = np.where(definite & (b < 1), up(a / (1 - b)), np.nan)
    return inner_product(P + X * share[:, None, None], loop.sigma0) + loop.direct, b


def inner_product(X: Taylor, Y: Taylor) -> Taylor:
    """tr(XᵀY)."""
    rows, columns = X.terms.shape[2:]
    return np.ones((1, rows)) @ (X * Y) @ np.ones((columns, 1))


def norms(R: Taylor) -> Array:
    """A bound on the spectral norm of R's symmetric part, which is all that a quadratic form sees.

    For sizes S ≥ |R| and any v > 0, the norm is at most the largest (Sv)ᵢ/vᵢ.
    """
    sizes = up(symmetric((R + R.T).magnitude) / 2)
    v = sizes.sum(axis=2, keepdims=True)
    v = up(v / v.max(axis=1, keepdims=True))
    return up((up(sizes @ v) / v).max(axis=(1, 2)))


def divided(loop: Loop, radii: Array) -> Loop:
    """The loop with F/ρ, which is stable just if the spectral radius of F is below ρ."""
    return loop._replace(F=loop.F * reciprocal(Taylor.of(radii[:, None, None])))


def radius_bounds(ceiling: Taylor, radii: Array) -> Array:
    """ρ where the `divided` loop has a finite bound on its cost; else infinity."""
    return np.where((ceiling.upper.ravel() < np.inf) & (radii > 0), radii, np.inf)
