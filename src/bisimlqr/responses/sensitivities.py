"""The singular values of D(S − centre·I)D⁻¹ at the plant's input, against a limit with corners.

The centre is 0 for S, 1 for T = I − S, and ½ for a disk margin.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index, solve
from bisimlqr._support.batches import chunks, join, take
from bisimlqr._support.frequency import resolvents
from bisimlqr._support.units import Corners
from bisimlqr.lqr.evaluation import Evaluation, rows_of, stable_loops
from bisimlqr.responses.behaviour import cut_loops, logs
from bisimlqr.responses.local_peaks import Curves, Samples, local_peaks, sample_bands
from bisimlqr.responses.margins import Scaling, least_peaks
from bisimlqr.responses.peaks import CutLoops, norms
from bisimlqr.responses.scaling import HIGHEST_POWER, balance, minimize_norms, scaled

_ROUNDS = 20  # of fitting D
_RISE = 1e-6  # for a design, which takes only the frequencies from here
_TOP, _PARTS = 0.98, 8  # above this share of a band's highest sample, an interval is cut in parts


class LimitPeaks(NamedTuple):
    """Local peaks of a singular value over its limit. A frequency is in radians per step."""

    tasks: Index
    ranks: Index  # 0 for the largest singular value
    frequencies: Array
    ratios: Array


def highest_gains(loops: Evaluation, centre: float) -> Array:
    """Each loop's peak over all frequencies, at its best D. It is infinite for an unstable one."""
    peaks, stable = np.full(len(loops.tasks), np.inf), np.flatnonzero(stable_loops(loops))
    for part in chunks(len(stable), 2**18 // loops.F[0].size):
        peaks[stable[part]] = least_peaks(cut_loops(rows_of(loops, stable[part])), centre)
    return peaks


def limit_at(corners: Corners, frequencies: Array) -> Array:
    """The limit at frequencies between its first and last corner, in the unit of those."""
    if len({gain for _, gain in corners}) == 1:
        return np.full(frequencies.shape, corners[0][1])
    ends, gains = np.log(np.clip(corners, 1e-300, 1e300)).T
    return np.asarray(np.exp(np.interp(np.log(frequencies.clip(min=1e-300)), ends, gains)))


def limit_peaks(
    loops: CutLoops, centre: float, corners: Corners, dt: Array, least: float | None = None
) -> LimitPeaks:
    """The corners and the local peaks between them: all, or those that reach about `least`."""
    n, m = loops.B.shape[1:]
    parts = chunks(len(dt), 2**12 // (n**2 * m * (len(corners) - 1)))
    if len(parts) == 1:
        return _limit_peaks(loops, centre, corners, dt, least)
    found = [_limit_peaks(take(loops, part), centre, corners, dt[part], least) for part in parts]
    each = zip(found, parts, strict=True)
    return join([one._replace(tasks=one.tasks + part.start) for one, part in each])


def _limit_peaks(
    loops: CutLoops, centre: float, corners: Corners, dt: Array, least: float | None
) -> LimitPeaks:
    table, singular_values = np.array(corners), SingularValues(loops, centre)
    ends = dt[:, None] * table[:, 0]
    tasks, lines = (ends[:, :-1] < np.pi).nonzero()
    low, high = ends[tasks, lines], np.minimum(ends[tasks, lines + 1], np.pi)
    if not (level := len({gain for _, gain in corners}) == 1):
        spans, rises = np.diff(np.log(table.clip(1e-300, 1e300)), axis=0).T
        exponents, firsts = (rises / spans)[lines], table[lines, 1]

    def curves(bands: Index, frequencies: Array) -> tuple[Array, Array]:
        heights, slopes = singular_values(tasks[bands], frequencies)
        if level:
            return (heights / corners[0][1]) ** 2, 2 / corners[0][1] ** 2 * heights * slopes
        above, power = frequencies.clip(min=1e-300), exponents[bands]
        limits = (firsts[bands] * (above / low[bands].clip(min=1e-300)) ** power)[:, None]
        ratios = heights / limits
        return ratios**2, 2 * ratios * (slopes / limits - (power / above)[:, None] * ratios)

    mesh = sample_bands(curves, logs(1 + singular_values.shifts)[tasks], low, high)
    if len(singular_values.direct) > 1:
        mesh = _finer_at_tops(curves, mesh)
    peaks = local_peaks(curves, mesh, least**2, _RISE) if least else local_peaks(curves, mesh)
    return LimitPeaks(tasks[peaks.bands], peaks.curves, peaks.frequencies, np.sqrt(peaks.heights))


def _finer_at_tops(curves: Curves, mesh: Samples) -> Samples:
    """More samples of the largest singular value, near its highest in each band.

    Where two nearly meet they bend, with no pole near. A design flattens the top and makes them
    meet, so one interval may hold two peaks.
    """
    bands, _, at, heights, _ = take(mesh, mesh.curves == 0)
    highest = np.maximum.reduceat(heights, np.flatnonzero(np.diff(bands, prepend=-1)))
    high = heights > _TOP * highest[bands]
    [k] = ((high[:-1] | high[1:]) & (bands[:-1] == bands[1:])).nonzero()
    at = (at[k, None] + np.diff(at)[k, None] * np.arange(1, _PARTS) / _PARTS).ravel()
    heights, slopes = curves(bands := bands[k].repeat(_PARTS - 1), at)
    mesh = join([mesh, Samples(bands, 0 * bands, at, heights[:, 0], slopes[:, 0])])
    return take(mesh, np.lexsort((mesh.frequencies, mesh.bands, mesh.curves)))


@functools.lru_cache(maxsize=1)
def _modes(entries: bytes, n: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The eigenvalues and vectors of F − I. The lines of a sheet ask for the same ones in turn."""
    return np.linalg.eig(np.frombuffer(entries).reshape(-1, n, n) - np.eye(n))


class SingularValues:
    """Every singular value and its slope in ω, as frequencies × ranks."""

    @np.errstate(all="ignore")
    def __init__(self, loops: CutLoops, centre: float) -> None:
        (count, n, m), self.loops = loops.B.shape, loops
        self.direct = (1 - centre) * np.eye(m)
        self.shifts, V = _modes(loops.F.tobytes(), n)
        # Partial fractions make a frequency cheap, unless poles nearly meet and their terms cancel.
        residues = (loops.G @ V).mT[..., None] * solve(V, loops.B)[:, :, None]
        sizes = np.abs(residues).max(axis=(2, 3)) / (1 - np.abs(1 + self.shifts))
        self.residues = residues.reshape(count, n, -1) if np.abs(sizes).max() < 1e5 else None

    def __call__(self, rows: Index, frequencies: Array) -> tuple[Array, Array]:
        shifts, (F, B, G, _) = np.expm1(1j * frequencies), self.loops
        if self.residues is None:
            inverses = resolvents(F[rows], frequencies)
            left, right = G[rows] @ inverses, inverses @ B[rows]
            moved, rates = left @ B[rows], left @ right
        else:
            terms, residues = 1 / (shifts[:, None] - self.shifts[rows]), self.residues[rows]
            if len(self.direct) == 1:
                parts = terms * residues[..., 0]
                T, rates = self.direct[0] - parts.sum(axis=1), (parts * terms).sum(axis=1)
                turns = np.sign(T).conj() * rates * (1 + shifts)
                return np.abs(T)[:, None], -turns.imag[:, None]
            shape = -1, *self.direct.shape
            moved, rates = ((X[:, None] @ residues).reshape(shape) for X in (terms, terms**2))
        T = self.direct - moved
        squares, V = np.linalg.eigh(T.conj().mT @ T)  # which takes half the time of an SVD
        heights = np.sqrt(np.maximum(squares, 1e-16 * squares[:, -1:] + 1e-300))
        turns = np.vecdot((T @ V).mT, (rates @ V).mT) * (1 + shifts[:, None])
        turns[shifts.imag < 1e-15] = 0  # at 0 and π, where values that tie have no own vectors
        return heights[:, ::-1], -(turns.imag / heights)[:, ::-1]


def svd(T: NDArray[Any]) -> tuple[NDArray[Any], Array, NDArray[Any]]:
    """U, σ and Vᴴ. For one input LAPACK's overhead would be most of the time."""
    return (np.sign(T), np.abs(T[:, 0]), np.ones(T.shape)) if T.shape[1] == 1 else np.linalg.svd(T)


def scaling_under(loops: CutLoops, centre: float, corners: Corners, dt: Array) -> Scaling:
    """Each loop's D with the least peak of the largest singular value over the limit.

    D is fitted to some frequencies, and those at which the scaled loop then peaks are added.
    """
    count, _, m = loops.B.shape
    d: Array = np.zeros((count, m))
    weights: Array = np.empty((count, 0, m))
    frequencies, T = np.empty((count, 0)), np.empty((count, 0, m, m), np.complex128)
    for done in range(_ROUNDS + 1):
        peaks = limit_peaks(loops.scaled(np.exp(d)), centre, corners, dt)
        peaks = take(peaks, np.lexsort((-peaks.ratios, peaks.tasks)))
        firsts = np.searchsorted(peaks.tasks, np.arange(count + 1))
        highest = peaks.ratios[firsts[:-1]]
        fitted = norms(scaled(T, d)).max(axis=1, initial=-1)
        if m == 1 or done == _ROUNDS or (highest <= (1 + 1e-9) * fitted).all():
            break
        tops = np.minimum(firsts[:-1, None] + np.arange(m + 1), firsts[1:, None] - 1)
        new, powers = peaks.frequencies[tops], np.full((count, 2), [10, HIGHEST_POWER])
        limits = limit_at(corners, new / dt[:, None])[..., None, None]
        T = np.hstack((T, loops.responses(new, centre) / limits))
        frequencies = np.hstack((frequencies, new))
        d, weights = minimize_norms(T, d if done else balance(T), *powers.T)
    return Scaling(np.exp(d), highest, frequencies, weights)
