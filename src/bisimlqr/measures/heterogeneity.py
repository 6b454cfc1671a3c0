"""Measuring a fleet at one gain."""

from concurrent.futures import Executor

from numpy.typing import ArrayLike

from bisimlqr._support.parallel import Progress
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.measures.base import Heterogeneity, HeterogeneityMeasure
from bisimlqr.registry import resolve
from bisimlqr.tasks.task_set import Tasks, as_task_set, checked_gain


def heterogeneity(
    tasks: Tasks,
    gain: ArrayLike,
    measure: str | HeterogeneityMeasure = "bisimulation",
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Heterogeneity:
    """Bound how far apart the tasks' cost gradients are under one gain.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    gain : array_like
    measure : str or HeterogeneityMeasure
    executor : concurrent.futures.Executor, optional
        Runs the chunks of pairs. The result is the same with or without one.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Raises
    ------
    UnstableGainError
        Naming the tasks that the gain does not stabilise.
    """
    measure = resolve(HeterogeneityMeasure, measure)
    tasks = as_task_set(tasks)
    point = evaluate_unchecked(tasks, checked_gain(tasks, gain))
    return measure.measure([point], executor=executor, progress=progress)[0]
