"""The backend ``numba``."""

import attrs
import numpy as np
from numpy.typing import NDArray

import bisimlqr as bl
from bisimlqr_numba.interior_point import TOLERANCE, Data, descend
from bisimlqr_numba.lanes import compiled, in_lanes
from bisimlqr_numba.lyapunov import NumbaLyapunov

_MOST_IN_LANES = 12  # rows of X; beyond, 16 Newton matrices no longer fit the cache


@attrs.frozen
class NumbaBackend(bl.Backend):
    """The interior-point method, compiled: 16 small problems at a time, or one large one."""

    def solve_stack(
        self, sdps: bl.CentredSdps, max_iterations: int | None
    ) -> tuple[bl.Array, NDArray[np.bool_]]:
        count, d, _ = sdps.C.shape
        stacks = [sdps.C, sdps.N, sdps.E, sdps.U, sdps.V, sdps.U.mT, sdps.V.mT]
        stacks = [in_lanes(X) if d <= _MOST_IN_LANES else X.copy() for X in stacks]
        X, errors = _solve_groups(tuple(stacks), max_iterations or 60)
        if d <= _MOST_IN_LANES:
            X, errors = (
                np.moveaxis(Y, -1, 1).reshape(-1, *Y.shape[1:3])[:count] for Y in (X, errors)
            )
        return X, errors[:, 0, 0] <= 2 * TOLERANCE

    def lyapunov_solver(self) -> bl.LyapunovSolver:
        return NumbaLyapunov()

    def estimate_seconds(self, size: int) -> float:
        return super().estimate_seconds(size) / 2


@compiled
def _solve_groups(stacks: tuple[bl.Array, ...], max_iterations: int) -> tuple[bl.Array, bl.Array]:
    C, N, E, U, V, Ut, Vt = stacks
    X, errors = np.empty_like(C), np.empty_like(C[:, :1, :1])
    first, second = np.empty_like(C[0]), np.empty_like(C[0])
    for k in range(len(C)):
        data = Data(C[k], N[k], E[k], U[k], V[k], Ut[k], Vt[k], first, second)
        best, error = descend(data, max_iterations)
        X[k], errors[k] = best, error[:, :1]
    return X, errors
