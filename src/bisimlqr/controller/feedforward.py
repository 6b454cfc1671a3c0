"""The steady states that hold set points, and the feedforward that a fleet takes from them."""

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Index, Mask, equilibration
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.plants.lifting import full_structure, schedule_values
from bisimlqr.plants.stacks import Stacks, rows_at, shares
from bisimlqr.structure.lift import sensor_matrix
from bisimlqr.structure.structure import Signal

_SINGULAR = 1e-11  # a singular value of an equilibrated matrix, over the largest


def feedforward(tasks: Stacks, labels: Index) -> Array:
    """Groups × terms × (sensors and actuators) × set points: the steady values per set point.

    They are the mean over each group's tasks, or with a schedule their least-squares fit.
    """
    structure, plants, steady = full_structure(tasks), tasks._plants, steady_states(tasks)
    n, factors = plants.n_states, structure.factors(schedule_values(tasks, structure))
    sensors = sensor_matrix(plants.C, structure, n) @ steady[:, :n]
    each = np.concatenate((sensors, steady[:, n:]), axis=1)
    groups = (np.flatnonzero(labels == group) for group in range(labels.max() + 1))
    constant = structure.schedule._constant if structure.schedule else np.ones(1)
    fits = np.array(
        [_fit(each[k], factors[k], shares(rows_at(tasks, k)), constant) for k in groups]
    )
    # Rounding must not move the point at which an integrator comes to rest.
    for column, signal in enumerate(map(structure.sensor_for, structure.tracked)):
        if signal in structure.sensors:
            row = structure.sensors.index(signal)
            fits[:, :, row] = 0
            fits[:, :, row, column] = constant
    return fits


def _fit(values: Array, factors: Array, weights: Array, constant: Array) -> Array:
    """Least squares about the mean, so that a term which no task determines adds nothing."""
    flat, roots = values.reshape(len(values), -1), np.sqrt(weights)[:, None]
    mean, centre = weights @ flat, weights @ factors
    spread = (factors - centre) * roots
    slopes = np.linalg.pinv(np.where(np.abs(spread) > 1e-12, spread, 0), rtol=1e-9)
    slopes = slopes @ ((flat - mean) * roots)
    return (slopes + np.outer(constant, mean - centre @ slopes)).reshape(-1, *values.shape[1:])


def steady_states(tasks: Stacks) -> Array:
    """Tasks × (states and actuators) × set points: the cheapest x and u with x = Ax + Bu, Hx = r.

    An integrated signal without a set point stays at 0, if the inputs can hold that too.
    """
    structure, plants = full_structure(tasks), tasks._plants
    tracked = [structure.sensor_for(signal) for signal in structure.tracked]
    summed = dict.fromkeys(map(structure.sensor_for, structure.integrated))
    others = [signal for signal in summed if signal.kind != "memory" and signal not in tracked]
    steady, held = _cheapest(plants, signal_matrix(plants, [*tracked, *others]), len(tracked))
    if others and not held.all():
        steady, held = _cheapest(plants, signal_matrix(plants, tracked), len(tracked))
    if not held.all():
        remedy = "Track at most one signal for each input."
        if len(tracked) <= plants.n_inputs:
            remedy = (
                "At rest, such a signal is 0 or follows from the others, as a speed is 0 wherever "
                "the position is a state too."
            )
        raise InvalidTaskError(
            f"Task {quote(tasks.names[held.argmin()])}: {counted(plants.n_inputs, 'input')} cannot "
            f"hold {listing(tasks._names.of(tracked))} at any set point that is asked for. "
            + remedy
        )
    return steady


def signal_matrix(plants: Stacks, signals: list[Signal]) -> Array:
    """The stack H that gives these states and outputs from the plant's state."""
    rows = {"state": np.broadcast_to(np.eye(plants.n_states), plants.A.shape), "output": plants.C}
    return np.stack([rows[kind][:, place] for kind, place in signals], axis=1)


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
