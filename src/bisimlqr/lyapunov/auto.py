"""The default Lyapunov solver."""

from typing import final

import attrs

from bisimlqr._support.arrays import Array
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.lyapunov.doubling import DoublingLyapunov
from bisimlqr.lyapunov.kronecker import KroneckerLyapunov
from bisimlqr.registry import register

_SMALL, _LARGE = KroneckerLyapunov(), DoublingLyapunov()


@final
@register("auto")
@attrs.frozen
class AutoLyapunov(LyapunovSolver):
    """``kronecker`` up to 5 states and ``doubling`` beyond.

    The choice depends on the size alone, so a result never depends on what is installed.
    """

    def solve_stack(self, F: Array, W: Array) -> Array:
        return (_SMALL if F.shape[-1] <= 5 else _LARGE).solve_stack(F, W)


AUTO = AutoLyapunov()
