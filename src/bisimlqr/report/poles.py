"""The closed-loop poles in the unit circle."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from bisimlqr.analysis.result import Analysis
from bisimlqr.report.figures import axes_or_new
from bisimlqr.report.labels import cast
from bisimlqr.report.style import CROWD, GREY, INK, legend_above, tidy
from bisimlqr.tasks.stacks import state_gain

_EDGE = 1.12  # of the view of the whole circle


def plot_poles(analysis: Analysis, *, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of each A − BK in the unit circle.

    Where the slow poles crowd near z = 1, as those of finely sampled plants do, an inset beside
    the circle magnifies them. Of more than 10 tasks, the 5 that lose most are named.

    Parameters
    ----------
    analysis : Analysis
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = axes_or_new(ax)
    poles = np.linalg.eigvals(
        analysis.tasks.A - analysis.tasks.B @ state_gain(analysis.tasks, analysis.gain)
    )
    entries = _draw(ax, analysis, poles, np.pi)
    ax.set(xlim=(-_EDGE, _EDGE), ylim=(-_EDGE, _EDGE), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    ax.set_ylabel("imaginary part")
    if reach := _crowded_within(poles):
        _magnify(ax, analysis, poles, reach)
    legend_above(ax, entries)
    return ax


def _draw(
    ax: Axes, analysis: Analysis, poles: NDArray[Any], angle: float
) -> list[tuple[Artist, str]]:
    """The poles, and the unit circle up to `angle` either side of z = 1."""
    arc = np.exp(1j * np.linspace(-angle, angle, 181))
    ax.plot(arc.real, arc.imag, color=INK, linewidth=1.2)
    named, others = cast(analysis)
    entries: list[tuple[Artist, str]] = []
    for task in named:
        own = poles[task.place]
        entries.append((ax.plot(own.real, own.imag, linestyle="none", **task.look)[0], task.label))
    if len(others):
        rest = poles[others].ravel()
        [dots] = ax.plot(rest.real, rest.imag, marker="o", markersize=3, markeredgewidth=0, **CROWD)
        entries.append((dots, f"{len(others):,} others"))
    ax.set(aspect="equal", xlabel="real part")
    tidy(ax)
    return entries


def _crowded_within(poles: NDArray[Any]) -> float:
    """The half-width of a square that holds z = 1 and the slow poles; 0 if they are spread out."""
    distances = np.abs(poles - 1)
    typical = np.median(distances.min(axis=1))
    if typical > 0.3:
        return 0.0
    slow = poles[distances <= min(8 * typical, 0.6)]
    return float(max((1 - slow.real.min()) / 2, slow.imag.max()))


def _magnify(ax: Axes, analysis: Analysis, poles: NDArray[Any], reach: float) -> None:
    """The inset lies within `ax` but clear of the circle: it suits any layout and hides nothing."""
    half, side = 1.1 * reach, 3.5
    left = 1 - reach - half
    box = Rectangle((left, -half), 2 * half, 2 * half, fill=False, color=GREY, linewidth=1)
    ax.add_patch(box)
    inset = ax.inset_axes((1.5, -side / 2, side, side), transform=ax.transData)
    _draw(inset, analysis, poles, min(np.pi, 2 * half))
    inset.set(xlim=(left, left + 2 * half), ylim=(-half, half))
    inset.locator_params(nbins=4 if reach > 1e-3 else 2)
    inset.ticklabel_format(axis="x", useOffset=False)
    inset.yaxis.tick_right()
    inset.spines[:].set(visible=True, color=GREY)
    for sign in (-1, 1):
        ax.plot([left + 2 * half, 1.5], [sign * half, sign * side / 2], color=GREY, linewidth=0.6)

    # The outer axes grow to hold the inset, but their spines stay with the circle.
    ax.set(xlim=(-_EDGE, 1.5 + side), ylim=(-side / 2, side / 2))
    ax.spines["bottom"].set_position(("data", -_EDGE))
    for name in ("bottom", "left"):
        ax.spines[name].set_bounds(-1, 1)
    ax.set_xlabel("")
    ax.grid(False)
