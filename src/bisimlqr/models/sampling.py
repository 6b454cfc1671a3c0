"""Drawing fleets from a model, which may be a name, an instance or a plain function."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import attrs

from bisimlqr._support.checks import Seed
from bisimlqr._support.progress import shows_progress
from bisimlqr._support.text import quote
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.errors import InvalidOptionError
from bisimlqr.models.base import ModelView, TaskModel, as_view, checked_ranges, description_of
from bisimlqr.plants.task import Task
from bisimlqr.registry import resolve
from bisimlqr.tasks.task_set import TaskSet

Model: TypeAlias = str | TaskModel | Callable[..., Task]


@shows_progress
def sample(
    model: Model, n_tasks: int, *, rng: Seed = None, ranges: Ranges | None = None
) -> TaskSet:
    """Draw `n_tasks` independent tasks from a model.

    Parameters
    ----------
    model : str, TaskModel or callable
        A function takes the parameters as keywords and returns a `Task`; it needs `ranges`.
    n_tasks : int
    rng : int or numpy.random.Generator, optional
        The same seed gives the same tasks.
    ranges : mapping of str to (low, high), optional
        Replaces the model's own range for each parameter named.

    Examples
    --------
    >>> bl.sample("pendulum", 4, rng=0, ranges={"mass": (0.2, 0.3)})
    <TaskSet of 4 tasks with 2 states and 1 input>
    """
    model = as_model(model, ranges)
    tasks = map(model.task, model.draw(n_tasks, rng=rng))
    return TaskSet(tasks, description=description_of(model))


def as_model(model: Model, ranges: Ranges | None = None) -> TaskModel:
    """The `TaskModel` meant by a name, an instance or a function, with `ranges` in force."""
    if callable(model) and not isinstance(model, TaskModel | type):
        if ranges is None:
            raise InvalidOptionError(
                'A function needs ranges to serve as a model, as in ranges={"mass": (1, 2)}.'
            )
        return ModelView(model, checked_ranges(ranges))
    if isinstance(model, str) and model.lower().endswith((".toml", ".json")):
        raise InvalidOptionError(f"{quote(model)} names a file. Read it with bl.load_model first.")
    own = resolve(TaskModel, model)  # type: ignore[arg-type]  # which refuses a class
    if not ranges:
        return own
    return attrs.evolve(as_view(own), ranges={**own.ranges, **checked_ranges(ranges, own.ranges)})
