"""What all saved results share: strict JSON, with a version and a kind."""

import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets.document import check_version, tasks_from_document
from bisimlqr.files.fleets.options import Options
from bisimlqr.files.fleets.writers import tasks_to_document
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike, atomic_write
from bisimlqr.files.formats.source import naming_file
from bisimlqr.files.formats.text import read_json
from bisimlqr.files.results.fields import Fields
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.tasks.task_set import TaskSet

_T = TypeVar("_T")
_MAKERS = {"analysis": "analyze", "partition": "partition", "proof": "prove"}


def write_document(document: dict[str, Any], path: PathLike, tasks: TaskSet) -> None:
    """Write a result about these tasks, atomically, and only if it can be read back."""
    data = strict_json(document).encode()
    with naming_file(path):
        limits.check_fleet(len(tasks), tasks.n_states, tasks.n_inputs)
        if len(data) > limits.ANALYSIS_BYTES:
            raise FileFormatError("The result is too large to be read back. Use fewer measures.")
    with atomic_write(path) as file:
        file.write(data)


def read_document(path: PathLike, readers: Mapping[str, Callable[[Fields], _T]]) -> _T:
    """What the reader for the file's kind makes of it. An analysis states no kind."""
    document = read_json(path, max_bytes=limits.ANALYSIS_BYTES)
    with naming_file(path):
        kind = ""
        if isinstance(document, dict) and "format_version" in document:
            kind = str(document.get("kind", "analysis" if "gain" in document else ""))
        if kind:
            check_version(document["format_version"])
        if kind not in readers:
            wanted = next(iter(readers))
            advice = f"Make one with {_MAKERS[wanted]} --out FILE."
            other = f"It is a saved {kind}, which load_{kind} reads." if kind in _MAKERS else advice
            raise FileFormatError(f"This is no saved {wanted}. {other}")
        return readers[kind](Fields(document))


def fleet_entries(tasks: TaskSet, *, lifted: bool = False) -> dict[str, Any]:
    """The keys of a saved result that hold its fleet, and the notes on how that was read."""
    return {
        "names": list(tasks.names),
        "warnings": list(tasks.warnings),
        "task_notes": list(tasks.notes),
        "tasks": tasks_to_document(tasks, finished=True, lifted=lifted),
    }


def fleet_from(saved: Fields) -> TaskSet:
    """The fleet of a saved result, with its notes and warnings."""
    warned = saved.texts("warnings") if "warnings" in saved.content else ()
    tasks = tasks_from_document(saved.get("tasks", dict), Options(in_result=True))
    return replace_unchecked(tasks, notes=saved.texts("task_notes"), warnings=warned)


def strict_json(document: dict[str, Any]) -> str:
    """One line for each top-level key, so that the figures can be read without a tool."""
    lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def numbers(array: ArrayLike | None) -> Any:
    """An array as nested lists, or None. JSON has no infinity, so that becomes ``"inf"``."""
    if array is None:
        return None
    array = np.asarray(array)
    if np.isfinite(array).all():
        return array.tolist()
    return np.where(np.isinf(array), "inf", array.astype(object)).tolist()
