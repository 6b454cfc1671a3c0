"""Frequency responses of stacks of sampled systems. A frequency ω is in radians per step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, solve


def shifted(F: Array, frequencies: Array) -> NDArray[Any]:
    """ZI − F at z = exp(jω). Both are taken from I first, or fast sampling would cost digits."""
    identity = np.eye(F.shape[-1])
    return np.asarray(np.expm1(1j * frequencies)[..., None, None] * identity - (F - identity))


def resolvents(F: Array, frequencies: Array) -> NDArray[Any]:
    """(zI − F)⁻¹, with one frequency for each F."""
    return np.linalg.inv(shifted(F, frequencies))


def frequency_responses(F: Array, B: Array, G: Array, frequencies: Array) -> NDArray[Any]:
    """G(zI − F)⁻¹B, for systems × frequencies. It is NaN at a pole."""
    (n, m), count = B.shape[1:], frequencies.shape[1]
    states = solve(shifted(F[:, None], frequencies).reshape(-1, n, n), B.repeat(count, axis=0))
    return np.asarray(G[:, None] @ states.reshape(*frequencies.shape, n, m))
