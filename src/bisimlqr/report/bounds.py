"""Each bound on the gaps beside the true gaps."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from bisimlqr._support.arrays import Array
from bisimlqr._support.matrices import is_definite
from bisimlqr._support.tables import number
from bisimlqr._support.text import shorten
from bisimlqr.analysis.result import Analysis
from bisimlqr.report.figures import axes_or_new
from bisimlqr.report.labels import named_tasks, replace_missing_glyphs
from bisimlqr.report.log_axis import log_axis
from bisimlqr.report.style import CROWD, FAINT, LITERAL, SMALL, legend_above, style_axes

KINDS = ("weighted", "sharp", "limit", "optimum")


def plot_bounds(analysis: Analysis, *, ax: Axes | None = None) -> Axes:
    """Draw the true gaps, and under them each measure's four bounds, on one log axis.

    A row has one mark for each task. Beside it stands the median of bound / gap over the tasks
    whose gap is not zero. Of more than 10 tasks, the 5 that lose most are named.

    Parameters
    ----------
    analysis : Analysis
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = axes_or_new(ax, 1.8 + 1.05 * len(analysis.bounds))
    labels, rows, heights = ["true gap"], [analysis.gaps], [0.0]
    for name in sorted(analysis.bounds, key=lambda name: analysis.bounds[name].weighted.max()):
        for kind in KINDS if is_definite(analysis.tasks.sigma0).all() else KINDS[:2]:
            labels.append(f"{shorten(name, 16)}: {kind}")
            rows.append(getattr(analysis.bounds[name], kind))
            heights.append(heights[-1] + (1.6 if kind == KINDS[0] else 1))
    positions, y = log_axis(ax, "x", np.array(rows)), np.array(heights)
    ax.axvspan(positions[0].min(), positions[0].max(), color=FAINT, zorder=0)

    named, others = named_tasks(analysis)
    # Each task keeps its own level within a row, since on a wide axis they would all coincide.
    levels = np.linspace(-0.35, 0.35, len(named) + 2)[1:-1]
    for task, level in zip(named, levels, strict=True):
        ax.plot(positions[:, task.row], y + level, linestyle="none", **task.style)
    if len(others):
        label = f"{len(others):,} others"
        ax.plot(
            positions[:, others].ravel(), y.repeat(len(others)), marker="|", label=label, **CROWD
        )

    ax.set_yticks(y, replace_missing_glyphs(labels), **LITERAL)
    ax.get_yticklabels()[0].set_fontweight("bold")
    ax.set(ylim=(y[-1] + 0.8, -0.8), xlabel="gap, or bound on it")
    if analysis.bounds and analysis.gaps.any():
        factors = ["median", *(_median_factor(row, analysis.gaps) for row in rows[1:])]
        for height, text in zip(y, factors, strict=True):
            ax.text(1.02, height, text, va="center", size=SMALL, transform=ax.get_yaxis_transform())
    style_axes(ax)
    legend_above(ax)
    return ax


@np.errstate(over="ignore")
def _median_factor(bounds: Array, gaps: Array) -> str:
    factor = float(f"{np.median(bounds[gaps > 0] / gaps[gaps > 0]):.2g}")
    return "× " + (f"{factor:,g}" if factor < 1e6 else number(factor).replace("inf", "∞"))
