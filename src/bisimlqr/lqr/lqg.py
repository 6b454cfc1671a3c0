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
from bisimlqr.tasks.lift import noise_paths, sensor_matrix
from bisimlqr.tasks.lifted import at_order, full_structure, layout_of, plants_of
from bisimlqr.tasks.stacks import replace_unchecked, within_mask
from bisimlqr.tasks.task_set import TaskSet
from bisimlqr.tasks.wiring import wiring_of

_SLIGHT = 1e-9  # noise, as a share of a signal's variance, that makes any filter's problem regular


class Lqg(NamedTuple):
    """Each task's LQG cost, and its controller as a gain for the order of the plant."""

    costs: Array
    gains: Array


@np.errstate(all="ignore")
def own_lqg(tasks: TaskSet, optima: Optima) -> Lqg:
    """x̂ = ξ + L(y − Cξ), u = −Gx̂ and ξ⁺ = Ax̂ + Bu. The controller knows its own memory z.

    An integrator sums the noise v too. So u also acts on the estimate y − Cx̂ of that noise.
    """
    tasks, plants, layout = at_order(tasks, 0), plants_of(tasks), layout_of(tasks)
    structure, n, m = full_structure(tasks), layout.n_states, layout.n_actuators
    C = sensor_matrix(plants.C, structure, n) * np.ones((len(tasks), 1, 1))
    s, size = C.shape[1], tasks.n_states
    V = np.zeros((len(tasks), s, s)) if tasks._noise is None else tasks._noise
    V = V / np.reshape(layout.cost_step, (-1, 1, 1))
    G, H = optima.gains[:, :m, :size], optima.H[:, :m, :m]
    loops, M = close_loops(tasks, G, AUTO), noise_paths(structure, layout)[1]
    try:
        L, error = _kalman_filters(
            plants, C, V, _variances(optima.sigma, loops.P, optima.costs)[:, :n]
        )
    except InvalidTaskError:  # which speaks of the dual problem
        for task in tasks:
            require_visible(task, np.ones(tasks.mask.shape, bool))
        raise
    G_v = solve(H, loops.BP @ M)
    on_error = G[..., :n] - G_v @ C
    known = optima.costs + inner(M.mT @ loops.P @ M - G_v.mT @ H @ G_v, V)
    costs = known + inner(H @ on_error @ error, on_error).clip(min=0)

    # Each signal below is a matrix that acts on (y, z, ξ).
    y, z, xi = np.split(np.eye(s + size), [s, s + size - n])
    estimate = xi + L @ (y - C @ xi)
    u = -G[..., :n] @ estimate - G[..., n:] @ z - G_v @ (y - C @ estimate)
    predicted = tasks.A[:, :n, :n] @ estimate + tasks.A[:, :n, n:] @ z + tasks.B[:, :n] @ u
    law = -np.concatenate((u, predicted), axis=1)
    seen = law[..., :-n] @ wiring_of(structure, m).columns.T
    return Lqg(np.maximum(costs, optima.costs), np.concatenate((seen, law[..., -n:]), axis=2))


def as_first_term(tasks: TaskSet, gains: Array) -> Array:
    """Gains without a schedule as scheduled ones, within the fleet's mask."""
    return within_mask(
        tasks, np.pad(gains, ((0, 0), (0, 0), (0, tasks.n_outputs - gains.shape[2])))
    )


def _variances(sigma: Array, P: Array, costs: Array) -> Array:
    """A typical variance of each state. One that nothing moves gets a size at which it matters."""
    moved, size = sigma.diagonal(axis1=1, axis2=2)[:, : P.shape[1]], P.diagonal(axis1=1, axis2=2)
    felt = costs[:, None] / size
    return np.where(moved > 0, moved, np.where((felt > 0) & (felt < np.inf), felt, 1))


def _kalman_filters(plants: TaskSet, C: Array, V: Array, variances: Array) -> tuple[Array, Array]:
    """L, and the covariance of x − x̂.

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

    def filter_gains(S: Array) -> Array:
        T = whitenings(symmetric(C @ S @ C.mT + V), 1e-14)
        return np.asarray(S @ C.mT @ T @ T.mT)

    L = filter_gains(close_loops(regular, start, AUTO).P)
    for _ in range(60):
        trial = filter_gains(loops.P)
        new = close_loops(dual, (plants.A @ trial).mT, AUTO)
        better, going = new.costs <= (1 + 1e-9) * loops.costs, new.costs < (1 - 1e-12) * loops.costs
        L[better] = trial[better]
        put(loops, better, take(new, better))
        if not going.any():
            break
    kept = np.eye(plants.n_states) - L @ C
    return L, symmetric(kept @ loops.P @ kept.mT + L @ V @ L.mT)
