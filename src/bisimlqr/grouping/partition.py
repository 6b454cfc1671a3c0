"""One gain per group, where one gain for all costs too much."""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, read_only
from bisimlqr._support.checks import Seed, check_count, check_number, generator
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr._support.progress import shows_progress
from bisimlqr._support.tables import loss
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.errors import InvalidOptionError, StabilizationError
from bisimlqr.grouping.groups import Partition
from bisimlqr.grouping.search import Grouping, Search
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.lqr.per_task_optimum import OwnBest
from bisimlqr.optimizers.base import Optimizer, Status
from bisimlqr.optimizers.newton import Newton
from bisimlqr.optimizers.objectives import require_ratios
from bisimlqr.registry import resolve
from bisimlqr.requirements.base import requirements_of, shortfall
from bisimlqr.requirements.wording import price_line, unmet_text
from bisimlqr.tasks.requiring import with_requirements
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set


@shows_progress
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
        If no `n_groups` gains are found that stabilise every task between them, and meet the
        fleet's requirements.

    Examples
    --------
    >>> tasks = [bl.Task(1.5, b, 1, 1) for b in (1, -1, 1.1)]
    >>> bl.partition(tasks, 2).labels
    array([0, 1, 0])
    """
    return partition_path(
        tasks, n_groups, max_loss=max_loss, optimizer=optimizer, rng=rng, progress=progress
    )[-1]


@shows_progress
def partition_path(
    tasks: Tasks,
    n_groups: int | None = None,
    *,
    max_loss: float | None = None,
    optimizer: str | Optimizer | None = None,
    rng: Seed = 0,
    progress: Progress | None = None,
) -> list[Partition]:
    """As `partition`, but with every smaller number of groups that stabilises the fleet, too.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> [round(one.worst_ratio, 2) for one in bl.partition_path(tasks, 3)]
    [1.07, 1.01, 1.0]
    """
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
            path.append(_as_partition(tasks, grouping, OwnBest(search.own.gains, search.own.costs)))
            if path[-1].worst_ratio <= limit:
                return path if chosen else [*path[:-1], _cheaper_within(path[-1], limit)]
        if max_loss is not None:
            _require_reachable(search, grouping, limit)
    if not path:
        raise _failure(search, grouping)
    return path


def _require_reachable(search: Search, grouping: Grouping, limit: float) -> None:
    """Stop adding groups if the requirements are too much for the worst task even alone."""
    worst = int((grouping.costs / search.own.costs).argmax())
    alone = search.alone(worst)
    name, ratio = alone.tasks.names[0], alone.costs[0] / search.own.costs[worst]
    if shortfall(alone):
        raise StabilizationError(unmet_text(alone, "Even alone, no gain"), alone.radii[0], (name,))
    if ratio > (1 + 1e-6) * limit:
        raise StabilizationError(
            f"The requirements cost {quote(name)} {loss(ratio)} even with a gain of its own, so no "
            f"groups keep every loss within {loss(limit)}. Allow a larger loss.",
            alone.radii[0],
            (name,),
        )


def _failure(search: Search, grouping: Grouping) -> StabilizationError:
    """The error for groups that leave some tasks unstable, or short of a requirement."""
    tasks, gains = search.tasks, counted(len(grouping.gains), "gain")
    unserved = np.flatnonzero(np.isinf(grouping.costs))
    left = tuple(tasks.names[k] for k in unserved)
    radius = float(evaluate_unchecked(tasks, grouping.gains[grouping.labels]).radii.max())
    if not requirements_of(tasks):
        cause = (
            f"No way was found to stabilise every task with {gains}: the best leaves "
            f"{listing(left)} unstable (spectral radius {radius:.6g})."
        )
    elif shortfall(alone := search.alone(int(unserved[0]))):
        return StabilizationError(unmet_text(alone, "Even alone, no gain"), radius, left)
    elif len(grouping.gains) == 1 and search.one_gain:
        cause = unmet_text(search.one_gain)
    else:
        cause = (
            f"No way was found to meet the requirements with {gains}: the best leaves "
            f"{listing(left)} unstable or short of them."
        )
    return StabilizationError(f"{cause} Ask for more groups.", radius, left)


def _as_partition(tasks: TaskSet, grouping: Grouping, own: OwnBest) -> Partition:
    """The groups, numbered in order of first appearance."""
    order = np.argsort(np.unique(grouping.labels, return_index=True)[1])
    labels = np.argsort(order)[grouping.labels]
    found = Partition(tasks, labels, grouping.gains[order], grouping.costs, own.costs)
    return _with_own_gains(found, own.gains) if tasks.restricted else found


def _with_own_gains(found: Partition, gains: Array) -> Partition:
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
        within = (trajectory.costs[-1] <= limit * found.optimal_costs[members]).all()
        if within and trajectory.status is not Status.UNMET:
            gains[group], costs[members] = trajectory.gain, trajectory.costs[-1]
    found = attrs.evolve(found, gains=gains, costs=costs)
    return found if found.own_gains is None else _with_own_gains(found, found.own_gains)


def price_lines(found: Partition, optimizer: str) -> list[str]:
    """What any requirements cost, against the same groups with gains that ignore them."""
    if not found.tasks.requirements:
        return []
    chosen, costs = resolve(Optimizer, optimizer), found.costs.copy()
    for group, gain in enumerate(found.gains):
        members = found.labels == group
        start = evaluate_unchecked(with_requirements(found.tasks[members], ()), gain)
        costs[members] = chosen.run(start).costs[-1]
    free = attrs.evolve(found, costs=costs)
    if chosen.minimizes == "worst-ratio":
        return [price_line("worst ratio of these groups", found.worst_ratio, free.worst_ratio)]
    return [price_line("mean cost of these groups", found.mean_cost, free.mean_cost)]
