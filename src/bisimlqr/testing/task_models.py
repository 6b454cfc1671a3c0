"""The conformance check of a `TaskModel`."""

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import listing
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.models.base import TaskModel, checked_ranges
from bisimlqr.plants.task import Task
from bisimlqr.proofs.family import family_of
from bisimlqr.registry import resolve
from bisimlqr.tasks.task_set import TaskSet
from bisimlqr.testing.trial import UNCHANGED, Trial, examples


def check_task_model(model: str | TaskModel, *, max_examples: int | None = None) -> None:
    """Check that a model gives a usable task all over its ranges, close to their ends too.

    The tasks must have one size and a stabilising optimum each. They must depend on every
    parameter that has a range, and on nothing else. Any `as_formulas` must give the same tasks.

    Parameters
    ----------
    model : str or TaskModel
    max_examples : int, optional
        The number of points; usually 50.
    """
    model = resolve(TaskModel, model)
    trial = Trial(model)
    with trial.on("have a range (low, high) for each parameter"):
        ranges = checked_ranges(model.ranges)
    names, (low, high) = list(ranges), np.array(list(ranges.values())).T
    unused = {k for k in range(len(names)) if low[k] < high[k]}

    def build(subject: TaskModel, values: Array) -> Task:
        parameters = dict(zip(names, values.tolist(), strict=True))
        given = parameters.copy()
        task = subject.build(given)
        trial.require(given == parameters, UNCHANGED)
        trial.require(isinstance(task, Task), "build a Task", f"it gave a {type(task).__name__}")
        return task

    shapes = set()
    for subject, source in examples(model, max_examples, usual=50):
        shares = [source.pick([source.rng.uniform()], [1e-3, 1 - 1e-3]) for _ in names]
        values = low + np.array(shares) * (high - low)
        shown = dict(zip(names, values, strict=True))
        with trial.on(**shown):
            task = build(subject, values)
            trial.require(task == build(model, values), "build one task from one set of values")
            shapes.add((*task.B.shape, task.n_outputs))
            trial.require(
                len(shapes) == 1, "build tasks of one size", f"(n, m, p) is {sorted(shapes)}"
            )
            for k in sorted(unused):
                moved = values.copy()
                moved[k] = source.rng.uniform(low[k], high[k])
                if build(subject, moved) != task:
                    unused.remove(k)
        with trial.on("build tasks that have a stabilising optimum", **shown):
            own_optima(TaskSet([task]))
    with trial.on("give the same tasks through as_formulas"):
        if model.as_formulas() is not None:
            family_of(model)
    ignored = listing([names[k] for k in sorted(unused)])
    trial.require(not unused, "use every parameter", f"nothing depends on {ignored}")
