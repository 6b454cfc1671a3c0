"""One gain on one family: a claim's figure at single plants, and its check on stacks of boxes."""

import functools
from concurrent.futures import Executor
from typing import NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.batches import chunks, join, keep_freed_memory, put, take
from bisimlqr._support.parallel import Progress, map_pieces
from bisimlqr.controller.controller import Controller
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.taylor import Taylor, monomials
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, require_costs
from bisimlqr.models.survey import survey_controller
from bisimlqr.proofs.claims import Attempt, Claim, Peak
from bisimlqr.proofs.dissipation import Feedback
from bisimlqr.proofs.family import Family
from bisimlqr.requirements.base import needs_set_points
from bisimlqr.responses.set_points import with_set_points
from bisimlqr.tasks.task_set import TaskSet


class _Boxes(NamedTuple):
    """Boxes whose shares of the range are centre + Σ δᵢ·slopeᵢ, and what to check on each."""

    centres: Array
    slopes: Array  # variables × boxes × sides
    levels: Array
    scales: Array | None

    def rows(self, rows: Index | slice) -> "_Boxes":
        scales = None if self.scales is None else self.scales[rows]
        return _Boxes(self.centres[rows], self.slopes[:, rows], self.levels[rows], scales)


@attrs.frozen(eq=False)
class Checker:
    """Points and boxes are given as shares of the range. `order` is that of the polynomials."""

    family: Family
    K: Array
    order: int = 3
    executor: Executor | None = None
    progress: Progress | None = None
    worst_points: dict[Claim, Array] = attrs.field(factory=dict)  # found so far, at any order

    @functools.cached_property
    def _controller(self) -> Controller:
        return survey_controller(self.family.model, self.K)

    def loops(self, plants: TaskSet) -> Evaluation:
        """Plants of the family under the gain, with the feedforward that is made for the range."""
        loops = evaluate_unchecked(plants, self.K)
        return with_set_points(loops, self._controller) if needs_set_points(plants) else loops

    def loop_at(self, point: Array) -> Evaluation:
        """One plant under the gain. Its cost is infinite only if it is unstable."""
        return require_costs(self.loops(self.family.plants(point[None])))

    def figure(self, claim: Claim, point: Array) -> float:
        """The figure of one plant, as `evaluate` and `assess` give it."""
        return claim.of_task(self.loop_at(point))

    @np.errstate(all="ignore")
    def estimates(self, claim: Claim, points: Array) -> Array:
        """The figure at these points. It guides searches and pictures, and decides nothing."""
        return claim.estimates(self.at_points(points))

    @np.errstate(all="ignore")
    def at_points(self, points: Array) -> Feedback:
        """The loops of single plants."""
        return enclose_loops(self.family, self.K, points, _no_slopes(points), 0)

    @np.errstate(all="ignore")
    def scales(self, claim: Claim, points: Array) -> Array | None:
        """The D with which a peak is checked around each point; None if none is chosen."""
        if not isinstance(claim, Peak) or self.family.middle._layout.n_actuators == 1:
            return None
        parts = (points[part] for part in chunks(len(points), 2**16 // self.family.middle.A.size))
        return np.concatenate([claim.scales(self.at_points(some)) for some in parts])

    def on_boxes(
        self,
        claim: Claim,
        some: Index,
        levels: Array | float,
        stage: str,
        scales: Array | None = None,
    ) -> Attempt:
        """The check of each box, whose result does not depend on the others."""
        centres, halves = boxes.middles(some)
        scales = self.scales(claim, centres) if scales is None else scales
        slopes = halves * np.eye(some.shape[1])[:, None]
        return self._check_in_pieces(
            claim, _Boxes(centres, slopes, np.broadcast_to(levels, len(some)), scales), stage
        )

    def on_axes(self, claim: Claim, some: Index, level: float, stage: str) -> Array:
        """Boxes × sides: the error of the check on the line through the middle along that side."""
        (centres, halves), p = boxes.middles(some), some.shape[1]
        whole = _Boxes(
            centres, _no_slopes(centres), np.full(len(some), level), self.scales(claim, centres)
        )
        slopes = (halves * np.eye(p)[:, None]).reshape(1, -1, p)
        lines = whole.rows(np.tile(np.arange(len(some)), p))._replace(slopes=slopes)
        return self._check_in_pieces(claim, lines, stage).errors.reshape(p, -1).T

    def on_points(self, claim: Claim, points: Array, level: float, stage: str) -> Array:
        """The bounds for single plants, which no box around them improves on."""
        slopes, levels = np.zeros((1, *points.shape)), np.full(len(points), level)
        return self._check(
            claim, _Boxes(points, slopes, levels, self.scales(claim, points)), stage
        ).bounds

    def _check_in_pieces(self, claim: Claim, some: _Boxes, stage: str) -> Attempt:
        """Cut boxes that lie along the axes at a table's breakpoints, and give each one's worst.

        No polynomial follows a kink in the gain, so a box that spans one would have to be tiny.
        """
        if not self.family.breakpoints:
            return self._check(claim, some, stage)
        sizes = some.slopes.sum(axis=0)
        centres, halves, owners = boxes.cut_at(some.centres, sizes, self.family.breakpoints)
        pieces = some.rows(owners)
        pieces = pieces._replace(centres=centres, slopes=np.sign(pieces.slopes) * halves)
        found = self._check(claim, pieces, stage)
        order = np.lexsort((found.errors, found.bounds, owners))  # each box's worst comes last
        return take(found, order[np.bincount(owners).cumsum() - 1])

    def _check(self, claim: Claim, some: _Boxes, stage: str) -> Attempt:
        """In chunks of bounded memory, which are the same with any executor."""
        keep_freed_memory()
        # The work at the middle of a box takes memory too, however few its terms are.
        n_terms = max(len(monomials(len(some.slopes), self.order).powers), 16)
        parts = chunks(
            len(some.centres), 2**17 // (n_terms * (self.family.middle.n_states + 1) ** 2)
        )
        return join(
            map_pieces(
                functools.partial(_attempt, self.family, self.K, self.order, claim),
                (some.rows(part) for part in parts),
                total=len(parts),
                stage=stage,
                executor=self.executor if len(parts) > 1 else None,
                progress=self.progress,
            )
        )


@np.errstate(all="ignore")
def _attempt(family: Family, K: Array, order: int, claim: Claim, piece: _Boxes) -> Attempt:
    def check(some: _Boxes, *, wide: bool) -> Attempt:
        feedback = enclose_loops(family, K, some.centres, some.slopes, order)
        return claim.attempt(feedback._replace(scales=some.scales), some.levels, wide=wide)

    # The plain units come first, since saved proofs rely on them.
    found = check(piece, wide=False)
    if len(rows := np.flatnonzero(found.faint & ~(found.bounds <= piece.levels))):
        again = check(piece.rows(rows), wide=True)
        tied = again.bounds == found.bounds[rows]
        better = np.where(
            tied, ~(again.errors >= found.errors[rows]), again.bounds < found.bounds[rows]
        )
        put(found, rows[better], take(again, better))
    return found


def enclose_loops(family: Family, K: Array, centres: Array, slopes: Array, order: int) -> Feedback:
    """The loops, with an F that has all terms for every box, even if it depends on nothing."""
    feedback = family.feedback(K, boxes.affine(family.ranges, centres, slopes, order))
    basis = monomials(len(slopes), order)
    zero = Taylor(np.zeros((len(basis.powers), len(centres), 1, 1)), np.zeros((1, 1, 1)), basis)
    return feedback._replace(loop=feedback.loop._replace(F=feedback.loop.F + zero))


def _no_slopes(points: Array) -> Array:
    return np.zeros((0, *points.shape))
