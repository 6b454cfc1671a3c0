"""The conformance check of a `HeterogeneityMeasure`."""

import itertools

import numpy as np

from bisimlqr._support.arrays import Array, frobenius, spectral_norm
from bisimlqr.lqr.evaluation import Evaluation, evaluate
from bisimlqr.measures.base import Heterogeneity, HeterogeneityMeasure, own_norms, with_weighted
from bisimlqr.plants.stacks import mean_over
from bisimlqr.plants.task import Task
from bisimlqr.registry import resolve
from bisimlqr.tasks.task_set import TaskSet
from bisimlqr.testing.examples import companion_fleets, fleet, restricted_fleet
from bisimlqr.testing.reference import precise_gradient, reference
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
    Any values from ``weighted_pairwise`` and ``weighted_from_mean`` must be bounds too, ``notes``
    must give sentences, and ``estimate_seconds`` a time. Companion forms with poles near 1 are
    among the fleets, with gradients in high precision.

    Parameters
    ----------
    measure : str or HeterogeneityMeasure
    max_examples : int, optional
        The number of random fleets; usually 40.
    restricted : bool
        Also try as many with outputs, masks, cross terms and importances, wherever the measure
        says that it applies. It must apply to some.
    """
    measure = resolve(HeterogeneityMeasure, measure)
    trial = Trial(measure)
    # Deadbeat scalar loops, with gradients 1 and 2: most bounds have little slack here.
    pair, gain = TaskSet(Task(0.5, 1, 1, R) for R in (1, 2)), np.array([[0.5]])
    finite = _check_fleet(trial, measure, pair, gain)
    _check_fleet(trial, measure, pair[:1], gain)
    for subject, source in examples(measure, max_examples, usual=40):
        finite |= _check_fleet(trial, subject, *fleet(source))
    trial.require(finite, "be finite on some fleet")
    trial.require(measure.is_bound, "declare itself a bound, through is_bound")
    for tasks in companion_fleets():
        gradients = np.array(list(map(precise_gradient, tasks)))
        point = evaluate(tasks, np.zeros(tasks.n_states))
        _check_values(trial, measure, point, gradients, 1e-6 * frobenius(gradients))
    if restricted:
        drawn = [
            (subject, *restricted_fleet(source))
            for subject, source in examples(measure, max_examples, usual=40)
        ]
        fitting = [one for one in drawn if measure.applies_to(one[1])]
        trial.require(fitting, "apply to some fleet with extras, through applies_to")
        for one in fitting:
            _check_fleet(trial, *one)


def _check_fleet(trial: Trial, measure: HeterogeneityMeasure, tasks: TaskSet, gain: Array) -> bool:
    """Check one fleet, and tell whether its values are all finite."""
    truths = [reference(task, gain) for task in tasks]
    gradients = np.array([truth.gradient for truth in truths])
    errors = 2 * np.array([truth.gradient_error for truth in truths])  # SciPy's and its own
    return _check_values(trial, measure, evaluate(tasks, gain), gradients, errors)


def _check_values(
    trial: Trial, measure: HeterogeneityMeasure, point: Evaluation, gradients: Array, errors: Array
) -> bool:
    """Check a measure against these gradients, and tell whether its values are all finite."""
    with trial.on_fleet(point):
        trial.require_seconds(measure.estimate_seconds(point))
        notes = measure.notes(point)
        trial.require(
            not isinstance(notes, str) and all(isinstance(note, str) for note in notes),
            "give a list of sentences from notes",
        )
        result = measure.measure([point])[0]
        values = result.pairwise
        for i, j in itertools.combinations(range(len(gradients)), 2):
            gap = np.linalg.norm(gradients[i] - gradients[j])
            trial.require(
                values[i, j] >= gap - errors[i] - errors[j],
                "be at least the gradient gap",
                f"it gives {values[i, j]:.9g} for the pair ({i}, {j}), whose gap is {gap:.9g}",
            )
        if not point.tasks.restricted:
            result = with_weighted(measure, point, result, None, None)
            _check_weighted(trial, result, point, gradients, errors)
    return bool(np.isfinite(values).all())


def _check_weighted(
    trial: Trial, result: Heterogeneity, point: Evaluation, gradients: Array, errors: Array
) -> None:
    """Check any bounds in the tasks' own norms against these gradients."""
    left, right = map(spectral_norm, point.gap_weights)
    if (found := result.from_mean) is not None:
        truth = own_norms(point, gradients - mean_over(point.tasks, gradients))
        trial.require(
            not (found < truth - left * right * (errors + errors.max())).any(),
            "be at least the distance from the mean gradient",
            f"weighted_from_mean gives {found}, where the distances are {truth}",
        )
    if (found := result.weighted) is not None:
        truth = np.column_stack([own_norms(point, gradients - other) for other in gradients])
        trial.require(
            not (found < truth - (left * right)[:, None] * (errors[:, None] + errors)).any(),
            "be at least the gradient gap in the norm of the row's task",
            f"weighted_pairwise gives {found.tolist()}, where the gaps are {truth.tolist()}",
        )
