"""The paper's figures, with the envelope and the true gradient gap added."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bisimlqr._support.text import counted
from bisimlqr.report.style import COLOURS, INK, MARKERS, SMALL, show_message, style_axes
from bisimlqr.reproduction.studies import Result

# For each picture: the study whose first fleet is shown, and the one that is averaged.
PICTURES = {
    "pendulum": ("pendulums", "pendulums"),
    "unicycle-stated": ("unicycles", "unicycle-pairs"),
    "unicycle-near": ("near-unicycles", "near-unicycle-pairs"),
}

_LINES = {
    "baseline": ("baseline, as published", "-."),
    "bisimulation": ("bisimulation", "-"),
    "envelope": ("envelope", "--"),
    "exact": ("true gradient gap", ":"),
}


def draw(name: str, results: Mapping[str, Result]) -> Figure:
    """Gaps and measures along one fleet's iterates, then the measures averaged over fleets."""
    single, many = (results[key] for key in PICTURES[name])
    figure = Figure((12, 4.2), layout="constrained")
    figure.suptitle(single.study.title)
    left, middle, right = figure.subplots(1, 3)
    _plot_one_fleet(left, middle, single)
    _plot_averages(right, many)
    handles = [Line2D([], [], color=INK, ls=style, label=label) for label, style in _LINES.values()]
    handles += left.get_lines()
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=10,
        frameon=False,
        fontsize=SMALL,
        columnspacing=1.2,
    )
    return figure


def _plot_one_fleet(left: Axes, middle: Axes, result: Result) -> None:
    if not len(result.finished("steps")):
        show_message(left, "No fleet finished.")
        middle.set_axis_off()
        return
    steps = np.unique(np.minimum(result.iterates, result.finished("steps")[0]))
    for task in range(result.study.n_tasks):
        look = {"color": COLOURS[task], "marker": MARKERS[task], "ms": 4, "markevery": (task, 6)}
        gaps = result.finished("gaps")[0, : len(steps), task]
        left.plot(steps, gaps, label=f"task {task + 1}", **look)  # type: ignore[arg-type]
        for measure in "bisimulation", "envelope", "exact":
            values = result.finished(measure)[0, : len(steps), task]
            middle.plot(steps, values, ls=_LINES[measure][1], lw=1.2, **look)  # type: ignore[arg-type]
    _label_axes(left, "One fleet: optimality gaps", "$J_i - J_i^*$")
    _label_axes(middle, "The same fleet: heterogeneity", "$b_i$")


def _plot_averages(ax: Axes, result: Result) -> None:
    reached = result.finished("steps")
    if not len(reached):
        show_message(ax, "No fleet finished.")
        return
    steps = np.unique(np.minimum(result.iterates, reached.max()))
    for measure, (_, style) in _LINES.items():
        means = result.finished(measure).max(axis=2).mean(axis=0)
        ax.plot(steps, means[: len(steps)], color=INK, ls=style)
    title = f"Mean over {counted(len(reached), 'fleet')} of {result.study.n_tasks}"
    _label_axes(ax, title, r"$\max_i\, b_i$")


def _label_axes(ax: Axes, title: str, label: str) -> None:
    ax.set_xscale("symlog", linthresh=1, linscale=0.4)
    ax.set(yscale="log", xlabel="policy-gradient step", ylabel=label)
    ax.set_xlim(left=0)
    ax.set_title(title, fontsize=SMALL + 2)
    style_axes(ax)
