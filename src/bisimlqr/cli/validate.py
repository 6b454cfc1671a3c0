"""``bisimlqr validate``."""

import math
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from bisimlqr.cli.console import progress_bar, show, show_json
from bisimlqr.cli.reading import read_gain
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.fleets.document import model_from_document
from bisimlqr.files.fleets.task_files import load_model
from bisimlqr.files.results.analyses import numbers, saved_sample_time
from bisimlqr.fleet import validation


def validate(
    model: str,
    /,
    *,
    gain: Annotated[str, Parameter(allow_leading_hyphen=True)],
    samples: Annotated[int, Parameter(name=("--samples", "--n-samples"))] = 1000,
    confidence: float = 0.95,
    seed: int = 0,
    dt: float | None = None,
    json: bool = False,
) -> None:
    """Try a gain on plants drawn afresh from a model.

    Parameters
    ----------
    model
        The name of a model, or a task file that names one and may override its ranges.
    gain
        K, for u = -Kx: a .mat, .npy, .csv or .json file, or numbers such as "5.1 2.2".
    samples
        How many plants to draw.
    confidence
        Of the lower bound on the share that the gain stabilises.
    seed
        The same seed gives the same plants.
    dt
        The model's time between samples, if it is not the default or in the file.
    json
        Print the findings as JSON.
    """
    if Path(model).suffix:
        source = load_model(model, dt=dt)
    else:
        source = model_from_document({"model": model}, dt)
    with progress_bar() as progress:
        result = validation.validate(
            source,
            read_gain("--gain", gain),
            n_samples=samples,
            confidence=confidence,
            rng=seed,
            progress=progress,
        )
    designed = saved_sample_time(gain) if gain.lower().endswith(".json") else None
    if designed and result.dt and not math.isclose(designed, result.dt):
        raise InvalidOptionError(
            f"The gain was found at dt = {designed:g}, but the model has dt = {result.dt:g}. Pass "
            f"--dt {designed:g}; or, if the difference is meant, give the gain from --save-gain."
        )
    if not json:
        show(result)
        return
    plain = ("n_stable", "stable_share", "stable_share_lower_bound", "confidence", "ranges")
    show_json(
        {
            "n_samples": samples,
            "seed": seed,
            **{key: getattr(result, key) for key in (*plain, "dt", "worst_parameters")},
            "quantiles": {str(level): numbers(ratio) for level, ratio in result.quantiles.items()},
            "ratios": numbers(result.ratios),
        }
    )
