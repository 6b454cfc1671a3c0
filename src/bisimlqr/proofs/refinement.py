"""Halving boxes until a claim holds on each, a plant breaks it, or no further cut can help."""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr.enclosures import boxes
from bisimlqr.models.base import values_text
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST, Claim
from bisimlqr.proofs.worst import Worst, update_worst

_SUSPECTS = 16  # boxes in each round whose plants are looked at
_FEW = 24  # so few boxes take about as long to check as one
_HOPELESS = 1.5  # the error that is expected of a box's halves
_PATIENCE = 100  # boxes, before it is asked whether cutting can help at all


class Goal(NamedTuple):
    """How tight a bound is wanted, and the work allowed."""

    tolerance: float
    max_boxes: int
    required: float = np.inf  # a plant with a higher figure ends the work


class Refinement(NamedTuple):
    """Boxes that cover the range, and the bound on each. It is infinite where none is proved."""

    boxes: Index
    bounds: Array
    worst: Worst
    obstacle: str = ""  # why more boxes would not help


def refine_boxes(checker: Checker, claim: Claim, start: Refinement, goal: Goal) -> Refinement:
    """Prove the claim on the boxes of `start` that have no bound yet, and cut those that fail."""
    proved, worst, obstacle = np.isfinite(start.bounds), start.worst, ""
    cover, bounds, fresh = start.boxes[proved], start.bounds[proved], start.boxes[~proved]
    blame = np.full(cover.shape, np.nan)
    patience, stage = _PATIENCE, f"prove the {claim.title}"

    def level() -> float:
        return min(claim.allowed(worst.figure, goal.tolerance) / (1 + 1e-12), goal.required)

    if worst.figure == np.inf:
        where = values_text(boxes.values_at(checker.family.ranges, worst.point))
        return start._replace(obstacle=f"none holds for the plant at {where}")
    while len(fresh):
        found = checker.on_boxes(claim, fresh, level(), stage)
        new = claim.headroom * found.bounds.clip(min=0)
        cover, bounds = np.concatenate((cover, fresh)), np.concatenate((bounds, new))
        with np.errstate(invalid="ignore"):
            blame = np.concatenate((blame, found.errors[:, None] * found.blame))
        failed = np.flatnonzero(new > level())
        suspects = failed[np.argsort(-found.suspicion[failed])[:_SUSPECTS]]
        centres, halves = boxes.middles(fresh[suspects])
        if len(suspects):
            corners = centres + halves * np.sign(found.slopes[suspects])
            worst = update_worst(checker, claim, np.concatenate((centres, corners)), worst)
        if worst.figure == np.inf or worst.figure > goal.required:
            break
        if len(suspects) and len(cover) >= patience:
            patience, floors = 2 * len(cover), checker.on_points(claim, centres, level(), stage)
            if claim.headroom * floors.max() > level():
                obstacle = _rounding_obstacle(checker, claim, centres[floors.argmax()])
            if floors.max() == np.inf:
                break
        # If only the tolerance is out of reach, some bound may still be had.
        failing = np.isinf(bounds) if obstacle else bounds > level()
        stage = _stage(claim, len(cover), boxes.volumes(cover[~failing]).sum())
        if (smallest := failing & (boxes.depths(cover) == boxes.DEEPEST).all(axis=1)).any():
            obstacle = obstacle or _rounding_obstacle(
                checker, claim, boxes.middles(cover[smallest])[0][0]
            )
        rows = _most_urgent(np.where(failing & ~smallest, bounds, 0), goal.max_boxes - len(cover))
        room = goal.max_boxes - len(cover)
        fresh = _bisect(checker, claim, cover[rows], blame[rows], level(), room, stage)
        cover, bounds, blame = (np.delete(one, rows, axis=0) for one in (cover, bounds, blame))
        full = len(cover) + len(fresh) >= goal.max_boxes
        if full and claim is not COST and np.isinf(bounds).any():
            # Some boxes fail and cannot be cut, so only a looser level is worth a check.
            cover, bounds = np.vstack((cover, fresh)), np.append(bounds, [np.inf] * len(fresh))
            break
    return Refinement(cover, bounds, worst, obstacle)


def _most_urgent(bounds: Array, most: int) -> Index:
    """The boxes with no bound, or else those with the highest, in case the work runs out."""
    rows = np.flatnonzero(np.isinf(bounds) if np.isinf(bounds).any() else bounds)
    return rows[np.argsort(-bounds[rows], kind="stable")][: max(most, 0)]


@np.errstate(all="ignore")
def _bisect(
    checker: Checker, claim: Claim, some: Index, blame: Array, level: float, room: int, stage: str
) -> Index:
    """Halve each box across the side with the most blame for its error, and some boxes twice.

    Where the blame is unknown, a check along each side finds it.
    """
    if not len(some) or (boxes.depths(some) == boxes.DEEPEST).all(axis=1).any():
        return some
    errors, total = blame.copy(), blame.sum(axis=1)
    if (unknown := ~(total > 0) | np.isinf(total)).any():
        several = some.shape[1] > 1
        errors[unknown] = checker.on_axes(claim, some[unknown], level, stage) if several else 1
    # The halves of a box that fails by far are not worth a check.
    again = total * (1 - blame.max(axis=1) / total / 2) ** (checker.order + 1) > _HOPELESS
    again |= len(some) <= _FEW
    sides = _sides(some, errors)
    # A guess: the error along one side is of the third or the fourth order, its blame of the first.
    errors[np.arange(len(some)), sides] /= np.where(unknown, 8, 2)
    halves, again = boxes.halved(some, sides), np.tile(again, 2)
    if len(some) + again.sum() > room or (boxes.depths(halves) == boxes.DEEPEST).all(axis=1).any():
        return halves
    quarters = boxes.halved(halves[again], _sides(halves, np.tile(errors, (2, 1)))[again])
    return np.concatenate((halves[~again], quarters))


def _sides(some: Index, errors: Array) -> Index:
    """The side of each box with the largest error."""
    depths, unknown = boxes.depths(some), ~np.isfinite(errors)
    # Among sides with no enclosure, or where no side alone is to blame, the longest is cut.
    scores = np.where(errors.max(axis=1, keepdims=True) > 1e-6, errors, -depths)
    scores = np.where(unknown.any(axis=1, keepdims=True), -depths - 100 * ~unknown, scores)
    return np.asarray(np.where(depths < boxes.DEEPEST, scores, -np.inf).argmax(axis=1))


def _rounding_obstacle(checker: Checker, claim: Claim, point: Array) -> str:
    where = values_text(boxes.values_at(checker.family.ranges, point))
    return f"rounding errors defeat the check of the {claim.title} even for one plant, at {where}"


def _stage(claim: Claim, n_boxes: int, share: float) -> str:
    return f"prove the {claim.title} ({n_boxes:,} boxes, {np.floor(100 * share):.0f}% proved)"
