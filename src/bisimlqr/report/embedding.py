"""A picture as an address that holds its own data."""

import base64
import io
import threading
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style

from bisimlqr.report.figures import DPI, new_figure
from bisimlqr.report.labels import FOR_BROWSER

_SETTINGS = {
    "svg.fonttype": "none",  # text stays text: a smaller file, and the browser's fonts
    "svg.hashsalt": "bisimlqr",  # the same analysis gives the same bytes
    "font.sans-serif": ["DejaVu Sans", "Verdana"],  # about as wide, so the layout holds
}
_SETTINGS_IN_USE = threading.Lock()  # matplotlib has one set for all threads


def embedded(draw: Callable[[Any], object], height: float, rows: int = 1) -> str:
    """An SVG ``data:`` URL of what `draw` draws, in any style. Several `rows` give it a list."""
    svg = io.BytesIO()
    with (
        _SETTINGS_IN_USE,
        matplotlib.style.context(["default", _SETTINGS]),
        warnings.catch_warnings(),
    ):
        # Matplotlib's font only measures the text here.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = new_figure(height)
        ax, token = figure.subplots(rows), FOR_BROWSER.set(True)
        try:
            draw(ax)
        finally:
            FOR_BROWSER.reset(token)
        if legend := figure.axes[0].get_legend():  # long names must not squeeze the picture
            figure.set_figheight(height + legend.get_window_extent().height / figure.dpi)
        figure.savefig(svg, format="svg", dpi=DPI, bbox_inches="tight", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
