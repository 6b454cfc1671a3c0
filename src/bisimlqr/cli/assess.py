"""``bisimlqr assess``."""

from typing import Any

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.analysis import assessment as library
from bisimlqr.analysis.step_tables import step_warnings
from bisimlqr.cli.console import show, show_json, warn_above
from bisimlqr.cli.gains import GainText, OptionalGain, fleet_and_gain, given_gain, model_and_gain
from bisimlqr.cli.outputs import Float, Json, Output, check_outputs, gain_dtype, write_page, writing
from bisimlqr.cli.parsing import parse_matrix
from bisimlqr.cli.python_files import from_python, is_python
from bisimlqr.cli.reading import Reading
from bisimlqr.cli.shaping import Shaping
from bisimlqr.controller.gains import Groups
from bisimlqr.files.fleets.document import ModelWithoutTasks
from bisimlqr.files.fleets.settings import variable_names
from bisimlqr.files.results import exports
from bisimlqr.files.results.documents import numbers
from bisimlqr.files.results.gains import read_gain_file
from bisimlqr.models.base import TaskModel
from bisimlqr.models.survey import survey_plants
from bisimlqr.plants.stacks import SIGNALS, replace_unchecked
from bisimlqr.registry import available
from bisimlqr.responses.step_responses import StepResponse
from bisimlqr.tasks.matching import with_tables_of
from bisimlqr.tasks.task_set import TaskSet

_MARGINS = ("disk_margins", "gain_margins", "phase_margins")
_FIGURES = ("stable", "radii", "damping", "time_constants", *_MARGINS, "peak_inputs")


def assess(
    file: str,
    /,
    *more: str,
    gain: GainText,
    set_points: OptionalGain = None,
    json: Json = False,
    html: Output = None,
    save_gain: Output = None,
    single: Float = False,
    reading: Reading = Reading(),
    shaping: Shaping = Shaping(),
) -> int:
    """Judge any gain: where it fails, its damping, margins and effort.

    Exits with 1 if a task is unstable, or fails a requirement.

    Parameters
    ----------
    file
        The tasks, as for analyze. Or a model with ranges, as for prove: it is judged at its corners
        and at a spread of plants inside.
    more
        Further files of the same fleet.
    gain
        K, for u = -Kx: a .mat, .npy, .csv or .json file, or numbers such as "5.1 2.2". It may be
        a saved partition of these tasks.
    set_points
        The height of the step of each signal in --track, such as 20 or 1,-0.5. With operating
        points, the absolute set point to which it steps.
    json
        Print every task's figures as JSON.
    html
        Write a report: one page that works offline.
    save_gain
        Save the controller, with any options given here: as .mat or .json, or as a C header (.h).
    """
    dtype = gain_dtype(save_gain, single)
    steps = None if set_points is None else parse_matrix("--set-points", set_points)
    opened: list[str] = []
    tasks, K = _tasks_and_gain(reading, [file, *more], shaping, gain, opened)
    check_outputs(opened, html, save_gain)
    controller = tasks.controller(K)
    running = tasks._structure.tracked or tasks._structure.saturation or tasks._operating_points
    if gain in opened and running:
        controller = with_tables_of(read_gain_file(gain).controller, controller)
    found = library.assess(tasks, controller, set_points=steps)
    with writing(
        {
            save_gain: lambda path: exports.save_gain(controller, path, dtype=dtype),
            html: lambda path: write_page(found, path),
        }
    ):
        if json:
            own = library.assess_own_gains(found)
            about = {key: getattr(tasks, key) for key in ("names", *SIGNALS, "warnings", "notes")}
            about["meets_requirements"] = found.meets_requirements.tolist()
            about["sensitivity_peaks"] = numbers(found.sensitivity_peaks)
            if found.step_responses:
                about["bandwidths"] = numbers(found.bandwidths)
                about["step_responses"] = list(map(_step_figures, found.step_responses))
            for response in found.step_responses:
                warn_above(step_warnings(response, found.tasks, found.stable))
            show_json(about | _figures(found) | {"own": own and _figures(own)}, found._review)
        else:
            show(found)
    return 0 if found.meets_requirements.all() else 1


def _tasks_and_gain(
    reading: Reading, files: list[str], shaping: Shaping, gain: str, opened: list[str]
) -> tuple[TaskSet, Array | Groups]:
    """The fleet in the files; or, for one model that lists no tasks, a survey of its range."""
    if len(files) > 1 or not _is_model(files[0], reading, shaping, gain):
        try:
            return fleet_and_gain(reading, files, shaping, "--gain", gain, opened)
        except ModelWithoutTasks:
            if len(files) > 1:
                raise
    given = given_gain("--gain", gain, reading, opened)
    read = reading.read_model(files[0], shaping, opened, given.saved)
    model, K = model_and_gain(read, shaping, given)
    tasks = survey_plants(model)
    return replace_unchecked(tasks, notes=(*read.notes, *tasks.notes)), K


def _is_model(text: str, reading: Reading, shaping: Shaping, gain: str) -> bool:
    """Whether to survey it. A Python file's model is drawn from if anything is given per task."""
    if not is_python(text):
        return text in available(TaskModel)
    settings, found = shaping.settings(), given_gain("--gain", gain, reading, []).found
    delays = found.controller and found.controller._origin.delays
    per_task = (
        reading.fleet_options
        or found.K.ndim > 2
        or ("schedule" in settings and not variable_names(settings))
        or len(np.unique(settings.get("delay", 0 if delays is None else delays))) > 1
    )
    return not per_task and isinstance(from_python(text, []), TaskModel)


def _step_figures(response: StepResponse) -> dict[str, Any]:
    figures = response._asdict()
    return {"signal": figures.pop("signal")} | {
        key: numbers(X) for key, X in figures.items() if X is not None
    }


def _figures(found: library.Assessment) -> dict[str, Any]:
    return {key: numbers(getattr(found, key)) for key in _FIGURES}
