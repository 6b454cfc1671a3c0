"""``bisimlqr validate``."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from bisimlqr.cli.console import progress_bar, say, show, show_json
from bisimlqr.cli.gains import GainText, fleet_and_gain, given_gain, model_and_gain
from bisimlqr.cli.parsing import WHOLE, Whole
from bisimlqr.cli.python_files import from_python, is_python
from bisimlqr.cli.reading import Reading
from bisimlqr.cli.shaping import Shaping
from bisimlqr.controller.controller import Gain
from bisimlqr.errors import BisimLQRError
from bisimlqr.files.fleets.document import TasksWithoutModel
from bisimlqr.files.fleets.options import Options
from bisimlqr.files.fleets.task_files import read_model_file
from bisimlqr.files.results.documents import numbers
from bisimlqr.grouping import validation
from bisimlqr.models.base import TaskModel, probe_of
from bisimlqr.models.survey import survey_plants, unseen_controller
from bisimlqr.requirements.base import needs_set_points
from bisimlqr.tasks.task_set import TaskSet


def validate(
    model: str,
    /,
    *,
    gain: GainText,
    samples: Annotated[int, WHOLE, Parameter(name=("--samples", "--n-samples"))] = 1000,
    confidence: float = 0.95,
    seed: Whole = 0,
    json: bool = False,
    reading: Reading = Reading(),
    shaping: Shaping = Shaping(),
) -> None:
    """Try a gain on plants drawn afresh from a model, or on a held-out fleet.

    Parameters
    ----------
    model
        The name of a model, a task file with formulas or one that names a model, or
        FILE.py:NAME. Of a file that only lists plants, all are tried.
    gain
        K, for u = -Kx: a .mat, .npy, .csv or .json file, or numbers such as "5.1 2.2". Of a
        saved partition's gains, each plant gets its best.
    samples
        How many plants to draw.
    confidence
        Of the lower bound on the share that the gain stabilises.
    seed
        The same seed gives the same plants.
    json
        Print the findings as JSON.
    """
    source: TaskModel | TaskSet
    if _is_fleet(model):
        source, found = fleet_and_gain(reading, [model], shaping, "--gain", gain, [])
        saved, notes = given_gain("--gain", gain, reading, []).saved, source.notes
        rng, judged = seed or None, source
    else:
        given = given_gain("--gain", gain, reading, [])
        read = reading.read_model(model, shaping, [], saved := given.saved)
        source, found = model_and_gain(read, shaping, given)
        rng, judged, notes = seed, probe_of(source), tuple(read.notes)
    K: Gain = found
    if saved and needs_set_points(judged):
        plants = source if isinstance(source, TaskSet) else survey_plants(source)
        K = unseen_controller(plants, found, saved.controller)
    with progress_bar() as progress:
        result = validation.validate(
            source, K, n_samples=samples, confidence=confidence, rng=rng, progress=progress
        )
    for note in notes:
        say(f"Note: {note}")
    if not json:
        show(result)
        return
    plain = ("n_stable", "stable_share", "stable_share_lower_bound", "confidence", "ranges")
    show_json(
        {
            "n_samples": len(result.ratios),
            "seed": rng,
            **{key: getattr(result, key) for key in (*plain, "dt", "n_groups", "worst_parameters")},
            "n_meeting_requirements": result.n_meeting_requirements,
            "quantiles": {str(level): numbers(ratio) for level, ratio in result.quantiles.items()},
            "ratios": numbers(result.ratios),
        }
    )


def _is_fleet(text: str) -> bool:
    """Whether it only lists plants. A file that has ranges too is drawn from."""
    if is_python(text):
        return not isinstance(from_python(text, []), TaskModel)
    if Path(text).suffix.lower() not in (".toml", ".json"):
        return Path(text).suffix != ""
    try:
        read_model_file(text, Options())
    except BisimLQRError as error:  # any other may go away with the options
        return isinstance(error, TasksWithoutModel)
    return False
