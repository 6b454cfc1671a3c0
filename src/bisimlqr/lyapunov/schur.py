"""The Lyapunov equation by SciPy's Bartels–Stewart solver."""

from __future__ import annotations

import contextlib
import warnings
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.lyapunov.base import SelfChecking
from bisimlqr.lyapunov.checking import solve_checked
from bisimlqr.registry import register


@final
@register("schur")
@attrs.frozen
class SchurLyapunov(SelfChecking):
    """SciPy's Schur method, one equation at a time: its work does not depend on the poles.

    SciPy maps the equation to continuous time, which loses digits for a pole near −1;
    iterative refinement wins them back.
    """

    def solve_stack(self, F: Array, W: Array) -> Array:
        return solve_checked(_bartels_stewart, F, W)


def _bartels_stewart(F: Array, W: Array) -> Array:
    from scipy.linalg import matrix_balance, solve_discrete_lyapunov

    X = np.full(W.shape, np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the residual is the judge
        for k in range(len(F)):
            balanced, (scale, _) = matrix_balance(F[k], permute=False, separate=True)
            units = np.outer(scale, scale)
            with contextlib.suppress(ValueError):  # a singular system leaves NaN
                X[k] = units * solve_discrete_lyapunov(balanced, W[k] / units, method="bilinear")
    return X
