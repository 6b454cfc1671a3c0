"""Measuring a fleet along a trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.batches import chunks
from bisimlqr._support.checks import check_count, check_kind
from bisimlqr._support.parallel import Progress
from bisimlqr._support.progress import shows_progress
from bisimlqr.errors import InvalidOptionError
from bisimlqr.lqr.evaluation import at_each, evaluate
from bisimlqr.measures.base import HeterogeneityMeasure
from bisimlqr.optimizers.base import Trajectory
from bisimlqr.registry import resolve
from bisimlqr.tasks.task_set import Tasks, as_task_set

_ENTRIES_PER_BATCH = 2**22


@shows_progress
def track(
    tasks: Tasks,
    trajectory: Trajectory,
    measure: str | HeterogeneityMeasure = "bisimulation",
    *,
    every: int = 1,
    iterates: Sequence[int] | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Array:
    """The per-task measure bᵢ along a trajectory, solved as one batch.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    trajectory : Trajectory
    measure : str or HeterogeneityMeasure
    every : int
        Measure at ``trajectory.gains[::every]``.
    iterates : sequence of int, optional
        Measure at ``trajectory.gains[iterates]`` instead.
    executor : concurrent.futures.Executor, optional
    progress : callable, optional

    Returns
    -------
    ndarray
        Iterates × tasks.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> run = bl.optimize(tasks)
    >>> bl.track(tasks, run, "exact", iterates=[0, -1]).shape
    (2, 3)
    """
    tasks, measure = as_task_set(tasks), resolve(HeterogeneityMeasure, measure)
    check_kind("trajectory", trajectory, Trajectory)
    gains = _chosen_gains(trajectory, check_count("every", every), iterates)
    start = evaluate(tasks, gains[0])
    rows = []
    # Certificates are dropped after each batch, so a long trajectory needs no more memory.
    for part in chunks(len(gains), _ENTRIES_PER_BATCH // (len(tasks) * tasks.n_states) ** 2):
        evaluations = at_each(start, gains[part])
        results = measure.measure(evaluations, executor=executor, progress=progress)
        rows += [result.per_task for result in results]
    return np.array(rows)


def log_spaced(length: int, most: int) -> list[int]:
    """At most `most` of ``range(length)``, dense at the start and with both ends."""
    if length <= most:
        return list(range(length))
    return sorted({round(position) - 1 for position in np.geomspace(1, length, most).tolist()})


def _chosen_gains(trajectory: Trajectory, every: int, iterates: Sequence[int] | None) -> Array:
    if iterates is None:
        return trajectory.gains[::every]
    if every != 1:
        raise InvalidOptionError("Give either every or iterates, not both.")
    try:
        return np.asarray(trajectory.gains[np.ravel(iterates)])
    except IndexError as error:
        raise InvalidOptionError(
            f"iterates must be one or more whole numbers below {len(trajectory.gains)}."
        ) from error
