"""The measure ``bisimulation``, which is the paper's."""

from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Index
from bisimlqr._support.batches import chunks
from bisimlqr.bisim.base import BisimSolver, certify
from bisimlqr.bisim.closed_form_sdp import ClosedFormSdp
from bisimlqr.bisim.lmi import Proofs
from bisimlqr.bisim.loops import Loops
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.measures.certified import CertifiedMeasure, Piece
from bisimlqr.measures.evidence import LmiEvidence
from bisimlqr.registry import register, resolve


def _solver(choice: str | BisimSolver) -> BisimSolver:
    return resolve(BisimSolver, choice)


@final
@register("bisimulation")
@attrs.frozen(kw_only=True)
class Bisimulation(CertifiedMeasure[Loops, Proofs]):
    """The paper's measure: one SDP for each pair, and a checked certificate (M, λ).

    It is at least √2·(‖∇Jᵢ‖_F + ‖∇Jⱼ‖_F), so it is not zero even for identical tasks.

    Parameters
    ----------
    solver : str or BisimSolver
    """

    _evidence_type = LmiEvidence

    solver: BisimSolver = attrs.field(default=ClosedFormSdp(), converter=_solver)

    def estimate_seconds(self, evaluation: Evaluation) -> float:
        n_tasks, n_states = len(evaluation.tasks), evaluation.tasks.n_states
        return n_tasks * (n_tasks - 1) / 2 * self.solver.estimate_seconds(2 * n_states)

    def _prepare(self, loops: Loops) -> Loops:
        return loops

    def _split_pairs(self, tasks: Loops, i: Index, j: Index) -> list[Index]:
        parts = chunks(len(i), self.solver.chunk_size(2 * tasks.F.shape[-1]))
        return [np.arange(part.start, part.stop) for part in parts]

    def _prove(self, piece: Piece[Loops]) -> Proofs:
        loops, i, j, _ = piece
        problems = loops.pairs(i, j)
        if not len(problems):
            return Proofs(problems.F, np.empty(0), np.empty(0), np.empty(0, dtype=bool))
        return certify(self.solver, problems)
