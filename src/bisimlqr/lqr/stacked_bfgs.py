"""Many searches at once: each of a stack of gains descends on tasks of its own.

With S gains, the tasks come in S runs of equal length. A run is a single task where each task
seeks its own best gain, and the whole fleet where several starts are tried. All searches take
their steps in the same few NumPy calls, which is why SciPy's optimiser will not do.
"""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, spectral_radius
from bisimlqr._support.batches import chunks, put
from bisimlqr.lqr.descent import anneal, bfgs_update, whitenings
from bisimlqr.lqr.loops import Closed, close_output_loops
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.plants.stacks import output_covariances, replace_unchecked, shares, state_gain
from bisimlqr.tasks.task_set import TaskSet


class Found(NamedTuple):
    """Gains, and the mean cost of each one's tasks. It is infinite if a task is unstable."""

    gains: Array
    costs: Array


@np.errstate(all="ignore")
def descend(
    tasks: TaskSet,
    gains: Array,
    lyapunov: LyapunovSolver,
    iterations: int,
    tolerance: float = 1e-13,
) -> Found:
    """BFGS from the Gauss–Newton metric. Each iteration is one trial for every search still on."""
    size = len(tasks) // len(gains)
    weights = shares(tasks[:size])

    def mean(values: Array) -> Array:
        return np.asarray(weights @ values.reshape(len(values) // size, size, -1))

    def closed(some: TaskSet, K: Array) -> tuple[Closed, Array, Array]:
        loops = close_output_loops(some, K.repeat(size, axis=0), lyapunov)
        costs = np.fmin(mean(loops.costs).ravel(), np.inf)  # which turns NaN into ∞
        return loops, costs, mean(loops.gradients)

    loops, costs, slope = closed(tasks, gains)
    best, left = Found(gains.copy(), costs), np.flatnonzero(np.isfinite(costs))
    if not len(left):
        return best
    H = (tasks.R + loops.BP @ tasks.B).reshape(len(gains), size, tasks.n_inputs, -1)
    spreads = output_covariances(tasks, loops.sigma).reshape(len(gains), size, tasks.n_outputs, -1)
    T = metric_roots(tasks.mask, weights[:, None, None] * H[left], spreads[left])
    tasks = tasks[np.isfinite(costs).repeat(size)]
    slope, length = slope[left], np.ones((len(left), 1))
    for _ in range(iterations):
        whitened = np.einsum("ki,kij->kj", slope, T)
        step, costs = -length * whitened, best.costs[left]
        fall = -(step * whitened).sum(axis=1)
        going = fall > tolerance * costs
        if not going.any():
            break
        if not going.all():
            tasks = tasks[going.repeat(size)]
            left, costs, fall = left[going], costs[going], fall[going]
            T, length, slope, step = T[going], length[going], slope[going], step[going]
        trial = best.gains[left] + (T @ step[..., None]).reshape(-1, *gains.shape[1:])
        _, new_costs, new_slope = closed(tasks, trial)
        taken = new_costs <= costs - 1e-4 * fall
        put(best, left[taken], Found(trial[taken], new_costs[taken]))
        change = np.einsum("ki,kij->kj", new_slope - slope, T)
        curved = taken & ((step * change).sum(axis=1) > 1e-3 * fall)
        slope[taken] = new_slope[taken]
        T[curved] = bfgs_update(T[curved], step[curved], change[curved])
        # A slope that hardly rose teaches nothing, except that the step was far too short.
        length = np.where(curved, 1, np.where(taken, 4, 0.3) * length.ravel())[:, None]
    return best


def metric_roots(mask: Mask, H: Array, spreads: Array) -> Array:
    """For each run, T with TTᵀ the inverse of 2·Σᵢ Hᵢ ⊗ spreadsᵢ on the entries that it feels."""
    free = mask.ravel()
    metric = np.einsum("kiab,kicd->kacbd", 2 * H, spreads, optimize=H.shape[1] > 1)
    metric = metric.reshape(-1, len(free), len(free)) * free * free[:, None]
    return whitenings(metric, 16 * len(free) * EPS)


def stabilized(tasks: TaskSet, gains: Array, spreads: Array, lyapunov: LyapunovSolver) -> Array:
    """Gains that stabilise their tasks, where annealing a discount finds such.

    `spreads` has a typical variance of each state for each task.
    """
    size, identity = len(tasks) // len(gains), np.eye(tasks.n_states)
    spreads = np.where(spreads > 0, spreads, 1)[..., None]
    # The cost is a barrier only for modes that are both excited and weighted.
    cost = np.einsum("kii,ki->k", tasks.Q, spreads[..., 0]).clip(min=1e-300)[:, None, None]
    tasks = replace_unchecked(
        tasks,
        Q=tasks.Q + 1e-3 * cost * identity / spreads,
        sigma0=spreads * identity,
        _importance=None,
    )

    def radii_of_runs(some: TaskSet, K: Array) -> Array:
        return np.asarray(radii_under(some, K.repeat(size, axis=0)).reshape(-1, size).max(axis=1))

    def lowered(rows: Mask, K: Array, levels: Array) -> tuple[Array, Array]:
        some, level = tasks[rows.repeat(size)], levels.repeat(size)[:, None, None]
        discounted = replace_unchecked(some, A=some.A / level, B=some.B / level)
        K = descend(discounted, K, lyapunov, 15).gains
        return K, radii_of_runs(some, K)

    gains = np.nan_to_num(gains)
    return anneal(gains, radii_of_runs(tasks, gains), lowered)


def radii_under(tasks: TaskSet, gains: Array) -> Array:
    """The spectral radius of each loop A − BKC, with K broadcast against the tasks."""
    return spectral_radius(tasks.A - tasks.B @ state_gain(tasks, gains))


def worst_radii(tasks: TaskSet, gains: Array) -> Array:
    """The largest spectral radius in the fleet under each of a stack of gains."""
    parts = chunks(len(gains), 2**16 // tasks.C.size)
    return np.concatenate([radii_under(tasks, gains[part, None]).max(axis=1) for part in parts])
