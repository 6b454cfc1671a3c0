"""Requirements over a range: those that can be proved, and those that can only be searched."""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np

from bisimlqr._support.arrays import EPS, Array
from bisimlqr._support.text import shorten
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.law import weights_of
from bisimlqr.enclosures import boxes
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.models.equation_model import EquationModel
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COMPLEMENTARY, DECAY, MARGIN, SENSITIVITY, Claim
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.worst import maximize_score
from bisimlqr.requirements.base import Requirement, needs_set_points, requirements_of, violations
from bisimlqr.requirements.margins import DiskMargin
from bisimlqr.requirements.poles import MaxTimeConstant
from bisimlqr.requirements.sensitivities import GainLimit
from bisimlqr.responses.behaviour import cut_loops
from bisimlqr.responses.margins import disk_ceilings
from bisimlqr.tasks.task_set import TaskSet


def required_levels(family: Family) -> dict[Claim, float]:
    """The bound on each claim that proves the requirements on it, rounded to the safe side."""
    levels: dict[Claim, float] = {}
    for one in requirements_of(family.middle):
        if isinstance(one, DiskMargin):
            levels[MARGIN] = min(levels.get(MARGIN, np.inf), (1 - 1e-12) / one.disk)
        elif isinstance(one, GainLimit) and (claim := claim_for(one)):
            levels[claim] = min(levels.get(claim, np.inf), one.limit)
        elif isinstance(one, MaxTimeConstant):
            rate = (1 + 4 * EPS) * (family.middle[0].dt or 1.0) / one.limit
            levels[DECAY] = min(levels.get(DECAY, np.inf), (1 - 32 * EPS) * math.exp(-rate))
    return levels


def claim_for(requirement: Requirement) -> Claim | None:
    """The claim that proves a requirement, if there is one."""
    if isinstance(requirement, DiskMargin):
        return MARGIN
    if isinstance(requirement, GainLimit) and not isinstance(requirement.limit, tuple):
        return SENSITIVITY if requirement.centre == SENSITIVITY.centre else COMPLEMENTARY
    return DECAY if isinstance(requirement, MaxTimeConstant) else None


def unprovable_requirements(family: Family) -> list[Requirement]:
    """The requirements for which there is no certificate, such as a damping."""
    return [one for one in requirements_of(family.middle) if claim_for(one) is None]


def find_worst_violation(checker: Checker, requirement: Requirement) -> Array:
    """The point at which a search finds the requirement's largest violation."""

    def score(points: Array) -> Array:
        return requirement.violations(checker.loops(checker.family.plants(points)))

    return maximize_score(checker.family, score).point


def find_extreme_inputs(family: Family, among: Array | None = None) -> list[Array]:
    """For each limit, the point whose operating input is nearest or beyond: of these, or of all."""
    if not family.middle._operating_points:
        return []

    def score(k: int, sign: int, points: Array) -> Array:
        values = boxes.affine(family.ranges, points, np.zeros((0, *points.shape)), 0)
        rows = {name: np.resize(one.terms, len(points)) for name, one in values.items()}
        return sign * family.source._operating_inputs(rows)[:, k]

    return [
        maximize_score(family, functools.partial(score, k, sign)).point
        if among is None
        else among[score(k, sign, among).argmax()]
        for k, ends in enumerate(family.structure.saturation or ())
        for sign, end in zip((-1, 1), ends, strict=True)
        if math.isfinite(end)
    ]


def unreachable_inputs(tasks: TaskSet) -> list[str]:
    """A sentence for each operating input of the first task that is not inside its limits."""
    point, limits = tasks[0].operating_point, tasks._structure.saturation
    return [
        f"At rest the worst plant needs {shorten(name, 80)} = {point[name]:.6g}, which is not "
        f"strictly between its limits of {low:g} and {high:g}."
        for name, (low, high) in zip(tasks.input_names, limits or (), strict=False)
        if point and not low < point[name] < high
    ]


def rests_at_operating_points(family: Family) -> bool:
    """Whether each plant's operating point is also a steady state of its loop.

    It is if all plants share one, or if integrators hold the signals that fix it at known values.
    """
    if not isinstance(source := family.source, EquationModel):
        return True
    dynamics, structure, names = source._dynamics, family.structure, family.middle._names
    x, u, y, drift = dynamics.operating_points(dynamics.steady.surveyed)
    points = np.hstack((x, u, y, drift))
    same = np.isclose(points, points[0], rtol=1e-9, atol=0).all(axis=0)
    signals = *dynamics.state_names, *dynamics.input_names, *dynamics.output_names
    known = {name for name, constant in zip(signals, same, strict=False) if constant}
    told = {*structure.feedforward, *(structure.schedule.names if structure.schedule else ())}
    tracked = names.of(list(structure.tracked))
    known |= {
        name
        for name, parameter in dynamics.signal_parameters.items()
        if parameter in told or name in tracked
    }
    held = known.intersection(names.of(structure.integrated))
    return bool(same.all()) or held.issuperset(dynamics.steady.conditions)


def refutes(loop: Evaluation) -> bool:
    """Whether this plant is unstable, cannot rest within its limits, or fails a requirement.

    A peak must fail for every D.
    """
    if not loop.stable or unreachable_inputs(loop.tasks):
        return True
    each = zip(requirements_of(loop.tasks), violations(loop)[:, 0], strict=True)
    return any(excess > 0 and _fails_for_every_scaling(one, loop) for one, excess in each)


def _fails_for_every_scaling(requirement: Requirement, loop: Evaluation) -> bool:
    """Whether a requirement that fails does not just fail for want of a better D."""
    if loop.tasks._layout.n_actuators == 1:
        return True
    if isinstance(requirement, DiskMargin):
        return bool(disk_ceilings(cut_loops(loop))[0] < requirement.disk)
    return not isinstance(requirement, GainLimit) or bool(requirement.floors(loop)[0] > 1)


def hold_weights(family: Family, controller: Callable[[], Controller]) -> Family:
    """The family with a controller's set-point weights as stated ones, if a requirement needs them.

    They are part of what is judged, so the search, the verdict and a saved proof share them.
    """
    structure = family.structure
    if not needs_set_points(family.middle) or None not in structure.stated_weights:
        return family
    [weights] = weights_of(structure, controller()._tables, 1).tolist()
    stated = tuple(zip(structure.tracked, weights, strict=True))
    return attrs.evolve(family, structure=attrs.evolve(structure, set_point_weights=stated))
