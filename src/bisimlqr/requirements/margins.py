"""Required margins: no singular value of D(S − I/2)D⁻¹ may rise above 1/α at any frequency."""

import math
from abc import abstractmethod
from typing import ClassVar, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.registry import register
from bisimlqr.requirements.sensitivities import PeakLimit
from bisimlqr.responses.behaviour import behaviour, phase_margins
from bisimlqr.responses.margins import DISK_CENTRE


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
