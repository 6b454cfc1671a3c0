"""The gain that an option gives: typed out, or in a file that knows its fleet."""

import os
import re
from collections.abc import Callable
from typing import Annotated, Any

from cyclopts import Parameter

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import printable, quote
from bisimlqr.cli.console import say, warn_above
from bisimlqr.cli.controller import Controller
from bisimlqr.cli.typed import parse_matrix
from bisimlqr.errors import BisimLQRError, InvalidOptionError
from bisimlqr.files.results.gains import SavedGain, doubts, read_gain_file, scheduling
from bisimlqr.tasks.base import TaskModel, shaped_model
from bisimlqr.tasks.gains import Groups
from bisimlqr.tasks.sampling import sample
from bisimlqr.tasks.stacks import common_step, replace_unchecked, structure_of
from bisimlqr.tasks.structure import Step, wiring_of
from bisimlqr.tasks.task_set import TaskSet, replayed

GainText = Annotated[str, Parameter(allow_leading_hyphen=True)]
OptionalGain = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


def fleet_and_gain(
    load: Callable[[list[str]], TaskSet], option: str, text: str, opened: list[str]
) -> tuple[TaskSet, Array | Groups]:
    """The tasks, shaped as the gain's file records, with any warning about it; and the gain."""
    if _is_typed(text):
        return load([]), parse_matrix(option, text)
    opened.append(text)
    saved = read_gain_file(text)
    names = scheduling(saved.steps).get("values", [])
    tasks = load([name for name in names if not re.fullmatch(r"value\d*", str(name))])
    if steps := _missing(saved, tasks):
        try:
            tasks = replayed(tasks, steps)
        except BisimLQRError as error:
            raise InvalidOptionError(
                f"{quote(text)} is for a shaped fleet: give the options that made it. {error}"
            ) from error
        tasks = replace_unchecked(
            tasks, notes=(*tasks.notes, f"The fleet is shaped as {quote(text)} records.")
        )
    warn_above(warned := doubts(saved, tasks, text))
    if saved.labels is not None and tuple(saved.names) != tuple(map(printable, tasks.names)):
        raise InvalidOptionError(f"The groups in {quote(text)} are of other tasks than these.")
    return replace_unchecked(tasks, warnings=(*tasks.warnings, *warned)), saved.gain


def _missing(saved: SavedGain, tasks: TaskSet) -> list[Step]:
    """The recorded steps of a kind that the tasks lack, unless they are wired already."""
    own = structure_of(tasks)
    return [] if wiring_of(own.steps) else [step for step in saved.steps if not own.has(step[0])]


def one_gain(option: str, gain: Array | Groups) -> Array:
    """Refuse a partition."""
    if isinstance(gain, Groups):
        raise InvalidOptionError(
            f"{option} has a gain for each group, but one is needed. bisimlqr assess takes it."
        )
    return gain


def model_and_gain(
    read: Callable[[dict[str, Any] | None], TaskModel],
    controller: Controller,
    gain: str,
    opened: list[str],
) -> tuple[TaskModel, Array | Groups]:
    """A model, shaped like the fleet that a saved gain was found for, and by the options."""
    if _is_typed(gain):
        return read(controller.settings()), parse_matrix("--gain", gain)
    opened.append(gain)
    saved = read_gain_file(gain)
    model = read(controller.settings())
    probe, scaling = sample(model, 1, rng=0), scheduling(saved.steps).get("ranges")
    if steps := _missing(saved, probe):
        model = shaped_model(model, steps)
        say(f"Note: The model is shaped as {quote(gain)} records.")
    elif scaling and probe.schedule and not sample(plain := read(None), 1, rng=0).schedule:
        # The options name the variables, and the gain knows how they were scaled.
        own = structure_of(probe).steps
        model = shaped_model(
            plain,
            [
                (name, given | {"ranges": scaling} if name == "scheduled" else given)
                for name, given in own
            ],
        )
    probe = sample(model, 1, rng=0)
    warned = doubts(saved, probe, gain)
    if warned and gain.lower().endswith(".json") and (step := common_step(probe)):
        raise InvalidOptionError(
            f"The gain was found at dt = {saved.dt:g}, but the model has dt = {step:g}. Pass "
            f"--dt {saved.dt:g}; or, if the difference is meant, give the gain as a .mat file."
        )
    warn_above(warned)
    return model, saved.gain


def _is_typed(gain: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.eE,;\[\]\s]+", gain)) and not os.path.isfile(gain)  # noqa: PTH113
