"""From tasks to a trajectory in one call."""

from numpy.typing import ArrayLike

from bisimlqr._support.parallel import Progress
from bisimlqr.lqr.evaluation import Evaluation, evaluate, evaluate_unchecked
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.optimizers.base import Optimizer, Trajectory
from bisimlqr.optimizers.stabilization import search_stabilizing
from bisimlqr.registry import resolve
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set


def optimize(
    tasks: Tasks,
    optimizer: str | Optimizer = "newton",
    *,
    initial_gain: ArrayLike | None = None,
    lyapunov: str | LyapunovSolver = "auto",
    progress: Progress | None = None,
) -> Trajectory:
    """Find one gain for all tasks.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    optimizer : str or Optimizer
    initial_gain : array_like, optional
        It must stabilise every task. The default comes from `stabilize`.
    lyapunov : str or LyapunovSolver
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Raises
    ------
    StabilizationError
        If no start is given and none is found.
    UnstableGainError
        If `initial_gain` leaves a task unstable.
    """
    tasks, optimizer = as_task_set(tasks), resolve(Optimizer, optimizer)
    start = starting_point(tasks, initial_gain, lyapunov, progress)
    return optimizer.run(start, progress=progress)


def starting_point(
    tasks: TaskSet,
    gain: ArrayLike | None,
    lyapunov: str | LyapunovSolver,
    progress: Progress | None,
) -> Evaluation:
    """The tasks under `gain`, or else under one that is found to stabilise them."""
    if gain is not None:
        return evaluate(tasks, gain, lyapunov=lyapunov)
    solver, optima = resolve(LyapunovSolver, lyapunov), own_optima(tasks)
    K = search_stabilizing(tasks, optima.gains, progress=progress)
    return evaluate_unchecked(tasks, K, solver, optima)
