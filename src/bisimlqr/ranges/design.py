"""Designing one gain for a whole range, on a sample of plants that grows where the gain fails."""

from collections.abc import Iterator

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr.lqr.evaluation import evaluate, evaluate_unchecked
from bisimlqr.optimizers.base import Optimizer, Status, Trajectory
from bisimlqr.optimizers.optimize import optimize
from bisimlqr.ranges import boxes
from bisimlqr.ranges.checker import Checker
from bisimlqr.ranges.claims import COST
from bisimlqr.ranges.family import Family
from bisimlqr.ranges.worst import highest, worst_plant
from bisimlqr.tasks.task_set import TaskSet

_SAMPLE, _ROUNDS = 96, 20
_LANDMARKS_SHARE = 0.1  # of the mean cost


@attrs.define(eq=False)
class Design:
    """The state of a design. `hard` holds the points at which earlier gains failed."""

    family: Family
    optimizer: Optimizer
    initial_gain: Array | None
    starts: int | None
    progress: Progress | None
    hard: list[Array] = attrs.field(factory=list)
    _latest: Array | None = None

    def run(self) -> Trajectory:
        """Optimise on the sample, add the worst plant of the range to it, and repeat."""
        landmarks = self.family.landmarks(64)
        p = landmarks.shape[1]
        sample = list(self.family.plants(boxes.spread_points(p, _SAMPLE if p else 1)))
        # Corners and hard plants count for a little, which keeps them from the edge of stability.
        weight = _LANDMARKS_SHARE * len(sample) / len(landmarks)
        for done in range(_ROUNDS):
            reporter(self.progress)("design", done, _ROUNDS)
            extra = self.family.plants(np.array([*landmarks, *self.hard]))
            tasks = TaskSet([*sample, *(attrs.evolve(task, importance=weight) for task in extra)])
            run = self._optimized(tasks)
            self._latest, point = run.gain, next(self._failures(tasks, run), None)
            if point is None:
                break
            self.hard.append(point)
        return run

    def _optimized(self, tasks: TaskSet) -> Trajectory:
        """From the latest gain if it stabilises these tasks, and otherwise as at first."""
        latest, start = self._latest, self.initial_gain
        if latest is not None and evaluate_unchecked(tasks, latest).stable:
            return optimize(tasks, self.optimizer, initial_gain=latest)
        if latest is not None and start is not None and not evaluate_unchecked(tasks, start).stable:
            start = None
        return optimize(tasks, self.optimizer, initial_gain=start, starts=self.starts)

    def _failures(self, tasks: TaskSet, run: Trajectory) -> Iterator[Array]:
        """Points of the range that the gain serves worse than the sample shows."""
        family, K = self.family, run.gain
        costliest = worst_plant(Checker(family, K), COST)
        if costliest.figure == np.inf:
            yield costliest.point
        if self.optimizer.minimizes == "worst-ratio" and run.status is Status.CONVERGED:
            worst = highest(family, lambda points: evaluate(family.plants(points), K).ratios)
            if worst.figure > 1.001 * evaluate(tasks, K).ratios.max():
                yield worst.point
