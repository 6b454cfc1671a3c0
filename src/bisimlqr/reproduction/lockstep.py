"""Policy gradient on many small fleets at once.

A step on six pendulums is nearly all Python overhead, and a study takes millions of them. As one
stack, the fleets go through the same iterates as with `PolicyGradient`, ten times sooner. A
compiled optimiser is quicker still, if it takes many steps in one stride.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.optimizers.base import Optimizer, Status
from bisimlqr.optimizers.policy_gradient import PolicyGradient, is_stationary
from bisimlqr.tasks.task_set import TaskSet

_STEPS_PER_TEST = 500  # convergence is tested fleet by fleet


class Descent(NamedTuple):
    """A fleet's gains at the chosen iterates that it reached, then at its last."""

    gains: list[Array]
    steps: int
    status: Status


def descend_together(
    fleets: Sequence[TaskSet],
    starts: Sequence[Array],
    optimizer: PolicyGradient,
    iterates: Sequence[int],
    lyapunov: LyapunovSolver = AUTO,
    compiled: type[Optimizer] | None = None,
) -> list[Descent]:
    """Run policy gradient on fleets of one size, and keep the gains at the steps in `iterates`.

    A `compiled` optimiser takes ``step_size`` and ``stride``, and yields one iterate a stride.
    """
    points = {
        k: evaluate_unchecked(tasks, start.copy(), lyapunov)
        for k, (tasks, start) in enumerate(zip(fleets, starts, strict=True))
    }
    kept: list[list[Array]] = [[] for _ in fleets]
    ended: dict[int, Descent] = {}
    halts = sorted({*iterates, *range(0, iterates[-1], _STEPS_PER_TEST)})
    for step, halt in itertools.pairwise(halts):
        for k in points if step in iterates else ():
            kept[k].append(points[k].gain)
        for k, (point, taken) in _take_steps(points, optimizer, halt - step, compiled).items():
            points[k] = point
            if step + taken < halt:
                status = Status.DESTABILIZED
            elif halt % _STEPS_PER_TEST == 0 and is_stationary(point, optimizer.tolerance):
                status = Status.CONVERGED
            elif halt == iterates[-1]:
                status = Status.MAX_STEPS
            else:
                continue
            ended[k] = Descent([*kept[k], points.pop(k).gain], step + taken, status)
    return [ended[k] for k in range(len(fleets))]


def _take_steps(
    points: dict[int, Evaluation],
    optimizer: PolicyGradient,
    count: int,
    compiled: type[Optimizer] | None,
) -> dict[int, tuple[Evaluation, int]]:
    """Each fleet after `count` steps or at its last stable gain, and the steps that it took."""
    moved = {}
    if compiled:
        options = {"step_size": optimizer.step_size, "stride": count}
        strides = {k: next(compiled(**options).steps(point)) for k, point in points.items()}
        moved = {k: (point, count) for k, point in strides.items() if point.stable}
    # A stride that fails does not tell at which step, so it is taken again.
    if rest := {k: point for k, point in points.items() if k not in moved}:
        gains, taken = _in_lockstep(list(rest.values()), optimizer.step_size, count)
        for (k, point), gain, steps in zip(rest.items(), gains, taken.tolist(), strict=True):
            moved[k] = point.at(gain), steps
    return moved


def _in_lockstep(points: list[Evaluation], step_size: float, count: int) -> tuple[Array, Index]:
    stack, size = TaskSet(task for point in points for task in point.tasks), len(points[0].tasks)
    K = np.array([point.gain for point in points])
    gradients = np.concatenate([point.gradients for point in points])
    taken, lengths = np.full(len(K), count), np.full((len(K), 1, 1), step_size / size)
    for done in range(count):
        trial = K - lengths * gradients.reshape(len(K), size, *K.shape[1:]).sum(axis=1)
        point = evaluate_unchecked(stack, trial.repeat(size, axis=0), points[0].lyapunov)
        gradients = point.gradients
        if not point.stable:  # those fleets stay where they were
            failed = np.flatnonzero(np.isinf(point.costs)) // size
            taken[failed], lengths[failed], trial[failed] = done, 0, K[failed]
            gradients = np.nan_to_num(gradients)
        K = trial
    return K, taken
