"""States and inputs over time, after a disturbance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, typical
from bisimlqr._support.batches import chunks
from bisimlqr._support.powers import states_at
from bisimlqr._support.text import counted, shorten_apart
from bisimlqr.analysis.assessment import assess_own_gains
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.feedforward import operating_values
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.plants.stacks import common_step, state_gain
from bisimlqr.report.figures import column_or_new
from bisimlqr.report.labels import replace_missing_glyphs, worst_tasks
from bisimlqr.report.style import INK, LITERAL, SMALL, legend_above, style_axes
from bisimlqr.report.subject import Result, Subject, subject_of
from bisimlqr.report.time_axis import fit_time_axis
from bisimlqr.responses.absolute_runs import MOST_ABSOLUTE_STEPS, AbsoluteLoops
from bisimlqr.responses.behaviour import gains_in
from bisimlqr.responses.simulation import starts
from bisimlqr.structure.signals import Choice, chosen_indices

_MOST_STATES, _MOST_INPUTS, _TIMES = 4, 3, 250


class Disturbance(NamedTuple):
    """One state, displaced by its standard deviation."""

    state: int
    size: float


def plot_responses(
    analysis: Result | Subject,
    x0: ArrayLike | None = None,
    signals: Choice | None = None,
    *,
    ax: Axes | Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw the stable tasks as a band, the worst as lines, and these under their own gains dashed.

    With operating points, it draws changes from rest, and the solid lines follow any equations.

    Parameters
    ----------
    analysis : Analysis, Assessment or Partition
    x0 : array_like, optional
        As for `simulate`. The default displaces one state by its standard deviation in `sigma0`:
        the state for which that costs most.
    signals : str or sequence, optional
        Names of states and inputs. The default is the 4 states and 3 inputs that cost most.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each signal. The default is a new pyplot figure.

    Returns
    -------
    list of matplotlib.axes.Axes
    """
    subject = subject_of(analysis)
    loops, own = subject.assessment._loops, assess_own_gains(subject.assessment)
    tasks, named = loops.tasks, worst_tasks(subject)
    if x0 is None:
        state, size = costliest_disturbance(loops)
        x = np.tile(size * np.eye(1, tasks.n_states, state), (len(tasks), 1))
    else:
        x = starts(tasks, x0) - starts(tasks, operating_values(tasks, tasks._names.state))
    names = *tasks.state_names, *tasks.input_names
    shown = usual_signals(loops) if signals is None else chosen_indices("output", signals, names)
    axes = column_or_new(ax, len(shown), 0.5 + 1.05 * len(shown))
    lines = np.array([task.row for task in named])
    times = _times(loops, x, lines)
    ours = _signals(loops, x, lines, times)
    if tasks._dynamics and subject.assessment.stable[lines].all():
        nonlinear = _nonlinear_signals(loops, subject.assessment._controller, x, lines, times)
        ours[..., : nonlinear.shape[2]] = nonlinear
    theirs = _signals(own._loops, x, lines, times) if own else None
    low, high = _band(loops, x, times)
    dt, labels = common_step(tasks), replace_missing_glyphs(shorten_apart(names, 14))
    clock, settling = times * (dt or 1), subject.assessment.stable[lines]
    n_stable = int(subject.assessment.stable.sum())
    crowd = counted(n_stable, "stable task") if n_stable and len(tasks) > len(named) else ""
    for view, k in zip(axes, shown, strict=True):
        for row, task in enumerate(named):
            look: dict[str, Any] = task.style | {"markevery": (0.05 * row, 0.25), "markersize": 5}
            view.plot(clock, ours[row, :, k], lw=1.3, **look)
            if theirs is not None:
                view.plot(clock, theirs[row, :, k], "--", color=look["color"], linewidth=1)
        if own and view is axes[0]:
            view.plot([], [], "--", color=INK, linewidth=1, label="own gain")
        view.fill_between(clock, low[:, k], high[:, k], color="#d4d4d4", linewidth=0, label=crowd)
        if not settling.all():  # an unstable line may leave the picture, but not flatten the rest
            calm = [low[:, k], high[:, k], ours[:, 0, k]]
            if theirs is not None:
                calm += list(theirs[:, :, k])
            if reach := np.nanmax(np.abs(np.concatenate(calm))):
                bottom, top = view.get_ylim()
                view.set_ylim(max(bottom, -3 * reach), min(top, 3 * reach))
        elif span := np.ptp(fitted := np.append(low[:, k], high[:, k])):  # nor may an own gain
            fitted = np.append(fitted, ours[..., k])
            ends = np.nanmin(fitted) - span / 2, np.nanmax(fitted) + span / 2
            view.set_ylim(*np.clip(view.get_ylim(), *ends))
        view.set_ylabel(labels[k], fontsize=SMALL, **LITERAL)
        view.set_xlim(0, clock[-1])
        view.tick_params(labelbottom=view is axes[-1])
        style_axes(view)
    fit_time_axis(axes, subject.assessment.poles[lines], dt)
    legend_above(axes[0])
    return axes


def costliest_disturbance(loops: Evaluation) -> Disturbance:
    """The disturbance of one state that takes the largest share of the costs."""
    variances = loops.tasks.sigma0.diagonal(axis1=1, axis2=2)
    state = int((_shares(loops.P, loops.tasks.sigma0) + 1e-9 * variances.any(axis=0)).argmax())
    return Disturbance(state, float(typical(variances)[state]))


def usual_signals(loops: Evaluation) -> list[int]:
    """The indices, among the states and then the inputs, of those that cost most."""
    tasks, G = loops.tasks, state_gain(loops.tasks, gains_in(loops))
    states = _shares(tasks.Q, loops.sigma)[: tasks.n_states - tasks._structure.n_memory]
    states[min(costliest_disturbance(loops).state, len(states) - 1)] = np.inf
    inputs = _shares(tasks.R, G @ loops.sigma @ G.mT)[: tasks._layout.n_actuators]
    top_states = np.argsort(-states, kind="stable")[:_MOST_STATES]
    top_inputs = np.argsort(-inputs, kind="stable")[:_MOST_INPUTS] + tasks.n_states
    return sorted([*top_states.tolist(), *top_inputs.tolist()])


@np.errstate(all="ignore")
def _shares(weights: Array, covariances: Array) -> Array:
    parts = weights.diagonal(axis1=1, axis2=2) * covariances.diagonal(axis1=1, axis2=2)
    return np.asarray(np.nansum(parts / parts.sum(axis=1, keepdims=True), axis=0))


@np.errstate(all="ignore")
def _times(loops: Evaluation, x: Array, lines: Index) -> Index:
    """The steps to draw: until the lines have spent 99.9% of their cost, or grown twentyfold."""
    trials = np.unique(np.geomspace(1, 2**40, 200).astype(np.intp))
    states = states_at(loops.F[lines], x[lines], np.append(0, trials))
    left = ((states @ loops.P[lines]) * states).sum(axis=2)
    ends = trials[(left[:, 1:] <= 1e-3 * left[:, :1]).argmax(axis=1)]
    growing = np.isinf(loops.costs[lines])
    growth = (3 / np.log(loops.radii[lines].clip(min=1 + 1e-4)))[growing]
    calm = ends[~growing].max(initial=0)
    end = max(20, min(growth.min(), 5 * calm or np.inf) if len(growth) else calm)
    return np.unique(
        np.append(np.linspace(0, end, _TIMES), np.geomspace(1, end, _TIMES)).astype(np.intp)
    )


@np.errstate(all="ignore")
def _signals(loops: Evaluation, x: Array, some: Index, times: Index) -> Array:
    """Tasks × times × (states and inputs); NaN where they have left all scales."""
    states = states_at(loops.F[some], x[some], times)
    inputs = -states @ state_gain(loops.tasks[some], gains_in(loops)[some]).mT
    signals = np.concatenate((states, inputs), axis=2)
    return np.where(np.abs(signals) < 1e100, signals, np.nan)


@np.errstate(all="ignore")
def _nonlinear_signals(
    loops: Evaluation, controller: Controller, x: Array, some: Index, times: Index
) -> Array:
    """`_signals` by the equations and the whole law, as changes from each loop's own rest."""
    runs, size = AbsoluteLoops.of(loops, controller, some), x.shape[1]
    r, seen = runs.set_points, []
    rest = runs.find_rest(r)
    now, steady = (
        rest + np.pad(x[some], ((0, 0), (0, rest.shape[1] - size))),
        runs.closed.step(rest, r)[0],
    )
    for _ in range(min(times[-1], MOST_ABSOLUTE_STEPS) + 1):
        u, after = runs.closed.step(now, r)
        seen.append(np.hstack(((now - rest)[:, :size], u - steady)))
        now = after
    return np.stack([*seen, np.nan * seen[0]], axis=1)[:, times.clip(max=len(seen))]


def _band(loops: Evaluation, x: Array, times: Index) -> tuple[Array, Array]:
    size, stable = sum(loops.tasks.B.shape[1:]), np.flatnonzero(np.isfinite(loops.costs))
    low, high = np.full((2, len(times), size), np.nan)
    for part in chunks(len(stable), 2**21 // low.size):
        signals = _signals(loops, x, stable[part], times)
        low, high = np.fmin(low, signals.min(axis=0)), np.fmax(high, signals.max(axis=0))
    return low, high
