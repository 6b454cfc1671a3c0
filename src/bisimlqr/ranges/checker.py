"""One gain on one family: a claim's figure at single plants, and its check on stacks of boxes."""

import functools
from concurrent.futures import Executor

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.batches import chunks, join, keep_freed_memory
from bisimlqr._support.parallel import Progress, map_pieces
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, require_costs
from bisimlqr.ranges import boxes
from bisimlqr.ranges.claims import Attempt, Claim
from bisimlqr.ranges.dissipation import Feedback
from bisimlqr.ranges.family import Family
from bisimlqr.ranges.taylor import Taylor, monomials


@attrs.frozen(eq=False)
class Checker:
    """Points and boxes are given as shares of the range. `order` is that of the polynomials."""

    family: Family
    K: Array
    order: int = 3
    executor: Executor | None = None
    progress: Progress | None = None

    def loop_at(self, point: Array) -> Evaluation:
        """One plant under the gain. Its cost is infinite only if it is unstable."""
        return require_costs(evaluate_unchecked(self.family.plants(point[None]), self.K))

    def figure(self, claim: Claim, point: Array) -> float:
        """The figure of one plant, as `evaluate` and `assess` give it."""
        return claim.of_task(self.loop_at(point))

    @np.errstate(all="ignore")
    def estimates(self, claim: Claim, points: Array) -> Array:
        """The figure at these points. It guides searches and pictures, and decides nothing."""
        return claim.estimates(_feedback(self.family, self.K, points, _no_slopes(points), 0))

    def on_boxes(self, claim: Claim, some: Index, levels: Array | float, stage: str) -> Attempt:
        """The check of each box, whose result does not depend on the others."""
        centres, halves = boxes.middles(some)
        return self._check(claim, centres, halves * np.eye(some.shape[1])[:, None], levels, stage)

    def on_axes(self, claim: Claim, some: Index, level: float, stage: str) -> Array:
        """Boxes × sides: the error of the check on the line through the middle along that side."""
        (centres, halves), p = boxes.middles(some), some.shape[1]
        slopes = (halves * np.eye(p)[:, None]).reshape(1, -1, p)
        errors = self._check(claim, np.tile(centres, (p, 1)), slopes, level, stage).errors
        return errors.reshape(p, -1).T

    def on_points(self, claim: Claim, points: Array, level: float, stage: str) -> Array:
        """The bounds for single plants, which no box around them improves on."""
        return self._check(claim, points, np.zeros((1, *points.shape)), level, stage).bounds

    def _check(
        self, claim: Claim, centres: Array, slopes: Array, levels: Array | float, stage: str
    ) -> Attempt:
        """In chunks of bounded memory, which are the same with any executor."""
        keep_freed_memory()
        n_terms = len(monomials(len(slopes), self.order).powers)
        parts = chunks(len(centres), 2**17 // (n_terms * (self.family.middle.n_states + 1) ** 2))
        each = np.broadcast_to(levels, len(centres))
        return join(
            map_pieces(
                functools.partial(_attempt, self.family, self.K, self.order, claim),
                ((centres[part], slopes[:, part], each[part]) for part in parts),
                total=len(parts),
                stage=stage,
                executor=self.executor if len(parts) > 1 else None,
                progress=self.progress,
            )
        )


@np.errstate(all="ignore")
def _attempt(
    family: Family, K: Array, order: int, claim: Claim, piece: tuple[Array, Array, Array]
) -> Attempt:
    centres, slopes, levels = piece
    return claim.attempt(_feedback(family, K, centres, slopes, order), levels)


def _feedback(family: Family, K: Array, centres: Array, slopes: Array, order: int) -> Feedback:
    """The loops, with an F that has all terms for every box, even if it depends on nothing."""
    feedback = family.feedback(K, boxes.affine(family.ranges, centres, slopes, order))
    basis = monomials(len(slopes), order)
    zero = Taylor(np.zeros((len(basis.powers), len(centres), 1, 1)), np.zeros((1, 1, 1)), basis)
    return feedback._replace(loop=feedback.loop._replace(F=feedback.loop.F + zero))


def _no_slopes(points: Array) -> Array:
    return np.zeros((0, *points.shape))
