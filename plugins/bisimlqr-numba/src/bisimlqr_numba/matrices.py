"""Small dense algebra on matrices of plain numbers, or of lanes. Results are written in place."""

import numpy as np

from bisimlqr import Array
from bisimlqr_numba.lanes import compiled, get, put, root

Number = float  # or one for each lane


@compiled
def zeros(like: Array, rows: int, columns: int) -> Array:
    """A matrix with the numbers of `like`."""
    return np.zeros((rows, columns) + like.shape[2:])  # noqa: RUF005 (Numba has no unpacking)


@compiled
def multiply(out: Array, A: Array, B: Array) -> None:
    """AB."""
    if out.ndim == 2:
        np.dot(A, B, out)
        return
    for i in range(A.shape[0]):
        for j in range(B.shape[1]):
            total = get(A, i, 0) * get(B, 0, j)
            for k in range(1, A.shape[1]):
                total += get(A, i, k) * get(B, k, j)
            put(out, i, j, total)


@compiled
def combine(out: Array, a: Number, A: Array, b: Number, B: Array) -> None:
    """a·A + b·B."""
    for k in range(out.shape[0] * out.shape[1]):
        put(out, 0, k, a * get(A, 0, k) + b * get(B, 0, k))


@compiled
def transpose(out: Array, A: Array) -> None:
    """Aᵀ."""
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            put(out, j, i, get(A, i, j))


@compiled
def symmetrise(A: Array) -> None:
    """(A + Aᵀ)/2."""
    for i in range(A.shape[0]):
        for j in range(i):
            mean = 0.5 * (get(A, i, j) + get(A, j, i))
            put(A, i, j, mean)
            put(A, j, i, mean)


@compiled
def inner(A: Array, B: Array) -> Number:
    """tr(AᵀB)."""
    total: Number = get(A, 0, 0) * get(B, 0, 0)
    for k in range(1, A.shape[0] * A.shape[1]):
        total += get(A, 0, k) * get(B, 0, k)
    return total


@compiled
def factor(L: Array, A: Array, t: Number, D: Array) -> Number:
    """The Cholesky factor of A + tD, with its diagonal inverted. Returns NaN unless that is ≻ 0."""
    n = A.shape[0]
    for j in range(n):
        for i in range(j, n):
            rest = get(A, i, j) + t * get(D, i, j)
            for k in range(j):
                rest -= get(L, i, k) * get(L, j, k)
            put(L, i, j, rest * get(L, j, j) if i > j else 1.0 / root(rest))
    last: Number = get(L, n - 1, n - 1)
    return last


@compiled
def factor_large(H: Array) -> Array:
    """`factor` for the Newton equations, which it overwrites. For one problem LAPACK does it."""
    if H.ndim == 3:
        factor(H, H, 0.0, H)
        return H
    try:
        L = np.linalg.cholesky(H)
    except Exception:
        return np.nan * H
    for k in range(len(L)):
        L[k, k] = 1 / L[k, k]
    return np.ascontiguousarray(L)


@compiled
def solve(L: Array, x: Array) -> None:
    """(LLᵀ)⁻¹x, for a row x."""
    n = L.shape[0]
    for i in range(n):
        rest = get(x, 0, i)
        for k in range(i):
            rest -= get(L, i, k) * get(x, 0, k)
        put(x, 0, i, rest * get(L, i, i))
    for i in range(n - 1, -1, -1):
        value = get(x, 0, i) * get(L, i, i)
        put(x, 0, i, value)
        for k in range(i):
            put(x, 0, k, get(x, 0, k) - get(L, i, k) * value)


@compiled
def invert(out: Array, A: Array, L: Array) -> Number:
    """A⁻¹, with `L` as scratch. Returns NaN unless A ≻ 0."""
    sound, n = factor(L, A, 0.0, A), A.shape[0]
    # Row j of L's upper triangle becomes column j of its inverse.
    for j in range(n):
        for i in range(j + 1, n):
            total = get(L, i, j) * get(L, j, j)
            for k in range(j + 1, i):
                total += get(L, i, k) * get(L, j, k)
            put(L, j, i, -1.0 * total * get(L, i, i))
    for i in range(n):
        for j in range(i + 1):
            total = get(L, i, i) * get(L, j, i)
            for k in range(i + 1, n):
                total += get(L, i, k) * get(L, j, k)
            put(out, i, j, total)
            put(out, j, i, total)
    return sound
