"""The base of the measures with certificates, which prove all pairs of all gains in one batch."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Generic, TypeVar

import numpy as np

from bisimlqr._support.arrays import Array, Index, frobenius
from bisimlqr._support.batches import chunks, join, renumbered, take
from bisimlqr._support.parallel import Progress, map_pieces
from bisimlqr.bisim.envelope import Envelopes, Tailed
from bisimlqr.bisim.lmi import Proofs
from bisimlqr.bisim.loops import Loops
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.lqr.rounding import gain_of_each, gradient_errors
from bisimlqr.measures.base import HeterogeneityMeasure
from bisimlqr.measures.evidence import Evidence, square
from bisimlqr.plants.stacks import first_twins
from bisimlqr.registry import name_of

_PerTask = TypeVar("_PerTask", Loops, Tailed)
_Rows = TypeVar("_Rows", bound=tuple[Array, ...])
_PerPair = TypeVar("_PerPair", Proofs, Envelopes)


def loops_of(evaluation: Evaluation) -> Loops:
    """The part of an evaluation that certificates are about."""
    return Loops(evaluation.F, evaluation.E, evaluation.tasks.sigma0, evaluation.radii)


class CertifiedMeasure(HeterogeneityMeasure, Generic[_PerTask, _PerPair]):
    """A measure that proves each pair's value with a bisimulation function."""

    @abstractmethod
    def _prepare(self, loops: Loops) -> _PerTask:
        """Do the work that is needed once for each task, before that for the pairs."""

    @abstractmethod
    def _pieces(self, tasks: _PerTask, i: Index, j: Index) -> Sequence[Index]:
        """The positions of the pairs in each piece of work."""

    @abstractmethod
    def _prove(self, piece: tuple[_PerTask, Index, Index]) -> _PerPair:
        """Certify some pairs, perhaps none. This runs on a worker."""

    @abstractmethod
    def _evidence(self, tasks: _PerTask, pairs: _PerPair, values: Array) -> Evidence:
        """Bundle the certificates for one gain with the closed loops that they are about."""

    def pairwise(self, evaluation: Evaluation) -> Array:
        return self.measure([evaluation])[0].pairwise

    def _compute(
        self,
        evaluations: Sequence[Evaluation],
        executor: Executor | None,
        progress: Progress | None,
    ) -> Iterator[tuple[Array, Evidence]]:
        n_gains, n_tasks = len(evaluations), len(evaluations[0].tasks)
        tasks = self._prepare(join([loops_of(evaluation) for evaluation in evaluations]))
        # Each pair's gains lie side by side, so that a solver can start one from its neighbour.
        first_rows, upper = n_tasks * np.arange(n_gains), np.triu_indices(n_tasks, 1)
        i, j = ((side[:, None] + first_rows).ravel() for side in upper)
        pairs = in_pieces(
            self._prove, tasks, i, j, self._pieces(tasks, i, j), name_of(self), executor, progress
        )
        values = np.maximum(pairs.bounds, _gaps_with_rounding(evaluations, i, j))
        for k, row in enumerate(first_rows):
            own, own_tasks = slice(k, None, n_gains), take(tasks, slice(row, row + n_tasks))
            evidence = self._evidence(own_tasks, take(pairs, own), values[own])
            yield square(values[own], n_tasks), evidence


def in_pieces(
    prove: Callable[[tuple[_Rows, Index, Index]], _PerPair],
    tasks: _Rows,
    i: Index,
    j: Index,
    pieces: Sequence[Index],
    stage: str,
    executor: Executor | None,
    progress: Progress | None,
) -> _PerPair:
    """Prove all pairs, sending each piece only the tasks that it needs."""

    def piece(rows: Index) -> tuple[_Rows, Index, Index]:
        members, (first, second) = renumbered(i[rows], j[rows])
        return take(tasks, members), first, second

    pieces = pieces or [i]
    parts = map_pieces(
        prove,
        map(piece, pieces),
        total=len(pieces),
        stage=stage,
        executor=executor,
        progress=progress,
    )
    places = np.empty_like(i)
    places[np.concatenate(pieces)] = np.arange(len(i))
    return take(join(parts), places)


def _gaps_with_rounding(evaluations: Sequence[Evaluation], i: Index, j: Index) -> Array:
    """The computed gradient gap of each pair of rows, plus the rounding of both gradients.

    A certificate is about F and E as they were computed. Where two gradients differ by little more
    than their rounding, it can prove less than the truth.
    """
    tasks, floors = evaluations[0].tasks, np.empty(len(i))
    if not len(i):
        return floors
    gradients = np.concatenate([one.gradients for one in evaluations])
    errors = gradient_errors(evaluations).ravel()
    twins, gains = np.tile(first_twins(tasks), len(evaluations)), gain_of_each(evaluations)
    for part in chunks(len(i), 2**18 // gradients[0].size):
        a, b = i[part], j[part]
        same = (twins[a] == twins[b]) & (gains[a] == gains[b]).all(axis=(1, 2))
        floors[part] = np.where(
            same, 0, frobenius(gradients[a] - gradients[b]) + errors[a] + errors[b]
        )
    return floors
