"""The base of the measures with certificates, which prove all pairs of all gains in one batch."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import ClassVar, Generic, TypeAlias, TypeVar

import numpy as np

from bisimlqr._support.arrays import Array, Index, frobenius
from bisimlqr._support.batches import chunks, join, renumbered, take
from bisimlqr._support.parallel import Progress, map_pieces
from bisimlqr.bisim.envelope import Envelopes, Tailed, Weights
from bisimlqr.bisim.lmi import Proofs
from bisimlqr.bisim.loops import Loops
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.lqr.rounding import gain_of_each, gradient_errors
from bisimlqr.measures.base import HeterogeneityMeasure
from bisimlqr.measures.evidence import Evidence
from bisimlqr.plants.stacks import first_twins
from bisimlqr.registry import name_of

_PerTask = TypeVar("_PerTask", Loops, Tailed)
_PerPair = TypeVar("_PerPair", Proofs, Envelopes)
Piece: TypeAlias = tuple[_PerTask, Index, Index, Weights | None]  # tasks, i, j and their norms


def loops_of(evaluation: Evaluation) -> Loops:
    """The part of an evaluation that certificates are about."""
    return Loops(evaluation.F, evaluation.E, evaluation.tasks.sigma0, evaluation.radii)


class CertifiedMeasure(HeterogeneityMeasure, Generic[_PerTask, _PerPair]):
    """A measure that proves each pair's value with a bisimulation function."""

    _evidence_type: ClassVar[Callable[..., Evidence]]  # takes one gain's tasks, pairs and values

    @abstractmethod
    def _prepare(self, loops: Loops) -> _PerTask:
        """Compute what all pairs of a task share: stacks with one row for each loop."""

    @abstractmethod
    def _split_pairs(self, tasks: _PerTask, i: Index, j: Index) -> Sequence[Index]:
        """Split the indices of the pairs (i[k], j[k]) into pieces of work."""

    @abstractmethod
    def _prove(self, piece: Piece[_PerTask]) -> _PerPair:
        """Certify a piece's pairs, one row each. It runs on a worker, and may get no pairs."""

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
        pairs = self._prove_all(tasks, i, j, name_of(self), executor, progress)
        values = np.maximum(pairs.bounds, _gaps_with_rounding(evaluations, i, j))
        for k, row in enumerate(first_rows):
            own, own_tasks = slice(k, None, n_gains), take(tasks, slice(row, row + n_tasks))
            evidence = type(self)._evidence_type(own_tasks, take(pairs, own), values[own])
            pairwise = np.zeros((n_tasks, n_tasks))
            pairwise[upper] = values[own]
            yield pairwise + pairwise.T, evidence

    def _prove_all(
        self,
        tasks: _PerTask,
        i: Index,
        j: Index,
        stage: str,
        executor: Executor | None,
        progress: Progress | None,
        weights: Weights | None = None,
    ) -> _PerPair:
        """Prove all pairs, sending each worker only the tasks that its piece needs."""

        def piece(rows: Index) -> Piece[_PerTask]:
            members, (first, second) = renumbered(i[rows], j[rows])
            own_weights = weights and (weights[0][members], weights[1][members])
            return take(tasks, members), first, second, own_weights

        # A fleet of one has no pairs, and its empty piece gives empty arrays of the right shapes.
        pieces = self._split_pairs(tasks, i, j) or [i]
        parts = map_pieces(
            self._prove,
            map(piece, pieces),
            total=len(pieces),
            stage=stage,
            executor=executor,
            progress=progress,
        )
        original_order = np.empty_like(i)
        original_order[np.concatenate(pieces)] = np.arange(len(i))
        return take(join(parts), original_order)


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
