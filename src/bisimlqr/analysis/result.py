"""What `analyze` returns, and its wording for a terminal, a notebook and the report."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, read_only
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
from bisimlqr.analysis.bounds import Bounds
from bisimlqr.analysis.cautions import review_loops
from bisimlqr.analysis.wording import (
    behaviour_line,
    fleet_text,
    is_lqg,
    law_lines,
    size_text,
)
from bisimlqr.controller.controller import Controller
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.measures.base import Heterogeneity
from bisimlqr.optimizers.base import Status, Trajectory, stated_objective
from bisimlqr.plants.stacks import common_step, mean_over
from bisimlqr.requirements.wording import met_lines, price_line, sheet_table
from bisimlqr.responses.behaviour import behaviour
from bisimlqr.tasks.task_set import TaskSet

FIGURES = ("costs", "gradients", "radii", "optimal_costs", "gaps", "ratios")
_MOST_ROWS = 10
_LOOSE = 1000  # times the real gap, beyond which a bound's size is of no interest
_NOTABLE = 1.1  # a cost ratio


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class Analysis:
    """What `analyze` found. Print it for a table. Arrays have the task axis first.

    Attributes
    ----------
    tasks : TaskSet
    gain : ndarray
        The shared K, for u = −Kx, or u = −Ky.
    costs, gradients, radii, optimal_costs, gaps, ratios : ndarray
        As in `Evaluation`.
    state_feedback_costs : ndarray
        Likewise. Where the gain is restricted, `optimal_costs` over these is what the restriction
        costs a task, and `ratios` what sharing costs it on top.
    own_gains : ndarray or None
        For a restricted gain, the best found for each task alone.
    trajectory : Trajectory or None
        How the gain was found; None if it was given.
    heterogeneity : mapping of str to Heterogeneity
        By the name of the measure.
    bounds : mapping of str to Bounds
        By the same names, for each measure that is a bound.
    notes : tuple of str
        How the tasks were read, what was left out, and what did not converge.
    lyapunov : str
        The name of the Lyapunov solver.
    versions : mapping of str to str
        Of this package and of NumPy, when the analysis was made.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> analysis = bl.analyze(tasks)
    >>> analysis.tasks.names[analysis.ratios.argmax()]
    'task 3'
    """

    tasks: TaskSet
    gain: Array = attrs.field(converter=read_only)
    costs: Array = attrs.field(converter=read_only)
    gradients: Array = attrs.field(converter=read_only)
    radii: Array = attrs.field(converter=read_only)
    optimal_costs: Array = attrs.field(converter=read_only)
    gaps: Array = attrs.field(converter=read_only)
    ratios: Array = attrs.field(converter=read_only)
    trajectory: Trajectory | None
    heterogeneity: Mapping[str, Heterogeneity]
    bounds: Mapping[str, Bounds]
    notes: tuple[str, ...]
    lyapunov: str
    versions: Mapping[str, str]
    state_feedback_costs: Array = attrs.field(converter=read_only)
    own_gains: Array | None = None

    _lqg_costs: Array | None = None  # as a file states them

    @state_feedback_costs.default
    def _as_optimal_costs(self) -> Array:
        return self.optimal_costs

    @functools.cached_property
    def lqg_costs(self) -> Array:
        """What each task costs with its own Kalman filter and LQR gain; see `Evaluation`."""
        known = self._lqg_costs
        return evaluate_unchecked(self.tasks, self.gain).lqg_costs if known is None else known

    @property
    def controller(self) -> Controller:
        """The gain with all that is needed to run it."""
        return self.tasks.controller(self.gain)

    @property
    def mean_cost(self) -> float:
        """The mean of the costs, weighted by importance."""
        return float(mean_over(self.tasks, self.costs))

    def __repr__(self) -> str:
        return as_text(analysis_blocks(self))

    def _repr_html_(self) -> str:
        return as_html(analysis_blocks(self))


def rank_by_loss(analysis: Analysis) -> Index:
    """The tasks' indices, by falling loss."""
    return np.lexsort(
        (-analysis.radii * np.isinf(analysis.costs), -analysis.gaps, -analysis.ratios)
    )


def tightest_measure(analysis: Analysis, *, with_pairs: bool = True) -> str | None:
    """The measure whose gap bounds are least, if any; by default among those with `pairwise`."""
    names = [name for name in analysis.bounds if name in analysis.heterogeneity or not with_pairs]
    return min(names, key=lambda name: analysis.bounds[name].weighted.sum(), default=None)


@np.errstate(all="ignore")
def loss_bounds(analysis: Analysis, name: str) -> Array:
    """A measure's least gap bounds as shares of the own best costs, which bound J/J* − 1."""
    bounds = analysis.bounds[name].weighted
    return np.where(bounds > 0, bounds / analysis.optimal_costs, 0)


def headline(analysis: Analysis) -> str:
    """The first sentence: that the gain stabilises the fleet, and how it was found."""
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


def verdict(analysis: Analysis) -> str:
    """Which task pays most, and how much."""
    worst = rank_by_loss(analysis)[0]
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


def mean_ratio(analysis: Analysis) -> float:
    """The mean cost over the mean of the own best costs."""
    gap, best = (
        float(mean_over(analysis.tasks, X)) for X in (analysis.gaps, analysis.optimal_costs)
    )
    return 1 + gap / best if best else float(analysis.ratios.max())


@np.errstate(all="ignore")
def cost_ratios(costs: Array, least: Array) -> Array:
    """Costs over the least that they could be; 1 where they are no higher."""
    return np.where(costs > least, costs / least, 1.0)


def mean_cost_ratio(tasks: TaskSet, costs: Array, least: Array) -> float:
    """`cost_ratios` of the means, weighted by importance."""
    return float(cost_ratios(mean_over(tasks, costs), mean_over(tasks, least)))


def mean_line(analysis: Analysis) -> str:
    """The mean cost, with enough digits to compare two designs."""
    cost, lost = number(analysis.mean_cost, 9), loss(mean_ratio(analysis))
    mean = "mean cost by importance" if np.ptp(analysis.tasks.importance) else "mean cost"
    return f"The {mean} is {cost}, {lost} above that with a gain for each task."


def price_lines(analysis: Analysis, loops: Evaluation) -> list[str]:
    """What any requirements cost against the design without them."""
    lines, run = [], analysis.trajectory
    if run and run.unconstrained_gain is not None and run.status is not Status.UNMET:
        free = loops.at(run.unconstrained_gain)
        if stated_objective(run) == "worst-ratio":
            before = cost_ratios(free.costs, analysis.optimal_costs).max()
            lines.append(price_line("worst ratio", analysis.ratios.max(), before))
        else:
            lines.append(price_line("mean cost", analysis.mean_cost, free.mean_cost))
    return lines


def task_table(analysis: Analysis, rows: Iterable[int], *, brief: bool = False) -> Table:
    """The figures of the chosen tasks. A `brief` table leaves out the gap and the heterogeneity."""
    name = tightest_measure(analysis, with_pairs=False)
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


def legend(analysis: Analysis, *, brief: bool = False) -> list[str]:
    """The columns of `task_table`, for a reader who does not know the paper."""
    name = tightest_measure(analysis, with_pairs=False)
    meanings = {
        "radius": "of the slowest pole",
        "own best": "cost with its own gain",
        "loss": "what sharing adds to that",
        "LQG": "the cost with its own Kalman filter and LQR gain",
        "order": "what the controller's order, and any mask, add to that",
        "gap": "cost less own best",
        "full state": "own best with every state fed back",
        "sensors": "what the sensors add to that",
        "restriction": "what the outputs or the mask add to that",
    }
    if is_lqg(analysis.tasks):
        meanings["full state"] = "the cost with every state known"
    if name and not brief:
        meanings["loss bound"] = f"the most that the loss can be, by the measure {quote(name)}"
        meanings["heterogeneity"] = "how differently it and the others want the gain changed"
    shown = task_table(analysis, (), brief=brief).header
    return [" ".join(f"{key}: {words}." for key, words in meanings.items() if key in shown)]


def measures_line(analysis: Analysis) -> list[str]:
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


def advise_next_step(analysis: Analysis) -> str:
    """One sentence on how to lower the largest avoidable cost, or else on how to go on."""
    tasks, run = analysis.tasks, analysis.trajectory
    if run and run.status is Status.UNMET:
        return "Next: ask for less, or allow more with --schedule, --order or bisimlqr partition."

    if run is None:
        causes = {"leave out --gain, to see what a designed gain loses": analysis.ratios.max()}
    elif tasks.requirements and len(tasks) == 1:  # the loss is the price of what was asked for
        causes = {}
    else:
        ways = "bisimlqr partition allows several gains"
        if run.optimizer != "minimax":
            ways = f"--optimizer minimax lowers the worst loss, and {ways}"
        causes = {ways: analysis.ratios.max()}
    if is_lqg(tasks):
        order = mean_cost_ratio(tasks, analysis.optimal_costs, analysis.lqg_costs)
        causes["a higher --order would lower the costs"] = order
    elif tasks.restricted:
        restriction = mean_cost_ratio(tasks, analysis.optimal_costs, analysis.state_feedback_costs)
        causes["more sensors, or --order, would lower the costs"] = restriction
    if causes and max(causes.values()) > _NOTABLE:
        return f"Next: {max(causes, key=lambda advice: causes[advice])}."
    return "Next: bisimlqr prove covers the plants in between, and --save-gain NAME.h writes C."


def analysis_blocks(analysis: Analysis, price: str = "") -> list[Block]:
    """What ``print(analysis)`` and the command show. `price` ends a fragile gain's warning."""
    tasks, n_tasks = analysis.tasks, len(analysis.tasks)
    rows, cut = list(range(n_tasks)), []
    if n_tasks > _MOST_ROWS:
        rows, median = rank_by_loss(analysis)[:_MOST_ROWS].tolist(), np.median(analysis.ratios)
        cut = [
            f"These are the worst {len(rows)} of {n_tasks:,} tasks; the median task loses "
            f"{loss(float(median))}."
        ]
    loops = evaluate_unchecked(tasks, analysis.gain)
    _, damping, margins = behaviour(loops)
    searched = analysis.trajectory is not None
    review = review_loops(
        loops, margins, analysis.controller, analysis.notes, searched=searched, price=price
    )
    title = [shorten(tasks.description, 200)] if tasks.description else []
    return [
        review.head,
        [
            headline(analysis),
            *behaviour_line(tasks, damping, margins),
            *met_lines(loops),
            *price_lines(analysis, loops),
            verdict(analysis),
            mean_line(analysis),
            advise_next_step(analysis),
        ],
        [*title, *law_lines(tasks, analysis.gain)],
        (review.failure and sheet_table(loops)) or [],
        task_table(analysis, rows, brief=True),
        [*cut, *legend(analysis, brief=True), *measures_line(analysis), *review.foot],
    ]
