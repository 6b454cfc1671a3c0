"""The main job: one gain, what each task loses by it, and bounds on that loss."""

from __future__ import annotations

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.checks import check_number
from bisimlqr._support.matrices import is_definite
from bisimlqr._support.parallel import Progress
from bisimlqr._support.progress import shows_progress
from bisimlqr._support.text import listing
from bisimlqr._support.version import __version__
from bisimlqr.analysis.bounds import (
    Allowances,
    bounds_from_mean,
    find_underestimates,
    find_underestimates_from_mean,
    gap_bounds,
)
from bisimlqr.analysis.notes import (
    accuracy_notes,
    left_out_note,
    sample_time_notes,
    search_notes,
    slow_pole_notes,
    theory_notes,
)
from bisimlqr.analysis.result import FIGURES, Analysis
from bisimlqr.controller.controller import Controller
from bisimlqr.errors import InvalidOptionError
from bisimlqr.lqr.evaluation import evaluate, require_stable
from bisimlqr.lqr.rounding import Rounding
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.measures.base import HeterogeneityMeasure, from_mean_of, with_weighted
from bisimlqr.optimizers.base import Optimizer
from bisimlqr.optimizers.optimize import optimized, warn_if_unmet
from bisimlqr.registry import name_of, resolve
from bisimlqr.tasks.matching import resolve_gain
from bisimlqr.tasks.task_set import Tasks, as_task_set

Measure: TypeAlias = str | HeterogeneityMeasure

DEFAULT_MEASURES = ("exact", "envelope", "bisimulation", "baseline")
PATIENCE = 30.0  # seconds that a measure may take without being asked for


@shows_progress
def analyze(
    tasks: Tasks,
    *,
    gain: ArrayLike | Controller | None = None,
    optimizer: str | Optimizer = "newton",
    measures: Measure | Iterable[Measure] | None = None,
    patience: float | None = None,
    budget: float = math.inf,
    initial_gain: ArrayLike | Controller | None = None,
    starts: int | None = None,
    lyapunov: str | LyapunovSolver = "auto",
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """Find one gain for a fleet, measure its heterogeneity, and bound what each task loses.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    gain : array_like or Controller, optional
        Analyse this gain instead of finding one.
    optimizer : str or Optimizer
    measures : sequence of str or HeterogeneityMeasure, optional
        The default is ``exact``, ``envelope``, ``bisimulation`` and ``baseline``.
    patience : float, optional
        Leave out, with a note, any measure whose estimated time is over this many seconds. The
        default is 30 for the default measures, and no limit for measures that are asked for.
        ``exact`` still gives `Bounds.weighted` then, which needs no pairs.
    budget : float
        The seconds that all measures together may take, by their estimates. They are taken in turn.
    initial_gain : array_like or Controller, optional
        Where the optimiser starts.
    starts : int, optional
        As for `optimize`.
    lyapunov : str or LyapunovSolver
    executor : concurrent.futures.Executor, optional
        Runs the chunks of pairs.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Raises
    ------
    StabilizationError
        If no gain that stabilises every task is found.
    UnstableGainError
        If a gain that was given leaves a task unstable.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> analysis = bl.analyze(tasks)
    >>> analysis.gain.round(3), analysis.ratios.round(3)
    (array([[0.768]]), array([1.029, 1.001, 1.067]))
    """
    tasks, numbers = resolve_gain(as_task_set(tasks), gain)
    tasks, start = resolve_gain(tasks, initial_gain)
    chosen = _by_name(DEFAULT_MEASURES if measures is None else measures)
    if patience is None:
        patience = PATIENCE if measures is None else math.inf
    elif patience != math.inf:
        check_number("patience", patience, zero=True)
    if budget != math.inf:
        check_number("budget", budget, zero=True)
    notes = sample_time_notes(tasks)
    optimizer, trajectory = resolve(Optimizer, optimizer), None
    if gain is None:
        trajectory, evaluation = optimized(tasks, optimizer, start, starts, lyapunov, progress)
        warn_if_unmet(trajectory, evaluation)
        notes += search_notes(trajectory, optimizer.objective_at(evaluation))
    elif initial_gain is not None or starts is not None:
        raise InvalidOptionError("Give either gain, or initial_gain and starts, not both.")
    else:
        evaluation = evaluate(tasks, numbers, lyapunov=lyapunov)
    require_stable(evaluation, "An analysis")

    rounding = Rounding(evaluation, optima=True)
    allowances = Allowances.of(evaluation, rounding)
    notes += [*slow_pole_notes(evaluation), *accuracy_notes(evaluation, rounding)]

    results, bounds, gradients = {}, {}, evaluation.gradients
    unfit = [name for name, measure in chosen.items() if not measure.applies_to(tasks)]
    bounded = not tasks.restricted and bool(
        np.isfinite(evaluation.gap_weights[1]).all() or is_definite(tasks.sigma0).all()
    )
    notes += theory_notes(tasks, unfit, bounded=bounded, asked={*chosen} != {*DEFAULT_MEASURES})
    for name, measure in chosen.items():
        if name in unfit:
            continue
        seconds = measure._cautious_seconds(evaluation)
        if measure.estimate_seconds(evaluation) > patience or seconds > budget:
            values = from_mean_of(measure, evaluation) if bounded and measure.is_bound else None
            if (
                values is not None
                and not find_underestimates_from_mean(evaluation, values, allowances).any()
            ):
                bounds[name] = bounds_from_mean(evaluation, values, gradients, allowances)
            notes.append(left_out_note(name, seconds, bounded=name in bounds))
            continue
        budget -= seconds
        [result] = measure.measure([evaluation], executor=executor, progress=progress)
        if bounded:
            result = with_weighted(measure, evaluation, result, executor, progress)
        results[name] = result
        notes += [f"{name}: {note}" for note in result.notes]
        if not measure.is_bound:
            notes.append(f"{name}: It is for comparison only, so it gives no gap bounds.")
        elif len(low := np.flatnonzero(find_underestimates(evaluation, result, allowances))):
            names = listing([tasks.names[k] for k in low])
            notes.append(f"{name}: It is below the truth for {names}, so it gives no gap bounds.")
        elif bounded:
            bounds[name] = gap_bounds(evaluation, result, gradients, allowances)

    return Analysis(
        tasks=tasks,
        **{name: getattr(evaluation, name) for name in ("gain", *FIGURES, "state_feedback_costs")},
        own_gains=evaluation._own_best.gains if tasks.restricted else None,
        trajectory=trajectory,
        heterogeneity=results,
        bounds=bounds,
        notes=(*tasks.notes, *notes),
        lyapunov=name_of(evaluation.lyapunov),
        versions={"bisimlqr": __version__, "numpy": np.__version__},
    )


def _by_name(measures: Measure | Iterable[Measure]) -> dict[str, HeterogeneityMeasure]:
    """A second measure of one name, with other options, becomes ``name-2``."""
    named: dict[str, HeterogeneityMeasure] = {}
    if isinstance(measures, str) or not isinstance(measures, Iterable):
        measures = [measures]
    for choice in measures:
        measure = resolve(HeterogeneityMeasure, choice)
        if measure not in named.values():
            name = name_of(measure)
            earlier = sum(name_of(other) == name for other in named.values())
            named[f"{name}-{earlier + 1}" if earlier else name] = measure
    return named
