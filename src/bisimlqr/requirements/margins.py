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

from bisimlqr._support.arrays import Array, Index, poles, solve
from bisimlqr._support.batches import chunks, join, put, take
from bisimlqr.lqr.evaluation import Evaluation, rows_of
from bisimlqr.plants.lifting import at_plant_inputs
from bisimlqr.plants.stacks import state_gain, within_mask
from bisimlqr.registry import register
from bisimlqr.requirements.base import Constraints, Limit
from bisimlqr.responses.behaviour import behaviour, gains_in, logs, phase_margins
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
        if point.tasks._layout.n_actuators == 1:
            return self._with_variables(point, self._best_variables(point))[0]
        scaling = best_scaling(_cut(point))
        found, slopes = self._with_variables(point, np.log(scaling.scales))
        best = _Loop(point, np.log(scaling.scales)).at_best_scaling(scaling)
        # A peak that D can lower does not bind by itself, and would stop the design short.
        found = found._replace(values=found.values - _RESCALING * np.abs(slopes).sum(axis=1))
        return join([best._replace(values=best.values + math.log(self.disk)), found])

    def _best_variables(self, loops: Evaluation) -> Array:
        """Log D, which a search moves together with the gain. One input needs none."""
        if loops.tasks._layout.n_actuators == 1:
            return np.empty((len(loops.tasks), 0))
        return np.log(best_scaling(_cut(loops)).scales)

    def _with_variables(self, loops: Evaluation, variables: Array) -> tuple[Constraints, Array]:
        n, parts, slopes = loops.F.shape[-1], [], []
        for part in chunks(len(variables), 2**19 // ((_GRID + 2 * n) * n**2)):
            rows = np.arange(part.start, part.stop)
            some = loops if len(rows) == len(variables) else rows_of(loops, rows)
            loop = _Loop(some, variables[part])
            peaks = _peaks(loop, _NEAR / self.disk)
            heights, gradients, in_scales = loop.at_peaks(*peaks[:3])
            parts.append(Constraints(np.log(self.disk * heights), rows[peaks.tasks], gradients))
            slopes.append(in_scales[:, : variables.shape[1]])
        return join(parts), np.concatenate(slopes)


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


def _cut(point: Evaluation) -> CutLoops:
    B, G = at_plant_inputs(point.tasks, state_gain(point.tasks, gains_in(point)))
    return CutLoops(point.F, B, G, logs(poles(point.F)))


class _Loop:
    """T(z) = I/2 − G(zI − F)⁻¹B of each task, cut at the plant's inputs and scaled by D."""

    @np.errstate(all="ignore")
    def __init__(self, point: Evaluation, log_scales: Array) -> None:
        self.tasks, self.F, (count, n, _) = point.tasks, point.F, point.F.shape
        B, G = at_plant_inputs(self.tasks, state_gain(self.tasks, gains_in(point)))
        m = B.shape[-1]
        D = np.exp(log_scales)[..., None] if m > 1 else np.ones((1, 1, 1))
        self.B, self.G = B / D.mT, D * G
        # dG = direct·dK·C. Behind a delay G only picks an entry of the queue, and this is 0.
        at_once = np.reshape(np.equal(self.tasks._layout.delays, 0), (-1, 1, 1))
        self.direct = D * at_once * np.ones((count, 1, 1)) * np.eye(m, self.tasks.n_inputs)
        self.shifts, V = np.linalg.eig(self.F - np.eye(n))
        # Partial fractions make a frequency cheap, unless poles nearly meet and their terms cancel.
        residues = (self.G @ V).mT[..., None] * solve(V, self.B)[:, :, None]
        sizes = np.abs(residues).max(axis=(2, 3)) / (1 - np.abs(1 + self.shifts))
        self.residues = residues.reshape(count, n, -1) if np.abs(sizes).max() < 1e5 else None

    def at_best_scaling(self, scaling: Scaling) -> Constraints:
        """Each task's least log σ over D. Under the weights, the shift of D has no effect."""
        rows, places, ranks = used = np.nonzero(scaling.weights > 1e-12)
        frequencies, weights = scaling.frequencies[rows, places], scaling.weights[used]
        heights, gradients, _ = self.at_peaks(rows, ranks, frequencies)
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        values = np.add.reduceat(weights * np.log(heights), firsts)
        gradients = np.add.reduceat(weights[:, None, None] * gradients, firsts)
        return Constraints(values, rows[firsts], gradients)

    def samples(self, rows: Index, frequencies: Array) -> _Samples:
        """Every singular value at these frequencies, as frequencies × ranks."""
        shifts, m = np.expm1(1j * frequencies), self.G.shape[1]
        if self.residues is None:
            resolvent = self._resolvents(rows, frequencies)
            left, right = self.G[rows] @ resolvent, resolvent @ self.B[rows]
            moved, rates = left @ self.B[rows], left @ right
        else:
            terms, residues = 1 / (shifts[:, None] - self.shifts[rows]), self.residues[rows]
            moved, rates = (
                np.einsum("ki,kij->kj", X, residues).reshape(-1, m, m) for X in (terms, terms**2)
            )
        U, heights, Vh = _svd(np.eye(m) / 2 - moved)
        slopes = (
            1j * (1 + shifts[:, None]) * np.einsum("kai,kab,kib->ki", U.conj(), rates, Vh.conj())
        )
        places = rows[:, None].repeat(m, 1), np.tile(np.arange(m), (len(rows), 1))
        return _Samples(*places, frequencies[:, None].repeat(m, 1), heights, slopes.real)

    def at_peaks(self, rows: Index, ranks: Index, frequencies: Array) -> tuple[Array, Array, Array]:
        """σ, and ∇ log σ in K and in log D. At a peak the frequency's own shift has no effect."""
        resolvent, chosen = self._resolvents(rows, frequencies), (np.arange(len(rows)), ranks)
        left = self.G[rows] @ resolvent
        U, heights, Vh = _svd(np.eye(left.shape[1]) / 2 - left @ self.B[rows])
        u, v, heights = U.mT[chosen].conj(), Vh[chosen].conj(), heights[chosen]
        inputs = u[:, None] @ (left @ self.tasks.B[rows] - self.direct[rows])
        outputs = self.tasks.C[rows] @ (resolvent @ (self.B[rows] @ v[..., None]))
        in_gain = within_mask(self.tasks, (outputs * inputs).mT.real / heights[:, None, None])
        return heights, in_gain, np.abs(u) ** 2 - np.abs(v) ** 2

    def _resolvents(self, rows: Index, frequencies: Array) -> NDArray[Any]:
        identity = np.eye(self.F.shape[-1])
        shifts = np.expm1(1j * frequencies)[:, None, None] * identity
        return np.linalg.inv(shifts - (self.F[rows] - identity))


def _svd(T: NDArray[Any]) -> tuple[NDArray[Any], Array, NDArray[Any]]:
    """U, σ and Vᴴ. For one input LAPACK's overhead would be most of the time."""
    return (np.sign(T), np.abs(T[:, 0]), np.ones(T.shape)) if T.shape[1] == 1 else np.linalg.svd(T)


def _peaks(loop: _Loop, least: float) -> _Samples:
    """The local peaks that reach about `least`, found on a grid and refined by cubics."""
    grid = _grid(logs(1 + loop.shifts))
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
    spread = 3.1 * (lowest[:, None] / 3.1) ** np.linspace(1, 0, _GRID)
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
