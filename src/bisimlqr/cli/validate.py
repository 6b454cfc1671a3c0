"""``bisimlqr validate``."""

from typing import Annotated

from cyclopts import Parameter

from bisimlqr._support.arrays import Array
from bisimlqr.cli.console import progress_bar, show, show_json, warn_above
from bisimlqr.cli.reading import is_typed, read_model
from bisimlqr.cli.typed import WHOLE, Whole, parse_matrix
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.results.analyses import numbers
from bisimlqr.files.results.gains import doubts, read_gain_file
from bisimlqr.fleet import validation
from bisimlqr.tasks.base import TaskModel
from bisimlqr.tasks.sampling import sample
from bisimlqr.tasks.task_set import common_step


def validate(
    model: str,
    /,
    *,
    gain: Annotated[str, Parameter(allow_leading_hyphen=True)],
    samples: Annotated[int, WHOLE, Parameter(name=("--samples", "--n-samples"))] = 1000,
    confidence: float = 0.95,
    seed: Whole = 0,
    dt: float | None = None,
    json: bool = False,
) -> None:
    """Try a gain on plants drawn afresh from a model.

    Parameters
    ----------
    model
        The name of a model, a task file that names one and may override its ranges, or
        FILE.py:NAME.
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
    source = read_model(model, dt, [])
    K = parse_matrix("--gain", gain) if is_typed(gain) else _saved_gain(gain, source)
    with progress_bar() as progress:
        result = validation.validate(
            source, K, n_samples=samples, confidence=confidence, rng=seed, progress=progress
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


def _saved_gain(path: str, model: TaskModel) -> Array:
    saved, probe = read_gain_file(path), sample(model, 1, rng=0)
    warned = doubts(saved, probe, path)
    if warned and path.lower().endswith(".json") and (dt := common_step(probe)):
        raise InvalidOptionError(
            f"The gain was found at dt = {saved.dt:g}, but the model has dt = {dt:g}. Pass "
            f"--dt {saved.dt:g}; or, if the difference is meant, give the gain from --save-gain."
        )
    warn_above(warned)
    return saved.K
