"""The Lyapunov equations of a stack of closed loops."""

import numpy as np

from bisimlqr._support.arrays import EPS, Array, spectral_radius, symmetric
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.tasks.task_set import TaskSet

# A pole on the unit circle can be computed a few roundings inside it.
STABLE_BELOW = 1 - 32 * EPS


def close_loops(
    tasks: TaskSet, K: Array, lyapunov: LyapunovSolver
) -> tuple[Array, Array, Array, Array]:
    """F, ρ(F), P and Σ under one gain or a gain per task. P and Σ are NaN where ρ ≥ 1.

    Stability is decided by ρ alone: an unstable loop's Lyapunov equation has a solution too,
    and its trace can be positive.
    """
    F = tasks.A - tasks.B @ K
    radii = spectral_radius(F)
    loops = np.concatenate((F.mT, F))
    weights = np.concatenate((tasks.Q + K.mT @ tasks.R @ K, tasks.sigma0))
    if radii.max() < STABLE_BELOW:
        X = lyapunov.solve_stack(loops, weights)
    else:
        X = np.full(loops.shape, np.nan)
        stable = np.tile(radii < STABLE_BELOW, 2)
        if stable.any():
            X[stable] = lyapunov.solve_stack(loops[stable], weights[stable])
    X = symmetric(X)
    return F, radii, X[: len(F)], X[len(F) :]
