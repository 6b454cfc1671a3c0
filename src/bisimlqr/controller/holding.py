"""Anti-windup by holding the integrators, which is also called conditional integration.

An increment v of the integrators changes the demand w by d = Gv. An input is *blocked* if that
drives its demand further beyond its limit. While at least as many inputs are free as there are
integrators, v is added. Otherwise the blocked entries of d are set to 0, and the least-squares
solution of Gv = d is added. Unlike a reset, this remembers nothing of what was clipped.
"""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, equilibration, solve
from bisimlqr.controller.anti_windup import cell_points, cells_per_variable, memory_dynamics
from bisimlqr.structure.structure import Structure
from bisimlqr.structure.wiring import wiring_of

DEPENDENT = 1e-10  # the squared sine of a column's angle to the others; a float still resolves it


class Hold(NamedTuple):
    """The integrators' indices in the memory, and G for each of a stack of controllers."""

    integrators: Index
    G: Array

    def select(self, rows: Index) -> "Hold":
        """For these controllers."""
        return Hold(self.integrators, self.G[rows])

    def apply(self, increments: Array, excess: Array) -> None:
        """Change the memory's increments in place, where w − u is `excess`."""
        d = np.matvec(self.G, increments[:, self.integrators])
        blocked = excess * d > 0
        rows = np.flatnonzero(blocked.sum(axis=1) > max(d.shape[1] - len(self.integrators), 0))
        allowed = np.where(blocked, 0, d)[rows]
        v = least_squares(self.G[rows], allowed) if allowed.any() else 0
        increments[rows[:, None], self.integrators] = v


def least_squares(G: Array, d: Array) -> Array:
    """By modified Gram-Schmidt, as in C. A column that depends on earlier ones gets 0."""
    k, columns = G.shape[2], np.concatenate((G.mT, d[:, None]), axis=1)
    least, shares = DEPENDENT * (columns**2).sum(axis=2), np.zeros((len(G), k, k + 1))
    for j in range(k):
        column, later = columns[:, j], columns[:, j + 1 :]
        size = (column**2).sum(axis=1)
        size[size <= least[:, j]] = np.inf
        shares[:, j, j + 1 :] = np.matvec(later, column) / size[:, None]
        later -= shares[:, j, j + 1 :, None] * column[:, None]
    v = shares[:, :, k]
    for j in reversed(range(k)):
        v[:, :j] -= shares[:, :j, j] * v[:, j, None]
    return v


def row_scales(gains: Array) -> Array:
    """Groups × rows of the gain: factors that free a take-over's least squares of their units."""
    return np.asarray(equilibration(np.abs(gains))[0][..., 0])


def hold_gains(structure: Structure, gains: Array, L: Array | None) -> Array:
    """G as groups × pages × actuators × integrators. A page is a term of the schedule.

    With own states, a page is a cell of the table L, and G is the effect on the demand once those
    have settled: the direct effect depends on their coordinates, and can have the wrong sign.
    The rows are scaled so that the inputs' units do not decide the least squares.
    """
    k, m = len(structure.integrated), gains.shape[1] - structure.order
    if L is None:
        columns = wiring_of(structure, m).columns[:, len(structure.sensors) :]
        terms = gains.reshape(len(gains), m, structure.n_terms, -1).swapaxes(1, 2)
        G = -terms @ columns[:, structure.integrators]
    else:
        middles = cell_points(structure, cells_per_variable(structure, L))[:, :1]
        A, C = (X[:, :, 0] for X in memory_dynamics(structure, gains, middles))
        clipped = (A[..., k:, :] - L @ C).reshape(-1, structure.order, A.shape[-1])
        settled = solve(np.eye(structure.order) - clipped[..., k:], clipped[..., :k])
        G = C[..., :k] + C[..., k:] @ np.nan_to_num(settled).reshape(*L.shape[:3], k)
    return np.asarray(equilibration(np.abs(G).max(axis=1))[0][:, None] * G)
