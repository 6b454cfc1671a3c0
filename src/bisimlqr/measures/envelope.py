"""The measure ``envelope``, the tightest that has a certificate."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, typical
from bisimlqr._support.checks import count
from bisimlqr._support.parallel import Progress
from bisimlqr.bisim.envelope import Envelopes, Tailed, split_into_tiles, tile_side
from bisimlqr.bisim.envelope_search import search_envelopes, usual_horizons
from bisimlqr.bisim.loops import Loops
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.measures.certified import CertifiedMeasure, Piece, loops_of
from bisimlqr.measures.evidence import EnvelopeEvidence
from bisimlqr.registry import name_of, register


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

    _evidence_type = EnvelopeEvidence

    max_horizon: int = attrs.field(default=2**15, validator=count())

    def estimate_seconds(self, evaluation: Evaluation) -> float:
        (N, m, n), radii = evaluation.E.shape, np.sort(evaluation.radii)
        horizons = usual_horizons(radii, n, self.max_horizon)
        # A pair is followed for as long as its slower task needs; the k-th is the slower of k.
        per_pair = np.arange(N) @ np.minimum(horizons, 300 + horizons / 6) * (1.5e-8 + 5e-9 * m * n)
        tilings = 1 + N / tile_side(m, n, int(horizons[-1]))
        per_task = tilings * horizons[-1] * m * n * (1.5e-8 + 2e-10 * n) + 2e-7 * n**3
        # In an analysis the search in each task's norm follows, which takes a few times as long.
        # The factor for the inputs is fitted: 11 were measured at four times the time.
        return 2.5 * (0.7 + 0.3 * m) * float(per_pair + N * per_task) if N > 1 else 0.0

    def _cautious_seconds(self, evaluation: Evaluation) -> float:
        # Fitted: with few inputs, large fleets take up to 3 times the estimate.
        return max(1, 3 / (0.7 + 0.3 * evaluation.E.shape[1])) * self.estimate_seconds(evaluation)

    def weighted_pairwise(self, evaluation: Evaluation, pairwise: Array) -> Array:
        return self._compute_weighted(evaluation, pairwise, None, None)

    def _compute_weighted(
        self,
        evaluation: Evaluation,
        pairwise: Array,
        executor: Executor | None,
        progress: Progress | None,
    ) -> Array:
        """Search for an envelope of each ordered pair in the norm of its first task.

        The bound on a tail depends on units, so the states and inputs are scaled first.
        """
        x, u = (typical(X.diagonal(axis1=1, axis2=2)) for X in (evaluation.sigma, evaluation.H))
        (F, E, sigma0, radii), (L, M) = loops_of(evaluation), evaluation.gap_weights
        tailed = Tailed.of(
            Loops(F * x / x[:, None], E * x / u[:, None], sigma0 / x / x[:, None], radii)
        )
        values = np.zeros_like(pairwise)
        i, j = np.nonzero(~np.eye(len(F), dtype=bool))
        stage, weights = f"{name_of(self)}, weighted", (L * u, M * x[:, None])
        values[i, j] = self._prove_all(tailed, i, j, stage, executor, progress, weights).bounds
        return values

    def _prepare(self, loops: Loops) -> Tailed:
        return Tailed.of(loops)

    def _split_pairs(self, tasks: Tailed, i: Index, j: Index) -> list[Index]:
        _, m, n = tasks.E.shape
        longest = int(usual_horizons(tasks.radii, n, self.max_horizon).max())
        return split_into_tiles(i, j, min(tile_side(m, n, longest), max(4, 512 // n)))

    def _prove(self, piece: Piece[Tailed]) -> Envelopes:
        tasks, i, j, weights = piece
        return search_envelopes(tasks, i, j, self.max_horizon, weights)
