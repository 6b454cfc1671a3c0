"""The methods of `TaskSet` that shape a fleet: each checks its input and changes the structure.

`TaskSet` documents them.
"""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.checks import check_count
from bisimlqr._support.text import counted, listing, quote, suggestion
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.tasks.feedforward import steady_states
from bisimlqr.tasks.lifted import full_structure, names_of, shaped
from bisimlqr.tasks.matrices import gain_shaped, real_array, shape_text, weight
from bisimlqr.tasks.schedule import Schedule
from bisimlqr.tasks.signals import Choice, Names, chosen_places
from bisimlqr.tasks.stacks import Stacks, parameters_of, replace_unchecked, structure_of
from bisimlqr.tasks.structure import Delay, Integrators, Signal, Structure

_S = TypeVar("_S", bound=Stacks)
_HIGHEST_ORDER = 30
_MOST_SIGNALS = 1000  # that a delay or a schedule may add; beyond, it is surely a slip


def measuring(tasks: _S, states: Choice) -> _S:
    """The gain acts on these states only."""
    structure, signals = structure_of(tasks), chosen_signals(tasks, states, outputs=False)
    if structure.mask:
        raise InvalidOptionError("Choose what is measured before the mask, which depends on it.")
    if any(signal.kind == "output" for signal in (*structure.integrated, *structure.tracked)):
        raise InvalidOptionError(
            "An output is integrated or tracked, and measuring states would drop the outputs. "
            "Choose what is measured first."
        )
    return _changed(tasks, measured=signals, n_hidden=structure.n_memory - structure.order)


def masked(tasks: _S, mask: Any) -> _S:
    """The gain stays 0 wherever the mask is 0."""
    structure = full_structure(tasks)
    return _changed(tasks, mask=checked_mask(structure, mask, tasks.n_inputs - structure.order))


def checked_mask(structure: Structure, mask: Any, n_actuators: int) -> Any:
    """What is free under both this mask and the structure's, in the form of `Structure.mask`."""
    given, width = real_array("The mask", mask), len(structure.columns) - structure.order
    n_terms = 1 if given.size == n_actuators * width else structure.n_terms
    outputs = structure.measured is not None or None in structure.output_states
    given = gain_shaped("The mask", given, (n_actuators, n_terms * width), outputs=outputs)
    if not np.isin(given, (0, 1)).all():
        raise InvalidTaskError("The mask must hold only 0 and 1.")
    free = (given != 0).reshape(-1, n_terms, width) & np.array(structure.mask or True)
    if not free.any():
        raise InvalidTaskError("The mask is all zeros, so no entry of the gain is left to choose.")
    free = free[:, :1] if (free == free[:, :1]).all() else free
    return None if free.all() else tuple(tuple(map(tuple, row)) for row in free.tolist())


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
    own = weight("The integrators' Q", Q, len(signals), definite=False)
    block = Integrators(signals, tuple(map(tuple, own.tolist())))
    return _changed(tasks, memory=(*structure.memory, block))


def with_delay(tasks: _S, steps: Any) -> _S:
    """The controller remembers the inputs that are still on their way."""
    structure, delays = structure_of(tasks), checked_delays(steps, len(tasks))
    block = Delay(int(delays.max()), tasks.n_inputs - structure.order)
    if not block.steps:
        return tasks
    if structure.delay:
        raise InvalidOptionError("The fleet has a delay already. Give the whole delay at once.")
    _require_few(block.size, f"A delay of {block.steps:,} steps")
    return shaped(tasks, attrs.evolve(structure, memory=(*structure.memory, block)), delays)


def checked_delays(steps: Any, n_tasks: int) -> Index:
    """The delay of each task, from one whole number or from one for each."""
    several = isinstance(steps, list | tuple | range | np.ndarray)
    each = np.ravel(np.array(steps, dtype=object)).tolist() if several else [steps]
    if len(each) not in (1, n_tasks):
        raise InvalidOptionError(
            f"The delay must be one number of steps, or one for each of the "
            f"{counted(n_tasks, 'task')}, but has {len(each):,}."
        )
    whole = (int(k) if several and isinstance(k, float) and k.is_integer() else k for k in each)
    counts = [check_count("The delay, in steps,", k, 0) for k in whole]
    _require_few(max(counts), f"A delay of {max(counts):,} steps")
    return np.array(counts * (n_tasks // len(counts)), dtype=np.intp)


def scheduled(tasks: _S, values: Any, degree: int, ranges: Any, hold: bool) -> _S:
    """The gain becomes a polynomial in each task's values."""
    degree = check_count("degree", degree, 0)
    if tasks.schedule:
        raise InvalidOptionError(
            "The fleet has a schedule already. Give all its variables at once."
        )
    names, table = variables(tasks, values, "A schedule")
    ends = np.transpose([table.min(axis=0), table.max(axis=0)]) if ranges is None else ranges
    schedule = checked_schedule(names, ends, degree, tasks.n_outputs, hold)
    if ranges is None and np.linalg.matrix_rank(schedule.factors(table)) < len(schedule.powers):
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


def checked_schedule(names: Names, ranges: Any, degree: int, n_columns: int, hold: Any) -> Schedule:
    """A schedule with ordered ranges, and not too many terms."""
    _require_few(math.comb(len(names) + degree, degree) * n_columns, f"The degree {degree}")
    ends = real_array("ranges", ranges)
    if ends.size != 2 * len(names) or (np.diff(ends := ends.reshape(-1, 2)) < 0).any():
        raise InvalidOptionError("ranges must be (low, high) for each variable of the schedule.")
    return Schedule(names, tuple(map(tuple, ends.tolist())), degree, checked_hold(hold))


def checked_hold(hold: Any) -> bool:
    """Refuse a word such as "no", which would count as true."""
    if not isinstance(hold, bool | np.bool_):
        raise InvalidOptionError(f"hold must be true or false, not {hold!r}.")
    return bool(hold)


def with_limits(tasks: _S, states: Any, inputs: Any) -> _S:
    """The weights follow from the largest acceptable values, by Bryson's rule."""
    if states is None and inputs is None:
        raise InvalidOptionError("Give limits for the states, the inputs or both.")
    names, changes = names_of(tasks), {}
    if states is not None:
        changes["state_limits"] = checked_limits("state", states, names.state)
    if inputs is not None:
        changes["input_limits"] = checked_limits("input", inputs, names.input)
        if math.inf in changes["input_limits"]:
            raise InvalidOptionError("Every input needs a finite limit, since R must be definite.")
    # Forgetting any earlier limits makes these apply even if they are the same.
    forgotten: dict[str, Any] = dict.fromkeys(changes)
    unlimited = attrs.evolve(structure_of(tasks), **forgotten)
    return _changed(replace_unchecked(tasks, _structure=unlimited), **changes)


def with_noise(tasks: _S, deviations: Any) -> _S:
    """Each sensor has white noise of this standard deviation."""
    names = names_of(tasks).of(full_structure(tasks).sensors)
    if isinstance(deviations, Mapping):
        places = chosen_places("sensor", list(deviations), names)
        given = dict(zip(places, deviations.values(), strict=False))
        deviations = [given.get(k, 0) for k in range(len(names))]
    values = real_array("The noise", deviations).ravel()
    if len(values) not in (1, len(names)):
        raise InvalidOptionError(
            "The noise must be one standard deviation for all sensors, or one for each of "
            f"{listing(names, most=12)}, but has {counted(len(values), 'number')}."
        )
    if values.min() < 0:
        raise InvalidOptionError(
            f"The noise is a standard deviation, so it cannot be negative, as {values.min():g} is."
        )
    quiet = replace_unchecked(tasks, _structure=attrs.evolve(structure_of(tasks), noise=None))
    return _changed(quiet, noise=tuple(np.broadcast_to(values, len(names)).tolist()))


def with_order(tasks: _S, order: int) -> _S:
    """The controller has so many states of its own."""
    return _changed(tasks, order=checked_order(order))


def checked_order(order: Any) -> int:
    """An order that is a whole number within the limit."""
    if check_count("The order", order, 0) > _HIGHEST_ORDER:
        raise InvalidOptionError(
            f"The order may be at most {_HIGHEST_ORDER}, not {order}. Every lower order is "
            "designed on the way, and the order of the plants is seldom worth passing."
        )
    return int(order)


def tracking(tasks: _S, signals: Choice) -> _S:
    """These states or outputs get set points."""
    chosen = chosen_signals(tasks, signals)
    if remembered := [signal for signal in chosen if signal.kind == "memory"]:
        names = listing(names_of(tasks).of(remembered))
        raise InvalidOptionError(f"Only the plant's signals can be tracked, not {names}.")
    steady_states(tasks := _changed(tasks, tracked=chosen))  # which refuses what cannot be held
    return tasks


def with_saturation(tasks: _S, limits: Any) -> _S:
    """The actuators' inputs are clipped."""
    return _changed(tasks, saturation=checked_saturation(limits, names_of(tasks).input))


def checked_saturation(given: Any, names: Names) -> tuple[tuple[float, float], ...]:
    """Each actuator's (low, high), with infinite ends where it has none."""
    if isinstance(given, Mapping):
        places = dict(zip(chosen_places("input", list(given), names), given.values(), strict=False))
        given = [places.get(k) for k in range(len(names))]
    entries = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(names) == 1 and len(entries) == 2:  # they can only be its two ends
        entries = [entries]
    try:
        limits = [_ends(entry) for entry in entries] * (len(names) if len(entries) == 1 else 1)
    except (TypeError, ValueError):
        limits = []
    if len(limits) != len(names) or np.isinf(limits).all():
        raise InvalidOptionError(
            "The saturation must be a positive limit such as 12 for -12 to 12, or two rising ends "
            f"such as 0:5: one for all inputs, or one for each of {listing(names, most=12)}."
        )
    for name, (low, high) in zip(names, limits, strict=True):
        if not low <= 0 <= high:
            raise InvalidOptionError(
                f"The limits {low:g} and {high:g} of {quote(name)} exclude the operating point, "
                "where every input is 0. Subtract the input at that point from both."
            )
    return tuple(limits)


def _ends(entry: Any) -> tuple[float, float]:
    """From a limit, a pair or "low:high". None and an empty end stand for no limit."""
    words = entry.split(":") if isinstance(entry, str) else np.ravel(np.array(entry, object))
    if any(isinstance(word, bool) for word in words):
        raise TypeError(entry)
    ends = [None if word in (None, "") else float(word) for word in words]
    low, high = ends if len(ends) != 1 else (ends[0] and -ends[0], ends[0])
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if not low < high:
        raise ValueError(entry)
    return low, high


def chosen_signals(tasks: Stacks, choice: Choice, *, outputs: bool = True) -> tuple[Signal, ...]:
    """The states, or the outputs, that a user names. A number is the place of a state."""
    structure, names = structure_of(tasks), names_of(tasks)
    known = [Signal("state", k) for k in range(len(names.state))]
    known += [Signal("memory", k) for k in range(structure.n_memory - structure.order)]
    n_states, taken = len(known), set(names.of(known))
    if outputs:
        known += [Signal("output", k) for k, name in enumerate(names.output) if name not in taken]
    kind = "state or output" if len(known) > n_states else "state"
    return tuple(known[k] for k in chosen_places(kind, choice, names.of(known), n_states))


def _changed(tasks: _S, **changes: Any) -> _S:
    return shaped(tasks, attrs.evolve(structure_of(tasks), **changes))


def checked_limits(kind: str, given: Any, names: Names) -> tuple[float, ...]:
    """One limit for each signal; infinite where there is none."""
    if isinstance(given, Mapping):
        places = dict(zip(chosen_places(kind, list(given), names), given.values(), strict=False))
        given = [places.get(k) for k in range(len(names))]
    entries = np.ravel(np.array(given, dtype=object)).tolist()
    free = np.array(
        [entry is None or (isinstance(entry, float) and entry == math.inf) for entry in entries]
    )
    limits = real_array(
        f"The limits of the {kind}s",
        [1 if no else one for one, no in zip(entries, free, strict=True)],
    )
    if (
        limits.shape not in ((1,), (len(names),))
        or free.all()
        or not ((limits > 1e-25) & (limits < 1e25)).all()
    ):
        raise InvalidOptionError(
            f"The limits of the {kind}s must be positive numbers: one for all, or one for each of "
            f"{listing(names, most=12)}."
        )
    return tuple(np.broadcast_to(np.where(free, np.inf, limits), len(names)).tolist())


def variables(tasks: Stacks, values: Any, user: str) -> tuple[Names, Array]:
    """The names of the variables, and their values as tasks × variables."""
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
            f"{user} needs one value, or row of values, for each of the "
            f"{counted(len(tasks), 'task')}, but has {shape_text(table.squeeze())}."
        )
    table = table.reshape(len(tasks), -1)
    numbered = [f"value{k + 1}" for k in range(table.shape[1])] if table.shape[1] > 1 else ["value"]
    return tuple(map(str, values if named else numbered)), table


def _require_few(count: int, cause: str) -> None:
    if count > _MOST_SIGNALS:
        raise InvalidOptionError(
            f"{cause} needs {count:,} signals, and the limit is {_MOST_SIGNALS:,}."
        )
