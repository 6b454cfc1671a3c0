"""One fleet from several files."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from bisimlqr._support.text import listing
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.formats.source import naming_file
from bisimlqr.tasks.task import Task
from bisimlqr.tasks.task_set import TaskSet, replace_unchecked

_MOST_NOTES = 8


def file_names(paths: Sequence[PathLike]) -> dict[str, PathLike]:
    """Each path under the shortest kind of name that tells the files apart."""
    seen: set[str] = set()
    for path in paths:
        with naming_file(path):
            if (real := os.path.realpath(path)) in seen:
                raise InvalidOptionError("It is listed twice, so its tasks would count twice.")
        seen.add(real)
    if not paths:
        raise InvalidOptionError("The list of files is empty.")
    kinds: list[Callable[[Path], str]] = [
        lambda path: path.stem,
        lambda path: path.name,
        lambda path: f"{path.parent.name}/{path.stem}",
        str,
    ]
    each = ({kind(Path(path)): path for path in paths} for kind in kinds)
    return next(named for named in each if len(named) == len(paths))


def joined(fleets: Mapping[str, TaskSet]) -> TaskSet:
    """The tasks of all files, named after them. A remark says which files it is about."""
    tasks: list[Task] = []
    for file, fleet in fleets.items():
        names = [file] if len(fleet) == 1 else [f"{file}: {name}" for name in fleet.names]
        tasks += replace_unchecked(fleet, names=tuple(names))

    def remarks(kind: str) -> list[str]:
        owners: dict[str, list[str]] = {}
        for file, fleet in fleets.items():
            for remark in getattr(fleet, kind):
                owners.setdefault(remark, []).append(file)
        return [
            remark if len(files) == len(fleets) else f"{listing(files, most=3)}: {remark}"
            for remark, files in owners.items()
        ]

    notes, warnings = remarks("notes"), remarks("warnings")
    if len(notes) > _MOST_NOTES:  # as when each file has other leftovers
        notes[_MOST_NOTES:] = [
            f"There are {len(notes) - _MOST_NOTES:,} more notes on single files."
        ]
    return TaskSet(tasks, notes=notes, warnings=warnings)
