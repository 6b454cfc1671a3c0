"""How the loss falls as a fleet is split into more groups."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bisimlqr.errors import InvalidOptionError
from bisimlqr.grouping.groups import Partition
from bisimlqr.report.figures import axes_or_new
from bisimlqr.report.log_axis import log_axis
from bisimlqr.report.style import legend_above, series_style, style_axes


def plot_partitions(partitions: Iterable[Partition], *, ax: Axes | None = None) -> Axes:
    """Draw the worst task's loss and the mean cost's, in per cent, against the number of groups.

    The axis is logarithmic where the losses differ more than a hundredfold or one is infinite.

    Parameters
    ----------
    partitions : sequence of Partition
        Of one fleet, as from `partition_path`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InvalidOptionError
        If there are no partitions.
    """
    path = sorted(partitions, key=lambda partition: partition.n_groups)
    if not path:
        raise InvalidOptionError("There are no partitions to draw. Use bl.partition_path.")
    ax = axes_or_new(ax, 3.6)
    groups = [partition.n_groups for partition in path]
    losses = 100 * (np.array([(each.worst_ratio, each.mean_ratio) for each in path]) - 1)
    losses[losses < 1e-7] = 0  # rounding, which would stretch a log axis
    logarithmic = np.isinf(losses).any() or (losses[losses > 0] < losses.max() / 100).any()
    worst, mean = (log_axis(ax, "y", losses) if logarithmic else losses).T
    ax.plot(groups, worst, clip_on=False, **series_style(0, "worst task"))
    ax.plot(groups, mean, linestyle="--", clip_on=False, **series_style(1, "mean cost"))
    if not logarithmic:
        ax.set_ylim(0, 1.05 * losses.max() or 1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="groups, each with its own gain", ylabel="loss against own best (%)")
    style_axes(ax)
    legend_above(ax)
    return ax
