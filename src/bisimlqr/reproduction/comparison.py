"""The paper's figures beside ours."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import Table, number
from bisimlqr.reproduction.studies import OUTCOMES, Result

_NOTHING = "no fleet finished"


def claims(results: Mapping[str, Result]) -> Table:
    """Each number that the paper reports, with ours and whether the two agree."""
    pendulums = results["pendulums"]
    baseline, paper = _final_values(pendulums, "baseline"), 2.3e6
    rows = [
        _limit_row("pendulum: largest gap", pendulums, "gaps", 0.15),
        _limit_row("pendulum: largest b_i", pendulums, "bisimulation", 3),
        _row("pendulum: baseline", number(paper), baseline, lambda ours: 0.1 < ours / paper < 10),
        _reduction_row("pendulum: reduction", pendulums, 99.9998),
    ]
    for label, prefix in ("unicycle", ""), ("near unicycle", "near-"):
        pairs = results[f"{prefix}unicycle-pairs"]
        rows += [
            _limit_row(f"{label}: largest b_i", results[f"{prefix}unicycles"], "bisimulation", 1),
            _reduction_row(f"{label}: reduction", pairs, 99.9996),
            _reduction_row(f"{label}: of the means", pairs, 99.9996, of_means=True),
        ]
    return Table(["figure", "paper", "fleet drawn", "all fleets", "range", "agrees"], rows)


def measures(results: Mapping[str, Result]) -> Table:
    """The median over fleets of each measure's largest per-task value, at the last iterate."""
    figures = ("exact", "envelope", "bisimulation", "baseline")
    return Table(
        ["study", *figures],
        [
            [key, *(_format_median(_final_values(result, figure)) for figure in figures)]
            for key, result in results.items()
        ],
    )


def outcomes(results: Mapping[str, Result]) -> Table:
    """How the fleets of each study ended."""
    return Table(
        ["study", "step size", "fleets", *OUTCOMES, "median steps"],
        [
            [
                key,
                f"{result.study.step_size:g}",
                str(len(result.runs.steps)),
                *(str(result.count(outcome)) for outcome in OUTCOMES),
                _format_median(result.finished("steps")),
            ]
            for key, result in results.items()
        ],
    )


EXPLANATION = (
    '"fleet drawn" is the first fleet that finished, which the pictures show. "all fleets" is the '
    "median over those that finished. For a reduction, 1 - max b_i / baseline, it is their mean; "
    '"of the means" is the other reading of the paper, the reduction between the two averaged '
    "curves. A figure agrees if the median keeps the paper's limit, or if the baseline, or what a "
    "reduction leaves of it, is within a factor of 10 of the paper's. The baseline is as "
    "published, without its factor of 2. Fleets with no common gain or with a destabilising step "
    "are counted and left out."
)


def _final_values(result: Result, figure: str) -> Array:
    """Each finished fleet's largest per-task value of a figure, at the last iterate."""
    return np.asarray(result.finished(figure)[:, -1].max(axis=1))


def _format_median(values: Array) -> str:
    return number(float(np.median(values)), 3) if len(values) else _NOTHING


def _row(label: str, paper: str, values: Array, agrees: Callable[[float], bool]) -> list[str]:
    """A row of `claims`, from a value for each fleet that finished. `agrees` judges the median."""
    if not len(values):
        return [label, paper, _NOTHING, "", "", ""]
    first, low, high = (number(float(value), 3) for value in (values[0], min(values), max(values)))
    verdict = "yes" if agrees(float(np.median(values))) else "no"
    return [label, paper, first, _format_median(values), f"{low} to {high}", verdict]


def _limit_row(label: str, result: Result, figure: str, limit: float) -> list[str]:
    return _row(label, f"below {limit:g}", _final_values(result, figure), lambda ours: ours < limit)


def _reduction_row(
    label: str, result: Result, paper: float, *, of_means: bool = False
) -> list[str]:
    ours, baseline = _final_values(result, "bisimulation"), _final_values(result, "baseline")
    if not len(ours):
        return [label, f"{paper}%", _NOTHING, "", "", ""]
    left = 100 * ours / baseline
    typical = 100 * ours.mean() / baseline.mean() if of_means else left.mean()
    first, mean, low, high = (
        f"{100 - value:.{max(1, 1 - math.floor(math.log10(value)))}f}%"
        for value in (left[0], typical, left.max(), left.min())
    )
    verdict = "yes" if 0.1 < typical / (100 - paper) < 10 else "no"
    return [label, f"{paper}%", first, mean, f"{low} to {high}", verdict]
