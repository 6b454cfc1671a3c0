"""The costs of a stack of closed loops, each in coordinates where they can be computed."""

import functools
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import (
    EPS,
    Array,
    Mask,
    finite,
    inner,
    spectral_radius,
    symmetric,
    trace,
)
from bisimlqr._support.batches import put
from bisimlqr._support.compensated import sum_of_products
from bisimlqr.lyapunov.auto import AUTO, DRAFT, PLAIN
from bisimlqr.lyapunov.base import LyapunovSolver, solutions
from bisimlqr.lyapunov.bases import has_large_cycles, in_basis, schur_bases
from bisimlqr.plants.stacks import (
    gain_slopes,
    in_coordinates,
    noise_matrices,
    replace_unchecked,
    state_gain,
    within_mask,
)
from bisimlqr.tasks.task_set import TaskSet

# A pole on the unit circle can be computed a few roundings inside it.
STABLE_BELOW = 1 - 32 * EPS
_CANCELLING = 1e3
_TURNS = 3  # changes of basis: each is known only to half the digits, so one may not do


class Closed(NamedTuple):
    """`Evaluation`'s figures for the state gain G.

    They are NaN, and the cost ∞, where ρ ≥ 1 and also where no solve passed its check. So only
    `radii` tells whether a loop is stable. A draft has no radii.
    """

    F: Array
    radii: Array
    P: Array
    sigma: Array
    BP: Array  # BᵀP
    E: Array
    costs: Array
    gradients: Array


@np.errstate(all="ignore")
def close_loops(tasks: TaskSet, G: Array, lyapunov: LyapunovSolver) -> Closed:
    """Close each loop, with one gain or a gain per task.

    In a companion form, or under the large gain that tells nearly equal modes apart, merely
    rounding A − BG can spoil the poles and the cost. Such loops are redone in their Schur basis,
    where large entries stand apart from small ones.
    """
    return _close_checked(tasks, G, tasks.A - tasks.B @ G, lyapunov, _TURNS)


@np.errstate(all="ignore")
def close_output_loops(tasks: TaskSet, K: Array, lyapunov: LyapunovSolver) -> Closed:
    """`close_loops` under u = −Ky. The gradients are with respect to the free entries of K.

    The sensors' noise w reaches the input as −KDw, and so the state as Lw with L = M − BKD.
    That adds LLᵀ to Σ₀.
    """
    G = state_gain(tasks, K)
    if not tasks.restricted:
        return close_loops(tasks, G, lyapunov)
    if not (noise := noise_matrices(tasks)):
        loops = close_loops(tasks, G, lyapunov)
        return loops._replace(gradients=gain_slopes(tasks, loops.gradients))
    D, M = noise
    KD = K @ D
    L, RKD = M - tasks.B @ KD, tasks.R @ KD
    loops = close_loops(replace_unchecked(tasks, sigma0=tasks.sigma0 + L @ L.mT), G, lyapunov)
    through_noise = within_mask(tasks, 2 * (RKD - loops.BP @ L) @ D.mT)
    return loops._replace(
        costs=loops.costs + inner(KD, RKD),
        gradients=gain_slopes(tasks, loops.gradients) + through_noise,
    )


def _close_checked(
    tasks: TaskSet, G: Array, F: Array, lyapunov: LyapunovSolver, turns: int
) -> Closed:
    """`_close`, and up to `turns` times again in a Schur basis for the ill-conditioned loops."""
    loops = _close(tasks, G, F, lyapunov)
    sound = is_well_conditioned(loops.P, loops.sigma)
    if np.count_nonzero(sound) == len(sound) or lyapunov is PLAIN:
        return loops
    if lyapunov is DRAFT:
        if (hard := ~sound & np.isfinite(loops.costs)).any():
            put(loops, hard, close_loops(tasks[hard], G[hard] if G.ndim == 3 else G, AUTO))
        return loops
    hard = ~sound & _maybe_stable(F, loops.radii)
    if not turns or not hard.any():
        return _without_failures(loops)
    tasks, G, F = tasks[hard], G[hard] if G.ndim == 3 else G, F[hard]
    T, inverse = schur_bases(F, loops.sigma[hard])
    turned = in_basis(F, T, inverse)
    if turns == _TURNS:
        turned += inverse @ lost_in_rounding(tasks, G, F) @ T
    _, radii, P, sigma, BP, E, costs, gradients = _close_checked(
        in_coordinates(tasks, T, inverse), sum_of_products((G, T)), turned, lyapunov, turns - 1
    )
    P, sigma = symmetric(inverse.mT @ P @ inverse), symmetric(T @ sigma @ T.mT)
    put(loops, hard, Closed(F, radii, P, sigma, BP @ inverse, E @ inverse, costs, gradients @ T.mT))
    return loops


def lost_in_rounding(tasks: TaskSet, G: Array, F: Array) -> Array:
    """A − BG − F, where F is A − BG as it was rounded."""
    identity = np.eye(F.shape[-1])
    return sum_of_products((tasks.A, identity), (-tasks.B, G), (-F, identity))


def is_well_conditioned(P: Array, sigma: Array) -> Mask:
    """Whether tr(PΣ) is positive, and no small difference of large terms. This has no units."""
    n, terms = P.shape[-1], (P * sigma).reshape(len(P), -1)
    diagonal, whole = _summing(n)
    return np.asarray(np.abs(terms @ diagonal) <= terms @ whole)


@functools.cache
def _summing(n: int) -> tuple[Array, Array]:
    """Weights that sum a flat matrix's diagonal, and all its entries times `_CANCELLING`."""
    return np.eye(n).ravel(), np.full(n * n, _CANCELLING)


def _close(tasks: TaskSet, G: Array, F: Array, lyapunov: LyapunovSolver) -> Closed:
    """Solve for P and Σ. Only ρ decides stability, since an unstable loop has a solution too."""
    RG = tasks.R @ G
    # A draft is spared the poles: its series has no sum unless the powers of F vanish.
    radii = np.zeros(len(F)) if lyapunov is DRAFT else spectral_radius(F)
    loops = np.concatenate((F.mT, F))
    weight = tasks.Q + G.mT @ RG
    if (N := tasks._N) is not None:
        weight, RG = weight - 2 * symmetric(N @ G), RG - N.mT
    weights = np.concatenate((weight, tasks.sigma0))
    stable = radii < STABLE_BELOW
    if np.count_nonzero(stable) == len(stable):
        X = solutions(lyapunov, loops, weights)
    else:
        X = np.full(loops.shape, np.nan)
        stable = np.tile(stable, 2)
        if stable.any():
            X[stable] = solutions(lyapunov, loops[stable], weights[stable])
    P, sigma = X[: len(F)], X[len(F) :]
    BP = tasks.B.mT @ P
    E = 2.0 * (RG - BP @ F)
    costs = inner(P, tasks.sigma0)
    if np.count_nonzero(costs >= 0.0) < len(costs):
        # Q may be indefinite by rounding. A clearly negative cost is a failed solve.
        noise = 1e-8 * inner(np.abs(tasks.Q), np.abs(sigma))
        costs = np.where(costs >= -noise, costs.clip(min=0), np.inf)
    return Closed(F, radii, P, sigma, BP, E, costs, E @ sigma)


def _without_failures(loops: Closed) -> Closed:
    """Erase every figure of a loop for which P or Σ could not be found."""
    failed = np.isinf(loops.costs) | ~(trace(loops.sigma) >= 0)
    loops.costs[failed] = np.inf
    for figure in loops.P, loops.sigma, loops.BP, loops.E, loops.gradients:
        figure[failed] = np.nan
    return loops


def _maybe_stable(F: Array, radii: Array) -> Mask:
    """Which loops are stable, or outside the circle by no more than rounding may explain."""
    # Rounding moves a double pole by the root of eps times the largest product FᵢⱼFⱼᵢ.
    reach = np.sqrt(EPS * inner(np.abs(F), np.abs(F.mT)))
    reach[reach <= 1e-5] = 0
    # It moves a larger cluster further, and how far shows when F is rounded in another way.
    if (rows := (radii >= STABLE_BELOW) & has_large_cycles(F)).any():
        reach[rows] += 1e3 * np.abs(spectral_radius(F[rows].mT * (1 + 8 * EPS)) - radii[rows])
    return np.asarray((radii < STABLE_BELOW + reach) & finite(F))
