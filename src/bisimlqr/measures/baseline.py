"""The measure that the paper compares against."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, frobenius, spectral_norm
from bisimlqr._support.checks import one_of
from bisimlqr._support.cholesky import least_eigenvalue
from bisimlqr._support.matrices import is_definite
from bisimlqr._support.text import quote
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.measures.base import HeterogeneityMeasure
from bisimlqr.registry import register
from bisimlqr.tasks.task_set import TaskSet


@final
@register("baseline")
@attrs.frozen(kw_only=True)
class Baseline(HeterogeneityMeasure):
    """One bound for all pairs, from the largest differences in A, B, Q and R.

    This is twice the b̄ of Toso, Zhan, Anderson and Wang (2024), which omits the gradient's factor
    of 2. It needs one gain and one Σ₀ for all, and every Q ≻ 0, and is infinite otherwise.

    Parameters
    ----------
    as_published : bool
        Give b̄ itself, to compare with the literature. It can fall below the true gap.
    """

    as_published: bool = attrs.field(default=False, validator=one_of(False, True))

    def pairwise(self, evaluation: Evaluation) -> Array:
        tasks, value = evaluation.tasks, math.inf
        if _has_one_gain(evaluation) and (sizes := _fleet_norms(tasks)):
            value = _published_bound(sizes, evaluation)
        return np.full((len(tasks),) * 2, value if self.as_published else 2 * value)

    def notes(self, evaluation: Evaluation) -> list[str]:
        reason = len(evaluation.tasks) > 1 and _why_infinite(evaluation.tasks)
        if not _has_one_gain(evaluation):
            reason = "it needs one gain for all tasks"
        return [f"It is infinite, because {reason}."] if reason else []

    def estimate_seconds(self, evaluation: Evaluation) -> float:
        n_tasks, n_states = len(evaluation.tasks), evaluation.tasks.n_states
        return 1e-7 * n_tasks**2 * n_states**2

    def applies_to(self, tasks: TaskSet) -> bool:
        return not (tasks.restricted or tasks.N.any()) and bool(is_definite(tasks.sigma0).all())

    @property
    def is_bound(self) -> bool:
        return not self.as_published


def _has_one_gain(evaluation: Evaluation) -> bool:
    return evaluation.gain.ndim == 2 or bool((evaluation.gain == evaluation.gain[0]).all())


def _why_infinite(tasks: TaskSet) -> str:
    """Why the formula does not apply to a fleet; empty if it does."""
    if len(unlike := np.flatnonzero((tasks.sigma0 != tasks.sigma0[0]).any(axis=(1, 2)))):
        name = quote(tasks.names[unlike[0]])
        return f"it needs one sigma0 for all tasks, and that of {name} differs"
    if len(singular := np.flatnonzero(~is_definite(tasks.Q))):
        name = quote(tasks.names[singular[0]])
        return f"it needs every Q definite, and that of {name} is (nearly) singular"
    return ""


class _FleetNorms(NamedTuple):
    """The norms in the formula that do not depend on the gain."""

    norms: list[float]  # the largest of A, B, Q, R and Σ₀
    diameters: list[float]  # of A, B, Q and R
    least_sigma0: float
    least_Q: float


@functools.lru_cache(maxsize=1)  # a trajectory measures one fleet under many gains
@np.errstate(all="ignore")
def _fleet_norms(tasks: TaskSet) -> _FleetNorms | None:
    if _why_infinite(tasks):
        return None
    data, sigma0 = (tasks.A, tasks.B, tasks.Q, tasks.R), tasks.sigma0[:1]
    return _FleetNorms(
        [spectral_norm(X).max() for X in (*data, sigma0)],
        [_diameter(X) for X in data],
        least_eigenvalue(sigma0)[0],
        least_eigenvalue(tasks.Q).min(),
    )


@np.errstate(all="ignore")
def _published_bound(sizes: _FleetNorms, evaluation: Evaluation) -> float:
    a, b, q, r, s = sizes.norms
    K = evaluation.gain.reshape(-1, *evaluation.gain.shape[-2:])
    f, p, k = (spectral_norm(X).max() for X in (evaluation.F, evaluation.P, K))
    J, mu = evaluation.costs.max(), sizes.least_sigma0
    c = J / sizes.least_Q
    nu = c / mu
    u = 4 * f**2 * (q + k**2 * r) * nu**2
    w = 4 * (r * k + J * b * (b * k + a) / mu) * nu**2 * f * s
    sensitivities = (
        c * b * (p + u) + w,
        c * (f * p + b * p * k + k * u) + k * w,
        c * b * f * nu,
        c * (k + k**2 * b * f * nu),
    )
    total = sum(size * factor for size, factor in zip(sizes.diameters, sensitivities, strict=True))
    return math.inf if np.isnan(total) else float(math.sqrt(min(K.shape[1:])) * total)


def _diameter(X: Array) -> float:
    """The largest ‖Xᵢ − Xⱼ‖. The triangle inequality through the mean rules out most pairs."""
    reach = spectral_norm(X - X.mean(axis=0))
    order = np.argsort(-reach)
    X, reach, largest = X[order], reach[order], 0.0
    for k in range(len(X) - 1):
        if reach[k] + reach[k + 1] <= largest:
            break
        differences = X[k + 1 :][reach[k] + reach[k + 1 :] > largest] - X[k]
        differences = differences[frobenius(differences) > largest]
        largest = float(spectral_norm(differences).max(initial=largest))
    return largest
