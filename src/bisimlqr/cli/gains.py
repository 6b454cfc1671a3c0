"""The gain that an option gives: typed out, or in a file that may record its controller."""

import os
import re
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import attrs
from cyclopts import Parameter

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import printable, quote
from bisimlqr.cli.console import say, warn_above
from bisimlqr.cli.parsing import parse_matrix
from bisimlqr.cli.reading import Reading
from bisimlqr.cli.shaping import Shaping
from bisimlqr.controller.gains import Groups
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.fleets.joining import Read
from bisimlqr.files.fleets.options import SET_BY_LIMITS
from bisimlqr.files.fleets.settings import Saved, shaped_over_ranges
from bisimlqr.files.results.gains import SavedGain, gain_in_text, mismatch_warnings, read_gain_file
from bisimlqr.models.base import TaskModel, probe_of, range_warnings
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.tasks.matching import bare_gain, check_columns
from bisimlqr.tasks.task_set import TaskSet

GainText = Annotated[str, Parameter(allow_leading_hyphen=True)]
OptionalGain = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


class GivenGain(NamedTuple):
    """An option's text and its gain; the controller, less any overruled limits; and notes."""

    text: str
    found: SavedGain
    saved: Saved | None
    notes: list[str]

    def numbers_for(self, tasks: TaskSet) -> Array | Groups:
        """The gain for a fleet that is shaped to suit it, whose delay may be longer."""
        if self.saved and 0 < self.saved.controller._structure.delay < tasks._structure.delay:
            return bare_gain(self.saved.controller, tasks._structure.delay)
        return self.found.gain


def fleet_and_gain(
    reading: Reading,
    files: Sequence[str],
    shaping: Shaping,
    option: str,
    text: str,
    opened: list[str],
) -> tuple[TaskSet, Array | Groups]:
    """The tasks, shaped as the gain's file records, with any warning about it; and the gain."""
    _, found, saved, notes = given = given_gain(option, text, reading, opened)
    tasks = reading.load(files, shaping, opened, saved)
    warned = [] if saved else mismatch_warnings(found, tasks, text)
    warn_above(warned)
    if found.labels is not None and tuple(found.names) != tuple(map(printable, tasks.names)):
        raise InvalidOptionError(f"The groups in {quote(text)} are of other tasks than these.")
    remarks = {"notes": (*tasks.notes, *notes), "warnings": (*tasks.warnings, *warned)}
    return replace_unchecked(tasks, **remarks), given.numbers_for(tasks)


def model_and_gain(
    read: Read[TaskModel], shaping: Shaping, given: GivenGain
) -> tuple[TaskModel, Array | Groups]:
    """A model, shaped by its file, by the options and as the gain's file records; and the gain."""
    text, found, saved, notes = given
    model = shaped_over_ranges(read.plants, read.settings(shaping.settings()), saved)
    probe = probe_of(model)
    warned = mismatch_warnings(found, probe, text)
    if warned and text.lower().endswith(".json"):
        dt = saved.controller.dt if saved else found.dt
        raise InvalidOptionError(
            f"The gain was found at dt = {dt:g}, but the model has dt = {probe[0].dt:g}. Pass "
            f"--dt {dt:g}; or, if the difference is meant, give the gain as a .mat file."
        )
    warned += check_columns(saved.controller, probe) if saved else []
    warn_above(warned + range_warnings(model))
    for note in notes:
        say(f"Note: {note}")
    return model, given.numbers_for(probe)


def one_gain(option: str, gain: Array | Groups) -> Array:
    """Refuse the gains of a partition, and a gain for each task."""
    if isinstance(gain, Groups) or gain.ndim > 2:
        raise InvalidOptionError(
            f"{option} has a gain for each group, but one is needed. bisimlqr assess takes it."
        )
    return gain


def given_gain(option: str, text: str, reading: Reading, opened: list[str]) -> GivenGain:
    """Read it before the plants, whose notes depend on the weights that it brings."""
    if re.fullmatch(r"[-+\d.eE,;\[\]\s]+", text) and not os.path.isfile(text):  # noqa: PTH113
        return GivenGain(text, SavedGain(parse_matrix(option, text)), None, [])
    if "\n" in text.strip():  # the lines of a printed gain, with their labels
        return GivenGain(option, gain_in_text(text), None, [])
    opened.append(text)
    found, notes = read_gain_file(text), list[str]()
    if (controller := found.controller) is None:
        return GivenGain(text, found, None, notes)
    structure = controller._structure
    for side, options in SET_BY_LIMITS.items():
        rivals = [key for key in options if getattr(reading, key) is not None]
        if rivals and getattr(structure, f"{side}_limits"):
            notes.append(f"--{rivals[0]} overrules the {side} limits in {quote(text)}.")
            structure = attrs.evolve(structure, **{f"{side}_limits": None})  # type: ignore[arg-type]
    saved = Saved(attrs.evolve(controller, structure=structure), quote(text))
    return GivenGain(text, found, saved, notes)
