"""Checking the solutions of Lyapunov equations, and solving the doubtful ones again."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, finite, inner, symmetric, transposed
from bisimlqr.lyapunov.bases import has_large_cycles, in_basis, schur_bases

Method: TypeAlias = Callable[[Array, Array], Array]

_CANCELLING = 30.0  # how far the terms of a row of F·√X may exceed their sum
_WORST_CONDITION = 1e6  # of an equation whose solution is kept without a change of basis
_FAILED = 1e-8  # a residual above this share of its terms is no rounding


@np.errstate(all="ignore")
def solve_checked(method: Method, F: Array, W: Array) -> Array:
    """Solve by `method`, and redo the doubtful equations in a Schur basis. NaN if that fails too.

    A small residual does not show that X is right. Where F has large cycles, the error may be
    larger than X itself, so there the condition of the equation is estimated too.
    """
    X, doubtful = refined(method, F, W)
    if np.count_nonzero(rows := has_large_cycles(F)):
        doubtful[rows] |= _ill_conditioned(method, F[rows], W[rows], X[rows])
    if np.count_nonzero(doubtful) and (redo := doubtful & finite(F) & finite(W)).any():
        T, inverse = schur_bases(F[redo], X[redo])
        F, W = in_basis(F[redo], T, inverse), symmetric(inverse @ W[redo] @ inverse.mT)
        inside = refined(series, F, W)[0]
        residual, scale = _residuals(F, W, inside)
        inside[(np.abs(residual) > _FAILED * scale).any(axis=(1, 2))] = np.nan
        X[redo] = symmetric(T @ inside @ T.mT)
    return X


def refined(method: Method, F: Array, W: Array) -> tuple[Array, Mask]:
    """Solve by `method` with iterative refinement: X, and where the residual stayed too large."""
    X = symmetric(method(F, W))
    for _ in range(3):
        residual, scale = _residuals(F, W, X)
        small = np.abs(residual) <= 8 * EPS * scale
        if np.count_nonzero(small) == small.size:  # which is quicker than `all`
            return X, np.zeros(len(F), dtype=bool)
        rough = np.asarray(~small.all(axis=(1, 2)))
        if (rows := rough & finite(residual)).any():
            X[rows] += symmetric(method(F[rows], symmetric(residual[rows])))
    return X, rough


def series(F: Array, W: Array) -> Array:
    """X = Σₜ FᵗWFᵗᵀ by Smith's doubling, unrefined; NaN where the powers of F do not vanish."""
    solution = np.full(W.shape, np.nan)
    left, X = np.arange(len(F)), W
    for _ in range(32):
        for _ in range(2):  # the test below costs as much as a doubling
            X = X + F @ X @ transposed(F)
            F = F @ F
        going = inner(F, F) > EPS**2  # far past the last digit, for states in unlike units
        if np.count_nonzero(going) < len(going):
            solution[left[~going]] = X[~going]
            left, F, X = left[going], F[going], X[going]
        if not len(left):
            break
    return solution


def _residuals(F: Array, W: Array, X: Array) -> tuple[Array, Array]:
    """W + FXFᵀ − X, and the size of the terms in each entry, so that units do not matter."""
    size = np.abs(X)
    roots = np.sqrt(size.diagonal(0, 1, 2))[..., None]
    terms = roots + np.abs(F) @ roots
    return W + F @ X @ transposed(F) - X, terms @ terms.mT + size


def _ill_conditioned(method: Method, F: Array, W: Array, X: Array) -> Mask:
    """Whether FXFᵀ cancels, or a residual as small as X's rounding could change X by far more."""
    sizes = np.abs(X.diagonal(0, 1, 2))
    roots = np.sqrt(sizes)[..., None]
    found = np.asarray((roots + np.abs(F) @ roots > _CANCELLING * roots).any(axis=(1, 2)))
    # The estimate takes another solve, which is spared where X is not much larger than W.
    if (rows := (sizes > 1e4 * np.abs(W.diagonal(0, 1, 2))).any(axis=1) & ~found).any():
        errors = method(F[rows], sizes[rows, :, None] * np.eye(F.shape[-1])).diagonal(0, 1, 2)
        found[rows] = ~(np.abs(errors) <= _WORST_CONDITION * sizes[rows]).all(axis=1)
    return found
