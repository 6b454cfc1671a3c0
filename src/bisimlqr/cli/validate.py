"""``bisimlqr validate``."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from bisimlqr.cli.console import progress_bar, show, show_json
from bisimlqr.cli.reading import read_gain
from bisimlqr.files.analysis_files import numbers
from bisimlqr.files.task_files import load_model
from bisimlqr.fleet import validation


def validate(
    model: str,
    /,
    *,
    gain: Annotated[str, Parameter(allow_leading_hyphen=True)],
    samples: Annotated[int, Parameter(name=("--samples", "--n-samples"))] = 1000,
    confidence: float = 0.95,
    seed: int = 0,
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
    json
        Print the findings as JSON.
    """
    with progress_bar() as progress:
        result = validation.validate(
            load_model(model) if Path(model).suffix else model,
            read_gain("--gain", gain),
            n_samples=samples,
            confidence=confidence,
            rng=seed,
            progress=progress,
        )
    if not json:
        show(result)
        return
    plain = ("n_stable", "stable_share", "stable_share_lower_bound", "confidence", "ranges")
    show_json(
        {
            "n_samples": samples,
            "seed": seed,
            **{key: getattr(result, key) for key in (*plain, "worst_parameters")},
            "quantiles": {str(level): numbers(ratio) for level, ratio in result.quantiles.items()},
            "ratios": numbers(result.ratios),
        }
    )
