"""The Lyapunov equation as one linear system."""

from __future__ import annotations

import functools
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, solve
from bisimlqr._support.batches import chunks
from bisimlqr.errors import SolverError
from bisimlqr.lyapunov.base import SelfChecking
from bisimlqr.lyapunov.checking import solve_checked
from bisimlqr.registry import register

_ENTRIES_PER_CHUNK = 2**18
_MOST_STATES = 100
_GATHERED_UP_TO = 2  # states; so far, picking entries is quicker than `einsum`


@final
@register("kronecker")
@attrs.frozen
class KroneckerLyapunov(SelfChecking):
    """(I − F ⊗ F)·vec X = vec W: direct, and the fastest for a few states.

    The work grows as n⁶ and the memory as n⁴.
    """

    def solve_stack(self, F: Array, W: Array) -> Array:
        n = F.shape[-1]
        if n > _MOST_STATES:
            raise SolverError(
                f"'kronecker' is limited to {_MOST_STATES} states, not {n}. Use 'auto'."
            )
        return solve_checked(direct, F, W)  # pivoting can lose digits to the units of the states


def direct(F: Array, W: Array) -> Array:
    """Solve (I − F ⊗ F)·vec X = vec W once, with no refinement and no check."""
    k, n, _ = F.shape
    if k > 1 and k * n**4 > _ENTRIES_PER_CHUNK:
        parts = chunks(k, _ENTRIES_PER_CHUNK // n**4)
        return np.concatenate([direct(F[part], W[part]) for part in parts])
    if n <= _GATHERED_UP_TO:
        identity, first, second = _kronecker_indices(n)
        flat = F.reshape(k, n * n)
        system = identity - flat.take(first, 1) * flat.take(second, 1)
    else:
        system = np.einsum("kac,kbd->kabcd", -F, F, order="C").reshape(k, n**4)
        system[:, :: n * n + 1] += 1
    return solve(system.reshape(k, n * n, n * n), W.reshape(k, n * n, 1)).reshape(k, n, n)


@functools.cache
def _kronecker_indices(n: int) -> tuple[Array, Index, Index]:
    """I, and where in F the two factors of each entry of F ⊗ F lie; all of them flat."""
    indices, ones = np.arange(n * n).reshape(n, n), np.ones((n, n), np.intp)
    return np.eye(n * n).ravel(), np.kron(indices, ones).ravel(), np.kron(ones, indices).ravel()
