"""The cost over a range of plants, under its proved bound."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_kind
from bisimlqr._support.text import shorten
from bisimlqr.ranges import boxes
from bisimlqr.ranges.candidates import point_costs
from bisimlqr.ranges.findings import cover_of
from bisimlqr.ranges.proof import RangeProof
from bisimlqr.report.figures import column_or_new
from bisimlqr.report.labels import drawable
from bisimlqr.report.style import COLOURS, CROWD, INK, LITERAL, legend_above, tidy


def plot_range(proof: RangeProof, *, ax: Axes | Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the cost along each parameter that varies, through the worst plant.

    Behind it lie plants from all over the range. Unstable ones are marked along the top.

    Parameters
    ----------
    proof : RangeProof
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each parameter. The default is a new pyplot figure.

    Returns
    -------
    list of matplotlib.axes.Axes
    """
    family = cover_of(check_kind("proof", proof, RangeProof)).family
    names = boxes.varying(family.ranges)
    axes = column_or_new(ax, len(names), 1.2 + 1.6 * len(names))
    low, high = np.reshape([family.ranges[name] for name in names], (-1, 2)).T
    worst = (np.array([proof.worst_parameters[name] for name in names]) - low) / (high - low)
    cloud = boxes.spread_points(len(names), 400)
    behind = point_costs(family, proof.gain, cloud)[0] if names else cloud
    for k, (view, name) in enumerate(zip(axes, names, strict=True)):
        # Closer together near the worst plant, which may be a needle.
        near = worst[k] + np.outer([-1, 0, 1], np.geomspace(1e-7, 0.01, 25)).ravel()
        shares = np.unique(np.append(np.linspace(0, 1, 201), near).clip(0, 1))
        points = np.where(np.arange(len(names)) == k, shares[:, None], worst)
        costs, along = point_costs(family, proof.gain, points)[0], low[k] + shares * (high - low)[k]
        label = "through the worst" if len(names) > 1 else "cost"
        view.plot(along, costs, color=COLOURS[1], zorder=3, label=label)
        if len(names) > 1:
            others = low[k] + cloud[:, k] * (high - low)[k]
            view.plot(others, behind, marker=".", ms=3, label="other plants", **CROWD)
        _draw_verdict(view, proof, name, along[np.isinf(costs)])
        shown = np.concatenate((costs, behind))
        if len(shown := shown[(shown > 0) & (shown < np.inf)]) and shown.max() > 30 * shown.min():
            view.set_yscale("log")
        else:
            view.set_ylim(bottom=0)
        view.set_xlabel(drawable([shorten(name, 40)])[0], **LITERAL)
        view.set(xlim=(low[k], high[k]), ylabel="cost")
        tidy(view)
        if k == 0:
            legend_above(view)
    return axes


def _draw_verdict(ax: Axes, proof: RangeProof, name: str, unstable: Array) -> None:
    at, top, red = proof.worst_parameters[name], ax.get_xaxis_transform(), COLOURS[0]
    if proof.verdict == "refuted":
        x = np.append(unstable, at)
        ax.plot(x, np.ones(len(x)), "v", color=red, transform=top, clip_on=False, label="unstable")
        return
    ax.plot(at, proof.worst_cost, "*", c=red, ms=11, clip_on=False, zorder=4, label="worst plant")
    if proof.cost_bound < np.inf:
        ax.axhline(proof.cost_bound, color=INK, linestyle="--", label="proved bound")
    if rest := proof.unproved_ranges:
        ax.axvspan(*rest[name], color="#fdeee6", zorder=0, label="not all proved")
