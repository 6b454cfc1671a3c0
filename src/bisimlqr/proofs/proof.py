"""What `prove` returns."""

from typing import final

import attrs

from bisimlqr._support.tables import as_html, as_text
from bisimlqr.analysis.verification import Verification
from bisimlqr.proofs.findings import ProofFindings
from bisimlqr.proofs.recheck import recheck_proof
from bisimlqr.proofs.wording import proof_blocks


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class RangeProof(ProofFindings):
    """What is proved of a gain over a range of plants. Print it for a summary.

    Attributes
    ----------
    verdict : str
        ``"proved"``: every plant is stable and meets any required margin and time constant, and
        `cost_bound` is within `tolerance` of `worst_cost`. ``"refuted"``: the plant at
        `worst_parameters` is unstable, or fails a requirement. ``"undecided"``: neither was shown.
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

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __repr__(self) -> str:
        return as_text(proof_blocks(self))

    def _repr_html_(self) -> str:
        return as_html(proof_blocks(self))

    def _verify(self) -> Verification:
        return recheck_proof(self)
