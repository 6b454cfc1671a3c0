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
from bisimlqr.files.results.gains import doubts, read_gain_file
from bisimlqr.tasks.base import TaskModel, shaped_model
from bisimlqr.tasks.gains import Groups
from bisimlqr.tasks.sampling import sample
from bisimlqr.tasks.stacks import common_step, replace_unchecked, structure_of
from bisimlqr.tasks.task_set import TaskSet, replayed

GainText = Annotated[str, Parameter(allow_leading_hyphen=True)]
OptionalGain = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


def read_gain(
    option: str, text: str, tasks: TaskSet, opened: list[str]
) -> tuple[Array | Groups, TaskSet]:
    """The gain; and the tasks, shaped for it if need be, with a warning if it may not suit them."""
    if _is_typed(text):
        return parse_matrix(option, text), tasks
    opened.append(text)
    saved = read_gain_file(text)
    if saved.steps and not structure_of(tasks).steps and saved.K.shape[-1:] != (tasks.n_outputs,):
        try:
            tasks = replayed(tasks, saved.steps)
        except BisimLQRError as error:
            raise InvalidOptionError(
                f"{quote(text)} is for a shaped fleet: give the options that made it. {error}"
            ) from error
        note = f"The fleet is shaped as {quote(text)} records."
        tasks = replace_unchecked(tasks, notes=(*tasks.notes, note))
    warn_above(warned := doubts(saved, tasks, text))
    if saved.labels is not None and tuple(saved.names) != tuple(map(printable, tasks.names)):
        raise InvalidOptionError(f"The groups in {quote(text)} are of other tasks than these.")
    return saved.gain, replace_unchecked(tasks, warnings=(*tasks.warnings, *warned))


def read_one_gain(
    option: str, text: str | None, tasks: TaskSet, opened: list[str]
) -> tuple[Array | None, TaskSet]:
    """`read_gain` where there may be none, and a partition will not do."""
    if text is None:
        return None, tasks
    gain, tasks = read_gain(option, text, tasks, opened)
    return one_gain(option, gain), tasks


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
    """A model, shaped like the fleet that a saved gain was found for, or else by the options."""
    if _is_typed(gain):
        return read(controller.settings()), parse_matrix("--gain", gain)
    opened.append(gain)
    saved = read_gain_file(gain)
    model = read(None if saved.steps else controller.settings())
    if saved.steps and not structure_of(sample(model, 1, rng=0)).steps:
        model = shaped_model(model, saved.steps)
        unused = ", and not by the options" if controller.settings() else ""
        say(f"Note: The model is shaped as {quote(gain)} records{unused}.")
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
