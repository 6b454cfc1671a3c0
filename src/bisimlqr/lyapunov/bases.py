"""Coordinates in which a strongly non-normal F does not cancel."""

import numpy as np

from bisimlqr._support.arrays import Array, Mask
from bisimlqr._support.compensated import sum_of_products


def has_large_cycles(F: Array) -> Mask:
    """Whether Σⱼ|FᵢⱼFⱼᵢ| exceeds 2 for some state i, as in a companion form with slow poles.

    The sum has no units, and is at most 1 for a stable F that is normal or triangular. A larger one
    means that the powers of F decay only because their terms cancel.
    """
    sizes = np.abs(F)
    large = np.vecdot(sizes, sizes.mT) > 2
    return np.asarray(
        large.any(axis=1) if np.count_nonzero(large) else large[:, 0]
    )  # `any` is slow


def in_basis(F: Array, T: Array, inverse: Array) -> Array:
    """T⁻¹FT with its small entries accurate too, for clustered poles depend on those."""
    rough = inverse @ F @ T
    return rough + inverse @ sum_of_products((F, T), (-T, rough))


def schur_bases(F: Array, X: Array) -> tuple[Array, Array]:
    """T and T⁻¹ for which T⁻¹FT is in real Schur form. T is a scaling times a rotation.

    The scaling is by powers of two near the spreads of X = W + FXFᵀ, so that units do not matter.
    A rough X will do; where it is useless, F is balanced instead.
    """
    from scipy.linalg import matrix_balance, schur

    T, inverse = np.empty((2, *F.shape))
    for k, (matrix, spreads) in enumerate(zip(F, abs(X.diagonal(axis1=1, axis2=2)), strict=True)):
        if np.isfinite(spreads).all() and spreads.min() > 1e-200:
            units = 2.0 ** np.round(np.log2(spreads) / 2)
        else:
            units = matrix_balance(matrix, permute=False, separate=True)[1][0]
        try:
            U = schur(matrix * units / units[:, None])[1]
        except ValueError:  # overflow, or no convergence
            U = np.eye(len(units))
        T[k], inverse[k] = units[:, None] * U, U.T / units
    return T, inverse
