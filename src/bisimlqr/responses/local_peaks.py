"""Every local peak of curves over frequency, where a level set gives only the highest.

A response is analytic as far as its nearest pole. So on a mesh whose spacing is a fraction of that
distance, its squared gain is close to a cubic between neighbours, however narrow a peak or a notch.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.batches import join, take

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
    centres, widths = np.zeros((2, count, n + 1, 1))
    centres[:, :n, 0], widths[:, :n, 0] = np.abs(log_poles.imag), -log_poles.real
    widths[:, n, 0] = np.where(low > 0, low, np.pi)
    widths = np.minimum(np.maximum(widths, 1e-15), np.pi)
    reach = int(math.asinh(np.pi / widths.min()) / _SPACING) + 1
    around = centres + widths * np.sinh(_SPACING * np.arange(-reach, reach + 1))
    inside = (around > low[:, None, None]) & (around < high[:, None, None])
    (bands, owners, _), around = inside.nonzero(), around[inside]
    distances = (around[:, None] - centres[bands, :, 0]) ** 2 + widths[bands, :, 0] ** 2
    nearest = distances.argmin(axis=1) == owners
    even = np.pi / (2 * n + 1) * np.arange(2 * n + 2)  # for the ripple of a delay
    rows, indices = ((even > low[:, None]) & (even < high[:, None] - 1e-9)).nonzero()
    bands = np.concatenate((bands[nearest], rows, np.arange(2 * count) % count))
    mesh = np.concatenate((around[nearest], even[indices], low, high))
    order = np.lexsort((mesh, bands))
    heights, slopes = curves(bands := bands[order], mesh := mesh[order])
    m = heights.shape[1]
    labels = np.concatenate([bands] * m), np.arange(m).repeat(len(mesh)), np.concatenate([mesh] * m)
    return Samples(*labels, heights.T.ravel(), slopes.T.ravel())


@np.errstate(all="ignore")
def local_peaks(
    curves: Curves, samples: Samples, least: float = -np.inf, rise: float = 1e-13
) -> Samples:
    """The ends of each band and the peaks between them, of those that reach about `least`.

    A peak's last step is taken on trust, once it promises less than the share `rise` of the height.
    """
    bands, ranks, points = samples.bands, samples.curves, np.array(samples[2:])
    ends, tall = np.ones(len(bands) + 1, bool), samples.heights > least
    ends[1:-1] = (bands[1:] != bands[:-1]) | (ranks[1:] != ranks[:-1])
    [indices] = (~ends[1:-1] & (tall[:-1] | tall[1:])).nonzero()
    ends = ends[1:] | ends[:-1]
    shares = _summits(points[:, indices], points[:, indices + 1])
    # A curve is level at 0 and π, where its end must not count twice.
    near = (shares >= 1e-6 * ends[indices]) & (shares <= 1 - 1e-6 * ends[indices + 1])
    indices, shares = indices[near], shares[near]
    low, high = points[:, indices], points[:, indices + 1]
    summits, left, last = low[0] + shares * (high[0] - low[0]), indices, np.nan * low
    for _ in range(_REFINEMENTS):
        if not len(left):
            break
        own, (heights, slopes) = (np.arange(len(left)), ranks[left]), curves(bands[left], summits)
        found = at, heights, slopes = summits, heights[own], slopes[own]
        low, high = np.where(slopes > 0, found, low), np.where(slopes > 0, high, found)
        # The secant of the last two slopes is far nearer than a cubic with one distant end.
        summits = at - slopes * (at - last[0]) / (slopes - last[2])
        if np.count_nonzero(astray := ~((low[0] <= summits) & (summits <= high[0]))):
            summits = np.where(astray, low[0] + _summits(low, high) * (high[0] - low[0]), summits)
        promised, last = (summits - at) * slopes, np.array(found)
        going = np.abs(promised) > np.where(astray, 1e-13, rise) * np.abs(heights)
        points[:, left] = np.where(going | astray, last, (summits, heights + promised / 2, slopes))
        left, summits = left[going], summits[going]
        low, high, last = low[:, going], high[:, going], last[:, going]
    peaks = Samples(bands[indices], ranks[indices], *points[:, indices])
    return join([take(samples, ends & tall), peaks])


def _summits(low: Array, high: Array) -> Array:
    """How far from one sample to the next their cubic has a peak, or NaN.

    The rows are frequencies, heights and slopes.
    """
    width = low[0] - high[0]
    a, b = width * low[2], width * high[2]
    middle = a + b + 3 * (high[1] - low[1])
    root = np.sqrt(middle**2 - a * b)
    share = 1 - (b + root - middle) / (b - a + 2 * root)
    return np.where((share >= 0) & (share <= 1), share, np.nan)
