"""Steps of an absolute set point: from each loop's own rest, and how large they may be."""

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr.controller.controller import Controller
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.responses.absolute_runs import AbsoluteLoops, End

_RUNGS = 2 ** (np.arange(-6, 17) / 2)  # the steps that are tried, over the usual one


@np.errstate(all="ignore")
def absolute_signals(
    loops: Evaluation, controller: Controller, r: Array, some: Index
) -> tuple[Index, Array, Array]:
    """As `step_signals`, for a row of absolute set points for each of these tasks."""
    runs = AbsoluteLoops.of(loops, controller, some).with_accuracy((1e-4, 1024))
    x, goals = runs.find_rest(runs.set_points), runs.find_rest(r)
    stepped = (r != runs.set_points).argmax(axis=1)
    record = runs.run(x, r, np.where(np.isnan(goals), x, goals), stepped, 2e-3)
    signals = record.signals[..., :-1]
    # One more time, long after the runs' ends, holds the values at which they rest.
    at_goals = np.hstack((runs.closed.step(goals, r)[0], runs.closed.read_tracked(goals)))
    ends = record.ends[:, None]
    final = np.where((ends == End.ARRIVED) & np.isfinite(at_goals), at_goals, signals[:, -1])
    final = np.where(np.isin(ends, (End.ARRIVED, End.RESTS_ELSEWHERE)), final, np.nan)
    times, clipped = np.append(record.times, 4 * record.times[-1]), record.clipped
    return times, np.hstack((signals, final[:, None])), np.where(record.at_limit, np.inf, clipped)


def largest_step(runs: AbsoluteLoops, index: int, usual: float) -> tuple[float, float]:
    """The largest step up to which all runs arrive, and the least that fails, or else infinity.

    Only set points are tried at which a loop has a rest within its limits.
    """
    count, sizes = len(runs.radii), abs(usual) * np.append(_RUNGS, -_RUNGS)
    rows = np.arange(count).repeat(len(sizes))
    r = runs.set_points[rows]
    r[:, index] += np.tile(sizes, count)
    r = runs.within_ranges(r)
    distinct = np.unique(np.column_stack((rows, r)), axis=0, return_index=True)[1]
    rows, r = rows[distinct], r[distinct]
    x, goals = runs.find_rest(runs.set_points)[rows], runs.select(rows).find_rest(r)
    heights = np.abs(r - runs.set_points[rows])[:, index]
    tried = np.flatnonzero(np.isfinite(x + goals).all(axis=1) & (heights > 1e-6 * abs(usual)))
    if not len(tried):
        return 0.0, np.inf
    stepped, heights = np.full(len(tried), index), heights[tried]
    runs = runs.select(rows[tried]).roughly()
    ends = runs.run(x[tried], r[tried], goals[tried], stepped, 0.05, ends_only=True).ends
    failed = heights[ends != End.ARRIVED].min(initial=np.inf)
    return float(heights[heights < failed * (1 - 1e-9)].max(initial=0)), float(failed)
