"""A logarithmic axis that also has a place for zero and for infinity."""

import math
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import number
from bisimlqr.report.style import GREY

_MOST_DECADES = 200  # from 1, which leaves room for the margins below overflow


def log_axis(ax: Axes, which: Literal["x", "y"], values: Array) -> Array:
    """Fit an axis to `values`, and return where to draw them.

    That is at their own size, except that 0 and ∞ get a lane each beyond a dotted line.
    """
    ordinary = (values > 0) & np.isfinite(values)
    positions = values.clip(10.0**-_MOST_DECADES, 10.0**_MOST_DECADES)
    powers = np.log10(positions[ordinary]) if ordinary.any() else np.zeros(1)
    margin = max(0.04 * float(np.ptp(powers)), 0.04)
    ends = [powers.min() - margin, powers.max() + margin]
    ticks = log_ticks(10 ** ends[0], 10 ** ends[1]) if ordinary.any() else {}
    rule = ax.axvline if which == "x" else ax.axhline
    ax.set(**{f"{which}scale": "log", f"autoscale{which}_on": False})
    for side, (value, label, outward) in enumerate([(0, "0", -1), (np.inf, "∞", 1)]):
        if (values == value).any():
            rule(10 ** ends[side], color=GREY, linestyle=":", linewidth=1)
            positions[values == value] = lane = 10 ** (ends[side] + 2 * outward * margin)
            ticks[lane] = label
            ends[side] += 3 * outward * margin
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_ticks(list(ticks), list(ticks.values()))
    axis.set_ticks([], minor=True)
    ax.set(**{f"{which}lim": (10 ** ends[0], 10 ** ends[1])})
    return positions


def log_ticks(low: float, high: float) -> dict[float, str]:
    """A few round numbers between two positive ones, with their labels."""
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    decades = math.log10(high) - math.log10(low)
    if decades < 1:
        unit = 10.0**first
        steps = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low / unit, high / unit)
        ticks = {unit * float(step): number(unit * step) for step in steps}
    else:
        stride = math.ceil(decades / 6)
        plain = first >= -4 and last <= 4  # beyond that, a reader would have to count zeros
        ticks = {
            (tick := step * 10.0**power): number(tick) if plain or not power else f"{step}e{power}"
            for power in range(first, last + 1)
            for step in ((1, 2, 5) if decades < 2.5 else (1,))
            if power % stride == 0
        }
    return {tick: label for tick, label in ticks.items() if low <= tick <= high}
