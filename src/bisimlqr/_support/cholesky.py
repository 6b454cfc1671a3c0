"""Cholesky factors of a stack, and their inverses. A matrix that is not definite gives NaN."""

import numpy as np

from bisimlqr._support.arrays import EPS, Array, finite, spectral_norm

_LAPACK_FROM = 12  # rows; below it, or for many matrices, a call per matrix costs too much


def cholesky_factors(X: Array) -> tuple[Array, Array]:
    """The lower triangular L with LLᵀ = X, and its inverse."""
    L, W = _factor(X)
    return np.ascontiguousarray(L).reshape(X.shape), np.ascontiguousarray(W).reshape(X.shape)


def inverse_cholesky(X: Array) -> Array:
    """The lower triangular W with WXWᵀ = I."""
    return np.ascontiguousarray(_factor(X)[1]).reshape(X.shape)


def least_eigenvalue(X: Array) -> Array:
    """λ_min(X) for X ≻ 0, from the inverse, where it is the large end and so is accurate."""
    return spectral_norm(inverse_cholesky(X)) ** -2.0


def semidefinite_root(X: Array) -> Array:
    """Some L with LLᵀ = X, for X ⪰ 0 up to rounding."""
    L = cholesky_factors(X)[0]
    if (failed := ~finite(L) & finite(X)).any():
        units = np.sqrt(np.abs(X[failed].diagonal(axis1=1, axis2=2)))[..., None]
        scale = np.where(units > 0, units, 1)
        values, vectors = np.linalg.eigh(X[failed] / scale / scale.mT)
        L[failed] = units * vectors * np.sqrt(values.clip(min=0))[:, None]
    return L


@np.errstate(all="ignore")
def inverse_root(H: Array, R: Array, side: int) -> Array:
    """W with WᵀW = H⁻¹, for H ⪰ R ≻ 0, even where rounding has made H singular.

    That happens with cheap inputs that repeat one another. Then H is taken as large as its rounding
    allows (`side` 1), which damps a step, or as small (−1), which keeps a bound true.
    """
    W = inverse_cholesky(H)
    lost = ~(np.einsum("kij,kij,kjj->k", W, W, H) < 1e12) & finite(H)
    if lost.any():
        V = inverse_cholesky(R[lost])
        values, vectors = np.linalg.eigh(np.nan_to_num(V @ H[lost] @ V.mT))
        values = (values + side * 8 * H.shape[-1] * EPS * values[:, -1:]).clip(min=1)
        W[lost] = (vectors / np.sqrt(values)[:, None]).mT @ V
    return W


def _factor(X: Array) -> tuple[Array, Array]:
    """L and L⁻¹, with each matrix flattened."""
    d = X.shape[-1]
    stack = X.reshape(-1, d, d)
    L, W = _one_by_one(stack) if d >= max(_LAPACK_FROM, len(stack) / 2) else _all_at_once(stack)
    return L.reshape(-1, d * d), W.reshape(-1, d * d)


def _one_by_one(X: Array) -> tuple[Array, Array]:
    from scipy.linalg.lapack import dpotrf, dtrtri

    L, W = np.full((2, *X.shape), np.nan)
    for k, matrix in enumerate(X):
        factor, failed = dpotrf(matrix, lower=True)
        if not failed:
            L[k], W[k] = factor, dtrtri(factor, lower=True)[0]
    return L, W


@np.errstate(all="ignore")
def _all_at_once(X: Array) -> tuple[Array, Array]:
    """With the stack on the last axis, each row takes a few long vector operations."""
    X = np.ascontiguousarray(X.transpose(1, 2, 0))
    L, W = np.zeros((2, *X.shape))
    for j in range(len(X)):
        column = X[j, j:] - np.einsum("ikp,kp->ip", L[j:, :j], L[j, :j])
        W[j, j] = 1 / np.sqrt(column[0])
        L[j:, j] = column * W[j, j]
        W[j, :j] = np.einsum("kp,kip->ip", L[j, :j], W[:j, :j]) * -W[j, j]
    return L.transpose(2, 0, 1), W.transpose(2, 0, 1)
