"""Making figures, and writing them to files."""

from collections.abc import Sequence
from contextvars import ContextVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.formats.atomic import PathLike, atomic_write, check_writable
from bisimlqr.files.formats.source import extension, naming_file

WIDTH = 5.4  # inches: narrow enough that the text can still be read on a phone
DPI = 200
# True while drawing for a page. It needs no pyplot, and its browser has fonts for all scripts.
FOR_BROWSER = ContextVar("FOR_BROWSER", default=False)


def new_figure(height: float = 4.0) -> Figure:
    """A figure that pyplot knows nothing of."""
    return Figure((WIDTH, height), layout="constrained")


def axes_or_new(ax: Axes | None, height: float = 3.8) -> Axes:
    """The caller's axes, or else new ones in a figure of this height in inches."""
    return column_or_new(ax, 1, height)[0]


def column_or_new(ax: Axes | Sequence[Axes] | None, count: int, height: float) -> list[Axes]:
    """The caller's `count` axes, or else new ones above one another."""
    if ax is None:
        if FOR_BROWSER.get():
            figure = new_figure(height)
        else:
            from matplotlib import pyplot  # so that a notebook or ``show`` finds the figure

            figure = pyplot.figure(figsize=(WIDTH, height), layout="constrained")
        return [figure.add_subplot(count, 1, k + 1) for k in range(count)]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) != count:
        raise InvalidOptionError(f"ax must hold {count} axes, one for each panel, not {len(axes)}.")
    return axes


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format that the extension names, whole or not at all."""
    kind = _format(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=DPI)


def check_figure_path(path: PathLike) -> None:
    """Raise now, before any long work, what `save_figure` would raise afterwards."""
    _format(path)
    check_writable(path)


def _format(path: PathLike) -> str:
    with naming_file(path):
        return extension(path, (".png", ".svg", ".pdf")).removeprefix(".")
