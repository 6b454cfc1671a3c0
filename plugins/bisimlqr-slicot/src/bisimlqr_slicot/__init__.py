"""SLICOT's Lyapunov solver for bisimlqr."""

import attrs
import numpy as np
from scipy.linalg import matrix_balance
from slycot import sb03md57

import bisimlqr as bl


@attrs.frozen
class Slicot(bl.LyapunovSolver):
    """SLICOT's SB03MD: a Schur method for the discrete equation itself, one at a time."""

    def solve_stack(self, F: bl.Array, W: bl.Array) -> bl.Array:
        return np.array([_solve(f, w) for f, w in zip(F, W, strict=True)])


def _solve(F: bl.Array, W: bl.Array) -> bl.Array:
    # A Schur form is accurate only in norm, so first bring the states to like units.
    balanced, (scales, _) = matrix_balance(F, permute=False, separate=True)
    units = np.outer(scales, scales)
    _, _, X, shrink, *_ = sb03md57(balanced, C=-W / units, dico="D", trana="T")
    return np.asarray(units * X / shrink)
