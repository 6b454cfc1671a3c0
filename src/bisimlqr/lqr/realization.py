"""The coordinates of a controller's own states ξ: balancing them, and adding or dropping some.

The cost does not depend on these coordinates. Where they are balanced, each state is moved by the
noise as much as it matters to the cost, so the last ones are those that can best be spared.
"""

import numpy as np

from bisimlqr._support.arrays import EPS, Array, finite
from bisimlqr._support.cholesky import semidefinite_root
from bisimlqr.lqr.loops import close_output_loops
from bisimlqr.lqr.lqg import lqg_gains
from bisimlqr.lqr.riccati import Optima
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.plants.lifting import at_order
from bisimlqr.plants.stacks import within_mask
from bisimlqr.tasks.task_set import TaskSet


@np.errstate(all="ignore")
def balanced(tasks: TaskSet, gains: Array) -> Array:
    """Each of S gains with ξ balanced in closed loop. The tasks come in S equal runs, one a gain.

    The mean blocks of P and Σ that belong to ξ become one falling diagonal. A gain under which a
    task is unstable stays as it is.
    """
    k, size = tasks._structure.order, len(tasks) // len(gains)
    if not k:
        return gains
    loops = close_output_loops(tasks, gains.repeat(size, axis=0), AUTO)
    moved, felt = (
        X[:, -k:, -k:].reshape(-1, size, k, k).mean(axis=1) for X in (loops.sigma, loops.P)
    )
    known = (finite(moved) & finite(felt))[:, None, None]
    left, right = (
        semidefinite_root(np.where(known, _regular(X), np.eye(k))) for X in (felt, moved)
    )
    _, values, Vt = np.linalg.svd(left.mT @ right)
    T = np.where(known, right @ Vt.mT / np.sqrt(values)[:, None], np.eye(k))
    # The sign of each state is chosen so that it adds to the first input.
    width = tasks.n_outputs // tasks._structure.n_terms
    T *= np.where(gains[:, :1, width - k : width] @ T > 0, -1, 1)
    return transformed(tasks, gains, np.linalg.inv(T), T)


def _regular(X: Array) -> Array:
    """A Gramian that is definite, also where a state is not moved or not felt at all."""
    diagonal = X.diagonal(axis1=1, axis2=2)
    more = np.where(diagonal > 0, 1e3 * EPS * diagonal, 1e-12 * diagonal.max(axis=1, keepdims=True))
    return np.asarray(X + np.where(more > 0, more, 1)[..., None] * np.eye(X.shape[-1]))


def transformed(tasks: TaskSet, gains: Array, left: Array, right: Array) -> Array:
    """The gains for the new states left·ξ, where ξ is `right` times them. The order may change."""
    structure = tasks._structure
    m = tasks.n_inputs - structure.order
    width = tasks.n_outputs // structure.n_terms - structure.order
    rows = np.concatenate((gains[:, :m], left @ gains[:, m:]), axis=1)
    terms = rows.reshape(len(gains), -1, width + structure.order)
    columns = np.concatenate((terms[..., :width], terms[..., width:] @ right), axis=2)
    return columns.reshape(len(gains), rows.shape[1], -1)


def resized(tasks: TaskSet, gains: Array, order: int) -> Array:
    """The gains with their last states dropped, or with more that are neither fed nor used."""
    keep = np.eye(order, tasks._structure.order)
    return transformed(tasks, gains, keep, keep.T)


def balanced_lqg(tasks: TaskSet, optima: Optima) -> tuple[TaskSet, Array]:
    """The fleet at the order of its plants, and each task's LQG controller in balanced form."""
    full = at_order(tasks, tasks.n_states - tasks._structure.n_memory)
    gains = full._structure.constant_gain(lqg_gains(tasks, optima))
    return full, balanced(full, within_mask(full, gains))


def invariant_directions(tasks: TaskSet, gain: Array) -> Array:
    """The k² changes of a gain that only change the coordinates of ξ, each as a flat row."""
    k = tasks._structure.order
    X, same = np.eye(k * k).reshape(-1, k, k), np.eye(k)
    K = np.broadcast_to(gain, (k * k, *gain.shape))
    # This is the derivative of the change to (I + X)ξ, since `transformed` is linear in each side.
    change = transformed(tasks, K, same + X, same) - transformed(tasks, K, same, same + X)
    return np.asarray(change.reshape(k * k, gain.size))
