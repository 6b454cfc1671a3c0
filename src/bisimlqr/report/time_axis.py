"""An axis of time on which fast ringing shows beside a slow tail."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from bisimlqr._support.tables import number
from bisimlqr.responses.behaviour import damping_of, logs

_RINGS = 0.3  # a pole rings below this damping
_MOST_PERIODS, _PERIODS_SHOWN = 40, 4


def fit_time_axis(axes: Sequence[Axes], poles: NDArray[Any], dt: float | None) -> None:
    """Label the axis. Where ringing would be a blur, make it logarithmic after a few periods."""
    poles, label = poles[np.abs(poles) < 1], "time" if dt else "step"
    ringing, end = poles[damping_of(poles) < _RINGS], axes[-1].get_xlim()[1]
    period = 2 * np.pi * (dt or 1) / np.abs(logs(ringing).imag).max(initial=1e-100)
    if end > _MOST_PERIODS * period:
        linear = 10 ** np.round(np.log10(_PERIODS_SHOWN * period))
        decades = np.log10(end / linear)
        ticks = np.append(0, linear * 10.0 ** np.arange(0, decades, np.ceil(decades / 4)))
        for view in axes:
            view.set_xscale("symlog", linthresh=linear, linscale=decades / 2)
            view.set_xticks(ticks, map(number, ticks))
            view.minorticks_off()
        label += f", logarithmic after {number(linear)}"
    axes[-1].set_xlabel(label)
