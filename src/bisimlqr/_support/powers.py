"""The free response of a linear loop, at late times too."""

import numpy as np

from bisimlqr._support.arrays import Array, Index


def sample_steps(last: float, per_doubling: int = 256) -> Index:
    """Every step up to twice `per_doubling`, and then so many in each doubling of the time."""
    later = (np.arange(per_doubling, 2 * per_doubling) << k for k in range(1, 32))
    steps = np.concatenate([np.arange(2 * per_doubling), *later])
    return steps[: np.searchsorted(steps, max(last, 64))]


def decay_steps(radii: Array, n_states: int) -> float:
    """After how many steps the responses of stable loops have died away, down to rounding."""
    return float(40 / (1 - radii.max()) + 2 * n_states)


@np.errstate(all="ignore")
def states_at(F: Array, x0: Array, times: Index) -> Array:
    """Fᵗx₀ as tasks × times × states, by squaring, so that a late time costs little."""
    states, power = x0[:, None].repeat(len(times), axis=1), F.mT
    for bit in range(int(times.max()).bit_length()):
        odd = times >> bit & 1 == 1
        states[:, odd] = states[:, odd] @ power
        power = power @ power
    return states
