"""The conformance check of a `HeterogeneityMeasure`."""

import itertools

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.lqr.evaluation import evaluate
from bisimlqr.measures.base import HeterogeneityMeasure
from bisimlqr.registry import resolve
from bisimlqr.tasks.task import Task
from bisimlqr.tasks.task_set import TaskSet
from bisimlqr.testing.examples import fleet, restricted_fleet
from bisimlqr.testing.reference import reference
from bisimlqr.testing.trial import Trial, examples


def check_measure(
    measure: str | HeterogeneityMeasure,
    *,
    max_examples: int | None = None,
    restricted: bool = False,
) -> None:
    """Check that a measure is never below the gradient gap ‖∇Jᵢ − ∇Jⱼ‖_F that SciPy gives.

    Its values must form a symmetric N × N array, also for one task. They may be infinite, but not
    on every fleet. A figure that declares itself no bound, through ``is_bound``, fails as well.

    Parameters
    ----------
    measure : str or HeterogeneityMeasure
    max_examples : int, optional
        The number of random fleets; usually 40.
    restricted : bool
        Also try as many with outputs, masks, cross terms and importances, wherever the measure
        says that it applies. It must apply to some.

    Raises
    ------
    AssertionError
        Naming the property that failed.
    """
    measure = resolve(HeterogeneityMeasure, measure)
    trial = Trial(measure)
    # Deadbeat scalar loops, with gradients 1 and 2: most bounds have little slack here.
    pair, gain = TaskSet(Task(0.5, 1, 1, R) for R in (1, 2)), np.array([[0.5]])
    finite = _bounds_gaps(trial, measure, pair, gain)
    _bounds_gaps(trial, measure, pair[:1], gain)
    for subject, source in examples(measure, max_examples, usual=40):
        finite |= _bounds_gaps(trial, subject, *fleet(source))
    trial.require(finite, "be finite on some fleet")
    if restricted:
        drawn = [
            (subject, *restricted_fleet(source))
            for subject, source in examples(measure, max_examples, usual=40)
        ]
        fitting = [one for one in drawn if measure.applies_to(one[1])]
        trial.require(fitting, "apply to some fleet with extras, through applies_to")
        for one in fitting:
            _bounds_gaps(trial, *one)


def _bounds_gaps(trial: Trial, measure: HeterogeneityMeasure, tasks: TaskSet, gain: Array) -> bool:
    """Check one fleet, and tell whether its values are all finite."""
    point, truths = evaluate(tasks, gain), [reference(task, gain) for task in tasks]
    with trial.on_fleet(point):
        values = measure.measure([point])[0].pairwise
        for (i, first), (j, second) in itertools.combinations(enumerate(truths), 2):
            gap = np.linalg.norm(first.gradient - second.gradient)
            rounding = 2 * (first.gradient_error + second.gradient_error)  # SciPy's and its own
            trial.require(
                values[i, j] >= gap - rounding,
                "be at least the gradient gap",
                f"it gives {values[i, j]:.9g} for the pair ({i}, {j}), whose gap is {gap:.9g}",
            )
    return bool(np.isfinite(values).all())
