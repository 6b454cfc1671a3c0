"""The figures and the evidence of a proof, apart from their wording and their recheck."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import EPS, Array, Index, read_only
from bisimlqr.controller.controller import Controller
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, require_costs
from bisimlqr.models.base import TaskModel, values_text
from bisimlqr.models.survey import survey_plants
from bisimlqr.proofs.claims import COST, MARGIN, RATIO, Claim
from bisimlqr.proofs.family import Family
from bisimlqr.responses.behaviour import phase_margins
from bisimlqr.tasks.task_set import TaskSet


class Cover(NamedTuple):
    """The evidence for stability and the cost: boxes, and a bound on each. It is not public."""

    family: Family
    order: int
    boxes: Index
    bounds: Array


class Evidence(NamedTuple):
    """The same for one more claim, with the worst plant that was found for it."""

    worst: float
    parameters: dict[str, float]
    order: int
    boxes: Index
    bounds: Array
    scales: Array | None = None  # the D of each box, for a margin with several inputs

    @property
    def bound(self) -> float:
        """For the whole range; infinite if none is proved."""
        return float(self.bounds.max(initial=0)) or np.inf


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
    _evidence: Mapping[Claim, Evidence] = attrs.field(factory=dict)
    _obstacle: str = ""  # why more boxes would not decide it
    _misstated: tuple[str, ...] = ()  # keys of its file that do not follow from the rest
    _missing_requirements: tuple[str, ...] = ()  # which its file names, but are not installed

    @property
    def model(self) -> TaskModel:
        """The plants, shaped for the gain."""
        return self._cover.family.model

    @property
    def controller(self) -> Controller:
        """The gain with its wiring. Any feedforward is made for the whole range."""
        return survey_plants(self.model).controller(self.gain)

    @property
    def phase_margin_bound(self) -> float | None:
        """Every plant has at least this phase margin, in degrees. None if none is proved."""
        peak = bound_of(self, MARGIN)
        return None if peak is None else float(phase_margins(np.array(1 / peak)) * (1 - 64 * EPS))

    @property
    def worst_phase_margin(self) -> float | None:
        """The least phase margin found. None if a plant is unstable."""
        found = self._evidence.get(MARGIN)
        # No peak is below ½, though an edited file may say so.
        return None if found is None else float(phase_margins(1 / np.maximum(found.worst, 0.5)))

    @property
    def ratio_bound(self) -> float | None:
        """No plant has a higher J/J*. None if none is proved."""
        return bound_of(self, RATIO)

    @property
    def worst_ratio(self) -> float | None:
        """The highest J/J* found. None if the gain does not see every state."""
        found = self._evidence.get(RATIO)
        return None if found is None else found.worst

    @property
    def n_boxes(self) -> int:
        """The number of boxes into which the range was cut for stability and the cost."""
        return len(self._cover.boxes)

    @property
    def proved_share(self) -> float:
        """The share of the range's volume on which the cost is proved to the tolerance."""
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
        bounds, limit = self._cover.bounds, COST.allowed(self.worst_cost, self.tolerance)
        return np.asarray(self._cover.boxes[np.isinf(bounds) | (bounds > limit)])


def evidence_of(proof: ProofFindings) -> dict[Claim, Evidence]:
    """The evidence for each claim, the cost first."""
    cost = Evidence(proof.worst_cost, proof.worst_parameters, *proof._cover[1:])
    return {COST: cost, **proof._evidence}


def bound_of(proof: ProofFindings, claim: Claim) -> float | None:
    """A claim's bound for the whole range. Each rests on stability, and so on the cost's bound."""
    found = proof._evidence.get(claim)
    bound = proof.cost_bound if claim is COST else found.bound if found else np.inf
    return bound if max(bound, proof.cost_bound) < np.inf else None


def loop_of(proof: ProofFindings, parameters: Mapping[str, float]) -> Evaluation:
    """One plant under the gain. Its cost is infinite only if it is unstable."""
    task = proof.model.task(parameters, name=values_text(parameters))
    return require_costs(evaluate_unchecked(TaskSet([task]), proof.gain))
