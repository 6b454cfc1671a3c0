"""From tasks to a trajectory in one call."""

from numpy.typing import ArrayLike

from bisimlqr._support.parallel import Progress
from bisimlqr.lqr.evaluation import (
    Evaluation,
    evaluate,
    evaluate_unchecked,
    optima_of,
    own_best_of,
    searched_again,
)
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.optimizers.base import Optimizer, Trajectory
from bisimlqr.optimizers.restarts import best_of_starts
from bisimlqr.optimizers.stabilization import search_stabilizing
from bisimlqr.optimizers.starting_points import StartingPoints
from bisimlqr.registry import resolve
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set


def optimize(
    tasks: Tasks,
    optimizer: str | Optimizer = "newton",
    *,
    initial_gain: ArrayLike | None = None,
    starts: int | None = None,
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
    starts : int, optional
        Return the best run of so many, the others from gains far apart. By default `newton`,
        `minimax` and plugins that state their objective look at 16 starts for a small fleet, and
        try 6 after a run that did not converge. Others, and any with an `initial_gain`, run once.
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
    return optimized(as_task_set(tasks), optimizer, initial_gain, starts, lyapunov, progress)[0]


def optimized(
    tasks: TaskSet,
    optimizer: str | Optimizer,
    initial_gain: ArrayLike | None,
    starts: int | None,
    lyapunov: str | LyapunovSolver,
    progress: Progress | None,
) -> tuple[Trajectory, Evaluation]:
    """`optimize`, with the evaluation at its end."""
    optimizer, solver = resolve(Optimizer, optimizer), resolve(LyapunovSolver, lyapunov)
    if initial_gain is None:
        optima = own_optima(tasks, None, solver)
        K = search_stabilizing(StartingPoints.of(tasks, optima), progress=progress)
        start = evaluate_unchecked(tasks, K, solver, optima)
    else:
        start = evaluate(tasks, initial_gain, lyapunov=solver)
        starts = 1 if starts is None else starts
    trajectory = best_of_starts(optimizer, start, starts, progress)
    end = start.at(trajectory.gain)
    # A shared gain can lead a task to a better gain of its own, which changes the ratios.
    if tasks.restricted and optimizer.minimizes == "worst-ratio":
        known = own_best_of(end)
        found = searched_again(end, known)
        if (found.costs < (1 - 1e-9) * start.optimal_costs).any():
            end = evaluate_unchecked(tasks, end.gain, solver, optima_of(end), found)
            trajectory = optimizer.run(end, progress=progress)
            end = end.at(trajectory.gain)
    return trajectory, end
