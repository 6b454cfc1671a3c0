"""A scheduled gain against its variables, and a path of the parameters on which a loop grows."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from bisimlqr._support.text import shorten
from bisimlqr.controller.controller import Controller
from bisimlqr.proofs import paths
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.proof import RangeProof
from bisimlqr.proofs.rate_certificate import time_step
from bisimlqr.report.figures import new_figure
from bisimlqr.report.labels import replace_missing_glyphs
from bisimlqr.report.style import COLOURS, LITERAL, legend_above, style_axes

_MOST_SIGNALS, _PERIODS = 12, 16


def plot_schedule(controller: Controller) -> list[Axes]:
    """A panel for each signal and variable, with a line for each input. Units differ by signal."""
    schedule, names = controller.schedule, controller._names
    assert schedule is not None
    signals = names.of(controller._structure.columns)[:_MOST_SIGNALS]
    figure = new_figure(0.7 + 0.95 * len(signals))
    grid = figure.subplots(
        len(signals), len(schedule.names), sharex="col", sharey="row", squeeze=False
    )
    for k, (name, ends) in enumerate(zip(schedule.names, schedule.ranges, strict=True)):
        values = np.tile(np.mean(schedule.ranges, axis=1), (401, 1))
        values[:, k] = np.linspace(*ends, len(values))
        gains = schedule.gain_at(controller.gains[0], values)
        for column, (view, signal) in enumerate(zip(grid[:, k], signals, strict=True)):
            for row, (colour, label) in enumerate(zip(COLOURS, names.input, strict=False)):
                view.plot(
                    values[:, k], gains[:, row, column], color=colour, label=f" {_label(label)}"
                )
            view.set_ylabel("" if k else _label(signal), **LITERAL)
            view.set_xlim(ends if ends[0] < ends[1] else None)
            style_axes(view)
        grid[-1, k].set_xlabel(_label(name), **LITERAL)
    legend_above(grid[0, 0])
    figure.align_ylabels()
    return list(grid.ravel())


def plot_unstable_path(proof: RangeProof) -> list[Axes]:
    """Each parameter that moves, and under it the states from the start that grows fastest."""
    family, path = proof._cover.family, proof.unstable_path or {}
    checker = Checker(family, proof.gain)
    F, growth = paths.loops_along(checker, path), paths.growth_along(checker, path)
    periods = max(2, math.ceil(math.log(4) / max(growth, 1e-6)))  # to grow fourfold
    # A slow growth shows only between the first few periods and the last few.
    windows = [range(periods)] if periods <= _PERIODS else [range(4), range(periods, periods + 4)]
    transitions = [np.eye(F.shape[-1])]
    for one in F:
        transitions.append(one @ transitions[-1])
    values, vectors = np.linalg.eig(transitions.pop())
    k = np.abs(values).argmax()
    # Each state is a share of its own peak in the first period, so all fit on one axis.
    first = transitions @ vectors[:, k]
    first = first / np.abs(first).max(axis=0).clip(min=1e-300)
    moving = [name for name in path if np.ptp(path[name])]
    grid = new_figure(2.2 + 1.3 * len(moving)).subplots(
        len(moving) + 1, len(windows), sharex="col", sharey="row", squeeze=False
    )
    for window, (*above, below) in zip(windows, grid.T, strict=True):
        times = np.arange(window.start * len(F), window.stop * len(F)) * time_step(family)
        states = np.concatenate([(first * values[k] ** t).real for t in window])
        for view, name in zip(above, moving, strict=True):
            view.plot(times, np.tile(path[name], len(window)), color=COLOURS[-1])
        for colour, name, x in zip(COLOURS[:4], family.middle.state_names, states.T, strict=False):
            below.plot(times, x, color=colour, linewidth=1, label=f" {_label(name)}")
        below.set(xlabel="time" if family.middle[0].dt else "step", xlim=times[[0, -1]])
    for view, name in zip(grid[:, 0], [*map(_label, moving), "state / first peak"], strict=True):
        view.set_ylabel(name, **LITERAL)
    legend_above(grid[-1, 0])
    for view in grid.flat:
        style_axes(view)
    return list(grid.ravel())


def _label(name: str) -> str:
    return replace_missing_glyphs([shorten(name, 12)])[0]
