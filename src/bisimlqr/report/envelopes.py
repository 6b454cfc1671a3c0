"""The unit step that the requirements judge, in their envelope."""

import numpy as np
from matplotlib.axes import Axes

from bisimlqr._support.arrays import Array
from bisimlqr.lqr.evaluation import rows_of, stable_loops
from bisimlqr.plants.stacks import time_steps
from bisimlqr.report.figures import column_or_new
from bisimlqr.report.frequencies import Sweep
from bisimlqr.report.style import BAND, FORBIDDEN, INK, legend_above, style_axes
from bisimlqr.requirements.set_points import MaxOvershoot, MaxSettlingTime, MaxUndershoot
from bisimlqr.responses.set_points import Channels
from bisimlqr.responses.step_responses import SETTLED

_TIMES = 500  # of the band


def plot_envelope(sweep: Sweep, index: int) -> list[Axes]:
    """Draw this signal after a step of its set point: whole, and magnified near the set point."""
    tasks = sweep.assessment.tasks
    over, under, late = (
        min((one.limit for one in tasks.requirements if isinstance(one, kind)), default=0)
        for kind in (MaxOvershoot, MaxUndershoot, MaxSettlingTime)
    )
    curves = _unit_steps(sweep, index)
    # Until every response is so near its final value that it no longer nears a limit.
    near = min(100 * SETTLED, over or np.inf) / 2
    calm = [t[np.abs(y - y[-1]) > near].max(initial=t[10]) for t, y in curves.values()]
    end = max(1.5 * late, 1.2 * max(calm))
    clock = np.linspace(0, end, _TIMES)
    band = np.array([np.interp(clock, *curve) for curve in curves.values()])
    axes = whole, close = column_or_new(None, 2, 3.9)
    for view in axes:
        for rank, task in enumerate(sweep.named):
            if rank in curves:
                t, y = curves[rank]
                seen = np.searchsorted(t, end) + 1
                view.plot(t[:seen], y[:seen], **task.line(rank))
        if len(sweep.loops) > len(sweep.named):
            label = f"{len(band):,} tasks"
            view.fill_between(clock, band.min(0), band.max(0), color=BAND, lw=0, label=label)
        view.axhline(100, color=INK, linestyle="--", linewidth=0.9)
        view.set_xlim(0, end)
        style_axes(view)
    peak = max(100 + over, *(y.max() for _, y in curves.values()))
    dip = min(-under, *(y.min() for _, y in curves.values()))
    whole.set_ylim(dip - 0.06 * (peak - dip), peak + 0.08 * (peak - dip))
    reach = 1.4 * max(100 * SETTLED, over)
    close.set_ylim(100 - reach, 100 + max(reach, min(1.1 * (peak - 100), 3 * reach)))
    for view in axes:
        bottom, top = view.get_ylim()
        areas = [(0.0, 100 + over, top)] if over else []
        areas += [(0, -under, bottom)] if under else []
        if late:
            areas += [(late, 100 * (1 + SETTLED), top), (late, 100 * (1 - SETTLED), bottom)]
        for start, edge, far in areas:
            if bottom < edge < top:
                view.fill_between([start, end], edge, far, **FORBIDDEN)
    whole.set_ylabel("% of the step")
    whole.tick_params(labelbottom=False)
    close.set(ylabel="magnified", xlabel="time" if tasks[0].dt else "step")
    legend_above(whole)
    return axes


def _unit_steps(sweep: Sweep, index: int) -> dict[int, tuple[Array, Array]]:
    """The times and the response in per cent, for each row of the sweep that is stable."""
    loops = rows_of(sweep.closed, stable := np.flatnonzero(stable_loops(sweep.closed)))
    assert loops._paths is not None
    channels = Channels.of(loops, loops._paths)
    dt = time_steps(loops.tasks)[channels.tasks]
    return {
        int(stable[channels.tasks[k]]): (steps.times * dt[k], 100 * y)
        for steps in channels.steps()
        for k, y in zip(steps.channels, steps.y, strict=True)
        if channels.signals[k] == index
    }
