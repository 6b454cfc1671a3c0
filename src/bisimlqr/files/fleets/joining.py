"""From what one or several files hold to the fleet that is to be solved."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import attrs
import numpy as np

from bisimlqr._support.matrices import real_array
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.delays import delay_warnings, whole_steps
from bisimlqr.files.fleets.options import DelayRange, Options
from bisimlqr.files.fleets.settings import SETTINGS
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.formats.source import naming_file
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.plants.task import Task
from bisimlqr.tasks.task_set import TaskSet

_MOST_NOTES = 8
_Plants = TypeVar("_Plants")


class Read(NamedTuple, Generic[_Plants]):
    """A file's plants, as a fleet or a model, and its settings for their controller."""

    plants: _Plants
    shaping: Mapping[str, Any]
    notes: Sequence[str] = ()  # on a model; a fleet holds its own
    delays: Sequence[DelayRange] = ()  # of each task, where the file holds ``ss`` objects
    time_units: Collection[str] = ()
    ranges: Ranges | None = None  # of the model in a Python file, from which the fleet was drawn

    def settings(self, overruling: Mapping[str, Any]) -> dict[str, Any]:
        """The file's settings, under those of the options. The delay ``"file"`` is the file's."""
        settings = {**self.shaping, **overruling}
        for key, rival in ("degree", "breakpoints"), ("breakpoints", "degree"):
            if key in overruling and rival not in overruling:
                settings.pop(rival, None)
        if _asks_for_file(overruling):
            if "delay" not in self.shaping:
                raise InvalidOptionError(
                    "--delay file needs ss objects, which state their delays. Give the steps."
                )
            settings["delay"] = self.shaping["delay"]
            if isinstance(settings["delay"], list) and not isinstance(self.plants, TaskSet):
                raise InvalidOptionError(
                    "All plants of a model have one delay, but the file's differ. Give the steps."
                )
        return settings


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


def attach_remarks(tasks: TaskSet, options: Options) -> Read[TaskSet]:
    """The tasks of one file, with the notes, warnings and settings that reading it gave."""
    notes, warned, shaping, delays, units = attrs.astuple(options.remarks, recurse=False)
    notes, warned = tuple(dict.fromkeys([*tasks.notes, *notes])), (*tasks.warnings, *warned)
    return Read(replace_unchecked(tasks, notes=notes, warnings=warned), shaping, (), delays, units)


def joined(reads: Read[TaskSet] | Mapping[str, Read[TaskSet]], options: Options) -> Read[TaskSet]:
    """The plants of all files as one fleet, with the options' importance."""
    if isinstance(reads, Read):
        tasks, shaping, each = reads.plants, reads.shaping, [reads]
    else:
        tasks = _one_fleet({name: read.plants for name, read in reads.items()})
        each = list(reads.values())
        shaping, *others = (read.shaping for read in each)
        if any(other != shaping for other in others):
            raise FileFormatError(
                f"The files differ in their keys {', '.join(SETTINGS)}. Make them agree."
            )
    if options.importance is not None:
        values = real_array("--importance", options.importance).ravel()
        if len(values) != len(tasks) or values.min() < 0 or not values.any():
            raise InvalidOptionError(
                f"--importance needs one number for each of the {len(tasks):,} tasks: "
                "none negative, and not all 0."
            )
        tasks = replace_unchecked(tasks, _importance=values if (values != 1).any() else None)
    options.refuse_weights_beside_limits({**shaping, **options.shaping})
    return _timed(Read(tasks, shaping), each, options)


def _timed(fleet: Read[TaskSet], files: list[Read[TaskSet]], options: Options) -> Read[TaskSet]:
    """The fleet with what its ``ss`` objects say of time: their unit, and their delays."""
    tasks, shaping = fleet.plants, dict(fleet.shaping)
    notes, warned = list(tasks.notes), list(tasks.warnings)
    units = sorted({unit for file in files for unit in file.time_units})
    if len(units) > 1:
        raise FileFormatError(
            f"The systems count time in different units: {listing(units)}. Give them one, with "
            "chgTimeUnit(sys, 'seconds')."
        )
    if units and units != ["seconds"]:
        notes.append(f"The systems count time in {quote(units[0])}, and so does dt.")
    delays = [ends for file in files for ends in file.delays or [(0, 0)] * len(file.plants)]
    if not _asks_for_file(options.shaping):
        given = fleet.settings(options.shaping).get("delay", options.recorded_delay)
        warned += delay_warnings(delays, tasks.names, given)
    elif all(file.delays for file in files):
        shaping["delay"] = steps = whole_steps(delays, tasks.names)
        notes.append(f"The delays are the file's, of up to {counted(np.max(steps), 'step')}.")
    return Read(replace_unchecked(tasks, notes=tuple(notes), warnings=tuple(warned)), shaping)


def _asks_for_file(settings: Mapping[str, Any]) -> bool:
    return isinstance(delay := settings.get("delay"), str) and delay == "file"


def _one_fleet(fleets: Mapping[str, TaskSet]) -> TaskSet:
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
        more = len(notes) - _MOST_NOTES
        notes[_MOST_NOTES:] = [f"There are {more:,} more notes on single files."]
    return TaskSet(tasks, notes=notes, warnings=warnings)
