"""The Lyapunov equation as a series, summed by repeated squaring."""

from __future__ import annotations

from typing import final

import attrs

from bisimlqr._support.arrays import Array
from bisimlqr.lyapunov.base import SelfChecking
from bisimlqr.lyapunov.checking import series, solve_checked
from bisimlqr.registry import register


@final
@register("doubling")
@attrs.frozen
class DoublingLyapunov(SelfChecking):
    """X = Σₜ FᵗWFᵗᵀ by Smith's doubling: only matrix products, on the whole stack at once.

    Each pass doubles the number of terms, so a pole at 1 − 10⁻⁶ takes about 25. Squaring loses
    digits when F is far from normal; iterative refinement wins them back.
    """

    def solve_stack(self, F: Array, W: Array) -> Array:
        return solve_checked(series, F, W)
