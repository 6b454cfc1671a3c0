"""One step of a controller, with set points, limits and anti-windup, as its C header has it."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, Mask
from bisimlqr.controller.anti_windup import cells_at
from bisimlqr.controller.feedforward import Feedforward, resting_target, tracked_sensors
from bisimlqr.controller.holding import Hold, hold_gains, least_squares, row_scales
from bisimlqr.structure.structure import Structure
from bisimlqr.structure.wiring import Wiring, wiring_of


class Tables(NamedTuple):
    """What a controller takes from its fleet, beside the gain. None where it needs none."""

    steady: Feedforward = Feedforward()
    anti_windup: Array | None = None
    set_point_weights: Array | None = None  # groups × set points, unless all are stated


class Extras(NamedTuple):
    """What a controller remembers beyond its linear state, with a row for each controller."""

    started: Array  # 1 once a sample has been taken
    targets: Array  # the set points, as ramped
    origins: Array  # from where the weights count: see `Law._origins`
    travels: Array  # the integrals of the targets, by which a speed's position has moved
    inputs: Array  # the last u


class Law(NamedTuple):
    """A stack of controllers, each with its group and its variables' values filled in.

    With s = (y, z), the wiring's demand becomes w = G·(s − s̄) + ū, where s̄ and ū are the steady
    values for the weighted set points. The integrators sum the errors from the whole set points.
    The actuators get u = clip(w). Then z⁺ gains L·(u − w), and the integrators may be held.

    A state is the memory z, followed by the `Extras` if the controller needs any.
    """

    structure: Structure
    gains: Array
    tables: Tables
    wiring: Wiring
    n_extras: int
    ramps: Array
    rates: Array
    # Each of the rest has a row for each controller.
    limits: Array  # low and high × controllers × actuators
    groups: Index
    values: Array
    dt: Array
    G: Array
    steady: Array  # s̄ and ū for each set point
    travel: Array  # and for each unit that a speed's position has moved
    centre: Array | None  # s, u and the set points at the operating point
    weights: Array
    L: Array
    hold: Hold | None
    followed: dict[bytes, "Law"]  # the law at the last targets, where those are variables too

    def select(self, rows: Index) -> "Law":
        """The stack of these controllers."""
        keys = "groups", "values", "dt", "G", "steady", "travel", "centre", "weights", "L"
        stacks: dict[str, Any] = {
            key: X[rows] for key in keys if (X := getattr(self, key)) is not None
        }
        hold = self.hold and self.hold.select(rows)
        return self._replace(limits=self.limits[:, rows], hold=hold, followed={}, **stacks)

    def without_limits(self) -> "Law":
        """The same law with no limit on an input, on its rate or on that of a set point."""
        free = np.full_like(self.limits[0], np.inf)
        ramps, rates = (np.full_like(X, np.inf) for X in (self.ramps, self.rates))
        return self._replace(limits=np.stack((-free, free)), ramps=ramps, rates=rates)

    def about(self, inputs: Array) -> "Law":
        """The law for deviations from plants that rest with these inputs, at fixed values."""
        return self._replace(centre=None, limits=self.limits - inputs)

    def set_point_gains(self) -> tuple[Array, Array]:
        """What each set point adds to w at the weight 1, and to z⁺ through the integrators."""
        return self._gains_of(self.steady)

    def travel_gains(self) -> tuple[Array, Array]:
        """The same for each unit that a speed's position has moved."""
        return self._gains_of(self.travel)

    def _gains_of(self, steady: Array) -> tuple[Array, Array]:
        m = self.limits.shape[2]
        on_demands = -self.G @ steady[:, :-m]
        on_demands[:, :m] += steady[:, -m:]
        return on_demands, -self.dt[..., None] * (self.wiring.summed @ steady[:, :-m])

    def split(self, state: Array) -> tuple[Array, Extras]:
        """Views of the memory and of the extras."""
        size, t = len(self.wiring.kept), len(self.ramps)
        ends = size, size + 1, size + 1 + t, size + 1 + 2 * t, size + 1 + 3 * t, None
        return state[:, :size], Extras(*(state[:, a:b] for a, b in itertools.pairwise(ends)))

    def bounds(self, state: Array) -> Array:
        """The lowest and highest inputs that the next step may give."""
        if not self.n_extras:
            return self.limits
        last, most = self.split(state)[1].inputs, self.rates * self.dt
        return np.asarray(np.stack((last - most, last + most)).clip(*self.limits))

    @np.errstate(over="ignore", invalid="ignore")
    def step(
        self, state: Array, y: Array, r: Array, added: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The inputs u and the next state, with a row for each. `added` joins the demands."""
        if not self.n_extras:
            whole, fed = np.matvec(self.steady, r), np.matvec(self.steady, self.weights * r)
            return self._feed_back(state, y, whole, fed, self.limits, added)[:2]
        law, state = self._aim(state, y, r)
        z, extras = self.split(state)
        whole, fed = law._steady_signals(extras)
        u, z[:], excess = law._feed_back(z, y, whole, fed, self.bounds(state), added)
        speeds = extras.targets - self.operating_targets(extras.targets)
        moves = self.dt * speeds * self.travel.any(axis=1)
        if moves.any() and excess.any():  # a position's target waits, as an integrator is held
            pushes = np.matvec(law.travel_gains()[0][:, : u.shape[1]], moves)
            moves[
                (excess * pushes > 0).sum(axis=1) > u.shape[1] - self.travel.any(axis=(0, 1)).sum()
            ] = 0
        extras.travels[:] += moves
        extras.started[:], extras.inputs[:] = 1, u
        return u, state

    @np.errstate(over="ignore", invalid="ignore")
    def idle(self, state: Array, y: Array, r: Array) -> tuple[Array, Array]:
        """`step` after a bad reading: u goes to the operating input, and the state waits."""
        law, aimed = self._aim(state, y, r) if self.n_extras else (self, state)
        state, queue = state.copy(), self.structure.queue
        u = np.clip(law._operating_inputs(), *self.bounds(aimed))
        state[:, queue] = np.hstack((state[:, queue], u))[:, u.shape[1] :]
        if self.n_extras:
            self.split(state)[1].inputs[:] = u
        return u, state

    def take_over(self, y: Array, r: Array, u: Array) -> Array:
        """The state from which the next output is u, or as near as the memory can make it."""
        structure, m, u = self.structure, u.shape[1], u.clip(*self.limits)
        state = np.zeros((len(y), structure.n_memory + 1 + 3 * r.shape[1] + m))
        z, extras = self.split(state)
        law, aimed = self._aim(state, y, r)
        next_extras = self.split(aimed)[1]
        extras.targets[:], extras.origins[:] = self._first_targets(y, r), next_extras.origins
        extras.started[:], extras.inputs[:], z[:, structure.queue] = (
            1,
            u,
            np.tile(u, structure.delay),
        )
        for j, row in position_sensors(self.tables).items():
            away = y[:, row] - law._steady_signals(next_extras)[0][:, row]
            extras.travels[:, j] = next_extras.travels[:, j] = away / law.travel[:, row, j]
        fed, k = law._steady_signals(next_extras)[1], structure.order
        own = np.eye(m + k, z.shape[1], z.shape[1] - m - k) * (np.arange(m + k) >= m)[:, None]
        scales = row_scales(delta_form(structure, self.gains))[self.groups]
        slopes = scales[..., None] * (law.G[..., y.shape[1] :] - own)[..., structure.summed_states]
        # First the own states are to rest as well. Then the demand alone is made exact.
        for rows in m + k, m:
            w = np.matvec(law.G, np.hstack((y, z)) - fed[:, :-m]) - z @ own.T
            w[:, :m] += fed[:, -m:] - u
            z[:, structure.summed_states] -= least_squares(slopes[:, :rows], (scales * w)[:, :rows])
        return state[:, : z.shape[1] + self.n_extras]

    def _first_targets(self, y: Array, r: Array) -> Array:
        """A ramp starts at its signal's reading; without a sensor, at its operating value."""
        first = np.array(np.broadcast_to(r, self.weights.shape))
        for j, row in enumerate(tracked_sensors(self.structure)):
            rest = (
                0.0 if self.centre is None else resting_target(self.tables.steady, j, len(first.T))
            )
            if self.ramps[j] < np.inf and (row is not None or rest is not None):
                first[:, j] = rest if row is None else y[:, row]
        return first

    def _aim(self, state: Array, y: Array, r: Array) -> tuple["Law", Array]:
        """The law at the next targets, and a copy of the state with those targets."""
        z, extras = self.split(state := state.copy())
        if len(new := np.flatnonzero(extras.started == 0)):
            extras.targets[new] = self._first_targets(y, r)[new]
        before = extras.targets.copy()
        gaps, most = r - before, self.ramps * self.dt
        extras.targets[:] = np.where(np.abs(gaps) > most, before + np.copysign(most, gaps), r)
        law = self._at_targets(extras.targets)
        if len(new):
            extras.origins[new] = self._origins(before, extras.targets)[new]
        if len(new) and self.centre is not None:
            extras.inputs[new] = rest = law._operating_inputs().clip(*self.limits)[new]
            z[new[:, None], self.structure.queue] = np.tile(rest, self.structure.delay)
        return law, state

    def _origins(self, first: Array, targets: Array) -> Array:
        """A weight counts from the operating point, or from where a ramp starts relative to that.

        An operating point that follows the target is no fixed origin, so there the first target is.
        """
        starts = np.where(np.isfinite(self.ramps), first - self.operating_targets(targets), 0)
        return np.where(self.moves_operating_point(), first, starts)

    def moves_operating_point(self) -> Mask:
        """Which targets are also values of parameters of the operating point."""
        grid = None if self.centre is None else self.tables.steady.grid
        return np.array([bool(grid and j in grid.set_points) for j in range(len(self.ramps))], bool)

    def _at_targets(self, targets: Array) -> "Law":
        """The law with the targets as the values of the parameters whose set points they are."""
        if self.centre is None or not (grid := self.tables.steady.grid):
            return self
        values = self.values.copy()
        for k, j in enumerate(grid.set_points):
            values[:, k] = values[:, k] if j is None else targets[:, j]
        values[~np.isfinite(values).all(axis=1)] = grid.middle
        if (key := values.tobytes()) not in self.followed:
            self.followed.clear()
            parts = self.structure, self.gains, self.tables
            self.followed[key] = law_at(*parts, self.groups, values, self.dt[:, 0])
        return self.followed[key]

    def operating_targets(self, targets: Array) -> Array | float:
        """The tracked signals at the operating point that goes with these targets."""
        centre = self._at_targets(targets).centre
        return 0.0 if centre is None else centre[:, self.steady.shape[1] :]

    def _operating_inputs(self) -> Array:
        m, width = self.limits.shape[2], self.steady.shape[1]
        return (
            np.zeros(self.limits.shape[1:])
            if self.centre is None
            else self.centre[:, width - m : width]
        )

    def _steady_signals(self, extras: Extras) -> tuple[Array, Array]:
        """s̄ and ū for the targets, and the same under the weights."""
        base, width = np.matvec(self.travel, extras.travels), self.steady.shape[1]
        whole, origins = extras.targets, extras.origins
        if self.centre is not None:
            base, at_centre = base + self.centre[:, :width], self.centre[:, width:]
            whole, origins = whole - at_centre, origins - self.moves_operating_point() * at_centre
        weighted = self.weights * (whole - origins) + origins
        return base + np.matvec(self.steady, whole), base + np.matvec(self.steady, weighted)

    def _feed_back(
        self, z: Array, y: Array, whole: Array, fed: Array, bounds: Array, added: Array | float
    ) -> tuple[Array, Array, Array]:
        """u, the next memory, and the part w − u that was clipped."""
        wiring, m, signals = self.wiring, bounds.shape[2], np.concatenate((y, z), axis=1)
        w = np.matvec(self.G, signals - fed[:, :-m])
        demands = w[:, :m] + fed[:, -m:] + added
        w[:, :m] = u = np.minimum(np.maximum(demands, bounds[0]), bounds[1])
        sums = self.dt * ((signals - whole[:, :-m]) @ wiring.summed.T)
        if (excess := demands - u).any():
            if self.hold:
                self.hold.apply(sums, excess)
            sums -= np.matvec(self.L, excess)
        return u, z @ wiring.kept.T + w @ wiring.stored.T + sums, excess


def law_at(
    structure: Structure, gains: Array, tables: Tables, groups: Index, values: Array, dt: ArrayLike
) -> Law:
    """The law for each of these groups, at the row of the variables' values that goes with it."""
    count, m, size = len(groups), gains.shape[1] - structure.order, structure.n_memory
    wiring, t, (feedforward, travel, points, grid) = (
        wiring_of(structure, m),
        len(structure.tracked),
        tables.steady,
    )
    factors, cells = structure.factors(values), cells_at(structure, tables.anti_windup, values)
    terms = gains.reshape(*gains.shape[:2], structure.n_terms, -1)[groups]
    G = -np.einsum("kt,kitj->kij", factors, terms) @ wiring.columns
    pages, parts = grid.corners(values) if grid else (np.arange(factors.shape[1]), factors)
    spread = steady_signals(structure, m)

    def look_up(table: Array) -> Array:
        return np.asarray(np.einsum("kt,kt...->k...", parts, table[groups[:, None], pages]))

    steady, moved = (
        np.zeros((count, len(spread), t)) if table is None else spread @ look_up(table)
        for table in (feedforward, travel)
    )
    centre, L, hold = None, np.zeros((count, size, m)), None
    if points is not None:
        signals, at_centre = np.split(look_up(points), [spread.shape[1]], axis=1)
        centre = np.hstack((signals @ spread.T, at_centre))
    if tables.anti_windup is not None:
        L[:, structure.anti_windup_states] = tables.anti_windup[groups, cells]
    if structure.holds:
        effects = hold_gains(structure, gains, tables.anti_windup)[groups]
        shares = np.eye(effects.shape[1])[cells] if structure.order else factors
        hold = Hold(np.array(structure.integrators), np.einsum("kt,ktij->kij", shares, effects))
    ends = np.transpose(structure.saturation or [(-np.inf, np.inf)] * m)
    ramps, rates = np.array(structure.ramps), np.array(structure.input_rates or [np.inf] * m)
    plain = points is None and travel is None and np.isinf([*ramps, *rates]).all()
    return Law(
        structure=structure,
        gains=gains,
        tables=tables,
        wiring=wiring,
        n_extras=0 if plain else 1 + 3 * t + m,
        ramps=ramps,
        rates=rates,
        limits=ends[:, None].repeat(count, axis=1),
        groups=groups,
        values=values,
        dt=np.broadcast_to(dt, count)[:, None],
        G=G,
        steady=steady,
        travel=moved,
        centre=centre,
        weights=weights_of(structure, tables, len(gains))[groups],
        L=L,
        hold=hold,
        followed={},
    )


def position_sensors(tables: Tables) -> dict[int, int]:
    """For the index of each set point that is a speed, the first sensor that reads its position."""
    if (travel := tables.steady.travel) is None:
        return {}
    seen = (travel != 0).all(axis=(0, 1)).T
    return {j: int(rows.argmax()) for j, rows in enumerate(seen) if rows.any()}


def delta_form(structure: Structure, gains: Array) -> Array:
    """The gains, with rows that give ξ⁺ − ξ in place of ξ⁺.

    At fast sampling ξ⁺ is nearly ξ, so rounding its coefficients would move the poles far.
    """
    k, identity = structure.order, np.zeros((gains.shape[1], len(structure.columns)))
    identity[len(identity) - k :, identity.shape[1] - k :] = np.eye(k)
    return gains + structure.constant_gain(identity)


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
