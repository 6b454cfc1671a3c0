"""One step of a controller, with set points, limits and anti-windup, as its C header has it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index
from bisimlqr.tasks.structure import Structure
from bisimlqr.tasks.wiring import Wiring, wiring_of


class Tables(NamedTuple):
    """What a controller takes from its fleet, beside the gain. None where it needs none."""

    feedforward: Array | None = None
    anti_windup: Array | None = None


class Law(NamedTuple):
    """A stack of controllers, each with its group and its schedule's values filled in.

    With s = (y, z), the wiring's demand becomes w = G·(s − s̄) + ū, where s̄ and ū are the steady
    values for the set points r. The actuators get u = clip(w), and z⁺ gains L·(u − w).
    """

    wiring: Wiring
    limits: Array  # low and high × actuators
    dt: Array
    G: Array
    steady: Array  # s̄ and ū for each set point
    L: Array

    @np.errstate(over="ignore", invalid="ignore")
    def step(self, z: Array, y: Array, r: Array) -> tuple[Array, Array]:
        """The inputs u and the next memory, with a row for each controller."""
        wiring, m = self.wiring, self.limits.shape[1]
        steady = np.matvec(self.steady, r)
        errors = np.concatenate((y, z), axis=1) - steady[:, :-m]
        w = np.matvec(self.G, errors)
        demands = w[:, :m] + steady[:, -m:]
        w[:, :m] = u = np.minimum(np.maximum(demands, self.limits[0]), self.limits[1])
        after = z @ wiring.kept.T + w @ wiring.stored.T + self.dt * (errors @ wiring.summed.T)
        return u, after + np.matvec(self.L, u - demands)


def law_at(
    structure: Structure, gains: Array, tables: Tables, groups: Index, values: Array, dt: ArrayLike
) -> Law:
    """The law for each of these groups, at the row of the schedule's values that goes with it."""
    count, m, size = len(groups), gains.shape[1] - structure.order, structure.n_memory
    wiring, s = wiring_of(structure, m), len(structure.sensors)
    factors: Array = np.ones((count, 1))
    cells = np.zeros(count, np.intp)
    if (schedule := structure.schedule) and schedule.degree:
        factors = schedule.factors(values)
        side, d = cells_per_variable(structure, tables), len(schedule.names)
        places = ((factors[:, 1 : 1 + d] + 1) * side / 2).clip(0, side - 1).astype(np.intp)
        cells = np.ravel_multi_index(tuple(places.T), (side,) * d)
    terms = gains.reshape(*gains.shape[:2], structure.n_terms, -1)[groups]
    G = -np.einsum("kt,kitj->kij", factors, terms) @ wiring.columns
    steady, L = np.zeros((count, s + size + m, len(structure.tracked))), np.zeros((count, size, m))
    if tables.feedforward is not None:
        rows = np.einsum("kt,ktij->kij", factors, tables.feedforward[groups])
        steady = steady_signals(structure, m) @ rows
    if tables.anti_windup is not None:
        L[:, structure.corrected] = tables.anti_windup[groups, cells]
    limits = np.transpose(structure.saturation or [(-np.inf, np.inf)] * m)
    return Law(wiring, limits, np.reshape(dt, (-1, 1)), G, steady, L)


def steady_signals(structure: Structure, n_actuators: int) -> Array:
    """The matrix from the steady (y, u) to the steady (y, z, u). Delayed inputs rest at u."""
    s, m = len(structure.sensors), n_actuators
    rows, memory = np.eye(s + m), np.zeros((structure.n_memory, s + m))
    memory[structure.queue] = np.tile(rows[s:], (structure.delay, 1))
    return np.vstack((rows[:s], memory, rows[s:]))


def cells_per_variable(structure: Structure, tables: Tables) -> int:
    """Into how many parts the table of anti-windup gains cuts each variable's range."""
    if tables.anti_windup is None or not structure.schedule:
        return 1
    cells: int = tables.anti_windup.shape[1]
    return round(math.pow(cells, 1 / len(structure.schedule.names)))
