"""Each task's plant under the controller's whole law, one step at a time."""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask, solve, spectral_radius
from bisimlqr.controller.controller import Controller, law_on
from bisimlqr.controller.feedforward import operating_values
from bisimlqr.controller.law import Law
from bisimlqr.controller.steady_states import steady_paths
from bisimlqr.structure.lift import sensor_matrix
from bisimlqr.tasks.task_set import TaskSet


class ClosedLoops(NamedTuple):
    """A state is the plant's, then the memory, then the law's extras. Each row is one loop."""

    A: Array  # the plant's rows of the lifted A
    B: Array
    sensors: Array
    law: Law
    rest: tuple[Array, Array, Array] | None = None  # the operating point: lifted state, u and y
    frame: Array | None = None  # how far the state's origin moves in a step, for each set point

    @classmethod
    def of(cls, tasks: TaskSet, controller: Controller, some: Index | None = None) -> "ClosedLoops":
        """For all tasks or some, under a controller that suits them, in absolute units."""
        some = np.arange(len(tasks)) if some is None else some
        tasks = tasks[some]
        structure, names, labels = controller._structure, tasks._names, controller.labels
        n, m = tasks._layout.n_states, tasks._layout.n_actuators
        groups = np.zeros(len(tasks), np.intp) if labels is None else labels[some]
        law = law_on(tasks, structure, controller.gains, controller._tables, groups)
        sensors = sensor_matrix(tasks._plants.C, structure, n)
        sensors = np.broadcast_to(sensors, (len(tasks), *sensors.shape[-2:]))
        loops = cls(tasks.A[:, :n], tasks.B[:, :n, :m], sensors, law)
        if not tasks._operating_points:
            return loops
        x, u, y = (
            operating_values(tasks, one)
            for one in (names.state, names.input, controller.sensor_names)
        )
        memory = np.zeros((len(tasks), structure.n_memory))
        memory[:, structure.queue] = np.tile(u, structure.delay)
        return loops._replace(rest=(np.hstack((x, memory)), u, y))

    @classmethod
    def about_rest(
        cls, tasks: TaskSet, controller: Controller, some: Index | None = None
    ) -> "ClosedLoops":
        """The loops in deviations from each task's own operating point, or from its steady path.

        Under constant set points these come to rest, also where a position travels.
        """
        loops = cls.of(tasks, controller, some)
        if loops.rest:
            loops = loops._replace(law=loops.law.about(loops.rest[1]), rest=None)
        if not loops.law.travel.any():
            return loops
        n, speeds = loops.A.shape[1], loops.law.travel.any(axis=(0, 1))
        frame = np.zeros((np.size(speeds), len(loops.A), loops.size))
        frame[..., :n] = np.moveaxis(steady_paths(tasks if some is None else tasks[some])[1], 2, 0)
        for j in np.flatnonzero(speeds):
            loops.law.split(frame[j, :, n:])[1].travels[:, j] = loops.law.dt[:, 0]
        return loops._replace(frame=np.moveaxis(frame, 0, 2))

    @property
    def size(self) -> int:
        """The length of a state."""
        return int(self.A.shape[2] + self.law.n_extras)

    def select(self, rows: Index) -> "ClosedLoops":
        """These loops, of which one may come several times."""
        rest = self.rest and (self.rest[0][rows], self.rest[1][rows], self.rest[2][rows])
        frame = None if self.frame is None else self.frame[rows]
        stacks = self.A[rows], self.B[rows], self.sensors[rows]
        return ClosedLoops(*stacks, self.law.select(rows), rest, frame)

    def without_limits(self) -> "ClosedLoops":
        """The same loops, but linear."""
        return self._replace(law=self.law.without_limits())

    def step(self, x: Array, r: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
        """The inputs now, and the next states."""
        n, size = self.A.shape[1:]
        x0, u0, y0 = self.rest or (np.zeros((1, size)), 0.0, 0.0)
        away = x[:, :size] - x0
        u, memory = self.law.step(x[:, n:], y0 + np.matvec(self.sensors, away[:, :n]) + noise, r)
        plant = x0[:, :n] + np.matvec(self.A, away) + np.matvec(self.B, u - u0)
        after = np.concatenate((plant, memory), axis=1)
        return u, after if self.frame is None else after - np.matvec(self.frame, r)

    def matrices(self) -> tuple[Array, Array]:
        """G and F of u = Gx and x⁺ = Fx, if the law is linear and the set points are 0."""
        r, size = np.zeros(self.law.steady.shape[2]), self.A.shape[2]
        columns = [
            self.step(np.tile(unit, (len(self.A), 1)), r) for unit in np.eye(size, self.size)
        ]
        G, F = (np.stack(part, axis=2) for part in zip(*columns, strict=True))
        return G, F[:, :size]

    def linear_rest(self, F: Array, x: Array, r: Array) -> tuple[Array, Array]:
        """Where the loops come to rest from x on if nothing is limited; and u less Gx meanwhile."""
        extras, size = x.copy(), F.shape[1]
        extras[:, :size] = 0
        offset, drive = self.without_limits().step(extras, r)
        return solve(np.eye(size) - F, drive[:, :size, None])[..., 0], offset

    def meet_limits(self, x: Array, r: Array, demands: Array, times: Index) -> Mask:
        """Which loops depart from these linear demands, which are loops × times × inputs."""
        law, slack = self.law, 1e-9 * np.abs(demands).max(axis=1, keepdims=True)
        low, high = law.limits[:, :, None]
        limited = ((demands + slack < low) | (demands - slack > high)).any(axis=(1, 2))
        if law.n_extras:
            extras = law.split(x[:, self.A.shape[1] :])[1]
            changes = np.abs(np.diff(demands, axis=1, prepend=extras.inputs[:, None])) - slack
            most = (law.rates * law.dt)[:, None] * np.diff(times, prepend=-1)[:, None]
            limited |= (changes > most).any(axis=(1, 2)) | self.ramp(x, r)
        return np.asarray(limited)

    def ramp(self, x: Array, r: Array) -> Mask:
        """In which loops a target is still on its way to its set point."""
        if not self.law.n_extras:
            return np.zeros(len(x), bool)
        targets = self.law.split(x[:, self.A.shape[1] :])[1].targets
        return np.asarray(((targets != r) & np.isfinite(self.law.ramps)).any(axis=1))

    def sides(self, x: Array, u: Array) -> Index:
        """For the inputs u that the states x gave: −1 or 1 where one is at a limit, or else 0."""
        low, high = self.law.bounds(x[:, self.A.shape[1] :])
        return np.asarray((u >= high).astype(np.int8) - (u <= low))

    def radii_with_held(self, inputs: list[int]) -> Array:
        """The spectral radii while these inputs rest at a limit, and the others are free."""
        held = self.without_limits()
        held.law.limits[..., inputs] = 0
        F = held._replace(law=held.law._replace(hold=None)).matrices()[1]
        if (hold := self.law.hold) and self.B.shape[2] - len(inputs) < len(hold.integrators):
            # Too few inputs are left, so the integrators are held and close no loop.
            F[:, self.A.shape[1] + hold.integrators] = 0
        return spectral_radius(F)
