"""Each task's own Kalman filter, and with it the LQG controller, which no controller beats."""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, inner, solve, symmetric
from bisimlqr._support.batches import put, take
from bisimlqr.errors import InvalidTaskError
from bisimlqr.lqr.descent import whitenings
from bisimlqr.lqr.loops import close_loops
from bisimlqr.lqr.modes import require_visible
from bisimlqr.lqr.riccati import Optima, own_optima
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.plants.lifting import at_order, full_structure
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.structure.lift import noise_paths, sensor_matrix
from bisimlqr.structure.wiring import wiring_of
from bisimlqr.tasks.task_set import TaskSet

_SLIGHT = 1e-9  # noise, as a share of a signal's variance, that makes any filter's problem regular


class _Lqg(NamedTuple):
    """The parts of each task's LQG controller, which knows its own memory z.

    x̂ = ξ + L(y − Cξ), u = −G(x̂, z) − G_v(y − Cx̂) and ξ⁺ = Ax̂ + Bu. The term in G_v acts on the
    estimate of the sensors' noise v, since an integrator sums that noise too.
    """

    C: Array
    V: Array
    L: Array
    S: Array  # the covariance of x − ξ
    G: Array
    G_v: Array
    costs: Array


def lqg_costs(tasks: TaskSet, optima: Optima) -> Array:
    """The cost of each task under its own LQG controller."""
    return _own_lqg(at_order(tasks, 0), optima).costs


@np.errstate(all="ignore")
def lqg_gains(tasks: TaskSet, optima: Optima) -> Array:
    """Each task's LQG controller, as a gain without a schedule at the order of the plant."""
    tasks, layout = at_order(tasks, 0), tasks._layout
    C, V, L, S, G, G_v, _ = _own_lqg(tasks, optima)
    (s, n), wiring = C.shape[1:], wiring_of(full_structure(tasks), layout.n_actuators)
    # A sensor that is only integrated has no column in the gain, so u must do without it.
    seen = wiring.columns[:, :s].sum(axis=0) > 0
    L_seen = L if seen.all() else _filter_gains(S, seen[:, None] * C, np.outer(seen, seen) * V)

    # Each signal below is a matrix that acts on (y, z, ξ).
    y, z, xi = np.split(np.eye(s + tasks.n_states), [s, s + tasks.n_states - n])
    estimate = xi + L_seen @ (y - C @ xi)
    u = -G[..., :n] @ estimate - G[..., n:] @ z - (G_v * seen) @ (y - C @ estimate)
    A, B = tasks.A[:, :n], tasks.B[:, :n]
    predicted = A[..., :n] @ (xi + L @ (y - C @ xi)) + A[..., n:] @ z + B @ u
    # The next step can tell such a sensor's sample from its sum: the state to keep is ξ − Wz.
    summed = np.reshape(layout.dt, (-1, 1, 1)) * wiring.summed
    W = predicted[..., :s] @ np.linalg.pinv(summed[..., :s] * ~seen)
    predicted -= W @ (wiring.kept @ z + summed @ np.vstack((y, z)))
    law = -np.concatenate((u, predicted), axis=1)
    law[..., s:-n] += law[..., -n:] @ W
    return np.concatenate((law[..., :-n] @ wiring.columns.T, law[..., -n:]), axis=2)


@np.errstate(all="ignore")
def _own_lqg(tasks: TaskSet, optima: Optima) -> _Lqg:
    """The filters and regulators of a fleet of order 0."""
    plants, structure, layout = tasks._plants, full_structure(tasks), tasks._layout
    n, m = layout.n_states, layout.n_actuators
    C = sensor_matrix(plants.C, structure, n) * np.ones((len(tasks), 1, 1))
    V = tasks.noise / np.reshape(layout.cost_step, (-1, 1, 1))
    G, H = optima.gains[:, :m, : tasks.n_states], optima.H[:, :m, :m]
    loops, M = close_loops(tasks, G, AUTO), noise_paths(structure, layout)[1]
    variances = _variances(optima.sigma, loops.P, optima.costs)[:, :n]
    try:
        L, S = _kalman_filters(plants, C, V, variances)
    except InvalidTaskError:  # whose words are about the dual problem
        for task in tasks:
            require_visible(task, np.ones(tasks.mask.shape, bool))
        raise
    kept, G_v = np.eye(n) - L @ C, solve(H, loops.BP @ M)
    error, on_error = symmetric(kept @ S @ kept.mT + L @ V @ L.mT), G[..., :n] - G_v @ C
    if_known = optima.costs + inner(M.mT @ loops.P @ M - G_v.mT @ H @ G_v, V)
    costs = if_known + inner(H @ on_error @ error, on_error).clip(min=0)
    return _Lqg(C, V, L, S, G, G_v, np.maximum(costs, optima.costs))


def _variances(sigma: Array, P: Array, costs: Array) -> Array:
    """A typical variance of each state. One that nothing moves gets a size at which it matters."""
    moved, size = sigma.diagonal(axis1=1, axis2=2)[:, : P.shape[1]], P.diagonal(axis1=1, axis2=2)
    felt = costs[:, None] / size
    return np.where(moved > 0, moved, np.where((felt > 0) & (felt < np.inf), felt, 1))


def _kalman_filters(plants: TaskSet, C: Array, V: Array, variances: Array) -> tuple[Array, Array]:
    """L, and the covariance S of the error before a sample is taken in.

    The filter is the regulator of the transposed plant. V and Σ₀ may be singular, so a stabilising
    filter comes from slightly more noise, and Hewer's iteration leads on to the true optimum.
    """
    spread = variances[..., None] * np.eye(plants.n_states)
    floor = np.einsum("kij,kj,kij->ki", C, variances, C)
    floor = np.where(floor > 0, floor, 1)[..., None] * np.eye(C.shape[1])
    dual = replace_unchecked(
        plants,
        A=plants.A.mT.copy(),
        B=C.mT.copy(),
        Q=plants.sigma0,
        R=V,
        sigma0=np.eye(plants.n_states) / variances[..., None],
        **dict.fromkeys(("_C", "_N", "_input_names", "_output_names")),
    )
    regular = replace_unchecked(dual, Q=dual.Q + _SLIGHT * spread, R=V + _SLIGHT * floor)
    start = own_optima(regular).gains
    loops = close_loops(dual, start, AUTO)
    L = _filter_gains(close_loops(regular, start, AUTO).P, C, V)
    saved = np.full(len(plants), np.inf)
    for _ in range(60):
        trial = _filter_gains(loops.P, C, V)
        new = close_loops(dual, (plants.A @ trial).mT, AUTO)
        # An integrator that no noise drives draws the filter's poles to the circle, with ever
        # smaller savings. A larger one there comes from a solve that has failed.
        saving = loops.costs - new.costs
        failed = (new.radii > 1 - 1e-4) & (saving > 2 * saved)
        better = (saving >= -1e-9 * loops.costs) & ~failed
        going = better & (saving > 1e-12 * loops.costs)
        L[better], saved[better] = trial[better], saving[better]
        put(loops, better, take(new, better))
        if not going.any():
            break
    return L, loops.P


def _filter_gains(S: Array, C: Array, V: Array) -> Array:
    """L = SCᵀ(CSCᵀ + V)⁻¹, also where exact sensors repeat one another."""
    T = whitenings(symmetric(C @ S @ C.mT + V), 1e-14)
    return np.asarray(S @ C.mT @ T @ T.mT)
