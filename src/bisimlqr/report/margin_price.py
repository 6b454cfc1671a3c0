"""Cost against phase margin: what robustness costs, and where the chosen design stands."""

from matplotlib.axes import Axes

from bisimlqr.analysis.assessment import assess_own_gains
from bisimlqr.analysis.cautions import FRAGILE
from bisimlqr.analysis.margin_price import cost_against_margin, is_quick
from bisimlqr.optimizers.minimax import Minimax
from bisimlqr.optimizers.newton import Newton
from bisimlqr.report.figures import axes_or_new
from bisimlqr.report.style import COLOURS, legend_above, style_axes
from bisimlqr.report.subject import Subject

_MOST_STEPS = 60  # for each design


def can_plot_margin_price(subject: Subject) -> bool:
    """Whether the result has one stabilising gain, and its fleet is quick to design for."""
    found, loops = subject.assessment, subject.assessment._loops
    if loops.gain.ndim != 2 or not (loops.stable and assess_own_gains(found)):
        return False
    return is_quick(loops.tasks) and bool(subject.analysis.optimal_costs.all())


def plot_margin_price(subject: Subject) -> Axes:
    """Draw the objective of a design for each of several margins, over the least of them all."""
    loops, run = subject.assessment._loops, subject.analysis.trajectory
    worst = run is not None and run.minimizes == "worst-ratio"
    optimizer = Minimax(max_steps=_MOST_STEPS) if worst else Newton(max_steps=_MOST_STEPS)
    margins, values = cost_against_margin(loops, optimizer)
    chosen = optimizer.objective_at(loops)
    least, own_margin = min(values.min(), chosen), subject.assessment.phase_margins.min()
    if run and run.unconstrained_gain is not None:  # so that the picture shows the printed price
        least = min(least, optimizer.objective_at(loops.at(run.unconstrained_gain)))
    ax = axes_or_new(None, 3.2)
    ax.axvspan(0, FRAGILE, color="#fdeee6", linewidth=0)
    extra, own_extra = 100 * (values / least - 1), 100 * (chosen / least - 1)
    ax.plot(margins, extra, ".-", color=COLOURS[1], clip_on=False, label="best found")
    ax.plot(own_margin, own_extra, "D", color=COLOURS[0], clip_on=False, label="this gain")
    if max(values.max(), chosen) > 3 * least:
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlim(0, min(90, 1.1 * max(margins.max(), own_margin, FRAGILE)))
    ax.set_ylim(bottom=0)
    ax.set_xlabel("least phase margin of any task (degrees)")
    ax.set_ylabel(f"extra {'worst ratio' if worst else 'mean cost'} (%)")
    style_axes(ax)
    legend_above(ax)
    return ax
