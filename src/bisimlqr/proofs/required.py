"""Requirements over a range: those that can be proved, and those that can only be searched."""

import math

import numpy as np

from bisimlqr._support.arrays import EPS, Array
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import DECAY, MARGIN, Claim
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.worst import maximize_score
from bisimlqr.requirements.base import Requirement, requirements_of, violations
from bisimlqr.requirements.margins import DiskMargin
from bisimlqr.requirements.poles import MaxTimeConstant
from bisimlqr.responses.behaviour import cut_loops
from bisimlqr.responses.margins import disk_ceilings


def required_levels(family: Family) -> dict[Claim, float]:
    """The bound on each claim that proves the requirements on it, rounded to the safe side."""
    levels: dict[Claim, float] = {}
    for one in requirements_of(family.middle):
        if isinstance(one, DiskMargin):
            levels[MARGIN] = min(levels.get(MARGIN, np.inf), (1 - 1e-12) / one.disk)
        elif isinstance(one, MaxTimeConstant):
            rate = (1 + 4 * EPS) * (family.middle[0].dt or 1.0) / one.limit
            levels[DECAY] = min(levels.get(DECAY, np.inf), (1 - 32 * EPS) * math.exp(-rate))
    return levels


def claim_for(requirement: Requirement) -> Claim | None:
    """The claim that proves a requirement, if there is one."""
    if isinstance(requirement, DiskMargin):
        return MARGIN
    return DECAY if isinstance(requirement, MaxTimeConstant) else None


def unprovable_requirements(family: Family) -> list[Requirement]:
    """The requirements for which there is no certificate, such as a damping."""
    return [one for one in requirements_of(family.middle) if claim_for(one) is None]


def find_worst_violation(checker: Checker, requirement: Requirement) -> Array:
    """The point at which a search finds the requirement's largest violation."""

    def score(points: Array) -> Array:
        return requirement.violations(evaluate_unchecked(checker.family.plants(points), checker.K))

    return maximize_score(checker.family, score).point


def refutes(loop: Evaluation) -> bool:
    """Whether this plant is unstable, or fails a requirement. A margin must fail for every D."""
    if not loop.stable:
        return True
    each = zip(requirements_of(loop.tasks), violations(loop)[:, 0], strict=True)
    return any(excess > 0 and _fails_for_every_scaling(one, loop) for one, excess in each)


def _fails_for_every_scaling(requirement: Requirement, loop: Evaluation) -> bool:
    """Whether a requirement that fails does not just fail for want of a better D."""
    if not isinstance(requirement, DiskMargin) or loop.tasks._layout.n_actuators == 1:
        return True
    return bool(disk_ceilings(cut_loops(loop))[0] < requirement.disk)
