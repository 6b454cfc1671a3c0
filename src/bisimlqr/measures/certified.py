"""What the two measures with certificates share: all pairs of all gains, as one chunked batch."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Generic, TypeVar

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.parallel import Progress, map_pieces
from bisimlqr._support.stacks import chunks, join, renumbered, take
from bisimlqr.bisim.envelope import Envelopes, Tailed
from bisimlqr.bisim.lmi import Proofs
from bisimlqr.bisim.loops import Loops
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.measures.base import HeterogeneityMeasure
from bisimlqr.measures.evidence import Evidence, square
from bisimlqr.registry import name_of

_PerTask = TypeVar("_PerTask", Loops, Tailed)
_PerPair = TypeVar("_PerPair", Proofs, Envelopes)


def loops_of(evaluation: Evaluation) -> Loops:
    """The part of an evaluation that certificates are about."""
    return Loops(evaluation.F, evaluation.E, evaluation.tasks.sigma0, evaluation.radii)


class CertifiedMeasure(HeterogeneityMeasure, Generic[_PerTask, _PerPair]):
    """A measure that proves each pair's value with a bisimulation function."""

    @abstractmethod
    def _prepare(self, loops: Loops) -> _PerTask:
        """The work that belongs to tasks and not to pairs."""

    @abstractmethod
    def _chunk_size(self, n_states: int) -> int:
        """How many pairs make one piece of work."""

    @abstractmethod
    def _prove(self, piece: tuple[_PerTask, Index, Index]) -> _PerPair:
        """Certify some pairs, perhaps none. This runs on a worker."""

    @abstractmethod
    def _evidence(self, tasks: _PerTask, pairs: _PerPair) -> Evidence:
        """Bind one gain's certificates to its tasks."""

    def pairwise(self, evaluation: Evaluation) -> Array:
        return self.measure([evaluation])[0].pairwise

    def _compute(
        self,
        evaluations: Sequence[Evaluation],
        executor: Executor | None,
        progress: Progress | None,
    ) -> Iterator[tuple[Array, Evidence]]:
        n_gains, (n_tasks, n_states, _) = len(evaluations), evaluations[0].F.shape
        tasks = self._prepare(join([loops_of(evaluation) for evaluation in evaluations]))
        # Each pair's gains lie side by side, so that a solver can start one from its neighbour.
        first_rows = n_tasks * np.arange(n_gains)
        i, j = ((side[:, None] + first_rows).ravel() for side in np.triu_indices(n_tasks, 1))
        parts = chunks(len(i), self._chunk_size(n_states)) or [slice(0)]

        def piece(part: slice) -> tuple[_PerTask, Index, Index]:
            members, (first, second) = renumbered(i[part], j[part])
            return take(tasks, members), first, second

        pairs = join(
            map_pieces(
                self._prove,
                map(piece, parts),
                total=len(parts),
                stage=name_of(self),
                executor=executor,
                progress=progress,
            )
        )
        for k, row in enumerate(first_rows):
            own_tasks = take(tasks, slice(row, row + n_tasks))
            evidence = self._evidence(own_tasks, take(pairs, slice(k, None, n_gains)))
            yield square(evidence), evidence
