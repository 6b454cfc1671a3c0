"""A proof in words and tables, for a terminal, a notebook and its page."""

import numpy as np

from bisimlqr._support.tables import (
    Block,
    Table,
    format_rounded_down,
    format_rounded_up,
    number,
    radius,
)
from bisimlqr._support.text import counted, shorten
from bisimlqr.analysis.cautions import FRAGILE, fragility_text, law_notes, running_warnings
from bisimlqr.analysis.wording import law_lines, size_text, warning_lines
from bisimlqr.enclosures import boxes
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.models.between import Between
from bisimlqr.models.survey import survey_plants
from bisimlqr.plants.stacks import common_step
from bisimlqr.proofs.claims import COST, MARGIN, RATIO
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.findings import ProofFindings, bound_of, evidence_of, loop_of
from bisimlqr.proofs.required import claim_for, outdated_refutation, required_levels
from bisimlqr.requirements.base import requirements_of
from bisimlqr.requirements.wording import demand, failures
from bisimlqr.responses.behaviour import behaviour


def verdict_lines(proof: ProofFindings) -> list[str]:
    """The verdict in a sentence, and then what else a reader needs to act on it."""
    cover, every = proof._cover, "every plant in the range"
    if isinstance(cover.family.source, Between):
        every = f"every interpolated plant between the {len(cover.family.source.tasks):,} tasks"
    if proof.verdict == "refuted":
        loop = loop_of(proof, proof.worst_parameters)
        if outdated := outdated_refutation(proof):
            return [f"Saved as refuted. {outdated}"]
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
    if proof.verdict == "proved":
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


def _requirement_lines(proof: ProofFindings) -> list[str]:
    """For each requirement, whether it is proved. None was found to fail."""
    family, lines = proof._cover.family, []
    for requirement in requirements_of(family.middle):
        claim = claim_for(requirement)
        if claim is None:
            status = "only searched for violations, of which none was found"
        elif (bound_of(proof, claim) or np.inf) <= required_levels(family)[claim]:
            status = "proved for every plant"
        else:
            status = "neither proved nor refuted"
        lines.append(f"Required: {demand(requirement)}. This is {status}.")
    return lines


def _properties(proof: ProofFindings) -> str:
    """What is proved of every plant, as the rest of a sentence."""
    parts, ratio = ["is stable"], proof.ratio_bound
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


def figure_table(proof: ProofFindings) -> Table | None:
    """Each figure's bound beside the worst plant found. A refutation has no such figures."""
    if proof.verdict == "refuted":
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


def _fragility_lines(proof: ProofFindings) -> list[str]:
    """The warnings for too little margin in the range, and those of its corners and a spread."""
    if proof.verdict == "refuted":
        return []
    least = proof.worst_phase_margin
    thin = least is not None and least < FRAGILE and fragility_text(least, "the worst plant")
    loops = evaluate_unchecked(tasks := survey_plants(proof.model), proof.gain)
    weakest = int(behaviour(loops).disk_margins.argmin()) if tasks._structure.saturation else 0
    running = running_warnings(loops, tasks.controller(proof.gain), weakest)
    return [f"Warning: {text}" for text in (thin, *running) if text]


def _share(share: float) -> str:
    """A share below 1 in per cent, rounded down so that it never reads as 100%."""
    return f"{format_rounded_down(min(100 * share, 99.99), 4)}%"


def range_table(proof: ProofFindings) -> Table:
    """Each parameter's range, the worst plant for each figure, and where a proof is missing."""
    titles = {MARGIN: "least margin at", RATIO: "highest loss at", COST: "highest cost at"}
    evidence, ranges = evidence_of(proof), proof.model.ranges
    if proof.verdict == "refuted":
        titles = {COST: "worst plant"}
    columns = [("from", [a for a, _ in ranges.values()]), ("to", [b for _, b in ranges.values()])]
    for claim, title in titles.items():
        if claim in evidence:
            columns.append((title, [evidence[claim].parameters[name] for name in ranges]))
    if proof.verdict == "undecided" and (rest := proof.unproved_ranges):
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
    continuous = (source.as_formulas() or {}).get("continuous")
    time = "sampled from continuous time" if continuous else "read as discrete time"
    return [
        f"The plants ({size_text(family.middle)}) are {time}{f' at dt = {dt:g}' if dt else ''}."
    ]


def about(proof: ProofFindings) -> tuple[str, list[str], list[str]]:
    """The model's description, the warnings about its reading and the gain, and all notes."""
    family = proof._cover.family
    source, notes, fragile = family.source, reading_notes(family), _fragility_lines(proof)
    notes += law_notes(family.middle)
    if not isinstance(source, Between):
        warnings = [f"Warning: {warning}" for warning in source._warnings()] + fragile
        return (source.as_formulas() or {})["description"], warnings, [*notes, *proof.notes]
    lines = "The plants run in straight lines from each task to the next; yours may not."
    warnings = warning_lines(source.tasks) + fragile
    return source.tasks.description, warnings, [*notes, lines, *proof.notes]


def proof_blocks(proof: ProofFindings) -> list[Block]:
    """What ``print(proof)`` and the command show."""
    description, warnings, notes = about(proof)
    title = [shorten(description, 200)] if description else []
    return [
        warnings,
        [*verdict_lines(proof), *title, *law_lines(proof._cover.family.middle, proof.gain)],
        figure_table(proof) or [],
        range_table(proof),
        [f"Note: {note}" for note in notes],
    ]
