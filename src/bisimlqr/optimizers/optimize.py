"""From tasks to a trajectory in one call."""

from __future__ import annotations

import warnings

import attrs
from numpy.typing import ArrayLike

from bisimlqr._support.parallel import Progress
from bisimlqr._support.progress import shows_progress
from bisimlqr.controller.controller import Controller
from bisimlqr.errors import BisimLQRWarning
from bisimlqr.lqr.evaluation import (
    Evaluation,
    evaluate,
    evaluate_unchecked,
    searched_again,
)
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.optimizers.base import Optimizer, Status, Trajectory
from bisimlqr.optimizers.orders import dynamic_design, in_balanced_form
from bisimlqr.optimizers.restarts import best_design
from bisimlqr.optimizers.stabilization import search_stabilizing
from bisimlqr.optimizers.starting_points import StartingPoints
from bisimlqr.registry import resolve
from bisimlqr.requirements.wording import unmet_text
from bisimlqr.tasks.matching import resolve_gain
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set


@shows_progress
def optimize(
    tasks: Tasks,
    optimizer: str | Optimizer = "newton",
    *,
    initial_gain: ArrayLike | Controller | None = None,
    starts: int | None = None,
    lyapunov: str | LyapunovSolver = "auto",
    progress: Progress | None = None,
) -> Trajectory:
    """Find one gain for all tasks.

    If it does not meet the fleet's requirements, the status is `Status.UNMET`, with a warning.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    optimizer : str or Optimizer
    initial_gain : array_like or Controller, optional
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

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> run = bl.optimize(tasks, "minimax")
    >>> run.status.value, run.gain.round(3)
    ('converged', array([[0.739]]))
    """
    tasks, start = resolve_gain(as_task_set(tasks), initial_gain)
    trajectory, end = optimized(tasks, optimizer, start, starts, lyapunov, progress)
    warn_if_unmet(trajectory, end)
    return trajectory


def warn_if_unmet(trajectory: Trajectory, end: Evaluation) -> None:
    """Warn the caller of a public function whose design does not meet the requirements."""
    if trajectory.status is Status.UNMET:
        warnings.warn(unmet_text(end), BisimLQRWarning, stacklevel=4)


def optimized(
    tasks: TaskSet,
    optimizer: str | Optimizer,
    initial_gain: ArrayLike | None,
    starts: int | None,
    lyapunov: str | LyapunovSolver,
    progress: Progress | None,
) -> tuple[Trajectory, Evaluation]:
    """`optimize` without its warning, and with the evaluation at its end."""
    optimizer, solver = resolve(Optimizer, optimizer), resolve(LyapunovSolver, lyapunov)
    if initial_gain is not None:
        start = evaluate(tasks, initial_gain, lyapunov=solver)
        trajectory = best_design(optimizer, start, 1 if starts is None else starts, progress)
    elif tasks._structure.order:
        trajectory, start = dynamic_design(tasks, optimizer, solver, starts, progress)
    else:
        optima = own_optima(tasks, None, solver)
        K = search_stabilizing(StartingPoints.of(tasks, optima), progress=progress)
        start = evaluate_unchecked(tasks, K, solver, optima)
        trajectory = best_design(optimizer, start, starts, progress)
    end = start.at(trajectory.gain)
    # A shared gain can lead a task to a better gain of its own, which changes the ratios.
    if tasks.restricted and optimizer.minimizes == "worst-ratio":
        found = searched_again(end, end._own_best)
        if (found.costs < (1 - 1e-9) * start.optimal_costs).any():
            end = evaluate_unchecked(tasks, end.gain, solver, end._optima, found)
            again = optimizer.run(end, progress=progress)
            trajectory = attrs.evolve(again, unconstrained_gain=trajectory.unconstrained_gain)
            end = end.at(trajectory.gain)
    if tasks._structure.order:
        trajectory = in_balanced_form(trajectory, end)
        end = end.at(trajectory.gain)
    return trajectory, end
