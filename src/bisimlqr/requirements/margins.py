"""Required margins: no singular value of T = D(S − I/2)D⁻¹ may rise above 1/α at any frequency.

D is each plant's best constant diagonal, so it moves with the gain.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, final

import attrs
import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index, poles
from bisimlqr._support.batches import chunks, join, put, take
from bisimlqr.lqr.evaluation import Evaluation, rows_of
from bisimlqr.plants.lifting import at_plant_inputs
from bisimlqr.plants.stacks import state_gain
from bisimlqr.registry import register
from bisimlqr.requirements.base import Constraints, Limit
from bisimlqr.responses.behaviour import behaviour, logs, phase_margins
from bisimlqr.responses.margins import Scaling, best_scaling
from bisimlqr.responses.peaks import CutLoops

_GRID = 24  # frequencies spread evenly in the logarithm, beside those at the poles
_NEAR = 0.5  # a peak below this share of the limit is left out
_REFINEMENTS = 12
_RESCALING = 0.1  # how far log D is taken to move in one step of a design


class DiskMargin(Limit):
    """One value log(ασ) for each local peak σ of each singular value of T that is near 1/α.

    With several inputs, a task's largest value is that of its best D, where peaks often tie.
    """

    @property
    @abstractmethod
    def disk(self) -> float:
        """The disk margin α that is required."""

    def constraints(self, point: Evaluation) -> Constraints:
        n, parts = point.F.shape[-1], []
        for part in chunks(len(point.tasks), 2**19 // ((_GRID + 2 * n) * n**2)):
            rows = np.arange(part.start, part.stop)
            found = _Loop(rows_of(point, rows)).log_peaks(_NEAR / self.disk)
            values = found.values + math.log(self.disk)
            parts.append(Constraints(values, rows[found.tasks], found.gradients))
        return join(parts)


@final
@register("min-phase-margin")
@attrs.frozen(kw_only=True)
class MinPhaseMargin(DiskMargin):
    """All inputs at once may lag or lead by `limit` degrees."""

    figure: ClassVar[str] = "phase margin"
    unit: ClassVar[str] = " degrees"
    span: ClassVar[tuple[float, float]] = (0, 90)
    reason: ClassVar[str] = "It is a disk margin, and 90 degrees is that of no gain."

    limit: float = 30.0

    @property
    def disk(self) -> float:
        return 2 * math.tan(math.radians(self.limit) / 2)

    def figures(self, loops: Evaluation) -> Array:
        return phase_margins(behaviour(loops).disk_margins)


@final
@register("min-gain-margin")
@attrs.frozen(kw_only=True)
class MinGainMargin(DiskMargin):
    """All inputs at once may be too strong or too weak by the factor `limit`."""

    figure: ClassVar[str] = "gain margin"
    span: ClassVar[tuple[float, float]] = (1, math.inf)
    reason: ClassVar[str] = "It is a factor: 6 dB is 2."

    limit: float = 2.0

    @property
    def disk(self) -> float:
        return 2 * (self.limit - 1) / (self.limit + 1)

    @np.errstate(divide="ignore")
    def figures(self, loops: Evaluation) -> Array:
        disks = behaviour(loops).disk_margins
        return (2 + disks) / (2 - disks)


class _Samples(NamedTuple):
    """Points on the curves of singular values. A frequency is in radians per step."""

    tasks: Index
    ranks: Index  # 0 for the largest singular value
    frequencies: Array
    heights: Array
    slopes: Array

    def each(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> "_Samples":
        return _Samples(*map(change, self))


class _Loop:
    """T(z) = I/2 − G(zI − F)⁻¹B of each task, cut at the plant's inputs and scaled by D."""

    def __init__(self, point: Evaluation) -> None:
        self.tasks, self.F = point.tasks, point.F
        gain = np.broadcast_to(state_gain(self.tasks, point.gain), self.tasks.B.mT.shape)
        B, G = at_plant_inputs(self.tasks, gain)
        m, self.log_poles = B.shape[-1], logs(poles(self.F))
        self.scaling = best_scaling(CutLoops(self.F, B, G, self.log_poles)) if m > 1 else None
        D = self.scaling.scales[..., None] if self.scaling else np.ones((1, 1, 1))
        self.B, self.G = B / D.mT, D * G
        # dG = direct·dK·C. Behind a delay G only picks an entry of the queue, and this is 0.
        ones, zeros = (at_plant_inputs(self.tasks, np.full(gain.shape, k))[1] for k in (1.0, 0.0))
        self.direct = D * (ones - zeros)[..., :1] * np.eye(m, self.tasks.n_inputs)

    def log_peaks(self, least: float) -> Constraints:
        """The values log σ of the peaks that reach about `least`, and their gradients in K."""
        peaks = _peaks(self, least)
        gradients, slopes = self.gradients(peaks)
        values = np.log(peaks.heights)
        if not self.scaling:
            return Constraints(values, peaks.tasks, gradients)
        # A peak that D can lower does not bind by itself, and would stop the design short.
        values -= _RESCALING * np.abs(slopes).sum(axis=1)
        best = self._at_best_scaling(self.scaling)
        return join([best, Constraints(values, peaks.tasks, gradients)])

    def _at_best_scaling(self, scaling: Scaling) -> Constraints:
        """Each task's least log σ over D. Under the weights, the shift of D has no effect."""
        rows, places, ranks = used = np.nonzero(scaling.weights > 1e-12)
        frequencies, weights = scaling.frequencies[rows, places], scaling.weights[used]
        samples = self.samples(rows, frequencies)
        samples = take(samples, samples.ranks == ranks[:, None])
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        values = np.add.reduceat(weights * np.log(samples.heights), firsts)
        gradients = np.add.reduceat(weights[:, None, None] * self.gradients(samples)[0], firsts)
        return Constraints(values, rows[firsts], gradients)

    def samples(self, rows: Index, frequencies: Array) -> _Samples:
        """Every singular value at these frequencies, as frequencies × ranks."""
        heights, _, _, left, right = self._decomposed(rows, frequencies)
        slopes = (1j * np.exp(1j * frequencies)[:, None] * (left * right.mT).sum(axis=2)).real
        places = rows[:, None], np.arange(heights.shape[1]), frequencies[:, None]
        return _Samples(*np.broadcast_arrays(*places, heights, slopes))

    def gradients(self, peaks: _Samples) -> tuple[Array, Array]:
        """∇ log σ in K and in log D. At a peak the frequency's own shift has no effect."""
        rows, chosen = peaks.tasks, (np.arange(len(peaks.tasks)), peaks.ranks)
        _, Uh, Vh, left, right = self._decomposed(rows, peaks.frequencies)
        inputs = (left @ self.tasks.B[rows] - Uh @ self.direct[rows])[chosen]
        outputs = (self.tasks.C[rows] @ right).mT[chosen]
        in_gain = (inputs[:, :, None] * outputs[:, None]).real / peaks.heights[:, None, None]
        return in_gain, np.abs(Uh[chosen]) ** 2 - np.abs(Vh[chosen]) ** 2

    def _decomposed(self, rows: Index, frequencies: Array) -> tuple[NDArray[Any], ...]:
        """σ, Uᴴ and Vᴴ of T = UσVᴴ, and then UᴴG(zI − F)⁻¹ and (zI − F)⁻¹BV."""
        identity = np.eye(self.F.shape[-1])
        shifts = np.expm1(1j * frequencies)[:, None, None] * identity
        resolvent = np.linalg.inv(shifts - (self.F[rows] - identity))
        left = self.G[rows] @ resolvent
        U, heights, Vh = np.linalg.svd(np.eye(left.shape[1]) / 2 - left @ self.B[rows])
        Uh = U.conj().mT
        return heights, Uh, Vh, Uh @ left, resolvent @ (self.B[rows] @ Vh.conj().mT)


def _peaks(loop: _Loop, least: float) -> _Samples:
    """The local peaks that reach about `least`, found on a grid and refined by cubics."""
    grid = _grid(loop.log_poles)
    samples = loop.samples(np.arange(len(grid)).repeat(grid.shape[1]), grid.ravel())
    curves = samples.each(lambda X: X.reshape(*grid.shape, -1))
    low, high = curves.each(lambda X: X[:, :-1]), curves.each(lambda X: X[:, 1:])
    inside = np.isfinite(_summits(low, high))
    # Each curve is even about 0 and π, so one that falls away from there has a peak there.
    inside[:, 0], inside[:, -1] = high.slopes[:, 0] <= 0, low.slopes[:, -1] > 0
    near = inside & (np.maximum(low.heights, high.heights) > least)
    low, high = take(low, near), take(high, near)
    peaks, higher = low.each(np.copy), high.heights > low.heights
    put(peaks, higher, take(high, higher))
    left = np.flatnonzero((low.frequencies > 0) & (high.frequencies < np.pi))
    for _ in range(_REFINEMENTS):
        summits = _summits(low, high)
        moved = np.abs((summits - peaks.frequencies) * peaks.slopes)
        if not len(left := left[moved[left] > 1e-12 * peaks.heights[left]]):
            break
        found = loop.samples(low.tasks[left], summits[left])
        found = take(found, found.ranks == low.ranks[left, None])
        rising, higher = found.slopes > 0, found.heights > peaks.heights[left]
        put(low, left[rising], take(found, rising))
        put(high, left[~rising], take(found, ~rising))
        put(peaks, left[higher], take(found, higher))
    return peaks


def _grid(s: NDArray[Any]) -> Array:
    """Rising frequencies from 0 to π for each loop. A narrow peak lies beside a pole s."""
    lowest = np.abs(s).min(axis=1).clip(1e-14, 1) / 30
    spread = np.geomspace(lowest, 3.1, _GRID, axis=1)
    beside = np.abs(np.hstack((s.imag + s.real / 4, s.imag + 2 * s.real)))
    ends = np.broadcast_to([0, np.pi - 1e-4, np.pi], (len(s), 3))
    return np.sort(np.hstack((ends, spread, beside.clip(lowest[:, None], np.pi - 1e-4))), axis=1)


@np.errstate(all="ignore")
def _summits(low: _Samples, high: _Samples) -> Array:
    """Where a peak lies between samples, or NaN. A cubic fits 1/σ², a parabola at a resonance."""
    width = high.frequencies - low.frequencies
    a, b = (-2 * width * end.slopes / end.heights**3 for end in (low, high))
    middle = a + b - 3 * (high.heights**-2 - low.heights**-2)
    root = np.sqrt(middle**2 - a * b)
    share = 1 - (b + root - middle) / (b - a + 2 * root)
    return np.where((share >= 0) & (share <= 1), low.frequencies + width * share, np.nan)
