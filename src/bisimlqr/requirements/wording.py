"""Requirements in words: which ones bind or fail, and on which tasks."""

import numpy as np

from bisimlqr._support.tables import format_rounded_down, format_rounded_up, number
from bisimlqr._support.text import listing, quote
from bisimlqr.lqr.evaluation import Evaluation, rows_of
from bisimlqr.registry import name_of
from bisimlqr.requirements.base import Limit, Requirement, requirements_of, violations

_BINDING = 2e-3  # how near its limit a figure must be, as a share


def demand(requirement: Requirement) -> str:
    """Such as ``a phase margin of at least 30 degrees``."""
    if not isinstance(requirement, Limit):
        return quote(name_of(requirement))
    side = "most" if requirement.at_most else "least"
    return f"a {requirement.figure} of at {side} {requirement.limit:.10g}{requirement.unit}"


def failures(loops: Evaluation, *, only_worst: bool = False) -> list[str]:
    """For each requirement that fails: the tasks, or only those that tie for worst; and how far."""
    sentences = []
    for requirement, each in zip(requirements_of(loops.tasks), violations(loops), strict=True):
        least = max(each.max() - _BINDING, 0) if only_worst else 0
        failing = np.argsort(-each, kind="stable")[: np.count_nonzero(each > least)]
        if not len(failing):
            continue
        if isinstance(requirement, Limit):
            [figure] = requirement.figures(rows_of(loops, failing[:1]))
            rounded = (
                format_rounded_up(figure) if requirement.at_most else format_rounded_down(figure, 4)
            )
            reached = f"it reaches {rounded}{requirement.unit}"
        else:
            reached = f"its value, which must not be positive, is {number(each.max(), 3)}"
        names = listing([loops.tasks.names[k] for k in failing])
        verb = "is held back by" if only_worst else "fails on"
        sentences.append(f"{demand(requirement)} {verb} {names}: {reached}")
    return sentences


def unmet_text(loops: Evaluation, subject: str = "No gain") -> str:
    """That a search failed, with the closest that it came."""
    closest = "; ".join(failures(loops, only_worst=True))
    return f"{subject} was found that meets the requirements. With the closest, {closest}."


def price_line(figure: str, reached: float, unconstrained: float) -> str:
    """What the requirements add to a figure, such as the mean cost."""
    ratio = reached / unconstrained if reached > unconstrained > 0 else 1.0
    return (
        f"Meeting the requirements costs {extra_text(ratio)}: without them the {figure} is "
        f"{number(unconstrained, 5)}."
    )


def extra_text(ratio: float) -> str:
    """Such as ``18% more``, for one cost over another."""
    if ratio < 1 + 1e-4:
        return "next to nothing"
    if ratio < 2:
        return f"{number(100 * (ratio - 1), 2)}% more"
    return f"{number(ratio, 3)} times as much"


def met_lines(loops: Evaluation) -> list[str]:
    """For each requirement that is met, the tasks on which it binds."""
    lines = []
    for requirement, each in zip(requirements_of(loops.tasks), violations(loops), strict=True):
        if each.max() <= 0:
            binding = [loops.tasks.names[k] for k in np.flatnonzero(each > -_BINDING)]
            where = listing(binding) if binding else "no task"
            lines.append(f"Required and met: {demand(requirement)}. It binds on {where}.")
    return lines
