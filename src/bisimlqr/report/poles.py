"""The closed-loop poles in the s-plane or in the unit circle."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from bisimlqr._support.arrays import Mask
from bisimlqr._support.tables import number
from bisimlqr.errors import InvalidOptionError
from bisimlqr.report.figures import axes_or_new
from bisimlqr.report.labels import named_tasks
from bisimlqr.report.style import CROWD, GREY, INK, SMALL, legend_above, style_axes
from bisimlqr.report.subject import Result, Subject, subject_of
from bisimlqr.responses.behaviour import damping_of, logs

_EDGE = 1.12  # of the view of the whole circle
_DEAD = 0.01  # a pole nearer z = 0 is over within a step
_SPREAD = 100  # of the sizes of the poles, beyond which the axes are logarithmic
_DAMPINGS = (0.1, 0.3, 0.7)


def plot_poles(
    analysis: Result | Subject, *, plane: Literal["s", "z"] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the closed-loop poles, and ring the least damped. That pair is always in view.

    The s-plane has lines of equal damping, and logarithmic axes if the poles are spread over
    decades. It leaves out poles that die within one step. In the z-plane, an inset magnifies slow
    poles that crowd near z = 1. Of more than 10 tasks, the 5 that lose most are named.

    Parameters
    ----------
    analysis : Analysis, Assessment or Partition
    plane : "s" or "z", optional
        The default is the s-plane, with s = log(z)/dt, if every task has a sample time.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    subject = subject_of(analysis)
    z, steps = subject.assessment.poles, subject.analysis.tasks._dts
    if plane not in ("s", "z", None) or (plane == "s" and not all(steps)):
        raise InvalidOptionError('plane must be "z", or "s" for tasks that have a sample time.')
    ax, damping = axes_or_new(ax), damping_of(z)
    least = np.zeros(z.shape, bool)
    worst = subject.assessment.damping.argmin()
    least[worst] = damping[worst] <= min(damping.min() + 1e-12, 0.999)
    if plane != "z" and all(steps):
        s = logs(z) / np.array(steps)[:, None]
        s[(np.abs(z) < _DEAD) & ~least] = np.nan
        _draw_poles(ax, subject, s, least)
        _s_plane(ax, s[np.isfinite(s)], 1 / min(filter(None, steps)))
    else:
        _z_plane(ax, subject, least, np.pi)
        edge = _EDGE * max(1, np.abs(z).max())
        ax.set(xlim=(-edge, edge), ylim=(-edge, edge))
        if edge == _EDGE:
            ax.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        ax.set_ylabel("imaginary part")
        if edge == _EDGE and (reach := _crowded_within(z, least)):
            _magnify(ax, subject, least, reach)
    legend_above(ax)
    return ax


def _draw_poles(ax: Axes, subject: Subject, poles: NDArray[Any], least: Mask) -> None:
    named, others = named_tasks(subject.analysis)
    for row, style in named:
        ax.plot(poles[row].real, poles[row].imag, linestyle="none", **style)
    if len(others):
        rest, label = poles[others].ravel(), f"{len(others):,} others"
        ax.plot(rest.real, rest.imag, marker="o", ms=3, markeredgewidth=0, label=label, **CROWD)
    if len(ringed := poles[least]):
        ax.scatter(ringed.real, ringed.imag, 150, "none", ec=INK, zorder=5, label="least damped")
    style_axes(ax)


def _s_plane(ax: Axes, s: NDArray[Any], rate: float) -> None:
    """Frame the poles, and draw the lines of damping."""
    sizes = np.abs(s[s != 0]) if s.any() else np.array([rate])
    near, far = max(sizes.min(), 1e-7 * sizes.max()), sizes.max()
    spread = far > _SPREAD * near
    pad = 1.8 if spread else 1.12
    left = pad * max(-s.real.min(initial=0), 0.3 * far)
    top = pad * max(s.imag.max(initial=0), near if spread else 0.3 * far)
    right = max(pad * s.real.max(initial=0), 0.5 * near if spread else 0.04 * left)
    if spread:
        linear = 10 ** np.floor(np.log10(near))
        ax.set_xscale("symlog", linthresh=linear, linscale=0.8)
        ax.set_yscale("symlog", linthresh=linear, linscale=0.8)
        right = max(pad * s.real.max(initial=0), 0.5 * linear)
        decades = linear * 10.0 ** np.arange(np.log10(pad * far / linear))
        for axis, most in (ax.xaxis, 6), (ax.yaxis, 4):
            ticks = decades[::-1][:: math.ceil(len(decades) / most)]
            ticks = np.concatenate((-ticks, [0], ticks))
            axis.set_ticks(ticks, [number(tick).replace("-", "−") for tick in ticks])
        ax.minorticks_off()
    ax.axvline(0, color=INK, linewidth=1.2)
    for damping in _DAMPINGS:
        ray = complex(-damping, math.sqrt(1 - damping**2))
        line = ray * np.geomspace(1e-3 * near, min(left / damping, top / ray.imag), 100)
        for sign in (-1, 1):
            ax.plot(line.real, sign * line.imag, color=GREY, linewidth=0.7, linestyle=":")
        ax.annotate(
            f"{damping:g}",
            (line[-1].real, -line[-1].imag),
            (2, 2),
            textcoords="offset points",
            color=GREY,
            fontsize=SMALL - 1,
            annotation_clip=False,
        )
    ax.set(xlim=(-left, right), ylim=(-top, top))
    ax.set(xlabel="real part of s", ylabel="imaginary part of s")
    ax.grid(False)


def _z_plane(ax: Axes, subject: Subject, least: Mask, angle: float) -> None:
    """The poles, and the unit circle up to `angle` either side of z = 1."""
    arc = np.exp(1j * np.linspace(-angle, angle, 181))
    ax.plot(arc.real, arc.imag, color=INK, linewidth=1.2)
    ax.set(aspect="equal", xlabel="real part")
    _draw_poles(ax, subject, subject.assessment.poles, least)


def _crowded_within(poles: NDArray[Any], least: Mask) -> float:
    """The half-width of a square that holds z = 1 and the slow poles; 0 if they are spread out."""
    distances = np.abs(poles - 1)
    typical = np.median(distances.min(axis=1))
    if typical > 0.3:
        return 0.0
    slow = poles[(distances <= min(8 * typical, 0.6)) | (least & (distances < 0.6))]
    return float(max((1 - slow.real.min()) / 2, slow.imag.max()))


def _magnify(ax: Axes, subject: Subject, least: Mask, reach: float) -> None:
    """Add an inset of the poles near z = 1, beside the circle but within `ax`, for any layout."""
    half, side = 1.1 * reach, 3.5
    left = 1 - reach - half
    box = Rectangle((left, -half), 2 * half, 2 * half, fill=False, color=GREY, linewidth=1)
    ax.add_patch(box)
    inset = ax.inset_axes((1.5, -side / 2, side, side), transform=ax.transData)
    _z_plane(inset, subject, least, min(np.pi, 2 * half))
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
