"""The interface of a Lyapunov solver."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, final

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import (
    EPS,
    Array,
    finite,
    frobenius,
    inner,
    spectral_radius,
    symmetric,
    transposed,
)
from bisimlqr.errors import InvalidOptionError, UnstableGainError
from bisimlqr.lyapunov.bases import schur_bases
from bisimlqr.registry import Component

_CANCELLING = 30.0  # how far the terms of a row of F·√X may exceed their sum


class LyapunovSolver(Component):
    """Solves X = W + FXFᵀ for a stack of stable F and symmetric W.

    An implementation supplies `solve_stack`.
    """

    entry_point_group: ClassVar[str] = "bisimlqr.lyapunov_solvers"

    @abstractmethod
    def solve_stack(self, F: Array, W: Array) -> Array:
        """X for float64 stacks of shape (k, n, n), in which every F is stable.

        W is symmetric but may be indefinite. Leave the arguments unchanged.
        """

    @final
    def solve(self, F: ArrayLike, W: ArrayLike) -> Array:
        """X = W + FXFᵀ, for one matrix or for stacks that broadcast together.

        Raises
        ------
        UnstableGainError
            If some ρ(F) ≥ 1. The equation may still have a solution, but it is no covariance.
        """
        try:
            F, W = np.broadcast_arrays(np.asarray(F, np.float64), np.asarray(W, np.float64))
            n = F.shape[-1]
            stacks = F.reshape(-1, n, n), W.reshape(-1, n, n)
            if F.shape[-2] != n or not np.isfinite(stacks).all():
                raise ValueError(F.shape)
        except (IndexError, TypeError, ValueError) as error:
            raise InvalidOptionError(
                "F and W must be finite square matrices of one size, or stacks of them."
            ) from error
        if np.any(frobenius(W - W.mT) > 1e-10 * frobenius(W)):
            raise InvalidOptionError("W must be symmetric.")
        radius = spectral_radius(stacks[0]).max(initial=0)
        if radius >= 1:
            raise UnstableGainError(f"F must be stable, but has spectral radius {radius:.6g}.")
        return symmetric(self.solve_stack(*stacks)).reshape(F.shape)


@np.errstate(over="ignore", invalid="ignore")
def refined(
    method: Callable[[Array, Array], Array], F: Array, W: Array, *, again: bool = True
) -> Array:
    """Solve by `method`, then solve again for the residual wherever it exceeds rounding.

    Where FXFᵀ is a small difference of large terms, the residual is lost in them and every method
    loses twice the digits that the data account for. Those few are redone in a Schur basis,
    as are any that refinement does not mend.
    """
    X = symmetric(method(F, W))
    for done in range(3):  # noqa: B007
        residual = W + F @ X @ transposed(F) - X
        # Entry by entry, so that a state in small units counts as much as the others.
        size = np.abs(X)
        roots = np.sqrt(size.diagonal(0, 1, 2))[..., None]
        terms = roots + np.abs(F) @ roots
        rough = np.abs(residual) > 8 * EPS * (terms @ terms.mT + size)
        if not np.count_nonzero(rough):  # which is quicker than `any`
            break
        rows = rough.any(axis=(1, 2))
        X[rows] += symmetric(method(F[rows], symmetric(residual[rows])))
    sound = terms <= _CANCELLING * roots
    if again and (done == 2 or np.count_nonzero(sound) < sound.size):
        # An indefinite W can make X small by itself, so F must also have large cycles of two steps.
        rows = ~sound.all(axis=(1, 2)) & (inner(np.abs(F), np.abs(F.mT)) > F.shape[-1])
        rows = (rows | rough.any(axis=(1, 2)) | ~finite(X)) & finite(F) & finite(W)
        if rows.any():
            T, inverse = schur_bases(F[rows], X[rows])
            inside = refined(
                method, inverse @ F[rows] @ T, inverse @ W[rows] @ inverse.mT, again=False
            )
            X[rows] = symmetric(T @ inside @ T.mT)
    return X
