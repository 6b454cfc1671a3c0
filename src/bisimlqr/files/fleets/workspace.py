"""Finding the fleet among the variables of a .mat or .npz file."""

from typing import Any

import numpy as np

from bisimlqr._support.text import listing, quote, suggestion
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.document import check_version
from bisimlqr.files.fleets.options import Options
from bisimlqr.files.fleets.plants import tasks_from_matrices
from bisimlqr.files.fleets.stacks import split_tasks
from bisimlqr.files.fleets.time_marks import STEPS, read_time_marks
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.keys import known_keys, spelling
from bisimlqr.files.formats.variables import Unread, Variables, is_plant, listed, numbers
from bisimlqr.tasks.matrices import real_array
from bisimlqr.tasks.task_set import MATRICES, TaskSet

_TEXTS = ("time", "name", "names", "description")
_KEYS = (*MATRICES, *STEPS, *_TEXTS, "format_version")
_OF_EACH_TASK = (*MATRICES, *STEPS, "time", "name")
WANTED = frozenset(key.lower() for key in _KEYS)

_SYSTEMS = ("ss", "idss", "uss", "genss", "tf", "zpk")


def tasks_from_variables(
    variables: Variables, options: Options, usual_axis: str
) -> tuple[TaskSet, list[str]]:
    """The fleet, and notes on what was assumed or passed over."""
    found, ignored = _gather(variables, _source(variables, options.variable))
    rows, notes = split_tasks(found, options, usual_axis)
    for key in (key for key in ("names", "name") if key in found):
        if len(listed(found[key])) != len(rows):
            ignored.append(key)
            continue
        for row, name in zip(rows, listed(found[key]), strict=True):
            row["name"] = name
    continuous, unused = read_time_marks(found, rows, options.dt)
    description = " ".join(listed(found.get("description", "")))
    tasks = tasks_from_matrices(rows, continuous, options, description)
    if systems := _systems(variables):
        notes.append(f"The systems in {listing(systems)} cannot be read: only A and B are used.")
    if ignored := [name for name in (*unused, *ignored) if name not in systems]:
        # A long list is cut short, so what might have been meant for the fleet comes first.
        ignored.sort(key=lambda name: name.lower() not in WANTED)
        notes.append(f"Ignored variables: {listing(ignored)}.")
    return tasks, notes


def _source(variables: Variables, choice: str | None) -> str | None:
    """The struct variable that holds the fleet, or None for loose matrices."""
    structs = [
        name
        for name, value in variables.items()
        if listed(value) and all(isinstance(item, dict) for item in listed(value))
    ]
    candidates = [*structs, "A"] if is_plant(variables.keys() - structs) else structs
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
    return choice if choice in structs else None


def _systems(variables: Variables) -> list[str]:
    return [
        name
        for name, value in variables.items()
        if isinstance(value, Unread) and value.kind in _SYSTEMS
    ]


def _no_fleet(variables: Variables) -> FileFormatError:
    for name in _systems(variables):
        system = name if name.isidentifier() and len(name) < 64 else "sys"
        return FileFormatError(
            f"{quote(name)} holds a MATLAB {variables[name].kind} object, which only MATLAB can "
            f"read. Export its matrices there: [A, B, ~, ~, Ts] = ssdata({system}); "
            "save('fleet.mat', 'A', 'B', 'Ts'). For a cell array of systems, first run "
            f"{system} = stack(1, {system}{{:}})."
        )
    return FileFormatError(
        f"The file needs A and B, but holds {listing(list(variables), most=12) or 'nothing'}. "
        "Save the matrices under those names, or as the fields A and B of a struct array."
    )


def _gather(variables: Variables, source: str | None) -> tuple[Variables, list[str]]:
    """What describes the fleet, by key, and the names of the rest. A field beats a variable."""
    loose = {name: value for name, value in variables.items() if name != source}
    found, ignored = _recognise(loose, strict=source is not None)
    if "format_version" in found:
        version = real_array("format_version", numbers("format_version", found["format_version"]))
        check_version(version.squeeze().tolist())
    if source is None:
        return found, ignored
    # Beside a struct, these are what the loop that filled it left behind.
    ignored += [key for key in ("A", "B", "name") if found.pop(key, None) is not None]
    structs = listed(variables[source])
    limits.check_fleet(len(structs))
    tables = [_recognise(struct)[0] for struct in structs]
    fields = tables[0]
    if len(tables) > 1:
        fields = {
            key: [table.get(key, found.get(key)) for table in tables]
            for key in _OF_EACH_TASK
            if any(key in table for table in tables)
        }
    ignored += [f"{source}.{field}" for field in structs[0] if not spelling(field, fields)]
    return found | fields, ignored


def _recognise(variables: Variables, strict: bool = False) -> tuple[Variables, list[str]]:
    """The variables that have a meaning here, by key, and the names of the others."""
    # Beside A and B, a lower-case r is likelier a radius or a reference than a weight.
    strict = strict or {"A", "B"} <= variables.keys()
    known, others = {}, []
    for name, value in variables.items():
        key = spelling(name, _KEYS)
        if key and (name == key or len(key) > 1 or not strict) and _suits(key, value):
            known[name] = value
        else:
            others.append(name)
    return known_keys(known, _KEYS, "the file"), others


def _suits(key: str, value: Any) -> bool:
    """A variable called time may be a vector of times, and [] is MATLAB's way to give nothing."""
    if key in _TEXTS:
        return bool(listed(value)) and all(isinstance(item, str) for item in listed(value))
    return key in ("A", "B") or not isinstance(value, np.ndarray) or value.size > 0
