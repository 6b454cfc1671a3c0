"""A primal–dual interior-point method that advances a whole stack of SDPs together.

It takes Mehrotra's predictor–corrector steps in the HKM direction, which needs only Cholesky
factors and products. The three constraints of a `Centred` problem are padded to one size and held
as one array of shape (problems, 3, size, size): S for their slacks and Z for their multipliers.
Every iterate is strictly feasible, so a problem that stops early still has a certificate.
"""

import numpy as np

from bisimlqr._arrays import (
    Array,
    Mask,
    inner,
    inverse_cholesky,
    symmetric,
    take,
    trace,
    transposed,
)
from bisimlqr.bisim.backends.newton_system import NewtonSystem, adjoint, linear_part
from bisimlqr.bisim.centring import Centred

GAP = 1e-5  # relative; the bound is then within this of the least at its rate


@np.errstate(all="ignore")  # a problem that breaks down turns NaN, and is dropped below
def solve_native(sdp: Centred, max_iterations: int) -> tuple[Array, Mask]:
    """X for each problem, and whether it converged."""
    k, m, d = sdp.E.shape
    X, sigma = np.tile(2 * np.eye(d), (k, 1, 1)), np.ones(k)
    constant = np.zeros((k, 3, d + m, d + m))
    constant[:, ::2, d:, d:] = np.eye(m)
    constant[:, 1, d:, :d], constant[:, 1, :d, d:] = sdp.E, sdp.E.mT
    S = constant + linear_part(sdp, X, sigma)
    W = inverse_cholesky(S)
    Z = transposed(W) @ W / d
    infeasibility = np.ones(k)

    solution, errors, left = X.copy(), np.full(k, np.inf), np.arange(k)
    for iteration in range(max_iterations + 1):
        W = inverse_cholesky(np.stack((S, Z)))
        error = np.maximum(inner(S, Z).sum(axis=1) / inner(sdp.C, X), infeasibility)
        sound = np.isfinite(W[..., -1, -1]).all(axis=(0, 2))
        solution[left[sound]], errors[left[sound]] = X[sound], error[sound]
        going = sound & (error > GAP)
        if iteration == max_iterations or not going.any():
            break
        if not going.all():
            sdp, W = take(sdp, going), W[:, going]
            left, X, S, Z, infeasibility = (a[going] for a in (left, X, S, Z, infeasibility))
        d_X, d_S, d_Z, (primal, dual) = _step(sdp, S, Z, W)
        X = X + primal[:, None, None] * d_X
        S = S + primal[:, None, None, None] * d_S
        Z = Z + dual[:, None, None, None] * d_Z
        infeasibility = infeasibility * (1 - dual)
    return solution, errors <= 10 * GAP


def _step(sdp: Centred, S: Array, Z: Array, W: Array) -> tuple[Array, Array, Array, Array]:
    """Mehrotra's direction, and the primal and dual lengths to go along it."""
    Wt = transposed(W)
    Y = Wt[0] @ W[0]  # S⁻¹
    system = NewtonSystem.factor(sdp, Z, Y)
    gap = inner(S, Z).sum(axis=1)

    _, d_S = system.direction(-sdp.C, np.zeros(len(S)))
    d_SY = d_S @ Y
    d_Z = -Z - symmetric(Z @ d_SY)
    primal, dual = np.minimum(1, _room(W @ np.stack((d_S, d_Z)) @ Wt, 2))[..., None, None, None]
    progress = inner(S + primal * d_S, Z + dual * d_Z).sum(axis=1) / gap

    mu = progress.clip(0, 1) ** 2 * gap / (3 * S.shape[-1])
    target = mu[:, None, None, None] * Y - d_Z @ d_SY
    for_X, for_sigma = adjoint(sdp, symmetric(target))
    d_X, d_S = system.direction(for_X - sdp.C, for_sigma)
    d_Z = symmetric(target - Z @ d_S @ Y) - Z
    return d_X, d_S, d_Z, np.minimum(1, 0.98 * _room(W @ np.stack((d_S, d_Z)) @ Wt, 5))


def _room(D: Array, squarings: int) -> Array:
    """A length t, a little below the largest, for which I + tD ⪰ 0 in all three blocks."""
    size = D.shape[-1]
    top = _above_spectrum(D)
    B = top[..., None, None] * np.eye(size) - D
    scale = trace(B) + 1e-300
    B /= scale[..., None, None]
    for _ in range(squarings):
        B = B @ B
    depth = scale * _above_spectrum(B) ** (0.5**squarings) - top
    return np.asarray(1 / depth.max(axis=-1).clip(min=1e-3))


def _above_spectrum(D: Array) -> Array:
    size = D.shape[-1]
    mean = trace(D) / size
    return np.asarray(mean + np.sqrt((size - 1) * (inner(D, D) / size - mean**2).clip(min=0)))
