"""The best gain that is found for each task alone, under the fleet's outputs and mask.

There is no Riccati equation for that, so it is a search. All tasks take BFGS steps together, each
with a gain of its own, which is why SciPy's optimiser will not do.
"""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, read_only, spectral_radius
from bisimlqr._support.batches import chunks, join, put, take
from bisimlqr.lqr.loops import close_loops
from bisimlqr.lqr.riccati import Optima
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.tasks.stacks import gain_slopes, output_covariances, replace_unchecked, state_gain
from bisimlqr.tasks.task_set import TaskSet

_ITERATIONS, _LEVELS = 400, 40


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
    if (lost := np.isinf(best.costs)).any():
        try_from(lost, _annealed(tasks[lost], best.gains[lost], optima.sigma[lost], lyapunov))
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
    inverse = T @ T.mT
    length = np.ones((len(left), 1, 1))
    slope = gain_slopes(tasks, loops.gradients).reshape(len(left), -1, 1)
    for _ in range(iterations):
        step = -length * (inverse @ slope)
        fall, costs = (step.mT @ slope).ravel(), best.costs[left]
        going = -fall > 1e-13 * costs
        if not going.all():
            if not going.any():
                break
            tasks, left, costs, fall = tasks[going], left[going], costs[going], fall[going]
            inverse, length, slope, step = inverse[going], length[going], slope[going], step[going]
        trial = best.gains[left] + step.reshape(-1, *gains.shape[1:])
        loops = close_loops(tasks, state_gain(tasks, trial), lyapunov)
        taken = loops.costs <= costs + 1e-4 * fall
        put(best, left[taken], OwnBest(trial[taken], loops.costs[taken]))
        bend = gain_slopes(tasks, loops.gradients).reshape(slope.shape) - slope
        size = step.mT @ bend
        curved = taken & (size.ravel() > -1e-3 * fall)
        slope[taken] += bend[taken]
        s, y, size = step[curved], bend[curved], size[curved]
        mapped = inverse[curved] @ y
        inverse[curved] += (s @ (s * (1 + y.mT @ mapped / size) - mapped).mT - mapped @ s.mT) / size
        # A slope that hardly rose teaches nothing, except that the step was far too short.
        length = np.where(curved, 1, np.where(taken, 4, 0.3) * length.ravel())[:, None, None]
    return best


def _annealed(tasks: TaskSet, gains: Array, sigma: Array, lyapunov: LyapunovSolver) -> Array:
    """Gains that stabilise each task if they can, by a discount for each as in `stabilize`."""
    spreads = sigma.diagonal(axis1=1, axis2=2)
    spreads, identity = np.where(spreads > 0, spreads, 1)[..., None], np.eye(tasks.n_states)
    size = np.einsum("kij,kij->k", tasks.Q, sigma).clip(min=1e-300)[:, None, None]
    tasks = replace_unchecked(
        tasks, Q=tasks.Q + 1e-3 * size * identity / spreads, sigma0=spreads * identity
    )
    gains = np.nan_to_num(gains)
    radii = spectral_radius(tasks.A - tasks.B @ state_gain(tasks, gains))
    levels = 1.1 * radii
    for _ in range(_LEVELS):
        if not (left := radii >= 1).any():
            break
        some, level = tasks[left], levels[left, None, None]
        discounted = replace_unchecked(some, A=some.A / level, B=some.B / level)
        gains[left] = _descend(discounted, gains[left], lyapunov, 15).gains
        radii[left] = spectral_radius(some.A - some.B @ state_gain(some, gains[left]))
        levels -= 0.8 * (levels - radii)
    return gains


def _whitenings(tasks: TaskSet, H: Array, sigma: Array) -> Array:
    """For each task, T with TTᵀ the inverse of 2·H ⊗ CΣCᵀ on the entries that its cost feels."""
    size = tasks.n_inputs * tasks.n_outputs
    metric = np.einsum("kab,kcd->kacbd", 2 * H, output_covariances(tasks, sigma)).reshape(
        -1, size, size
    )
    diagonal = metric.diagonal(axis1=1, axis2=2) * tasks.mask.ravel()
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), 0)[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(metric * scale * scale.mT))
    felt = values > 16 * size * EPS * values[:, -1:]
    return np.asarray(scale * vectors / np.sqrt(np.where(felt, values, np.inf))[:, None])
