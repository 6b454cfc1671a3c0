"""The tightest measure that has a certificate."""

from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Index
from bisimlqr._support.checks import count
from bisimlqr.bisim.envelope import Envelopes, Tailed, longest_horizon
from bisimlqr.bisim.envelope_search import search_envelopes
from bisimlqr.bisim.loops import Loops
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.measures.certified import CertifiedMeasure
from bisimlqr.measures.evidence import EnvelopeEvidence
from bisimlqr.registry import register


@final
@register("envelope")
@attrs.frozen(kw_only=True)
class Envelope(CertifiedMeasure[Tailed, Envelopes]):
    """A bisimulation function built from the two closed loops' responses, with no SDP.

    It is typically within twice the true gap, and vanishes for identical tasks.

    Parameters
    ----------
    max_horizon : int
        The most steps for which a pair is followed. The value is valid at any horizon, and tight
        once the horizon spans several time constants of the slowest pole.
    """

    max_horizon: int = attrs.field(default=2**15, validator=count())

    def estimate_seconds(self, evaluation: Evaluation) -> float:
        m, n = evaluation.tasks.n_inputs, evaluation.tasks.n_states
        longest = min(self.max_horizon, longest_horizon(n))
        # A pair is followed for as long as its slower task needs; the k-th is the slower of k.
        horizons = np.minimum(25 / (1 - np.sort(evaluation.radii) ** 2), longest)
        return float(np.arange(len(horizons)) @ horizons) * (1.5e-8 + 2e-9 * m * n + 1e-10 * n**3)

    def _prepare(self, loops: Loops) -> Tailed:
        return Tailed.of(loops)

    def _chunk_size(self, n_states: int) -> int:
        return max(16, 2**16 // n_states**2)

    def _prove(self, piece: tuple[Tailed, Index, Index]) -> Envelopes:
        return search_envelopes(*piece, self.max_horizon)

    def _evidence(self, tasks: Tailed, pairs: Envelopes) -> EnvelopeEvidence:
        return EnvelopeEvidence(tasks, pairs)
