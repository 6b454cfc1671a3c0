"""Coordinates in which a strongly non-normal F does not cancel."""

import numpy as np

from bisimlqr._support.arrays import Array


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
