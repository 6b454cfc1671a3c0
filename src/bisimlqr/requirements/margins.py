"""Required margins: no singular value of T = D(S − I/2)D⁻¹ may rise above 1/α at any frequency."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, final

import attrs
import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index, poles
from bisimlqr._support.batches import chunks, join, put, take
from bisimlqr.lqr.behaviour import behaviour, input_scales, logs, phase_margins
from bisimlqr.lqr.evaluation import Evaluation, rows_of
from bisimlqr.registry import register
from bisimlqr.requirements.base import Constraints, Limit
from bisimlqr.tasks.lifted import at_plant_inputs
from bisimlqr.tasks.stacks import state_gain

_GRID = 24  # frequencies spread evenly in the logarithm, beside those at the poles
_NEAR = 0.5  # a peak below this share of the limit is left out
_REFINEMENTS = 12


class DiskMargin(Limit):
    """One value log(ασ) for each local peak σ of each singular value of T that is near 1/α."""

    @property
    @abstractmethod
    def disk(self) -> float:
        """The disk margin α that is required."""

    def constraints(self, point: Evaluation) -> Constraints:
        n, parts = point.F.shape[-1], []
        for part in chunks(len(point.tasks), 2**19 // ((_GRID + 2 * n) * n**2)):
            rows = np.arange(part.start, part.stop)
            loop = _Loop(rows_of(point, rows))
            peaks = _peaks(loop, _NEAR / self.disk)
            values = np.log(self.disk * peaks.heights)
            parts.append(Constraints(values, rows[peaks.tasks], loop.gradients(peaks)))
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
        m = B.shape[-1]
        D = input_scales(self.tasks)
        self.B, self.G = B / D.mT, D * G
        # dG = direct·dK·C. Behind a delay G only picks an entry of the queue, and this is 0.
        ones, zeros = (at_plant_inputs(self.tasks, np.full(gain.shape, k))[1] for k in (1.0, 0.0))
        self.direct = D * (ones - zeros)[..., :1] * np.eye(m, self.tasks.n_inputs)

    def samples(self, rows: Index, frequencies: Array) -> _Samples:
        """Every singular value at these frequencies, as frequencies × ranks."""
        heights, _, left, right = self._decomposed(rows, frequencies)
        slopes = (1j * np.exp(1j * frequencies)[:, None] * (left * right.mT).sum(axis=2)).real
        places = rows[:, None], np.arange(heights.shape[1]), frequencies[:, None]
        return _Samples(*np.broadcast_arrays(*places, heights, slopes))

    def gradients(self, peaks: _Samples) -> Array:
        """∇ log σ. At a peak the frequency's own shift has no effect."""
        rows, chosen = peaks.tasks, (np.arange(len(peaks.tasks)), peaks.ranks)
        _, Uh, left, right = self._decomposed(rows, peaks.frequencies)
        inputs = (left @ self.tasks.B[rows] - Uh @ self.direct[rows])[chosen]
        outputs = (self.tasks.C[rows] @ right).mT[chosen]
        return np.asarray(
            (inputs[:, :, None] * outputs[:, None]).real / peaks.heights[:, None, None]
        )

    def _decomposed(self, rows: Index, frequencies: Array) -> tuple[NDArray[Any], ...]:
        """σ and Uᴴ of T = UσVᴴ, and then UᴴG(zI − F)⁻¹ and (zI − F)⁻¹BV."""
        identity = np.eye(self.F.shape[-1])
        shifts = np.expm1(1j * frequencies)[:, None, None] * identity
        resolvent = np.linalg.inv(shifts - (self.F[rows] - identity))
        left = self.G[rows] @ resolvent
        U, heights, Vh = np.linalg.svd(np.eye(left.shape[1]) / 2 - left @ self.B[rows])
        Uh = U.conj().mT
        return heights, Uh, Uh @ left, resolvent @ (self.B[rows] @ Vh.conj().mT)


def _peaks(loop: _Loop, least: float) -> _Samples:
    """The local peaks that reach about `least`, found on a grid and refined by cubics."""
    grid = _grid(loop.F)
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


def _grid(F: Array) -> Array:
    """Rising frequencies from 0 to π for each loop. A narrow peak lies beside a pole."""
    s = logs(poles(F))
    lowest = np.abs(s).min(axis=1).clip(1e-14, 1) / 30
    spread = np.geomspace(lowest, 3.1, _GRID, axis=1)
    beside = np.abs(np.hstack((s.imag + s.real / 4, s.imag + 2 * s.real)))
    ends = np.broadcast_to([0, np.pi - 1e-4, np.pi], (len(F), 3))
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
