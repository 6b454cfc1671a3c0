"""The form of a controller apart from its gain: what it reads, remembers and is limited to."""

import functools
import math
from typing import Literal, NamedTuple, TypeAlias

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Mask, read_only
from bisimlqr.registry import Component
from bisimlqr.structure.schedule import Schedule


class Signal(NamedTuple):
    """A state or an output of the plant, or an entry of the controller's memory."""

    kind: Literal["state", "output", "memory"]
    position: int


@attrs.frozen
class Integrators:
    """z⁺ = z + dt·s for each of these signals s, with the weight Q on the z."""

    signals: tuple[Signal, ...]
    Q: tuple[tuple[float, ...], ...]

    @property
    def size(self) -> int:
        """How many entries of memory they take."""
        return len(self.signals)


@attrs.frozen
class Delay:
    """The inputs of the last few steps, oldest first."""

    steps: int
    n_inputs: int

    @property
    def size(self) -> int:
        """How many entries of memory they take."""
        return self.steps * self.n_inputs


Block: TypeAlias = Integrators | Delay
AntiWindup: TypeAlias = Literal["hold", "reset"]


@attrs.frozen(kw_only=True, slots=False, eq=False)
class Structure:
    """All that tells a controller from plain state feedback. `lift` applies it to plants.

    The columns of a gain are the measured signals, then the memory, then the controller's own
    states ξ. A schedule repeats these columns for each of its terms. The rows are u, then ξ⁺.

    Attributes
    ----------
    state_limits, input_limits
        For Bryson's rule. A state without a limit has an infinite one.
    measured
        The signals that `measuring` chose. None stands for the plant's own outputs.
    n_hidden
        How much memory there was when `measuring` was called. The gain acts on those entries only
        if `measured` lists them.
    output_states
        For each of the plant's outputs, the state that it equals in every task, or None.
    memory
        The blocks of integrators and delayed inputs, in the order of the gain's columns.
    noise
        The standard deviation of each sensor, where the controller was designed for such.
    order
        The number of states ξ.
    mask
        Inputs × terms × columns, without ξ. One term stands for all.
    requirements
        What every closed loop must meet. They change no matrix.
    tracked, saturation
        The signals with set points, and each actuator's (low, high). They change no design.
    set_point_weights
        Pairs of a tracked signal and its share of the feedforward, where one was stated. None asks
        for the designed share, which a signal without a pair gets too.
    anti_windup
        The rule, if one was stated. Otherwise it is "hold".
    set_point_rates, input_rates
        The most that a tracked signal's target, and each input, may change per unit of time.
    feedforward
        The measured parameters that move the operating point, but not the gain.
    """

    state_limits: tuple[float, ...] | None = None
    input_limits: tuple[float, ...] | None = None
    measured: tuple[Signal, ...] | None = None
    n_hidden: int = 0
    output_states: tuple[int | None, ...] = ()
    memory: tuple[Block, ...] = ()
    noise: tuple[float, ...] | None = None
    order: int = 0
    schedule: Schedule | None = None
    mask: tuple[tuple[tuple[bool, ...], ...], ...] | None = None
    requirements: tuple[Component, ...] = ()
    tracked: tuple[Signal, ...] = ()
    saturation: tuple[tuple[float, float], ...] | None = None
    set_point_weights: tuple[tuple[Signal, float | None], ...] = ()
    anti_windup: AntiWindup | None = None
    set_point_rates: tuple[tuple[Signal, float], ...] = ()
    input_rates: tuple[float, ...] | None = None
    feedforward: tuple[str, ...] = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._meaning == other._meaning

    def __hash__(self) -> int:
        return hash((self.measured, self.memory, self.order, self.schedule))

    @functools.cached_property
    def _meaning(self) -> dict[str, object]:
        """What is compared. A default that was stated gives the same controller as none."""
        same: dict[str, object] = {
            "set_point_weights": self.stated_weights,
            "anti_windup": self.holds,
        }
        same["set_point_rates"] = self.ramps
        return attrs.asdict(self, recurse=False) | same | {"output_states": None}

    @property
    def n_memory(self) -> int:
        """How many states the controller has: integrators, delayed inputs and ξ."""
        return sum(block.size for block in self.memory) + self.order

    @property
    def n_terms(self) -> int:
        """How many terms the gain's schedule has; 1 without a schedule."""
        return self.schedule._n_terms if self.schedule else 1

    @property
    def integrated(self) -> list[Signal]:
        """The signal that each integrator sums."""
        blocks = (block for block in self.memory if isinstance(block, Integrators))
        return [signal for block in blocks for signal in block.signals]

    @property
    def delay(self) -> int:
        """For how many steps the inputs are remembered."""
        return sum(block.steps for block in self.memory if isinstance(block, Delay))

    @property
    def queue(self) -> range:
        """The indices of the delayed inputs in the memory."""
        for start, block in self.blocks:
            if isinstance(block, Delay):
                return range(start, start + block.size)
        return range(0)

    @property
    def summed_states(self) -> list[int]:
        """The indices of the integrators and of ξ in the memory, which are sums and can wind up."""
        return [index for index in range(self.n_memory) if index not in self.queue]

    @property
    def integrators(self) -> list[int]:
        """The indices of the integrators in the memory."""
        return self.summed_states[: len(self.integrated)]

    @property
    def holds(self) -> bool:
        """Whether there are integrators that are held while inputs clip."""
        return bool(self.saturation and self.integrated) and self.anti_windup != "reset"

    @property
    def anti_windup_states(self) -> list[int]:
        """The indices in the memory to which each step adds L·(u − w)."""
        if not self.saturation:
            return []
        return self.summed_states[len(self.integrated) :] if self.holds else self.summed_states

    @property
    def stated_weights(self) -> list[float | None]:
        """Each tracked signal's share of the feedforward, or None where it is to be designed."""
        stated = dict(self.set_point_weights)
        return [stated.get(one) if self.integrates(one) else 1.0 for one in self.tracked]

    @property
    def ramps(self) -> list[float]:
        """The rate of each tracked signal's target; infinite where it jumps."""
        return [dict(self.set_point_rates).get(one, math.inf) for one in self.tracked]

    def integrates(self, signal: Signal) -> bool:
        """Whether an integrator sums this signal."""
        return self.sensor_for(signal) in map(self.sensor_for, self.integrated)

    @property
    def blocks(self) -> list[tuple[int, Block]]:
        """A pair for each block of the memory: the index at which it starts, and the block."""
        sizes = [block.size for block in self.memory]
        return [(sum(sizes[:k]), block) for k, block in enumerate(self.memory)]

    @property
    def columns(self) -> list[Signal]:
        """What the columns of one term of the gain act on."""
        outputs = (Signal("output", k) for k in range(len(self.output_states)))
        memory = (Signal("memory", k) for k in range(self.n_hidden, self.n_memory))
        return [*(self.measured or outputs), *memory]

    @property
    def sensors(self) -> list[Signal]:
        """What the controller reads: what the gain acts on, then what is only integrated."""
        seen = [signal for signal in self.columns if signal.kind != "memory"]
        summed = {self.sensor_for(signal) for signal in self.integrated if signal.kind != "memory"}
        return [*seen, *sorted(summed - set(seen))]

    def sensor_for(self, signal: Signal) -> Signal:
        """The output that equals this state, if there is one; otherwise the signal itself."""
        if signal.kind == "state" and not self.measured and signal.position in self.output_states:
            return Signal("output", self.output_states.index(signal.position))
        return signal

    def factors(self, values: Array) -> Array:
        """Rows × terms: the schedule's terms at these rows of values, or 1 without a schedule."""
        if not self.schedule or self.n_terms == 1:
            return np.ones((len(values), 1))
        return self.schedule.factors(values[:, : len(self.schedule.names)])

    def constant_gain(self, K: Array) -> Array:
        """The scheduled gain that is K, which has one term's columns, at all values."""
        return np.kron(self.schedule._constant if self.schedule else 1.0, K)

    def with_whole_mask(self) -> "Structure":
        """The structure with its mask extended to any memory that came after it, which is free."""
        if self.mask is None:
            return self
        more = (True,) * (len(self.columns) - self.order - len(self.mask[0][0]))
        return attrs.evolve(
            self, mask=tuple(tuple(term + more for term in row) for row in self.mask)
        )

    @functools.cached_property
    def free(self) -> Mask | None:
        """The mask in the shape of the gain. ξ is linked to each signal that the mask uses."""
        if self.mask is None:
            return None
        direct, k = np.array(self.mask), self.order
        m, _, width = direct.shape
        free = np.ones((m + k, self.n_terms, width + k), dtype=bool)
        free[:m, :, :width] = direct
        free[:m, :, width:] = direct.any(axis=(1, 2), keepdims=True)
        free[m:, :, :width] = direct.any(axis=(0, 1))
        return read_only(free.reshape(m + k, -1))


PLAIN = Structure()
