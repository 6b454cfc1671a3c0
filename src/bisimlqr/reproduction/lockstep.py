"""Policy gradient on many small fleets at once.

A step on six pendulums is nearly all Python overhead, and a study takes millions of them. As one
stack, the fleets go through the same iterates as with `PolicyGradient`, ten times sooner.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.optimizers.base import Status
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
) -> list[Descent]:
    """Step fleets of one size from their stable starts, at most to the last of `iterates`."""
    kept: list[list[Array]] = [[] for _ in fleets]
    ended: dict[int, Descent] = {}
    going, stack = list(range(len(fleets))), None
    K = before = np.array(starts)
    for step in range(iterates[-1] + 1):
        if not going:
            break
        stack = stack or TaskSet(task for k in going for task in fleets[k])
        size = len(stack) // len(going)
        point = evaluate_unchecked(stack, K.repeat(size, axis=0), lyapunov)
        stops = {}
        if step == iterates[-1]:
            stops = dict.fromkeys(range(len(going)), Status.MAX_STEPS)
        if not point.stable:
            stops |= dict.fromkeys(
                np.flatnonzero(np.isinf(point.costs)) // size, Status.DESTABILIZED
            )
        for row, k in enumerate(going if step and step % _STEPS_PER_TEST == 0 else ()):
            own = evaluate_unchecked(fleets[k], K[row].copy())
            if own.stable and is_stationary(own, optimizer.tolerance):
                stops[row] = Status.CONVERGED
        for row, status in stops.items():
            last, steps = (before, step - 1) if status is Status.DESTABILIZED else (K, step)
            ended[going[row]] = Descent([*kept[going[row]], last[row]], steps, status)
        for row, k in enumerate(going if step in iterates else ()):
            kept[k].append(K[row])

        total = point.gradients.reshape(len(going), size, *K.shape[1:]).sum(axis=1)
        before, K = K, K - optimizer.step_size / size * total
        if stops:
            rows = [row for row in range(len(going)) if row not in stops]
            going, before, K, stack = [going[row] for row in rows], before[rows], K[rows], None
    return [ended[k] for k in range(len(fleets))]
