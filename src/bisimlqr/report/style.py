"""The look that all pictures share. It is set on artists, never in rcParams."""

from typing import Any

from matplotlib.axes import Axes
from rich.cells import cell_len

# Okabe and Ito's colours for colour-blind readers, less the yellow, which is faint on white.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "p")
INK, GREY, BAND, FAINT = "#222222", "#8c8c8c", "#d4d4d4", "#e4e4e4"
SMALL = 9  # points

# Marks that are too many to name. As pixels they cost a file the same however many they are.
CROWD: dict[str, Any] = {"color": GREY, "linestyle": "none", "alpha": 0.5, "rasterized": True}
# Where a requirement allows no curve.
FORBIDDEN: dict[str, Any] = {
    "facecolor": "#fbe0d2",
    "edgecolor": "#a02c00",
    "lw": 0.8,
    "zorder": 0.4,
}
# A text with these properties is never read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def series_style(k: int, label: str = "") -> dict[str, Any]:
    """The look of series `k`. Shapes differ too, so that colour is never the only sign."""
    return {
        "label": f" {label}" if label.startswith("_") else label,  # or a legend would drop it
        "color": COLOURS[k % len(COLOURS)],
        "marker": MARKERS[k % len(MARKERS)],
        "markersize": 6.5,
        "markeredgecolor": "white",
        "markeredgewidth": 0.4,
        "zorder": 3 + 1 / (k + 1),  # the first series lies on top
    }


def style_axes(ax: Axes) -> None:
    """Keep two spines and a faint grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=SMALL)
    ax.grid(color=FAINT, linewidth=0.6)
    ax.set_axisbelow(True)


def legend_above(ax: Axes) -> None:
    """A legend of the labelled artists, where it hides no data. Its labels are taken literally."""
    if not (labels := ax.get_legend_handles_labels()[1]):
        return
    legend = ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=max(2, min(5, 58 // (max(map(cell_len, labels)) + 5))),
        fontsize=SMALL,
        frameon=False,
        columnspacing=1.2,
        handlelength=1.8,
        handletextpad=0.4,
    )
    for text in legend.get_texts():
        text.set(text=text.get_text().lstrip(), **LITERAL)


def show_message(ax: Axes, words: str) -> Axes:
    """Put a sentence in place of a picture that has nothing to show."""
    ax.text(0.5, 0.5, words, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax
