"""Checks of the arguments that shape a fleet, whether a method or a saved file gives them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.checks import check_count
from bisimlqr._support.matrices import gain_shaped, real_array, weight
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.structure.schedule import Schedule
from bisimlqr.structure.signals import Names, chosen_indices
from bisimlqr.structure.structure import AntiWindup, Integrators, Signal, Structure
from bisimlqr.structure.wiring import SignalNames

_HIGHEST_ORDER = 30
_MOST_SIGNALS = 1000  # that a delay or a schedule may add; beyond, it is surely a slip


def in_order(kind: str, given: Any, names: Names, default: Any = None) -> Any:
    """A mapping by the signals' names as a list in their order. Anything else stays as it is."""
    if not isinstance(given, Mapping):
        return given
    indices = dict(zip(chosen_indices(kind, list(given), names), given.values(), strict=False))
    return [indices.get(k, default) for k in range(len(names))]


def checked_integrators(signals: tuple[Signal, ...], Q: Any) -> Integrators:
    """Integrators of these signals, with a semidefinite weight."""
    checked = weight("The integrators' Q", Q, len(signals), definite=False)
    return Integrators(signals, tuple(map(tuple, checked.tolist())))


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
    require_few(max(counts), f"A delay of {max(counts):,} steps")
    return np.array(counts * (n_tasks // len(counts)), dtype=np.intp)


def checked_schedule(names: Names, ranges: Any, degree: int, n_columns: int, hold: Any) -> Schedule:
    """A schedule with ordered ranges, and not too many terms."""
    require_few(math.comb(len(names) + degree, degree) * n_columns, f"The degree {degree}")
    ends = tuple(map(tuple, checked_ends(names, ranges).tolist()))
    return Schedule(names, ends, degree, checked_hold(hold))


def checked_ends(names: Names, ranges: Any) -> Array:
    """Variables × (low, high)."""
    ends = real_array("ranges", ranges)
    if ends.size != 2 * len(names) or (np.diff(ends := ends.reshape(-1, 2)) < 0).any():
        raise InvalidOptionError("ranges must be (low, high) for each variable of the schedule.")
    return ends


def checked_table(names: Names, breakpoints: Any, n_columns: int) -> Schedule:
    """A schedule with a list of rising breakpoints for each variable, and not too many rows."""
    axes = []
    for name, given in zip(names, breakpoints, strict=True):
        points = np.atleast_1d(
            real_array(f"The list of breakpoints of {quote(name)}", given).squeeze()
        )
        if points.ndim > 1 or len(points) < 2 or (np.diff(points) <= 0).any():
            raise InvalidOptionError(
                f"The breakpoints of {quote(name)} must be two or more numbers, each above the one "
                "before; or a whole number that says how many to place."
            )
        axes.append(tuple(points.tolist()))
    n_rows = math.prod(map(len, axes))
    require_few(n_rows * n_columns, f"A table of {n_rows:,} rows")
    return Schedule(names, tuple((one[0], one[-1]) for one in axes), 1, True, tuple(axes))


def require_fixed(schedule: Schedule, values: Array) -> None:
    """Refuse a table with a row that plants at these rows of values leave open."""
    factors = schedule.factors(values)
    # The rows that can change, alone or together, without changing the gain of any plant.
    sizes, directions = np.linalg.eigh(factors.T @ factors)
    unfixed = np.abs(directions[:, sizes < 1e-13 * sizes[-1]]).max(axis=1, initial=0) > 1e-6
    if unfixed.any():
        unused = factors.max(axis=0) < 1e-9
        labels = np.array(schedule._labels)[unused if unused.any() else unfixed].tolist()
        cause = "none lies" if unused.any() else "too few lie"
        raise InvalidTaskError(
            f"No plant fixes the gain at {listing(labels)}, since {cause} between the neighbouring "
            "breakpoints. Move or drop a breakpoint, or add plants there."
        )


def checked_hold(hold: Any) -> bool:
    """The option `hold` as a bool. A word such as "no", which would count as true, is refused."""
    if not isinstance(hold, bool | np.bool_):
        raise InvalidOptionError(f"hold must be true or false, not {hold!r}.")
    return bool(hold)


def checked_order(order: Any) -> int:
    """An order that is a whole number within the limit."""
    if check_count("The order", order, 0) > _HIGHEST_ORDER:
        raise InvalidOptionError(
            f"The order may be at most {_HIGHEST_ORDER}, not {order}. Every lower order is "
            "designed on the way, and the order of the plants is seldom worth passing."
        )
    return int(order)


def checked_limits(kind: str, given: Any, names: Names) -> tuple[float, ...]:
    """One limit for each signal; infinite where there is none."""
    entries = np.array(in_order(kind, given, names), dtype=object).ravel()
    free = [entry is None or (isinstance(entry, float) and entry == math.inf) for entry in entries]
    limits = real_array(f"The limits of the {kind}s", np.where(free, 1, entries).tolist())
    sensible = ((limits > 1e-25) & (limits < 1e25)).all()
    if limits.shape not in ((1,), (len(names),)) or all(free) or not sensible:
        raise InvalidOptionError(
            f"The limits of the {kind}s must be positive numbers: one for all, or one for each of "
            f"{listing(names, most=12)}."
        )
    return tuple(np.broadcast_to(np.where(free, np.inf, limits), len(names)).tolist())


def _is_lower_end(entry: Any) -> bool:
    """Whether it is a number that cannot be a limit by itself."""
    return isinstance(entry, int | float | np.number) and bool(entry <= 0)


def checked_saturation(
    given: Any, names: Names, *, has_rate: bool = False
) -> tuple[tuple[float, float], ...]:
    """Each actuator's (low, high), with infinite ends where it has none. A rate alone will do."""
    given = in_order("input", given, names)
    entries = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(entries) == 2 and (len(names) == 1 or _is_lower_end(entries[0])):
        entries = [entries]  # they can only be two ends
    if len(entries) == 1:
        entries *= len(names)
    try:
        limits = [_ends(entry) for entry in entries]
    except (TypeError, ValueError):
        limits = []
    if len(limits) != len(names) or (np.isinf(limits).all() and not has_rate):
        raise InvalidOptionError(
            "The saturation must be a positive limit such as 12 for -12 to 12, or two rising ends "
            f"such as 0:5: one for all inputs, or one for each of {listing(names, most=12)}."
        )
    return tuple(limits)


def require_zero_within(limits: Sequence[tuple[float, float]], names: Names) -> None:
    """Refuse limits that exclude 0, for plants whose signals are deviations."""
    for name, (low, high) in zip(names, limits, strict=False):
        if not low <= 0 <= high:
            raise InvalidOptionError(
                f"The limits {low:g} and {high:g} of {quote(name)} exclude the operating point, "
                "where every input is 0. Subtract the input at that point from both, or give the "
                "plants their operating_point."
            )


def checked_rates(kind: str, given: Any, names: Names) -> tuple[float, ...]:
    """The most that each of these signals may change per unit of time; infinite if it is free."""
    try:
        return checked_limits(kind, given, names)
    except InvalidOptionError as error:
        message = str(error).replace(f"The limits of the {kind}s", f"The rates of the {kind}s")
        raise InvalidOptionError(message) from None


def checked_rule(rule: Any) -> AntiWindup:
    """The name of an anti-windup rule."""
    if not isinstance(rule, str) or rule not in ("hold", "reset"):
        raise InvalidOptionError(f'The anti-windup must be "hold" or "reset", not {rule!r}.')
    return "hold" if rule == "hold" else "reset"


def checked_weights(
    given: Any, signals: tuple[Signal, ...], names: Names
) -> tuple[tuple[Signal, float | None], ...]:
    """Each tracked signal with its weight, or with None where "auto" asks for the designed one."""
    entries = np.array(in_order("tracked signal", given, names), dtype=object).ravel()
    designed = [entry in (None, "auto") for entry in entries]
    weights = real_array("The set point's weight", np.where(designed, 1, entries).tolist())
    if weights.shape not in ((1,), (len(names),)) or weights.min() < 0:
        raise InvalidOptionError(
            'The set point\'s weight must be a share of at least 0, or "auto": one for all tracked '
            f"signals, or one for each of {listing(names, most=12)}."
        )
    each = [None if auto else x for auto, x in zip(designed, weights.tolist(), strict=True)]
    return tuple(zip(signals, each * (len(names) // len(each)), strict=True))


def require_integrated_weights(structure: Structure, names: SignalNames) -> None:
    """Refuse a weight on a signal without an integrator, which would then miss its set point."""
    for signal, share in structure.set_point_weights:
        if (
            share not in (None, 1)
            and signal in structure.tracked
            and not structure.integrates(signal)
        ):
            raise InvalidOptionError(
                f"{listing(names.of([signal]))} has no integrator, so with the weight {share:g} it "
                "would never reach its set point. Integrate it, or leave the weight out."
            )


def _ends(entry: Any) -> tuple[float, float]:
    """(low, high) from a limit, a pair or "low:high". None or an empty end is no limit."""
    words = entry.split(":") if isinstance(entry, str) else np.ravel(np.array(entry, object))
    if any(isinstance(word, bool) for word in words):
        raise TypeError(entry)
    ends = [None if word in (None, "") else float(word) for word in words]
    low, high = ends if len(ends) != 1 else (ends[0] and -ends[0], ends[0])
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if not low < high:
        raise ValueError(entry)
    return low, high


def require_few(count: int, cause: str) -> None:
    """Refuse a delay or a schedule that adds absurdly many signals."""
    if count > _MOST_SIGNALS:
        raise InvalidOptionError(
            f"{cause} needs {count:,} signals, and the limit is {_MOST_SIGNALS:,}."
        )
