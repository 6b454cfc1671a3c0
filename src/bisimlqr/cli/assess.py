"""``bisimlqr assess``."""

from typing import Any

from bisimlqr.analysis import assessment as library
from bisimlqr.cli.console import show, show_json
from bisimlqr.cli.gains import GainText, fleet_and_gain
from bisimlqr.cli.outputs import Json, Output, check_outputs, write_page, writing
from bisimlqr.cli.reading import Reading
from bisimlqr.cli.shaping import Shaping
from bisimlqr.files.results.documents import numbers
from bisimlqr.tasks.stacks import SIGNALS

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
        The tasks, as for analyze.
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
    tasks, K = fleet_and_gain(reading, [file, *more], shaping, "--gain", gain, opened)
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


def _figures(found: library.Assessment) -> dict[str, Any]:
    return {key: numbers(getattr(found, key)) for key in _FIGURES}
