"""The share of the feedforward that a set point gets, which is called its weight.

What an integrator sums while the error is positive, negative error must cancel. So under the whole
feedforward, which leaves the integrator nothing to do, every unclipped step overshoots.
"""

import numpy as np

from bisimlqr._support.arrays import Array, Index, solve, spectral_radius
from bisimlqr._support.batches import chunks
from bisimlqr._support.powers import decay_steps, sample_steps, states_at
from bisimlqr.controller.law import Law
from bisimlqr.controller.steady_states import signal_matrix
from bisimlqr.plants.stacks import Stacks, state_gain

_OVERSHOOT = 0.02
# Falling, so that the first of equals is the largest. A finer grid would put the peak on the edge
# of the band within which a response counts as settled.
_SHARES = np.arange(40, -1, -1) / 40


def set_point_weights(tasks: Stacks, gains: Array, labels: Index, law: Law) -> Array:
    """Groups × set points: the largest share at which no stable task overshoots by 2%.

    Where there is none, it is the share with the least overshoot. `law` has a row for each task.
    """
    structure = tasks._structure
    F = tasks.A - tasks.B @ state_gain(tasks, gains[labels])
    radii, (on_demands, on_memory) = spectral_radius(F), law.set_point_gains()
    H = signal_matrix(tasks._plants, list(structure.tracked))
    summed = np.pad(on_memory, ((0, 0), (H.shape[2], 0), (0, 0)))
    overshoots = np.zeros((len(gains), len(structure.tracked), len(_SHARES)))
    for group, j in np.ndindex(overshoots.shape[:2]):
        stable = np.flatnonzero((labels == group) & (radii < 1))
        for part in chunks(len(stable), 2**13 // tasks.n_states):
            k = stable[part]
            times = sample_steps(decay_steps(radii[k], tasks.n_states), 32)
            drives = summed[k, :, j], np.matvec(tasks.B[k], on_demands[k, :, j])
            bare, fed = (_step_response(F[k], drive, H[k, j], times) for drive in drives)
            # The response is bare + share·fed, so only points above 1 at either end can count.
            high = np.maximum(bare, bare + fed) > 1
            peaks = (bare[high] + _SHARES[:, None] * fed[high]).max(axis=1, initial=1)
            overshoots[group, j] = np.maximum(overshoots[group, j], peaks - 1)
    excess = np.where(overshoots < _OVERSHOOT, 0, overshoots.round(6))
    return np.asarray(_SHARES[excess.argmin(axis=2)])


def _step_response(F: Array, drive: Array, h: Array, times: Index) -> Array:
    """Tasks × times: h·x, where x⁺ = Fx + drive from x = 0."""
    rest = solve(np.eye(F.shape[1]) - F, drive[..., None])[..., 0]
    states = rest[:, None] - states_at(F, rest, times)
    return np.asarray(np.matvec(states[..., : h.shape[1]], h))
