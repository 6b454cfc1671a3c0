"""The figures and the evidence of a proof, apart from their wording and their recheck."""

from typing import Literal, NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, read_only
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.ranges import boxes
from bisimlqr.ranges.family import Family
from bisimlqr.tasks.base import Ranges, TaskModel
from bisimlqr.tasks.task_set import TaskSet


class Cover(NamedTuple):
    """The evidence of a proof. Its form is not public."""

    family: Family
    order: int
    boxes: Index
    bounds: Array


@attrs.frozen(eq=False, repr=False, kw_only=True)
class ProofFindings:
    """The fields of `RangeProof`, which documents them."""

    verdict: Literal["proved", "refuted", "undecided"]
    gain: Array = attrs.field(converter=read_only)
    cost_bound: float
    worst_cost: float
    worst_parameters: dict[str, float]
    tolerance: float
    notes: tuple[str, ...]
    _cover: Cover
    _misstated: tuple[str, ...] = ()  # keys of its file that do not follow from the rest

    @property
    def model(self) -> TaskModel:
        """The plants, shaped for the gain."""
        return self._cover.family.model

    @property
    def n_boxes(self) -> int:
        """The number of boxes into which the range was cut."""
        return len(self._cover.boxes)

    @property
    def proved_share(self) -> float:
        """The share of the range's volume that is proved to the tolerance."""
        return 1 - float(boxes.volumes(self._open).sum())

    @property
    def unproved_ranges(self) -> Ranges:
        """The least box around the rest; empty if there is none."""
        if not len(self._open):
            return {}
        centres, halves = boxes.middles(self._open)
        ends = (centres - halves).min(axis=0), (centres + halves).max(axis=0)
        low, high = (boxes.values_at(self.model.ranges, end) for end in ends)
        return {name: (low[name], high[name]) for name in low}

    @property
    def _open(self) -> Index:
        bounds, limit = self._cover.bounds, allowed_cost(self.worst_cost, self.tolerance)
        return np.asarray(self._cover.boxes[np.isinf(bounds) | (bounds > limit)])


def allowed_cost(worst_cost: float, tolerance: float) -> float:
    """The highest bound that counts as proved. A cost of 0 can be bounded only by a tiny one."""
    return max((1 + tolerance) * worst_cost, 1e-120)


def cover_of(proof: ProofFindings) -> Cover:
    """The evidence."""
    return proof._cover


def worst_loop(proof: ProofFindings) -> Evaluation:
    """The worst plant under the gain."""
    task = proof.model.task(proof.worst_parameters, name="worst plant")
    return evaluate_unchecked(TaskSet([task]), proof.gain)
