"""Requirements in words: which ones bind or fail, and on which tasks."""

import re

import numpy as np

from bisimlqr._support.tables import Table, number
from bisimlqr._support.text import listing, quote, shorten
from bisimlqr.lqr.evaluation import Evaluation, rows_of, stable_loops
from bisimlqr.registry import name_of
from bisimlqr.requirements.base import Limit, Requirement, as_run_by, requirements_of, violations
from bisimlqr.requirements.set_points import MaxSettlingTime

_BINDING = 2e-3  # how near its limit a figure must be, as a share


def demand(requirement: Requirement) -> str:
    """Such as ``a phase margin of at least 30 degrees``."""
    if not isinstance(requirement, Limit):
        return quote(name_of(requirement))
    article = "an" if requirement.figure[0] in "aeiou" else "a"
    limit = requirement.limit_text(10).replace("at ", "of at ", 1)
    return f"{article} {requirement.figure} {limit}{requirement.unit}"


def failures(loops: Evaluation, *, only_worst: bool = False) -> list[str]:
    """For each requirement that fails: the tasks, or only those that tie for worst; and how far."""
    sentences, loops = [], as_run_by(loops)
    for requirement, each in zip(requirements_of(loops.tasks), violations(loops), strict=True):
        least = max(each.max() - _BINDING, 0) if only_worst else 0
        failing = np.argsort(-each, kind="stable")[: np.count_nonzero(each > least)]
        if only_worst:  # among ties, rounding would choose the order
            failing.sort()
        if not len(failing):
            continue
        if isinstance(requirement, Limit):
            figures = requirement.figures(rows_of(loops, failing))
            figure = figures.max() if requirement.at_most else figures.min()
            reached = f"it reaches {requirement.figure_text(figure)}{requirement.unit}"
            if isinstance(requirement, MaxSettlingTime) and np.isfinite(each.max()):
                # A small ripple can last very long, so the time alone hides how near it came.
                error = number(100 * requirement.largest_error(rows_of(loops, failing)), 3)
                reached += f", and is up to {error}% off from {number(requirement.limit)} on"
        else:
            reached = f"its value, which must not be positive, is {number(each.max(), 3)}"
        names = listing([loops.tasks.names[k] for k in failing])
        verb = "is held back by" if only_worst else "fails on"
        sentences.append(f"{demand(requirement)} {verb} {names}: {reached}")
    return sentences


def unmet_text(loops: Evaluation, subject: str = "No gain") -> str:
    """That a search failed, with the closest that it came."""
    closest = "; ".join(failures(loops, only_worst=True))
    text = f"{subject} was found that meets the requirements. With the closest, {closest}."
    # The search lowers the largest value, so requirements that tie for it hold each other up.
    worst = [
        (one, one.evaluate(rows_of(as_run_by(loops), each.argmax()[None])).values.max(initial=0))
        for one, each in zip(loops.tasks.requirements, violations(loops), strict=True)
        if 0 < each.max() < np.inf
    ]
    level = 0.95 * max((value for _, value in worst), default=0)
    tied = [_title(one) for one, value in worst if value >= level]
    if len(tied) > 1:
        text += f" The limits on {', '.join(tied[:-1])} and {tied[-1]} conflict: relax one."
    return text


def sheet_table(loops: Evaluation, width: int = 42) -> Table | None:
    """Each requirement with the worst figure reached, and by which task. None without any."""
    rows, loops = [], as_run_by(loops)
    for requirement, each in zip(loops.tasks.requirements, violations(loops), strict=True):
        worst, wanted, reached = each.argmax(), "at most 0", number(each.max(), 3)
        stable = stable_loops(loops).all()
        if isinstance(requirement, Limit):
            unit = "" if requirement.unit.endswith(("time", "time unit")) else requirement.unit
            wanted = shorten(requirement.limit_text(4) + unit, width)
            if stable:
                figures = requirement.figures(loops)
                worst = np.lexsort((each, figures if requirement.at_most else -figures))[-1]
                reached = requirement.figure_text(figures[worst]) + unit
        state = "FAILS" if each.max() > 0 else "binds" if each.max() > -_BINDING else "met"
        if state == "binds" and isinstance(requirement, Limit):
            reached = _within(reached, wanted)
        cells = wanted, reached if stable else "unstable", shorten(loops.tasks.names[worst], 24)
        rows.append([_title(requirement), *cells, state])
    return (
        Table(["requirement", "wanted", "worst reached", "on", "verdict"], rows) if rows else None
    )


def _within(reached: str, wanted: str) -> str:
    """A figure that meets its limit, which rounding alone must not show beyond that limit."""
    if not (limit := re.match(r"at (most|least) (-?[\d.]+(e[+-]?\d+)?)", wanted)):
        return reached
    figure = re.split("[ %]", reached)[0]
    nearer = min if limit[1] == "most" else max
    return reached.replace(figure, nearer(figure, limit[2], key=float), 1)


def _title(requirement: Requirement) -> str:
    return requirement.figure if isinstance(requirement, Limit) else quote(name_of(requirement))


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
