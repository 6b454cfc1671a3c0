"""The share of the feedforward that a set point gets, which is called its weight.

What an integrator sums while the error is positive, negative error must cancel. So under the whole
feedforward, which leaves the integrator nothing to do, every unclipped step overshoots.
"""

from typing import Any

import numpy as np

from bisimlqr._support.arrays import Array, Index, solve, spectral_radius
from bisimlqr._support.batches import chunks, take
from bisimlqr._support.powers import decay_steps, sample_steps, states_at
from bisimlqr.controller.law import Law, Tables, weights_of
from bisimlqr.controller.set_point_paths import set_point_paths
from bisimlqr.plants.stacks import Stacks, rows_at, state_gain

_OVERSHOOT = 0.02
# Falling, so that the first of equals is the largest. A finer grid would put the peak on the edge
# of the band within which a response counts as settled.
_SHARES = np.arange(40, -1, -1) / 40


def set_point_weights(tasks: Stacks, gains: Array, labels: Index, law: Law) -> Array:
    """Groups × set points: the largest share at which no stable task overshoots by 2%.

    Where there is none, it is the share with the least overshoot. Requirements on the response
    to a set point may then move it. `law` has a row for each task.
    """
    structure, paths = tasks._structure, set_point_paths(tasks, law)
    F = tasks.A - tasks.B @ state_gain(tasks, gains[labels])
    radii, fed = spectral_radius(F), paths.fed(tasks.B, gains[labels])
    overshoots = np.zeros((len(gains), len(structure.tracked), len(_SHARES)))
    for group, j in np.ndindex(overshoots.shape[:2]):
        stable = np.flatnonzero((labels == group) & (radii < 1))
        for part in chunks(len(stable), 2**13 // tasks.n_states):
            k = stable[part]
            times = sample_steps(decay_steps(radii[k], tasks.n_states), 32)
            drives = np.stack((paths.summed[k, j], fed[k, j]), axis=2)
            bare, whole = _step_responses(F[k], drives, paths.h[k, j], times)
            # The response is bare + share·whole, so a point counts only if it is high at an end.
            high = np.maximum(bare, bare + whole) > 1 + _OVERSHOOT / 2
            peaks = (bare[high] + _SHARES[:, None] * whole[high]).max(axis=1, initial=1)
            overshoots[group, j] = np.maximum(overshoots[group, j], peaks - 1)
    excess = np.where(overshoots < _OVERSHOOT, 0, overshoots.round(6))
    weights = np.asarray(_SHARES[excess.argmin(axis=2)])
    # Requirements lie in a higher layer.
    sheet: list[Any] = list(structure.requirements)
    if choose := next(filter(None, (one._weight_chooser for one in sheet)), None):
        usual = weights_of(structure, Tables(set_point_weights=weights), len(gains))[labels]
        for group in np.unique(labels[radii < 1]):
            k = np.flatnonzero((labels == group) & (radii < 1))
            own = take(paths._replace(weights=usual), k)
            weights[group] = choose(rows_at(tasks, k), gains[group].copy(), own)
    return weights


def _step_responses(F: Array, drives: Array, h: Array, times: Index) -> Array:
    """Drives × tasks × times: h·x, where x⁺ = Fx + drive from x = 0. A drive is a column."""
    rests = solve(np.eye(F.shape[1]) - F, drives)
    return np.moveaxis((h[:, None] - states_at(F.mT, h, times)) @ rests, 2, 0)
