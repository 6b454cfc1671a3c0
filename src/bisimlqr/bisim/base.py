"""The interface of a solver for Lemma 2's inequalities, and the check of what it returns."""

from abc import abstractmethod
from typing import ClassVar, final

import numpy as np

from bisimlqr._support.arrays import Mask, finite, symmetric, trace
from bisimlqr._support.batches import chunks, join, put, take
from bisimlqr.bisim.centring import centre
from bisimlqr.bisim.certificates import LmiCertificates
from bisimlqr.bisim.lmi import Proofs, prove
from bisimlqr.bisim.problems import BisimProblems, Candidates
from bisimlqr.errors import InvalidOptionError, SolverError
from bisimlqr.registry import Component, name_of


class BisimSolver(Component):
    """Looks for the (M, λ) that give a stack of `BisimProblems` the least bounds.

    An implementation supplies `propose`. Nothing that it claims is trusted: `solve` turns each
    answer into a certificate by a check of its own, and reports only what that check proves.
    """

    entry_point_group: ClassVar[str] = "bisimlqr.bisim_solvers"

    @abstractmethod
    def propose(self, problems: BisimProblems) -> Candidates:
        """Return `Candidates` with M as k × d × d and k rates, for the k problems given.

        k is at most ``chunk_size(d)``. Do not raise for a hard problem: mark it as not converged.
        """

    def chunk_size(self, size: int) -> int:
        """The most problems with M of `size` rows that one call of `propose` gets; at least 1."""
        return max(1, min(512, 2**21 // size**4))

    def estimate_seconds(self, size: int) -> float:
        """A rough time for one problem with M of `size` rows; 0 if unknown."""
        return 0.0

    @final
    def solve(self, problems: BisimProblems) -> LmiCertificates:
        """A checked certificate for each problem."""
        if not len(problems):
            raise InvalidOptionError("The stack of problems is empty.")
        parts = chunks(len(problems), self.chunk_size(problems.F.shape[-1]))
        return LmiCertificates(problems, join([certify(self, problems[part]) for part in parts]))


def certify(solver: BisimSolver, problems: BisimProblems) -> Proofs:
    """Check the solver's answers, and repair those that prove nothing or lose half their rate."""
    answer = solver.propose(problems)
    if not fits_problems(answer, problems):
        raise SolverError(
            f"{name_of(solver)} must propose Candidates with one matrix of shape "
            f"{problems.F.shape[1:]} and one rate for each of its {len(problems)} problems."
        )
    proofs = prove(problems, symmetric(answer.matrices), answer.rates, answer.converged)
    weak = (proofs.bounds == np.inf) | (proofs.rates < answer.rates / 2) & (proofs.bounds > 0)
    if weak.any():
        put(proofs, weak, _repair_answers(problems[weak], answer, weak, take(proofs, weak)))
    return proofs


def fits_problems(answer: object, problems: BisimProblems) -> bool:
    """Whether a solver's answer has the type and the shapes that `propose` must return."""
    return (
        isinstance(answer, Candidates)
        and answer.matrices.shape == problems.F.shape
        and answer.rates.shape == answer.converged.shape == (len(problems),)
    )


def keep_better(best: Proofs, other: Proofs) -> None:
    """Overwrite `best` wherever `other` proves a smaller bound."""
    better = other.bounds < best.bounds
    put(best, better, take(other, better))


@np.errstate(all="ignore")
def _repair_answers(
    problems: BisimProblems, answer: Candidates, rows: Mask, best: Proofs
) -> Proofs:
    """Mix failed answers with the centre of their cone, which is feasible, in growing shares."""
    M, rates, most = symmetric(answer.matrices[rows]), answer.rates[rows], problems.max_rates
    centred = centre(problems, np.where((rates > 0) & (rates < most), rates, most / 2))
    safe = centred.restore(np.eye(M.shape[-1]))
    M = M * (trace(safe) / trace(M))[:, None, None]
    M[~finite(M)] = 0
    for share in 1e-6, 1e-4, 1e-2, 0.5, 1.0:
        mixture = (1 - share) * M + share * safe
        keep_better(best, prove(problems, mixture, centred.rates, np.zeros(len(M), dtype=bool)))
    return best
