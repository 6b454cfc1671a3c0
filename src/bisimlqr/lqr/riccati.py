"""Each task's own optimum, from the Riccati equation."""

import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Mask, inner, read_only, solve, symmetric
from bisimlqr._support.batches import put, take
from bisimlqr._support.cholesky import inverse_root
from bisimlqr._support.text import quote
from bisimlqr.errors import SolverError
from bisimlqr.lqr.loops import Closed, close_loops
from bisimlqr.lqr.modes import require_optimum, staircase, state_units
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.plants.lifting import at_order
from bisimlqr.plants.stacks import in_coordinates, replace_unchecked
from bisimlqr.plants.task import Task
from bisimlqr.tasks.task_set import TaskSet


class Optima(NamedTuple):
    """K*, J*, Σ* and H* = R + BᵀP*B of each task alone."""

    gains: Array
    costs: Array
    sigma: Array
    H: Array


@np.errstate(all="ignore")
def own_optima(
    tasks: TaskSet, hint: Array | None = None, lyapunov: LyapunovSolver = AUTO
) -> Optima:
    """Solve the Riccati equation of every task: its optimum by state feedback, whatever its C.

    The gain `hint` is a last resort as a start, for a task that it happens to stabilise.

    Raises
    ------
    InvalidTaskError
        If a task has no stabilising optimum.
    """
    if order := tasks._structure.order:
        return _with_idle_states(own_optima(at_order(tasks, 0), None, lyapunov), order)

    def starts(k: int) -> Iterator[tuple[Array, Closed]]:
        own_hint = hint[k] if hint is not None and hint.ndim == 3 else hint
        return _stabilizing_gains(tasks[k : k + 1], own_hint, lyapunov)

    plain, shift = _without_cross_terms(tasks)
    K = _gain_for(plain, _riccati_by_doubling(plain)) + shift
    loops = close_loops(tasks, K, lyapunov)
    # Near the circle, rounding can fake an optimum.
    for k in np.flatnonzero(np.isinf(loops.costs) | (loops.radii > 1 - 1e-4)).tolist():
        require_optimum(plain[k])
        if np.isinf(loops.costs[k]):
            K[k], loop = next(starts(k))
            put(loops, np.array([k]), loop)
    optima, settled = _hewer(tasks, K, loops, lyapunov)
    # Rounding can also make a huge gain seem stable, and the iteration then stalls.
    for k in np.flatnonzero(~settled).tolist():
        runs = (_hewer(tasks[k : k + 1], G[None].copy(), loop, lyapunov) for G, loop in starts(k))
        put(optima, np.array([k]), next(found for found, good in runs if good[0]))
    return Optima(*map(read_only, optima))


@np.errstate(all="ignore")
def polished(tasks: TaskSet, gains: Array, lyapunov: LyapunovSolver) -> Optima:
    """Each task's optimum by Hewer's iteration, from a gain for each that stabilises it."""
    if order := tasks._structure.order:
        static = polished(at_order(tasks, 0), gains[:, :-order, :-order], lyapunov)
        return _with_idle_states(static, order)
    return _hewer(tasks, gains.copy(), close_loops(tasks, gains, lyapunov), lyapunov)[0]


def _with_idle_states(optima: Optima, order: int) -> Optima:
    """State feedback has no use for states of the controller's own, so they stay at zero."""
    gains, sigma, H = (
        np.pad(X, ((0, 0), (0, order), (0, order))) for X in (optima.gains, optima.sigma, optima.H)
    )
    H[:, -order:, -order:] = np.eye(order)  # any weight will do for what stays at zero
    return Optima(*map(read_only, (gains, optima.costs, sigma, H)))


def _hewer(
    tasks: TaskSet, K: Array, loops: Closed, lyapunov: LyapunovSolver
) -> tuple[Optima, Mask]:
    """Hewer's iteration, which converges to the optimum from any stabilising gain.

    From a good start it only polishes. It returns the figures of stabilising gains, and for which
    tasks it converged.
    """
    left, before = np.arange(len(tasks)), np.full(len(tasks), np.inf)
    for _ in range(100):
        now = take(loops, left)
        W = inverse_root(tasks.R[left] + now.BP @ tasks.B[left], tasks.R[left], 1)
        step = W.mT @ (W @ now.E) / 2
        promise = np.abs(inner(step, now.gradients))  # a cost, so it has no other units
        going = (promise > 1e-28 * now.costs) & (
            (promise < before[left] / 2) | (promise > 1e-9 * now.costs)
        )
        before[left] = promise
        if not going.any():
            break
        left, better, costs = left[going], (K[left] - step)[going], now.costs[going]
        new = close_loops(tasks[left], better, lyapunov)
        small = promise[going] < 1e-9 * costs  # then the cost can no longer judge the step
        keep = new.costs < np.where(small, 1 + 1e-6, 1) * costs
        K[left[keep]] = better[keep]
        put(loops, left[keep], take(new, keep))
        left = left[keep & (promise[going] > 1e-20 * costs)]
        if not len(left):
            break
    H = symmetric(tasks.R + loops.BP @ tasks.B)
    return Optima(K, loops.costs, loops.sigma, H), before <= 1e-4 * loops.costs


def _without_cross_terms(tasks: TaskSet) -> tuple[TaskSet, Array]:
    """Remove the cross terms by taking u + R⁻¹Nᵀx as the input. Returns the tasks and R⁻¹Nᵀ."""
    if (N := tasks._N) is None:
        return tasks, np.zeros(tasks.B.mT.shape)
    shift = solve(tasks.R, N.mT)
    Q = symmetric(tasks.Q - N @ shift)
    left = np.einsum("kii->ki", Q - 1e-12 * tasks.Q)[..., None] > 0  # beyond rounding
    plain = replace_unchecked(tasks, A=tasks.A - tasks.B @ shift, Q=Q * left * left.mT, _N=None)
    return plain, shift


def _gain_for(tasks: TaskSet, P: Array) -> Array:
    """K = (R + BᵀPB)⁻¹BᵀPA."""
    BP = tasks.B.mT @ P
    W = inverse_root(symmetric(tasks.R + BP @ tasks.B), tasks.R, 1)
    return W.mT @ (W @ (BP @ tasks.A))


def _riccati_by_doubling(tasks: TaskSet) -> Array:
    """The structure-preserving doubling algorithm, which unlike SciPy's takes a whole stack."""
    n = tasks.n_states
    A, G, P = tasks.A, tasks.B @ solve(tasks.R, tasks.B.mT), tasks.Q
    solution, left = P.copy(), np.arange(len(tasks))
    for _ in range(60):
        both = solve(np.eye(n) + G @ P, np.concatenate((A, G), axis=-1))
        growth = A.mT @ P @ both[..., :n]
        A, G, P = A @ both[..., :n], G + A @ both[..., n:] @ A.mT, P + growth
        solution[left] = P
        going = (np.einsum("kii->ki", growth - 1e-12 * P) > 0).any(axis=1)
        if not going.any():
            break
        left, A, G, P = left[going], A[going], G[going], P[going]
    return solution


def _stabilizing_gains(
    one: TaskSet, hint: Array | None, lyapunov: LyapunovSolver
) -> Iterator[tuple[Array, Closed]]:
    """Starts for Hewer's iteration where doubling fails, as when Q ignores an unstable mode.

    When there are no more, it raises an error that says why the task has no optimum.
    """
    plain, shift = _without_cross_terms(one)
    gains = (K + shift[0] for K in _candidate_gains(plain))
    for K in itertools.chain(gains, [] if hint is None else [hint]):
        loop = close_loops(one, K, lyapunov)
        if np.isfinite(loop.costs[0]):
            yield K, loop
    require_optimum(plain[0], tolerance=1e-10)
    raise _unsolved(one[0])


def _candidate_gains(one: TaskSet) -> Iterator[Array]:
    """SciPy's LQR gains for one task: as it is, scaled with Q = I, and in staircase form."""
    from scipy.linalg import solve_discrete_are

    def in_own_units(T: Array, inverse: Array) -> tuple[Array, Array]:
        units = state_units(in_coordinates(one, T, inverse)[0])
        return T * units, inverse / units[:, None]

    identity = np.eye(one.n_states)
    T, inverse = in_own_units(identity, identity)
    scaled = in_coordinates(one, T, inverse)[0]
    U = staircase(scaled.A, scaled.B / np.sqrt(scaled.R.diagonal()))
    bases = (identity, identity), (T, inverse), in_own_units(T @ U, U.T @ inverse)
    for k, (T, inverse) in enumerate(bases):
        task = in_coordinates(one, T, inverse)
        task = replace_unchecked(task, Q=identity[None]) if k else task
        # SciPy raises for some hopeless tasks and returns a gain for others: the cost decides.
        with warnings.catch_warnings(action="ignore"):
            try:
                P = solve_discrete_are(task.A[0], task.B[0], task.Q[0], task.R[0])
            except ValueError:
                P = _riccati_by_doubling(task)[0]
        yield _gain_for(task, P[None])[0] @ inverse


def _unsolved(task: Task) -> SolverError:
    return SolverError(
        f"The Riccati equation of task {quote(str(task.name))} is too ill-conditioned for double "
        "precision: no stabilising optimum was found. Check its time base, and whether its inputs "
        "can tell its unstable modes apart."
    )
