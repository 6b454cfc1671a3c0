"""The interface of a Lyapunov solver."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar, final

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import (
    Array,
    finite,
    frobenius,
    spectral_radius,
)
from bisimlqr.errors import InvalidOptionError, SolverError, UnstableGainError
from bisimlqr.lyapunov.bases import has_large_cycles, in_basis, schur_bases
from bisimlqr.lyapunov.checking import solve_checked
from bisimlqr.registry import Component


class LyapunovSolver(Component):
    """Solves X = W + FXFᵀ for a stack of stable F and symmetric W.

    An implementation supplies `solve_stack`. Its answers are checked, and refined or solved again
    in a Schur basis where they are in doubt.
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
        SolverError
            If no solution passes the check.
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
        radii = spectral_radius(stacks[0])
        if (doubtful := (radii >= 1) & has_large_cycles(stacks[0])).any():
            some = stacks[0][doubtful]
            radii[doubtful] = spectral_radius(
                in_basis(some, *schur_bases(some, np.zeros_like(some)))
            )
        radius = radii.max(initial=0)
        if radius >= 1:
            raise UnstableGainError(f"F must be stable, but has spectral radius {radius:.6g}.")
        X = self._checked(*stacks)
        if not finite(X).all():
            raise SolverError("The Lyapunov equation could not be solved in double precision.")
        return X.reshape(F.shape)

    def _checked(self, F: Array, W: Array) -> Array:
        """`solve_stack`, with its answers checked and mended. NaN where that fails."""
        return solve_checked(self.solve_stack, F, W)


class SelfChecking(LyapunovSolver):
    """A built-in solver, whose `solve_stack` has been through `solve_checked` already."""

    def _checked(self, F: Array, W: Array) -> Array:
        return self.solve_stack(F, W)


def solutions(solver: LyapunovSolver, F: Array, W: Array) -> Array:
    """The checked X of each equation, for stable F and finite input. NaN where there is none."""
    return solver._checked(F, W)
