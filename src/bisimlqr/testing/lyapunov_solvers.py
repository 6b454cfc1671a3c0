"""The conformance check of a `LyapunovSolver`."""

import numpy as np

from bisimlqr._support.arrays import EPS, Array, frobenius, symmetric
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.registry import resolve
from bisimlqr.testing.examples import Source, companion_fleets, stable
from bisimlqr.testing.reference import lyapunov, precise_lyapunov
from bisimlqr.testing.trial import Trial, examples


def check_lyapunov_solver(solver: str | LyapunovSolver, *, max_examples: int | None = None) -> None:
    """Check that a solver finds X = W + FXFᵀ as accurately as the equation's condition allows.

    The answers are compared with SciPy's, on stacks of up to 8 states and for indefinite W too.
    On companion forms with poles near 1, `solve_stack` may be inaccurate, but it must not raise,
    and `solve` must agree with an answer in high precision.

    Parameters
    ----------
    solver : str or LyapunovSolver
    max_examples : int, optional
        The number of stacks; usually 100.
    """
    solver = resolve(LyapunovSolver, solver)
    trial = Trial(solver)
    for subject, source in examples(solver, max_examples, usual=100):
        F, W = _equations(source)
        with trial.on(F=F, W=W):
            X = subject.solve_stack(F, W)
            trial.require(
                isinstance(X, np.ndarray) and X.shape == F.shape and X.dtype == np.float64,
                "return a float64 array with the shape of F",
            )
        with trial.on(F=F, W=W):
            for k in range(len(F)):
                expected, allowed = _solution(F[k], W[k])
                error = np.linalg.norm(X[k] - expected)
                trial.require(
                    error <= allowed,
                    "solve X = W + F X F'",
                    f"X[{k}] is {error:.3g} from SciPy's, and rounding explains {allowed:.3g}",
                )
    for tasks in companion_fleets():
        F, W = tasks.A.copy(), tasks.sigma0.copy()
        with trial.on(F=F, W=W):
            expected = np.array(list(map(precise_lyapunov, F, W)))
            error = (frobenius(solver.solve(F, W) - expected) / frobenius(expected)).max()
            trial.require(
                error <= 1e-6, "solve a companion form", f"X is off by {error:.3g} of its size"
            )


def _equations(source: Source) -> tuple[Array, Array]:
    n, noise = source.pick([1, 2, 3, 4, 6, 8]), source.noise(source.pick([1, 2, 4]), 1)
    W = noise(n, n)
    W = symmetric(W @ W.mT if source.pick([True, False]) else W)
    return stable(source, noise, n), source.scale() * W


def _solution(F: Array, W: Array) -> tuple[Array, float]:
    """X, and the error of a backward stable method: a multiple of eps times the condition."""
    X, n = lyapunov(F, W), len(F)
    # The map from W to X keeps order, so it has its norm at W = I.
    condition = np.linalg.norm(lyapunov(F, np.eye(n)), 2) * (1 + np.linalg.norm(F) ** 2)
    return X, float(100 * n * EPS * condition * np.linalg.norm(X))
