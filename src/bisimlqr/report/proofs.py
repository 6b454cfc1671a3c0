"""The margin, the loss or the cost over a range of plants, beside its proved bound."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_kind
from bisimlqr._support.text import shorten, suggestion
from bisimlqr.enclosures import boxes
from bisimlqr.errors import InvalidOptionError
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST, MARGIN, RATIO, Claim
from bisimlqr.proofs.proof import RangeProof, bound_of, evidence_of
from bisimlqr.report.figures import column_or_new
from bisimlqr.report.labels import replace_missing_glyphs
from bisimlqr.report.style import COLOURS, CROWD, INK, LITERAL, legend_above, style_axes
from bisimlqr.responses.behaviour import phase_margins

FIGURES = {"phase_margin": MARGIN, "ratio": RATIO, "cost": COST}
_LABELS = {MARGIN: "phase margin (°)", RATIO: "cost / own best", COST: "cost"}


def plot_range(
    proof: RangeProof,
    *,
    show: Literal["cost", "phase_margin", "ratio"] = "cost",
    ax: Axes | Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw a figure along each parameter that varies, through the plant for which it is worst.

    Behind it lie random plants from all over the range. Unstable ones are marked along the top.

    Parameters
    ----------
    proof : RangeProof
    show : "cost", "phase_margin" or "ratio"
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each parameter. The default is a new pyplot figure.

    Returns
    -------
    list of matplotlib.axes.Axes
    """
    family = check_kind("proof", proof, RangeProof)._cover.family
    known = figures_of(proof)
    if show not in known:
        raise InvalidOptionError(f"This proof has no {show!r}. {suggestion(str(show), known)}")
    claim, checker = FIGURES[show], Checker(family, proof.gain)
    names, parameters = boxes.varying(family.ranges), evidence_of(proof)[claim].parameters
    axes = column_or_new(ax, len(names), 1.2 + 1.6 * len(names))
    low, high = np.reshape([family.ranges[name] for name in names], (-1, 2)).T
    worst = (np.array([parameters[name] for name in names]) - low) / (high - low)
    # Independent draws: an even sequence ties the parameters together, which shows as false spikes.
    cloud = np.random.default_rng(0).random((400, len(names)))
    behind = (
        _to_plot_units(claim, checker.estimates(claim, cloud)) if len(names) > 1 else np.empty(0)
    )
    for k, (view, name) in enumerate(zip(axes, names, strict=True)):
        # Closer together near the worst plant, whose peak may be very narrow.
        near = worst[k] + np.outer([-1, 0, 1], np.geomspace(1e-7, 0.01, 25)).ravel()
        shares = np.unique(np.append(np.linspace(0, 1, 201), near).clip(0, 1))
        points = np.where(np.arange(len(names)) == k, shares[:, None], worst)
        figures, along = checker.estimates(claim, points), low[k] + shares * (high - low)[k]
        label = "through the worst" if len(names) > 1 else "each plant"
        view.plot(along, _to_plot_units(claim, figures), color=COLOURS[1], zorder=3, label=label)
        if len(names) > 1:
            others = low[k] + cloud[:, k] * (high - low)[k]
            view.plot(others, behind, marker=".", ms=3, label="other plants", **CROWD)
        _draw_verdict(view, proof, claim, name, along[np.isinf(figures)])
        shown = np.concatenate((_to_plot_units(claim, figures), behind))
        shown = shown[(shown > 0) & (shown < np.inf)]
        if len(shown) and shown.max() > 30 * shown.min():
            view.set_yscale("log")
        else:
            bottom = 1 if claim is RATIO else 0
            view.set_ylim(bottom, bottom + 1.05 * (view.get_ylim()[1] - bottom))
        view.set_xlabel(replace_missing_glyphs([shorten(name, 40)])[0], **LITERAL)
        view.set(xlim=(low[k], high[k]), ylabel=_LABELS[claim])
        style_axes(view)
        if k == 0:
            legend_above(view)
    return axes


def figures_of(proof: RangeProof) -> list[str]:
    """The values of `plot_range`'s `show` that this proof has."""
    return [name for name, claim in FIGURES.items() if claim in evidence_of(proof)]


def _to_plot_units(claim: Claim, figures: Array | float) -> Array:
    """A claim's figures in the unit of the picture."""
    return phase_margins(1 / np.asarray(figures)) if claim is MARGIN else np.asarray(figures)


def _draw_verdict(ax: Axes, proof: RangeProof, claim: Claim, name: str, unstable: Array) -> None:
    evidence, top, red = evidence_of(proof)[claim], ax.get_xaxis_transform(), COLOURS[0]
    at, worst = evidence.parameters[name], _to_plot_units(claim, evidence.worst)
    if proof.worst_cost == np.inf:
        x = np.append(unstable, at)
        ax.plot(x, np.ones(len(x)), "v", color=red, transform=top, clip_on=False, label="unstable")
        return
    ax.plot(at, worst, "*", c=red, ms=11, clip_on=False, zorder=4, label="worst plant")
    if (bound := bound_of(proof, claim)) is not None:
        ax.axhline(
            float(_to_plot_units(claim, bound)), color=INK, linestyle="--", label="proved bound"
        )
    if claim is COST and proof._verdict == "undecided" and (rest := proof.unproved_ranges):
        ax.axvspan(*rest[name], color="#fdeee6", zorder=0, label="not all proved")
