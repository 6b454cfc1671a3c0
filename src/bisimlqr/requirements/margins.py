"""Required margins: no singular value of D(S − I/2)D⁻¹ may rise above 1/α at any frequency."""

import math
from abc import abstractmethod
from typing import ClassVar, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.batches import chunks, take
from bisimlqr.lqr.evaluation import Evaluation, rows_of
from bisimlqr.registry import register
from bisimlqr.requirements.sensitivities import PeakLimit
from bisimlqr.responses.behaviour import behaviour, cut_loops, phase_margins
from bisimlqr.responses.margins import DISK_CENTRE, disk_floors

_FEW = 24  # tasks, whose best D take about as long as that of one
_CLEAR = 0.025  # a task that beats its limit by this share does not bind, even with a proof's slack


class DiskMargin(PeakLimit):
    """A limit on a figure that follows from the disk margin."""

    centre: ClassVar[float] = DISK_CENTRE

    @property
    @abstractmethod
    def disk(self) -> float:
        """The disk margin α that is required."""

    @property
    def ceiling(self) -> float:
        return 1 / self.disk

    @abstractmethod
    def _figures_of(self, disks: Array) -> Array:
        """The figures that disk margins guarantee."""

    def figures(self, loops: Evaluation) -> Array:
        return self._figures_of(behaviour(loops).disk_margins)

    def _violations(self, loops: Evaluation) -> Array:
        """In a large fleet, only the tasks near the limit or past it get their best D."""
        if loops.tasks._layout.n_actuators == 1 or len(loops.tasks) <= _FEW:
            return super()._violations(loops)
        cut, parts = cut_loops(loops), chunks(len(loops.tasks), 2**16 // loops.F[0].size)
        floors = np.concatenate([disk_floors(take(cut, part)) for part in parts])
        found = 1 - self._figures_of(floors) / self.limit
        if len(near := np.flatnonzero(~(found < -_CLEAR))):
            found[near] = super()._violations(rows_of(loops, near))
        return found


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

    def _figures_of(self, disks: Array) -> Array:
        return phase_margins(disks)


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
    def _figures_of(self, disks: Array) -> Array:
        return (2 + disks) / (2 - disks)
