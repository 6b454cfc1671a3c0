"""Plants with operating points, in absolute units: by their equations where they have any."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask
from bisimlqr.controller.feedforward import operating_signals, operating_values
from bisimlqr.controller.steady_states import signal_matrix
from bisimlqr.models.dynamics import Dynamics, Rows
from bisimlqr.models.integration import advance
from bisimlqr.plants.stacks import Stacks, parameters_of


class AbsolutePlants(NamedTuple):
    """Each array has a row for each plant. The signals are the sensors, then the tracked ones."""

    models: tuple[Dynamics, ...]
    parameter_names: tuple[str, ...]
    signal_names: tuple[str, ...]
    accuracy: tuple[float, int] | None  # the tolerance and the most substeps; or Euler's step
    kinds: Index  # the index of the model, or −1 for a linear plant
    parameters: Array
    dt: Array
    delays: Index
    C: Array
    states: Array  # this and the rest are at the operating point
    inputs: Array
    signals: Array
    drift: Array

    @classmethod
    def of(cls, tasks: Stacks, sensors: Array) -> "AbsolutePlants":
        """For tasks with operating points, whose sensors have these matrices."""
        names, layout, known = tasks._names, tasks._layout, parameters_of(tasks)
        each, keys = tasks._dynamics or [None] * len(tasks), tuple(set().union(*known))
        models = tuple(filter(None, dict.fromkeys(each)))
        signals, (_, s, n) = operating_signals(tasks), sensors.shape
        signals = signals[:s] + signals[s + len(names.input) :]
        if tracked := list(tasks._structure.tracked):
            sensors = np.concatenate((sensors, signal_matrix(tasks._plants, tracked)), axis=1)
        x, u, y = (operating_values(tasks, one) for one in (names.state, names.input, signals))
        plants = cls(
            models,
            keys,
            signals,
            (1e-6, 1024),
            np.array([models.index(one) if one else -1 for one in each]),
            np.array([[one.get(key, np.nan) for key in keys] for one in known]),
            np.array(layout.dt),
            np.broadcast_to(
                tasks._structure.delay if tasks._delays is None else tasks._delays, len(tasks)
            ),
            sensors,
            x,
            u,
            y,
            np.zeros((len(tasks), n)),
        )
        for model, rows, p in plants._by_model():
            plants.drift[rows] = model.derivatives(plants.states[rows], plants.inputs[rows], p)
        return plants

    def select(self, rows: Index) -> "AbsolutePlants":
        """These plants, of which one may come several times."""
        return AbsolutePlants._make(X[rows] if isinstance(X, np.ndarray) else X for X in self)

    def read(self, x: Array) -> Array:
        """The signals, from states that begin with the plant's."""
        x = x[:, : self.states.shape[1]]
        signals = self.signals + np.matvec(self.C, x - self.states)
        for model, rows, p in self._by_model():
            every = np.hstack((x[rows], model.outputs(x[rows], self.inputs[rows], p)))
            names = model.state_names + model.output_names
            signals[rows] = every[:, [names.index(name) for name in self.signal_names]]
        return np.asarray(signals)

    def are_defined(self, x: Array) -> Mask:
        """Where the equations hold at these states."""
        x = x[:, : self.states.shape[1]].copy()
        for model, rows, p in self._by_model():
            x[rows] = model.derivatives(x[rows], self.inputs[rows], p)
        return np.asarray(np.isfinite(x).all(axis=1))

    def step(self, A: Array, B: Array, x: Array, queue: range, u: Array) -> Array:
        """The plants' next states. A and B are their rows of the lifted matrices."""
        (count, m), n = u.shape, self.states.shape[1]
        queued = np.hstack((x[:, n:][:, queue], u)).reshape(count, -1, m)  # the oldest first
        away = x[:, : A.shape[2]].copy()
        away[:, :n] -= self.states
        away[:, n:][:, queue] -= np.tile(self.inputs, queued.shape[1] - 1)
        after = self.states + np.matvec(A, away) + np.matvec(B, u - self.inputs)
        acting = queued[np.arange(count), -1 - self.delays]
        for model, rows, p in self._by_model():
            now, dt = x[rows, :n], self.dt[rows]
            if self.accuracy:
                after[rows] = advance(model, now, acting[rows], p, dt, *self.accuracy)
            else:
                after[rows] = now + dt[:, None] * model.derivatives(now, acting[rows], p)
        return np.asarray(after - self.drift * self.dt[:, None])

    def _by_model(self) -> Iterator[tuple[Dynamics, Mask, Rows]]:
        for kind, model in enumerate(self.models):
            if (rows := self.kinds == kind).any():
                yield (
                    model,
                    rows,
                    dict(zip(self.parameter_names, self.parameters[rows].T, strict=True)),
                )
