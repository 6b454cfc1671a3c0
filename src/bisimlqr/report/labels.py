"""Which tasks a picture names, and what it calls them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties, findfont, get_font
from rich.cells import cell_len

from bisimlqr._support.arrays import Index
from bisimlqr._support.text import shorten_apart
from bisimlqr.analysis.assessment import Assessment, rank_by_margin
from bisimlqr.analysis.result import Analysis, rank_by_loss
from bisimlqr.report.figures import FOR_BROWSER
from bisimlqr.report.style import MARKERS, series_style
from bisimlqr.report.subject import Subject
from bisimlqr.requirements.base import violations

_WIDTH = 20
_MOST_NAMED = 5


class NamedTask(NamedTuple):
    """A task's index, and the keywords of ``plot`` that style and label it in every picture."""

    row: int
    style: dict[str, Any]

    def line(self, rank: int) -> dict[str, Any]:
        """The keywords for a curve, with a few markers that keep apart from those of others."""
        return self.style | {"markevery": (0.04 * rank, 0.3), "markersize": 5, "lw": 1.3}


def named_tasks(analysis: Analysis) -> tuple[list[NamedTask], Index]:
    """Every task of a small fleet or the worst few of a large one, and the indices of the rest."""
    order, labels = rank_by_loss(analysis), task_labels(analysis.tasks.names)
    named = range(len(order)) if len(order) <= len(MARKERS) else order[:_MOST_NAMED].tolist()
    tasks = [NamedTask(k, series_style(rank, labels[k])) for rank, k in enumerate(named)]
    return tasks, order[len(named) :]


def worst_tasks(subject: Subject) -> list[NamedTask]:
    """The tasks that lose most, are least damped and have the least margin, each once."""
    found = subject.assessment
    known = {task.row: task for task in named_tasks(subject.analysis)[0]}
    worst = [rank_by_loss(subject.analysis)[0], found.damping.argmin(), rank_by_margin(found)[0]]
    if found.stable.any():  # beside failures, the nearest miss
        worst.append(np.where(found.stable, found.disk_margins, np.inf).argmin())
    labels = task_labels(found.tasks.names)
    return [
        known.get(k) or NamedTask(k, series_style(_MOST_NAMED - 1 + rank, labels[k]))
        for rank, k in enumerate(list(dict.fromkeys(map(int, worst)))[:3])
    ]


def critical_tasks(found: Assessment) -> list[NamedTask]:
    """Every task of a small fleet. Of a large one, the worst for each requirement and overall."""
    rows, labels = list(range(len(found.tasks))), task_labels(found.tasks.names)
    if len(rows) > len(MARKERS):
        nearest_miss = np.where(found.stable, found.disk_margins, np.inf).argmin()
        worst = [rank_by_margin(found)[0], nearest_miss, *violations(found._loops).argmax(axis=1)]
        worst += [found.damping.argmin(), found.radii.argmax()]
        rows = list(dict.fromkeys(map(int, worst)))[:_MOST_NAMED]
    return [NamedTask(k, series_style(rank, labels[k])) for rank, k in enumerate(rows)]


def task_labels(names: Sequence[str]) -> list[str]:
    """Short names. One that no longer tells which task it is gets its number, such as ``#3``."""
    short = _shorten_to_width(names)
    twins = find_ambiguous_names(names)
    return [
        f"{label} #{k + 1}" if k in twins or label != short[k] else label
        for k, label in enumerate(replace_missing_glyphs(short))
    ]


def find_ambiguous_names(names: Sequence[str]) -> set[int]:
    """The indices of the tasks that share a short name."""
    short = _shorten_to_width(names)
    uses = Counter(short)
    return {k for k, label in enumerate(short) if uses[label] > 1}


def replace_missing_glyphs(texts: Sequence[str]) -> list[str]:
    """Put a question mark for each character that the fonts in use cannot draw."""
    if FOR_BROWSER.get():
        missing = {0xFFFE, 0xFFFF}  # XML forbids them
    else:
        families = FontProperties().get_family()
        fonts = [get_font(findfont(FontProperties(family=[family]))) for family in families]
        codes = set(map(ord, "".join(texts)))
        missing = {code for code in codes if not any(font.get_char_index(code) for font in fonts)}
    marks = dict.fromkeys(missing, "?")
    return [text.translate(marks) for text in texts]


def _shorten_to_width(names: Sequence[str]) -> list[str]:
    """Short names, with half as many characters in a script whose characters are twice as wide."""
    both = zip(shorten_apart(names, _WIDTH), shorten_apart(names, _WIDTH // 2 + 1), strict=True)
    return [usual if cell_len(usual) <= _WIDTH else half for usual, half in both]
