"""How much each pair of tasks differs, as a heat map."""

from __future__ import annotations

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.tables import format_rounded_up, number
from bisimlqr._support.text import quote, shorten, suggestion
from bisimlqr.analysis.result import Analysis, rank_by_loss, tightest_measure
from bisimlqr.errors import InvalidOptionError
from bisimlqr.lqr.curvature import step_weights
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.measures.base import in_own_norms
from bisimlqr.measures.exact import Exact, weighted_distances
from bisimlqr.report.figures import axes_or_new
from bisimlqr.report.labels import replace_missing_glyphs, task_labels
from bisimlqr.report.log_axis import log_ticks
from bisimlqr.report.style import GREY, INK, LITERAL, SMALL, show_message

MOST_CELLS = 250  # along a side; more would be finer than the pixels
_MOST_NAMES = 24
_MOST_WITH_NUMBERS = 6


def plot_heterogeneity(
    analysis: Analysis, measure: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the heterogeneity of each pair as a heat map, with similar tasks side by side.

    A cell bounds ‖∇Jᵢ − ∇Jⱼ‖ᵢ/√Jᵢ for the task i of its row, which has no units: at the shared
    optimum, the square of a row's mean bounds the share of that task's cost that is gap.

    The order comes from average-linkage clustering. Zero is white and infinity is hatched. With
    more than 250 tasks, a cell shows the largest value in a block of neighbours. Of more than 24
    rows, some are named, and always that of the task that pays most.

    Parameters
    ----------
    analysis : Analysis
    measure : str, optional
        A key of ``analysis.heterogeneity``. The default is the one with the tightest bounds.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InvalidOptionError
        If the analysis does not hold `measure`.
    """
    if measure is None:
        measure = default_measure(analysis)
    elif measure not in analysis.heterogeneity:
        raise InvalidOptionError(
            f"The analysis has no measure {quote(str(measure))}. "
            + suggestion(str(measure), analysis.heterogeneity)
        )
    ax = axes_or_new(ax, 4.4)
    if measure is None:
        return show_message(ax, "No heterogeneity was measured.")
    pairwise = normalize_pairwise(analysis, measure)
    order = _by_similarity(pairwise)
    _paint(
        ax, _cells(pairwise, order), len(order), replace_missing_glyphs([shorten(measure, 24)])[0]
    )

    labels = task_labels(analysis.tasks.names)
    if len(order) <= _MOST_NAMES:
        names = [labels[k] for k in order]
        ax.set_yticks(range(len(order)), names, **LITERAL)
        ax.set_xticks(
            range(len(order)), names, rotation=45, ha="right", rotation_mode="anchor", **LITERAL
        )
    else:
        stride, worst = math.ceil(len(order) / _MOST_NAMES), rank_by_loss(analysis)[0]
        rows = np.arange(np.flatnonzero(order == worst)[0] % stride, len(order), stride)
        names = [labels[k] + (" (pays most)" if k == worst else "") for k in order[rows]]
        ax.set_yticks(rows, names, **LITERAL)
        ax.set(xticks=[], xlabel=f"{len(order):,} tasks, ordered by similarity")
    ax.tick_params(labelsize=SMALL)
    ax.grid(False)
    return ax


@np.errstate(all="ignore")
def normalize_pairwise(analysis: Analysis, measure: str) -> Array:
    """The cells of the heat map, in the order of the tasks."""
    result = analysis.heterogeneity[measure]
    values = result.weighted
    if values is None:
        point = evaluate_unchecked(analysis.tasks, analysis.gain)
        if np.isfinite(point.gap_weights[1]).all():
            values = in_own_norms(point, result.pairwise)
        else:  # there is no norm that bounds the gap, but that of a step has no units either
            true = Exact().pairwise(point)
            excess = np.where(true > 0, result.pairwise / true, 0)
            values = excess * weighted_distances(*step_weights(point), point.gradients)
    return np.where(values > 0, values / np.sqrt(analysis.costs)[:, None], 0)


def default_measure(analysis: Analysis) -> str | None:
    """The measure of the per-task table or, where none gives bounds, the first."""
    return tightest_measure(analysis) or next(iter(analysis.heterogeneity), None)


def _by_similarity(pairwise: Array) -> Index:
    from scipy.cluster.hierarchy import leaves_list, linkage
    from scipy.spatial.distance import squareform

    if len(pairwise) < 3:
        return np.arange(len(pairwise))
    distances = squareform(np.maximum(pairwise, pairwise.T), checks=False)
    largest = distances.max(where=np.isfinite(distances), initial=0) or 1
    distances = np.minimum(distances / largest, 2)  # SciPy refuses infinity
    tree = linkage(distances, "average", optimal_ordering=len(pairwise) <= 500)  # it is cubic
    return leaves_list(tree).astype(np.intp)


def _cells(pairwise: Array, order: Index) -> Array:
    """The matrix in `order`, shrunk by taking maxima, so that an outlier stays in sight."""
    blocks = np.array_split(order, min(len(order), MOST_CELLS))
    rows = np.array([pairwise[block].max(axis=0) for block in blocks])
    return np.column_stack([rows[:, block].max(axis=1) for block in blocks])


def _paint(ax: Axes, cells: Array, n_tasks: int, measure: str) -> None:
    ordinary = cells[(cells > 0) & np.isfinite(cells)]
    high = float(ordinary.max(initial=0)) or 1.0
    # The few closest pairs of a large fleet would use up half of the colours.
    low = float(np.quantile(ordinary, 0.01, method="lower")) if len(ordinary) else high
    low = max(low, 1e-6 * high)
    norm = LogNorm(low, high) if high > 20 * low else Normalize(1e-6 * high, high)
    end = n_tasks - 0.5
    if np.isinf(cells).any():  # their cells are clear, so this shows through
        ax.add_patch(
            Rectangle((-0.5, -0.5), n_tasks, n_tasks, fill=False, hatch="xx", color=GREY, zorder=-1)
        )
    image = ax.imshow(
        np.where(cells == 0, 1e-7 * high, cells),  # under either norm, and so white
        cmap=colormaps["YlGnBu"].with_extremes(under="white"),
        norm=norm,
        extent=(-0.5, end, end, -0.5),
        origin="upper",
        interpolation="nearest",
    )
    if n_tasks <= _MOST_WITH_NUMBERS:
        middle = math.sqrt(low) * math.sqrt(high) if isinstance(norm, LogNorm) else high / 2
        for i, j in np.ndindex(cells.shape):
            value = float(cells[i, j])
            text = ax.text(
                j, i, format_rounded_up(value, 2), ha="center", va="center", size=8, color=INK
            )
            if value == math.inf:
                text.set(text="∞", size=12, backgroundcolor="white")
            elif value > middle:
                text.set_color("white")
    ax.set_title(f"heterogeneity of each pair ({measure})", size=SMALL + 1, **LITERAL)
    if len(ordinary):
        bar = ax.figure.colorbar(
            image,
            cax=ax.inset_axes((1.04, 0, 0.045, 1)),
            ticks=list(log_ticks(low, high)) if isinstance(norm, LogNorm) else None,
            format=FuncFormatter(lambda value, _: number(value)),
        )
        bar.minorticks_off()
        bar.ax.tick_params(labelsize=SMALL)
