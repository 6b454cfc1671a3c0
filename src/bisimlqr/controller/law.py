"""One step of a controller, with set points, limits and anti-windup, as its C header has it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index
from bisimlqr.controller.anti_windup import cells_at
from bisimlqr.controller.holding import Hold, hold_gains
from bisimlqr.structure.structure import Structure
from bisimlqr.structure.wiring import Wiring, wiring_of


class Tables(NamedTuple):
    """What a controller takes from its fleet, beside the gain. None where it needs none."""

    feedforward: Array | None = None
    anti_windup: Array | None = None
    set_point_weights: Array | None = None  # groups × set points, unless all are stated


class Law(NamedTuple):
    """A stack of controllers, each with its group and its schedule's values filled in.

    With s = (y, z), the wiring's demand becomes w = G·(s − s̄) + ū, where s̄ and ū are the steady
    values for the weighted set points. The integrators sum the errors from the whole set points.
    The actuators get u = clip(w). Then z⁺ gains L·(u − w), and the integrators may be held.
    """

    wiring: Wiring
    limits: Array  # low and high × controllers × actuators
    dt: Array
    G: Array
    steady: Array  # s̄ and ū for each set point
    weights: Array
    L: Array
    hold: Hold | None

    def select(self, rows: Index) -> "Law":
        """The stack of these controllers."""
        stacks = {key: getattr(self, key)[rows] for key in ("dt", "G", "steady", "weights", "L")}
        hold = self.hold and self.hold.select(rows)
        return self._replace(limits=self.limits[:, rows], hold=hold, **stacks)

    def set_point_gains(self) -> tuple[Array, Array]:
        """What each set point adds to w at the weight 1, and to z⁺ through the integrators."""
        m = self.limits.shape[2]
        on_demands = -self.G @ self.steady[:, :-m]
        on_demands[:, :m] += self.steady[:, -m:]
        return on_demands, -self.dt[..., None] * (self.wiring.summed @ self.steady[:, :-m])

    @np.errstate(over="ignore", invalid="ignore")
    def step(self, z: Array, y: Array, r: Array) -> tuple[Array, Array]:
        """The inputs u and the next memory, with a row for each controller."""
        wiring, m = self.wiring, self.limits.shape[2]
        signals, fed = np.concatenate((y, z), axis=1), np.matvec(self.steady, self.weights * r)
        w = np.matvec(self.G, signals - fed[:, :-m])
        demands = w[:, :m] + fed[:, -m:]
        w[:, :m] = u = np.minimum(np.maximum(demands, self.limits[0]), self.limits[1])
        sums = self.dt * ((signals - np.matvec(self.steady[:, :-m], r)) @ wiring.summed.T)
        if (excess := demands - u).any():
            if self.hold:
                self.hold.apply(sums, excess)
            sums -= np.matvec(self.L, excess)
        return u, z @ wiring.kept.T + w @ wiring.stored.T + sums


def law_at(
    structure: Structure, gains: Array, tables: Tables, groups: Index, values: Array, dt: ArrayLike
) -> Law:
    """The law for each of these groups, at the row of the schedule's values that goes with it."""
    count, m, size = len(groups), gains.shape[1] - structure.order, structure.n_memory
    wiring, s = wiring_of(structure, m), len(structure.sensors)
    factors, cells = structure.factors(values), cells_at(structure, tables.anti_windup, values)
    terms = gains.reshape(*gains.shape[:2], structure.n_terms, -1)[groups]
    G = -np.einsum("kt,kitj->kij", factors, terms) @ wiring.columns
    steady, L = np.zeros((count, s + size + m, len(structure.tracked))), np.zeros((count, size, m))
    if tables.feedforward is not None:
        rows = np.einsum("kt,ktij->kij", factors, tables.feedforward[groups])
        steady = steady_signals(structure, m) @ rows
    if tables.anti_windup is not None:
        L[:, structure.anti_windup_states] = tables.anti_windup[groups, cells]
    hold = None
    if structure.holds:
        pages = hold_gains(structure, gains, tables.anti_windup)[groups]
        shares = np.eye(pages.shape[1])[cells] if structure.order else factors
        hold = Hold(np.array(structure.integrators), np.einsum("kt,ktij->kij", shares, pages))
    ends = np.transpose(structure.saturation or [(-np.inf, np.inf)] * m)
    limits, steps = ends[:, None].repeat(count, axis=1), np.broadcast_to(dt, count)[:, None]
    weights = weights_of(structure, tables, len(gains))[groups]
    return Law(wiring, limits, steps, G, steady, weights, L, hold)


def weights_of(structure: Structure, tables: Tables, n_groups: int) -> Array:
    """Groups × set points: the shares of the feedforward, as stated or else as designed."""
    stated = np.tile(np.array(structure.stated_weights, float), (n_groups, 1))
    designed = 1.0 if tables.set_point_weights is None else tables.set_point_weights
    return np.where(np.isnan(stated), designed, stated)


def steady_signals(structure: Structure, n_actuators: int) -> Array:
    """The matrix from the steady (y, u) to the steady (y, z, u). Delayed inputs rest at u."""
    s, m = len(structure.sensors), n_actuators
    rows, memory = np.eye(s + m), np.zeros((structure.n_memory, s + m))
    memory[structure.queue] = np.tile(rows[s:], (structure.delay, 1))
    return np.vstack((rows[:s], memory, rows[s:]))
