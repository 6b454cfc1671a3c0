"""The steady states that hold set points."""

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, equilibration
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.plants.lifting import full_structure
from bisimlqr.plants.stacks import Stacks, replace_unchecked
from bisimlqr.structure.structure import Signal

_SINGULAR = 1e-11  # a singular value of an equilibrated matrix, over the largest


def steady_states(tasks: Stacks) -> Array:
    """Tasks × (states and actuators) × set points: the cheapest x, u with x = Ax + Bu, Hx = r."""
    return steady_paths(tasks)[0]


def steady_paths(tasks: Stacks) -> tuple[Array, Array]:
    """`steady_states`, and tasks × states × set points: how far positions travel in each step.

    They travel only if a tracked signal is their speed. An integrated signal without a set point
    stays at 0, if the inputs can hold that too.
    """
    structure, plants = full_structure(tasks), tasks._plants
    tracked = [structure.sensor_for(signal) for signal in structure.tracked]
    summed = dict.fromkeys(map(structure.sensor_for, structure.integrated))
    others = [signal for signal in summed if signal.kind != "memory" and signal not in tracked]
    n, t = plants.n_states, len(tracked)
    for signals in [[*tracked, *others]] + [tracked] * bool(others):
        steady, held = _cheapest(plants, signal_matrix(plants, signals), t)
        if held.all():
            return steady, np.zeros((len(plants), n, t))
    steady, moved = _cheapest(
        *_with_travel(plants, signal_matrix(plants, [*tracked, *others]), t), t
    )
    if moved.all():
        return np.delete(steady, slice(n, 2 * n), axis=1), steady[:, n : 2 * n]
    remedy = "Track at most one signal for each input."
    if t <= plants.n_inputs:
        remedy = (
            "At rest, and while any position moves steadily, it is 0 or follows from the others."
        )
    raise InvalidTaskError(
        f"Task {quote(tasks.names[held.argmin()])}: {counted(plants.n_inputs, 'input')} cannot "
        f"hold {listing(tasks._names.of(tracked))} at any set point that is asked for. " + remedy
    )


def _with_travel(plants: Stacks, H: Array, n_tracked: int) -> tuple[Stacks, Array]:
    """Plants whose steady states (x, δ) solve x + δ = Ax + Bu and δ = Aδ; and their H.

    Then x + tδ is a steady path. No tracked signal may travel along it.
    """
    n, zeros = plants.n_states, np.zeros_like(plants.A)
    A = np.block([[plants.A, zeros - np.eye(n)], [zeros, plants.A]])
    B, N, Q = (
        np.pad(X, ((0, 0), (0, n), (0, k)))
        for X, k in ((plants.B, 0), (plants.N, 0), (plants.Q, n))
    )
    both = np.block([[H, np.zeros_like(H)], [np.zeros_like(H[:, :n_tracked]), H[:, :n_tracked]]])
    return replace_unchecked(plants, A=A, B=B, Q=Q, _N=N), both


def signal_matrix(plants: Stacks, signals: list[Signal]) -> Array:
    """The stack H that gives these states and outputs from the plant's state."""
    rows = {"state": np.broadcast_to(np.eye(plants.n_states), plants.A.shape), "output": plants.C}
    return np.stack([rows[kind][:, index] for kind, index in signals], axis=1)


def _cheapest(plants: Stacks, H: Array, n_tracked: int) -> tuple[Array, Mask]:
    """The steady states for the first rows of H, with the others at 0; and which tasks have one."""
    n, m = plants.n_states, plants.n_inputs
    change = plants.A - np.eye(n)
    change[np.abs(change) < 8 * EPS * np.eye(n)] = 0
    M = np.block([[change, plants.B], [H, np.zeros((*H.shape[:2], m))]])
    rows, columns = equilibration(M)
    wanted = rows * np.eye(M.shape[1], n_tracked, -n)
    U, values, Vt = np.linalg.svd(rows * M * columns)
    size = values.shape[1]
    kept = (values > _SINGULAR * values[:, :1])[..., None]
    inverse = Vt[:, :size].mT @ (U.mT[:, :size] / np.where(kept, values[..., None], np.inf))
    steady = inverse @ wanted
    missed = np.abs(rows * M * columns @ steady - wanted).max(axis=1) / np.abs(wanted).max(axis=1)
    # At fast sampling, the rounding of A's diagonal can pass for a way to hold a signal.
    moved = np.abs(inverse[..., :n]) @ np.abs(EPS * rows[:, :n] * (columns.mT * steady)[:, :n])
    held = (missed < 1e-4) & (moved.max(axis=1) < 1e-2 * np.abs(steady).max(axis=1))
    # What the equations leave free lowers the cost. The ridge settles what costs nothing.
    free = Vt.mT * np.pad(~kept.mT, ((0, 0), (0, 0), (0, n + m - size)), constant_values=True)
    W = columns.mT * np.block([[plants.Q, plants.N], [plants.N.mT, plants.R]]) * columns
    ridge = 4 * EPS * W.max(axis=(1, 2), keepdims=True) * np.eye(n + m)
    steady = steady - free @ np.linalg.solve(free.mT @ W @ free + ridge, free.mT @ W @ steady)
    steady[np.abs(steady) < 1e-13 * np.abs(steady).max(axis=1, keepdims=True)] = 0  # rounding
    return columns.mT * steady, held.all(axis=1)
