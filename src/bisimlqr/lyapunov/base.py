"""The interface of a Lyapunov solver."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, final

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import EPS, Array, frobenius, spectral_radius, symmetric, transposed
from bisimlqr.errors import InvalidOptionError, UnstableGainError
from bisimlqr.registry import Component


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


def refined(method: Callable[[Array, Array], Array], F: Array, W: Array) -> Array:
    """Solve by `method`, then solve again for the residual wherever it exceeds rounding."""
    X = symmetric(method(F, W))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(3):
            residual = W + F @ X @ transposed(F) - X
            # Entry by entry, so that a state in small units counts as much as the others.
            roots = np.sqrt(np.abs(X).diagonal(axis1=1, axis2=2))[..., None]
            sizes = roots + np.abs(F) @ roots
            rough = np.abs(residual) > 8 * EPS * (sizes * sizes.mT + np.abs(X))
            if not rough.any():
                break
            rows = rough.any(axis=(1, 2))
            X[rows] += symmetric(method(F[rows], symmetric(residual[rows])))
    return X
