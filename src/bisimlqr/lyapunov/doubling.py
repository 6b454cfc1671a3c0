"""The Lyapunov equation as a series, summed by repeated squaring."""

from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import EPS, Array, inner, transposed
from bisimlqr.lyapunov.base import LyapunovSolver, refined
from bisimlqr.registry import register


@final
@register("doubling")
@attrs.frozen
class DoublingLyapunov(LyapunovSolver):
    """X = Σₜ FᵗWFᵗᵀ by Smith's doubling: only matrix products, on the whole stack at once.

    Each pass doubles the number of terms, so a pole at 1 − 10⁻⁶ takes about 25. Squaring loses
    digits when F is far from normal; iterative refinement wins them back.
    """

    def solve_stack(self, F: Array, W: Array) -> Array:
        return refined(series, F, W)


def series(F: Array, W: Array) -> Array:
    """The sum, unrefined."""
    solution = np.full(W.shape, np.nan)
    left, X = np.arange(len(F)), W
    for _ in range(64):
        X = X + F @ X @ transposed(F)
        F = F @ F
        going = inner(F, F) > EPS**2  # far past the last digit, for states in unlike units
        if not going.all():
            solution[left[~going]] = X[~going]
            left, F, X = left[going], F[going], X[going]
        if not len(left):
            break
    return solution
