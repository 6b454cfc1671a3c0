"""``bisimlqr assess``."""

from typing import Any

from bisimlqr._support.arrays import Array
from bisimlqr.analysis import assessment as library
from bisimlqr.cli.console import show, show_json
from bisimlqr.cli.gains import GainText, fleet_and_gain, model_and_gain
from bisimlqr.cli.outputs import Json, Output, check_outputs, write_page, writing
from bisimlqr.cli.reading import Reading
from bisimlqr.cli.shaping import Shaping
from bisimlqr.files.fleets.document import ModelWithoutTasks
from bisimlqr.files.results.documents import numbers
from bisimlqr.registry import available
from bisimlqr.tasks.base import TaskModel
from bisimlqr.tasks.gains import Groups
from bisimlqr.tasks.stacks import SIGNALS, replace_unchecked
from bisimlqr.tasks.survey import surveyed
from bisimlqr.tasks.task_set import TaskSet

_MARGINS = ("disk_margins", "gain_margins", "phase_margins")
_FIGURES = ("stable", "radii", "damping", "time_constants", *_MARGINS, "peak_inputs")


def assess(
    file: str,
    /,
    *more: str,
    gain: GainText,
    json: Json = False,
    html: Output = None,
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
    json
        Print every task's figures as JSON.
    html
        Write a report: one page that works offline.
    """
    opened: list[str] = []
    tasks, K = _tasks_and_gain(reading, [file, *more], shaping, gain, opened)
    check_outputs(opened, html)
    found = library.assess(tasks, K)
    with writing({html: lambda path: write_page(found, path)}):
        if json:
            own = library.own_if_any(found)
            about = {key: getattr(tasks, key) for key in ("names", *SIGNALS, "warnings", "notes")}
            about["meets_requirements"] = found.meets_requirements.tolist()
            show_json(about | _figures(found) | {"own": own and _figures(own)}, tasks.notes)
        else:
            show(found)
    return 0 if found.meets_requirements.all() else 1


def _tasks_and_gain(
    reading: Reading, files: list[str], shaping: Shaping, gain: str, opened: list[str]
) -> tuple[TaskSet, Array | Groups]:
    """The fleet in the files; or, for one model that lists no tasks, a survey of its range."""
    if len(files) > 1 or files[0] not in available(TaskModel):
        try:
            return fleet_and_gain(reading, files, shaping, "--gain", gain, opened)
        except ModelWithoutTasks:
            if len(files) > 1:
                raise
    read = reading.read_model(files[0], shaping, opened)
    model, K = model_and_gain(read, reading, shaping, gain, opened)
    tasks = surveyed(model)
    return replace_unchecked(tasks, notes=(*read.notes, *tasks.notes)), K


def _figures(found: library.Assessment) -> dict[str, Any]:
    return {key: numbers(getattr(found, key)) for key in _FIGURES}
