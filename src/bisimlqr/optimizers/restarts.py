"""The best of several starts, since one search may end in the worse of two minima."""

from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_count
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr.lqr.evaluation import Evaluation, stacked
from bisimlqr.lqr.stacked_bfgs import worst_radii
from bisimlqr.optimizers.base import Optimizer, Status, Steps, Trajectory
from bisimlqr.optimizers.objectives import NEGLIGIBLE, OBJECTIVES
from bisimlqr.optimizers.stabilization import stabilized_from
from bisimlqr.optimizers.starting_points import StartingPoints
from bisimlqr.requirements.base import requirements_of, shortfall
from bisimlqr.tasks.requiring import with_requirements
from bisimlqr.tasks.task_set import TaskSet

_STARTS, _AFTER_FAILURE = 16, 6
_MOST_STEPS = 300  # of all runs, after which a default that was meant to be cheap tries no more
_MOST_CRAWLING = 60  # the same for rough runs that crawl, whose steps are slow
_DRAWS, _KEPT = 3000, 100
_WORK = 40_000  # for the draws' radii, in units of about one call of LAPACK
_FRACTIONS = np.array([0, 0.15, 0.3, 0.5, 0.7, 0.85, 1])[:, None, None]


def best_design(
    optimizer: Optimizer,
    start: Evaluation,
    starts: int | None = None,
    progress: Progress | None = None,
) -> Trajectory:
    """The best run from several starts, within the fleet's requirements if it has any.

    A design without them comes first. It shows what they cost, and is the best start for them.
    """
    if not (requirements_of(start.tasks) and _is_restarted(optimizer)):
        return best_of_starts(optimizer, start, starts, progress)
    free = attrs.evolve(start, tasks=with_requirements(start.tasks, ()))
    # It need only be exact if it turns out to meet the requirements, and so is the answer.
    run = best_of_starts(optimizer, free, starts, progress, rough=True)
    optimum, finished = start.at(run.gain), run.status is Status.CONVERGED
    if not finished and not shortfall(optimum):
        run = best_of_starts(optimizer, free, starts, progress)
        optimum = start.at(run.gain)
    if shortfall(optimum):
        # An optimum that is slow to reach lies far out in a valley, and is slow to leave.
        if finished and starts != 1:
            others = [start.gain] if _draws(start.tasks) >= 2 * _KEPT else []
            run = best_of_starts(optimizer, optimum, starts, progress, others)
        else:
            run = best_of_starts(optimizer, start, starts, progress)
    return attrs.evolve(run, unconstrained_gain=optimum.gain)


def best_of_starts(
    optimizer: Optimizer,
    start: Evaluation,
    starts: int | None,
    progress: Progress | None = None,
    others: Sequence[Array] = (),
    *,
    rough: bool = False,
) -> Trajectory:
    """Run from `start`, the `others` and random gains: `starts` in all, or as many as are worth it.

    A `rough` run stops once it crawls, which is no failure.
    """

    def run(point: Evaluation, progress: Progress | None = None) -> Trajectory:
        if rough:
            return optimizer._follow(point, _until_crawling(optimizer, point), progress)
        return optimizer.run(point, progress=progress)

    if starts is not None:
        check_count("starts", starts)
    elif not _is_restarted(optimizer):
        starts = 1
    tasks, runs = start.tasks, [run(start, progress)]
    others = others if starts is None else others[: starts - 1]
    runs += [run(start.at(gain), progress) for gain in others]
    converged = any(one.status is Status.CONVERGED for one in runs)
    # After a good run, further starts are a mere precaution: few are followed, and not for long.
    screened = starts is None and (converged or rough)
    if screened:  # one task under state feedback has one minimum
        several = (len(tasks) > 1 or tasks.restricted) and not requirements_of(tasks)
        starts = _STARTS if several and _draws(tasks) >= _KEPT else 1
    elif starts is None:
        starts = _AFTER_FAILURE
    # Random gains say nothing of a controller's own states, which have starts of their own.
    if starts <= len(runs) or tasks._structure.order:
        return best_run(optimizer, start, runs)

    points = StartingPoints.of(tasks, start._optima)
    n_draws = max(_draws(tasks), 2 * _KEPT, 2 * starts)
    gains = _far_apart(points, n_draws, [start.gain, runs[0].gain], starts - len(runs))
    if screened and tasks._structure.delay > 2:  # annealing is slow there, and finds nothing
        gains = gains[worst_radii(tasks, gains) < 1]
    most_steps = _MOST_STEPS if converged else _MOST_CRAWLING
    while len(gains := _worth_trying(gains, runs[-1], start) if screened else gains):
        reporter(progress)("restarts", starts - len(gains), starts)
        point, gains = start.at(stabilized_from(points, gains[0])[0]), gains[1:]
        if point.stable:
            runs.append(run(point))
        if screened and sum(len(one.gains) for one in runs) > most_steps:
            break
    return best_run(optimizer, start, runs)


def _is_restarted(optimizer: Optimizer) -> bool:
    return bool(optimizer.minimizes) and not optimizer._too_slow_to_restart


def _draws(tasks: TaskSet) -> int:
    """How many random gains can be tried cheaply."""
    return min(_DRAWS, int(_WORK / (len(tasks) * (1 + 0.15 * tasks.n_states**2))))


def _until_crawling(optimizer: Optimizer, start: Evaluation) -> Steps:
    """The optimiser's steps, until ten of them save under 0.03% after the first twenty."""
    steps, values = optimizer.steps(start), list[float]()
    while len(values) < 20 or values[-1] < (1 - 3e-4) * values[-11]:
        try:
            yield (point := next(steps))
        except StopIteration as stop:
            return cast(Status | None, stop.value)
        values.append(optimizer.objective_at(point))
    return Status.STALLED


def best_run(optimizer: Optimizer, start: Evaluation, runs: list[Trajectory]) -> Trajectory:
    """The run with the least objective among those that meet the requirements, or the closest."""
    if len(runs) == 1:
        return runs[0]
    if not (met := [run for run in runs if run.status is not Status.UNMET]):
        return min(runs, key=lambda run: shortfall(start.at(run.gain)))
    scored = [(run, optimizer.objective_at(start.at(run.gain))) for run in met]
    least = min(value for _, value in scored)
    # Among equals, one that converged, and then the first.
    equals = (run for run, value in scored if value <= (1 + NEGLIGIBLE) * least)
    best = min(equals, key=lambda run: run.status is not Status.CONVERGED)
    ends = (value for run, value in scored if run.status is Status.CONVERGED)
    return attrs.evolve(best, ends=tuple(ends))


def _far_apart(points: StartingPoints, n_draws: int, used: list[Array], count: int) -> Array:
    """Of the draws with the least worst radius, those farthest from each other and from `used`."""
    draws = points.draws(n_draws, np.random.default_rng(0))
    pool = draws[np.argsort(worst_radii(points.tasks, draws))[: max(_KEPT, count)]]
    distances = np.min([points.distances(pool, gain) for gain in used], axis=0)
    chosen = []
    for _ in range(count):
        chosen.append(pool[distances.argmax()])
        distances = np.minimum(distances, points.distances(pool, chosen[-1]))
    return np.array(chosen)


def _worth_trying(gains: Array, known: Trajectory, start: Evaluation) -> Array:
    """Skip each start from which the objective falls all the way to the end of a known run.

    All the straight lines are tried in one stack, which costs far less than one search.
    """
    if not len(gains):
        return gains
    objective, minimum = OBJECTIVES[known.minimizes or "mean-cost"](start), known.gain
    ways = gains[:, None] + _FRACTIONS * (minimum - gains[:, None])
    stack = stacked(start, ways.reshape(-1, *minimum.shape))
    radii = stack.radii.reshape(len(gains), len(_FRACTIONS), -1).max(axis=2)
    costs = objective.terms(stack.costs.reshape(-1, len(start.tasks)).T).max(axis=0)
    costs = costs.reshape(radii.shape)
    # Where a task is unstable, the radius shows the slope.
    rises = np.where(
        np.isinf(costs[:, :-1]), radii[:, 1:] > radii[:, :-1], costs[:, 1:] > costs[:, :-1]
    )
    return np.asarray(gains[rises.any(axis=1)])
