"""What `prove` returns, and how it is rechecked."""

from typing import Literal, NamedTuple, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, read_only
from bisimlqr._support.tables import (
    Block,
    Table,
    as_html,
    as_text,
    bound,
    loss,
    margin,
    number,
    radius,
)
from bisimlqr._support.text import counted, shorten
from bisimlqr.analysis.verification import Verification
from bisimlqr.analysis.wording import law_lines, size_text, warning_lines
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.ranges import boxes
from bisimlqr.ranges.between import Between
from bisimlqr.ranges.candidates import check_all
from bisimlqr.ranges.family import Family
from bisimlqr.tasks.base import Ranges, TaskModel
from bisimlqr.tasks.stacks import common_step
from bisimlqr.tasks.task_set import TaskSet


class Cover(NamedTuple):
    """The evidence of a proof. Its form is not public."""

    family: Family
    order: int
    boxes: Index
    bounds: Array


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class RangeProof:
    """What is proved of a gain over a range of plants. Print it for a summary.

    Attributes
    ----------
    verdict : str
        ``"proved"``: every plant is stable, and `cost_bound` is within `tolerance` of `worst_cost`.
        ``"refuted"``: the plant at `worst_parameters` is unstable. ``"undecided"``: the work
        ran out.
    gain : ndarray
    cost_bound : float
        No plant costs more, whatever the verdict. It is finite just if stability is proved.
    worst_cost : float
        The cost of the worst plant that was found.
    worst_parameters : mapping of str to float
        That plant.
    tolerance : float
    notes : tuple of str
    """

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

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __repr__(self) -> str:
        return as_text(_blocks(self))

    def _repr_html_(self) -> str:
        return as_html(_blocks(self))

    def _verify(self) -> Verification:
        failures = _failures(self)
        n_boxes = 0 if self.verdict == "refuted" else self.n_boxes
        claim = {
            "proved": f"{counted(n_boxes, 'box', 'boxes')} cover the range and prove the bound.",
            "refuted": "the plant that refutes the gain is in the range, and is unstable.",
            "undecided": "the boxes prove what is stated. The verdict is still 'undecided'.",
        }
        return Verification(tuple(failures), n_boxes, claim=f"Verified: {claim[self.verdict]}")


def allowed_cost(worst_cost: float, tolerance: float) -> float:
    """The highest bound that counts as proved. A cost of 0 can be bounded only by a tiny one."""
    return max((1 + tolerance) * worst_cost, 1e-120)


def cover_of(proof: RangeProof) -> Cover:
    """The evidence."""
    return proof._cover


def worst_loop(proof: RangeProof) -> Evaluation:
    """The worst plant under the gain."""
    task = proof.model.task(proof.worst_parameters, name="worst plant")
    return evaluate_unchecked(TaskSet([task]), proof.gain)


def _failures(proof: RangeProof) -> list[str]:
    (family, order, cover, bounds), cost = proof._cover, float(worst_loop(proof).costs[0])
    inside = all(
        low <= proof.worst_parameters[name] <= high for name, (low, high) in family.ranges.items()
    )
    checks = {
        "The worst plant lies outside the range.": inside,
        f"The worst plant costs {cost:.12g}, not {proof.worst_cost:.12g}.": np.isclose(
            cost, proof.worst_cost, 1e-6, 0
        ),
        "The verdict does not fit the worst plant.": (proof.verdict == "refuted")
        == (cost == np.inf),
        "The bound is below the worst plant's cost.": proof.cost_bound >= (1 - 1e-9) * cost,
        "The bound is not within the tolerance.": proof.verdict != "proved"
        or proof.cost_bound <= allowed_cost(proof.worst_cost, proof.tolerance) < np.inf,
    }
    checks |= {f"The file's {key} is not that of the proof.": False for key in proof._misstated}
    if not boxes.covers(cover):
        checks["The boxes do not cover the range."] = False
    elif proof.verdict != "refuted":
        claimed = np.minimum(bounds, proof.cost_bound)
        rows = np.flatnonzero(claimed < np.inf)
        proved = (
            check_all(family, proof.gain, order, cover[rows]).bounds if len(rows) else claimed[rows]
        )
        for k in np.flatnonzero(~(proved <= claimed[rows]))[:5]:
            checks[
                f"Box {rows[k]} proves only {bound(proved[k], 9)}, not {claimed[rows[k]]:.9g}."
            ] = False
    return [failure for failure, holds in checks.items() if not holds]


def verdict_lines(proof: RangeProof) -> list[str]:
    """The verdict with its evidence."""
    family, cost = proof._cover.family, number(proof.worst_cost, 6)
    every = "every plant in the range"
    if isinstance(family.source, Between):
        every = f"every interpolated plant between the {len(family.source.tasks):,} tasks"
    if proof.verdict == "refuted":
        rho = radius(worst_loop(proof).radii[0])
        return [
            f"REFUTED: the gain does not stabilise {every}.",
            f"The worst plant found is unstable, with spectral radius {rho}.",
        ]
    work = counted(proof.n_boxes, "box", "boxes")
    holds = f"{every} is stable, and costs at most {bound(proof.cost_bound, 6)}"
    if proof.verdict == "proved":
        above = (
            f", so the bound is within {loss(proof.cost_bound / proof.worst_cost)}"
            if proof.worst_cost
            else ""
        )
        return [
            f"Proved: {holds}.",
            f"The worst plant found costs {cost}{above}. The proof has {work}.",
        ]
    stable = 1 - boxes.volumes(proof._cover.boxes[np.isinf(proof._cover.bounds)]).sum()
    alone = f": {holds}" if proof.cost_bound < np.inf else f" for {_share(stable)} of it only"
    return [
        f"Undecided: with {work}, {_share(proof.proved_share)} of the range is proved.",
        f"Stability alone is proved{alone}.",
        f"No unstable plant was found, and the worst costs {cost}. Raise --max-boxes or "
        "--tolerance, or narrow the range.",
    ]


def _share(share: float) -> str:
    """Of a whole that is not reached."""
    return f"{margin(min(100 * share, 99.99), 4)}%"


def range_table(proof: RangeProof) -> Table:
    """Each parameter's range, the worst plant, and where a proof is missing."""
    rest = proof.unproved_ranges if proof.verdict == "undecided" else {}
    return Table(
        ["parameter", "from", "to", "worst plant", *(["unproved from", "to"] if rest else [])],
        [
            [
                name,
                *(number(x, 6) for x in (*ends, proof.worst_parameters[name], *rest.get(name, ()))),
            ]
            for name, ends in proof.model.ranges.items()
        ],
    )


def about(proof: RangeProof) -> tuple[str, list[str], list[str]]:
    """The model's description, the warnings from its reading, and all notes."""
    family = proof._cover.family
    dt, source = common_step(family.middle), family.source
    step = f" at dt = {dt:g}" if dt else ""
    formulas = source.as_formulas() or {}
    time = "sampled from continuous time" if formulas.get("continuous") else "read as discrete time"
    plants = f"The plants ({size_text(family.middle)}) are {time}{step}."
    if not isinstance(source, Between):
        return formulas["description"], [], [plants, *proof.notes]
    lines = "The plants run in straight lines from each task to the next; yours may not."
    tasks = source.tasks
    return (
        tasks.description,
        warning_lines(tasks),
        [*(tasks.notes or [plants]), lines, *proof.notes],
    )


def _blocks(proof: RangeProof) -> list[Block]:
    description, warnings, notes = about(proof)
    title = [shorten(description, 200)] if description else []
    return [
        warnings,
        [*verdict_lines(proof), *title, *law_lines(proof._cover.family.middle, proof.gain)],
        range_table(proof),
        [f"Note: {note}" for note in notes],
    ]
