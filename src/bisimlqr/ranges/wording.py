"""A proof in words and one table, for a terminal, a notebook and its page."""

import numpy as np

from bisimlqr._support.tables import Block, Table, bound, loss, margin, number, radius
from bisimlqr._support.text import counted, shorten
from bisimlqr.analysis.wording import law_lines, size_text, warning_lines
from bisimlqr.ranges import boxes
from bisimlqr.ranges.between import Between
from bisimlqr.ranges.family import Family
from bisimlqr.ranges.findings import ProofFindings, cover_of, worst_loop
from bisimlqr.tasks.stacks import common_step


def verdict_lines(proof: ProofFindings) -> list[str]:
    """The verdict with its evidence."""
    family, cost = cover_of(proof).family, number(proof.worst_cost, 6)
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
    cover = cover_of(proof)
    stable = 1 - boxes.volumes(cover.boxes[np.isinf(cover.bounds)]).sum()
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


def range_table(proof: ProofFindings) -> Table:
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


def reading_notes(family: Family) -> list[str]:
    """How the plants were read, the time base first."""
    source, dt = family.source, common_step(family.middle)
    if isinstance(source, Between) and source.tasks.notes:
        return list(source.tasks.notes)
    continuous = (source.as_formulas() or {}).get("continuous")
    time = "sampled from continuous time" if continuous else "read as discrete time"
    return [
        f"The plants ({size_text(family.middle)}) are {time}{f' at dt = {dt:g}' if dt else ''}."
    ]


def about(proof: ProofFindings) -> tuple[str, list[str], list[str]]:
    """The model's description, the warnings from its reading, and all notes."""
    family = cover_of(proof).family
    source, notes = family.source, reading_notes(family)
    if not isinstance(source, Between):
        warnings = [f"Warning: {warning}" for warning in source._warnings()]
        return (source.as_formulas() or {})["description"], warnings, [*notes, *proof.notes]
    lines = "The plants run in straight lines from each task to the next; yours may not."
    return source.tasks.description, warning_lines(source.tasks), [*notes, lines, *proof.notes]


def proof_blocks(proof: ProofFindings) -> list[Block]:
    """What ``print(proof)`` and the command show."""
    description, warnings, notes = about(proof)
    title = [shorten(description, 200)] if description else []
    return [
        warnings,
        [*verdict_lines(proof), *title, *law_lines(cover_of(proof).family.middle, proof.gain)],
        range_table(proof),
        [f"Note: {note}" for note in notes],
    ]
