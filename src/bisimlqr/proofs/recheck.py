"""Rechecking a proof: for each claim its worst plant, its cover of the range, and each box."""

from collections.abc import Iterator

import numpy as np

from bisimlqr._support.tables import format_rounded_up
from bisimlqr._support.text import listing
from bisimlqr.analysis.verification import Verification
from bisimlqr.enclosures import boxes
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST, MARGIN, RATIO, WEIGHTED_MARGIN, Claim, sees_every_state
from bisimlqr.proofs.proof import (
    Evidence,
    RangeProof,
    bound_of,
    evidence_of,
    loop_of,
    outdated_refutation,
)
from bisimlqr.proofs.rates import recheck_rates
from bisimlqr.proofs.required import refutes, required_levels


def verify_proof(proof: RangeProof) -> Verification:
    """Recheck the verdict and every claim, taking none of the proof's figures on trust."""
    failures = list(_check_verdict(proof))
    failures += [f"The file's {key} is not that of the proof." for key in proof._misstated]
    for claim, evidence in evidence_of(proof).items():
        # Formats 2 and 3 save no scales, and state the margin for D = √diag R.
        stated = WEIGHTED_MARGIN if claim is MARGIN and evidence.scales is None else claim
        failures += _check_claim(proof, stated, evidence)
    n_boxes = sum(int(np.isfinite(one.bounds).sum()) for one in evidence_of(proof).values())
    if rates := proof._rates:
        failures += recheck_rates(Checker(proof._cover.family, proof.gain), rates)
        n_boxes += len(rates.certificate.boxes) if rates.certificate else 0
    summary = {
        "proved": f"the boxes ({n_boxes:,} in all) cover the range and prove the bounds.",
        "refuted": "the plant that refutes the gain is in the range, and fails as stated.",
        "undecided": "the boxes prove what is stated. The verdict is still 'undecided'.",
    }
    claim_text = f"Verified: {summary[proof.verdict]}"
    if proof.verdict == "refuted" != proof._verdict:
        claim_text = "Verified: the path that refutes the gain keeps within the rates, and grows."
    notes = list(filter(None, [outdated_refutation(proof)]))
    if missing := proof._missing_requirements:
        notes.append(f"What is said of {listing(missing)} cannot be checked: it is not installed.")
        if proof._verdict == "refuted":
            claim_text = "Verified: the plant that is said to refute the gain is in the range."
    return Verification(tuple(failures), n_boxes, tuple(notes), claim_text)


def _check_verdict(proof: RangeProof) -> Iterator[str]:
    loop = loop_of(proof, proof.worst_parameters)
    cost, refuted = COST.of_task(loop), proof._verdict == "refuted"
    beyond_checking = (refuted and proof._missing_requirements) or outdated_refutation(proof)
    if refuted != refutes(loop) and not beyond_checking:
        yield "The verdict does not fit the worst plant."
    if not proof.cost_bound >= (1 - 1e-9) * cost:
        yield "The bound is below the worst plant's cost."
    allowed = COST.allowed(proof.worst_cost, proof.tolerance)
    if proof._verdict == "proved" and not proof.cost_bound <= allowed < np.inf:
        yield "The bound is not within the tolerance."
    for claim, level in required_levels(proof._cover.family).items():
        if proof._verdict == "proved" and not (bound_of(proof, claim) or np.inf) <= level:
            yield f"The bound on the {claim.title} does not meet the requirement."
    if RATIO in evidence_of(proof) and not sees_every_state(proof._cover.family.middle):
        yield "A loss is stated, though the gain does not see every state."


def _check_claim(proof: RangeProof, claim: Claim, evidence: Evidence) -> Iterator[str]:
    family = proof._cover.family
    about = "" if claim is COST else f" for the {claim.title}"
    if not all(a <= evidence.parameters[name] <= b for name, (a, b) in family.ranges.items()):
        yield f"The worst plant{about} lies outside the range."
    figure = claim.of_task(loop := loop_of(proof, evidence.parameters))
    if claim is not COST and proof._verdict != "refuted" and refutes(loop):
        yield f"The worst plant{about} refutes the gain."
    if not np.isclose(figure, evidence.worst, claim.accuracy, 0):
        has = "costs" if claim is COST else f"has a {claim.name} of"
        yield f"The worst plant{about} {has} {figure:.12g}, not {evidence.worst:.12g}."
    if not boxes.covers(evidence.boxes):
        yield f"The boxes{about} do not cover the range."
        return
    # The bound for the whole range is that of every box too.
    claimed = np.minimum(evidence.bounds, proof.cost_bound if claim is COST else evidence.bound)
    if len(rows := np.flatnonzero(claimed != np.inf)):
        checker = Checker(family, proof.gain, evidence.order)
        scales = None if evidence.scales is None else evidence.scales[rows]
        proved = checker.on_boxes(
            claim, evidence.boxes[rows], claimed[rows], "verify", scales
        ).bounds
        for k in np.flatnonzero(~(proved <= claimed[rows]))[:5]:
            stated = f"{claimed[rows[k]]:.9g}"
            if claim is COST:
                yield f"Box {rows[k]} proves only {format_rounded_up(proved[k], 9)}, not {stated}."
            else:
                yield f"Box {rows[k]}{about} does not prove a {claim.name} of {stated}."
