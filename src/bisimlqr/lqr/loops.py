"""The costs of a stack of closed loops, each in coordinates where they can be computed."""

import functools
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, finite, inner, spectral_radius, symmetric
from bisimlqr._support.batches import put
from bisimlqr.lyapunov.auto import PLAIN, AutoLyapunov
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.lyapunov.bases import schur_bases
from bisimlqr.tasks.stacks import cross_terms, in_coordinates
from bisimlqr.tasks.task_set import TaskSet

# A pole on the unit circle can be computed a few roundings inside it.
STABLE_BELOW = 1 - 32 * EPS
_CANCELLING = 1e3


class Closed(NamedTuple):
    """`Evaluation`'s figures for the state gain G. They are NaN, and the cost ∞, where ρ ≥ 1."""

    F: Array
    radii: Array
    P: Array
    sigma: Array
    BP: Array  # BᵀP
    E: Array
    costs: Array
    gradients: Array


@np.errstate(all="ignore")
def close_loops(tasks: TaskSet, G: Array, lyapunov: LyapunovSolver, turns: int = 3) -> Closed:
    """Close each loop, with one gain or a gain per task.

    A gain that tells nearly equal modes apart is large, and merely rounding A − BG then spoils
    the cost. In the Schur basis of that loop its large entries stand apart from its small ones.
    That basis is known only to half the digits, so it may take several `turns` to find.
    """
    loops = _close(tasks, G, lyapunov)
    sound = is_sound(loops.P, loops.sigma)
    if np.count_nonzero(sound) == len(sound) or not turns or lyapunov is PLAIN:
        return loops
    hard = ~sound & _maybe_stable(loops)
    if not hard.any():
        return loops
    T, inverse = schur_bases(loops.F[hard], loops.sigma[hard])
    gains = G[hard] if G.ndim == 3 else G
    _, radii, P, sigma, BP, E, costs, gradients = close_loops(
        in_coordinates(tasks[hard], T, inverse), gains @ T, lyapunov, turns - 1
    )
    P, sigma = symmetric(inverse.mT @ P @ inverse), symmetric(T @ sigma @ T.mT)
    put(
        loops,
        hard,
        Closed(loops.F[hard], radii, P, sigma, BP @ inverse, E @ inverse, costs, gradients @ T.mT),
    )
    return loops


def is_sound(P: Array, sigma: Array) -> Mask:
    """Whether tr(PΣ) is no small difference of large terms. The ratio has no units."""
    return np.asarray((P * sigma).reshape(len(P), -1) @ _diagonal_less_all(P.shape[-1]) <= 0.0)


@functools.cache
def _diagonal_less_all(n: int) -> Array:
    return (np.eye(n) - _CANCELLING).ravel()


def _close(tasks: TaskSet, G: Array, lyapunov: LyapunovSolver) -> Closed:
    """Stability is decided by ρ alone: an unstable loop's equation has a solution too."""
    F, RG = tasks.A - tasks.B @ G, tasks.R @ G
    radii = spectral_radius(F)
    loops = np.concatenate((F.mT, F))
    weight = tasks.Q + G.mT @ RG
    if (N := cross_terms(tasks)) is not None:
        weight, RG = weight - 2 * symmetric(N @ G), RG - N.mT
    weights = np.concatenate((weight, tasks.sigma0))
    stable = radii < STABLE_BELOW
    if np.count_nonzero(stable) == len(stable):
        X = lyapunov.solve_stack(loops, weights)
    else:
        X = np.full(loops.shape, np.nan)
        stable = np.tile(stable, 2)
        if stable.any():
            X[stable] = lyapunov.solve_stack(loops[stable], weights[stable])
    X = X if type(lyapunov) is AutoLyapunov else symmetric(X)  # whose answers are so already
    P, sigma = X[: len(F)], X[len(F) :]
    BP = tasks.B.mT @ P
    E = 2.0 * (RG - BP @ F)
    costs = inner(P, tasks.sigma0)
    if np.count_nonzero(costs >= 0.0) < len(costs):
        # Q may be indefinite by rounding. A clearly negative cost is a failed solve.
        noise = 1e-8 * inner(np.abs(tasks.Q), np.abs(sigma))
        costs = np.where(costs >= -noise, costs.clip(min=0), np.inf)
    return Closed(F, radii, P, sigma, BP, E, costs, E @ sigma)


def _maybe_stable(loops: Closed) -> Mask:
    """Rounding can move the poles by the root of eps times the largest product FᵢⱼFⱼᵢ."""
    doubt = np.sqrt(EPS * inner(np.abs(loops.F), np.abs(loops.F.mT)))
    return (loops.radii < STABLE_BELOW + np.where(doubt > 1e-5, doubt, 0)) & finite(loops.F)
