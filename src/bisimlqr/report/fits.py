"""The page of a fit: each log under its simulation, with the residuals."""

import functools

import numpy as np
from matplotlib.axes import Axes

from bisimlqr._support.tables import number
from bisimlqr._support.text import quote, shorten
from bisimlqr.identification.fit import Fit, headline, review_fit, signals_of, tables
from bisimlqr.report.embedding import embed_figure
from bisimlqr.report.figures import column_or_new
from bisimlqr.report.style import COLOURS, CROWD, LITERAL, SMALL, legend_above, style_axes
from bisimlqr.report.templates import render_template

_MOST_LOGS = 20


def fit_page(fit: Fit) -> str:
    """Of many logs, those with the largest errors are drawn."""
    plot = functools.partial(_plot_log, fit)
    drawn = sorted(np.argsort(-fit.rms_errors)[:_MOST_LOGS])
    context = {
        "description": fit.tasks.description,
        "review": review_fit(fit),
        "headline": headline(fit),
        "tables": tables(fit),
        "n_logs": len(fit._logs),
        "pictures": [(fit._logs[k].name, embed_figure(plot, k), _errors(fit, k)) for k in drawn],
    }
    return render_template("fit.html", context)


def _errors(fit: Fit, index: int) -> str:
    residuals = (fit._logs[index].readings - fit._estimates[index].simulated).T
    return ", ".join(
        f"{number(np.sqrt(np.nanmean(errors**2)), 3)} for {quote(name)}"
        for name, errors in zip(signals_of(fit._given).sensors, residuals, strict=True)
        if np.isfinite(errors).any()
    )


def _plot_log(fit: Fit, index: int) -> list[Axes]:
    log, simulated = fit._logs[index], fit._estimates[index].simulated
    signals = signals_of(fit._given)
    times = log.times - log.times[0]
    read = np.flatnonzero(np.isfinite(log.readings).any(axis=0)).tolist()
    labels = [f"{shorten(signals.sensors[k], 14)}{end}" for k in read for end in ("", "\nresidual")]
    labels += [shorten(name, 14) for name in signals.inputs]
    axes = column_or_new(None, len(labels), 0.7 + 0.85 * len(labels))
    for k, above, below in zip(read, axes[::2], axes[1::2], strict=False):
        above.plot(times, log.readings[:, k], ".", markersize=4, label="log", **CROWD)
        above.plot(times, simulated[:, k], color=COLOURS[0], linewidth=1, label="model")
        below.plot(times, log.readings[:, k] - simulated[:, k], ".", markersize=2, **CROWD)
        below.axhline(0, color=COLOURS[0], linewidth=1)
    for view, values in zip(axes[2 * len(read) :], log.inputs.T, strict=True):
        view.step(times, values, where="post", color=COLOURS[1], linewidth=1)
    for view, label in zip(axes, labels, strict=True):
        view.set_ylabel(label, fontsize=SMALL, **LITERAL)
        view.set_xlim(0, times[-1])
        view.tick_params(labelbottom=view is axes[-1])
        style_axes(view)
    axes[-1].set_xlabel("time")
    legend_above(axes[0])
    return axes
