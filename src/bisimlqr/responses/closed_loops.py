"""Each task's plant under the controller's whole law, one step at a time."""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask, solve, spectral_radius
from bisimlqr.controller.controller import Controller, law_on
from bisimlqr.controller.law import Law
from bisimlqr.controller.steady_states import steady_paths
from bisimlqr.responses.absolute_plants import AbsolutePlants
from bisimlqr.structure.lift import sensor_matrix
from bisimlqr.tasks.task_set import TaskSet


class ClosedLoops(NamedTuple):
    """A state is the plant's, then the memory, then the law's extras. Each row is one loop."""

    A: Array  # the plant's rows of the lifted A
    B: Array
    sensors: Array
    law: Law
    plants: AbsolutePlants | None = None  # None where all signals are deviations
    frame: Array | None = None  # how far the state's origin moves in a step, for each set point

    @classmethod
    def of(cls, tasks: TaskSet, controller: Controller, some: Index | None = None) -> "ClosedLoops":
        """For all tasks or some, under a controller that suits them, in absolute units."""
        some = np.arange(len(tasks)) if some is None else some
        tasks = tasks[some]
        structure, labels = controller._structure, controller.labels
        n, m = tasks._layout.n_states, tasks._layout.n_actuators
        groups = np.zeros(len(tasks), np.intp) if labels is None else labels[some]
        law = law_on(tasks, structure, controller.gains, controller._tables, groups)
        sensors = sensor_matrix(tasks._plants.C, structure, n)
        sensors = np.broadcast_to(sensors, (len(tasks), *sensors.shape[-2:]))
        plants = AbsolutePlants.of(tasks, sensors) if tasks._operating_points else None
        loops = cls(tasks.A[:, :n], tasks.B[:, :n, :m], sensors, law, plants)
        return loops._with_frame(tasks) if plants else loops

    @classmethod
    def about_rest(
        cls, tasks: TaskSet, controller: Controller, some: Index | None = None
    ) -> "ClosedLoops":
        """The loops in deviations from each task's own operating point, or from its steady path.

        Under constant set points these come to rest, also where a position travels.
        """
        loops = cls.of(tasks, controller, some)
        if loops.plants:
            return loops._replace(law=loops.law.about(loops.plants.inputs), plants=None)
        return loops._with_frame(tasks if some is None else tasks[some])

    def _with_frame(self, tasks: TaskSet) -> "ClosedLoops":
        if not self.law.travel.any():
            return self
        n, speeds = self.A.shape[1], self.law.travel.any(axis=(0, 1))
        frame = np.zeros((np.size(speeds), len(self.A), self.size))
        frame[..., :n] = np.moveaxis(steady_paths(tasks)[1], 2, 0)
        for j in np.flatnonzero(speeds):
            self.law.split(frame[j, :, n:])[1].travels[:, j] = self.law.dt[:, 0]
        return self._replace(frame=np.moveaxis(frame, 0, 2))

    @property
    def size(self) -> int:
        """The length of a state."""
        return int(self.A.shape[2] + self.law.n_extras)

    def select(self, rows: Index) -> "ClosedLoops":
        """These loops, of which one may come several times."""
        plants = self.plants and self.plants.select(rows)
        frame = None if self.frame is None else self.frame[rows]
        stacks = self.A[rows], self.B[rows], self.sensors[rows]
        return ClosedLoops(*stacks, self.law.select(rows), plants, frame)

    def without_limits(self) -> "ClosedLoops":
        """The same loops under a linear law."""
        return self._replace(law=self.law.without_limits())

    def step(
        self,
        x: Array,
        r: Array,
        noise: Array | float = 0.0,
        sent: Array | None = None,
        added: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """The inputs now, and the next states.

        `sent` are the delayed inputs, of which a controller that has just started has only a guess.
        """
        n, size = self.A.shape[1:]
        if not self.plants:
            y = np.matvec(self.sensors, x[:, :n])
            u, memory = self.law.step(x[:, n:], y + noise, r, added)
            after = np.hstack((np.matvec(self.A, x[:, :size]) + np.matvec(self.B, u), memory))
            return u, after if self.frame is None else after - np.matvec(self.frame, r)
        y = self.plants.read(x)[:, : self.sensors.shape[1]]
        u, memory = self.law.step(x[:, n:], y + noise, r, added)
        if sent is not None:
            x = x.copy()
            x[:, n:][:, self.law.structure.queue] = sent
        plant = self.plants.step(self.A, self.B, x, self.law.structure.queue, u)
        if self.frame is not None:  # a position is the error from the controller's steady path
            path = self.law.operating_targets(self.law.split(memory)[1].targets)
            plant -= np.matvec(self.frame[:, :n], path - self.plants.signals[:, y.shape[1] :])
        return u, np.hstack((plant, memory))

    def read_tracked(self, x: Array) -> Array:
        """The tracked signals, in absolute units."""
        assert self.plants
        return self.plants.read(x)[:, self.sensors.shape[1] :]

    def operating_states(self, r: Array) -> Array:
        """The plants at their operating points, under controllers whose targets have reached r."""
        assert self.plants
        structure, u = self.law.structure, self.plants.inputs
        z, extras = self.law.split(state := np.zeros((len(u), self.size - self.A.shape[1])))
        z[:, structure.queue], extras.inputs[:] = np.tile(u, structure.delay), u
        extras.started[:], extras.targets[:] = 1, r
        extras.origins[:] = self.law.moves_operating_point() * r
        return np.hstack((self.plants.states, state))

    def travelled(self, r: Array) -> Array | float:
        """How far the absolute states move in each step, once the speeds have reached r."""
        return (
            0.0 if self.frame is None else np.matvec(self.frame, r - self.law.operating_targets(r))
        )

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
