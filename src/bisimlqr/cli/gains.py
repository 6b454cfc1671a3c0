"""The gain that an option gives: typed out, or in a file that knows its fleet."""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

from cyclopts import Parameter

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import printable, quote
from bisimlqr.cli.console import say, warn_above
from bisimlqr.cli.parsing import parse_matrix
from bisimlqr.cli.reading import Reading
from bisimlqr.cli.shaping import Shaping
from bisimlqr.errors import BisimLQRError, InvalidOptionError
from bisimlqr.files.results.gains import SavedGain, doubts, read_gain_file, scheduling
from bisimlqr.tasks.base import TaskModel, shaped_model
from bisimlqr.tasks.gains import Groups
from bisimlqr.tasks.random_fleets import sample
from bisimlqr.tasks.stacks import common_step, parameters_of, replace_unchecked, structure_of
from bisimlqr.tasks.structure import Step
from bisimlqr.tasks.task_set import TaskSet, replayed

GainText = Annotated[str, Parameter(allow_leading_hyphen=True)]
OptionalGain = Annotated[str | None, Parameter(allow_leading_hyphen=True)]

# The options that set the same weights as each kind of limit.
_SETTING_WEIGHTS = {"states": ("Q", "sigma0", "cost"), "inputs": ("R", "cost")}


def fleet_and_gain(
    reading: Reading,
    files: Sequence[str],
    shaping: Shaping,
    option: str,
    text: str,
    opened: list[str],
) -> tuple[TaskSet, Array | Groups]:
    """The tasks, shaped as the gain's file records, with any warning about it; and the gain."""
    if _is_typed(text):
        return reading.load(files, shaping, opened), parse_matrix(option, text)
    opened.append(text)
    saved = read_gain_file(text)
    names = [] if shaping.schedule else scheduling(saved.steps).get("values", [])
    wanted = [name for name in names if not re.fullmatch(r"value\d*", str(name))]
    tasks = reading.load(files, _with_degree(shaping, saved), opened, wanted)
    steps, notes = _missing(saved, tasks, reading, text)
    if scheduling(steps) and not parameters_of(tasks)[0].keys() >= set(map(str, names)):
        raise InvalidOptionError(
            f"{quote(text)} is scheduled on values that these tasks do not have. Give each task's "
            "value with --schedule, as when it was made; the rest of the shaping is in the file."
        )
    try:
        tasks = replayed(tasks, steps)
    except BisimLQRError as error:
        raise InvalidOptionError(
            f"{quote(text)} is for a shaped fleet: give the options that made it. {error}"
        ) from error
    warned = doubts(saved, tasks, text) + _extrapolated(tasks, parameters_of(tasks))
    warn_above(warned)
    if saved.labels is not None and tuple(saved.names) != tuple(map(printable, tasks.names)):
        raise InvalidOptionError(f"The groups in {quote(text)} are of other tasks than these.")
    remarks = {"notes": (*tasks.notes, *notes), "warnings": (*tasks.warnings, *warned)}
    return replace_unchecked(tasks, **remarks), saved.gain


def _with_degree(shaping: Shaping, saved: SavedGain) -> Shaping:
    """The options, with the recorded degree where they give a schedule without one."""
    if shaping.schedule and shaping.degree is None:
        return dataclasses.replace(shaping, degree=scheduling(saved.steps).get("degree"))
    return shaping


def _missing(
    saved: SavedGain, tasks: TaskSet, reading: Reading, path: str
) -> tuple[list[Step], list[str]]:
    """The recorded steps that the tasks lack and no option overrules, with notes on both."""
    own, steps, notes = structure_of(tasks), [], []
    limited = {side for method, given in own.steps if method == "with_limits" for side in given}
    for method, keywords in saved.steps:
        if method != "with_limits":
            steps += [] if own.has(method) else [(method, keywords)]
            continue
        for side in (side for side in _SETTING_WEIGHTS if side in keywords.keys() - limited):
            if rivals := [k for k in _SETTING_WEIGHTS[side] if getattr(reading, k) is not None]:
                notes.append(f"--{rivals[0]} overrules the {side[:-1]} limits in {quote(path)}.")
            else:
                steps.append((method, {side: keywords[side]}))
    return steps, [f"The plants are shaped as {quote(path)} records."] * bool(steps) + notes


def _extrapolated(tasks: TaskSet, points: Sequence[Mapping[str, float]]) -> list[str]:
    """A warning for each scheduling variable that leaves the range that the gain was made for."""
    warnings, schedule = [], tasks.schedule
    for name, (low, high) in zip(schedule.names, schedule.ranges, strict=True) if schedule else ():
        values = [point[name] for point in points]
        if min(values) < low or max(values) > high:
            warnings.append(
                f"The gain is scheduled for {quote(name)} from {low:g} to {high:g}, and is "
                f"extrapolated to plants from {min(values):g} to {max(values):g}."
            )
    return warnings


def one_gain(option: str, gain: Array | Groups) -> Array:
    """Refuse a partition."""
    if isinstance(gain, Groups):
        raise InvalidOptionError(
            f"{option} has a gain for each group, but one is needed. bisimlqr assess takes it."
        )
    return gain


def model_and_gain(
    read: Callable[[dict[str, Any] | None], TaskModel],
    reading: Reading,
    shaping: Shaping,
    gain: str,
    opened: list[str],
) -> tuple[TaskModel, Array | Groups]:
    """A model, shaped like the fleet that a saved gain was found for, and by the options."""
    if _is_typed(gain):
        return read(shaping.settings()), parse_matrix("--gain", gain)
    opened.append(gain)
    saved = read_gain_file(gain)
    model = read(_with_degree(shaping, saved).settings())
    probe = sample(model, 1, rng=0)
    steps, notes = _missing(saved, probe, reading, gain)
    scaling = scheduling(saved.steps).get("ranges")
    if scaling and probe.schedule and not sample(plain := read(None), 1, rng=0).schedule:
        # The options name the variables, and the gain knows how they were scaled.
        own = [
            (name, given | {"ranges": scaling} if name == "scheduled" else given)
            for name, given in structure_of(probe).steps
        ]
        model, steps = plain, [*own, *steps]
    model = shaped_model(model, steps)
    probe = sample(model, 1, rng=0)
    warned = doubts(saved, probe, gain)
    if warned and gain.lower().endswith(".json") and (step := common_step(probe)):
        raise InvalidOptionError(
            f"The gain was found at dt = {saved.dt:g}, but the model has dt = {step:g}. Pass "
            f"--dt {saved.dt:g}; or, if the difference is meant, give the gain as a .mat file."
        )
    ends = [{name: both[k] for name, both in model.ranges.items()} for k in (0, 1)]
    warn_above(warned + _extrapolated(probe, ends))
    for note in notes:
        say(f"Note: {note}")
    return model, saved.gain


def _is_typed(gain: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.eE,;\[\]\s]+", gain)) and not os.path.isfile(gain)  # noqa: PTH113
