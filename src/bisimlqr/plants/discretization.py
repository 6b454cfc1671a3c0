"""From continuous time to the matrices of one step."""

import math
from typing import Any, Literal, TypeAlias

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_number
from bisimlqr._support.cholesky import semidefinite_root
from bisimlqr._support.matrices import cross_term, dynamics, weight
from bisimlqr._support.text import quote
from bisimlqr.errors import InvalidOptionError, InvalidTaskError

Cost: TypeAlias = Literal["per-step", "integral"]


def sample_time(dt: object) -> float:
    """Return `dt` if it is a positive number."""
    try:
        return check_number("dt", dt)
    except InvalidOptionError as error:
        raise InvalidTaskError(str(error)) from None


@np.errstate(all="ignore")
def exponential(M: Array, dt: float) -> Array:
    """exp(M·dt), as accurate in any units of the states."""
    from scipy.linalg import expm, matrix_balance

    balanced, (units, _) = matrix_balance(M, permute=False, separate=True)
    # An entry is 0 unless a chain of couplings leads to it. Rounding there would pass for one.
    coupled = np.linalg.matrix_power((M != 0) | np.eye(len(M), dtype=bool), len(M))
    return np.where(coupled, units[:, None] * expm(balanced * dt) / units, 0)


def zero_order_hold(A: Any, B: Any, dt: float) -> tuple[Array, Array]:
    """The top rows of exp([[A, B], [0, 0]]·dt)."""
    A, B = dynamics(A, B)
    n, m = B.shape
    held = exponential(np.block([[A, B], [np.zeros((m, n + m))]]), sample_time(dt))
    if not np.isfinite(held).all():
        raise InvalidTaskError(f"exp(A dt) overflows at dt = {dt:g}. Check the units of A and dt.")
    return held[:n, :n], held[:n, n:]


def is_integral(cost: object) -> bool:
    """Whether weights are those of an integral over time."""
    if cost not in ("per-step", "integral"):
        raise InvalidTaskError(f"cost must be 'per-step' or 'integral', not {quote(str(cost))}.")
    return cost == "integral"


@np.errstate(all="ignore")
def integrated_weights(
    A: Any, B: Any, Q: Any, R: Any, N: Any, dt: float
) -> tuple[Array, Array, Array]:
    """Q, R and N of one step, for the cost ∫ (xᵀQx + uᵀRu + 2xᵀNu) dt under a zero-order hold.

    Gauss's rule is exact to rounding on a step that is short for the plant, and the step is then
    doubled. Unlike Van Loan's exponential, that keeps a root of the weight, so the result is
    semidefinite even in entries far smaller than the others.
    """
    from scipy.linalg import expm, matrix_balance

    A, B = dynamics(A, B)
    n, m = B.shape
    Q, R = weight("Q", Q, n, definite=False), weight("R", R, m, definite=True)
    N = np.zeros((n, m)) if (checked := cross_term(N, Q, R)) is None else checked
    M, (units, _) = matrix_balance(
        np.block([[A, B], [np.zeros((m, n + m))]]), permute=False, separate=True
    )
    root = semidefinite_root(np.block([[Q, N], [N.T, R]])[None])[0].T * units
    doublings = max(0, math.ceil(math.log2(2 * dt * np.linalg.norm(M, 1) + 1e-300)))
    step = dt / 2**doublings
    nodes, shares = np.polynomial.legendre.leggauss(8)
    flows = expm(M * (step * (nodes[:, None, None] + 1) / 2))
    root = np.vstack(list(np.sqrt(step * shares / 2)[:, None, None] * root @ flows))
    for k in range(doublings):
        root = np.linalg.qr(np.vstack((root, root @ expm(M * step * 2**k))), mode="r")
    W = (root / units).T @ (root / units)
    return W[:n, :n], W[n:, n:], W[:n, n:]
