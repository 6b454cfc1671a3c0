"""``bisimlqr validate``."""

from typing import Annotated

from cyclopts import Parameter

from bisimlqr.cli.console import progress_bar, say, show, show_json
from bisimlqr.cli.gains import GainText, given_gain, model_and_gain
from bisimlqr.cli.parsing import WHOLE, Whole
from bisimlqr.cli.reading import Reading
from bisimlqr.cli.shaping import Shaping
from bisimlqr.controller.controller import Gain
from bisimlqr.files.results.documents import numbers
from bisimlqr.grouping import validation
from bisimlqr.models.base import probe_of
from bisimlqr.models.survey import survey_controller
from bisimlqr.requirements.base import needs_set_points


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
    """Try a gain on plants drawn afresh from a model.

    Parameters
    ----------
    model
        The name of a model, a task file with formulas or one that names a model, or
        FILE.py:NAME.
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
    given = given_gain("--gain", gain, reading, [])
    read = reading.read_model(model, shaping, [], given.saved)
    source, found = model_and_gain(read, shaping, given)
    K: Gain = found
    if given.saved and needs_set_points(probe_of(source)):
        K = survey_controller(source, found, given.saved.controller)
    with progress_bar() as progress:
        result = validation.validate(
            source, K, n_samples=samples, confidence=confidence, rng=seed, progress=progress
        )
    for note in read.notes:
        say(f"Note: {note}")
    if not json:
        show(result)
        return
    plain = ("n_stable", "stable_share", "stable_share_lower_bound", "confidence", "ranges")
    show_json(
        {
            "n_samples": samples,
            "seed": seed,
            **{key: getattr(result, key) for key in (*plain, "dt", "n_groups", "worst_parameters")},
            "n_meeting_requirements": result.n_meeting_requirements,
            "quantiles": {str(level): numbers(ratio) for level, ratio in result.quantiles.items()},
            "ratios": numbers(result.ratios),
        }
    )
