"""The check that proves a disk margin, or a lower bound on J*, on a box. It imports no solver.

For x⁺ = Fx + Bv and a weight W on (x, v), let P(δ) be a symmetric polynomial with

    M = W + [F B]ᵀP[F B] − diag(P, 0) ≻ 0

on the whole box. Summed along a motion that dies out, that gives Σₜ (x, v)ᵀW(x, v) ≥ x₀ᵀPx₀. And if
F is stable, (x, v)ᴴW(x, v) > 0 for every steady oscillation. ‖ZᵀMZ − I‖ < 1 proves M ≻ 0, for any
square Z.
"""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, symmetric
from bisimlqr.enclosures.taylor import Taylor, assemble_fleet
from bisimlqr.proofs.check import Loop, inner_product, norms


class Feedback(NamedTuple):
    """A closed loop under u = −Gx, with what it takes to open it again."""

    loop: Loop
    B: Taylor  # an input v that is added to u moves the state by Bv,
    N: Taylor  # and costs 2xᵀNv + vᵀRv more
    R: Taylor
    cut_B: Taylor  # at the plant's own inputs, the sensitivity is I − cut_G·(zI − F)⁻¹·cut_B
    cut_G: Taylor
    scales: Array | None = None  # boxes × inputs: the D of a margin. None stands for √diag R


class System(NamedTuple):
    """x⁺ = Fx + Bv, with the weight xᵀQx + 2xᵀNv + vᵀRv."""

    F: Taylor
    B: Taylor
    Q: Taylor
    N: Taylor
    R: Taylor


def cost_system(feedback: Feedback) -> System:
    """The system whose certificate P proves J* ≥ tr(PΣ₀): every gain is some choice of v."""
    return System(feedback.loop.F, feedback.B, feedback.loop.W, feedback.N, feedback.R)


def peak_system(feedback: Feedback, peaks: Array, centre: float) -> System:
    """The system whose certificate proves ‖D(S − centre·I)D⁻¹‖ < peak at every frequency.

    The weight is peak²·‖Dv‖² − ‖D(cv − Gx)‖², with c = 1 − centre. The centre is 0, ½ or 1, so that
    c and c² are exact. Any diagonal D will do: M ≻ 0 shows it regular.
    """
    G, m = feedback.cut_G, feedback.cut_G.terms.shape[2]
    if m == 1:  # one input needs no D
        squares = Taylor.of(1)
    elif feedback.scales is None:
        squares = feedback.R[:m, :m] * np.eye(m)
    else:
        D = Taylor.of(feedback.scales[..., None] * np.eye(m))
        squares = D * D
    weighted, peak = G.T @ squares, Taylor.of(peaks[:, None, None])
    R = squares * (peak * peak - (1 - centre) ** 2)
    return System(feedback.loop.F, feedback.cut_B, -(weighted @ G), weighted * (1 - centre), R)


def system_in_coordinates(system: System, T: Array, inverse: Taylor) -> System:
    """The system in z, where x = Tz."""
    F, B, Q, N, R = system
    return System(inverse @ F @ T, inverse @ B, T.mT @ Q @ T, T.mT @ N, R)


def storage(system: System, P_terms: Array, G_terms: Array, L: Array) -> tuple[Taylor, Array]:
    """P, and a bound on ‖ZᵀMZ − I‖ for Z = [I 0; −G L]. Where that is below 1, M ≻ 0."""
    (n, m), basis = system.B.terms.shape[2:], system.F.basis
    P = Taylor(symmetric(P_terms), np.zeros(P_terms.shape[1:]), basis)
    G = Taylor(G_terms, np.zeros(G_terms.shape[1:]), basis)
    # The rows of Z, which give x and v; and then x⁺.
    x, v = (
        np.eye(n, n + m),
        assemble_fleet(np.zeros((m, n + m)), [(0, 0, -G), (0, n, Taylor.of(L))]),
    )
    following = assemble_fleet(0 * x, [(0, 0, system.F)]) + system.B @ v
    on_state = assemble_fleet(np.zeros((n + m, n + m)), [(0, 0, system.Q - P)])
    # Only the symmetric part counts, so the cross term stands once, doubled.
    on_input = (2 * x.T @ system.N + v.T @ system.R) @ v
    return P, norms(on_state + on_input + following.T @ P @ following - np.eye(n + m))


def peak_bounds(residuals: Array, peaks: Array) -> Array:
    """The peak of `peak_system` where the residual of its `storage` proves it; else infinity."""
    return np.where((residuals < 1) & (peaks > 0), peaks, np.inf)


def cost_floor(P: Taylor, inverse: Taylor, sigma0: Taylor) -> Taylor:
    """tr(PΣ₀), for the P of a `cost_system` in the coordinates z = inverse·x."""
    return inner_product(P, inverse @ sigma0 @ inverse.T)


def ratio_bounds(
    ceiling: Taylor, floor: Taylor, residuals: Array, ratios: Array
) -> tuple[Array, Taylor]:
    """The ratio where J ≤ ceiling < ratio·floor ≤ ratio·J*, or infinity; and the excess."""
    excess = ceiling - floor * ratios[:, None, None]
    holds = (residuals < 1) & (ratios > 0) & (excess.upper.ravel() < 0)
    return np.where(holds, ratios, np.inf), excess
