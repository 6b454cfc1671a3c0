"""The default Lyapunov solver."""

from __future__ import annotations

import math
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, inner, symmetric, transposed
from bisimlqr.lyapunov.base import SelfChecking
from bisimlqr.lyapunov.checking import refined, series
from bisimlqr.lyapunov.doubling import DoublingLyapunov
from bisimlqr.lyapunov.kronecker import KroneckerLyapunov, direct
from bisimlqr.registry import register

KRONECKER_UP_TO = 5
_SMALL, _LARGE = KroneckerLyapunov(), DoublingLyapunov()


@final
@register("auto")
@attrs.frozen
class AutoLyapunov(SelfChecking):
    """``kronecker`` up to 5 states and ``doubling`` beyond.

    Either redoes an ill-conditioned equation in a Schur basis. The choice depends on the size
    alone, so a result never depends on what is installed.
    """

    def solve_stack(self, F: Array, W: Array) -> Array:
        return (_SMALL if F.shape[-1] <= KRONECKER_UP_TO else _LARGE).solve_stack(F, W)


AUTO = AutoLyapunov()


@final
class _Plain(SelfChecking):
    """``auto`` with no change of basis anywhere, which is how analyses of format 1 were made."""

    @np.errstate(all="ignore")
    def solve_stack(self, F: Array, W: Array) -> Array:
        return refined(direct if F.shape[-1] <= KRONECKER_UP_TO else series, F, W)[0]


PLAIN = _Plain()


@final
class _Draft(SelfChecking):
    """Doubling with no check, for the trials of a search. Their costs reach no result.

    F may be unstable: where its powers do not vanish, the answer is NaN.
    """

    @np.errstate(all="ignore")
    def solve_stack(self, F: Array, W: Array) -> Array:
        X, Ft, count, due = W.copy(), transposed(F), 0, 6
        while count < 48:
            for _ in range(due):
                X += F @ X @ Ft
                F = F @ F
                Ft = F.mT.copy()
            sizes, count = inner(F, F), count + due
            # Each doubling about squares the size, which tells how many the slowest loop needs.
            if (largest := sizes.max(where=sizes < 1e60, initial=0)) <= 1e-16:
                break
            due = math.ceil(math.log2(37 / -math.log(largest))) if largest < 0.1 else 2
        X[~(sizes <= 1e-16)] = np.nan
        return symmetric(X)


DRAFT = _Draft()
