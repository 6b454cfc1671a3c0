"""The constraints of a centred SDP as a linear map 𝒜, and the Newton equations built on it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, inner, symmetric, trace, transposed
from bisimlqr._support.cholesky import inverse_cholesky
from bisimlqr.bisim.centring import CentredSdps

_LAPACK_FROM = 40  # unknowns; below it, one call per problem costs more than the arithmetic


def linear_part(sdp: CentredSdps, X: Array, sigma: Array) -> Array:
    """𝒜(X, σ): the three slacks, less their constant terms."""
    k, m, d = sdp.E.shape
    S = np.zeros((k, 3, d + m, d + m))
    S[:, 0, :d, :d] = X - sigma[:, None, None] * sdp.N
    S[:, 1, :d, :d] = X
    S[:, 1, d:, d:] = sigma[:, None, None] * np.eye(m)
    S[:, 2, :d, :d] = symmetric(transposed(sdp.U) @ X @ sdp.V)
    return S


def adjoint(sdp: CentredSdps, Z: Array) -> tuple[Array, Array]:
    """𝒜*(Z), in its parts for X and for σ."""
    d = sdp.C.shape[-1]
    first, second, third = Z[:, :, :d, :d].swapaxes(0, 1)
    for_X = symmetric(first + second + sdp.U @ third @ transposed(sdp.V))
    return for_X, trace(Z[:, 1, d:, d:]) - inner(sdp.N, first)


class NewtonSystem(NamedTuple):
    """𝒜*(Z·𝒜(ΔX, Δσ)·Y) = right-hand side, factored. The unknowns are ΔX's triangle and Δσ."""

    sdp: CentredSdps
    solve: Callable[[Array], Array]

    @classmethod
    def factor(cls, sdp: CentredSdps, Z: Array, Y: Array) -> "NewtonSystem":
        """Form and factor the Schur complement for multipliers Z and inverse slacks Y."""
        k, _, d = sdp.E.shape
        rows, columns = _triangle(d)
        H = np.empty((k, len(rows) + 1, len(rows) + 1))
        H[:, :-1, :-1] = _kronecker_block(sdp, Z[:, :, :d, :d], Y[:, :, :d, :d])
        ZNY = Z[:, 0, :d, :d] @ sdp.N @ Y[:, 0, :d, :d]
        mixed = symmetric(Z[:, 1, :d, d:] @ Y[:, 1, d:, :d] - ZNY)[:, rows, columns]
        H[:, -1, :-1] = H[:, :-1, -1] = mixed
        H[:, -1, -1] = inner(sdp.N, ZNY) + inner(Z[:, 1, d:, d:], Y[:, 1, d:, d:])
        # Near the optimum H is singular but for rounding, which must not make it indefinite.
        H.reshape(k, -1)[:, :: H.shape[-1] + 1] *= 1 + 1e-14
        return cls(sdp, _factor_positive_definite(H))

    def direction(self, for_X: Array, for_sigma: Array) -> Array:
        """The change of the slacks, for one right-hand side."""
        rows, columns = _triangle(for_X.shape[-1])
        unknowns = self.solve(np.column_stack((for_X[:, rows, columns], for_sigma)))
        d_X = np.zeros_like(for_X)
        d_X[:, rows, columns] = unknowns[:, :-1]
        return linear_part(self.sdp, symmetric(d_X), unknowns[:, -1])


def _kronecker_block(sdp: CentredSdps, Z: Array, Y: Array) -> Array:
    """The block for ΔX, as a sum of six maps ΔX ↦ AΔXBᵀ: d⁴ work, where a basis takes d⁵."""
    k, _, d = sdp.E.shape
    both = np.concatenate((sdp.U, sdp.V), axis=1)
    both_t = transposed(both) / 2
    z, y = both @ Z[:, 2] @ both_t, both @ Y[:, 2] @ both_t
    u, v = slice(d), slice(d, None)
    A = Z[:, 0], Z[:, 1], z[:, u, u], z[:, v, v], z[:, u, v], z[:, v, u]
    B = Y[:, 0], Y[:, 1], y[:, v, v], y[:, u, u], y[:, v, u], y[:, u, v]
    # Reversed, the list pairs each A with its B and each B with its A, which symmetrises.
    terms = np.stack((*A, *B[::-1]), axis=1).reshape(k, 12, d * d)
    products = (terms.mT @ (terms[:, ::-1] / 4)).reshape(k, -1)
    straight, crossed = _product_indices(d)
    block: Array = products.take(straight, axis=1) + products.take(crossed, axis=1)
    return block


@functools.cache
def _triangle(d: int) -> tuple[Index, Index]:
    return np.triu_indices(d)


@functools.lru_cache(maxsize=4)
def _product_indices(d: int) -> tuple[Index, Index]:
    """Where A[a, c]·B[b, e] and A[a, e]·B[b, c] lie among the products, for (a, b) and (c, e)."""
    c, e = _triangle(d)
    a, b = c[:, None], e[:, None]
    return ((a * d + c) * d + b) * d + e, ((a * d + e) * d + b) * d + c


def _factor_positive_definite(H: Array) -> Callable[[Array], Array]:
    """The map b ↦ H⁻¹b on a stack. It gives NaN where H is not definite."""
    if H.shape[-1] < _LAPACK_FROM:
        W = inverse_cholesky(H)
        return lambda b: ((W @ b[:, :, None]).mT @ W)[:, 0]
    from scipy.linalg.lapack import dpotrf, dpotrs

    factors = [dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False) for matrix in H]
    return lambda b: np.array(
        [
            np.nan * side if failed else dpotrs(L, side, lower=True)[0]
            for (L, failed), side in zip(factors, b, strict=True)
        ]
    )
