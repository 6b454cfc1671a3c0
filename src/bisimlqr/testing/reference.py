"""Independent answers: SciPy's with bounds on their rounding, and some in high precision."""

import decimal
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_lyapunov

from bisimlqr._support.arrays import EPS, Array, symmetric
from bisimlqr.plants.task import Task
from bisimlqr.tasks.task_set import TaskSet


class Reference(NamedTuple):
    """J and ∇J of one task, and bounds on their errors (for ∇J, in the Frobenius norm)."""

    cost: float
    gradient: Array
    cost_error: float
    gradient_error: float


def lyapunov(F: Array, W: Array) -> Array:
    """X = W + FXFᵀ. Refinement makes the accuracy independent of the units of the states."""
    X = np.zeros_like(W)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)  # its estimate does depend on the units
        for _ in range(2):
            X = X + symmetric(solve_discrete_lyapunov(F, W + F @ X @ F.T - X, method="direct"))
    return X


def reference(task: Task, K: Array) -> Reference:
    """The cost and gradient under a stabilising gain, with first-order error bounds."""
    A, B, C, N, R, mask = task.A, task.B, task.C, task.N, task.R, TaskSet([task]).mask
    G, K = K @ C, abs(K) @ abs(C)  # from here on, K stands only for sizes
    F, reach = A - B @ G, abs(A) + abs(B) @ K
    P, sigma = lyapunov(F.T, task.Q + G.T @ R @ G - N @ G - G.T @ N.T), lyapunov(F, task.sigma0)
    E = 2 * (R @ G - N.T - B.T @ P @ F)

    unit = 2 * sum(B.shape) * EPS  # two products in a row, each of at most n + m terms
    d_P = _error(
        F.T, unit, _root(P) + reach.T @ _root(P) + K.T @ _root(R) + _root(task.Q) * N.any()
    )
    d_sigma = _error(F, unit, _root(sigma) + reach @ _root(sigma))
    d_E = 2 * (unit * (abs(R) @ K + abs(N).T) + abs(B).T @ (d_P + unit * abs(P)) @ reach)
    d_gradient = (d_E @ abs(sigma) + abs(E) @ d_sigma) @ abs(C).T
    return Reference(
        float(np.vdot(P, task.sigma0)),
        mask * (E @ sigma @ C.T),
        float(np.vdot(d_P, abs(task.sigma0))),
        float(np.linalg.norm(d_gradient)),
    )


def precise_lyapunov(F: Array, W: Array) -> Array:
    """X = W + FXFᵀ, summed in 100 digits, for the equations on which SciPy fails."""
    with decimal.localcontext(prec=100):
        return np.asarray(_series(_decimals(F), _decimals(W)), dtype=np.float64)


def precise_gradient(task: Task) -> Array:
    """∇J = −2BᵀPAΣ of a stable plant at the gain 0, in 100 digits."""
    A, B, Q, sigma0 = map(_decimals, (task.A, task.B, task.Q, task.sigma0))
    with decimal.localcontext(prec=100):
        return np.asarray(-2 * B.T @ _series(A.T, Q) @ A @ _series(A, sigma0), dtype=np.float64)


def _decimals(X: Array) -> Any:
    return np.vectorize(decimal.Decimal, otypes=[object])(X)


def _series(F: Any, X: Any) -> Any:
    while abs(F).max() > 1e-50:
        X, F = X + F @ X @ F.T, F @ F
    return X


def _error(F: Array, unit: float, sizes: Array) -> Array:
    """Bounds on the entries of X = N + FXFᵀ, for a residual with |Nₖₗ| ≤ unit·sizesₖ·sizesₗ.

    Such an N lies between ∓n·unit·diag(sizes²), and the solution keeps that order.
    """
    root = _root(lyapunov(F, len(F) * unit * np.diag(sizes**2)))
    return np.outer(root, root)


def _root(X: Array) -> Array:
    return np.sqrt(abs(X.diagonal()))
