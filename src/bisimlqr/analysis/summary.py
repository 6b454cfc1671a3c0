"""An analysis in words and one table, for a terminal, a notebook and the report."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.tables import (
    Block,
    Table,
    as_html,
    as_text,
    format_rounded_up,
    loss,
    loss_bound,
    number,
    radius,
)
from bisimlqr._support.text import counted, quote, shorten
from bisimlqr.analysis.advice import next_step
from bisimlqr.analysis.cautions import caution_lines, law_notes
from bisimlqr.analysis.findings import Findings
from bisimlqr.analysis.wording import (
    behaviour_line,
    fleet_text,
    is_lqg,
    law_lines,
    size_text,
)
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.optimizers.base import Status, stated_objective
from bisimlqr.plants.stacks import common_step, mean_over
from bisimlqr.requirements.wording import met_lines, price_line
from bisimlqr.responses.behaviour import behaviour

_MOST_ROWS = 10
_LOOSE = 1000  # times the real gap, beyond which a bound's size is of no interest


def summary_text(analysis: Findings, price: str = "") -> str:
    """What ``print(analysis)`` and the command show. `price` ends a fragile gain's warning."""
    return as_text(_blocks(analysis, price))


def summary_html(analysis: Findings) -> str:
    """The same for a notebook."""
    return as_html(_blocks(analysis))


def worst_first(analysis: Findings) -> Index:
    """The tasks by falling loss."""
    return np.lexsort(
        (-analysis.radii * np.isinf(analysis.costs), -analysis.gaps, -analysis.ratios)
    )


def tightest(analysis: Findings, *, with_pairs: bool = True) -> str | None:
    """The measure whose gap bounds are least, if any; by default among those with `pairwise`."""
    names = [name for name in analysis.bounds if name in analysis.heterogeneity or not with_pairs]
    return min(names, key=lambda name: analysis.bounds[name].weighted.sum(), default=None)


@np.errstate(all="ignore")
def loss_bounds(analysis: Findings, name: str) -> Array:
    """A measure's least gap bounds as shares of the own best costs, which bound J/J* − 1."""
    bounds = analysis.bounds[name].weighted
    return np.where(bounds > 0, bounds / analysis.optimal_costs, 0)


def headline(analysis: Findings) -> str:
    """That one gain serves the fleet, and where it came from."""
    tasks, trajectory = analysis.tasks, analysis.trajectory
    fleet, size = fleet_text(tasks), size_text(tasks)
    if not tasks.notes:  # a fleet from a file states its time base there
        dt = common_step(tasks)
        size += f", dt = {dt:g}" if dt else ", discrete time"
    law = "controller" if tasks._structure.n_memory else "gain"
    if trajectory is None:
        return f"The given {law} stabilises {fleet} ({size})."
    effort = f"{counted(len(trajectory.gains) - 1, 'step')} of {quote(trajectory.optimizer)}"
    if trajectory.status is Status.UNMET:
        return f"The closest {law} stabilises {fleet} ({size}), after {effort}."
    if trajectory.status is not Status.CONVERGED:
        return f"The search did not converge in {effort}. Its {law} stabilises {fleet} ({size})."
    return f"One {law} stabilises {fleet} ({size}), found in {effort}."


def verdict(analysis: Findings) -> str:
    """Which task pays most, and how much."""
    worst = worst_first(analysis)[0]
    name, ratio = quote(analysis.tasks.names[worst]), analysis.ratios[worst]
    if ratio < 1 + 1e-9:
        return "No task loses anything: this gain is as good as each task's own."
    if np.isinf(analysis.costs[worst]):
        return "An unstable task costs without limit."
    if np.isinf(ratio):
        cost = number(analysis.costs[worst])
        return f"{name} pays most: {cost}, where a gain of its own would cost nothing."
    price = f"{number(ratio, 3)} times as much as" if ratio >= 2 else f"{loss(ratio)} more than"
    return f"{name} pays most: it costs {price} with its own best gain."


def mean_ratio(analysis: Findings) -> float:
    """The mean cost over the mean of the own best costs."""
    gap, best = (
        float(mean_over(analysis.tasks, X)) for X in (analysis.gaps, analysis.optimal_costs)
    )
    return 1 + gap / best if best else float(analysis.ratios.max())


@np.errstate(all="ignore")
def cost_ratios(costs: Array, least: Array) -> Array:
    """Costs over the least that they could be; 1 where they are no higher."""
    return np.where(costs > least, costs / least, 1.0)


def mean_line(analysis: Findings) -> str:
    """The mean cost, with enough digits to compare two designs."""
    cost, lost = number(analysis.mean_cost, 9), loss(mean_ratio(analysis))
    mean = "mean cost by importance" if np.ptp(analysis.tasks.importance) else "mean cost"
    return f"The {mean} is {cost}, {lost} above that with a gain for each task."


def requirement_lines(analysis: Findings, loops: Evaluation) -> list[str]:
    """Where the requirements bind, and what they cost against the design without them."""
    lines, run = met_lines(loops), analysis.trajectory
    if run and run.unconstrained_gain is not None and run.status is not Status.UNMET:
        free = loops.at(run.unconstrained_gain)
        if stated_objective(run) == "worst-ratio":
            before = cost_ratios(free.costs, analysis.optimal_costs).max()
            lines.append(price_line("worst ratio", analysis.ratios.max(), before))
        else:
            lines.append(price_line("mean cost", analysis.mean_cost, free.mean_cost))
    return lines


def task_table(analysis: Findings, rows: Iterable[int], *, brief: bool = False) -> Table:
    """The figures of the chosen tasks. A `brief` table leaves out the gap and the heterogeneity."""
    name = tightest(analysis, with_pairs=False)
    columns: dict[str, tuple[Any, Callable[[Any], str]]] = {
        "task": (analysis.tasks.names, str),
        "radius": (analysis.radii, radius),
        "cost": (analysis.costs, number),
        "own best": (analysis.optimal_costs, number),
        "loss": (analysis.ratios, loss),
    }
    if name:
        columns["loss bound"] = loss_bounds(analysis, name), loss_bound
    free = analysis.state_feedback_costs
    if is_lqg(analysis.tasks):
        columns["LQG"] = analysis.lqg_costs, number
        columns["order"] = cost_ratios(analysis.optimal_costs, analysis.lqg_costs), loss
        columns["full state"] = free, number
        columns["sensors"] = cost_ratios(analysis.lqg_costs, free), loss
    elif not brief:
        columns["gap"] = analysis.gaps, number
    if analysis.tasks.restricted and not is_lqg(analysis.tasks):
        columns["full state"] = free, number
        columns["restriction"] = cost_ratios(analysis.optimal_costs, free), loss
    if not brief and name and name in analysis.heterogeneity:
        columns["heterogeneity"] = analysis.heterogeneity[name].per_task, format_rounded_up
    cells = [[show(values[k]) for values, show in columns.values()] for k in rows]
    return Table(list(columns), cells)


def legend(analysis: Findings, *, brief: bool = False) -> list[str]:
    """The columns of `task_table`, for a reader who does not know the paper."""
    name = tightest(analysis, with_pairs=False)
    terms = [
        "radius: of the slowest pole.",
        "own best: cost with its own gain.",
        "loss: what sharing adds to that.",
    ]
    if is_lqg(analysis.tasks):
        terms += [
            "LQG: the cost with its own Kalman filter and LQR gain.",
            "order: what the controller's order, and any mask, add to that.",
            "full state: the cost with every state known.",
            "sensors: what the sensors add to that.",
        ]
    elif not brief:
        terms.append("gap: cost less own best.")
    if analysis.tasks.restricted and not is_lqg(analysis.tasks):
        terms += [
            "full state: own best with every state fed back.",
            "restriction: what the outputs or the mask add to that.",
        ]
    if not brief and name:
        terms.append(f"loss bound: the most that the loss can be, by the measure {quote(name)}.")
    if not brief and name in analysis.heterogeneity:
        terms.append("heterogeneity: how differently it and the others want the gain changed.")
    return [" ".join(terms)]


def measures_line(analysis: Findings) -> list[str]:
    """How tight each measure's bounds are, at the median over the tasks that lose anything."""
    losing = (analysis.gaps > 0) & (analysis.gaps < np.inf)
    if not (losing.any() and analysis.bounds):
        return []
    factors = {
        name: float(np.median(bounds.weighted[losing] / analysis.gaps[losing]))
        for name, bounds in analysis.bounds.items()
    }
    names = sorted(factors, key=lambda name: factors[name])
    loose = [name for name in names if factors[name] > _LOOSE]
    parts = [f"{name} {format_rounded_up(factors[name], 3)}" for name in names if name not in loose]
    if loose:
        parts.append(f"{'the others' if parts and loose[1:] else ', '.join(loose)} over {_LOOSE:,}")
    return [f"Proved bound over real loss, by measure: {', '.join(parts)}."]


def _blocks(analysis: Findings, price: str = "") -> list[Block]:
    """Does it work, is it safe, who pays and what to try next; then the gain and the figures."""
    tasks, n_tasks = analysis.tasks, len(analysis.tasks)
    rows, cut = list(range(n_tasks)), []
    if n_tasks > _MOST_ROWS:
        rows, median = worst_first(analysis)[:_MOST_ROWS].tolist(), np.median(analysis.ratios)
        cut = [
            f"These are the worst {len(rows)} of {n_tasks:,} tasks; the median task loses "
            f"{loss(float(median))}."
        ]
    loops = evaluate_unchecked(tasks, analysis.gain)
    _, damping, margins = behaviour(loops)
    searched = analysis.trajectory is not None
    title = [shorten(tasks.description, 200)] if tasks.description else []
    return [
        caution_lines(loops, margins, analysis.controller, searched=searched, price=price),
        [
            headline(analysis),
            *behaviour_line(tasks, damping, margins),
            *requirement_lines(analysis, loops),
            verdict(analysis),
            mean_line(analysis),
            next_step(analysis),
        ],
        [*title, *law_lines(tasks, analysis.gain)],
        task_table(analysis, rows, brief=True),
        [
            *cut,
            *legend(analysis, brief=True),
            *measures_line(analysis),
            *(f"Note: {note}" for note in (*analysis.notes, *law_notes(tasks))),
        ],
    ]
