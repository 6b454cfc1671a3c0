"""What the search for a shared gain has in common with that for each task's own gain.

A metric is held as T, with TTᵀ its inverse: in the coordinates z of a step Tz, it is I.
"""

from collections.abc import Callable

import numpy as np

from bisimlqr._support.arrays import Array, Mask

_LEVELS, _RECENT, _PATIENCE = 200, 3, 60


def whitenings(metrics: Array, noise: float) -> Array:
    """T for each metric, whatever the units. An eigenvalue below the share `noise` gives zeros."""
    diagonal = metrics.diagonal(axis1=-2, axis2=-1)[..., None]
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, vectors = np.linalg.eigh(np.nan_to_num(metrics * scale * scale.mT))
    values = np.where(values > noise * values[..., -1:], values, np.inf)
    return np.asarray(scale * vectors / np.sqrt(values)[..., None, :])


def bfgs_update(T: Array, step: Array, change: Array) -> Array:
    """T after the BFGS update for a step and the gradient's change, both in T's coordinates."""
    s, y = step[..., None], change[..., None]
    curvature = s.mT @ y
    return np.asarray(T + T @ s @ (s / np.sqrt(curvature * (s.mT @ s)) - y / curvature).mT)


def anneal(
    gains: Array,
    radii: Array,
    descend: Callable[[Mask, Array, Array], tuple[Array, Array]],
    headroom: float = 0.1,
) -> Array:
    """Lower the spectral radius of each of a stack of gains below 1, as far as that succeeds.

    Divided by a level above the radius, A and B give a stable loop, and lowering its cost pushes
    the radius down. The level follows. ``descend(rows, gains, levels)`` lowers those costs a
    little, and returns the new gains with their undivided radii. The first level is `headroom`
    above the radius: the more that is, the less the start matters.
    """
    best, least, levels = gains.copy(), radii.copy(), [(1 + headroom) * radii]
    gains, radii, going = gains.copy(), radii.copy(), np.isfinite(radii)
    while going.any() and len(levels) < _LEVELS:
        level = levels[-1]
        gains[going], radii[going] = descend(going, gains[going], level[going])
        better = radii < least
        best[better], least[better] = gains[better], radii[better]
        room = level - radii
        # Going on below 1 moves the gain away from the edge, so that it suits similar tasks too.
        going &= (level >= 1) & (room >= np.maximum(1e-4 * (level - 1), 1e-10))
        if len(levels) > _RECENT:  # give up where the level falls too slowly to reach 1
            going &= _PATIENCE * (levels[-1 - _RECENT] - level) / _RECENT >= least - 1
        levels.append(level - 0.8 * room)
    return best
