"""The interface of a heterogeneity measure, and its result."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, ClassVar, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, frobenius, read_only
from bisimlqr._support.checks import check_count
from bisimlqr._support.matrices import is_definite
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr._support.tables import format_rounded_up
from bisimlqr._support.text import quote
from bisimlqr.bisim.certificates import Certificate
from bisimlqr.errors import InvalidOptionError, SolverError
from bisimlqr.lqr.evaluation import Evaluation, require_stable
from bisimlqr.measures.evidence import Evidence
from bisimlqr.plants.stacks import mean_over
from bisimlqr.registry import Component, name_of, options_of
from bisimlqr.tasks.task_set import TaskSet


@final
@attrs.frozen(eq=False, repr=False)
class Heterogeneity:
    """Bounds bᵢⱼ on the gradient gaps ‖∇Jᵢ − ∇Jⱼ‖_F of a fleet under one gain.

    Attributes
    ----------
    measure : str
        The measure's name.
    options : mapping
        Its options.
    pairwise : ndarray
        bᵢⱼ: symmetric, with a zero diagonal.
    notes : tuple of str
        What a reader should know about these values.
    per_task : ndarray
        bᵢ, the mean of bᵢⱼ over j, weighted by importance.
    weighted : ndarray or None
        In an `Analysis`, bounds on ‖∇Jᵢ − ∇Jⱼ‖ᵢ, in the norm of the row's task. None unless the
        measure has some of its own.
    from_mean : ndarray or None
        In an `Analysis`, bounds on ‖∇Jᵢ − mean ∇J‖ᵢ, if the measure has some.
    """

    measure: str
    options: Mapping[str, Any]
    pairwise: Array
    notes: tuple[str, ...] = ()
    _evidence: Evidence | None = None
    per_task: Array = attrs.field()
    weighted: Array | None = None
    from_mean: Array | None = None

    def __attrs_post_init__(self) -> None:
        for values in self.pairwise, self.per_task, self.weighted, self.from_mean:
            if values is not None:
                read_only(values)

    @per_task.default
    def _row_means(self) -> Array:
        return np.asarray(self.pairwise.mean(axis=1))

    @property
    def certified(self) -> bool:
        """Whether each pair has a `certificate`."""
        return self._evidence is not None

    def certificate(self, i: int, j: int) -> Certificate:
        """The bisimulation function behind ``pairwise[i, j]``, to be called as V(Σᵢ, Σⱼ)."""
        if self._evidence is None:
            raise InvalidOptionError(
                f"The measure {quote(self.measure)} has no certificates. "
                "Use 'bisimulation' or 'envelope'."
            )
        i, j, n_tasks = check_count("i", i, 0), check_count("j", j, 0), len(self.pairwise)
        if i == j or max(i, j) >= n_tasks:
            raise InvalidOptionError(
                f"A certificate is for two different tasks from 0 to {n_tasks - 1}, "
                f"not for ({i}, {j})."
            )
        return self._evidence.certificate(i, j)

    def __repr__(self) -> str:
        return (
            f"<Heterogeneity of {len(self.pairwise)} tasks by {self.measure}: "
            f"largest per task {format_rounded_up(self.per_task.max(), 6)}>"
        )


class HeterogeneityMeasure(Component):
    """Bounds the gradient gap ‖∇Jᵢ − ∇Jⱼ‖_F for every pair of tasks.

    An implementation supplies `pairwise`, and may override `weighted_pairwise`,
    `weighted_from_mean`, `notes`, `estimate_seconds`, `is_bound` and `applies_to`.

    Examples
    --------
    >>> class Sum(bl.HeterogeneityMeasure):
    ...     def pairwise(self, evaluation):
    ...         sizes = np.linalg.norm(evaluation.gradients, axis=(1, 2))
    ...         return sizes + sizes[:, None]
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> list(bl.analyze(tasks, measures=Sum()).bounds)
    ['Sum']
    """

    entry_point_group: ClassVar[str] = "bisimlqr.measures"

    @abstractmethod
    def pairwise(self, evaluation: Evaluation) -> Array:
        """Return a symmetric N × N array of bounds, for N stable tasks under one gain.

        An entry may be infinite, but not negative or NaN. The diagonal is ignored.
        """

    def weighted_pairwise(self, evaluation: Evaluation, pairwise: Array) -> Array | None:
        """An N × N array of bounds on ‖∇Jᵢ − ∇Jⱼ‖ᵢ, in the norm of `Evaluation.gap_weights`.

        The argument `pairwise` is this measure's N × N result. It gives such bounds too, through
        ‖G‖ᵢ² ≤ ‖G‖²_F/γᵢ(K), and `Bounds.weighted` takes the smaller. The default is None.
        """
        return None

    def weighted_from_mean(self, evaluation: Evaluation) -> Array | None:
        """N bounds on ‖∇Jᵢ − mean ∇J‖ᵢ, in the norm of `Evaluation.gap_weights`; None by default.

        `Bounds.weighted` uses them wherever they are below the mean over the pairs. Keep it quick:
        it is called even where `pairwise` is left out because it would take too long.

        Examples
        --------
        >>> import bisimlqr as bl
        >>> point = bl.evaluate([bl.Task(a, 1, 1, 1) for a in (0.4, 0.5, 0.9)], 0.4)
        >>> bl.Exact().weighted_from_mean(point).round(2)
        array([0.23, 0.15, 0.28])
        """
        return None

    def notes(self, evaluation: Evaluation) -> Sequence[str]:
        """Sentences to print with the result, such as why a value is infinite."""
        return ()

    def estimate_seconds(self, evaluation: Evaluation) -> float:
        """A rough time of `pairwise` on one core, in seconds; 0 if unknown."""
        return 0.0

    def _cautious_seconds(self, evaluation: Evaluation) -> float:
        """The time charged to a budget. A higher `estimate_seconds` would change what is saved."""
        return self.estimate_seconds(evaluation)

    def applies_to(self, tasks: TaskSet) -> bool:
        """Whether its values are bounds on this fleet; if not, an analysis leaves it out.

        The default is state feedback only, where ∇J = EΣ.
        """
        return not tasks.restricted

    @property
    def is_bound(self) -> bool:
        """False for a figure kept only for comparison. No gap bounds are derived from one."""
        return True

    @final
    def measure(
        self,
        evaluations: Sequence[Evaluation],
        *,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> list[Heterogeneity]:
        """Measure one fleet under each of several gains, checking what goes in and comes out."""
        if not evaluations:
            return []
        for evaluation in evaluations:
            require_stable(evaluation, "Heterogeneity")
        if not self.applies_to(evaluations[0].tasks):
            raise InvalidOptionError(
                f"The measure {quote(name_of(self))} does not hold for a fleet with "
                f"{unsupported_feature(evaluations[0].tasks)}. Use 'exact'."
            )
        name, options = name_of(self), options_of(self)
        results = []
        for evaluation, (values, evidence) in zip(
            evaluations, self._compute(evaluations, executor, progress), strict=True
        ):
            notes = [*self.notes(evaluation), *(evidence.notes() if evidence else ())]
            pairwise = _check_pairwise(name, values, len(evaluation.tasks))
            per_task = mean_over(evaluation.tasks, pairwise, axis=1)
            results.append(Heterogeneity(name, options, pairwise, tuple(notes), evidence, per_task))
        return results

    def _compute_weighted(
        self,
        evaluation: Evaluation,
        pairwise: Array,
        executor: Executor | None,
        progress: Progress | None,
    ) -> Array | None:
        return self.weighted_pairwise(evaluation, pairwise)

    def _compute(
        self,
        evaluations: Sequence[Evaluation],
        executor: Executor | None,
        progress: Progress | None,
    ) -> Iterator[tuple[Array, Evidence | None]]:
        for done, evaluation in enumerate(evaluations):
            reporter(progress)(name_of(self), done, len(evaluations))
            yield self.pairwise(evaluation), None


def unsupported_feature(tasks: TaskSet) -> str:
    """Name the feature of a fleet that the paper's theory does not cover, for use in a message."""
    if tasks._noise is not None or tasks._structure.order:
        return "a controller with states" if tasks._noise is None else "noise on the sensors"
    if tasks.restricted:
        return "a schedule" if tasks.schedule else "outputs" if tasks.mask.all() else "a mask"
    kinds = {
        "a cross term": tasks.N.any(),
        "a singular sigma0": not is_definite(tasks.sigma0).all(),
    }
    return " and ".join(kind for kind, present in kinds.items() if present) or "these tasks"


def with_weighted(
    measure: HeterogeneityMeasure,
    evaluation: Evaluation,
    result: Heterogeneity,
    executor: Executor | None,
    progress: Progress | None,
) -> Heterogeneity:
    """Add the measure's bounds in the tasks' own norms to its result, if it has any."""
    result = attrs.evolve(result, from_mean=from_mean_of(measure, evaluation))
    own = measure._compute_weighted(evaluation, result.pairwise, executor, progress)
    if own is None:
        return result
    own = np.where(np.isnan(own), np.inf, own)  # as where a norm is beyond double precision
    own = _check_pairwise(result.measure, own, len(result.pairwise), mirrored=False)
    return attrs.evolve(result, weighted=np.minimum(own, in_own_norms(evaluation, result.pairwise)))


def from_mean_of(measure: HeterogeneityMeasure, evaluation: Evaluation) -> Array | None:
    """The measure's `weighted_from_mean`, checked for its form."""
    if (values := measure.weighted_from_mean(evaluation)) is None:
        return None
    values, n_tasks = np.array(values, dtype=np.float64), len(evaluation.tasks)
    if values.shape != (n_tasks,) or (values < 0).any():
        raise SolverError(
            f"The measure {quote(name_of(measure))} must return {n_tasks} values from "
            "weighted_from_mean, none of them negative."
        )
    return np.where(np.isnan(values), np.inf, values)


@np.errstate(all="ignore")
def own_norms(evaluation: Evaluation, G: Array) -> Array:
    """‖G‖ᵢ in each task's own norm, of one matrix or of one for each task."""
    L, M = evaluation.gap_weights
    return frobenius(L @ G @ M)


@np.errstate(all="ignore")
def in_own_norms(evaluation: Evaluation, pairwise: Array) -> Array:
    """Turn bounds bᵢⱼ in the Frobenius norm into bᵢⱼ/√γᵢ(K), which hold in the norm of task i."""
    return np.where(pairwise > 0, pairwise / np.sqrt(evaluation.gamma_at_gain)[:, None], 0)


def _check_pairwise(name: str, values: Array, n_tasks: int, *, mirrored: bool = True) -> Array:
    values = np.array(values, dtype=np.float64)
    refusal = f"The measure {quote(name)} must return"
    if values.shape != (n_tasks, n_tasks):
        raise SolverError(f"{refusal} a {n_tasks} x {n_tasks} array, not shape {values.shape}.")
    np.fill_diagonal(values, 0)
    if not (values >= 0).all():
        raise SolverError(f"{refusal} values that are neither negative nor NaN.")
    if mirrored and not (values == values.T).all():
        if not np.allclose(values, values.T, rtol=1e-3, atol=0):
            raise SolverError(f"{refusal} a symmetric array.")
        values = np.maximum(values, values.T)
    return values
