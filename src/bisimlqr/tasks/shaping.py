"""The methods of `TaskSet` that shape a fleet: each checks its input and changes the structure.

`TaskSet` documents them.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_count
from bisimlqr._support.matrices import real_array, shape_text
from bisimlqr._support.text import counted, listing, quote, suggestion
from bisimlqr.controller.steady_states import steady_states
from bisimlqr.errors import BisimLQRWarning, InvalidOptionError, InvalidTaskError
from bisimlqr.plants.lifting import full_structure, shaped
from bisimlqr.plants.stacks import Stacks, parameters_of, replace_unchecked
from bisimlqr.structure import checks
from bisimlqr.structure.signals import Choice, Names, chosen_indices
from bisimlqr.structure.structure import Delay, Signal
from bisimlqr.tasks.breakpoints import for_each_variable, is_count, place_breakpoints

_S = TypeVar("_S", bound=Stacks)


class _Default(str):
    """Equal to its text, but told from a stated value, which overrules a saved controller's."""


DEFAULT_RULE = _Default("hold")


def measuring(tasks: _S, states: Choice) -> _S:
    """The gain acts on these states only."""
    structure, signals = tasks._structure, chosen_signals(tasks, states, outputs=False)
    if structure.mask:
        raise InvalidOptionError("Choose what is measured before the mask, which depends on it.")
    if any(signal.kind == "output" for signal in (*structure.integrated, *structure.tracked)):
        raise InvalidOptionError(
            "An output is integrated or tracked, and measuring states would drop the outputs. "
            "Choose what is measured first."
        )
    if unused := [
        Signal("memory", k) for k in structure.integrators if Signal("memory", k) not in signals
    ]:
        warnings.warn(
            f"The gain is not to see {listing(tasks._names.of(unused))}, so no steady error is "
            "removed. Call measuring before with_integrators, or list the integrators too.",
            BisimLQRWarning,
            stacklevel=3,
        )
    return _changed(tasks, measured=signals, n_hidden=structure.n_memory - structure.order)


def masked(tasks: _S, mask: Any) -> _S:
    """The gain stays 0 wherever the mask is 0."""
    structure = full_structure(tasks)
    free = checks.checked_mask(structure, mask, tasks.n_inputs - structure.order)
    return _changed(tasks, mask=free)


def with_integrators(tasks: _S, states: Choice, Q: Any) -> _S:
    """The controller sums each of these states or outputs."""
    structure, signals = full_structure(tasks), chosen_signals(tasks, states)
    m = tasks.n_inputs - structure.order
    every = (*structure.integrated, *signals)
    held = {structure.sensor_for(signal) for signal in every if signal.kind != "memory"}
    if len(held) > m:
        raise InvalidTaskError(
            f"{counted(m, 'input')} cannot hold {len(held)} integrated signals at set values. "
            "Integrate at most one signal for each input."
        )
    return _changed(tasks, memory=(*structure.memory, checks.checked_integrators(signals, Q)))


def with_delay(tasks: _S, steps: Any) -> _S:
    """The controller remembers the inputs that are still on their way."""
    structure, delays = tasks._structure, checks.checked_delays(steps, len(tasks))
    block = Delay(int(delays.max()), tasks.n_inputs - structure.order)
    if not block.steps:
        return tasks
    if structure.delay:
        raise InvalidOptionError("The fleet has a delay already. Give the whole delay at once.")
    checks.require_few(block.size, f"A delay of {block.steps:,} steps")
    return shaped(tasks, attrs.evolve(structure, memory=(*structure.memory, block)), delays)


def scheduled(tasks: _S, values: Any, degree: int, breakpoints: Any, ranges: Any, hold: bool) -> _S:
    """The gain becomes a polynomial or a table in each task's values."""
    degree, hold = check_count("degree", degree, 0), checks.checked_hold(hold)
    if tasks.schedule:
        raise InvalidOptionError(
            "The fleet has a schedule already. Give all its variables at once."
        )
    names, table = variable_table(tasks, values, "A schedule")
    ends = np.transpose([table.min(axis=0), table.max(axis=0)]) if ranges is None else ranges
    if breakpoints is None:
        schedule = checks.checked_schedule(names, ends, degree, tasks.n_outputs, hold)
    elif degree != 1:
        raise InvalidOptionError("A table is interpolated linearly. Give breakpoints or a degree.")
    else:
        each = for_each_variable(breakpoints, names), checks.checked_ends(names, ends), table.T
        axes = [
            place_breakpoints(tasks, name, at, given, span) if is_count(given) else given
            for name, given, span, at in zip(names, *each, strict=True)
        ]
        schedule = checks.checked_table(names, axes, tasks.n_outputs)
    if ranges is None and schedule.breakpoints:
        checks.require_fixed(schedule, table)
    elif ranges is None and np.linalg.matrix_rank(schedule.factors(table)) < len(schedule.powers):
        raise InvalidTaskError(
            f"A schedule of degree {degree} on {listing(names)} has {len(schedule.powers)} terms, "
            f"but the tasks' {counted(len(np.unique(table, axis=0)), 'distinct value')} cannot "
            "tell them apart. Lower the degree, or add tasks at other values."
        )
    known = tuple(
        one | dict(zip(names, row, strict=True))
        for one, row in zip(parameters_of(tasks), table.tolist(), strict=True)
    )
    return _changed(replace_unchecked(tasks, _parameters=known), schedule=schedule)


def with_limits(tasks: _S, states: Any, inputs: Any) -> _S:
    """The weights follow from the largest acceptable values, by Bryson's rule."""
    if states is None and inputs is None:
        raise InvalidOptionError("Give limits for the states, the inputs or both.")
    names, changes = tasks._names, {}
    if states is not None:
        changes["state_limits"] = checks.checked_limits("state", states, names.state)
    if inputs is not None:
        changes["input_limits"] = checks.checked_limits("input", inputs, names.input)
        if math.inf in changes["input_limits"]:
            raise InvalidOptionError("Every input needs a finite limit, since R must be definite.")
    return _changed(tasks, **changes)


def with_noise(tasks: _S, deviations: Any) -> _S:
    """Each sensor has white noise of this standard deviation."""
    names = tasks._names.of(full_structure(tasks).sensors)
    values = real_array("The noise", checks.in_order("sensor", deviations, names, 0)).ravel()
    if len(values) not in (1, len(names)):
        raise InvalidOptionError(
            "The noise must be one standard deviation for all sensors, or one for each of "
            f"{listing(names, most=12)}, but has {counted(len(values), 'number')}."
        )
    if values.min() < 0:
        raise InvalidOptionError(
            f"The noise is a standard deviation, so it cannot be negative, as {values.min():g} is."
        )
    return _changed(tasks, noise=tuple(np.broadcast_to(values, len(names)).tolist()))


def with_order(tasks: _S, order: int) -> _S:
    """The controller has so many states of its own."""
    return _changed(tasks, order=checks.checked_order(order))


def tracking(tasks: _S, signals: Choice, rate: Any, weight: Any) -> _S:
    """These states or outputs get set points."""
    chosen = chosen_signals(tasks, signals)
    if remembered := [signal for signal in chosen if signal.kind == "memory"]:
        wrong = listing(tasks._names.of(remembered))
        raise InvalidOptionError(f"Only the plant's signals can be tracked, not {wrong}.")
    names = tasks._names.of(list(chosen))
    weights = () if weight is None else checks.checked_weights(weight, chosen, names)
    ramps = () if rate is None else checks.checked_rates("tracked signal", rate, names)
    rates = tuple(zip(chosen, ramps, strict=False))
    tasks = _changed(tasks, tracked=chosen, set_point_weights=weights, set_point_rates=rates)
    steady_states(tasks)  # which refuses what cannot be held
    return tasks


def with_saturation(tasks: _S, limits: Any, rate: Any, anti_windup: Any) -> _S:
    """The actuators' inputs are clipped."""
    rule = None if anti_windup is DEFAULT_RULE else checks.checked_rule(anti_windup)
    names = tasks._names.input
    rates = None if rate is None else checks.checked_rates("input", rate, names)
    ends = checks.checked_saturation(limits, names, has_rate=bool(rates))
    if not tasks._operating_points:
        checks.require_zero_within(ends, names)
    return _changed(tasks, saturation=ends, input_rates=rates, anti_windup=rule)


def with_feedforward(tasks: _S, names: Any) -> _S:
    """These measured parameters move the controller's operating point."""
    if not tasks._operating_points:
        raise InvalidOptionError(
            "A feedforward moves the operating point, and these plants have none. Give them as "
            "equations, or give each its operating_point."
        )
    words = names.split(",") if isinstance(names, str) else names
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        raise InvalidOptionError("The feedforward must name parameters of the plants.")
    chosen = variable_table(tasks, words, "A feedforward")[0] if words else ()
    return _changed(tasks, feedforward=chosen)


def chosen_signals(tasks: Stacks, choice: Choice, *, outputs: bool = True) -> tuple[Signal, ...]:
    """The states, or the outputs, that a user names. A number is the index of a state."""
    structure, names = tasks._structure, tasks._names
    known = [Signal("state", k) for k in range(len(names.state))]
    known += [Signal("memory", k) for k in range(structure.n_memory - structure.order)]
    n_states, taken = len(known), set(names.of(known))
    if outputs:
        known += [Signal("output", k) for k, name in enumerate(names.output) if name not in taken]
    kind = "state or output" if len(known) > n_states else "state"
    return tuple(known[k] for k in chosen_indices(kind, choice, names.of(known), n_states))


def _changed(tasks: _S, **changes: Any) -> _S:
    return shaped(tasks, attrs.evolve(tasks._structure, **changes))


def variable_table(tasks: Stacks, values: Any, subject: str) -> tuple[Names, Array]:
    """The names of a schedule's variables, and their values as tasks × variables."""
    words = values.split(",") if isinstance(values, str) else values
    if isinstance(words, list | tuple) and words and all(isinstance(word, str) for word in words):
        known = parameters_of(tasks)
        if unknown := [word for word in words if any(word.strip() not in one for one in known)]:
            raise InvalidOptionError(
                f"The tasks have no parameter {quote(unknown[0])}; give its values instead. "
                + suggestion(unknown[0], known[0])
            )
        values = {word.strip(): [one[word.strip()] for one in known] for word in words}
    named = isinstance(values, Mapping)
    table = real_array("The list of values", list(values.values()) if named else values)
    table = np.atleast_1d(table.T if named else table)
    if table.ndim > 2 or len(table) != len(tasks):
        raise InvalidTaskError(
            f"{subject} needs one value, or row of values, for each of the "
            f"{counted(len(tasks), 'task')}, but has {shape_text(table.squeeze())}."
        )
    table = table.reshape(len(tasks), -1)
    numbered = [f"value{k + 1}" for k in range(table.shape[1])] if table.shape[1] > 1 else ["value"]
    return tuple(map(str, values if named else numbered)), table
