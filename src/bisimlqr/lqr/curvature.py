"""Second derivatives of the costs. A gain is flattened row by row."""

import numpy as np

from bisimlqr._support.arrays import EPS, Array, symmetric
from bisimlqr.lqr.evaluation import Evaluation


def gauss_newton(point: Evaluation, weights: Array) -> Array:
    """2·Σᵢ wᵢ·Hᵢ ⊗ Σᵢ: positive definite, and the Hessian itself wherever every E is 0."""
    n_tasks, m, n = point.E.shape
    blocks = (2 * weights * point.H.reshape(n_tasks, -1).T) @ point.sigma.reshape(n_tasks, -1)
    metric: Array = blocks.reshape(m, m, n, n).transpose(0, 2, 1, 3).reshape(m * n, m * n)
    return metric


def whitening(metric: Array) -> Array:
    """T with TᵀGT = I for the metric G, whatever the units of the gain's entries.

    It has no column for a direction in which G is zero but for rounding: no cost feels that one.
    """
    usable = (metric.diagonal() > 0) & np.isfinite(metric).all(axis=0)
    scale = 1 / np.sqrt(metric.diagonal()[usable])
    values, vectors = np.linalg.eigh(metric[usable][:, usable] * scale * scale[:, None])
    felt = values > 4 * EPS * values.max(initial=0)
    T = np.zeros((len(metric), felt.sum()))
    T[usable] = scale[:, None] * vectors[:, felt] / np.sqrt(values[felt])
    return T


def whitened_gradient(point: Evaluation) -> tuple[Array, Array]:
    """Coordinates T in which the Gauss–Newton metric is I, and the mean gradient in them."""
    T = whitening(gauss_newton(point, np.full(len(point.costs), 1 / len(point.costs))))
    return T, T.T @ point.gradients.mean(axis=0).ravel()


def hessian_products(point: Evaluation, direction: Array) -> Array:
    """∇²Jᵢ applied to one change of the gain, for each task: two Lyapunov equations apiece."""
    B, F, sigma = point.tasks.B, point.F, point.sigma
    sources = np.concatenate((direction.T @ point.E, -2 * B @ direction @ sigma @ F.mT))
    changes = point.lyapunov.solve_stack(np.concatenate((F.mT, F)), symmetric(sources))
    d_P, d_sigma = changes[: len(F)], changes[len(F) :]
    products: Array = 2 * (point.H @ direction - B.mT @ d_P @ F) @ sigma + point.E @ d_sigma
    return products


def hessians(point: Evaluation) -> Array:
    """∇²Jᵢ of each task, as N × mn × mn."""
    n_tasks, m, n = point.E.shape
    columns = [hessian_products(point, unit) for unit in np.eye(m * n).reshape(-1, m, n)]
    return symmetric(np.stack(columns, axis=-1).reshape(n_tasks, m * n, m * n))
