"""Each task's gap along the optimiser's iterates."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from bisimlqr._support.arrays import Array, Index
from bisimlqr.analysis.result import Analysis
from bisimlqr.report.figures import axes_or_new
from bisimlqr.report.labels import named_tasks
from bisimlqr.report.log_axis import log_axis
from bisimlqr.report.style import FAINT, INK, legend_above, style_axes

MOST_STEPS = 300


def plot_gaps(analysis: Analysis, *, ax: Axes | None = None) -> Axes:
    """Draw each task's gap Jᵢ − Jᵢ* against the optimiser's step, on a log axis.

    Of more than 10 tasks, the 5 that lose most are named and the rest form a band. Of more than
    300 steps, a sample is drawn, evenly spaced on a log axis. A given gain is a single point.

    Parameters
    ----------
    analysis : Analysis
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = axes_or_new(ax, 3.6)
    steps, gaps = _history(analysis)
    positions = log_axis(ax, "y", np.column_stack([gaps, gaps.mean(axis=1)]))
    named, others = named_tasks(analysis)
    marks = None if len(steps) <= 20 else 0.12
    for task in named:
        ax.plot(steps, positions[:, task.row], linewidth=1.3, markevery=marks, **task.style)
    if len(others):
        low, high = positions[:, others].min(axis=1), positions[:, others].max(axis=1)
        width = 6 if len(steps) == 1 else 0
        ax.fill_between(steps, low, high, color=FAINT, lw=width, label=f"{len(others):,} others")
    if len(analysis.tasks) > 1:
        dash = "_" if len(steps) == 1 else ""
        ax.plot(steps, positions[:, -1], "--", color=INK, lw=2, marker=dash, ms=16, label="mean")

    if steps[-1] > MOST_STEPS:
        ax.set_xscale("symlog", linthresh=1, linscale=0.4)
        ax.set_xlim(-0.2, 1.3 * steps[-1])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    if analysis.trajectory is None:
        ax.set_xticks([0], ["the given gain"])
    else:
        ax.set_xlabel("step of the optimiser")
    ax.set_ylabel("gap: cost − own best")
    style_axes(ax)
    legend_above(ax)
    return ax


def _history(analysis: Analysis) -> tuple[Index, Array]:
    """The steps to draw, and the gaps there as steps × tasks."""
    costs = analysis.costs[None] if analysis.trajectory is None else analysis.trajectory.costs
    steps = np.arange(len(costs))
    if steps[-1] > MOST_STEPS:
        steps = np.unique(np.geomspace(1, len(costs), MOST_STEPS).round().astype(np.intp)) - 1
    gaps = costs[steps] - analysis.optimal_costs
    gaps[gaps < 1e-12 * costs[steps]] = 0  # what is left of the subtraction is rounding
    gaps[-1] = analysis.gaps
    return steps, gaps
