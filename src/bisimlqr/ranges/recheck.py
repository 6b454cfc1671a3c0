"""Rechecking a proof: its worst plant, its cover of the range, and the bound of each box."""

import numpy as np

from bisimlqr._support.tables import bound
from bisimlqr._support.text import counted
from bisimlqr.analysis.verification import Verification
from bisimlqr.ranges import boxes
from bisimlqr.ranges.candidates import check_all
from bisimlqr.ranges.findings import ProofFindings, allowed_cost, cover_of, worst_loop


def rechecked(proof: ProofFindings) -> Verification:
    """What `verify` finds."""
    failures = _failures(proof)
    n_boxes = 0 if proof.verdict == "refuted" else proof.n_boxes
    claim = {
        "proved": f"{counted(n_boxes, 'box', 'boxes')} cover the range and prove the bound.",
        "refuted": "the plant that refutes the gain is in the range, and is unstable.",
        "undecided": "the boxes prove what is stated. The verdict is still 'undecided'.",
    }
    return Verification(tuple(failures), n_boxes, claim=f"Verified: {claim[proof.verdict]}")


def _failures(proof: ProofFindings) -> list[str]:
    family, order, cover, bounds = cover_of(proof)
    cost = float(worst_loop(proof).costs[0])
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
            sides = f"{bound(proved[k], 9)}, not {claimed[rows[k]]:.9g}"
            checks[f"Box {rows[k]} proves only {sides}."] = False
    return [failure for failure, holds in checks.items() if not holds]
