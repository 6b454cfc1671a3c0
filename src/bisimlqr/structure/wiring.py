"""How a controller's sensors, memory and gain are connected, as constant matrices."""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.structure.signals import Names
from bisimlqr.structure.structure import Delay, Signal, Structure


class Wiring(NamedTuple):
    """With the sensors y, the memory z and the stacked vector s = (y, z), a controller is:

        w = −K·columns·s        z⁺ = kept·z + stored·w + dt·summed·s

    w holds the actuators' inputs u, and then the next values of the controller's own states.
    """  # noqa: D400

    columns: Array
    kept: Array
    stored: Array
    summed: Array


def wiring_of(structure: Structure, n_actuators: int) -> Wiring:
    """The constant matrices of a controller with this structure."""
    sensors, size, m, k = structure.sensors, structure.n_memory, n_actuators, structure.order
    signals = [*sensors, *(Signal("memory", index) for index in range(size))]
    rows = dict(zip(signals, np.eye(len(signals)), strict=True))
    kept, stored, summed = (np.zeros((size, width)) for width in (size, m + k, len(signals)))
    for start, block in structure.blocks:
        end = start + block.size
        if isinstance(block, Delay):
            kept[start:end, start:end] = np.eye(block.size, k=m)
            stored[end - m : end, :m] = np.eye(m)
        else:
            kept[start:end, start:end] = np.eye(block.size)
            summed[start:end] = [rows[structure.sensor_for(signal)] for signal in block.signals]
    stored[size - k :, m:] = np.eye(k)
    return Wiring(np.array([rows[signal] for signal in structure.columns]), kept, stored, summed)


class SignalNames(NamedTuple):
    """What the signals of a plant, and of its controller's memory, are called."""

    state: Names
    output: Names
    input: Names
    memory: Names

    @classmethod
    def around(
        cls, structure: Structure, state: Names, output: Names, actuators: Names
    ) -> "SignalNames":
        """The plant's names, with those that follow from them for the memory."""
        names = cls(state, output, actuators, ())
        for block in structure.memory:
            if isinstance(block, Delay):
                ages = range(block.steps, 0, -1)
                new = [f"{name}[-{age}]" for age in ages for name in actuators]
            else:
                new = [f"int({name})" for name in names.of(list(block.signals))]
            names = names._replace(memory=(*names.memory, *new))
        own = (f"xi{k + 1}" for k in range(structure.order))
        return names._replace(memory=(*names.memory, *own))

    def of(self, signals: list[Signal]) -> Names:
        """The names of these signals."""
        return tuple(getattr(self, kind)[index] for kind, index in signals)

    def of_gain(self, structure: Structure) -> dict[str, Names]:
        """The names of the lifted states, and of the gain's rows and columns, by their keys."""
        own = self.memory[len(self.memory) - structure.order :]
        terms = structure.schedule.terms if structure.schedule else ["1"]
        columns = self.of(structure.columns)
        return {
            "state_names": (*self.state, *self.memory),
            "input_names": (*self.input, *(f"next {name}" for name in own)),
            "output_names": tuple(
                name if term == "1" else f"{term}*{name}" for term in terms for name in columns
            ),
        }


def plant_names(structure: Structure, states: Names, outputs: Names, inputs: Names) -> SignalNames:
    """The names of the plant's signals and of the memory, from those of a lifted fleet."""
    n, m = len(states) - structure.n_memory, len(inputs) - structure.order
    p = len(outputs) // structure.n_terms - structure.n_memory
    prefix = f"{structure.schedule.terms[0]}*" if structure.schedule else ""
    first = tuple(name if prefix == "1*" else name.removeprefix(prefix) for name in outputs[:p])
    seen = states[:n] if structure.measured else first
    return SignalNames(states[:n], seen, inputs[:m], states[n:])
