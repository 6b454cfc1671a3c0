"""`verify`, which takes any result. The checks themselves are in each result's own package."""

from __future__ import annotations

from bisimlqr._support.checks import check_kind
from bisimlqr._support.progress import shows_progress
from bisimlqr.analysis.result import Analysis
from bisimlqr.analysis.verification import Verification, verify_analysis, verify_costs
from bisimlqr.grouping.groups import Partition
from bisimlqr.proofs.proof import RangeProof
from bisimlqr.proofs.recheck import verify_proof


@shows_progress
def verify(analysis: Analysis | Partition | RangeProof) -> Verification:
    """Recheck every certificate, figure and bound of an `Analysis`, `Partition` or `RangeProof`.

    A figure must agree with what its own inputs give to 10⁻¹² of its size, plus 100 times what it
    moves when they are disturbed in their last bits, but always to 1%. A measure without
    certificates is checked against the true gradient gaps. An optimiser's ``converged`` fails if
    one step lowers its objective by over 10⁻⁶, or ten times its tolerance; the optimum without
    requirements, if one step saves over 0.1%, or 1% for a restricted gain.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> bool(bl.verify(bl.analyze(tasks)))
    True
    """
    if isinstance(analysis, RangeProof):
        return verify_proof(analysis)
    if isinstance(analysis, Partition):
        stated = {"costs": analysis.costs, "optimal_costs": analysis.optimal_costs}
        gains = analysis.gains[analysis.labels]
        return verify_costs(analysis.tasks, gains, analysis.own_gains, stated)
    return verify_analysis(check_kind("analysis", analysis, Analysis))
