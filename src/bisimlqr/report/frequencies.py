"""S, T and the loop at the plant's input, and the gain from each set point, with their limits."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array
from bisimlqr._support.batches import chunks, take
from bisimlqr._support.frequency import frequency_responses
from bisimlqr._support.text import shorten_apart
from bisimlqr.analysis.assessment import Assessment
from bisimlqr.lqr.evaluation import Evaluation, rows_of, stable_loops
from bisimlqr.plants.stacks import time_steps
from bisimlqr.report.figures import column_or_new, new_figure
from bisimlqr.report.labels import NamedTask, critical_tasks, replace_missing_glyphs
from bisimlqr.report.log_axis import log_ticks
from bisimlqr.report.style import BAND, FORBIDDEN, GREY, INK, LITERAL, legend_above, style_axes
from bisimlqr.requirements.margins import DiskMargin
from bisimlqr.requirements.sensitivities import MaxComplementary, MaxSensitivity, PeakLimit
from bisimlqr.requirements.set_points import MinBandwidth
from bisimlqr.responses.behaviour import cut_loops
from bisimlqr.responses.peaks import CutLoops, norms
from bisimlqr.responses.scaling import balance, scaled
from bisimlqr.responses.set_points import HALF_POWER, Channels, with_set_points

MOST_TASKS, MOST_CHANNELS = 500, 3
_MOST_FREQUENCIES = 1000


class Sweep(NamedTuple):
    """Frequency responses of some tasks, the named first. Arrays are tasks × frequencies × …."""

    assessment: Assessment
    named: list[NamedTask]
    closed: Evaluation  # these tasks, with the paths of any set points
    frequencies: Array  # in radians per unit of time
    loops: NDArray[Any]  # L at each input, with the others closed
    gains: Array  # of S, of T and from each set point; NaN for an unstable task


@np.errstate(all="ignore")
def sweep_frequencies(found: Assessment) -> Sweep:
    """The responses of every task; in a very large fleet, of an even spread over the margins."""
    named = critical_tasks(found)
    first, order = [task.row for task in named], np.argsort(found.disk_margins, kind="stable")
    others = order[found.stable[order] & ~np.isin(order, first)]
    rows = np.append(first, others[:: 1 + len(others) // MOST_TASKS])
    loops = rows_of(
        with_set_points(found._loops, found._controller)
        if found.tasks._structure.tracked
        else found._loops,
        rows,
    )
    cut, dt = cut_loops(loops), time_steps(loops.tasks)
    lines = slice(len(named))
    frequencies = _choose_frequencies(take(cut, lines), dt[lines], loops)
    angles = dt[:, None] * frequencies
    parts = chunks(len(rows), 2**20 // (loops.F[0].size * len(frequencies)))
    each = [
        _respond(rows_of(loops, np.arange(len(rows))[k]), take(cut, k), angles[k]) for k in parts
    ]
    L, gains = map(np.concatenate, zip(*each, strict=True))
    aliased = angles > np.pi * (1 + 1e-9)  # for a task that samples more slowly than the others
    L[aliased] = gains[aliased] = np.nan
    return Sweep(found, named, loops, frequencies, L, gains)


def _choose_frequencies(cut: CutLoops, dt: Array, loops: Evaluation) -> Array:
    """A grid through the poles and corners, halved wherever one of these loops turns quickly."""
    requirements, nyquist = loops.tasks.requirements, np.pi / time_steps(loops.tasks).min()
    marks = [w for one in requirements if isinstance(one, PeakLimit) for w, _ in one.corners]
    marks += [one.limit for one in requirements if isinstance(one, MinBandwidth)]
    rates = np.append(np.abs(cut.log_poles) / dt[:, None], marks)
    low = rates[rates > 1e-9 * nyquist].min(initial=nyquist / 10) / 10
    grid = np.concatenate(
        (np.geomspace(low, nyquist, 200), marks, *cut.log_poles.imag / dt[:, None])
    )
    grid = np.unique(grid[(grid >= low) & (grid <= nyquist)])
    for _ in range(8):
        T = -cut.responses(dt[:, None] * grid, 1).diagonal(axis1=2, axis2=3)[..., :MOST_CHANNELS]
        both = np.concatenate((T, 1 - T))
        coarse = (np.abs(np.log(both[:, 1:] / both[:, :-1])) > 0.15).any(axis=(0, 2))
        if not 0 < coarse.sum() <= _MOST_FREQUENCIES - len(grid):
            break
        grid = np.union1d(grid, np.sqrt(grid[1:] * grid[:-1])[coarse])
    return grid


def _respond(loops: Evaluation, cut: CutLoops, angles: Array) -> tuple[NDArray[Any], Array]:
    """`Sweep.loops` and `Sweep.gains`, at frequencies in radians per step."""
    T, stable = -cut.responses(angles, 1), np.flatnonzero(stable_loops(loops))
    own, tracked = T.diagonal(axis1=2, axis2=3), loops.tasks._structure.tracked
    gains = np.full((*angles.shape, 2 + len(tracked)), np.nan)
    if len(stable):
        loops, identity = rows_of(loops, stable), np.eye(T.shape[-1])
        for k, kind in enumerate((MaxSensitivity, MaxComplementary)):
            M = (1 - kind.centre) * identity - T[stable]
            if len(identity) > 1:
                # Under a limit, the inputs are scaled as for the verdict. Balancing is far quicker.
                limits = [one for one in loops.tasks.requirements if isinstance(one, kind)]
                M = scaled(M, limits[0]._best_variables(loops) if limits else balance(M))
            gains[stable, :, k] = norms(M)
        if loops._paths:
            paths = Channels.of(loops, loops._paths)
            at = angles[stable][paths.tasks]
            passed = frequency_responses(paths.F, paths.d[..., None], paths.h[:, None], at)
            gains[stable[paths.tasks], :, 2 + paths.signals] = np.abs(passed[..., 0, 0])
    return (own / (1 - own))[..., :MOST_CHANNELS], gains


def plot_sensitivities(sweep: Sweep) -> list[Axes]:
    """Draw S, T and the gain from each set point to its signal, and shade what is forbidden."""
    tasks = sweep.assessment.tasks
    tracked = shorten_apart(tasks._names.of(list(tasks._structure.tracked)), 14)[:MOST_CHANNELS]
    names = ["S", "T", *(f"set point to\n{name}" for name in replace_missing_glyphs(tracked))]
    axes, ends = (
        column_or_new(None, len(names), 0.7 + 1.45 * len(names)),
        sweep.frequencies[[0, -1]],
    )
    for k, (view, name) in enumerate(zip(axes, names, strict=True)):
        _draw_curves(view, sweep, decibels(sweep.gains[..., k]), f"{name} (dB)", view is axes[-1])
        limits = []
        for one in tasks.requirements:
            if isinstance(one, MaxSensitivity | MaxComplementary) and one.centre == k:
                limits.append((np.transpose(one.corners), 1))
            elif isinstance(one, MinBandwidth) and k > 1:
                limits.append((np.array([[0, one.limit], [np.sqrt(HALF_POWER)] * 2]), -1))
        levels = [level for (_, gains), _ in limits for level in decibels(gains)]
        _fit_decibels(view, levels, 60 if k < 2 else 30)
        for (corners, gains), side in limits:
            corners = corners.clip(ends[0], 1e300)
            view.fill_between(corners, decibels(gains), side * 1e3, **FORBIDDEN)
    legend_above(axes[0])
    return axes


def plot_loop(sweep: Sweep, index: int) -> list[Axes]:
    """Draw the Bode and Nyquist plots of the loop that is cut at this input."""
    L, figure = sweep.loops[..., index], new_figure(6.6)
    gain, phase, plane = axes = figure.subplots(3, height_ratios=(1, 1, 2.1))
    _draw_curves(gain, sweep, decibels(L), "loop gain (dB)", False)
    _fit_decibels(gain, [-10, 10], 140)
    _draw_curves(phase, sweep, _unwrap_phases(L), "phase (degrees)", True)
    phase.axhline(-180, color=INK, linewidth=0.8)
    low, high = phase.get_ylim()
    step = 45 * np.ceil((high - low) / 45 / 6)
    phase.set_yticks(np.arange(np.ceil((low + 180) / step) * step - 180, high, step))
    _draw_nyquist(plane, sweep, L)
    legend_above(gain)
    return list(axes)


def _draw_nyquist(view: Axes, sweep: Sweep, L: NDArray[Any]) -> None:
    found, count = sweep.assessment, len(sweep.named)
    for task, curve in zip(sweep.named, L, strict=False):
        view.plot(curve.real, curve.imag, lw=1.3, color=task.style["color"], zorder=3)
    crowd = np.column_stack((L[count:], np.full(len(L) - count, np.nan))).ravel()
    view.plot(crowd.real, crowd.imag, color=BAND, rasterized=bool(len(crowd)), zorder=1)
    disks: list[tuple[float, dict[str, Any]]] = [
        (one.disk, FORBIDDEN | {"label": "margin required"})
        for one in found.tasks.requirements
        if isinstance(one, DiskMargin)
    ]
    if found.stable.any():
        look = {"fill": False, "color": INK, "linestyle": "--", "label": "least margin"}
        disks.append((found.disk_margins[found.stable].min(), look))
    for disk, look in disks:  # from −g to −1/g, for the gain margin g
        g = (2 + disk) / max(2 - disk, 0.01)
        view.add_patch(Circle((-(g + 1 / g) / 2, 0), (g - 1 / g) / 2, **look))
    view.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linestyle=":"))
    view.plot(-1, 0, "+", color=INK, markersize=9, zorder=5)
    view.set(xlim=(-4.2, 1.6), ylim=(-2.1, 1.3), aspect="equal")
    view.set(xlabel="real part of the loop", ylabel="imaginary part")
    style_axes(view)
    if disks:
        view.legend(loc="lower right", fontsize="small", frameon=False)


def _draw_curves(view: Axes, sweep: Sweep, curves: Array, name: str, last: bool) -> None:
    """The named tasks as lines over the band of all, against frequency."""
    w, found = sweep.frequencies, sweep.assessment
    for rank, (task, curve) in enumerate(zip(sweep.named, curves, strict=False)):
        if np.isfinite(curve).any():
            view.plot(w, curve, **task.line(rank))
    if len(curves) > len(sweep.named):
        low, high = np.fmin.reduce(curves), np.fmax.reduce(curves)
        view.fill_between(w, low, high, color=BAND, linewidth=0, label=f"{len(curves):,} tasks")
    frequency_axis(view, w, found.tasks[0].dt, name, last=last)


def frequency_axis(view: Axes, w: Array, dt: float | None, name: str, *, last: bool) -> None:
    """Make the axes of a Bode plot. Of several above one another, the last shows the numbers."""
    ticks = log_ticks(w[0], w[-1])
    view.set(xscale="log", xlim=w[[0, -1]])
    view.set_xticks(list(ticks), list(ticks.values()))
    view.minorticks_off()
    view.set_ylabel(name, **LITERAL)
    view.tick_params(labelbottom=last)
    if last:
        view.set_xlabel(f"frequency (radians per {'unit of time' if dt else 'step'})")
    style_axes(view)


def _fit_decibels(view: Axes, levels: list[float], depth: float) -> None:
    """Show 0 dB, these levels and the peaks, but not all of a notch, which would flatten them."""
    lowest, highest = np.nan_to_num(view.dataLim.intervaly, posinf=0, neginf=0)
    top = max(highest, 0, *levels)
    bottom = min(max(lowest, top - depth), -3, *(level - 8 for level in levels))
    view.set_ylim(bottom, top + 0.12 * (top - bottom))
    view.axhline(0, color=INK, linewidth=0.8)


@np.errstate(all="ignore")
def decibels(gains: NDArray[Any]) -> Array:
    """The sizes in dB, with NaN for 0."""
    return np.asarray(20 * np.log10(np.where(gains == 0, np.nan, np.abs(gains))))


def _unwrap_phases(L: NDArray[Any]) -> Array:
    """In degrees, on the branch that is near −180 where each loop comes closest to −1."""
    phases = np.unwrap(np.nan_to_num(np.angle(L, deg=True)), period=360)
    closest = np.nan_to_num(np.abs(1 + L), nan=np.inf).argmin(axis=1, keepdims=True)
    turns = np.round((np.take_along_axis(phases, closest, axis=1) + 180) / 360)
    return np.where(np.abs(L) > 0, phases - 360 * turns, np.nan)
