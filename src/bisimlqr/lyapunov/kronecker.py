"""The Lyapunov equation as one linear system."""

from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, solve
from bisimlqr._support.stacks import chunks
from bisimlqr.errors import SolverError
from bisimlqr.lyapunov.base import LyapunovSolver, refined
from bisimlqr.registry import register

_ENTRIES_PER_CHUNK = 2**18
_MOST_STATES = 100


@final
@register("kronecker")
@attrs.frozen
class KroneckerLyapunov(LyapunovSolver):
    """(I − F ⊗ F)·vec X = vec W: direct, and the fastest for a few states.

    The work grows as n⁶ and the memory as n⁴.
    """

    def solve_stack(self, F: Array, W: Array) -> Array:
        n = F.shape[-1]
        if n > _MOST_STATES:
            raise SolverError(
                f"'kronecker' is limited to {_MOST_STATES} states, not {n}. Use 'auto'."
            )
        return refined(direct, F, W)  # pivoting can lose digits to the units of the states


def direct(F: Array, W: Array) -> Array:
    """The solution, unrefined."""
    k, n, _ = F.shape
    if k > 1 and k * n**4 > _ENTRIES_PER_CHUNK:
        parts = chunks(k, _ENTRIES_PER_CHUNK // n**4)
        return np.concatenate([direct(F[part], W[part]) for part in parts])
    system = np.einsum("kac,kbd->kabcd", -F, F, order="C").reshape(k, n**4)
    system[:, :: n * n + 1] += 1
    return solve(system.reshape(k, n * n, n * n), W.reshape(k, n * n, 1)).reshape(k, n, n)
