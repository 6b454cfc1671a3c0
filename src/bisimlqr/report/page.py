"""The report: one page that needs no other file, no network and no script."""

import base64
import hashlib
import re
from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

import jinja2

from bisimlqr._support.checks import check_kind
from bisimlqr._support.tables import Table, bound, loss, number, radius
from bisimlqr._support.text import counted, printable, shorten
from bisimlqr.analysis.result import Analysis
from bisimlqr.analysis.summary import headline, legend, mean_ratio, task_table, verdict, worst_first
from bisimlqr.analysis.wording import gain_rows, law_text
from bisimlqr.files.fleets.plants import step_text
from bisimlqr.files.formats.atomic import PathLike, atomic_write
from bisimlqr.report.bounds import bounds_height, plot_bounds
from bisimlqr.report.embedding import embedded
from bisimlqr.report.gaps import MOST_STEPS, plot_gaps
from bisimlqr.report.heterogeneity import MOST_CELLS, default_measure, plot_heterogeneity, unitless
from bisimlqr.report.labels import cast, look_alikes
from bisimlqr.report.poles import plot_poles

_MOST_ROWS = 20  # in sight; the others unfold
_MOST_GAIN_ENTRIES = 2000


def write_html(analysis: Analysis, path: PathLike) -> None:
    """Write an analysis as one page that a reader needs neither the paper nor a network for.

    The answer comes first, in words. Then come the gain, each task's figures, the pictures, the
    notes, and the versions and options used. An earlier file stays whole if the writing fails.

    Parameters
    ----------
    analysis : Analysis
    path : str or path-like

    Raises
    ------
    FileFormatError
        If `path` cannot be written.
    """
    check_kind("analysis", analysis, Analysis)
    with atomic_write(path) as file:
        file.write(_render(analysis).encode())


def _render(analysis: Analysis) -> str:
    folder = resources.files("bisimlqr.report")
    css = folder.joinpath("page.css").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters.update(
        bound=bound, counted=counted, loss=loss, number=number, radius=radius, shorten=shorten
    )

    def picture(plot: Callable[..., object], height: float) -> str:
        return embedded(lambda ax: plot(analysis, ax=ax), height)

    order = worst_first(analysis).tolist()
    cut = len(order) > _MOST_ROWS
    names = _distinct_names(analysis)
    return environment.from_string(folder.joinpath("page.html").read_text("utf-8")).render(
        analysis=analysis,
        tasks=analysis.tasks,
        css=css,
        css_hash=base64.b64encode(hashlib.sha256(css.encode()).digest()).decode(),
        law=law_text(analysis.tasks),
        gain_rows=gain_rows(analysis.tasks, analysis.gain),
        headline=headline(analysis),
        verdict=verdict(analysis),
        legend=" ".join(legend(analysis)),
        reading=[*_time_base(analysis), *analysis.tasks.notes],
        worst=names[order[0]],
        slowest=names[analysis.radii.argmax()],
        widest=names[analysis.gaps.argmax()],
        mean_ratio=mean_ratio(analysis),
        table=_table(analysis, names, order[:_MOST_ROWS] if cut else sorted(order)),
        rest=_table(analysis, names, order[_MOST_ROWS:]),
        show_gain=analysis.gain.size <= _MOST_GAIN_ENTRIES,
        crowd=len(cast(analysis)[1]),
        measure=default_measure(analysis),
        unitless=lambda name: unitless(analysis, name),
        most_steps=MOST_STEPS,
        most_cells=MOST_CELLS,
        gaps=lambda: picture(plot_gaps, 3.4),
        poles=lambda: picture(plot_poles, 3.6),
        heat_map=lambda: picture(plot_heterogeneity, 4.4),
        bounds=lambda: picture(plot_bounds, bounds_height(analysis) - 0.4),
        options=_options,
    )


def _distinct_names(analysis: Analysis) -> list[str]:
    """Each name, with its place wherever a picture needs that to tell it from another."""
    twins = look_alikes(analysis.tasks.names)
    return [
        shorten(name, 80) + (f" #{k + 1}" if k in twins else "")
        for k, name in enumerate(analysis.tasks.names)
    ]


def _table(analysis: Analysis, names: list[str], places: list[int]) -> Table:
    header, rows = task_table(analysis, places)
    return Table(header, [[names[k], *row[1:]] for k, row in zip(places, rows, strict=True)])


def _time_base(analysis: Analysis) -> list[str]:
    """A note on it for tasks that bring none, as those that came from no file."""
    if any(re.search("(discrete|continuous) time", note) for note in analysis.tasks.notes):
        return []
    step = step_text(analysis.tasks) or ", with no sample time given"
    return [f"A and B are in discrete time{step}."]


def _options(options: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{key} = ({_options(value)})" if isinstance(value, Mapping) else f"{key} = {value}"
        for key, value in options.items()
    )
