"""Second derivatives of the costs. A gain is flattened row by row."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import EPS, Array, inner, symmetric
from bisimlqr._support.checks import check_kind
from bisimlqr._support.cholesky import inverse_root
from bisimlqr._support.matrices import gain_shaped, real_array
from bisimlqr.lqr.descent import whitenings
from bisimlqr.lqr.evaluation import Evaluation, require_stable
from bisimlqr.lqr.loops import is_well_conditioned
from bisimlqr.lqr.realization import invariant_directions
from bisimlqr.lyapunov.auto import DRAFT, AutoLyapunov
from bisimlqr.lyapunov.base import solutions
from bisimlqr.plants.stacks import (
    gain_slopes,
    noise_matrices,
    output_covariances,
    shares,
    state_gain,
    within_mask,
)

_QUICK = 0.984  # the radius up to which about a dozen powers of F suffice


def gauss_newton(point: Evaluation, weights: Array) -> Array:
    """2·Σᵢ wᵢ·Hᵢ ⊗ CᵢΣᵢCᵢᵀ on the free entries: the Hessian itself wherever every E is 0."""
    n_tasks, m, p = point.gradients.shape
    spreads = output_covariances(point.tasks, point.sigma).reshape(n_tasks, -1)
    blocks = (2 * weights * point.H.reshape(n_tasks, -1).T) @ spreads
    metric: Array = blocks.reshape(m, m, p, p).transpose(0, 2, 1, 3).reshape(m * p, m * p)
    free = point.tasks.mask.ravel()
    return metric if free.all() else metric * free * free[:, None]


def whitening(metric: Array) -> Array:
    """T with TᵀGT = I for the metric G, whatever the units of the gain's entries.

    It has no column for a direction in which G is zero but for rounding: no cost feels that one.
    """
    usable = (metric.diagonal() > 0) & np.isfinite(metric).all(axis=0)
    T = np.zeros((len(metric), usable.sum()))
    T[usable] = whitenings(metric[usable][:, usable], 4 * EPS)
    return T[:, T.any(axis=0)]


@np.errstate(all="ignore")
def step_weights(point: Evaluation) -> tuple[Array, Array]:
    """L and M for which ‖Lᵢ·∇J·Mᵢ‖²_F is what a Gauss–Newton step promises task i, mask aside."""
    spreads = output_covariances(point.tasks, point.sigma)
    return inverse_root(point.H, point.tasks.R, 1) / 2, whitenings(spreads, 1e-14)


def whitened_gradient(point: Evaluation) -> tuple[Array, Array]:
    """Coordinates T in which the Gauss–Newton metric is I, and the mean gradient in them."""
    metric = gauss_newton(point, shares(point.tasks))
    T = whitening(metric)
    if point.tasks._structure.order:  # the Hessian is singular along changes of coordinates
        idle = invariant_directions(point.tasks, point.gain) @ metric @ T
        idle /= np.linalg.norm(idle, axis=1, keepdims=True).clip(min=1e-300)
        _, values, basis = np.linalg.svd(idle)
        T = T @ basis[np.count_nonzero(values > 1e-8) :].T
    return T, T.T @ point.mean_gradient.ravel()


def hessian_products(evaluation: Evaluation, direction: ArrayLike) -> Array:
    """Each task's Hessian ∇²Jᵢ applied to a change of the gain, exactly.

    Parameters
    ----------
    evaluation : Evaluation
        Under a gain that stabilises every task.
    direction : array_like
        In the shape of a gain, or one such for each task. Entries outside a mask are ignored.

    Returns
    -------
    ndarray
        In the shape of ``evaluation.gradients``.

    Examples
    --------
    >>> point = bl.evaluate([bl.Task(0, 1, 1, 1)], 0)  # J = (1 + K²)/(1 − K²)
    >>> bl.hessian_products(point, 1)
    array([[[4.]]])
    """
    require_stable(check_kind("evaluation", evaluation, Evaluation), "A Hessian")
    tasks, shape = evaluation.tasks, evaluation.gradients.shape
    V = real_array("The direction", direction)
    if V.shape != shape:
        V = gain_shaped("The direction", V, (shape[1], shape[2]), outputs=tasks.restricted)
    return hessian_operator(evaluation)(V)


def hessian_operator(point: Evaluation) -> Callable[[Array], Array]:
    """A function that applies each task's ∇²Jᵢ to a change of the gain, by two Lyapunov solves."""
    tasks, F, sigma = point.tasks, point.F, point.sigma
    solve, moved, noise = _solver(point), sigma @ F.mT, noise_matrices(tasks)
    if noise:
        D, M = noise
        L = M - tasks.B @ (point.gain @ D)

    def products(change: Array) -> Array:
        change = within_mask(tasks, change)
        V = state_gain(tasks, change)
        push = V @ moved + change @ D @ L.mT if noise else V @ moved
        changes = solve(symmetric(np.concatenate((V.mT @ point.E, -2 * tasks.B @ push))))
        d_BP, d_sigma = tasks.B.mT @ changes[: len(F)], changes[len(F) :]
        product = gain_slopes(tasks, 2 * (point.H @ V - d_BP @ F) @ sigma + point.E @ d_sigma)
        if not noise:
            return product
        return product + within_mask(tasks, 2 * (point.H @ change @ D - d_BP @ L) @ D.mT)

    return products


def _solver(point: Evaluation) -> Callable[[Array], Array]:
    """A solver for the equations of P and Σ. It keeps the powers of F where they will do."""
    F, N, n = point.F, *point.F.shape[:2]
    benign = point.radii.max() <= _QUICK and is_well_conditioned(point.P, point.sigma).all()
    benign = benign and isinstance(point.lyapunov, AutoLyapunov) and n > 5 and F.size < 2**20
    general = functools.partial(solutions, point.lyapunov, np.concatenate((F.mT, F)))
    if not (benign or (point.lyapunov is DRAFT and F.size < 2**12)):
        return general
    powers: list[Array] = []
    # As in `doubling`. The radius alone would miss how long repeated poles linger.
    while (size := inner(F, F).max()) > EPS**2 and len(powers) < 64:
        if size > 1e150:  # rounding has made the powers of a draft grow
            return general
        powers.append(np.concatenate((F.mT, F, F.mT)))
        F = F @ F

    def solve(X: Array) -> Array:
        for power in powers:
            X += power[: 2 * N] @ X @ power[N:]
        return X

    return solve


def hessians(point: Evaluation) -> Array:
    """∇²Jᵢ of each task, as N × mp × mp."""
    n_tasks, m, n = point.gradients.shape
    columns = list(map(hessian_operator(point), np.eye(m * n).reshape(-1, m, n)))
    return symmetric(np.stack(columns, axis=-1).reshape(n_tasks, m * n, m * n))
