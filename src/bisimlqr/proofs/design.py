"""Designing one gain for a whole range, on a sample of plants that grows where the gain fails."""

from collections.abc import Iterator
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr.errors import StabilizationError
from bisimlqr.lqr.evaluation import Evaluation, evaluate, evaluate_unchecked
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.models.survey import spread_points
from bisimlqr.optimizers.base import Optimizer, Status, Trajectory
from bisimlqr.optimizers.optimize import optimized
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.required import nearest_to_failing, only_searched, required_levels
from bisimlqr.proofs.worst import highest, worst_plant
from bisimlqr.requirements.base import Constraints, Requirement, requirements_of, shortfall
from bisimlqr.requirements.wording import unmet_text
from bisimlqr.tasks.requiring import with_requirements
from bisimlqr.tasks.task_set import TaskSet

_SAMPLE, _ROUNDS = 96, 20
_LANDMARKS_SHARE = 0.1  # of the mean cost
_ROOM = 0.02  # by this share the sample beats each requirement; the range must keep half of it


@final
@attrs.frozen
class _WithRoom(Requirement):
    """A stricter requirement. No number of boxes proves one that a plant meets only just."""

    requirement: Requirement
    room: float

    def constraints(self, point: Evaluation) -> Constraints:
        found = self.requirement.evaluate(point)
        return found._replace(values=found.values + self.room)


def _stricter(tasks: TaskSet, room: float) -> TaskSet:
    return with_requirements(tasks, (_WithRoom(one, room) for one in requirements_of(tasks)))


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
        sample = list(self.family.plants(spread_points(p, _SAMPLE if p else 1)))
        # Corners and hard plants count for a little, which keeps them from the edge of stability.
        weight = _LANDMARKS_SHARE * len(sample) / len(landmarks)
        for done in range(_ROUNDS):
            reporter(self.progress)("design", done, _ROUNDS)
            extra = self.family.plants(np.array([*landmarks, *self.hard]))
            tasks = TaskSet([*sample, *(attrs.evolve(task, importance=weight) for task in extra)])
            run = self._optimized(_stricter(tasks, _ROOM))
            if run.status is Status.UNMET and shortfall(end := evaluate_unchecked(tasks, run.gain)):
                raise StabilizationError(unmet_text(end))
            self._latest, point = run.gain, next(self._failures(tasks, run), None)
            if point is None:
                break
            self.hard.append(point)
        return run

    def _optimized(self, tasks: TaskSet) -> Trajectory:
        """From the latest gain if it stabilises these tasks, and otherwise as at first."""
        start, starts = self.initial_gain, self.starts
        if self._latest is not None:
            if evaluate_unchecked(tasks, self._latest).stable:
                start, starts = self._latest, 1
            elif start is not None and not evaluate_unchecked(tasks, start).stable:
                start = None
        return optimized(tasks, self.optimizer, start, starts, AUTO, None)[0]

    def _failures(self, tasks: TaskSet, run: Trajectory) -> Iterator[Array]:
        """Points of the range that the gain serves worse than the sample shows."""
        family, K = self.family, run.gain
        costliest = worst_plant(checker := Checker(family, K), COST)
        if costliest.figure == np.inf:
            yield costliest.point
        points = [worst_plant(checker, claim).point for claim in required_levels(family)]
        points += [nearest_to_failing(checker, one) for one in only_searched(family)]
        # Where the room could not be had on the sample, it is not asked of the range either.
        room = 0 if run.status is Status.UNMET else _ROOM / 2
        for point in points:
            if shortfall(evaluate_unchecked(_stricter(family.plants(point[None]), room), K)):
                yield point
        if self.optimizer.minimizes == "worst-ratio" and run.status is Status.CONVERGED:
            worst = highest(family, lambda points: evaluate(family.plants(points), K).ratios)
            if worst.figure > 1.001 * evaluate(tasks, K).ratios.max():
                yield worst.point
