"""Designing one gain for a whole range, on a sample of plants that grows where the gain fails."""

import functools
from collections.abc import Iterator
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr.errors import StabilizationError
from bisimlqr.lqr.evaluation import Evaluation, evaluate, evaluate_unchecked
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.models.survey import spread_points, survey_plants
from bisimlqr.optimizers.base import Optimizer, Status, Trajectory
from bisimlqr.optimizers.optimize import optimized
from bisimlqr.plants.lifting import schedule_values
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.required import (
    find_worst_violation,
    hold_weights,
    required_levels,
    unprovable_requirements,
)
from bisimlqr.proofs.worst import find_worst_plant, maximize_score
from bisimlqr.requirements.base import (
    Constraints,
    Requirement,
    WeightChooser,
    needs_set_points,
    requirements_of,
    shortfall,
)
from bisimlqr.requirements.wording import unmet_text
from bisimlqr.structure.checks import require_fixed
from bisimlqr.tasks.requiring import with_requirements
from bisimlqr.tasks.task_set import TaskSet

_SAMPLE, _ROUNDS = 96, 20
_LANDMARKS_SHARE = 0.1  # of the mean cost
_NEXT_TO_NOTHING = 1e-6  # as an importance
_SLACK = 0.02  # by this share the sample beats each requirement; the range must keep half of it


@final
@attrs.frozen
class _WithSlack(Requirement):
    """A stricter requirement, since no box can prove one that a plant meets with equality."""

    requirement: Requirement
    slack: float

    def constraints(self, point: Evaluation) -> Constraints:
        found = self.requirement.evaluate(point)
        return found._replace(values=found.values + self.slack)

    @property
    def _weight_chooser(self) -> WeightChooser | None:
        return self.requirement._weight_chooser

    def _check(self, tasks: TaskSet) -> None:
        self.requirement._check(tasks)

    def _violations(self, loops: Evaluation) -> Array:
        return self.requirement._violations(loops) + self.slack

    def _estimates(self, loops: Evaluation) -> Array:
        return self.requirement._estimates(loops) + self.slack

    def _best_variables(self, loops: Evaluation) -> Array:
        return self.requirement._best_variables(loops)

    def _with_variables(self, loops: Evaluation, variables: Array) -> tuple[Constraints, Array]:
        found, slopes = self.requirement._with_variables(loops, variables)
        return found._replace(values=found.values + self.slack), slopes


def _tighten(tasks: TaskSet, slack: float) -> TaskSet:
    return with_requirements(tasks, (_WithSlack(one, slack) for one in requirements_of(tasks)))


@attrs.define(eq=False)
class Design:
    """The state of a design. `counterexamples` holds the points at which earlier gains failed."""

    family: Family
    optimizer: Optimizer
    initial_gain: Array | None
    starts: int | None
    progress: Progress | None
    counterexamples: list[Array] = attrs.field(factory=list)
    _latest: Array | None = None

    def run(self) -> tuple[Trajectory, Checker]:
        """Optimise on the sample, add the worst plant of the range to it, and repeat.

        The checker's family has any set-point weights that were designed with the gain.
        """
        landmarks = self.family.landmarks(64)
        p = landmarks.shape[1]
        sample = list(self.family.plants(spread_points(p, _SAMPLE if p else 1)))
        if (schedule := self.family.middle.schedule) and schedule.breakpoints:
            tasks = TaskSet([*sample, *self.family.plants(landmarks)])
            require_fixed(schedule, schedule_values(tasks, tasks._structure))
        # Corners and counterexamples get a small weight, which keeps them well inside stability.
        weight = _LANDMARKS_SHARE * len(sample) / len(landmarks)
        if needs_set_points(self.family.middle):
            # The range's feedforward is fitted to its survey. A design that fitted another would
            # judge other step responses, and could never cure a counterexample.
            sample, weight = list(survey_plants(self.family.model)), _NEXT_TO_NOTHING
        for done in range(_ROUNDS):
            reporter(self.progress)("design", done, _ROUNDS)
            extra = self.family.plants(np.array([*landmarks, *self.counterexamples]))
            new = (attrs.evolve(task, importance=weight) for task in extra if task not in sample)
            tasks = TaskSet([*sample, *new])
            run = self._optimize(_tighten(tasks, _SLACK))
            if run.status is Status.UNMET and shortfall(end := evaluate_unchecked(tasks, run.gain)):
                raise StabilizationError(unmet_text(end))
            family = hold_weights(self.family, functools.partial(tasks.controller, run.gain))
            checker = Checker(family, run.gain)
            self._latest, point = run.gain, next(self._failures(checker, tasks, run), None)
            if point is None:
                break
            self.counterexamples.append(point)
        return run, checker

    def _optimize(self, tasks: TaskSet) -> Trajectory:
        """From the latest gain if it stabilises these tasks, and otherwise as at first."""
        start, starts = self.initial_gain, self.starts
        if self._latest is not None:
            if evaluate_unchecked(tasks, self._latest).stable:
                start, starts = self._latest, 1
            elif start is not None and not evaluate_unchecked(tasks, start).stable:
                start = None
        return optimized(tasks, self.optimizer, start, starts, AUTO, None)[0]

    def _failures(self, checker: Checker, tasks: TaskSet, run: Trajectory) -> Iterator[Array]:
        """Points of the range that the gain serves worse than the sample shows."""
        family, K = checker.family, checker.K
        costliest = find_worst_plant(checker, COST)
        if costliest.figure == np.inf:
            yield costliest.point
        points = [find_worst_plant(checker, claim).point for claim in required_levels(family)]
        points += [find_worst_violation(checker, one) for one in unprovable_requirements(family)]
        # Where the slack could not be had on the sample, it is not asked of the range either.
        slack = 0 if run.status is Status.UNMET else _SLACK / 2
        for point in points:
            if shortfall(checker.loops(_tighten(family.plants(point[None]), slack))):
                yield point
        if self.optimizer.minimizes == "worst-ratio" and run.status is Status.CONVERGED:
            worst = maximize_score(family, lambda points: evaluate(family.plants(points), K).ratios)
            if worst.figure > 1.001 * evaluate(tasks, K).ratios.max():
                yield worst.point
