"""Rechecking an analysis from its tasks and its gain, without any SDP solver."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import as_text
from bisimlqr._support.text import counted, quote
from bisimlqr.analysis.bounds import Allowances
from bisimlqr.analysis.rechecks import Check, Figures, is_older
from bisimlqr.analysis.result import Analysis
from bisimlqr.lqr.evaluation import (
    Evaluation,
    evaluate,
    evaluate_unchecked,
    require_costs,
    unstable_tasks,
)
from bisimlqr.lqr.per_task_optimum import OwnBest
from bisimlqr.lqr.rounding import Rounding
from bisimlqr.optimizers.base import Status
from bisimlqr.plants.lifting import full_structure, relifted
from bisimlqr.requirements import wording
from bisimlqr.requirements.base import shortfall
from bisimlqr.tasks.task_set import TaskSet


@final
@attrs.frozen(repr=False)
class Verification:
    """What `verify` found. It is true if nothing failed.

    Attributes
    ----------
    failures : tuple of str
        Each names a figure, and the task or the pair.
    n_certificates : int
        How many were rechecked.
    notes : tuple of str
        What could be checked only in part.
    """

    failures: tuple[str, ...]
    n_certificates: int = 0
    notes: tuple[str, ...] = ()
    _claim: str = attrs.field(default="", eq=False)

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        passed = self._claim or (
            f"Verified: the figures, the bounds and {counted(self.n_certificates, 'certificate')} "
            "follow from the tasks and the gain."
        )
        lines = [f"FAILED: {failure}" for failure in self.failures] or [passed]
        return as_text([[*lines, *(f"Note: {note}" for note in self.notes)]])


def verify_analysis(analysis: Analysis) -> Verification:
    """Recheck every certificate, figure and bound of an analysis."""
    if (analysis.gain * ~analysis.tasks.mask).any():
        return Verification(("The gain breaks the mask.",))
    evaluation = evaluate(analysis.tasks, analysis.gain)
    if not evaluation.stable:
        return Verification((f"The gain does not stabilise {unstable_tasks(evaluation)}.",))
    if analysis.tasks.restricted:
        if analysis.own_gains is None or (analysis.own_gains * ~analysis.tasks.mask).any():
            return Verification(("The tasks' own gains are missing, or break the mask.",))
        evaluation = _with_own_gains(evaluation, analysis.own_gains)
    with np.errstate(all="ignore"):  # the numbers under test may be anything
        rounding = Rounding(evaluation, optima=True, plain=is_older(analysis))
        check = Check(evaluation, rounding, analysis, Allowances.of(evaluation, rounding))
        failures = [*_check_lift(analysis.tasks), *check.figures(), *check.bounds()]
        for name, result in analysis.heterogeneity.items():
            found = [*check.measure(name, result), *check.weighted(result)]
            failures += [f"{quote(name)}: {failure}" for failure in found]
        if analysis.trajectory is not None:
            failures += check.trajectory(analysis.trajectory)
            failures += check.convergence(analysis.trajectory)
            failures += check.unconstrained(analysis.trajectory)
            if analysis.trajectory.status is not Status.UNMET:
                failures += _check_requirements(evaluation)
        notes = tuple(check.notes())
    n_certified = sum(result.certified for result in analysis.heterogeneity.values())
    return Verification(tuple(failures), n_certified * math.comb(len(analysis.tasks), 2), notes)


def verify_costs(
    tasks: TaskSet, gains: Array, own: Array | None, stated: Mapping[str, Array]
) -> Verification:
    """Recheck the costs and the own best costs under a gain for each task."""
    if (gains * ~tasks.mask).any() or (
        tasks.restricted and (own is None or (own * ~tasks.mask).any())
    ):
        return Verification(("A gain is missing, or breaks the mask.",))
    evaluation = require_costs(evaluate_unchecked(tasks, gains))
    if not evaluation.stable:
        return Verification((f"Its gain does not stabilise {unstable_tasks(evaluation)}.",))
    own = own if tasks.restricted else None
    evaluation = evaluation if own is None else _with_own_gains(evaluation, own)
    with np.errstate(all="ignore"):
        check = Figures(evaluation, Rounding(evaluation, optima=True))
        failures = _check_lift(tasks)
        for key, figure in stated.items():
            failures += check.figure(key, figure)
        failures += [] if own is None else check.own_gains(own)
        return Verification(
            (*failures, *_check_requirements(evaluation)),
            claim="Verified: each task is stable under its gain, and costs what is stated.",
        )


def _check_lift(tasks: TaskSet) -> list[str]:
    """Check that the lifted matrices, which give the figures, follow from the structure."""
    if not tasks._structure.n_memory:
        return []
    again = relifted(tasks, full_structure(tasks))
    return [
        f"The tasks' {key} is not that of their plants under the recorded controller."
        for key in "AB"
        if not np.allclose(getattr(again, key), getattr(tasks, key), rtol=1e-9, atol=0)
    ]


def _check_requirements(evaluation: Evaluation) -> list[str]:
    """The requirements that fail by more than another processor's rounding."""
    failed = wording.failures(evaluation) if shortfall(evaluation) > 1e-6 else []
    return [f"The requirement of {sentence}." for sentence in failed]


def _with_own_gains(evaluation: Evaluation, gains: Array) -> Evaluation:
    """Use the saved own gains, since a search may end elsewhere on another processor."""
    costs = evaluate_unchecked(evaluation.tasks, gains.copy()).costs
    alone = OwnBest(gains, np.minimum(costs, evaluation.costs))
    return attrs.evolve(evaluation, searched=alone)
