"""Limits over frequency on D(S − centre·I)D⁻¹, where S is the sensitivity at the plant's input.

D is each plant's best constant diagonal, so it moves with the gain.
"""

import math
from abc import abstractmethod
from typing import Any, ClassVar, final
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, poles
from bisimlqr._support.batches import join
from bisimlqr._support.frequency import resolvents
from bisimlqr._support.tables import format_rounded_up, number
from bisimlqr._support.units import Corners, parse_limit
from bisimlqr.errors import InvalidOptionError
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.plants.lifting import at_plant_inputs
from bisimlqr.plants.stacks import state_gain, time_steps, within_mask
from bisimlqr.registry import register
from bisimlqr.requirements.base import Constraints, Limit, require_below_nyquist
from bisimlqr.responses.behaviour import cut_loops, gains_in, logs
from bisimlqr.responses.margins import Scaling, best_scaling
from bisimlqr.responses.peaks import CutLoops
from bisimlqr.responses.scaling import norm_floors
from bisimlqr.responses.sensitivities import (
    highest_gains,
    limit_at,
    limit_peaks,
    scaling_under,
    svd,
)
from bisimlqr.tasks.task_set import TaskSet

_NEAR = 0.5  # a peak below this share of the limit is left out
_RESCALING = 0.1  # how far log D is taken to move in one step of a design
_CUTS: WeakKeyDictionary[Evaluation, CutLoops] = WeakKeyDictionary()  # shared by a sheet


class PeakLimit(Limit):
    """One value log(σ / limit) for each local peak and corner of each singular value near it.

    With several inputs, a task's largest value is that of its best D, where peaks often tie.
    """

    centre: ClassVar[float]

    @property
    @abstractmethod
    def ceiling(self) -> float | Corners:
        """The highest gain that is allowed: at all frequencies, or at corners."""

    @property
    def corners(self) -> Corners:
        """The ceiling as pairs of a frequency, in radians per unit of time, and a gain."""
        ceiling = self.ceiling
        return ceiling if isinstance(ceiling, tuple) else ((0, ceiling), (math.inf, ceiling))

    def constraints(self, point: Evaluation) -> Constraints:
        if point.tasks._layout.n_actuators == 1:
            return self._with_variables(point, self._best_variables(point))[0]
        scaling = self._scaling(point)
        found, slopes = self._with_variables(point, np.log(scaling.scales))
        # A peak that D can lower does not bind by itself, and would stop the design short.
        found = found._replace(values=found.values - _RESCALING * np.abs(slopes).sum(axis=1))
        return join([self._at_best_scaling(point, scaling), found])

    def _best_variables(self, loops: Evaluation) -> Array:
        """Log D, which a search moves together with the gain. One input needs none."""
        if loops.tasks._layout.n_actuators == 1:
            return np.empty((len(loops.tasks), 0))
        return np.log(self._scaling(loops).scales)

    def _with_variables(self, loops: Evaluation, variables: Array) -> tuple[Constraints, Array]:
        scales = np.exp(variables) if variables.size else np.ones((len(variables), 1))
        cut, dt = _cut(loops).scaled(scales), time_steps(loops.tasks)
        peaks = limit_peaks(cut, self.centre, self.corners, dt, _NEAR)
        found, in_scales = self._at_peaks(loops, cut, scales, *peaks[:3])
        return found, in_scales[:, : variables.shape[1]]

    def _estimates(self, loops: Evaluation) -> Array:
        if loops.tasks._layout.n_actuators > 1:
            return self.violations(loops)
        peaks = limit_peaks(_cut(loops), self.centre, self.corners, time_steps(loops.tasks), 1e-3)
        highest = np.full(len(loops.tasks), 1e-3)
        np.fmax.at(highest, peaks.tasks, peaks.ratios)
        return np.asarray(np.log(highest))

    def _scaling(self, loops: Evaluation) -> Scaling:
        cut = _cut(loops)._replace(log_poles=logs(poles(loops.F)))
        if isinstance(self.ceiling, tuple):
            return scaling_under(cut, self.centre, self.corners, time_steps(loops.tasks))
        return best_scaling(cut, self.centre)

    def _at_best_scaling(self, loops: Evaluation, scaling: Scaling) -> Constraints:
        """Each task's least value over D. Under the weights, the shift of D has no effect."""
        rows, indices, ranks = used = np.nonzero(scaling.weights > 1e-12)
        cut, weights = _cut(loops).scaled(scaling.scales), scaling.weights[used]
        at = rows, ranks, scaling.frequencies[rows, indices]
        values, _, gradients = self._at_peaks(loops, cut, scaling.scales, *at)[0]
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        gradients = np.add.reduceat(weights[:, None, None] * gradients, firsts)
        return Constraints(np.add.reduceat(weights * values, firsts), rows[firsts], gradients)

    def _at_peaks(
        self, loops: Evaluation, cut: CutLoops, scales: Array, rows: Index, ranks: Index, at: Array
    ) -> tuple[Constraints, Array]:
        """The values at these frequencies, and their slopes in log D.

        At a peak, the frequency's own shift has no effect on a gradient.
        """
        tasks, chosen, m = loops.tasks, (np.arange(len(rows)), ranks), scales.shape[1]
        # dG = direct·dK·C. Behind a delay G only picks an entry of the queue, and this is 0.
        at_once = np.reshape(np.equal(tasks._layout.delays, 0), (-1, 1, 1))
        direct = scales[..., None] * at_once * np.eye(m, tasks.n_inputs)
        inverses = resolvents(cut.F[rows], at)
        left = cut.G[rows] @ inverses
        U, heights, Vh = svd((1 - self.centre) * np.eye(m) - left @ cut.B[rows])
        u, v, heights = U.mT[chosen].conj(), Vh[chosen].conj(), heights[chosen]
        inputs = u[:, None] @ (left @ tasks.B[rows] - direct[rows])
        outputs = tasks.C[rows] @ (inverses @ (cut.B[rows] @ v[..., None]))
        gradients = within_mask(tasks, (outputs * inputs).mT.real / heights[:, None, None])
        values = np.log(heights / limit_at(self.corners, at / time_steps(tasks)[rows]))
        return Constraints(values, rows, gradients), np.abs(u) ** 2 - np.abs(v) ** 2


class GainLimit(PeakLimit):
    """A limit on S or T. With corners, the figure is the peak of the gain over its limit."""

    at_most: ClassVar[bool] = True
    limit: Any

    @property
    def ceiling(self) -> float | Corners:
        return self.limit if isinstance(self.limit, tuple) else float(self.limit)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.limit, tuple):
            super().__attrs_post_init__()

    def _check(self, tasks: TaskSet) -> None:
        require_below_nyquist(tasks, self.corners[0][0], f"The first corner of the {self.figure}")

    def figures(self, loops: Evaluation) -> Array:
        if not isinstance(self.limit, tuple):
            return highest_gains(loops, self.centre)
        cut, dt = cut_loops(loops), time_steps(loops.tasks)
        return scaling_under(cut, self.centre, self.corners, dt).peaks

    def floors(self, loops: Evaluation) -> Array:
        """For several inputs: a ratio to the limit that some frequency reaches, whatever D is."""
        best, dt = self._scaling(loops), time_steps(loops.tasks)
        T = cut_loops(loops).scaled(best.scales).responses(best.frequencies, self.centre)
        limits = limit_at(self.corners, best.frequencies / dt[:, None])
        return norm_floors(T / limits[..., None, None], best.weights)

    def _violations(self, loops: Evaluation) -> Array:
        return np.log(self.figures(loops) / (1 if isinstance(self.limit, tuple) else self.limit))

    def limit_text(self, digits: int) -> str:
        if not isinstance(self.limit, tuple):
            return super().limit_text(min(digits, 6))
        if (level := self._level) is None:
            each = (f"{number(end)}:{number(_decibels(gain))}dB" for end, gain in self.limit)
            return f"under {', '.join(each)}"
        low, high = (number(self.limit[k][0]) for k in (0, -1))
        band = f"from {low} up" if high == "inf" else f"from {low} to {high}"
        return f"at most {number(_decibels(level))} dB {band}"

    def figure_text(self, figure: float) -> str:
        if not isinstance(self.limit, tuple):
            return format_rounded_up(figure)
        if (level := self._level) is None or not figure:
            return f"{format_rounded_up(figure)} times the limit"
        return f"{format_rounded_up(_decibels(figure * level))} dB"

    @property
    def _level(self) -> float | None:
        """The gain of the corners, if they all have the same."""
        gains = {gain for _, gain in self.corners}
        return gains.pop() if len(gains) == 1 else None


@final
@register("max-sensitivity")
@attrs.frozen(kw_only=True)
class MaxSensitivity(GainLimit):
    """S at the plant's input stays under `limit`: one gain, or corners on a Bode plot."""

    figure: ClassVar[str] = "sensitivity"
    centre: ClassVar[float] = 0.0
    span: ClassVar[tuple[float, float]] = (1, math.inf)
    reason: ClassVar[str] = "No loop keeps S below 1 at every frequency: give corners for a band."

    limit: Any = attrs.field(default=2.0, converter=parse_limit)


@final
@register("max-complementary")
@attrs.frozen(kw_only=True)
class MaxComplementary(GainLimit):
    """T = I − S at the plant's input stays under `limit`: one gain, or corners on a Bode plot."""

    figure: ClassVar[str] = "complementary sensitivity"
    centre: ClassVar[float] = 1.0
    span: ClassVar[tuple[float, float]] = (0, math.inf)
    reason: ClassVar[str] = "It is a factor, or text such as 2dB."

    limit: Any = attrs.field(default=1.5, converter=parse_limit)

    def _check(self, tasks: TaskSet) -> None:
        super()._check(tasks)
        first, gain = self.corners[0]
        if tasks._structure.integrated and first == 0 and gain < 1:
            raise InvalidOptionError(
                f"An integrator makes T equal 1 at the frequency 0, so it cannot stay under "
                f'{number(gain)}. For a roll-off, give corners, as in "200Hz:-25dB, inf:-25dB".'
            )


def _decibels(gain: float) -> float:
    return 20 * math.log10(gain)


def _cut(point: Evaluation) -> CutLoops:
    """In the fleet's own coordinates, which gradients need; and without the poles, to save time."""
    if point not in _CUTS:
        B, G = at_plant_inputs(point.tasks, state_gain(point.tasks, gains_in(point)))
        _CUTS[point] = CutLoops(point.F, B, G, np.empty((len(B), 0)))
    return _CUTS[point]
