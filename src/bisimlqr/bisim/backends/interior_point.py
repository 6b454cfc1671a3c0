"""A primal–dual interior-point method that advances a whole stack of SDPs together.

It takes Mehrotra's predictor–corrector steps in the HKM direction, which needs only Cholesky
factors and products. Every iterate is strictly feasible, so a problem that stops early still has
a certificate.
"""

import math
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, finite, frobenius, inner, symmetric, trace, transposed
from bisimlqr._support.batches import put, take
from bisimlqr._support.cholesky import inverse_cholesky
from bisimlqr.bisim.backends.newton_system import NewtonSystem, adjoint, linear_part
from bisimlqr.bisim.centring import CentredSdps

TOLERANCE = 5e-5  # on the relative distance from the optimum


class Iterate(NamedTuple):
    """The slacks S and multipliers Z of the three constraints, as (problems, 3, size, size).

    The first and the third are padded with a constant I to the size of the second, so that each
    operation is one NumPy call. The second slack is [[X, Eᵀ], [E, σI]], and so holds the unknowns.
    """

    S: Array
    Z: Array

    def unknowns(self, d: int) -> tuple[Array, Array]:
        """X and σ."""
        return self.S[:, 1, :d, :d], self.S[:, 1, d, d]


def slacks(sdp: CentredSdps, X: Array, sigma: Array) -> Array:
    """S at the given unknowns."""
    _, m, d = sdp.E.shape
    S = linear_part(sdp, X, sigma)
    S[:, ::2, d:, d:] = np.eye(m)
    S[:, 1, d:, :d], S[:, 1, :d, d:] = sdp.E, sdp.E.mT
    return S


def cold_start(sdp: CentredSdps) -> Iterate:
    """The centre of the Lyapunov cone, with the multipliers that put it on the central path."""
    k, _, d = sdp.E.shape
    S = slacks(sdp, np.broadcast_to(1.5 * np.eye(d), (k, d, d)), np.ones(k))
    W = inverse_cholesky(S)
    return Iterate(S, transposed(W) @ W / d)


def descend(sdp: CentredSdps, point: Iterate, max_iterations: int) -> tuple[Iterate, Array]:
    """Iterate from `point`, and return each problem's last interior iterate with its error."""
    last, errors = Iterate(point.S.copy(), point.Z.copy()), np.full(len(sdp.C), np.inf)
    left = np.arange(len(errors))
    for iteration in range(max_iterations + 1):
        W, error = inverse_cholesky(np.stack(point)), _error(sdp, point)
        sound = finite(W[..., -1, -1].swapaxes(0, 1))  # rounding can break either cone
        put(last, left[sound], take(point, sound))
        errors[left[sound]] = error[sound]
        going = sound & (error > TOLERANCE)
        if iteration == max_iterations or not going.any():
            break
        if not going.all():
            sdp, point, W, left = take(sdp, going), take(point, going), W[:, going], left[going]
        point = _step(sdp, point, W)
    return last, errors


def _error(sdp: CentredSdps, point: Iterate) -> Array:
    """The duality gap, plus what the dual residual could hide, over the objective."""
    X, sigma = point.unknowns(sdp.C.shape[-1])
    for_X, for_sigma = adjoint(sdp, point.Z)
    hidden = frobenius(for_X - sdp.C) * frobenius(X) + np.abs(for_sigma) * sigma
    return np.asarray((inner(*point).sum(axis=1) + hidden) / inner(sdp.C, X))


def _step(sdp: CentredSdps, point: Iterate, W: Array) -> Iterate:
    """One iteration, given the inverse Cholesky factors W of S and of Z."""
    S, Z = point
    size, Wt = S.shape[-1], transposed(W)
    Y = Wt[0] @ W[0]  # S⁻¹
    system = NewtonSystem.factor(sdp, Z, Y)

    def advance(d_S: Array, d_Z: Array, share: float, squarings: int) -> Iterate:
        room = _longest_step(W @ np.stack((d_S, d_Z)) @ Wt, squarings)
        primal, dual = np.minimum(1, share * room)[..., None, None, None]
        return Iterate(S + primal * d_S, Z + dual * d_Z)

    # The predictor aims at the optimum. How far it gets says how much centring is needed.
    d_S = system.direction(-sdp.C, np.zeros(len(S)))
    d_SY = d_S @ Y
    d_Z = -Z - symmetric(Z @ d_SY)
    gap = inner(S, Z).sum(axis=1)
    predicted = inner(*advance(d_S, d_Z, 1, squarings=2)).sum(axis=1)
    mu = (predicted / gap).clip(0, 1) ** 2 * gap / (3 * size)

    target = mu[:, None, None, None] * Y - d_Z @ d_SY
    for_X, for_sigma = adjoint(sdp, symmetric(target))
    d_S = system.direction(for_X - sdp.C, for_sigma)
    d_Z = symmetric(target - Z @ d_S @ Y) - Z
    return advance(d_S, d_Z, 0.98, squarings=min(7, 2 + math.ceil(math.log2(size))))


def _longest_step(D: Array, squarings: int) -> Array:
    """A length t, a little below the largest, for which I + tD ⪰ 0 in all three blocks.

    That needs λ_min(D). A power of cI − D isolates it, at a third of the price of LAPACK's
    eigenvalues, and errs only on the safe side.
    """
    top = _eigenvalue_bound(D)
    B = top[..., None, None] * np.eye(D.shape[-1]) - D
    scale = frobenius(B) + 1e-300
    B /= scale[..., None, None]
    for _ in range(squarings):
        B = B @ B
    depth = scale * _eigenvalue_bound(B) ** (0.5**squarings) - top
    return np.asarray(1 / depth.max(axis=-1).clip(min=1e-3))


def _eigenvalue_bound(D: Array) -> Array:
    """An upper bound on the eigenvalues: their mean plus √(size − 1) standard deviations."""
    size = D.shape[-1]
    mean = trace(D) / size
    return np.asarray(mean + np.sqrt((size - 1) * (inner(D, D) / size - mean**2).clip(min=0)))
