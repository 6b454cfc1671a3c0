"""The conformance check of a `Requirement`."""

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.lqr.curvature import gauss_newton, whitening
from bisimlqr.lqr.evaluation import Evaluation, evaluate, rows_of
from bisimlqr.plants.stacks import shares
from bisimlqr.registry import resolve
from bisimlqr.requirements.base import Requirement
from bisimlqr.responses.set_points import with_set_points
from bisimlqr.tasks.task_set import TaskSet
from bisimlqr.testing.examples import Source, fleet, restricted_fleet
from bisimlqr.testing.trial import Trial, examples


def check_requirement(requirement: str | Requirement, *, max_examples: int | None = None) -> None:
    """Check a requirement's values and gradients on random fleets, with and without outputs.

    The gradient of each task's largest value must agree with finite differences, wherever that
    value is smooth. A task's values must not depend on which other tasks are present.

    Parameters
    ----------
    requirement : str or Requirement
    max_examples : int, optional
        The number of random fleets of each kind; usually 20.

    Examples
    --------
    >>> check_requirement("min-damping", max_examples=6)
    """
    requirement, compared = resolve(Requirement, requirement), 0
    for subject, source in examples(requirement, max_examples, usual=20):
        for draw in fleet, restricted_fleet:
            point, trial = _evaluate(subject, *draw(source)), Trial(subject)
            with trial.on_fleet(point):
                subject.evaluate(point)
            # On harder fleets, rounding would spoil the differences.
            mild = Source.seeded(int(source.rng.integers(2**31)), mild=True)
            point = _evaluate(subject, *draw(mild))
            point = point.at(point.gain + _random_step(point, mild.rng, 0.01))  # splits equal poles
            with trial.on_fleet(point):
                compared += _check_fleet(trial, subject, point, mild.rng)
    Trial(requirement).require(compared, "give smooth values on some fleet, to test its gradients")


def _evaluate(requirement: Requirement, tasks: TaskSet, gain: Array) -> Evaluation:
    """The loops, with a set point on the first state if the requirement needs one."""
    return evaluate(tasks.tracking([0]) if requirement._follows_set_points else tasks, gain)


def _check_fleet(
    trial: Trial, requirement: Requirement, point: Evaluation, rng: np.random.Generator
) -> int:
    """Return how many gradients could be compared."""
    point = with_set_points(point) if requirement._follows_set_points else point
    here = _largest_values(requirement, point)
    [alone] = _largest_values(requirement, rows_of(point, np.array([len(here) - 1])))
    trial.require(
        np.isclose(alone, here[-1], rtol=1e-6, atol=1e-9, equal_nan=True),
        "give each value the index of its task, whichever tasks are present",
        f"the last task's largest is {here[-1]:.6g} in the fleet, and {alone:.6g} alone",
    )
    step = _random_step(point, rng, 1e-6)
    ahead, behind = (_largest_values(requirement, point.at(point.gain + k * step)) for k in (1, -1))
    change = (ahead - behind) / 2
    smooth = np.abs(ahead + behind - 2 * here) < 1e-3 * np.abs(change)
    smooth &= np.abs(change) > 1e-10 * (1 + np.abs(here))
    values, task_indices, gradients = requirement.evaluate(point)
    for k in np.flatnonzero(smooth):
        stated = np.vdot(gradients[np.where(task_indices == k, values, -np.inf).argmax()], step)
        trial.require(
            abs(stated - change[k]) <= 1e-2 * abs(change[k]),
            "give the gradients of its values",
            f"a step changes a value of task {k} by {change[k]:.4g}, and not by {stated:.4g}",
        )
    return int(smooth.sum())


def _random_step(point: Evaluation, rng: np.random.Generator, length: float) -> Array:
    """A change of the gain, in a metric in which the length 1 about doubles the cost."""
    T = whitening(gauss_newton(point, shares(point.tasks) / point.mean_cost))
    return length * np.reshape(T @ rng.standard_normal(T.shape[1]), point.gain.shape)


def _largest_values(requirement: Requirement, point: Evaluation) -> Array:
    """Each task's largest value, or NaN if it has none."""
    values, task_indices, _ = requirement.evaluate(point)
    largest = np.full(len(point.tasks), np.nan)
    np.fmax.at(largest, task_indices, values)
    return largest
