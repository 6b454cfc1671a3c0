"""What a gain's columns act on: comparing that between structures, and making room for a delay."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.structure.signals import common_names, default_names
from bisimlqr.structure.structure import Delay, Integrators, Signal, Structure
from bisimlqr.structure.wiring import SignalNames


class Columns(NamedTuple):
    """A structure with the names of its signals: that of a gain, or that of a fleet."""

    structure: Structure
    names: SignalNames

    @property
    def signals(self) -> list[Signal]:
        """The plant's signals among the columns."""
        return [signal for signal in self.structure.columns if signal.kind != "memory"]

    @property
    def layout(self) -> tuple[object, ...]:
        """Which columns are the plant's signals, and what the others remember."""
        own = self.structure
        return (
            [index if kind == "memory" else None for kind, index in own.columns],
            [index if kind == "memory" else None for kind, index in own.integrated],
            own.queue,
            own.order,
            own.n_terms,
            own.schedule.breakpoints if own.schedule else (),
        )

    def name(self, signal: Signal) -> str:
        """What a signal is called."""
        return self.names.of([signal])[0]

    def state(self, signal: Signal) -> int | None:
        """The index of the state that a signal equals, if there is one."""
        is_output = signal.kind == "output"
        return self.structure.output_states[signal.position] if is_output else signal.position

    def is_output(self, signal: Signal) -> bool:
        """Whether it comes through a C. Without one, a plant's outputs are its states."""
        return signal.kind == "output" and self.names.output != self.names.state

    def has_given_name(self, signal: Signal) -> bool:
        """Whether its name is a user's. A default such as y1 says only where it stands."""
        defaults = (default_names(kind, signal.position + 1)[-1] for kind in ("state", "output"))
        return self.name(signal) not in defaults

    def __str__(self) -> str:
        own = self.structure
        parts = [listing(self.names.of(own.columns[: len(own.columns) - own.order]), most=12)]
        parts += [f"a controller of order {own.order}"] if own.order else []
        if own.schedule and own.schedule.breakpoints:
            parts.append(f"a table at {listing(own.schedule._labels, most=12)}")
        elif own.n_terms > 1:
            parts.append(f"a schedule of {counted(own.n_terms, 'term')}")
        return ", with ".join(parts)


def compare_columns(made: Columns, used: Columns) -> list[str]:
    """Refuse a gain that was `made` for other signals; return a warning where that is unsure."""
    if made.layout != used.layout:
        raise columns_error(made, used)
    both = [one.names.of(one.signals) for one in (used, made)]
    if all(map(made.has_given_name, made.signals)):
        kind = "state" if both == [used.names.state, made.names.state] else "sensor"
        common_names(kind, both, ["the fleet", "the gain"])
    summed = (
        [one.structure.sensor_for(s) for s in one.structure.integrated if s.kind != "memory"]
        for one in (made, used)
    )
    pairs = [*zip(made.signals, used.signals, strict=True), *zip(*summed, strict=True)]
    verdicts = {pair: is_same_signal(made, used, *pair) for pair in pairs}
    if False in verdicts.values():
        raise columns_error(made, used)
    unsure = [pair for pair, same in verdicts.items() if same is None]
    return [
        f"The gain was made for {quote(made.name(theirs))}, but is applied to "
        f"{quote(used.name(ours))}. One is a state and the other an output: check that they agree."
        for theirs, ours in unsure[:1]
    ]


def is_same_signal(made: Columns, used: Columns, theirs: Signal, ours: Signal) -> bool | None:
    """Whether a signal of the gain's plants is this one of the fleet's; None if nothing tells."""
    same_name = made.name(theirs) == used.name(ours)
    if same_name and made.has_given_name(theirs):
        return True
    for one, signal, other, counterpart in (made, theirs, used, ours), (used, ours, made, theirs):
        if one.has_given_name(signal) and one.name(signal) in other.names.state:
            if (state := other.state(counterpart)) is not None:
                return other.names.state[state] == one.name(signal)
        elif one.has_given_name(signal) and one.name(signal) in other.names.output:
            return False if counterpart.kind == "output" else None
    states = made.state(theirs), used.state(ours)
    if None not in states:
        # In a model with more states, as of an actuator, the same signal has another index.
        return states[0] == states[1] or len(made.names.state) != len(used.names.state)
    if made.is_output(theirs) and used.is_output(ours):
        return theirs.position == ours.position
    # A task whose C happens to be I counts as having none, but keeps its outputs' names.
    lacks_outputs = ours.kind == "output" and not used.is_output(ours)
    return False if lacks_outputs and made.has_given_name(theirs) else None


def columns_error(made: Columns, used: Columns) -> InvalidTaskError:
    """The error for a gain whose columns mean something else than the fleet's."""
    return InvalidTaskError(
        f"The gain was made for {made}, but is to serve {used}. One gain needs the same signals "
        "in one order. Give the plants the same outputs, and give the same options in the same "
        "order or leave them out. In Python, load_controller gives a controller that shapes plain "
        "plants."
    )


def with_longer_delay(structure: Structure, steps: int) -> Structure:
    """The structure with its delay's memory extended to so many steps, by older inputs."""
    if not 0 < structure.delay < steps:
        return structure
    start, added = _older_inputs(structure, steps)

    def shifted(signals: Sequence[Signal]) -> tuple[Signal, ...]:
        return tuple(
            Signal(kind, index + added * (kind == "memory" and index >= start))
            for kind, index in signals
        )

    memory = tuple(
        Delay(steps, block.n_inputs)
        if isinstance(block, Delay)
        else Integrators(shifted(block.signals), block.Q)
        for block in structure.memory
    )
    mask = structure.mask
    if mask is not None:
        wider = np.insert(np.array(mask), _new_columns(structure, steps), True, axis=2)
        mask = tuple(tuple(map(tuple, row)) for row in wider.tolist())
    return attrs.evolve(
        structure,
        memory=memory,
        measured=structure.measured and shifted(structure.measured),
        n_hidden=structure.n_hidden + added * (structure.n_hidden > start),
        mask=mask,
    )


def pad_gains(gains: Array, structure: Structure, steps: int) -> Array:
    """A structure's gains for `with_longer_delay`: they make no use of the older inputs."""
    if not 0 < structure.delay < steps:
        return gains
    terms = gains.reshape(*gains.shape[:-1], structure.n_terms, -1)
    padded = np.insert(terms, _new_columns(structure, steps), 0, axis=-1)
    return padded.reshape(*gains.shape[:-1], -1)


def _older_inputs(structure: Structure, steps: int) -> tuple[int, int]:
    """Where in the memory a longer delay adds entries, and how many."""
    queue = structure.queue
    return queue.start, len(queue) // structure.delay * (steps - structure.delay)


def _new_columns(structure: Structure, steps: int) -> list[int]:
    """Before which column each of those entries goes, unless the gain does not see them."""
    start, added = _older_inputs(structure, steps)
    hidden = structure.n_hidden > start
    return [] if hidden else [structure.columns.index(Signal("memory", start))] * added
