"""A picture as a ``data:`` URL, which a page shows without any other file."""

import base64
import contextlib
import gc
import io
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib.style
import numpy as np

from bisimlqr.report.figures import DPI, FOR_BROWSER

_SETTINGS = {
    "svg.fonttype": "none",  # text stays text: a smaller file, and the browser's fonts
    "svg.hashsalt": "bisimlqr",  # the same analysis gives the same bytes
    "font.sans-serif": ["DejaVu Sans", "Verdana"],  # about as wide, so the layout holds
}
_SETTINGS_IN_USE = threading.Lock()  # matplotlib has one set for all threads


def embed_figure(plot: Callable[[Any], Any], result: object) -> str:
    """The picture of ``plot(result)`` as SVG, whatever the user's matplotlib settings."""
    svg = io.BytesIO()
    with (
        _SETTINGS_IN_USE,
        _collected_afterwards(),
        matplotlib.style.context(["default", _SETTINGS]),
        warnings.catch_warnings(),
    ):
        # Matplotlib's font only measures the text here.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        token = FOR_BROWSER.set(True)
        try:
            figure = np.ravel(plot(result))[0].figure
        finally:
            FOR_BROWSER.reset(token)
        if legend := figure.axes[0].get_legend():  # long names must not squeeze the picture
            more = legend.get_window_extent().height / figure.dpi
            figure.set_figheight(figure.get_figheight() + more)
        # Laid out here, the figure is drawn only once.
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)
        box = figure.get_tightbbox().padded(0.1)
        figure.savefig(svg, format="svg", dpi=DPI, bbox_inches=box, metadata={"Date": None})
        del figure, legend
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


@contextlib.contextmanager
def _collected_afterwards() -> Iterator[None]:
    """Free a figure, which is full of cycles, without a search through all older objects."""
    enabled = gc.isenabled()
    gc.disable()  # so that all of it stays in the youngest generation
    try:
        yield
    finally:
        if enabled:
            gc.collect(0)
            gc.enable()
