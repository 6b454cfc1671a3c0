"""From tasks to a trajectory in one call."""

from numpy.typing import ArrayLike

from bisimlqr._support.parallel import Progress
from bisimlqr.lqr.evaluation import evaluate
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.optimizers.base import Optimizer, Trajectory
from bisimlqr.optimizers.stabilization import stabilize
from bisimlqr.registry import resolve
from bisimlqr.tasks.task_set import Tasks, as_task_set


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
    if initial_gain is None:
        initial_gain = stabilize(tasks, progress=progress)
    return optimizer.run(evaluate(tasks, initial_gain, lyapunov=lyapunov), progress=progress)
