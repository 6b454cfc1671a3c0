"""The conformance check of an `Optimizer`."""

import math
from numbers import Real

import attrs
import numpy as np
from scipy.linalg import solve_discrete_are

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import listing
from bisimlqr.lqr.evaluation import Evaluation, evaluate
from bisimlqr.optimizers.base import Optimizer, Status
from bisimlqr.optimizers.objectives import OBJECTIVES
from bisimlqr.optimizers.optimize import optimize
from bisimlqr.plants.task import Task
from bisimlqr.registry import resolve
from bisimlqr.tasks.task_set import TaskSet
from bisimlqr.testing.examples import fleet, restricted_fleet
from bisimlqr.testing.reference import reference
from bisimlqr.testing.trial import Trial, examples

_FEW_STEPS, _MANY_STEPS = 10, 1000
_STATIONARY = 1e-3  # of the objective, which one more step may save
# Two tasks of unit size on which fixed steps from 1e-4 to 0.1 all make progress.
_BENIGN = (
    Task([[0.6, 0.3], [0, 0.4]], [[0.5, 0], [0.2, 0.6]], [1, 0.5], [[1, 0.2], [0.2, 0.6]]),
    Task([[0.3, 0], [-0.3, 0.6]], [[0.6, 0.1], [0, 0.4]], [0.6, 1], [0.7, 1], sigma0=[0.8, 1.2]),
)


def check_optimizer(
    optimizer: str | Optimizer, *, max_examples: int | None = None, restricted: bool = False
) -> None:
    """Check that an optimiser yields valid iterates on any fleet, and improves a benign one.

    On random fleets it may stall or stop at an unstable step, as a fixed step size must. On a
    benign fleet of unit size it has up to 1000 steps to lower the mean cost or the largest ratio
    J/J*, whichever task the start favours. On identical tasks it may claim to have converged only
    near the optimum that SciPy's Riccati solver gives. An objective that it states, in
    ``minimizes`` or ``objective_at``, must be the one that it follows.

    Parameters
    ----------
    optimizer : str or Optimizer
    max_examples : int, optional
        The number of random fleets; usually 30.
    restricted : bool
        Also try as many with outputs, masks, cross terms and importances; and on a benign one,
        require progress in the mean cost by importance or in the largest ratio.
    """
    optimizer = resolve(Optimizer, optimizer)
    trial = Trial(optimizer)
    trial.require(
        optimizer.minimizes in (None, *OBJECTIVES),
        f"state None or one of {listing(list(OBJECTIVES))} in minimizes",
    )
    for draw in (fleet, restricted_fleet) if restricted else (fleet,):
        for subject, source in examples(optimizer, max_examples, usual=30):
            start = evaluate(*draw(source))
            with trial.on_fleet(start):
                _run_steps(trial, subject, start, _FEW_STEPS)
    _check_progress(trial, optimizer)
    _check_convergence(trial, optimizer)
    _check_objective(trial, optimizer)
    if restricted:
        _check_restricted_progress(trial, optimizer)


def _run_steps(
    trial: Trial, optimizer: Optimizer, start: Evaluation, most: int
) -> tuple[Array, Status]:
    """The last stable gain and the status, as `Optimizer.run` would give them in `most` steps."""
    value: object = optimizer.objective_at(start)
    trial.require(
        isinstance(value, Real) and not math.isnan(value),
        "give one number from objective_at",
        f"it gives {value!r}",
    )
    gain, steps = start.gain, optimizer.steps(start)
    for _ in range(min(most, optimizer.max_steps)):
        try:
            point = next(steps)
        except StopIteration as stop:
            trial.require(stop.value in (None, *Status), "return a Status or None")
            return gain, Status(stop.value or Status.CONVERGED)
        trial.require(
            isinstance(point, Evaluation)
            and point.tasks == start.tasks
            and np.array_equal(point.costs, start.at(point.gain).costs),
            "yield start.at(gain) for each new gain",
        )
        if not point.stable:
            return gain, Status.DESTABILIZED
        gain = point.gain
    return gain, Status.MAX_STEPS


def _check_progress(trial: Trial, optimizer: Optimizer) -> None:
    """From each task's own optimum, both objectives can fall only by moving towards the other's."""
    gains = [_lqr_gain(task) for task in _BENIGN]
    least = np.array([reference(task, K).cost for task, K in zip(_BENIGN, gains, strict=True)])

    def excess(K: Array) -> Array:
        costs = np.array([reference(task, K).cost for task in _BENIGN])
        return np.array([np.mean(costs - least), np.max(costs / least - 1)])

    for K in gains:
        start = evaluate(_BENIGN, K)
        with trial.on_fleet(start):
            gain, status = _run_steps(trial, optimizer, start, _MANY_STEPS)
            left = excess(gain) / excess(K)
            trial.require(
                left.min() < 0.99 and status is not Status.DESTABILIZED,
                "lower the mean cost or the largest ratio of a benign fleet",
                f"it ends as '{status}' with {left[0]:.1%} of the mean gap that it began with",
            )


def _check_objective(trial: Trial, optimizer: Optimizer) -> None:
    """With one task far cheaper than the other, the two objectives have optima far apart."""
    first, second = _BENIGN
    cheap = attrs.evolve(second, Q=second.Q / 20, R=second.R / 20)
    start = evaluate([first, cheap], np.zeros((2, 2)))
    with trial.on_fleet(start):
        gain, status = _run_steps(trial, optimizer, start, _MANY_STEPS)
        end = start.at(gain)
        trial.require(
            optimizer.objective_at(end) <= optimizer.objective_at(start),
            "lower its own objective_at on a benign fleet, since the least value wins",
        )
        if optimizer.minimizes and status is Status.CONVERGED:
            saving = OBJECTIVES[optimizer.minimizes](start).saving(end)
            trial.require(
                saving < _STATIONARY,
                "converge only where the objective that it states in minimizes is stationary",
                f"one more step lowers that by {saving:.2%}",
            )


def _check_restricted_progress(trial: Trial, optimizer: Optimizer) -> None:
    """From the least plain mean, only the importance or the ratios lead further down."""
    seen = np.array([[1, 0], [0.5, 1], [1, 1]])
    plain = TaskSet(attrs.evolve(task, C=seen) for task in _BENIGN).masked([[1, 0, 0], [0, 1, 1]])
    weighted = TaskSet(
        attrs.evolve(task, importance=k) for task, k in zip(plain, (1, 0.05), strict=True)
    )
    start = evaluate(weighted, optimize(plain, starts=1).gain)
    with trial.on_fleet(start):
        gain, status = _run_steps(trial, optimizer, start, _MANY_STEPS)
        end = start.at(gain)
        fell = (
            end.mean_cost < (1 - 1e-4) * start.mean_cost
            or end.ratios.max() < (1 - 1e-4) * start.ratios.max()
        )
        trial.require(
            fell and status is not Status.DESTABILIZED,
            "lower the mean cost by importance, or the largest ratio, of a restricted fleet",
            "step along evaluation.mean_gradient",
        )


def _check_convergence(trial: Trial, optimizer: Optimizer) -> None:
    """For identical tasks every objective has one stationary gain, their own optimum."""
    task = _BENIGN[0]
    start, least = evaluate([task, task], np.zeros((2, 2))), reference(task, _lqr_gain(task)).cost
    with trial.on_fleet(start):
        gain, status = _run_steps(trial, optimizer, start, _MANY_STEPS)
        left = (reference(task, gain).cost - least) / (start.costs[0] - least)
        trial.require(
            left < 0.01 or status is not Status.CONVERGED,
            "claim to have converged, as returning None does, only at a stationary gain",
            f"it stops with {left:.1%} of the gap left",
        )


def _lqr_gain(task: Task) -> Array:
    P = solve_discrete_are(task.A, task.B, task.Q, task.R)
    return np.linalg.solve(task.R + task.B.T @ P @ task.B, task.B.T @ P @ task.A)
