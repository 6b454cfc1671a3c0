"""What `prove` returns, and its wording for a terminal, a notebook and its page."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, final

import attrs
import numpy as np

from bisimlqr._support.arrays import EPS, Array, Index, read_only
from bisimlqr._support.tables import (
    Block,
    Table,
    as_html,
    as_text,
    format_rounded_down,
    format_rounded_up,
    number,
    radius,
)
from bisimlqr._support.text import counted, shorten
from bisimlqr.analysis.cautions import Review, find_cautions, fragility_warnings
from bisimlqr.analysis.notes import law_notes
from bisimlqr.analysis.wording import law_lines, size_text
from bisimlqr.controller.controller import Controller
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, require_costs
from bisimlqr.models.base import TaskModel, values_text
from bisimlqr.models.between import Between
from bisimlqr.models.equation_model import EquationModel
from bisimlqr.models.formula_model import ESTIMATED, SymbolicModel
from bisimlqr.models.survey import survey_plants
from bisimlqr.plants.stacks import common_step
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST, MARGIN, RATIO, WEIGHTED_MARGIN, Claim
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.paths import rates_of
from bisimlqr.proofs.rate_wording import rate_lines
from bisimlqr.proofs.rates import RateEvidence, Verdict
from bisimlqr.proofs.required import (
    claim_for,
    refutes,
    required_levels,
    rests_at_operating_points,
    unreachable_inputs,
)
from bisimlqr.requirements.base import Requirement, requirements_of
from bisimlqr.requirements.wording import demand, failures
from bisimlqr.responses.behaviour import behaviour, phase_margins
from bisimlqr.tasks.task_set import TaskSet


class Cover(NamedTuple):
    """The evidence for stability and the cost: boxes that cover the range, with their bounds."""

    family: Family
    order: int
    boxes: Index
    bounds: Array


class Evidence(NamedTuple):
    """The boxes and bounds for one claim, with the worst plant that was found for it."""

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


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class RangeProof:
    """What is proved of a gain over a range of plants. Print it for a summary.

    Attributes
    ----------
    gain : ndarray
    cost_bound : float
        No plant costs more, whatever the verdict. It is finite just if stability is proved.
    worst_cost : float
        The highest cost found, or that of the plant which refutes the gain.
    worst_parameters : mapping of str to float
        That plant.
    tolerance : float
    notes : tuple of str

    Examples
    --------
    >>> model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0.8, 1.2)})
    >>> proof = bl.prove(model, 0.6)
    >>> proof.verdict, proof.worst_parameters
    ('proved', {'a': 1.2})
    """

    _verdict: Verdict  # for constant parameters
    gain: Array = attrs.field(converter=read_only)
    cost_bound: float
    worst_cost: float
    worst_parameters: dict[str, float]
    tolerance: float
    notes: tuple[str, ...]
    _cover: Cover
    _evidence: Mapping[Claim, Evidence] = attrs.field(factory=dict)
    _rates: RateEvidence | None = None
    _obstacle: str = ""  # why more boxes would not decide it
    _misstated: tuple[str, ...] = ()  # keys of its file that do not follow from the rest
    _missing_requirements: tuple[str, ...] = ()  # which its file names, but are not installed

    @property
    def verdict(self) -> Verdict:
        """Whether the gain is ``"proved"`` or ``"refuted"``, or else ``"undecided"``.

        Proved: every plant is stable and meets the requirements, `cost_bound` is within `tolerance`
        of `worst_cost`, and any rates are proved. Refuted: the plant at `worst_parameters` is
        unstable or fails a requirement, or `unstable_path` keeps within the given rates.
        """
        moving = self._rates.verdict(self._cover.family) if self._rates else "proved"
        return min(self._verdict, moving, key=("refuted", "undecided", "proved").index)

    @property
    def rates_proved(self) -> dict[str, float] | None:
        """The loop is stable while these parameters change at most so fast, and no others do."""
        return dict(found.rates) if self._rates and (found := self._rates.certificate) else None

    @property
    def rates_refuted(self) -> dict[str, float] | None:
        """The highest rate of each of those parameters along `unstable_path`."""
        if not (self._rates and self._rates.path):
            return None
        rates = rates_of(self._cover.family, self._rates.path)
        return {name: rates[name] for name in self._rates.asked}

    @property
    def unstable_path(self) -> dict[str, Array] | None:
        """Each parameter's value in each step of a period, over which the loop grows."""
        path = self._rates.path if self._rates else None
        return path and {name: values.copy() for name, values in path.items()}

    @property
    def model(self) -> TaskModel:
        """The plants, shaped for the gain."""
        return self._cover.family.model

    @property
    def controller(self) -> Controller:
        """The gain with its wiring. Any feedforward is made for the whole range."""
        controller = survey_plants(self.model).controller(self.gain)
        return attrs.evolve(controller, origin=controller._origin._replace(rates=self.rates_proved))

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

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __repr__(self) -> str:
        return as_text(proof_blocks(self))

    def _repr_html_(self) -> str:
        return as_html(proof_blocks(self))


def evidence_of(proof: RangeProof) -> dict[Claim, Evidence]:
    """The evidence for each claim, the cost first."""
    cost = Evidence(proof.worst_cost, proof.worst_parameters, *proof._cover[1:])
    return {COST: cost, **proof._evidence}


def bound_of(proof: RangeProof, claim: Claim) -> float | None:
    """A claim's bound for the whole range. Each rests on stability, and so on the cost's bound."""
    found = proof._evidence.get(claim)
    bound = proof.cost_bound if claim is COST else found.bound if found else np.inf
    return bound if max(bound, proof.cost_bound) < np.inf else None


def loop_of(proof: RangeProof, parameters: Mapping[str, float]) -> Evaluation:
    """One plant under the gain. Its cost is infinite only if it is unstable."""
    task = proof.model.task(parameters, name=values_text(parameters))
    return require_costs(Checker(proof._cover.family, proof.gain).loops(TaskSet([task])))


def outdated_refutation(proof: RangeProof) -> str | None:
    """A sentence for a saved refutation that holds for D = √diag R, but not for the best D."""
    evidence = evidence_of(proof).get(MARGIN)
    if proof._verdict != "refuted" or evidence is None or evidence.scales is not None:
        return None
    loop = loop_of(proof, proof.worst_parameters)
    level = required_levels(proof._cover.family).get(MARGIN, np.inf)
    if refutes(loop) or WEIGHTED_MARGIN.of_task(loop) <= level:
        return None
    return (
        "The margin fails only with the inputs weighted by R, as this file's version of bisimlqr "
        "measured it. That does not refute the gain: prove it again."
    )


def verdict_lines(proof: RangeProof) -> list[str]:
    """The verdict in a sentence, and then what else a reader needs to act on it."""
    first, *rest = _constant_lines(proof)
    if proof._verdict == "refuted":
        return [first, *rest]
    moving = rate_lines(Checker(proof._cover.family, proof.gain), proof._rates)
    if proof.verdict == proof._verdict:
        return [first, *rest, *moving]
    return [*moving, f"For constant parameters it is {first[0].lower()}{first[1:]}", *rest]


def _constant_lines(proof: RangeProof) -> list[str]:
    """The same for constant parameters."""
    cover, every = proof._cover, "every plant in the range"
    if isinstance(cover.family.source, Between):
        every = f"every interpolated plant between the {len(cover.family.source.tasks):,} tasks"
    if proof._verdict == "refuted":
        loop = loop_of(proof, proof.worst_parameters)
        if outdated := outdated_refutation(proof):
            return [f"Saved as refuted. {outdated}"]
        if unreachable := unreachable_inputs(loop.tasks):
            return [f"REFUTED: not {every} can be held at its operating point.", *unreachable]
        if loop.stable:
            return [
                f"REFUTED: not {every} meets the requirements.",
                *(f"The demand for {failure}." for failure in failures(loop)),
            ]
        return [
            f"REFUTED: the gain does not stabilise {every}.",
            f"The worst plant found is unstable, with spectral radius {radius(loop.radii[0])}.",
        ]
    holds = f"{every} {_properties(proof)}"
    remarks = _requirement_lines(proof)
    if not rests_at_operating_points(cover.family):
        remarks.append(
            "The proof assumes a controller which knows each plant's operating point. Under any "
            "other, the plant may rest elsewhere or not at all, and nothing is proved. To remove "
            "the assumption, give operating_point known values of sensors, and --integrate those."
        )
    if proof._verdict == "proved":
        return [f"Proved: {holds}.", *remarks]
    if not proof.unproved_ranges:
        return [f"Undecided: {holds}, but a requirement is not proved.", *remarks]
    stable = 1 - boxes.volumes(cover.boxes[np.isinf(cover.bounds)]).sum()
    alone = f": {holds}" if proof.cost_bound < np.inf else f" for {_share(stable)} of it only"
    work = counted(proof.n_boxes, "box", "boxes")
    remedy = "Raise --max-boxes or --tolerance, or narrow the range."
    if proof._obstacle:
        remedy = (
            f"More boxes cannot help: {proof._obstacle}. That happens next to a pole on the unit "
            "circle, and in ill-conditioned states such as a companion form's: try a balanced or "
            "modal form."
        )
    return [
        f"Undecided: with {work}, {_share(proof.proved_share)} of the range is proved.",
        f"Stability alone is proved{alone}.",
        f"No unstable plant was found. {remedy}",
        *remarks,
    ]


def requirement_status(proof: RangeProof, requirement: Requirement) -> str:
    """For one that was not found to fail: ``proved``, ``searched`` or ``not proved``."""
    if (claim := claim_for(requirement)) is None:
        return "not proved" if proof._verdict == "refuted" else "searched"
    holds = (bound_of(proof, claim) or np.inf) <= required_levels(proof._cover.family)[claim]
    return "proved" if holds else "not proved"


def _requirement_lines(proof: RangeProof) -> list[str]:
    """For each requirement, whether it is proved. None was found to fail."""
    words = {
        "searched": "only searched for violations, of which none was found",
        "proved": "proved for every plant",
        "not proved": "neither proved nor refuted",
    }
    return [
        f"Required: {demand(one)}. This is {words[requirement_status(proof, one)]}."
        for one in requirements_of(proof._cover.family.middle)
    ]


def _properties(proof: RangeProof) -> str:
    """What is proved of every plant, as the rest of a sentence."""
    is_local = isinstance(proof._cover.family.source, EquationModel)
    parts = ["is locally stable at its operating point" if is_local else "is stable"]
    ratio = proof.ratio_bound
    if proof.phase_margin_bound is not None:
        degrees = format_rounded_down(proof.phase_margin_bound)
        parts.append(f"has a phase margin of at least {degrees} degrees")
    if ratio is None:
        parts.append(f"costs at most {format_rounded_up(proof.cost_bound, 6)}")
    elif ratio < 2:
        percent = format_rounded_up(100 * (ratio - 1), 3)
        parts.append(f"costs at most {percent}% more than with its own best gain")
    else:
        parts.append(
            f"costs at most {format_rounded_up(ratio, 3)} times as much as with its own best gain"
        )
    return f"{', '.join(parts[:-1])}, and {parts[-1]}"


def figure_table(proof: RangeProof) -> Table | None:
    """Each figure's bound beside the worst plant found. A refutation has no such figures."""
    if proof._verdict == "refuted":
        return None
    figures = {
        MARGIN: (
            "least phase margin",
            proof.phase_margin_bound,
            proof.worst_phase_margin,
            format_rounded_down,
        ),
        RATIO: ("highest cost / own best", proof.ratio_bound, proof.worst_ratio, format_rounded_up),
        COST: ("highest cost", bound_of(proof, COST), proof.worst_cost, format_rounded_up),
    }
    rows, evidence = [], evidence_of(proof)
    for claim, (name, proved, worst, rounded) in figures.items():
        if worst is not None:
            digits, work = 6 if claim is COST else 4, f"{len(evidence[claim].boxes):,}"
            text = "-" if proved is None else rounded(proved, digits)
            rows.append([name, text, number(worst, digits), work])
    return Table(["figure", "proved", "found", "boxes"], rows)


def _share(share: float) -> str:
    """A share below 1 in per cent, rounded down so that it never reads as 100%."""
    return f"{format_rounded_down(min(100 * share, 99.99), 4)}%"


def range_table(proof: RangeProof) -> Table:
    """Each parameter's range, the worst plant for each figure, and where a proof is missing."""
    titles = {MARGIN: "least margin at", RATIO: "highest loss at", COST: "highest cost at"}
    evidence, ranges = evidence_of(proof), proof.model.ranges
    if proof._verdict == "refuted":
        titles = {COST: "worst plant"}
    columns = [("from", [a for a, _ in ranges.values()]), ("to", [b for _, b in ranges.values()])]
    for claim, title in titles.items():
        if claim in evidence:
            columns.append((title, [evidence[claim].parameters[name] for name in ranges]))
    if proof._verdict == "undecided" and (rest := proof.unproved_ranges):
        columns += zip(("unproved from", "to"), np.transpose([*rest.values()]), strict=True)
    return Table(
        ["parameter", *(title for title, _ in columns)],
        [[name, *(number(one[k], 6) for _, one in columns)] for k, name in enumerate(ranges)],
    )


def reading_notes(family: Family) -> list[str]:
    """How the plants were read, the time base first."""
    source, dt = family.source, common_step(family.middle)
    if isinstance(source, Between) and source.tasks.notes:
        return list(source.tasks.notes)
    continuous = isinstance(source, SymbolicModel) and source._continuous
    time = "sampled from continuous time" if continuous else "read as discrete time"
    if isinstance(source, EquationModel):
        time = f"linearised, so each figure holds for small deviations only, and {time}"
    return [
        f"The plants ({size_text(family.middle)}) are {time}{f' at dt = {dt:g}' if dt else ''}."
    ]


def review_proof(proof: RangeProof) -> Review:
    """The warnings and notes. The cautions come from the corners and a spread of the range."""
    family = proof._cover.family
    source, cautions = family.source, list[str]()
    notes = [*reading_notes(family), *law_notes(family.middle)]
    if proof._verdict != "refuted":
        if proof.worst_phase_margin is not None:
            cautions = fragility_warnings(proof.worst_phase_margin, "the worst plant")
        loops = evaluate_unchecked(tasks := survey_plants(proof.model), proof.gain)
        # Margins take time, and only the trial runs of a controller with limits need them.
        weakest = int(behaviour(loops).disk_margins.argmin()) if tasks._structure.saturation else 0
        cautions += find_cautions(loops, tasks.controller(proof.gain), weakest)
    if family.description.endswith(ESTIMATED):
        notes.append(
            "The ranges are estimates from logs. Nothing is proved of a unit outside them."
        )
    if not isinstance(source, Between):
        return Review(None, [], source._warnings() + cautions, [*notes, *proof.notes])
    notes.append("The plants run in straight lines from each task to the next; yours may not.")
    return Review(None, source.tasks.warnings, cautions, [*notes, *proof.notes])


def proof_blocks(proof: RangeProof) -> list[Block]:
    """What ``print(proof)`` and the command show."""
    review, description = review_proof(proof), proof._cover.family.description
    title = [shorten(description, 200)] if description else []
    return [
        review.head,
        [*verdict_lines(proof), *title, *law_lines(proof._cover.family.middle, proof.gain)],
        figure_table(proof) or [],
        range_table(proof),
        review.foot,
    ]
