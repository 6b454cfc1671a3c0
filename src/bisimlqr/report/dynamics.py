"""A controller with states of its own: its frequency response, and what each order costs."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bisimlqr._support.text import shorten
from bisimlqr.analysis.dynamics import LAW, controller_matrices, dynamics_lines
from bisimlqr.analysis.result import Analysis
from bisimlqr.controller.controller import Controller
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.optimizers.dynamic_starts import FEWEST, affordable_starts
from bisimlqr.optimizers.newton import Newton
from bisimlqr.optimizers.orders import designs_by_order
from bisimlqr.plants.lifting import at_order
from bisimlqr.plants.stacks import mean_over
from bisimlqr.report.embedding import embed_figure
from bisimlqr.report.figures import axes_or_new, column_or_new
from bisimlqr.report.frequencies import decibels, frequency_axis
from bisimlqr.report.labels import replace_missing_glyphs
from bisimlqr.report.style import COLOURS, INK, legend_above, style_axes
from bisimlqr.tasks.task_set import TaskSet

_MOST_CURVES, _MOST_ORDERS = 6, 6


def dynamics_context(tasks: TaskSet, gains: Any, result: object) -> dict[str, Any] | None:
    """What a page shows of the controllers with these gains; None if they have no own states."""
    if not (order := tasks._structure.order):
        return None
    designed = isinstance(result, Analysis) and result.trajectory is not None
    quick = order <= _MOST_ORDERS and affordable_starts(at_order(tasks, 0)) > FEWEST
    return {
        "law": LAW,
        "matrices": [] if tasks.schedule else [controller_matrices(tasks, K) for K in gains],
        "lines": [dynamics_lines(tasks, K) for K in gains],
        "response": embed_figure(plot_frequency_response, tasks.controller(gains[0])),
        "orders": designed and quick and embed_figure(plot_orders, result),
    }


def plot_frequency_response(
    controller: Controller, *, ax: Axes | Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw the gain and phase of −u/y from each sensor to each input, amid any schedule's range."""
    values = np.mean(controller.schedule.ranges, axis=1) if controller.schedule else None
    A, B, C, D = controller.state_space(values)
    rates = np.abs(np.log(np.linalg.eigvals(A).astype(complex) + 1e-300))
    angles = np.geomspace(rates[rates > 1e-9].min(initial=0.3) / 30, 0.999 * np.pi, 400)
    shifts = np.exp(1j * angles)[:, None, None] * np.eye(len(A))
    response = -(D + C @ np.linalg.solve(shifts - A, B.astype(complex)))
    axes, frequencies = column_or_new(ax, 2, 4.0), angles / (controller.dt or 1)
    paths = np.argwhere(response.any(axis=0))[:_MOST_CURVES]
    for colour, (row, column) in zip(COLOURS, paths, strict=False):
        ends = controller.sensor_names[column], controller.actuator_names[row]
        label, curve = (
            " to ".join(replace_missing_glyphs([shorten(x, 14) for x in ends])),
            response[:, row, column],
        )
        axes[0].plot(frequencies, decibels(curve), color=colour, label=label)
        axes[1].plot(frequencies, np.degrees(np.unwrap(np.angle(curve))), color=colour)
    for view, label in zip(axes, ("gain (dB)", "phase (degrees)"), strict=True):
        frequency_axis(view, frequencies, controller.dt, label, last=view is axes[1])
    legend_above(axes[0])
    return axes


def plot_orders(analysis: Analysis, *, ax: Axes | None = None) -> Axes:
    """Draw the least mean cost at each order up to the analysis's, above the tasks' LQG costs."""
    ax, tasks = axes_or_new(ax, 2.8), analysis.tasks
    order, floor = tasks._structure.order, float(mean_over(tasks, analysis.lqg_costs))
    lower = itertools.islice(designs_by_order(tasks, Newton(), AUTO), order)
    costs = [*(design[1].mean_cost if design else np.nan for design in lower), analysis.mean_cost]
    ax.plot(costs, "o-", color=COLOURS[1], clip_on=False, label="shared controller")
    ax.plot(order, costs[-1], "*", color=COLOURS[0], ms=13, clip_on=False, label="this design")
    ax.axhline(floor, color=INK, linestyle="--", label="each task's LQG")
    if len(unstable := np.flatnonzero(np.isnan(costs))):
        top = ax.get_xaxis_transform()
        marks = np.ones(len(unstable))
        ax.plot(unstable, marks, "x", color=INK, transform=top, clip_on=False, label="none found")
    if np.nanmax(costs) > 10 * floor > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.15 * np.nanmax(costs) or 1)
    ax.set(xlim=(-0.2, order + 0.2), xlabel="order of the controller", ylabel="mean cost")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style_axes(ax)
    legend_above(ax)
    return ax
