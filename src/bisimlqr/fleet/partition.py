"""One gain per group, where one gain for all costs too much."""

import itertools
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, read_only
from bisimlqr._support.checks import Seed, check_count, check_number, generator
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr._support.tables import Block, Table, as_html, as_text, loss, number
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.analysis.verification import Verification, verify_costs
from bisimlqr.analysis.wording import behaviour_line, law_lines, warning_lines
from bisimlqr.errors import InvalidOptionError, StabilizationError
from bisimlqr.fleet.search import Grouping, Search
from bisimlqr.lqr.alone import Alone
from bisimlqr.lqr.behaviour import behaviour
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.optimizers.base import Optimizer
from bisimlqr.optimizers.minimax import require_ratios
from bisimlqr.optimizers.newton import Newton
from bisimlqr.registry import resolve
from bisimlqr.tasks.gains import members_of
from bisimlqr.tasks.stacks import mean_over
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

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
    """

    tasks: TaskSet
    labels: Index = attrs.field(converter=read_only)
    gains: Array = attrs.field(converter=read_only)
    costs: Array = attrs.field(converter=read_only)
    optimal_costs: Array = attrs.field(converter=read_only)
    own_gains: Array | None = None

    @property
    def n_groups(self) -> int:
        """The number of gains."""
        return len(self.gains)

    @property
    def ratios(self) -> Array:
        """Each task's cost over its own best cost."""
        return _ratios(self.costs, self.optimal_costs)

    @property
    def mean_cost(self) -> float:
        """The mean of the costs, weighted by importance."""
        return float(mean_over(self.tasks, self.costs))

    @property
    def mean_ratio(self) -> float:
        """The mean cost over the mean of the own best costs."""
        return float(_ratios(*(mean_over(self.tasks, X) for X in (self.costs, self.optimal_costs))))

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

    def _verify(self) -> Verification:
        return verify_costs(self.tasks, self.gains[self.labels], attrs.asdict(self, recurse=False))


def partition_blocks(found: Partition, *, whole: bool = False) -> list[Block]:
    """A partition in words. Unless it is wanted `whole`, long lists are cut short."""
    tasks, ratios, groups, lines = found.tasks, found.ratios, found.members, []
    for group, members in enumerate(groups if whole else groups[:_MOST_SHOWN]):
        worst, names = (
            ratios[found.labels == group].max(),
            listing(members, len(tasks) if whole else 10),
        )
        lines += [
            f"Group {group}, {counted(len(members), 'task')}, worst loss {loss(worst)}: {names}",
            *law_lines(tasks, found.gains[group], "  "),
        ]
    if not whole and len(groups) > _MOST_SHOWN:
        lines.append(f"... and {len(groups) - _MOST_SHOWN} more groups.")
    if not whole and (len(groups) > _MOST_SHOWN or max(map(len, groups)) > 10):
        lines.append("--members lists them all, as do .members, .labels and .gains.")
    _, damping, margins = behaviour(evaluate_unchecked(tasks, found.gains[found.labels]))
    return [
        warning_lines(tasks),
        [
            f"With {counted(found.n_groups, 'gain')} for {counted(len(tasks), 'task')}, the "
            f"mean cost is {loss(found.mean_ratio)} above that with a gain for each task.",
            f"{quote(tasks.names[ratios.argmax()])} loses most: {loss(found.worst_ratio)}.",
            *behaviour_line(tasks, damping, margins),
        ],
        lines,
    ]


def partition(
    tasks: Tasks,
    n_groups: int | None = None,
    *,
    max_loss: float | None = None,
    optimizer: str | Optimizer | None = None,
    rng: Seed = 0,
    progress: Progress | None = None,
) -> Partition:
    """Split a fleet into groups with one gain each.

    The search starts from closed-loop similarity, then alternates between assigning tasks and
    optimising gains, with restarts. It is a heuristic: a better split may exist. For one seed,
    more groups never raise the objective: the mean cost, or with `max_loss` the worst loss.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    n_groups : int, optional
        Find this many groups, with the least mean cost.
    max_loss : float, optional
        Instead, look for few groups in which no task costs over `max_loss` per cent more than
        with its own gain. A group gets the gain with the least mean cost if that keeps the limit,
        and the ``minimax`` gain otherwise.
    optimizer : str or Optimizer, optional
        Fits each group's gain, in place of those two. A group of one keeps its task's own gain,
        and a fit that raises the objective is not taken.
    rng : int or numpy.random.Generator
    progress : callable, optional

    Raises
    ------
    StabilizationError
        If no `n_groups` gains are found that stabilise every task between them.
    """
    return partition_path(
        tasks, n_groups, max_loss=max_loss, optimizer=optimizer, rng=rng, progress=progress
    )[-1]


def partition_path(
    tasks: Tasks,
    n_groups: int | None = None,
    *,
    max_loss: float | None = None,
    optimizer: str | Optimizer | None = None,
    rng: Seed = 0,
    progress: Progress | None = None,
) -> list[Partition]:
    """As `partition`, but with every smaller number of groups that stabilises the fleet, too."""
    tasks = as_task_set(tasks)
    if (n_groups is None) == (max_loss is None):
        raise InvalidOptionError(
            "Give exactly one of the number of groups (n_groups, --groups) and the largest loss "
            "in per cent (max_loss, --max-loss)."
        )
    most = len(tasks) if n_groups is None else check_count("The number of groups", n_groups)
    if most > len(tasks):
        raise InvalidOptionError(
            f"{counted(len(tasks), 'task')} cannot fill {most} groups. Ask for fewer groups."
        )
    chosen = None if optimizer is None else resolve(Optimizer, optimizer)
    search = Search(tasks, generator(rng), chosen, worst=max_loss is not None)
    limit = -np.inf
    if max_loss is not None:
        require_ratios(tasks, search.own.costs)
        limit = 1 + max(check_number("The largest loss", max_loss, zero=True) / 100, 1e-12)

    path = []
    for grouping in itertools.islice(search.path(), most):
        done = len(grouping.gains)  # how many groups a limit on the loss will take is unknown
        reporter(progress)(f"partition ({counted(done, 'group')})", done, n_groups or done + 1)
        if np.isfinite(grouping.costs).all():
            path.append(_in_order(tasks, grouping, Alone(search.own.gains, search.own.costs)))
            if path[-1].worst_ratio <= limit:
                return path if chosen else [*path[:-1], _cheaper_within(path[-1], limit)]
    if not path:
        left = tuple(tasks.names[k] for k in np.flatnonzero(np.isinf(grouping.costs)))
        radii = evaluate_unchecked(tasks, grouping.gains[grouping.labels]).radii
        raise StabilizationError(
            f"No way was found to stabilise every task with {counted(most, 'gain')}: the best "
            f"leaves {listing(left)} unstable (spectral radius {radii.max():.6g}). "
            "Ask for more groups.",
            float(radii.max()),
            left,
        )
    return path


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


def _in_order(tasks: TaskSet, grouping: Grouping, own: Alone) -> Partition:
    order = np.argsort(np.unique(grouping.labels, return_index=True)[1])
    labels = np.argsort(order)[grouping.labels]
    found = Partition(tasks, labels, grouping.gains[order], grouping.costs, own.costs)
    return _with_own(found, own.gains) if tasks.restricted else found


def _with_own(found: Partition, gains: Array) -> Partition:
    """A group's gain may suit a task better than what a restricted search found for it alone."""
    better = (found.costs < found.optimal_costs)[:, None, None]
    return attrs.evolve(
        found,
        optimal_costs=np.minimum(found.optimal_costs, found.costs),
        own_gains=read_only(np.where(better, found.gains[found.labels], gains)),
    )


def _cheaper_within(found: Partition, limit: float) -> Partition:
    """Give each group its least mean cost, if every task of it then stays within the limit."""
    gains, costs = found.gains.copy(), found.costs.copy()
    for group, gain in enumerate(found.gains):
        members = found.labels == group
        trajectory = Newton().run(evaluate_unchecked(found.tasks[members], gain))
        if (trajectory.costs[-1] <= limit * found.optimal_costs[members]).all():
            gains[group], costs[members] = trajectory.gain, trajectory.costs[-1]
    found = attrs.evolve(found, gains=gains, costs=costs)
    return found if found.own_gains is None else _with_own(found, found.own_gains)


@np.errstate(divide="ignore", invalid="ignore")
def _ratios(costs: Array, optimal_costs: Array) -> Array:
    return np.where(costs > optimal_costs, costs / optimal_costs, 1.0)
