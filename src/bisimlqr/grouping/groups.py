"""What `partition` returns, and its wording."""

from __future__ import annotations

from collections.abc import Sequence
from typing import final

import attrs

from bisimlqr._support.arrays import Array, Index, read_only
from bisimlqr._support.tables import Block, Table, as_html, as_text, loss, number
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.analysis.cautions import review_loops
from bisimlqr.analysis.result import cost_ratios, mean_cost_ratio
from bisimlqr.analysis.wording import behaviour_line, law_lines
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.gains import members_of
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.plants.stacks import mean_over
from bisimlqr.requirements.wording import met_lines
from bisimlqr.responses.behaviour import behaviour
from bisimlqr.tasks.task_set import TaskSet

_MOST_SHOWN = 12


@final
@attrs.frozen(eq=False, repr=False)
class Partition:
    """A fleet in groups, each with a gain that stabilises its tasks. Print it for a summary.

    Attributes
    ----------
    tasks : TaskSet
    labels : ndarray of int
        Each task's group, numbered from 0 in order of first appearance. No group is empty.
    gains : ndarray
        Groups × inputs × outputs, so task i gets ``gains[labels[i]]``.
    costs, optimal_costs : ndarray
        Each task's cost under its group's gain, and under a gain of its own.
    own_gains : ndarray or None
        As in `Analysis`.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> bl.partition(tasks, 2).members
    [('task 1', 'task 2'), ('task 3',)]
    """

    tasks: TaskSet
    labels: Index = attrs.field(converter=read_only)
    gains: Array = attrs.field(converter=read_only)
    costs: Array = attrs.field(converter=read_only)
    optimal_costs: Array = attrs.field(converter=read_only)
    own_gains: Array | None = None

    @property
    def controller(self) -> Controller:
        """The gains with all that is needed to run them."""
        return self.tasks.controller(self)

    @property
    def n_groups(self) -> int:
        """The number of gains."""
        return len(self.gains)

    @property
    def ratios(self) -> Array:
        """Each task's cost over its own best cost."""
        return cost_ratios(self.costs, self.optimal_costs)

    @property
    def state_feedback_costs(self) -> Array:
        """As in `Analysis`: `optimal_costs` over these is what a restriction costs each task."""
        return own_optima(self.tasks).costs if self.tasks.restricted else self.optimal_costs

    @property
    def mean_cost(self) -> float:
        """The mean of the costs, weighted by importance."""
        return float(mean_over(self.tasks, self.costs))

    @property
    def mean_ratio(self) -> float:
        """The mean cost over the mean of the own best costs."""
        return mean_cost_ratio(self.tasks, self.costs, self.optimal_costs)

    @property
    def worst_ratio(self) -> float:
        """The largest of `ratios`."""
        return float(self.ratios.max())

    @property
    def members(self) -> list[tuple[str, ...]]:
        """The names of each group's tasks."""
        return members_of(self.labels, self.tasks.names)

    def __repr__(self) -> str:
        return as_text(partition_blocks(self))

    def _repr_html_(self) -> str:
        return as_html(partition_blocks(self))


def partition_blocks(
    found: Partition, more: Sequence[Block] = (), notes: Sequence[str] = (), *, whole: bool = False
) -> list[Block]:
    """A partition in words, then `more` and the notes. Unless `whole`, long lists are cut short."""
    tasks, ratios, groups, lines = found.tasks, found.ratios, found.members, []
    for group, members in enumerate(groups if whole else groups[:_MOST_SHOWN]):
        worst = ratios[found.labels == group].max()
        names = listing(members, len(tasks) if whole else 10)
        lines += [
            f"Group {group}, {counted(len(members), 'task')}, worst loss {loss(worst)}: {names}",
            *law_lines(tasks, found.gains[group], "  "),
        ]
    if not whole and len(groups) > _MOST_SHOWN:
        lines.append(f"... and {len(groups) - _MOST_SHOWN} more groups.")
    if not whole and (len(groups) > _MOST_SHOWN or max(map(len, groups)) > 10):
        lines.append("--members lists them all, as do .members, .labels and .gains.")
    loops = evaluate_unchecked(tasks, found.gains[found.labels])
    _, damping, margins = behaviour(loops)
    review = review_loops(loops, margins, found.controller, notes)
    return [
        review.head,
        [
            f"With {counted(found.n_groups, 'gain')} for {counted(len(tasks), 'task')}, the "
            f"mean cost is {loss(found.mean_ratio)} above that with a gain for each task.",
            f"{quote(tasks.names[ratios.argmax()])} loses most: {loss(found.worst_ratio)}.",
            *_restriction_line(found),
            *behaviour_line(tasks, damping, margins),
            *met_lines(loops),
        ],
        lines,
        *more,
        review.foot,
    ]


def _restriction_line(found: Partition) -> list[str]:
    """The loss that no number of groups can win back, if there is any."""
    tasks, costs = found.tasks, (found.optimal_costs, found.state_feedback_costs)
    each, mean = cost_ratios(*costs), mean_cost_ratio(tasks, *costs)
    line = (
        f"Before any sharing, the restriction costs {loss(mean)} against feeding back every state, "
        f"and {quote(tasks.names[each.argmax()])} the most: {loss(each.max())}."
    )
    return [line] if each.max() > 1 + 1e-9 else []


def path_table(path: Sequence[Partition]) -> Table:
    """The loss against the number of groups; a long path shows its start and its end."""
    shown = path if len(path) <= _MOST_SHOWN else [*path[: _MOST_SHOWN - 3], *path[-3:]]
    return Table(
        ["groups", "mean cost", "above own best", "worst task's loss"],
        [
            [str(p.n_groups), number(p.mean_cost), loss(p.mean_ratio), loss(p.worst_ratio)]
            for p in shown
        ],
    )
