"""Outputs, masks, integrators, delays, schedules and limits, each as a change of the tasks.

So nothing that takes a fleet needs to know of them. `TaskSet` documents each function.
"""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, symmetric
from bisimlqr._support.checks import check_count
from bisimlqr._support.text import counted, listing, quote, suggestion
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.tasks.matrices import gain_shaped, real_array, shape_text, weight
from bisimlqr.tasks.schedule import Schedule
from bisimlqr.tasks.signals import Choice, Names, checked_names, chosen_places
from bisimlqr.tasks.stacks import (
    Stacks,
    cross_terms,
    parameters_of,
    replace_unchecked,
    sample_times,
    structure_of,
)
from bisimlqr.tasks.structure import Structure

_S = TypeVar("_S", bound=Stacks)
_MOST_SIGNALS = 1000  # that a step may add; beyond, it is surely a slip


def measuring(tasks: _S, states: Choice) -> _S:
    """C picks these states."""
    structure, places = structure_of(tasks), chosen_places("state", states, tasks.state_names)
    if structure.mask:
        raise InvalidOptionError("Choose what is measured before the mask, which depends on it.")
    C = np.tile(np.eye(tasks.n_states)[places], (len(tasks), 1, 1))
    names = tuple(tasks.state_names[k] for k in places)
    return _seeing(tasks, C, names, structure.after("measuring", {"states": places}))


def masked(tasks: _S, mask: Any) -> _S:
    """Where the mask is 0, K stays 0."""
    structure, given, m = structure_of(tasks), real_array("The mask", mask), tasks.n_inputs
    signals = len(unscheduled(tasks)[1])
    width = signals if given.size == m * signals else tasks.n_outputs
    given = gain_shaped("The mask", given, (m, width), outputs=tasks.restricted)
    if not np.isin(given, (0, 1)).all():
        raise InvalidTaskError("The mask must hold only 0 and 1.")
    free = np.tile(given != 0, tasks.n_outputs // width) & tasks.mask
    if not free.any():
        raise InvalidTaskError("The mask is all zeros, so no entry of the gain is left to choose.")
    structure = structure.after("masked", {"mask": given.astype(int).tolist()}, mask=_frozen(free))
    return replace_unchecked(tasks, _structure=structure)


def with_integrators(tasks: _S, states: Choice, Q: Any) -> _S:
    """Append z⁺ = z + dt·x for each of these states."""
    structure, places = structure_of(tasks), chosen_places("state", states, tasks.state_names)
    n, m, k = tasks.n_states, tasks.n_inputs, len(places)
    earlier = [step["states"] for name, step in structure.steps if name == "with_integrators"]
    held = {*places, *(place for some in earlier for place in some)} & set(
        range(n - structure.n_memory)
    )
    if len(held) > m:
        raise InvalidTaskError(
            f"{counted(m, 'input')} cannot hold {len(held)} integrated states at set values. "
            "Integrate at most one state for each input."
        )
    own = weight("The integrators' Q", Q, k, definite=False)
    A, weights = _padded(tasks.A, k, k), _padded(tasks.Q, k, k)
    A[:, n:, n:], weights[:, n:, n:] = np.eye(k), own
    A[:, n + np.arange(k), places] = np.array([dt or 1.0 for dt in sample_times(tasks)])[:, None]
    names = [f"int({tasks.state_names[place]})" for place in places]
    cross = None if cross_terms(tasks) is None else _padded(tasks.N, k, 0)
    structure = structure.after("with_integrators", {"states": places, "Q": own.tolist()})
    return _with_memory(tasks, names, structure, A=A, B=_padded(tasks.B, k, 0), Q=weights, _N=cross)


def with_delay(tasks: _S, steps: int) -> _S:
    """Append the inputs that are still on their way, oldest first."""
    structure, steps = structure_of(tasks), check_count("The delay, in steps,", steps, 0)
    (N, n, m), k = tasks.B.shape, steps * tasks.n_inputs
    if not steps:
        return tasks
    if structure.has("with_delay"):
        raise InvalidOptionError("The fleet has a delay already. Give the whole delay at once.")
    _require_few(k, f"A delay of {steps:,} steps")
    A, B, Q, R = _padded(tasks.A, k, k), np.zeros((N, n + k, m)), _padded(tasks.Q, k, k), tasks.R
    A[:, :n, n : n + m], A[:, n:, n:], B[:, -m:] = tasks.B, np.eye(k, k=m), np.eye(m)
    if (cross := cross_terms(tasks)) is not None:
        # The cross term falls due when an input arrives, with as much of R as keeps it definite.
        roots = np.sqrt(tasks.Q.diagonal(axis1=1, axis2=2))[..., None]
        roots = np.where(roots > 0, roots, 1)
        inverse = np.linalg.pinv(tasks.Q / roots / roots.mT, rtol=1e-13, hermitian=True)
        least = symmetric((cross / roots).mT @ inverse @ (cross / roots))
        Q[:, :n, n : n + m], Q[:, n : n + m, :n] = cross, cross.mT
        Q[:, n : n + m, n : n + m], R = (R + least) / 2, (R - least) / 2
        units = np.sqrt(tasks.R.diagonal(axis1=1, axis2=2))[..., None]
        for place in np.flatnonzero(np.linalg.eigvalsh(R / units / units.mT)[:, 0] < 1e-10):
            raise InvalidTaskError(
                f"Task {quote(tasks.names[place])}: its cross term takes up all of R, which leaves "
                "no weight on an input that is on its way. Make R larger."
            )
    names = [f"{name}[-{age}]" for age in range(steps, 0, -1) for name in tasks.input_names]
    structure = structure.after("with_delay", {"steps": steps})
    return _with_memory(tasks, names, structure, A=A, B=B, Q=Q, R=R, _N=None)


def scheduled(tasks: _S, values: Any, degree: int, ranges: Any) -> _S:
    """K becomes a polynomial in each task's values."""
    structure, degree = structure_of(tasks), check_count("degree", degree, 0)
    if structure.schedule:
        raise InvalidOptionError(
            "The fleet has a schedule already. Give all its variables at once."
        )
    names, table = variables(tasks, values, "A schedule")
    _require_few(math.comb(len(names) + degree, degree) * tasks.n_outputs, f"The degree {degree}")
    ends = np.transpose([table.min(axis=0), table.max(axis=0)])
    if ranges is not None:
        ends = real_array("ranges", ranges)
        if ends.size != 2 * len(names) or (np.diff(ends := ends.reshape(-1, 2)) < 0).any():
            raise InvalidOptionError(
                "ranges must be (low, high) for each variable of the schedule."
            )
    schedule = Schedule(names, tuple(map(tuple, ends.tolist())), degree)
    if ranges is None and np.linalg.matrix_rank(schedule.factors(table)) < len(schedule.powers):
        raise InvalidTaskError(
            f"A schedule of degree {degree} on {listing(names)} has {len(schedule.powers)} terms, "
            f"but the tasks' {counted(len(np.unique(table, axis=0)), 'distinct value')} cannot "
            "tell them apart. Lower the degree, or add tasks at other values."
        )
    known = [
        one | dict(zip(names, row, strict=True))
        for one, row in zip(parameters_of(tasks), table.tolist(), strict=True)
    ]
    keywords = {"values": list(names), "degree": degree, "ranges": ends.tolist()}
    mask = structure.mask and _frozen(np.tile(structure.mask, len(schedule.powers)))
    structure = structure.after("scheduled", keywords, schedule=schedule, mask=mask)
    return _seeing(
        replace_unchecked(tasks, _parameters=tuple(known)), tasks.C, tasks.output_names, structure
    )


def with_limits(tasks: _S, states: Any, inputs: Any) -> _S:
    """Bryson's rule."""
    structure, changes, keywords = structure_of(tasks), dict[str, Any](), dict[str, Any]()
    n = tasks.n_states - structure.n_memory
    if states is None and inputs is None:
        raise InvalidOptionError("Give limits for the states, the inputs or both.")
    if structure.has("with_delay") and tasks.Q[:, :n, n:].any():
        raise InvalidOptionError(
            "Give the limits before the delay, which has split the cross term."
        )
    if states is not None:
        limits = _limits("state", states, tasks.state_names[:n])
        Q, sigma0 = tasks.Q.copy(), tasks.sigma0.copy()
        Q[:, :n, :n] = np.diag(limits**-2.0)
        sigma0[:, :n, :n] = np.diag(np.where(limits < np.inf, limits**2, 0))
        changes |= {"Q": Q, "sigma0": sigma0}
        keywords["states"] = [limit if limit < math.inf else None for limit in limits.tolist()]
    if inputs is not None:
        limits = _limits("input", inputs, tasks.input_names)
        if np.isinf(limits).any():
            raise InvalidOptionError("Every input needs a finite limit, since R must be definite.")
        changes["R"] = np.tile(np.diag(limits**-2.0), (len(tasks), 1, 1))
        keywords["inputs"] = limits.tolist()
    return replace_unchecked(
        tasks, **changes, _N=None, _structure=structure.after("with_limits", keywords)
    )


def _limits(kind: str, given: Any, names: Names) -> Array:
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
    return np.broadcast_to(np.where(free, np.inf, limits), len(names))


def variables(tasks: Stacks, values: Any, user: str) -> tuple[Names, Array]:
    """The names of the variables, and their values as tasks × variables."""
    words = values.split(",") if isinstance(values, str) else values
    if isinstance(words, list | tuple) and words and all(isinstance(word, str) for word in words):
        known = parameters_of(tasks)
        for word in (word for word in words if any(word.strip() not in one for one in known)):
            raise InvalidOptionError(
                f"The tasks have no parameter {quote(word)}; give its values instead. "
                + suggestion(word, known[0])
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


def _with_memory(tasks: _S, names: list[str], structure: Structure, **matrices: Any) -> _S:
    """The fleet with more states of the controller's own, which start at zero and are measured."""
    (C, seen), k, m = unscheduled(tasks), len(names), tasks.n_inputs
    C = _padded(C, k, k)
    C[:, -k:, -k:] = np.eye(k)
    mask = structure.mask and _frozen(
        np.pad(
            np.reshape(structure.mask, (m, -1, len(seen))),
            ((0, 0), (0, 0), (0, k)),
            constant_values=True,
        ).reshape(m, -1)
    )
    longer = replace_unchecked(
        tasks,
        **matrices,
        sigma0=_padded(tasks.sigma0, k, k),
        _state_names=checked_names("state", [*tasks.state_names, *names], tasks.n_states + k),
    )
    return _seeing(
        longer,
        C,
        (*seen, *names),
        attrs.evolve(structure, n_memory=structure.n_memory + k, mask=mask),
    )


def unscheduled(tasks: Stacks) -> tuple[Array, Names]:
    """The outputs of a schedule's first term, which is 1, and their names."""
    count = tasks.n_outputs // (len(tasks.schedule.powers) if tasks.schedule else 1)
    return tasks.C[:, :count], tasks.output_names[:count]


def _seeing(tasks: _S, C: Array, names: Names, structure: Structure) -> _S:
    """The fleet whose gain acts on these outputs, once for each term of any schedule."""
    if schedule := structure.schedule:
        factors = schedule.factors(
            [[one[name] for name in schedule.names] for one in parameters_of(tasks)]
        )
        C = (factors[:, :, None, None] * C[:, None]).reshape(len(C), -1, C.shape[-1])
        names = tuple(
            name if term == "1" else f"{term}*{name}" for term in schedule.terms for name in names
        )
    plain = C.shape[1] == C.shape[2] and (C == np.eye(C.shape[1])).all()
    given = (
        None if plain and names == tasks.state_names else checked_names("output", names, len(names))
    )
    return replace_unchecked(
        tasks, _C=None if plain else np.array(C), _output_names=given, _structure=structure
    )


def _padded(X: Array, rows: int, columns: int) -> Array:
    return np.pad(X, ((0, 0), (0, rows), (0, columns)))


def _frozen(mask: Any) -> tuple[tuple[bool, ...], ...] | None:
    return None if mask.all() else tuple(map(tuple, mask.tolist()))


def _require_few(count: int, cause: str) -> None:
    if count > _MOST_SIGNALS:
        raise InvalidOptionError(
            f"{cause} needs {count:,} signals, and the limit is {_MOST_SIGNALS:,}."
        )
