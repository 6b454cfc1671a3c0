"""Second derivatives of the costs. A gain is flattened row by row."""

import numpy as np

from bisimlqr._support.arrays import Array, symmetric
from bisimlqr.lqr.evaluation import Evaluation


def gauss_newton(point: Evaluation, weights: Array) -> Array:
    """2·Σᵢ wᵢ·Hᵢ ⊗ Σᵢ: positive definite, and the Hessian itself wherever every E is 0."""
    n_tasks, m, n = point.E.shape
    blocks = (2 * weights * point.H.reshape(n_tasks, -1).T) @ point.sigma.reshape(n_tasks, -1)
    metric: Array = blocks.reshape(m, m, n, n).transpose(0, 2, 1, 3).reshape(m * n, m * n)
    return metric


def whitening(metric: Array) -> Array:
    """T with TᵀGT = I for the metric G, whatever the units of the gain's entries."""
    scale = 1 / np.sqrt(metric.diagonal())
    values, vectors = np.linalg.eigh(metric * np.outer(scale, scale))
    T: Array = scale[:, None] * vectors / np.sqrt(values.clip(min=1e-15 * values[-1]))
    return T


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
