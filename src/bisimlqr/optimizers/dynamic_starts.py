"""Starts for a controller with states of its own, and a race between them."""

import numpy as np

from bisimlqr._support.arrays import Array, typical
from bisimlqr._support.batches import take
from bisimlqr.lqr.loops import close_output_loops
from bisimlqr.lqr.realization import balanced, balanced_lqg, resized
from bisimlqr.lqr.riccati import Optima
from bisimlqr.lqr.stacked_bfgs import Found, descend, stabilized, worst_radii
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.plants.lifting import at_order
from bisimlqr.plants.stacks import output_covariances, repeated, within_mask
from bisimlqr.tasks.task_set import TaskSet

_WORK = 60_000  # starts × tasks × (10 + states)³ / 100, which one iteration of a race may take
FEWEST, _MOST = 2, 8
# Each heat has so many iterations, after which this share of the starts is left.
_HEATS = ((3, 1), (25, 0.75), (60, 0.5), (150, 0.25))
_PROBES = 16


def affordable_starts(tasks: TaskSet) -> int:
    """How many starts of each kind to race: fewer for a large fleet or large plants."""
    work = len(tasks) * (10 + tasks.n_states) ** 3 / 5
    return int(np.clip(_WORK / work, FEWEST, _MOST))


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
        self.count = count

    def stabilizing(self, tasks: TaskSet, *, insist: bool) -> Array:
        """The `count` controllers nearest to stabilising the fleet, cut to its order.

        The unstable ones are annealed: always with `insist`, and otherwise only if none is stable.
        """
        gains = within_mask(tasks, resized(self.full, self.gains, tasks._structure.order))
        radii = worst_radii(tasks, gains)
        best = np.argsort(radii, kind="stable")[: self.count]
        gains, radii = gains[best], radii[best]
        if (unstable := radii >= 1).any() and (insist or unstable.all()):
            stack = repeated(tasks, int(unstable.sum()))
            variances = np.resize(self.variances, max(tasks.n_states, len(self.variances)))
            spreads = np.broadcast_to(variances[: tasks.n_states], stack.A.shape[:2])
            gains[unstable] = stabilized(stack, gains[unstable], spreads, AUTO)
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
    tried = descend(repeated(tasks, _PROBES), gains, AUTO, 4)
    return np.asarray(gains[np.argsort(tried.costs, kind="stable")[:count]])


def race(tasks: TaskSet, gains: Array) -> Found:
    """Lower the mean cost from each start, and drop the laggards. The best comes first.

    Each heat starts afresh from balanced states, so that the entries of a gain do not drift.
    """
    count = len(gains)
    for iterations, share in _HEATS:
        stack = repeated(tasks, len(gains))
        found = descend(stack, gains, AUTO, iterations, 1e-9)
        found = Found(balanced(stack, found.gains), found.costs)
        found = take(found, np.argsort(found.costs, kind="stable")[: max(1, round(share * count))])
        if not len(gains := found.gains[np.isfinite(found.costs)]):
            break
    return found
