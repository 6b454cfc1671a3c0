"""The best gain that is found for each task alone, under the fleet's outputs and mask.

There is no Riccati equation for that, so it is a search. All tasks take BFGS steps together, each
with a gain of its own, which is why SciPy's optimiser will not do.
"""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, read_only, spectral_radius
from bisimlqr._support.batches import chunks, join, put, take
from bisimlqr.lqr.descent import anneal, bfgs_update, whitenings
from bisimlqr.lqr.loops import close_loops
from bisimlqr.lqr.riccati import Optima
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.tasks.stacks import gain_slopes, output_covariances, replace_unchecked, state_gain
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
        T = _whitenings(tasks[part], optima.H[part], optima.sigma[part])
        gains[part] = (T @ (T.mT @ gains[part].reshape(len(T), -1, 1))).reshape(gains[part].shape)
    return gains


def _parts(tasks: TaskSet) -> list[slice]:
    size = tasks.n_inputs * tasks.n_outputs
    return chunks(len(tasks), 2**18 // (size**2 + 4 * tasks.n_states**2))


def _search(
    tasks: TaskSet, optima: Optima, shared: Array | None, lyapunov: LyapunovSolver
) -> OwnBest:
    best = _descend(tasks, nearest_gains(tasks, optima), lyapunov, _ITERATIONS)
    # Where that is the Riccati optimum, as it is if C has full column rank, nothing can be better.
    exact = best.costs <= (1 + 1e-10) * optima.costs
    best.costs[exact] = optima.costs[exact]

    def try_from(rows: Mask, gains: Array) -> None:
        found = _descend(tasks[rows], gains, lyapunov, _ITERATIONS)
        better = found.costs < best.costs[rows]
        put(best, np.flatnonzero(rows)[better], take(found, better))

    if shared is not None and not exact.all():
        try_from(~exact, np.broadcast_to(shared, best.gains.shape)[~exact])
    if (unstable := np.isinf(best.costs)).any():
        try_from(
            unstable,
            _stabilized(tasks[unstable], best.gains[unstable], optima.sigma[unstable], lyapunov),
        )
    return best


def _descend(tasks: TaskSet, gains: Array, lyapunov: LyapunovSolver, iterations: int) -> OwnBest:
    """BFGS from the Gauss–Newton metric. Each round is one trial for every task that is left."""
    loops = close_loops(tasks, state_gain(tasks, gains), lyapunov)
    best = OwnBest(gains.copy(), loops.costs.copy())
    left = np.flatnonzero(np.isfinite(loops.costs))
    if not len(left):
        return best
    tasks, loops = tasks[left], take(loops, left)
    T = _whitenings(tasks, tasks.R + loops.BP @ tasks.B, loops.sigma)
    length, slope = (
        np.ones((len(left), 1)),
        gain_slopes(tasks, loops.gradients).reshape(len(left), -1),
    )
    for _ in range(iterations):
        whitened = np.einsum("ki,kij->kj", slope, T)
        step, costs = -length * whitened, best.costs[left]
        fall = -(step * whitened).sum(axis=1)
        going = fall > 1e-13 * costs
        if not going.all():
            if not going.any():
                break
            tasks, left, costs, fall = tasks[going], left[going], costs[going], fall[going]
            T, length, slope, step = T[going], length[going], slope[going], step[going]
        trial = best.gains[left] + (T @ step[..., None]).reshape(-1, *gains.shape[1:])
        loops = close_loops(tasks, state_gain(tasks, trial), lyapunov)
        taken = loops.costs <= costs - 1e-4 * fall
        put(best, left[taken], OwnBest(trial[taken], loops.costs[taken]))
        new_slope = gain_slopes(tasks, loops.gradients).reshape(len(left), -1)
        change = np.einsum("ki,kij->kj", new_slope - slope, T)
        curved = taken & ((step * change).sum(axis=1) > 1e-3 * fall)
        slope[taken] = new_slope[taken]
        T[curved] = bfgs_update(T[curved], step[curved], change[curved])
        # A slope that hardly rose teaches nothing, except that the step was far too short.
        length = np.where(curved, 1, np.where(taken, 4, 0.3) * length.ravel())[:, None]
    return best


def _stabilized(tasks: TaskSet, gains: Array, sigma: Array, lyapunov: LyapunovSolver) -> Array:
    """A stabilising gain for each task, where annealing from `gains` finds one."""
    spreads = sigma.diagonal(axis1=1, axis2=2)
    spreads, identity = np.where(spreads > 0, spreads, 1)[..., None], np.eye(tasks.n_states)
    size = np.einsum("kij,kij->k", tasks.Q, sigma).clip(min=1e-300)[:, None, None]
    tasks = replace_unchecked(
        tasks, Q=tasks.Q + 1e-3 * size * identity / spreads, sigma0=spreads * identity
    )

    def descend(rows: Mask, gains: Array, levels: Array) -> tuple[Array, Array]:
        some, level = tasks[rows], levels[:, None, None]
        discounted = replace_unchecked(some, A=some.A / level, B=some.B / level)
        gains = _descend(discounted, gains, lyapunov, 15).gains
        return gains, radii_under(some, gains)

    gains = np.nan_to_num(gains)
    return anneal(gains, radii_under(tasks, gains), descend)


def radii_under(tasks: TaskSet, gains: Array) -> Array:
    """The spectral radius of each loop A − BKC, with K broadcast against the tasks."""
    return spectral_radius(tasks.A - tasks.B @ state_gain(tasks, gains))


def _whitenings(tasks: TaskSet, H: Array, sigma: Array) -> Array:
    """For each task, T with TTᵀ the inverse of 2·H ⊗ CΣCᵀ on the entries that its cost feels."""
    free = tasks.mask.ravel()
    metric = np.einsum("kab,kcd->kacbd", 2 * H, output_covariances(tasks, sigma))
    metric = metric.reshape(-1, len(free), len(free)) * free * free[:, None]
    return whitenings(metric, 16 * len(free) * EPS)
