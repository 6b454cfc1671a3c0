"""The tracked signals after a step of one set point, and the inputs against their limits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bisimlqr._support.text import shorten_apart
from bisimlqr.analysis.step_tables import MOST_INPUTS, rank_by_step_response, rank_inputs_by_use
from bisimlqr.controller.feedforward import operating_values
from bisimlqr.plants.stacks import time_steps
from bisimlqr.report.figures import column_or_new
from bisimlqr.report.labels import named_tasks, replace_missing_glyphs, task_labels
from bisimlqr.report.style import GREY, INK, LITERAL, SMALL, legend_above, series_style, style_axes
from bisimlqr.report.subject import Subject
from bisimlqr.report.time_axis import fit_time_axis
from bisimlqr.responses.absolute_steps import absolute_signals
from bisimlqr.responses.step_responses import StepResponse, step_heights, step_signals

MOST_LINES, _MOST_SIGNALS, _NAMED_IN_A_CROWD = 200, 3, 5


def plot_steps(subject: Subject, response: StepResponse) -> list[Axes]:
    """Draw the stable tasks after this step."""
    found = subject.assessment
    tasks, heights, m = found.tasks, step_heights(response), response.peak_inputs.shape[1]
    stepped, order = np.flatnonzero(heights.any(axis=0))[0], rank_by_step_response(response)
    some = order[(found.stable & heights.any(axis=1))[order]][:MOST_LINES]
    r, loops = np.broadcast_to(response.set_points, heights.shape)[some], found._loops
    run = step_signals if response.origins is None else absolute_signals
    times, signals, _ = run(loops, found._controller, r, some)
    dts = time_steps(tasks)[some, None]
    clocks, linear = times * dts, None
    if tasks._dynamics:
        linear_times, linear, _ = step_signals(loops, found._controller, heights[some], some)
        linear[..., :m] += operating_values(tasks[some], tasks._names.input)[:, None]
        linear[..., m:] += signals[:, :1, m:]
    # A loop that runs away is cut off far from the set point, so that the others still show.
    far = np.abs(signals - signals[:, :1])[..., m + stepped] > 5 * abs(response.size)
    lost = np.maximum.accumulate(far, axis=1) & np.isinf(response.peak_inputs[some, :1])
    signals[lost] = np.nan
    lost_at = np.where(lost, clocks, np.inf).min(axis=1)
    ends = np.array([response.settling_times[some], response.clipped_times[some], lost_at])
    end = 1.5 * ends[np.isfinite(ends)].max(initial=0) or 10 * found.time_constants[some].max()
    end = max(end, clocks[:, 20].max())
    seen = clocks.min(axis=0) <= 1.1 * end
    named, crowd = named_tasks(subject.analysis)
    looks, labels = dict(named), task_labels(tasks.names)
    if len(crowd):
        looks = {
            k: series_style(rank, labels[k]) for rank, k in enumerate(some[:_NAMED_IN_A_CROWD])
        }
    inputs = sorted(rank_inputs_by_use(response, tasks)[:MOST_INPUTS])
    structure = tasks._structure
    tracked, limits = tasks._names.of(list(structure.tracked)), structure.saturation
    shown = [stepped, *(j for j in range(len(tracked)) if j != stepped)][:_MOST_SIGNALS]
    names = [*(tracked[j] for j in shown), *(tasks.input_names[i] for i in inputs)]
    names, columns = (
        replace_missing_glyphs(shorten_apart(names, 14)),
        [*(m + j for j in shown), *inputs],
    )
    levels = [
        *(r[0, [j]] if np.ptp(r[:, j]) == 0 else () for j in shown),
        *(limits[i] if limits else () for i in inputs),
    ]
    axes = column_or_new(None, len(names), 0.8 + 1.35 * len(names))
    for view, column, name, marks in zip(axes, columns, names, levels, strict=True):
        for row in np.argsort(some):
            look: dict[str, Any] = {"color": GREY, "alpha": 0.5, "lw": 0.7, "rasterized": True}
            if some[row] in looks:
                look = looks[some[row]] | {
                    "markevery": (0.02 * row, 0.25),
                    "markersize": 5,
                    "lw": 1.3,
                }
            view.plot(clocks[row, seen], signals[row, seen, column], **look)
            if linear is not None and some[row] in looks:
                when = linear_times * dts[row]
                near = when <= 1.1 * end
                view.plot(when[near], linear[row, near, column], ":", color=look["color"], lw=1.3)
        if linear is not None and view is axes[0]:
            view.plot([], [], ":", color=INK, label="linearised")
        reach = np.fmax.reduce(np.abs(signals[:, seen, column]), axis=None)
        for level in marks:
            if abs(level) <= 3 * reach or view is axes[0]:  # a far limit would flatten the lines
                view.axhline(level, color=INK, linestyle="--", linewidth=0.9)
        view.set_ylabel(name, fontsize=SMALL, **LITERAL)
        view.set_xlim(0, end)
        view.tick_params(labelbottom=view is axes[-1])
        style_axes(view)
    fit_time_axis(axes, found.poles[some], tasks[0].dt)
    legend_above(axes[0])
    return axes
