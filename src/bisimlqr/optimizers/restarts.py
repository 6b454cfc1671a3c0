"""The best of several starts, since one search may end in the worse of two minima."""

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Mask
from bisimlqr._support.checks import check_count
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr.lqr.evaluation import Evaluation, optima_of, stacked
from bisimlqr.optimizers.base import Optimizer, Status, Trajectory
from bisimlqr.optimizers.objectives import NEGLIGIBLE, OBJECTIVES, Objective
from bisimlqr.optimizers.stabilization import stabilized_from
from bisimlqr.optimizers.starting_points import StartingPoints

_STARTS, _AFTER_FAILURE = 16, 6
_MOST_STEPS = 300  # of all runs, after which a default that was meant to be cheap tries no more
_DRAWS, _KEPT = 3000, 100
_WORK = 40_000  # for the draws' radii, in units of about one call of LAPACK
_FRACTIONS = np.array([0, 0.15, 0.3, 0.5, 0.7, 0.85, 1])[:, None, None]


def best_of_starts(
    optimizer: Optimizer, start: Evaluation, starts: int | None, progress: Progress | None = None
) -> Trajectory:
    """Run from `start` and from `starts` − 1 others; with None, from as many as are worth it."""
    if starts is not None:
        check_count("starts", starts)
    runs = [optimizer.run(start, progress=progress)]
    failed, tasks = runs[0].status is not Status.CONVERGED, start.tasks
    draws = min(_DRAWS, int(_WORK / (len(tasks) * (1 + 0.15 * tasks.n_states**2))))
    screened = starts is None and not failed
    if starts is None:
        cheap = draws >= _KEPT and (len(tasks) > 1 or tasks.restricted)  # else one minimum
        starts = _AFTER_FAILURE if failed else _STARTS if cheap else 1
        starts = starts if optimizer.minimizes and not optimizer._too_slow_to_restart else 1
    if starts == 1:
        return runs[0]
    points = StartingPoints.of(tasks, optima_of(start))
    gains = _far_apart(
        points, max(draws, 2 * _KEPT, 2 * starts), [start.gain, runs[0].gain], starts - 1
    )
    while True:
        if screened and optimizer.minimizes and len(gains):
            objective = OBJECTIVES[optimizer.minimizes](start)
            gains = gains[~_falls_to(runs[-1].gain, gains, start, objective)]
        if not len(gains):
            break
        reporter(progress)("restarts", starts - len(gains), starts)
        point, gains = start.at(stabilized_from(points, gains[0])[0]), gains[1:]
        if point.stable:
            runs.append(optimizer.run(point))
        if screened and sum(len(run.gains) for run in runs) > _MOST_STEPS:
            break
    values = [optimizer.objective_at(start.at(run.gain)) for run in runs]
    # Among equals, one that converged, and then the first.
    equals = (
        run
        for run, value in zip(runs, values, strict=True)
        if value <= (1 + NEGLIGIBLE) * min(values)
    )
    best = min(equals, key=lambda run: run.status is not Status.CONVERGED)
    ends = (
        value for run, value in zip(runs, values, strict=True) if run.status is Status.CONVERGED
    )
    return attrs.evolve(best, ends=tuple(ends) if runs[1:] else ())


def _far_apart(points: StartingPoints, n_draws: int, used: list[Array], count: int) -> Array:
    """Of the draws with the least worst radius, those farthest from each other and from `used`."""
    draws = points.draws(n_draws, np.random.default_rng(0))
    pool = draws[np.argsort(points.worst_radii(draws))[: max(_KEPT, count)]]
    distances = np.min([points.distances(pool, gain) for gain in used], axis=0)
    chosen = []
    for _ in range(count):
        chosen.append(pool[distances.argmax()])
        distances = np.minimum(distances, points.distances(pool, chosen[-1]))
    return np.array(chosen)


def _falls_to(minimum: Array, gains: Array, start: Evaluation, objective: Objective) -> Mask:
    """Whether the objective falls all along the straight line from each gain to a known minimum.

    Such a start is skipped. All lines are tried in one stack, which costs far less than a search.
    """
    ways = gains[:, None] + _FRACTIONS * (minimum - gains[:, None])
    stack = stacked(start, ways.reshape(-1, *minimum.shape))
    radii = stack.radii.reshape(len(gains), len(_FRACTIONS), -1).max(axis=2)
    costs = objective.terms(stack.costs.reshape(-1, len(start.tasks)).T).max(axis=0)
    costs = costs.reshape(radii.shape)
    # Where a task is unstable, the radius shows the slope.
    rises = np.where(
        np.isinf(costs[:, :-1]), radii[:, 1:] > radii[:, :-1], costs[:, 1:] > costs[:, :-1]
    )
    return np.asarray(~rises.any(axis=1))
