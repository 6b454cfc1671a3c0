"""The measure ``exact``: the true gradient gaps, which the other measures bound."""

from __future__ import annotations

from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, frobenius
from bisimlqr._support.batches import chunks
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.measures.base import HeterogeneityMeasure, own_norms
from bisimlqr.registry import register
from bisimlqr.tasks.task_set import TaskSet


@final
@register("exact")
@attrs.frozen
class Exact(HeterogeneityMeasure):
    """The gradient gap ‖∇Jᵢ − ∇Jⱼ‖_F itself."""

    def pairwise(self, evaluation: Evaluation) -> Array:
        return distances(evaluation.gradients)

    def weighted_pairwise(self, evaluation: Evaluation, pairwise: Array) -> Array:
        return weighted_distances(*evaluation.gap_weights, evaluation.gradients)

    def weighted_from_mean(self, evaluation: Evaluation) -> Array:
        return own_norms(evaluation, evaluation.gradients - evaluation.mean_gradient)

    def applies_to(self, tasks: TaskSet) -> bool:
        return True

    def estimate_seconds(self, evaluation: Evaluation) -> float:
        n_tasks, n_states = len(evaluation.tasks), evaluation.tasks.n_states
        return 1e-7 * n_tasks**2 * n_states


def distances(X: Array) -> Array:
    """‖Xᵢ − Xⱼ‖_F for all pairs. Importing SciPy's `cdist` would double the command's time."""
    result = np.empty((len(X), len(X)))
    for part in chunks(len(X), 2**18 // X.size):
        result[part] = frobenius(X[part, None] - X)
    return result


@np.errstate(all="ignore")
def weighted_distances(L: Array, M: Array, X: Array) -> Array:
    """‖Lᵢ(Xᵢ − Xⱼ)Mᵢ‖_F for all pairs."""
    (N, m, n), result = X.shape, np.empty((len(X), len(X)))
    rows = np.ascontiguousarray(X.swapaxes(0, 1))
    for part in chunks(N, 2**18 // X.size):
        right = (X[part, :, None] - rows).reshape(-1, m * N, n) @ M[part]
        both = (L[part] @ right.reshape(-1, m, N * n)).reshape(-1, m, N, n)
        result[part] = np.sqrt(np.einsum("kijl,kijl->kj", both, both))
    return result
