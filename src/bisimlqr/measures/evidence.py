"""The certificates of all pairs of a fleet, held as arrays in the order of `numpy.triu_indices`."""

from typing import TypeAlias, TypeVar

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Mask
from bisimlqr._support.batches import chunks, take
from bisimlqr._support.text import counted
from bisimlqr.bisim.certificates import LmiCertificate, LmiCertificates
from bisimlqr.bisim.envelope import EnvelopeCertificate, Envelopes, Tailed, envelopes_hold
from bisimlqr.bisim.lmi import Proofs, holds
from bisimlqr.bisim.loops import Loops


@attrs.frozen(eq=False)
class LmiEvidence:
    """A certificate (M, λ) for each pair. `values` are the bounds, raised to cover rounding."""

    tasks: Loops
    pairs: Proofs
    values: Array

    def certificate(self, i: int, j: int) -> LmiCertificate:
        """The certificate of two different tasks, in either order."""
        row = _pair_index(i, j, len(self.tasks.F))
        proof = take(self.pairs, np.array([row]))
        if i > j:
            n = self.tasks.F.shape[-1]
            proof = proof._replace(matrices=np.roll(proof.matrices, (n, n), axis=(1, 2)))
        plain = LmiCertificates(self.tasks.pairs(np.array([i]), np.array([j])), proof)[0]
        return _with_bound(plain, float(self.values[row]))

    def hold(self) -> Mask:
        i, j = np.triu_indices(len(self.tasks.F), 1)
        good = np.ones(len(i), dtype=bool)
        for part in chunks(len(i), 2**18 // self.tasks.F[0].size):
            good[part] = holds(self.tasks.pairs(i[part], j[part]), take(self.pairs, part))
        return good

    def notes(self) -> list[str]:
        return _notes(self.pairs, self.values, "the solver did not converge")


@attrs.frozen(eq=False)
class EnvelopeEvidence:
    """A tail certificate for each task, and a horizon and a rate for each pair."""

    tasks: Tailed
    pairs: Envelopes
    values: Array

    def certificate(self, i: int, j: int) -> EnvelopeCertificate:
        """The certificate of two different tasks, in either order."""
        row = _pair_index(i, j, len(self.tasks.F))
        plain = EnvelopeCertificate(
            take(self.tasks, np.array([i, j])), *(column[row].item() for column in self.pairs)
        )
        return _with_bound(plain, float(self.values[row]))

    def hold(self) -> Mask:
        return envelopes_hold(self.tasks, *np.triu_indices(len(self.tasks.F), 1), self.pairs)

    def notes(self) -> list[str]:
        return _notes(self.pairs, self.values, "a slow pole outlasts the horizon")


Evidence: TypeAlias = LmiEvidence | EnvelopeEvidence


_Certificate = TypeVar("_Certificate", LmiCertificate, EnvelopeCertificate)


def _with_bound(plain: _Certificate, value: float) -> _Certificate:
    return plain if value == plain.bound else attrs.evolve(plain, bound=value, proved=plain.bound)


def _pair_index(i: int, j: int, n_tasks: int) -> int:
    i, j = sorted((i, j))
    return i * (2 * n_tasks - i - 1) // 2 + j - i - 1


def _notes(pairs: Proofs | Envelopes, values: Array, cause: str) -> list[str]:
    """Say how many certificates are weaker than they might be."""
    raised, unproved = values > pairs.bounds, np.isinf(values)
    if pairs.converged.all() and not raised.any():
        return []
    sentences = {
        f"{cause}, so the value is valid but may not be the least": ~pairs.converged & ~unproved,
        "the value is raised to cover the rounding of the gradients": raised & ~unproved,
        "double precision can prove nothing, so the value is infinite": unproved,
    }
    return [
        f"For {rows.sum():,} of {counted(len(rows), 'pair')} {sentence}."
        for sentence, rows in sentences.items()
        if rows.any()
    ]
