"""Linear algebra on stacks of matrices, where one bad matrix gives NaN and spares the rest."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = NDArray[np.intp]

EPS = float(np.finfo(np.float64).eps)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Make `array` read-only in place, so that a frozen object's arrays cannot change either."""
    array.setflags(False)  # type: ignore[call-arg]  # a keyword would triple the time
    return array


def symmetric(X: Array) -> Array:
    """(X + Xᵀ)/2."""
    return 0.5 * (X + X.mT)


def nudged(X: Array, rng: np.random.Generator) -> Array:
    """X with every entry changed at random by up to 8 eps of its size."""
    return X * (1 + 8 * EPS * rng.uniform(-1, 1, X.shape))


def typical(variances: Array) -> Array:
    """A typical standard deviation for each column of variances: the geometric mean, or else 1."""
    known = (variances > 0) & np.isfinite(variances)
    logs = np.log(np.where(known, variances, 1)).sum(axis=0) / known.sum(axis=0).clip(min=1)
    return np.asarray(np.exp(logs / 2))


def inner(X: Array, Y: Array) -> Array:
    """tr(XᵀY)."""
    product: Array = np.einsum("...ij,...ij->...", X, Y)
    return product


def frobenius(X: Array) -> Array:
    """‖X‖_F."""
    return np.sqrt(inner(X, X))


def finite(X: Array) -> Mask:
    """Which matrices hold neither NaN nor infinity."""
    return np.asarray(np.isfinite(X).all(axis=(-2, -1)))


def solve(A: Array, B: Array) -> Array:
    """A⁻¹B for stacks of one length, with NaN where A is singular."""
    return _nan_where_singular(np.linalg.solve, A, B)


def inverses(A: Array) -> Array:
    """A⁻¹ for a stack, with NaN where A is singular."""
    return solve(A, np.broadcast_to(np.eye(A.shape[-1]), A.shape))


def transposed(X: Array) -> Array:
    """Xᵀ as a copy. NumPy multiplies small matrices twice as fast when they are contiguous."""
    return np.ascontiguousarray(X.mT)


def trace(X: Array) -> Array:
    total: Array = np.einsum("...ii->...", X)
    return total


def eigenvalues(X: Array) -> Array:
    """The eigenvalues of symmetric matrices, in ascending order."""
    good = finite(X)
    values = np.full(X.shape[:-1], np.nan)
    values[good] = np.linalg.eigvalsh(X[good])
    return values


def spectral_norm(X: Array) -> Array:
    """‖X‖, from the smaller Gram matrix."""
    scale = np.abs(X).max(axis=(-2, -1), initial=np.finfo(np.float64).tiny)
    X = X / scale[..., None, None]  # squares must neither overflow nor vanish
    gram = X @ transposed(X) if X.shape[-2] <= X.shape[-1] else transposed(X) @ X
    norm: Array = scale * np.sqrt(eigenvalues(gram)[..., -1])
    return norm


def block_diagonal(X: Array, Y: Array) -> Array:
    """diag(X, Y)."""
    return np.block([[X, np.zeros_like(X)], [np.zeros_like(Y), Y]])


def poles(F: Array) -> NDArray[Any]:
    """The eigenvalues. Those of a finely sampled loop are found from F − I.

    LAPACK balances a matrix only down to the size of its diagonal. Near I that leaves a chain of
    states in unlike units so sensitive that a stable loop can seem unstable.
    """
    shifts = (F.diagonal(axis1=-2, axis2=-1).max(axis=-1) > 0.9)[..., None]
    return np.asarray(np.linalg.eigvals(F - shifts[..., None] * np.eye(F.shape[-1])) + shifts)


def spectral_radius(F: Array) -> Array:
    """ρ(F), or infinity for a matrix that is not finite."""
    if F.shape[-1] == 2:  # LAPACK's overhead would be a third of a policy-gradient step
        half = 0.5 * (F[..., 0, 0] - F[..., 1, 1])
        root = np.sqrt(half * half + F[..., 0, 1] * F[..., 1, 0], dtype=np.complex128)
        radius: Array = np.fmin(np.abs(np.abs(F[..., 1, 1] + half) + root), np.inf)
        return radius
    try:
        radius = np.abs(poles(F)).max(axis=-1)
    except np.linalg.LinAlgError:
        radius = np.full(F.shape[:-2], np.inf)
        good = finite(F)
        radius[good] = np.abs(poles(F[good])).max(axis=-1)
    return radius


def equilibration(M: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns, under which M is the same in any units.

    They bring the logarithms of its entries near 0 by least squares, and then the largest entry of
    each row and column near 1, by Ruiz's iteration.
    """
    links, height = (M != 0).astype(float), M.shape[1]
    logs = np.log(np.abs(np.where(M != 0, M, 1)))
    in_rows = links.sum(axis=2)[..., None] * np.eye(height)
    in_columns = links.sum(axis=1)[..., None] * np.eye(M.shape[2])
    normal = np.block([[in_rows, links], [links.mT, in_columns]])
    sums = np.concatenate((logs.sum(axis=2), logs.sum(axis=1)), axis=1)[..., None]
    factors = np.exp(-np.linalg.pinv(normal, rtol=1e-10, hermitian=True) @ sums)
    rows, columns = factors[:, :height], factors[:, height:].mT
    for _ in range(8):
        sizes = np.abs(rows * M * columns)
        for scale, axis in (rows, 2), (columns, 1):
            largest = sizes.max(axis=axis, keepdims=True)
            scale /= np.sqrt(np.where(largest > 0, largest, 1))
    return rows, columns


def _nan_where_singular(function: Callable[..., Any], *stacks: Array) -> Array:
    """Apply a LAPACK routine, halving the stack to isolate the matrices that it refuses."""
    try:
        result: Array = function(*stacks)
    except np.linalg.LinAlgError:
        half = len(stacks[0]) // 2
        if half == 0:
            return np.full(stacks[-1].shape, np.nan)
        parts = (slice(half), slice(half, None))
        return np.concatenate(
            [_nan_where_singular(function, *(s[part] for s in stacks)) for part in parts]
        )
    return result
