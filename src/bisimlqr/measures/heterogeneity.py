"""Measuring a fleet at one gain."""

from __future__ import annotations

from concurrent.futures import Executor

from numpy.typing import ArrayLike

from bisimlqr._support.parallel import Progress
from bisimlqr._support.progress import shows_progress
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.gains import checked_gain
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.measures.base import Heterogeneity, HeterogeneityMeasure
from bisimlqr.registry import resolve
from bisimlqr.tasks.matching import resolve_gain
from bisimlqr.tasks.task_set import Tasks, as_task_set


@shows_progress
def heterogeneity(
    tasks: Tasks,
    gain: ArrayLike | Controller,
    measure: str | HeterogeneityMeasure = "bisimulation",
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Heterogeneity:
    """Bound how far apart the tasks' cost gradients are under one gain.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    gain : array_like or Controller
    measure : str or HeterogeneityMeasure
    executor : concurrent.futures.Executor, optional
        Runs the chunks of pairs. The result is the same with or without one.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Raises
    ------
    UnstableGainError
        Naming the tasks that the gain does not stabilise.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> bl.heterogeneity(tasks, 0.7, "exact").per_task.round(2)
    array([1.32, 0.91, 1.42])
    """
    measure = resolve(HeterogeneityMeasure, measure)
    tasks, numbers = resolve_gain(as_task_set(tasks), gain)
    point = evaluate_unchecked(tasks, checked_gain(tasks, numbers))
    return measure.measure([point], executor=executor, progress=progress)[0]
