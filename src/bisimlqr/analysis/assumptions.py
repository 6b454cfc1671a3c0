"""Whether a run of policy gradient meets the conditions of the paper's Theorem 3."""

from __future__ import annotations

import enum
from concurrent.futures import Executor
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, eigenvalues, read_only
from bisimlqr._support.checks import check_count, check_kind
from bisimlqr._support.matrices import is_definite
from bisimlqr._support.parallel import Progress
from bisimlqr._support.progress import shows_progress
from bisimlqr.analysis.tracking import log_spaced, track
from bisimlqr.lqr.curvature import hessians
from bisimlqr.lqr.evaluation import evaluate
from bisimlqr.measures.base import HeterogeneityMeasure
from bisimlqr.optimizers.base import Trajectory
from bisimlqr.tasks.task_set import Tasks, as_task_set

_ON_STEP, _ON_B = "step size < min(1/(4 L), 4/gamma)", "b^2 <= gamma * first gap / 6"


class Verdict(enum.StrEnum):
    """What sampling can tell. The theorem asks for a supremum, so no verdict is "proved"."""

    VIOLATED = "violated"
    NOT_VIOLATED = "not violated on these iterates"
    NOT_APPLICABLE = "not applicable"


@final
@attrs.frozen(eq=False, repr=False)
class Condition:
    """One inequality of Theorem 3, with its two sides for each task.

    Attributes
    ----------
    statement : str
    left, right : ndarray
        The condition asks that `left` be below `right`.
    verdict : Verdict
    """

    statement: str
    left: Array = attrs.field(converter=read_only)
    right: Array = attrs.field(converter=read_only)
    verdict: Verdict

    def __repr__(self) -> str:
        if self.verdict is Verdict.NOT_APPLICABLE:
            return f"{self.statement}: {self.verdict}"
        with np.errstate(divide="ignore", invalid="ignore"):
            k = np.argmax(np.nan_to_num(self.left / self.right))
        sides = f"at worst {self.left[k]:.4g} against {self.right[k]:.4g}"
        return f"{self.statement}: {self.verdict} ({sides})"


@final
@attrs.frozen(eq=False, repr=False)
class Assumptions:
    """The two conditions of Theorem 3, sampled along a trajectory.

    Attributes
    ----------
    step_size : Condition
        α < min(1/(4Lᵢ), 4/γᵢ), with Lᵢ the largest ‖∇²Jᵢ‖ met. It applies to
        ``policy-gradient`` only, which is what the theorem is about.
    heterogeneity : Condition
        bᵢ(K)² ≤ γᵢ·gapᵢ(K₀)/6, with the largest bᵢ met.
    iterates : tuple of int
        Where they were sampled.
    """

    step_size: Condition
    heterogeneity: Condition
    iterates: tuple[int, ...]

    def __repr__(self) -> str:
        return f"{self.step_size}\n{self.heterogeneity}"


@shows_progress
def check_assumptions(
    tasks: Tasks,
    trajectory: Trajectory,
    measure: str | HeterogeneityMeasure = "bisimulation",
    *,
    max_iterates: int = 200,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Assumptions:
    """Test the conditions of Theorem 3 on the iterates of a trajectory.

    With ``bisimulation`` and two or more tasks, the second condition always fails at the start.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    trajectory : Trajectory
    measure : str or HeterogeneityMeasure
    max_iterates : int
        A longer trajectory is sampled at log-spaced iterates, with its first and its last.
    executor : concurrent.futures.Executor, optional
    progress : callable, optional

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> run = bl.optimize(tasks, "policy-gradient")
    >>> bl.check_assumptions(tasks, run, "exact").step_size.verdict.value
    'not violated on these iterates'
    """
    tasks, gains = as_task_set(tasks), check_kind("trajectory", trajectory, Trajectory).gains
    iterates = log_spaced(len(gains), check_count("max_iterates", max_iterates, 2))
    start = evaluate(tasks, gains[0])
    if tasks.restricted or not is_definite(tasks.sigma0).all():  # then γ = 0, and it says nothing
        unknown = np.full(len(tasks), np.nan)
        void = (
            Condition(text, unknown, unknown, Verdict.NOT_APPLICABLE) for text in (_ON_STEP, _ON_B)
        )
        return Assumptions(next(void), next(void), ())
    b = track(tasks, trajectory, measure, iterates=iterates, executor=executor, progress=progress)

    curvatures = [np.abs(eigenvalues(hessians(start.at(gains[k])))).max(axis=1) for k in iterates]
    longest = np.minimum(1 / (4 * np.max(curvatures, axis=0)), 4 / start.gamma)
    covered = trajectory.options if trajectory.optimizer == "policy-gradient" else {}
    step = np.full(len(tasks), covered.get("step_size", np.nan), dtype=np.float64)
    on_step = Verdict.NOT_APPLICABLE if np.isnan(step[0]) else _verdict((step < longest).all())

    left, right = b.max(axis=0) ** 2, start.gamma * start.gaps / 6
    return Assumptions(
        Condition(_ON_STEP, step, longest, on_step),
        Condition(_ON_B, left, right, _verdict((left <= right).all())),
        tuple(iterates),
    )


def _verdict(met: bool | np.bool_) -> Verdict:
    return Verdict.NOT_VIOLATED if met else Verdict.VIOLATED
