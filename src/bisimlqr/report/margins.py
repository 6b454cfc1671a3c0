"""Each task's margin, beside that with its own gain."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from bisimlqr._support.tables import format_rounded_down
from bisimlqr.analysis.assessment import assess_own_gains, rank_by_margin
from bisimlqr.analysis.cautions import FRAGILE
from bisimlqr.report.figures import axes_or_new
from bisimlqr.report.labels import task_labels
from bisimlqr.report.style import (
    COLOURS,
    CROWD,
    GREY,
    INK,
    LITERAL,
    SMALL,
    legend_above,
    style_axes,
)
from bisimlqr.report.subject import Result, Subject, subject_of

_MOST_ROWS = 14


def plot_margins(analysis: Result | Subject, *, ax: Axes | None = None) -> Axes:
    """Draw each task's phase margin, weakest first, with its gain margin written beside it.

    Of more than 14 tasks, the rest share the last row.

    Parameters
    ----------
    analysis : Analysis, Assessment or Partition
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    found = subject_of(analysis).assessment
    order = rank_by_margin(found)
    ax = axes_or_new(ax, 1.3 + 0.22 * min(len(order), _MOST_ROWS))
    shown, others = np.split(order, [_MOST_ROWS - 1 if len(order) > _MOST_ROWS else len(order)])
    phases, factors, rows = found.phase_margins, found.gain_margins, np.arange(len(shown))
    ax.axvspan(0, FRAGILE, color="#fdeee6", linewidth=0)
    ax.plot(phases[shown], rows, "o", color=COLOURS[1], clip_on=False, zorder=4, label="this gain")
    if own := assess_own_gains(found):
        alone = own.phase_margins[shown]
        ax.hlines(rows, phases[shown], alone, color=GREY, linewidth=0.8)
        ax.plot(alone, rows, "o", color=INK, mfc="white", clip_on=False, label="its own gain")
    names = task_labels(found.tasks.names)
    labels = [names[k] for k in shown]
    beside = [
        f"× {format_rounded_down(factors[k])}" if found.stable[k] else "unstable" for k in shown
    ]
    if len(others):
        ax.plot(phases[others], np.full(len(others), len(shown)), marker="o", markersize=3, **CROWD)
        labels.append(f"{len(others):,} others")
        beside.append(f"≥ × {format_rounded_down(factors[others].min())}")
    ax.set_yticks(range(len(labels)), labels, **LITERAL)
    ax.set(xlim=(0, 90), xticks=range(0, 91, 15), ylim=(len(labels) - 0.4, -0.6))
    ax.set_xlabel("phase margin (degrees)")
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(labels)), beside, fontsize=SMALL)
    right.set_ylabel("gain margin")
    style_axes(ax)
    legend_above(ax)
    return ax
