"""The default Lyapunov solver."""

from __future__ import annotations

from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, inner, symmetric, transposed
from bisimlqr.lyapunov.base import SelfChecking
from bisimlqr.lyapunov.checking import refined, series
from bisimlqr.lyapunov.doubling import DoublingLyapunov
from bisimlqr.lyapunov.kronecker import KroneckerLyapunov, direct
from bisimlqr.registry import register

_KRONECKER_UP_TO = 5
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
        return (_SMALL if F.shape[-1] <= _KRONECKER_UP_TO else _LARGE).solve_stack(F, W)


AUTO = AutoLyapunov()


@final
class _Plain(SelfChecking):
    """``auto`` with no change of basis anywhere, which is how analyses of format 1 were made."""

    @np.errstate(all="ignore")
    def solve_stack(self, F: Array, W: Array) -> Array:
        return refined(direct if F.shape[-1] <= _KRONECKER_UP_TO else series, F, W)[0]


PLAIN = _Plain()


@final
class _Draft(SelfChecking):
    """Doubling with no check, for the trials of a search. Their costs reach no result.

    F may be unstable: where its powers do not vanish, the answer is NaN.
    """

    @np.errstate(all="ignore")
    def solve_stack(self, F: Array, W: Array) -> Array:
        X, Ft, sizes = W.copy(), transposed(F), inner(F, F)
        for count in range(48):
            X += F @ X @ Ft
            F = F @ F
            Ft = F.mT.copy()
            if count > 4 and count % 2:  # the test costs as much as a doubling
                sizes = inner(F, F)
                if not np.count_nonzero((sizes > 1e-16) & (sizes < 1e60)):
                    break
        X[~(sizes <= 1e-16)] = np.nan
        return symmetric(X)


DRAFT = _Draft()
