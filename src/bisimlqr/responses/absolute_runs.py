"""Loops in absolute units: where they rest, and runs from there until they rest again.

The linear design says nothing far from the operating point, so a run takes every step
until only slow motion is left.
"""

import enum
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask, poles, solve, spectral_radius
from bisimlqr._support.powers import sample_steps
from bisimlqr.controller.controller import Controller
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.responses.closed_loops import ClosedLoops

MOST_ABSOLUTE_STEPS = 2**14  # or leaps
_LAST_TIME = 2**24
_FIRST_LEAP = 512  # steps, after which only slow modes may be left
_TIMES = np.union1d(np.arange(_FIRST_LEAP), sample_steps(2 * _LAST_TIME, 64))
_ESCAPE = 20  # time constants of an unstable plant, for which it cannot be left at its limits


class End(enum.IntEnum):
    """How a run ended."""

    UNFINISHED = 0
    ARRIVED = enum.auto()
    RESTS_ELSEWHERE = enum.auto()
    OSCILLATES = enum.auto()
    ESCAPED = enum.auto()


class Record(NamedTuple):
    """Runs, each of which keeps its last values once it has ended."""

    times: Index
    signals: Array  # runs × times × (u, the tracked signals and the distance from the goal)
    clipped: Array  # the number of steps with an input at its limit
    at_limit: Mask  # in the last step
    ends: Index


class AbsoluteLoops(NamedTuple):
    """Stable designs on plants with operating points. Each array has a row for each loop."""

    closed: ClosedLoops
    set_points: Array  # those of the operating point
    spreads: Array  # the states' standard deviations, which stand in for their units
    Q: Array
    F: Array  # the linearised closed loop
    radii: Array  # of the closed loop, and of the plant
    open_radii: Array

    @classmethod
    def of(cls, loops: Evaluation, controller: Controller, some: Index) -> "AbsoluteLoops":
        """For some of the tasks."""
        closed, plants = ClosedLoops.of(loops.tasks, controller, some), loops.tasks[some]._plants
        assert closed.plants
        spreads = np.sqrt(np.abs(loops.sigma[some].diagonal(axis1=1, axis2=2)))
        r = closed.plants.signals[:, closed.sensors.shape[1] :]
        radii = loops.radii[some], spectral_radius(plants.A)
        return cls(closed, r, np.where(spreads > 0, spreads, 1), plants.Q, loops.F[some], *radii)

    def select(self, rows: Index) -> "AbsoluteLoops":
        """These loops, of which one may come several times."""
        return AbsoluteLoops(self.closed.select(rows), *(X[rows] for X in self[1:]))

    def with_accuracy(self, accuracy: tuple[float, int] | None) -> "AbsoluteLoops":
        """The same loops, integrated less finely."""
        assert self.closed.plants
        plants = self.closed.plants._replace(accuracy=accuracy)
        return self._replace(closed=self.closed._replace(plants=plants))

    def roughly(self) -> "AbsoluteLoops":
        """The loops for a verdict, where one that needs many substeps counts as lost."""
        is_stiff = np.abs(poles(self.closed.A[..., : self.Q.shape[1]])).min() < 0.05
        return self.with_accuracy((1e-2, 64 if is_stiff else 16))

    def within_ranges(self, r: Array) -> Array:
        """The set points, kept in the range of any parameter that one of them stands for."""
        grid, r = self.closed.law.tables.steady.grid, r.copy()
        for axis, j in zip(grid.axes, grid.set_points, strict=True) if grid else ():
            if j is not None and axis[0] < axis[-1]:
                r[:, j] = r[:, j].clip(axis[0], axis[-1])
        return r

    @np.errstate(all="ignore")
    def find_rest(self, r: Array) -> Array:
        """The states in which the loops rest under r, by Newton's method from the operating point.

        They are NaN where it finds none, or one that needs an input beyond its limit.
        """
        # Euler's step has the same steady states as the true one, and is quick and smooth.
        closed, (count, size) = self.with_accuracy(None).closed, self.spreads.shape
        x, n, found = closed.operating_states(r), closed.A.shape[1], np.zeros(count, bool)
        origins = closed.law.moves_operating_point() * self.set_points  # from which a weight counts
        closed.law.split(x[:, n:])[1].origins[:] = origins
        rows, nudges = np.arange(count), 1e-6 * np.eye(size + 1, size, -1)
        for _ in range(20):
            each, spreads = rows.repeat(size + 1), self.spreads[rows]
            free, trial = closed.select(each).without_limits(), x[each]
            trial[:, :size] += (nudges * spreads[:, None]).reshape(-1, size)
            u, after = free.step(trial, r[each])
            change = (after - trial - free.travelled(r[each]))[:, :size]
            change = change.reshape(-1, size + 1, size) / spreads[:, None]
            move = solve((change[:, :1] - change[:, 1:]).mT, 1e-6 * change[:, 0, :, None])[..., 0]
            x[rows, :size] += move * spreads
            u, (low, high) = u[:: size + 1], closed.law.limits[:, rows]
            closed.law.split(x[:, n:])[1].inputs[rows] = u
            left = np.abs(move).max(axis=1)
            found[rows] = (left < 1e-8) & ((low <= u) & (u <= high)).all(axis=1)
            if not len(rows := rows[left >= 1e-8]):
                break
        return np.where(found[:, None], x, np.nan)

    @np.errstate(all="ignore")
    def run(
        self,
        x: Array,
        r: Array,
        goals: Array,
        stepped: Index,
        band: float,
        misread: Array | float = 0.0,
        *,
        ends_only: bool = False,
    ) -> Record:
        """Run from x until each loop stays within `band` of its largest distance from its goal.

        The distance is that of the tracked signal with the index `stepped`. Where that is −1, it
        is that of the plant's states, weighed by Q. `misread` is added to the first readings.
        With `ends_only`, a loop has arrived as soon as its linearisation explains what is left.
        """
        x, n, law = x.copy(), self.Q.shape[1], self.closed.law
        wanted = np.column_stack((self.closed.read_tracked(goals), np.zeros(len(x))))
        ramps = (np.abs(r - self.set_points) / law.ramps / law.dt).max(axis=1, initial=0)
        usual = 1 / (1 - self.radii) + self.spreads.shape[1] + ramps
        drifts = 1 / np.where(self.open_radii < 1 - 1e-9, 1 - self.open_radii, 1)
        patience = np.maximum(20 * usual, 4 * drifts).clip(min=256)
        escapes = _ESCAPE / np.log(self.open_radii.clip(min=1)) + 8
        rows, t, seen = np.arange(len(x)), 0, list[Array]()
        (clipped, pinned), at_limit = np.zeros((2, len(x))), np.zeros(len(x), bool)
        ends, calm = np.zeros((2, len(x)), np.intp)
        most = np.minimum(1.4 * patience, 2**12) if ends_only else np.full(len(x), _LAST_TIME)
        taken, reach = 0, 8.0  # the steps and leaps so far, and the longest leap to try
        while len(rows) and taken < MOST_ABSOLUTE_STEPS:
            clipped_before = clipped[rows]
            closed, now, each = self.closed.select(rows), x[rows], np.arange(len(rows))
            end, loops = t + max(t // 8, 24), self.select(rows)
            while t < end and taken < MOST_ABSOLUTE_STEPS:
                u, after = closed.step(now, r[rows], 0.0 if t else misread)
                if t == _TIMES[len(seen)]:
                    away, tracked = (now - goals[rows])[:, :n], closed.read_tracked(now)
                    far = np.sqrt(np.abs(np.vecdot(np.matvec(self.Q[rows], away), away)))
                    far = (np.column_stack((tracked, far)) - wanted[rows])[each, stepped[rows]]
                    latest = np.column_stack((u, tracked, far))
                    seen.append(seen[-1].copy() if seen else latest)
                    seen[-1][rows] = latest
                sides = closed.sides(now, u) != 0
                last_x, leapt = now, None
                if (steps := int(min(_TIMES[len(seen)] - t, end - t, reach))) > 2:
                    leapt = loops._leap(now, r[rows], steps)
                    reach = steps / 4 if leapt is None else max(reach, 2 * steps)
                reach, taken = reach + 0.1, taken + 1
                now, steps = (after, 1) if leapt is None else (leapt, steps)
                clipped[rows] += steps * sides.any(axis=1)
                pinned[rows] += steps * sides.all(axis=1)
                t += steps
            x[rows], at_limit[rows] = now, sides.any(axis=1)
            far = np.array([one[rows, -1] for one in seen])
            _, before, last = np.split(far, np.searchsorted(_TIMES, [t // 3, 2 * t // 3]))
            earlier, level = np.abs(before).max(axis=0), np.abs(last).max(axis=0)
            ripple = np.ptp(last, axis=0)
            stalled = (t > patience[rows]) & (level >= earlier * 0.98)
            stalled &= ripple >= 0.9 * np.ptp(before, axis=0)
            # A steady fall, however slow, is no oscillation: a tank drains at its own pace.
            stalled &= ~(np.diff(np.abs(np.vstack((before, last))), axis=0) < 0).all(axis=0)
            lost = ~np.isfinite(now).all(axis=1) | (pinned > escapes)[rows]
            if ends_only:
                linear = loops._is_linear(last_x, after, r[rows], goals[rows])
                linear &= (clipped[rows] == clipped_before) & (level < earlier)
                calm[rows] = np.where(linear, calm[rows] + 1, 0)
            ends[rows] = np.select(
                [
                    lost | (stalled & (level > 1.2 * earlier)),
                    (level <= band * np.abs(far).max(axis=0)) | (calm[rows] > 1),
                    (t > 3 * usual[rows])
                    & (ripple <= band / 5 * np.ptp(far, axis=0))
                    & (level >= earlier * 0.98),
                    stalled,
                ],
                [End.ESCAPED, End.ARRIVED, End.RESTS_ELSEWHERE, End.OSCILLATES],
            )
            rows = rows[(ends[rows] == End.UNFINISHED) & (t < most[rows])]
        return Record(_TIMES[: len(seen)], np.stack(seen, axis=1), clipped, at_limit, ends)

    def _leap(self, x: Array, r: Array, steps: int) -> Array | None:
        """The states so many steps later, by each loop's slope at x; None unless that holds."""
        closed, (count, size) = self.closed, self.spreads.shape
        if closed.frame is not None or closed.ramp(x, r).any():
            return None
        each = np.arange(count).repeat(size + 1)
        trial, spreads = x[each], self.spreads[:, None]
        trial[:, :size] += (1e-5 * np.eye(size + 1, size, -1) * spreads).reshape(-1, size)
        u, after = closed.select(each).step(trial, r[each])
        moves = (after - x[each])[:, :size].reshape(count, -1, size) / spreads
        affine = np.tile(np.eye(size + 1), (count, 1, 1))
        affine[:, :size, :size], affine[:, :size, size] = (
            (moves[:, 1:] - moves[:, :1]).mT / 1e-5,
            moves[:, 0],
        )
        moved = np.linalg.matrix_power(affine, steps)[..., size]
        leapt = after[:: size + 1].copy()
        leapt[:, :size] = x[:, :size] + moved[:, :size] * self.spreads
        # The true step from there must be the expected one, with the same inputs at their limits.
        last_u, next_x = closed.step(leapt, r)
        missed = (next_x - x)[:, :size] / self.spreads - np.matvec(affine, moved)[:, :size]
        near = np.abs(missed).max(axis=1) <= 0.01 * np.abs(moved[:, :size]).max(axis=1) + 1e-12
        alike = closed.sides(x, u[:: size + 1]) == closed.sides(leapt, last_u)
        return leapt if near.all() and alike.all() else None

    def _is_linear(self, x: Array, after: Array, r: Array, goals: Array) -> Mask:
        """Whether the linearised loops, going by the step from x, come to rest at their goals."""
        closed, size = self.closed, self.F.shape[1]
        away, move = x - goals, after - x - closed.travelled(r)
        if closed.frame is not None:
            travels = closed.law.split(x[:, closed.A.shape[1] :])[1].travels
            away -= np.matvec(closed.frame, travels / closed.law.dt)
        missed = away[:, :size] + solve(np.eye(size) - self.F, move[:, :size, None])[..., 0]
        missed, away = (np.abs(X[:, :size] / self.spreads).max(axis=1) for X in (missed, away))
        return np.asarray((missed < 0.05 * away) & ~closed.ramp(x, r))
