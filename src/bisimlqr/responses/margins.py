"""Disk margins of a stack of stable loops: α = 1 / max over ω of ‖D(S − I/2)D⁻¹‖, at the best D.

D is fitted to a few frequencies, and those at which the scaled loop then peaks are added, until no
frequency is higher. The margin always comes from the level-set method, so it holds whatever D is.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index, finite
from bisimlqr._support.batches import chunks, join, put, take
from bisimlqr.responses.peaks import CutLoops, climb, likely_frequencies, norms, peak_gains
from bisimlqr.responses.scaling import HIGHEST_POWER, balance, minimize_norms, norm_floors, scaled

DISK_CENTRE = 0.5  # gain may rise and fall by the same factor
_ROUNDS = 60
_SETTLED = 1e-9  # the share by which a peak may exceed the frequencies that D was fitted to


class Scaling(NamedTuple):
    """Each loop's best D, its peak, and the singular values that keep it from being lower."""

    scales: Array  # the diagonal of D
    peaks: Array
    frequencies: Array  # loops × samples, in radians per step
    weights: Array  # loops × samples × singular values, the largest first; a loop's sum to 1


def disk_margins(loops: CutLoops) -> Array:
    """The disk margin of each loop."""
    return 1 / least_peaks(loops, DISK_CENTRE)


def least_peaks(loops: CutLoops, centre: float) -> Array:
    """The peak of ‖D(S − centre·I)D⁻¹‖ at each loop's best D."""
    single = loops.B.shape[-1] == 1
    return peak_gains(loops, centre).heights if single else best_scaling(loops, centre).peaks


@np.errstate(all="ignore")
def disk_floors(loops: CutLoops) -> Array:
    """A disk margin that each loop surely has, from a D that only balances it. That is quick."""
    d = balance(_samples(loops, likely_frequencies(loops), DISK_CENTRE))
    return 1 / peak_gains(loops.scaled(np.exp(d)), DISK_CENTRE).heights


def disk_ceilings(loops: CutLoops) -> Array:
    """A disk margin that no D can show to be exceeded."""
    best = best_scaling(loops)
    T = _samples(loops.scaled(best.scales), best.frequencies, DISK_CENTRE)
    return 1 / np.maximum(norm_floors(T, best.weights), DISK_CENTRE)


def best_scaling(loops: CutLoops, centre: float = DISK_CENTRE) -> Scaling:
    """The constant positive diagonal D with the least peak of ‖D(S − centre·I)D⁻¹‖."""
    n, m = loops.B.shape[1:]
    parts = chunks(len(loops.F), 2**18 // (m * max(n**2, m**3)))
    return join([_best_scaling(take(loops, part), centre) for part in parts])


@np.errstate(all="ignore")
def _best_scaling(loops: CutLoops, centre: float) -> Scaling:
    count, _, m = loops.B.shape
    kept, left = 3 * m, np.arange(count)  # an optimum rests on at most m frequencies
    likely = likely_frequencies(loops)
    even = np.linspace(0, np.pi, max(2, kept - likely.shape[1]))
    frequencies = np.hstack((likely, np.tile(even, (count, 1))))
    T = _samples(loops, frequencies, centre)
    d, first, last = balance(T), np.full(count, 10.0), np.full(count, 100.0)
    heights, shape = norms(scaled(T, d)), (count, kept, m)
    best = Scaling(np.exp(d), np.zeros(count), np.zeros(shape[:2]), np.zeros(shape))
    for rounds_left in reversed(range(_ROUNDS)):
        useful = np.arange(len(left))[:, None], _by_use(frequencies, heights)[:, :kept]
        frequencies, T = frequencies[useful], T[useful]
        d, weights = minimize_norms(T, d, first, last)
        some, heights = take(loops, left).scaled(np.exp(d)), norms(scaled(T, d))
        new, found = _nearby_peaks(some, centre, frequencies, weights)
        settled = (1 + _SETTLED) * heights.max(axis=1)
        done = ~(found.max(axis=1) > settled) & (last >= HIGHEST_POWER) | (not rounds_left)
        if done.any():  # unless the level sets find a peak elsewhere
            some = take(some, done)
            peaks = peak_gains(some, centre, frequencies[done, heights[done].argmax(axis=1), None])
            fitted = Scaling(np.exp(d[done]), peaks.heights, frequencies[done], weights[done])
            put(best, left[done], fitted)
            new[done, -1] = peaks.frequencies
            found[done, -1:] = norms(_samples(some, new[done, -1:], centre))
        going = ~done | (found.max(axis=1) > settled)
        if not len(left := left[going]):
            break
        # D need be no more exact than the frequencies are.
        error = (found.max(axis=1) / heights.max(axis=1) - 1)[going].clip(1 / HIGHEST_POWER, 0.1)
        first, last = np.minimum(last[going], 1 / error), np.fmin(HIGHEST_POWER, 1000 / error)
        added = _samples(take(loops, left), new[going], centre)
        d, T = d[going], np.hstack((T[going], added))
        frequencies, heights = (np.hstack(X)[going] for X in ((frequencies, new), (heights, found)))
    return best


def _samples(loops: CutLoops, frequencies: Array, centre: float) -> NDArray[Any]:
    """The responses. One that cannot be computed is 0, and so has no say in D."""
    T = loops.responses(frequencies, centre)
    return np.where(finite(T)[..., None, None], T, 0)


def _by_use(frequencies: Array, heights: Array) -> Index:
    """The samples in order: first those that are nearly highest, and far from any higher one."""
    ranks = np.argsort(np.argsort(-heights, axis=1, kind="stable"), axis=1)
    a, b = frequencies[:, :, None], frequencies[:, None]
    distances = np.where(ranks[:, None] < ranks[:, :, None], np.abs(a - b) / (a + b + 1e-300), 1)
    deficits = 1 + _SETTLED - heights / heights.max(axis=1, keepdims=True)
    return np.argsort(-distances.min(axis=2) / deficits, axis=1, kind="stable")


def _nearby_peaks(
    loops: CutLoops, centre: float, frequencies: Array, weights: Array
) -> tuple[Array, Array]:
    """The local peaks beside the m frequencies with the most weight, and their heights."""
    count, _, m = weights.shape
    heaviest = np.argsort(-weights[..., 0], axis=1, kind="stable")[:, :m]
    starts = np.take_along_axis(frequencies, heaviest, axis=1).reshape(-1, 1)
    each = take(loops, np.arange(count).repeat(m))
    where, heights = climb(
        lambda at: norms(_samples(each, 2 * np.arctan(at), centre)), np.tan(starts / 2)
    )
    return 2 * np.arctan(where).reshape(count, m), heights.reshape(count, m)
