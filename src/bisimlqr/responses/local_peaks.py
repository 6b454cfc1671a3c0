"""Every local peak of curves over frequency, where a level set gives only the highest.

A response is analytic as far as its nearest pole. So on a mesh whose spacing is a fraction of that
distance, its squared gain is close to a cubic between neighbours, however narrow a peak or a notch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.batches import join, put, take

_SPACING = 0.4  # over the distance to the nearest pole
_REFINEMENTS = 12

Curves: TypeAlias = Callable[[Index, Array], tuple[Array, Array]]
"""From bands and a frequency in each, to heights and their slopes as frequencies × curves."""


class Samples(NamedTuple):
    """Points on curves. A frequency is in radians per step."""

    bands: Index
    curves: Index
    frequencies: Array
    heights: Array
    slopes: Array


def sample_bands(curves: Curves, log_poles: NDArray[Any], low: Array, high: Array) -> Samples:
    """The curves on a mesh from `low` to `high` in each band, sorted by curve, band and frequency.

    `log_poles` is bands × poles.
    """
    count, n = log_poles.shape
    # A sloping limit is a power of ω, which is singular at 0 as if a pole were there.
    centres = np.column_stack((np.abs(log_poles.imag), np.zeros(count)))
    widths = np.column_stack((-log_poles.real, np.where(low > 0, low, np.pi))).clip(1e-15, np.pi)
    reach = int(np.arcsinh(np.pi / widths.min()) / _SPACING) + 1
    around = centres[..., None] + widths[..., None] * np.sinh(_SPACING * np.r_[-reach : reach + 1])
    distances = (around[..., None] - centres[:, None, None]) ** 2 + widths[:, None, None] ** 2
    around[distances.argmin(axis=3) != np.arange(n + 1)[:, None]] = np.nan
    even = np.tile(np.linspace(0, np.pi, 2 * n + 2), (count, 1))  # for the ripple of a delay
    mesh = np.hstack((around.reshape(count, -1), even))
    mesh[~((mesh > low[:, None]) & (mesh < high[:, None]))] = np.nan
    mesh = np.sort(np.column_stack((low, mesh, high)), axis=1)
    bands, _ = kept = np.nonzero(~np.isnan(mesh))
    heights, slopes = curves(bands, mesh[kept])
    m = heights.shape[1]
    labels = np.tile(bands, m), np.arange(m).repeat(len(bands)), np.tile(mesh[kept], m)
    return Samples(*labels, heights.T.ravel(), slopes.T.ravel())


@np.errstate(all="ignore")
def local_peaks(curves: Curves, samples: Samples, least: float = -np.inf) -> Samples:
    """The ends of each band and the peaks between them, of those that reach about `least`."""
    inside = (np.diff(samples.bands) == 0) & (np.diff(samples.curves) == 0)
    ends = ~np.append(inside, False) | ~np.append(False, inside)
    low, high = take(samples, slice(-1)), take(samples, slice(1, None))
    shares = (_summits(low, high) - low.frequencies) / np.diff(samples.frequencies)
    # A curve is level at 0 and π, where its end must not count twice.
    near = inside & (shares >= 1e-6 * ends[:-1]) & (shares <= 1 - 1e-6 * ends[1:])
    near &= np.maximum(low.heights, high.heights) > least
    low, high = take(low, near), take(high, near)
    peaks, summits = take(low, left := np.arange(len(low.bands))), _summits(low, high)
    for _ in range(_REFINEMENTS):
        if not len(left):
            break
        own = np.arange(len(left)), low.curves[left]
        heights, slopes = (X[own] for X in curves(low.bands[left], summits[left]))
        found = Samples(low.bands[left], low.curves[left], summits[left], heights, slopes)
        put(peaks, left, found)
        put(low, left[slopes > 0], take(found, slopes > 0))
        put(high, left[slopes <= 0], take(found, slopes <= 0))
        summits = _summits(low, high)
        left = left[np.abs((summits[left] - found.frequencies) * slopes) > 1e-13 * np.abs(heights)]
    return join([take(samples, ends & (samples.heights > least)), peaks])


def _summits(low: Samples, high: Samples) -> Array:
    """Where the cubic through two samples has a peak between them, or NaN."""
    width = high.frequencies - low.frequencies
    a, b = -width * low.slopes, -width * high.slopes
    middle = a + b + 3 * (high.heights - low.heights)
    root = np.sqrt(middle**2 - a * b)
    share = 1 - (b + root - middle) / (b - a + 2 * root)
    return np.where((share >= 0) & (share <= 1), low.frequencies + width * share, np.nan)
