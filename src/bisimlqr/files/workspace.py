"""Finding the fleet among the variables of a .mat or .npz file."""

from typing import Any

import numpy as np

from bisimlqr._text import listing, quote, suggestion
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files import limits
from bisimlqr.files.document import check_version
from bisimlqr.files.keys import known_keys, spelling
from bisimlqr.files.options import Options, Row, is_close
from bisimlqr.files.plants import is_continuous, tasks_from_matrices
from bisimlqr.files.stacks import split_tasks
from bisimlqr.files.variables import Unread, Variables, numbers
from bisimlqr.tasks.matrices import real_array
from bisimlqr.tasks.task_set import MATRICES, TaskSet

_STEPS = ("Ts", "dt")
_TEXTS = ("time", "description", "names", "name")
_KEYS = (*MATRICES, *_STEPS, *_TEXTS, "format_version")
_OF_EACH_TASK = (*MATRICES, *_STEPS, "time", "name")
WANTED = frozenset(key.lower() for key in _KEYS)

_SYSTEMS = ("ss", "idss", "uss", "genss", "tf", "zpk")


def tasks_from_variables(
    variables: Variables, options: Options, usual_axis: str
) -> tuple[TaskSet, list[str]]:
    """The fleet, and notes on what was assumed or passed over."""
    source = _source(variables, options.variable)
    found, ignored = _recognise({k: v for k, v in variables.items() if k != source}, source is None)
    if source is not None:
        # Beside a struct, loose matrices A and B are what the loop that filled it left behind.
        ignored += [key for key in ("A", "B", "name") if found.pop(key, None) is not None]
        fields, unknown = _fields(variables[source], found)
        found |= fields
        ignored += [f"{source}.{field}" for field in unknown]
    if "format_version" in found:
        check_version(_scalar("format_version", found["format_version"]))
    if "B" not in found:
        raise FileFormatError("The file has A but no B. Save both.")

    rows, notes = split_tasks(found, options, usual_axis)
    for key in (key for key in ("name", "names") if key in found):
        names = _listed(found[key])
        if len(names) != len(rows):
            ignored.append(key)
            continue
        for row, name in zip(rows, names, strict=True):
            row["name"] = name
    ignored += _drop_other_step(found, options.dt)
    continuous = _read_steps(found, rows)
    description = " ".join(_listed(found.get("description", "")))
    tasks = tasks_from_matrices(rows, continuous, options, description)
    if ignored:
        notes.append(f"Ignored variables: {listing(ignored)}.")
    return tasks, notes


def _source(variables: Variables, choice: str | None) -> str | None:
    """The struct variable that holds the fleet, or None for loose matrices."""
    sources = [name for name, value in variables.items() if _structs(value)]
    loose = [name for name in variables if name in ("A", "a") and name not in sources]
    if loose and "B" not in variables and "b" not in variables and sources:
        loose = []
    candidates = [*sources, *sorted(loose)[:1]]
    if not candidates:
        raise _no_fleet(variables)
    if choice is None and len(candidates) > 1:
        raise FileFormatError(
            f"The fleet could be in {listing(candidates)}. Say which, with --variable NAME."
        )
    if choice is not None and choice not in candidates:
        raise InvalidOptionError(
            f"--variable {quote(str(choice))} holds no fleet. {suggestion(str(choice), candidates)}"
        )
    choice = choice or candidates[0]
    return choice if choice in sources else None


def _no_fleet(variables: Variables) -> FileFormatError:
    for name, value in variables.items():
        if isinstance(value, Unread) and value.kind in _SYSTEMS:
            system = name if name.isidentifier() else "sys"
            return FileFormatError(
                f"{quote(name)} holds a MATLAB {value.kind} object, which only MATLAB can read. "
                f"Export its matrices there: [A, B, ~, ~, Ts] = ssdata({system}); "
                "save('fleet.mat', 'A', 'B', 'Ts'). For a cell array of systems, first run "
                f"{system} = stack(1, {system}{{:}})."
            )
    held = f"only {listing(list(variables), most=12)}" if variables else "nor anything else"
    return FileFormatError(
        f"The file has no variable A, {held}. Save the matrices as A and B, or as the fields A "
        "and B of a struct array."
    )


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _structs(value: Any) -> list[Variables]:
    items = _listed(value)
    return items if all(isinstance(item, dict) for item in items) else []


def _recognise(variables: Variables, may_be_lower: bool = True) -> tuple[Variables, list[str]]:
    """The variables that say something about the fleet, by key, and the names of the others."""
    # Beside A, a lower-case r is likelier a radius or a reference than a weight.
    exact = "A" in variables or not may_be_lower
    known, others = {}, []
    for name, value in variables.items():
        key = spelling(name, _KEYS)
        if (
            key is None
            or (len(key) == 1 and exact and key != name)
            or (key in _TEXTS and not _is_text(value))
        ):
            others.append(name)
        elif not (isinstance(value, np.ndarray) and value.size == 0 and key not in ("A", "B")):
            known[name] = value
    return known_keys(known, _KEYS, "the file"), others


def _is_text(value: Any) -> bool:
    return all(isinstance(item, str) for item in _listed(value))


def _fields(value: Any, defaults: Variables) -> tuple[Variables, list[str]]:
    """The fields of a struct; for a struct array, each as a list with one entry a task."""
    structs = _structs(value)
    limits.check_fleet(len(structs))
    if len(structs) == 1:
        return _recognise(structs[0])
    tables = [_recognise(struct)[0] for struct in structs]
    keys = [key for key in _OF_EACH_TASK if any(key in table for table in tables)]
    columns = {key: [table.get(key, defaults.get(key)) for table in tables] for key in keys}
    unknown = [field for field in structs[0] if not spelling(field, keys)]
    return columns, unknown


def _drop_other_step(found: Variables, dt: float | None) -> list[str]:
    """Where a workspace has both Ts and dt, let --dt say which is the sample time."""
    if dt is None or not all(isinstance(found.get(key), np.ndarray) for key in _STEPS):
        return []
    others = [key for key in _STEPS if not is_close(found[key], dt)]
    if len(others) != 1 or not (found[others[0]].real > 0).all():
        return []
    del found[others[0]]
    return others


def _read_steps(found: Variables, rows: list[Row]) -> bool | None:
    """Give each row its dt, and say whether the file declares continuous time.

    As in MATLAB and python-control, a step of 0 means continuous time, and -1 or True discrete
    time. A positive step says neither: scripts keep one beside continuous matrices too.
    """
    claims = {is_continuous(time) for time in _each("time", found.get("time"), len(rows))}
    for key in (key for key in _STEPS if key in found):
        for row, value in zip(rows, _each(key, found[key], len(rows)), strict=True):
            if value is None:
                continue
            step = (
                -1.0 if numbers(key, value).dtype == bool and value.all() else _scalar(key, value)
            )
            if step in (0, -1):
                claims.add(step == 0)
            elif step < 0:
                raise FileFormatError(
                    f"{key} must be positive, 0 (continuous) or -1, not {step:g}."
                )
            elif not is_close(row.setdefault("dt", step), step):
                raise FileFormatError(
                    f"Ts is {row['dt']:g} but dt is {step:g}. Say which is the sample time, "
                    "with --dt STEP."
                )
    if {True, False} <= claims or (True in claims and _mixes_steps(found, len(rows))):
        raise FileFormatError(
            "The file marks time as both continuous and discrete. Make time, Ts and dt agree."
        )
    return next(iter(claims - {None}), None)


def _mixes_steps(found: Variables, n_tasks: int) -> bool:
    """Whether one variable marks some tasks as continuous and gives others a sample time."""
    return any(
        len({bool(step.any()) for step in _each(key, found.get(key), n_tasks) if step is not None})
        > 1
        for key in _STEPS
    )


def _each(key: str, value: Any, n_tasks: int) -> list[Any]:
    """One entry a task, from one for all or one for each."""
    if isinstance(value, np.ndarray) and value.size == n_tasks:
        return list(value.reshape(-1, 1, order="F"))
    values = _listed(value)
    if len(values) not in (1, n_tasks):
        raise FileFormatError(f"{key} has {len(values):,} entries. Give one, or one for each task.")
    return values * (n_tasks // len(values))


def _scalar(key: str, value: Any) -> float:
    array = real_array(key, numbers(key, value))
    if array.size != 1:
        raise FileFormatError(f"{key} has {array.size:,} entries. Give one, or one for each task.")
    return float(array.item())
