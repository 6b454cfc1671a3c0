"""Starts for a controller with states of its own, and a race between them."""

import numpy as np

from bisimlqr._support.arrays import Array, typical
from bisimlqr._support.batches import take
from bisimlqr._support.parallel import reporter
from bisimlqr.lqr.loops import close_output_loops
from bisimlqr.lqr.realization import balanced, balanced_lqg, resized
from bisimlqr.lqr.riccati import Optima
from bisimlqr.lqr.stacked_bfgs import Found, descend, stabilized, worst_radii
from bisimlqr.lyapunov.auto import AUTO, DRAFT
from bisimlqr.plants.lifting import at_order
from bisimlqr.plants.stacks import (
    mean_over,
    output_covariances,
    repeated,
    replace_unchecked,
    shares,
    within_mask,
)
from bisimlqr.tasks.task_set import TaskSet

_WORK = 60_000  # starts × tasks × (10 + states)³ / 100, which one iteration of a race may take
FEWEST, _MOST = 2, 8
# Each heat has so many iterations, after which this share of the starts is left.
_HEATS = ((3, 1), (25, 0.75), (60, 0.5), (150, 0.25))
_SAME = 1e-6  # the share by which costs differ if their starts have met
_QUORUM = 3  # starts that end a race by meeting in the lead, if they are half of all
_PROBES = 16
_KEPT_TASKS = 10  # of a fleet with over twice as many


def affordable_starts(tasks: TaskSet) -> int:
    """How many starts of each kind to race: fewer for a large fleet or large plants."""
    work = len(tasks) * (10 + tasks.n_states) ** 3 / 5
    return int(np.clip(_WORK / work, FEWEST, _MOST))


def thinned(tasks: TaskSet) -> TaskSet:
    """A few tasks that lie far apart, each with the importance of those that are nearest to it."""
    if len(tasks) <= 2 * _KEPT_TASKS:
        return tasks
    entries = np.hstack([X.reshape(len(tasks), -1) for X in (tasks.A, tasks.B, tasks.C)])
    spreads = np.ptp(entries, axis=0)  # over which entries have no units
    varied = spreads > 1e-9 * np.abs(entries).max(axis=0)
    entries = (entries - entries.mean(axis=0))[:, varied] / spreads[varied]
    chosen, distances = [np.vecdot(entries, entries).argmin()], []
    for _ in range(_KEPT_TASKS):
        distances.append(np.linalg.norm(entries - entries[chosen[-1]], axis=1))
        chosen.append(np.min(distances, axis=0).argmax())
    importance = np.bincount(np.argmin(distances, axis=0), shares(tasks), _KEPT_TASKS)
    return replace_unchecked(tasks[np.array(chosen[:-1])], _importance=importance)


class LqgStarts:
    """The LQG controllers of a few unlike tasks, to be cut to any order."""

    def __init__(self, tasks: TaskSet, optima: Optima, count: int) -> None:
        """Choose tasks that are spread evenly from cheap to costly, the middle one first."""
        ranks = np.linspace(0, len(tasks) - 1, min(len(tasks), 2 * count + 1)).round()
        ranks = ranks[np.argsort(np.abs(ranks - (len(tasks) - 1) / 2), kind="stable")]
        some = np.argsort(optima.costs, kind="stable")[ranks.astype(np.intp)]
        self.full, self.gains = balanced_lqg(tasks[some], take(optima, some))
        loops = close_output_loops(self.full, self.gains, AUTO)
        self.variances = typical(loops.sigma.diagonal(axis1=1, axis2=2)) ** 2
        self.count, self.cost = count, float(loops.costs.mean())

    def stabilizing(self, tasks: TaskSet, rival: float = np.inf, *, insist: bool) -> Array:
        """The `count` controllers nearest to stabilising the fleet, cut to its order.

        The unstable ones are annealed: always with `insist`, and otherwise only if none is stable
        and the cost of a `rival` start is far above that of LQG. It is slow, and seldom wins.
        """
        gains = within_mask(tasks, resized(self.full, self.gains, tasks._structure.order))
        radii = worst_radii(tasks, gains)
        best = np.argsort(radii, kind="stable")[: self.count]
        gains, radii = gains[best], radii[best]
        if (unstable := radii >= 1).any() and (
            insist or (unstable.all() and not rival < 3 * self.cost)
        ):
            stack = repeated(tasks, int(unstable.sum()))
            variances = np.resize(self.variances, max(tasks.n_states, len(self.variances)))
            spreads = np.broadcast_to(variances[: tasks.n_states], stack.A.shape[:2])
            gains[unstable] = stabilized(stack, gains[unstable], spreads, DRAFT)
        return gains


def with_one_more_state(tasks: TaskSet, gain: Array | None, count: int) -> Array:
    """Starts that cost what a gain of the order below does; none if there is no such gain.

    Each has a further state that is fed but not used, since one that is neither would be a saddle.
    It is a lag of a random mix of the signals. Those whose use lowers the cost fastest are kept.
    """
    if gain is None:
        return np.empty((0, *tasks.mask.shape))
    structure, rng = tasks._structure, np.random.default_rng(0)
    lower = at_order(tasks, structure.order - 1)
    loops = close_output_loops(lower, gain, AUTO)
    width = lower.n_outputs // structure.n_terms
    signals = structure.constant_gain(np.eye(width))  # from the outputs, which are terms × signals
    spreads = signals @ output_covariances(lower, loops.sigma) @ signals.T
    sizes = typical(spreads.diagonal(axis1=1, axis2=2))
    gains = resized(lower, gain[None], structure.order).repeat(_PROBES, axis=0)
    # Time constants run from a step to that of the slowest pole, which may not be passed.
    slowest = -1 / np.log(loops.radii.max().clip(min=0.5))
    lags = -np.exp(-1 / np.geomspace(0.3, 0.9 * slowest, _PROBES))
    mixes = rng.standard_normal((_PROBES, width)) / sizes
    gains[:, -1] = structure.constant_gain(np.column_stack((mixes, lags)))
    gains = within_mask(tasks, gains)
    tried = descend(repeated(thinned(tasks), _PROBES), gains, DRAFT, 4)
    return np.asarray(gains[np.argsort(tried.costs, kind="stable")[:count]])


def race(tasks: TaskSet, gains: Array, few: TaskSet | None = None, *, hasty: bool = False) -> Found:
    """Lower the mean cost from each start, and drop the laggards. The best comes first.

    The steps are drafts on the `few`, and all tasks judge the survivors. Each heat starts afresh
    from balanced states, so that the entries of a gain do not drift. A `hasty` race has no final.
    """
    count, few, before = len(gains), few or tasks, np.full(len(gains), np.inf)
    for heat, (iterations, share) in enumerate(_HEATS[:-1] if hasty else _HEATS):
        reporter(None)(f"starts of order {tasks._structure.order}", heat, len(_HEATS))
        found = descend(repeated(few, len(gains)), gains, DRAFT, iterations, _SAME / 100)
        kept = np.argsort(found.costs, kind="stable")[: max(1, round(share * count))]
        if np.isinf(found.costs[kept[0]]):
            return take(found, kept)
        kept = kept[np.isfinite(found.costs[kept])]
        met = np.count_nonzero(found.costs <= (1 + _SAME) * found.costs[kept[0]])
        agreed = met >= max(_QUORUM, len(gains) / 2)
        kept = kept[np.diff(found.costs[kept], prepend=-np.inf) > _SAME * found.costs[kept]]
        settled, before = (found.costs > (1 - _SAME) * before)[kept].all(), found.costs[kept]
        gains = balanced(repeated(few, len(kept)), found.gains[kept])
        if settled or agreed:
            break
    loops = close_output_loops(repeated(tasks, len(gains)), gains.repeat(len(tasks), axis=0), AUTO)
    found = Found(gains, mean_over(tasks, loops.costs.reshape(len(gains), -1), axis=1))
    return take(found, np.argsort(found.costs, kind="stable"))
