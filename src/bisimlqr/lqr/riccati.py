"""Each task's own optimum, from the Riccati equation."""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import (
    EPS,
    Array,
    finite,
    frobenius,
    inner,
    read_only,
    solve,
    spectral_radius,
)
from bisimlqr._support.text import quote
from bisimlqr.errors import SolverError
from bisimlqr.lqr.loops import STABLE_BELOW, close_loops
from bisimlqr.lqr.modes import require_optimum
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.tasks.task import Task
from bisimlqr.tasks.task_set import TaskSet


class Optima(NamedTuple):
    """K*, J*, Σ* and H* = R + BᵀP*B of each task alone."""

    gains: Array
    costs: Array
    sigma: Array
    H: Array


@np.errstate(all="ignore")
def own_optima(tasks: TaskSet, hint: Array | None = None) -> Optima:
    """Solve P = Q + AᵀPA − AᵀPB(R + BᵀPB)⁻¹BᵀPA for every task.

    The gain `hint` is a last resort as a start, for a task that it happens to stabilise.

    Raises
    ------
    InvalidTaskError
        If a task has no stabilising optimum.
    """
    K = _greedy(tasks.A, tasks.B, tasks.R, _doubling(tasks))
    radii = spectral_radius(tasks.A - tasks.B @ K)
    for k in np.flatnonzero(radii > 1 - 1e-4):  # near the circle, rounding can fake an optimum
        require_optimum(tasks[k])
        if radii[k] >= STABLE_BELOW:
            K[k] = _stabilizing_gain(tasks[k], hint)

    # Hewer's iteration converges to the optimum from any stabilising gain. From a good start
    # it only polishes, and the figures returned are those of a gain that is known to stabilise.
    _, _, P, sigma = close_loops(tasks, K, AUTO)
    left = np.arange(len(tasks))
    last_change = np.full(len(tasks), np.inf)
    for _ in range(100):
        some = tasks[left]
        better = _greedy(some.A, some.B, some.R, P[left])
        _, _, new_P, new_sigma = close_loops(some, better, AUTO)
        change = frobenius(better - K[left])
        fell = inner(new_P, some.sigma0) < (1 - 1e-9) * inner(P[left], some.sigma0)
        keep = finite(new_P) & (fell | (change < last_change[left]))
        last_change[left] = change
        K[left[keep]], P[left[keep]] = better[keep], new_P[keep]
        sigma[left[keep]] = new_sigma[keep]
        left = left[keep & (change > 1e-10 * frobenius(better))]
        if not len(left):
            break
    for k in np.flatnonzero(~finite(P) | ~finite(sigma)):
        raise _unsolved(tasks[k])
    costs = inner(P, tasks.sigma0).clip(min=0)
    return Optima(*map(read_only, (K, costs, sigma, tasks.R + tasks.B.mT @ P @ tasks.B)))


def _greedy(A: Array, B: Array, R: Array, P: Array) -> Array:
    """K = (R + BᵀPB)⁻¹BᵀPA."""
    return solve(R + B.mT @ P @ B, B.mT @ P @ A)


def _doubling(tasks: TaskSet) -> Array:
    """The structure-preserving doubling algorithm, which unlike SciPy's takes a whole stack."""
    n = tasks.n_states
    A, G, P = tasks.A, tasks.B @ solve(tasks.R, tasks.B.mT), tasks.Q
    solution, left = P.copy(), np.arange(len(tasks))
    for _ in range(60):
        both = solve(np.eye(n) + G @ P, np.concatenate((A, G), axis=-1))
        growth = A.mT @ P @ both[..., :n]
        A, G, P = A @ both[..., :n], G + A @ both[..., n:] @ A.mT, P + growth
        solution[left] = P
        going = frobenius(growth) > 1e-12 * frobenius(P)
        if not going.any():
            break
        left, A, G, P = left[going], A[going], G[going], P[going]
    return solution


def _stabilizing_gain(task: Task, hint: Array | None) -> Array:
    """A start for Hewer's iteration where doubling fails, as when Q ignores an unstable mode."""
    from scipy.linalg import solve_discrete_are

    A, B = task.A, task.B
    for Q, R in (task.Q, task.R), (np.eye(task.n_states), B.T @ B + EPS * task.R):
        # SciPy raises for some hopeless tasks and returns a gain for others: ρ decides.
        with contextlib.suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            P = solve_discrete_are(A, B, Q, R)
            K = _greedy(A[None], B[None], R[None], P[None])
            if spectral_radius(A - B @ K)[0] < STABLE_BELOW:
                return np.asarray(K[0])
    if hint is not None and spectral_radius(A - B @ hint[None])[0] < STABLE_BELOW:
        return hint
    require_optimum(task, tolerance=1e-10)
    raise _unsolved(task)


def _unsolved(task: Task) -> SolverError:
    return SolverError(
        f"The Riccati equation of task {quote(str(task.name))} is too ill-conditioned for double "
        "precision: no stabilising optimum was found. Rescale its states, or check its time base."
    )
