"""The best gain that is found for each task alone, under the fleet's outputs and mask.

There is no Riccati equation for that, so it is a search.
"""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Mask, read_only
from bisimlqr._support.batches import chunks, join, put, take
from bisimlqr.lqr.loops import close_output_loops
from bisimlqr.lqr.realization import balanced, balanced_lqg, resized
from bisimlqr.lqr.riccati import Optima
from bisimlqr.lqr.stacked_bfgs import Found, descend, metric_roots, stabilized
from bisimlqr.lyapunov.auto import AUTO, DRAFT
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.plants.stacks import gain_slopes, output_covariances, within_mask
from bisimlqr.tasks.task_set import TaskSet

_ITERATIONS = 400


class OwnBest(NamedTuple):
    """Each task's own gain and its cost, which is infinite if no stabilising one was found."""

    gains: Array
    costs: Array


@np.errstate(all="ignore")
def search_own_best(
    tasks: TaskSet, optima: Optima, shared: Array | None, lyapunov: LyapunovSolver
) -> OwnBest:
    """Search from the nearest gain to the Riccati optimum, and from the `shared` one."""
    if not tasks.restricted:
        return OwnBest(optima.gains, optima.costs)
    parts = _parts(tasks)
    found = join([_search(tasks[part], take(optima, part), shared, lyapunov) for part in parts])
    return OwnBest(read_only(found.gains), read_only(np.maximum(found.costs, optima.costs)))


def nearest_gains(tasks: TaskSet, optima: Optima) -> Array:
    """The K for which KC is nearest each Riccati gain, in the norm that measures the gap."""
    gains = gain_slopes(tasks, 2 * optima.H @ optima.gains @ optima.sigma)
    for part in _parts(tasks):
        spreads = output_covariances(tasks[part], optima.sigma[part])
        T = metric_roots(tasks.mask, optima.H[part, None], spreads[:, None])
        gains[part] = (T @ (T.mT @ gains[part].reshape(len(T), -1, 1))).reshape(gains[part].shape)
    return gains


def _parts(tasks: TaskSet) -> list[slice]:
    size = tasks.n_inputs * tasks.n_outputs
    return chunks(len(tasks), 2**18 // (size**2 + 4 * tasks.n_states**2))


def _descended(tasks: TaskSet, starts: Array, lyapunov: LyapunovSolver) -> OwnBest:
    """Descend by drafts, and once more with every check where their last cost does not stand."""
    if lyapunov != AUTO:
        return OwnBest(*descend(tasks, starts, lyapunov, _ITERATIONS))
    drafts = descend(tasks, starts, DRAFT, _ITERATIONS)
    found = Found(
        drafts.gains, np.fmin(close_output_loops(tasks, drafts.gains, AUTO).costs, np.inf)
    )
    if (rows := ~np.isclose(found.costs, drafts.costs, rtol=1e-11, atol=0)).any():
        put(found, rows, descend(tasks[rows], starts[rows], AUTO, _ITERATIONS))
    return OwnBest(*found)


def _search(
    tasks: TaskSet, optima: Optima, shared: Array | None, lyapunov: LyapunovSolver
) -> OwnBest:
    spreads = optima.sigma.diagonal(axis1=1, axis2=2)
    if order := tasks._structure.order:
        start = within_mask(tasks, resized(*balanced_lqg(tasks, optima), order))
        # Balanced, the controller's states have variances of the order of the cost's root.
        spreads = np.where(spreads > 0, spreads, np.sqrt(optima.costs)[:, None])
    else:
        start = nearest_gains(tasks, optima)
    best = _descended(tasks, start, lyapunov)
    # Where that is the Riccati optimum, as it is if C has full column rank, nothing can be better.
    exact = best.costs <= (1 + 1e-10) * optima.costs
    best.costs[exact] = optima.costs[exact]

    def try_from(rows: Mask, gains: Array) -> None:
        found = _descended(tasks[rows], gains, lyapunov)
        better = found.costs < best.costs[rows]
        put(best, np.flatnonzero(rows)[better], take(found, better))

    if shared is not None and not exact.all():
        try_from(~exact, np.broadcast_to(shared, best.gains.shape)[~exact])
    if (unstable := np.isinf(best.costs)).any():
        gains = stabilized(tasks[unstable], best.gains[unstable], spreads[unstable], lyapunov)
        try_from(unstable, gains)
    return best._replace(gains=balanced(tasks, best.gains))
