"""The peak over frequency of ‖S − c·I‖, for a stack of stable loops with the sensitivity S.

A grid of frequencies would miss narrow peaks. The level-set method of Bruinsma and Steinbuch
(1990) cannot: eigenvalues tell it every frequency at which a level is crossed. It is written out
here so that all loops take their steps together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index, Mask, finite, solve
from bisimlqr._support.batches import chunks
from bisimlqr._support.frequency import frequency_responses
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.lyapunov.bases import in_basis, schur_bases

_ABOVE = 1 + 1e-6  # a level that no gain reaches is sought this far above the highest one found
_ROUNDS, _STARTS = 50, 8
_WIDTHS = (0.4, 0.1, 0.01)  # of the parabolas, in the logarithm of the frequency
_SLOW = 1e-3  # decay per step


class CutLoops(NamedTuple):
    """Closed loops, cut at the plant's inputs. The sensitivity is S = I − G(zI − F)⁻¹B."""

    F: Array
    B: Array
    G: Array
    log_poles: NDArray[Any]

    def scaled(self, scales: Array) -> "CutLoops":
        """The loops whose sensitivity is DSD⁻¹, where each row of `scales` is the diagonal of D."""
        return self._replace(B=self.B / scales[:, None], G=scales[..., None] * self.G)

    def responses(self, frequencies: Array, centre: float) -> NDArray[Any]:
        """S − centre·I at z = exp(jω), for loops × frequencies ω in radians per step."""
        moved = frequency_responses(self.F, self.B, self.G, frequencies)
        return np.asarray((1 - centre) * np.eye(self.B.shape[-1]) - moved)


class Peaks(NamedTuple):
    """For each loop a level that no gain exceeds, and the frequency of the highest gain found."""

    heights: Array
    frequencies: Array  # in radians per step


def likely_frequencies(loops: CutLoops) -> Array:
    """Peaks lie at or a little above the least damped poles, so each pair gives ω and 2ω."""
    s = loops.log_poles
    conjugates = s.imag < 0
    damped = np.argsort(-s.real / np.abs(s) + conjugates, axis=1)[:, :_STARTS]
    return np.asarray(np.take_along_axis(np.abs(s) * (1 + conjugates), damped, axis=1).clip(max=3))


@np.errstate(all="ignore")
def peak_gains(loops: CutLoops, centre: float, starts: Array | None = None) -> Peaks:
    """The peak of ‖S − centre·I‖: that of S for the centre 0, and that of T = I − S for 1.

    It is infinite where no level was shown to hold. `starts` are frequencies to search from.
    """
    F, B, G = _in_own_units(*loops[:3])
    # Only in a Schur basis do slow poles stand apart from fast ones, and a large gain not cancel.
    identity, slow = np.eye(F.shape[-1]), loops.log_poles.real.max(axis=1) > -_SLOW
    if (hard := (slow | (np.abs(F).max(axis=(1, 2)) > 1e3)) & finite(F)).any():
        change = F[hard] - identity
        T, back = schur_bases(change, np.ones(change.shape))
        F[hard], B[hard], G[hard] = _in_own_units(
            identity + in_basis(change, T, back), back @ B[hard], G[hard] @ T
        )
    # With s = (z − 1)/(z + 1), S − centre·I = D + C(sI − A)⁻¹B in continuous time.
    half = solve(F + identity, np.broadcast_to(identity, F.shape))
    A, C = half @ (F - identity), -2 * G @ half
    B, D = half @ B, (1 - centre) * np.eye(B.shape[-1]) + G @ half @ B

    def gains(frequencies: Array) -> Array:
        owners = np.arange(len(A)).repeat(frequencies.shape[1])
        return _gains_at(A, B, C, D, owners, frequencies.ravel()).reshape(frequencies.shape)

    starts = likely_frequencies(loops) if starts is None else starts
    where, inside = climb(gains, np.tan(starts / 2))
    heights = np.column_stack((inside, gains(np.zeros((len(A), 1))), norms(D)))
    where = np.select([heights.argmax(axis=1) == k for k in (0, 2)], [where, np.inf], 0.0)
    least = abs(1 - centre)  # the gain at z = ∞, which no peak of a stable loop is below
    peaks, moved = heights.max(axis=1).clip(min=least), G.any(axis=(1, 2))
    left = np.flatnonzero(np.isfinite(peaks) & moved)
    for _ in range(_ROUNDS):
        if not len(left):
            break
        levels = _ABOVE * peaks[left]
        rows, between = _between_crossings(A[left], B[left], C[left], D[left], levels, slow[left])
        found = _gains_at(A, B, C, D, rows := left[rows], between)
        np.maximum.at(peaks, rows, found)
        highest = found == peaks[rows]
        where[rows[highest]] = between[highest]
        left = left[peaks[left] > levels]
    peaks[left], peaks[np.isnan(peaks)] = np.inf, np.inf
    return Peaks(np.where(moved, _ABOVE * peaks, least), 2 * np.arctan(where))


def _in_own_units(F: Array, B: Array, G: Array) -> tuple[Array, Array, Array]:
    """Scale each state by its controllability Gramian, and drop those that no input moves."""
    reached = AUTO.solve_stack(F, B @ B.mT).diagonal(axis1=1, axis2=2)
    units = 2 ** np.round(np.log2(np.abs(reached)) / 2)[..., None]  # so that scaling is exact
    inverse = np.where(units > 0, 1 / units, 0)
    return inverse * F * units.mT, inverse * B, G * units.mT


@np.errstate(all="ignore")
def climb(gains: Callable[[Array], Array], starts: Array) -> tuple[Array, Array]:
    """A frequency near a local peak and its gain, by parabolic search from each row's best start.

    A gain costs a twentieth of a level's eigenvalues, and from the true peak one level is enough.
    """
    rows = np.arange(len(starts))
    tried, heights = starts, gains(starts)
    for width in _WIDTHS:
        best = rows, heights.argmax(axis=1)
        centre, middle = tried[best][:, None], heights[best][:, None]
        sides = centre * np.exp([-width, width])
        low, high = np.hsplit(gains(sides), 2)
        # Near a resonance, 1/height² is a parabola.
        a, b, c = low**-2, middle**-2, high**-2
        shift = np.nan_to_num((a - c) / np.abs(2 * (a + c) - 4 * b)).clip(-2, 2)
        vertex = centre * np.exp(width * shift)
        tried = np.hstack((centre, sides, vertex))
        heights = np.hstack((middle, low, high, gains(vertex)))
    return tried[rows, heights.argmax(axis=1)], heights.max(axis=1)


def _gains_at(A: Array, B: Array, C: Array, D: Array, rows: Index, frequencies: Array) -> Array:
    """‖D + C(jωI − A)⁻¹B‖ of the loop in each of `rows`, at its frequency."""
    heights, n = np.empty(len(rows)), A.shape[-1]
    for part in chunks(len(rows), 2**17 // n**2):
        k, shift = rows[part], 1j * frequencies[part, None, None] * np.eye(n)
        heights[part] = norms(D[k] + C[k] @ np.linalg.solve(shift - A[k], B[k]))
    return heights


def norms(X: NDArray[Any]) -> Array:
    """The spectral norm of each complex matrix, or infinity if it is not finite."""
    if X.shape[-1] == 1:
        return np.asarray(np.abs(X[..., 0, 0]))
    gram = X.conj().mT @ X  # its largest eigenvalue takes half the time of an SVD
    good = finite(gram)
    gram[~good] = 0
    return np.where(good, np.sqrt(np.linalg.eigvalsh(gram)[..., -1]), np.inf)


def _between_crossings(
    A: Array, B: Array, C: Array, D: Array, levels: Array, slow: Mask
) -> tuple[Index, Array]:
    """The row and a frequency for every band in which a loop's gain may exceed its level."""
    found = _crossings(A, B, C, D, levels)
    low = np.full(found.shape, np.nan)
    if slow.any():  # low frequencies drown in rounding, unless s is replaced by 1/s
        inverse = solve(A[slow], np.broadcast_to(np.eye(A.shape[-1]), A[slow].shape))
        B, C = inverse @ B[slow], C[slow]
        low[slow] = 1 / _crossings(inverse, B, -C @ inverse, D[slow] - C @ B, levels[slow])
    # A crossing next to 0 or to infinity is the most easily lost, so look beyond the outer ones.
    found = np.hstack((found, low))
    ends = np.fmin.reduce(found, axis=1) / 4, np.fmax.reduce(found, axis=1) * 4
    crossings = np.sort(np.column_stack((found, *ends)), axis=1)
    between = np.sqrt(crossings[:, 1:] * crossings[:, :-1])
    return np.nonzero(np.isfinite(between))[0], between[np.isfinite(between)]


def _crossings(A: Array, B: Array, C: Array, D: Array, levels: Array) -> Array:
    """The frequencies at which each loop's gain may cross its level, padded with NaN."""
    C, D = C / levels[:, None, None], D / levels[:, None, None]
    weighted = solve(np.eye(D.shape[-1]) - D.mT @ D, B.mT).mT
    closed, outputs = A + weighted @ D.mT @ C, solve(np.eye(D.shape[-1]) - D @ D.mT, C)
    values = np.linalg.eigvals(np.block([[closed, weighted @ B.mT], [-C.mT @ outputs, -closed.mT]]))
    # Crossings lie on the imaginary axis. A false one costs only time, so the test is generous.
    sizes = np.abs(values)
    near = np.abs(values.real) <= 0.01 * sizes + 1e-12 * sizes.max(axis=1, keepdims=True)
    return np.where(near & (values.imag > 0), values.imag, np.nan)
