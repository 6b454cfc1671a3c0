"""Proving a gain over a range of plants: first stability and the cost, then margin and loss."""

from __future__ import annotations

import math
from concurrent.futures import Executor

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_count, check_number
from bisimlqr._support.parallel import Progress
from bisimlqr._support.progress import shows_progress
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.gains import checked_gain
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.errors import InvalidOptionError, InvalidTaskError, SolverError
from bisimlqr.models.base import resolve_model_gain
from bisimlqr.models.sampling import Model, as_model
from bisimlqr.models.survey import survey_controller
from bisimlqr.optimizers.base import Optimizer, Status
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST, MARGIN, RATIO, Claim, sees_every_state
from bisimlqr.proofs.design import Design
from bisimlqr.proofs.family import family_of
from bisimlqr.proofs.proof import Cover, Evidence, RangeProof
from bisimlqr.proofs.rates import Rates, Verdict, checked_rates, prove_rates
from bisimlqr.proofs.refinement import Goal, Refinement, refine_boxes
from bisimlqr.proofs.required import (
    find_extreme_inputs,
    find_worst_violation,
    hold_weights,
    refutes,
    required_levels,
    unprovable_requirements,
    unreachable_inputs,
)
from bisimlqr.proofs.worst import Worst, find_worst_plant
from bisimlqr.registry import resolve

_REDESIGNS = 8
_MOST_PARAMETERS = 30
_CHEAP = 200  # boxes
_LOOSER = (0.003, 0.03, 0.3, 1, 10)  # tolerances for a figure that cannot be had at the one asked


@shows_progress
def prove(
    model: Model,
    gain: ArrayLike | Controller | None = None,
    *,
    tolerance: float = 0.1,
    optimizer: str | Optimizer = "newton",
    initial_gain: ArrayLike | Controller | None = None,
    starts: int | None = None,
    ranges: Ranges | None = None,
    rates: Rates | None = None,
    max_boxes: int = 100_000,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> RangeProof:
    """Prove a gain stable on every plant of a range, with bounds on margin, loss and cost.

    Parameters
    ----------
    model : str or TaskModel
        A `FormulaModel`, an `EquationModel`, one from `between`, or any with
        `TaskModel.as_formulas`. It may be `shaped_like` a fleet, whose required margins, time
        constant and constant limits on S and T are then proved too.
    gain : array_like or Controller, optional
        The default is to design one for the range.
    tolerance : float
        By what share each bound may be off the figure of the worst plant.
    optimizer : str or Optimizer
        For the design: ``newton`` for the mean cost, ``minimax`` for the worst loss.
    initial_gain : array_like or Controller, optional
    starts : int, optional
        For the design, as in `optimize`.
    ranges : mapping of str to (low, high), optional
        Replaces the model's own range for each parameter named.
    rates : mapping of str to float or None, optional
        Also prove stability while these parameters change by at most so much per unit of time, or
        per step if there is no dt. ``inf`` allows jumps. For None, find the highest rate that can
        be proved and the lowest that can be refuted. A design does not aim at the rates.
    max_boxes : int
        The limit on the work for each figure. At it the cost makes the verdict ``"undecided"``, and
        the margin or the loss is given looser or left out, with a note.
    executor : concurrent.futures.Executor, optional
        Runs the chunks of boxes.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    RangeProof

    Raises
    ------
    InvalidOptionError
        If the model cannot be proved.
    StabilizationError
        If a gain is to be designed, and none is found that stabilises the plants tried and meets
        their requirements.

    Examples
    --------
    >>> import bisimlqr as bl
    >>> proof = bl.prove(bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0.9, 1.1)}), 0.6)
    >>> proof.verdict, round(proof.worst_phase_margin), round(proof.phase_margin_bound)
    ('proved', 55, 50)
    """
    model, gain = resolve_model_gain(as_model(model, ranges), given := gain)
    model, initial_gain = resolve_model_gain(model, initial_gain)
    family, optimizer = family_of(model), resolve(Optimizer, optimizer)
    if len(boxes.varying(family.ranges)) > _MOST_PARAMETERS:
        raise InvalidOptionError(
            f"A proof takes at most {_MOST_PARAMETERS} parameters. Use validate."
        )
    if undefined := family.source._undefined_region:
        raise InvalidTaskError(f"{undefined}, so part of the range has no plant. Narrow the range.")
    goal = Goal(check_number("tolerance", tolerance), check_count("max_boxes", max_boxes))
    p = len(boxes.varying(family.ranges))
    order = 5 if p <= 3 else 3 if p <= 8 else 2
    asked = None if rates is None else checked_rates(family, rates)

    def with_rates(proof: RangeProof) -> RangeProof:
        if not asked or proof.verdict == "refuted":
            return proof
        checker = Checker(family, proof.gain, order, executor, progress)
        return attrs.evolve(proof, rates=prove_rates(checker, asked, goal.max_boxes))

    if gain is not None:
        if initial_gain is not None or starts is not None:
            raise InvalidOptionError(
                "A gain is proved as it is, so initial_gain and starts have no effect."
            )
        K = checked_gain(family.middle, gain)
        family = hold_weights(family, lambda: survey_controller(model, K, given))
        return with_rates(_prove_gain(Checker(family, K, order, executor, progress), goal)[0])
    start = None if initial_gain is None else checked_gain(family.middle, initial_gain)
    design = Design(family, optimizer, start, starts, progress)
    for _ in range(_REDESIGNS):
        run, checker = design.run()
        checker = attrs.evolve(checker, order=order, executor=executor, progress=progress)
        (proof, worst), family = _prove_gain(checker, goal), checker.family
        # No other gain would bring an operating input within its limits.
        if proof.verdict != "refuted" or unreachable_inputs(family.plants(worst[None])):
            break
        design.counterexamples.append(worst)
    end = "" if run.status is Status.CONVERGED else ", which did not converge"
    note = f"The gain was designed for the range by {run.optimizer}{end}."
    return with_rates(attrs.evolve(proof, notes=(*proof.notes, note)))


def _prove_gain(checker: Checker, goal: Goal) -> tuple[RangeProof, Array]:
    """The proof, and its worst point."""
    family, required, notes = checker.family, required_levels(checker.family), list[str]()

    # The figures after the cost are harder, and repay a higher order where that has few terms.
    p = len(boxes.varying(family.ranges))
    finer = attrs.evolve(checker, order=4 if p == 4 else checker.order)

    def unproved(claim: Claim) -> Refinement:
        return Refinement(
            boxes.whole(family.ranges), np.full(1, np.inf), find_worst_plant(checker, claim)
        )

    def refuting_point() -> Array | None:
        points = [one.worst.point for one in found.values()]
        return next((one for one in points + searched if refutes(checker.loop_at(one))), None)

    found: dict[Claim, Refinement] = {COST: unproved(COST)}
    searched: list[Array] = []
    if found[COST].worst.figure < np.inf:
        claims = MARGIN, *required, *([RATIO] if sees_every_state(family.middle) else [])
        found |= {claim: unproved(claim) for claim in dict.fromkeys(claims)}
        searched = [find_worst_violation(checker, one) for one in unprovable_requirements(family)]
    searched += find_extreme_inputs(family)
    refuting = refuting_point()
    for claim, start in found.items():
        cost = found[COST]
        if refuting is None and claim is COST:
            found[COST] = refine_boxes(checker, COST, start, goal)
            if len(failed := found[COST].boxes[np.isinf(found[COST].bounds)]):
                searched += find_extreme_inputs(family, boxes.middles(failed)[0])
        elif refuting is None and np.isfinite(cost.bounds).all():
            # The boxes that the cost needed are a good start.
            start = start._replace(boxes=cost.boxes, bounds=np.full(len(cost.boxes), np.inf))
            limited = goal._replace(required=required.get(claim, np.inf))
            if claim not in required:  # a figure that nobody asked for must not hold up the verdict
                spare = 2 * goal.max_boxes // math.comb(p + finer.order, p)
                # At order 5 the cost needs so few boxes that they say little of the others.
                spare += 500 + 50 * len(cost.boxes) if p <= 3 else 10 * len(cost.boxes)
                limited = goal._replace(max_boxes=min(goal.max_boxes, spare))
            found[claim] = _bound_claim(finer, claim, start, limited, notes)
        if refuting is None:
            refuting = refuting_point()

    cost = found.pop(COST)
    worst, bound = cost.worst, float(cost.bounds.max())
    verdict: Verdict = "undecided"
    if refuting is not None:
        worst = Worst(refuting, checker.figure(COST, refuting))
        verdict, bound, notes = "refuted", np.inf, []
    elif bound < (1 - 1e-9) * worst.figure:
        raise SolverError("The model's plants are not those of its formulas, so nothing is proved.")
    elif bound <= COST.allowed(worst.figure, goal.tolerance) and all(
        found[claim].bounds.max() <= level for claim, level in required.items()
    ):
        verdict = "proved"
    evidence = {}
    for claim, one in found.items():
        where = boxes.values_at(family.ranges, one.worst.point)
        scales = finer.scales(claim, boxes.middles(one.boxes)[0])
        evidence[claim] = Evidence(
            one.worst.figure, where, finer.order, one.boxes, one.bounds, scales
        )
    proof = RangeProof(
        verdict=verdict,
        gain=checker.K,
        cost_bound=bound,
        worst_cost=worst.figure,
        worst_parameters=boxes.values_at(family.ranges, worst.point),
        tolerance=goal.tolerance,
        notes=tuple(notes),
        cover=Cover(family, checker.order, cost.boxes, cost.bounds),
        evidence=evidence if worst.figure < np.inf else {},
        obstacle=cost.obstacle if verdict == "undecided" else "",
    )
    return proof, worst.point


def _tighten_if_cheap(checker: Checker, claim: Claim, found: Refinement, goal: Goal) -> Refinement:
    """A bound on a small loss at a fifth of the tolerance, if about the same boxes prove that.

    A check only passes or fails, so a loss of 1% would otherwise be given as 11%.
    """
    small = claim is RATIO and found.worst.figure < 1 + 2 * goal.tolerance
    if not small or len(found.boxes) > _CHEAP:
        return found
    most = min(goal.max_boxes, 2 * len(found.boxes) + 30)
    start = found._replace(bounds=np.full(len(found.boxes), np.inf))
    closer = refine_boxes(checker, claim, start, Goal(goal.tolerance / 5, most, goal.required))
    return closer if closer.bounds.max() < found.bounds.max() else found


def _bound_claim(
    checker: Checker, claim: Claim, start: Refinement, goal: Goal, notes: list[str]
) -> Refinement:
    """A bound within the tolerance, or else a looser one or none, with a note that says why."""
    found = refine_boxes(checker, claim, start, goal)
    if found.worst.figure > goal.required:
        return found
    if np.isfinite(found.bounds).all():
        return _tighten_if_cheap(checker, claim, found, goal)
    cause = found.obstacle or f"it needs more than {goal.max_boxes:,} boxes. Raise --max-boxes"
    for tolerance in (one for one in _LOOSER if one > goal.tolerance):
        if len(found.boxes) >= goal.max_boxes:  # none can be cut, so a few may show that it fails
            few = found.boxes[np.isinf(found.bounds)][:16]
            level = claim.allowed(found.worst.figure, tolerance)
            if np.isinf(checker.on_boxes(claim, few, level, "prove").bounds).any():
                continue
        found = refine_boxes(checker, claim, found, goal._replace(tolerance=tolerance))
        if np.isfinite(found.bounds).all():
            notes.append(f"The bound on the {claim.title} is looser than the tolerance: {cause}.")
            return found
    notes.append(f"No bound on the {claim.title} is given: {cause}.")
    return found
