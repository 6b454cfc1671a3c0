"""A first gain that stabilises every task."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Mask, frobenius, inner
from bisimlqr._support.checks import Seed, generator
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr._support.progress import shows_progress
from bisimlqr._support.text import listing
from bisimlqr.errors import StabilizationError
from bisimlqr.lqr.descent import anneal
from bisimlqr.lqr.evaluation import Evaluation, draft_of, evaluate_unchecked
from bisimlqr.lqr.modes import require_visible
from bisimlqr.lqr.realization import resized
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.lqr.stacked_bfgs import radii_under, worst_radii
from bisimlqr.optimizers.dynamic_starts import LqgStarts, affordable_starts
from bisimlqr.optimizers.newton import descent
from bisimlqr.optimizers.starting_points import StartingPoints, nearest_to_all
from bisimlqr.plants.lifting import at_order, at_plant_inputs
from bisimlqr.plants.stacks import replace_unchecked, state_gain
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

_STARTS = 8
_STEPS_PER_LEVEL, _STEPS_IN_A_BASIN = 4, 10
_TASKS_PER_ROUND = 12
_PREDICTORS, _TRIED_ALONE = 8, 3  # tasks
_NEAR = 0.01  # a distance between gains, in no units
_CLEARLY_STABLE = 1 - 1e-9


@shows_progress
def stabilize(tasks: Tasks, *, rng: Seed = 0, progress: Progress | None = None) -> Array:
    """Find a gain K for which every A − BK is stable.

    The mean of the tasks' own optimal gains is tried first. Failing that, a discount is annealed:
    A and B are divided by a level above the worst spectral radius, the cost of these tasks is
    lowered, which pushes that radius down, and the level follows it.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    rng : int or numpy.random.Generator
        Seeds the restarts.
    progress : callable, optional

    Raises
    ------
    StabilizationError
        If none is found. The problem is NP-hard, so that does not prove that none exists.
    InvalidTaskError
        If a single task has no stabilising optimum.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> bl.evaluate(tasks, bl.stabilize(tasks)).stable
    True
    """
    tasks = as_task_set(tasks)
    return search_stabilizing(StartingPoints.of(tasks, own_optima(tasks)), rng, progress)


def search_stabilizing(
    points: StartingPoints, rng: Seed = 0, progress: Progress | None = None
) -> Array:
    """`stabilize`, from starting points that are known already."""
    K, radii = least_unstable(points, rng, progress=progress)
    if radii.max() >= 1:
        raise _failure(points, radii)
    return K


def least_unstable(
    points: StartingPoints, rng: Seed = 0, n_starts: int = _STARTS, progress: Progress | None = None
) -> tuple[Array, Array]:
    """The first stabilising gain that is found, or else the nearest to one; and its radii."""
    if points.tasks._structure.order:
        return _least_unstable_with_states(points, n_starts)
    tasks, predicting = points.tasks, _predicting_gains(points)
    starts = itertools.chain(predicting, _starts(points, generator(rng)))
    best = points.centre, np.full(len(tasks), np.inf)
    for done, start in enumerate(itertools.islice(starts, n_starts)):
        reporter(progress)("stabilize", done, n_starts)
        if tasks.restricted and not done:
            radii = radii_under(tasks, start)
            for k in np.argsort(-radii)[: min(_TASKS_PER_ROUND, int((radii > 1 - 1e-9).sum()))]:
                require_visible(tasks[k], tasks.mask)
        known = best[0] if done and n_starts < _STARTS else None  # a full search takes no shortcut
        K, radii = stabilized_from(points, start, good_start=done < len(predicting), dead_end=known)
        if radii.max() < 1:
            if (point := evaluate_unchecked(tasks, K.copy())).stable:
                return K, radii
            radii = np.where(np.isfinite(point.costs), radii, 1)
        best = min(best, (K, radii), key=lambda found: found[1].max())
    return best


def _least_unstable_with_states(points: StartingPoints, n_starts: int) -> tuple[Array, Array]:
    """`least_unstable` for an order above 0: from LQG controllers, then from the order below."""
    tasks, order = points.tasks, points.tasks._structure.order
    lqg = LqgStarts(tasks, points.optima, min(n_starts, affordable_starts(tasks)))
    gains = lqg.stabilizing(tasks, insist=False)
    if n_starts > 1 and worst_radii(tasks, gains).min() >= 1:
        lower = at_order(tasks, order - 1)
        K = least_unstable(StartingPoints.of(lower, own_optima(lower)), n_starts=2)[0]
        gains = np.concatenate((gains, resized(lower, K[None], order)))
    K = gains[worst_radii(tasks, gains).argmin()]
    return K, radii_under(tasks, K)


def stabilize_alone(tasks: TaskSet, index: int) -> Array | None:
    """A gain that stabilises this one task, if one is found."""
    one = tasks[[index]]
    K, radii = least_unstable(StartingPoints.of(one, own_optima(one)))
    return K if radii.max() < 1 else None


def fails_alone(names: Sequence[str], radius: float = np.inf) -> StabilizationError:
    """The error for tasks that the controller's structure cannot stabilise even one at a time."""
    return StabilizationError(
        f"No gain was found that stabilises {listing(names)} even alone, though one may exist. So "
        "more gains will not help. Let the controller measure more, or give it more states of "
        "its own with --order.",
        radius,
        tuple(names),
    )


def _failure(points: StartingPoints, radii: Array) -> StabilizationError:
    """The error that says whether the tasks that are left unstable conflict, or fail alone."""
    tasks, radius = points.tasks, float(radii.max())
    unstable = np.flatnonzero(radii >= min(1, 0.999 * radius))
    unstable = unstable[_unlike_first(points.own[unstable] / points.entries)]
    # Under state feedback none is doubtful, since a task's own gain is its Riccati gain.
    doubtful = unstable[radii_under(tasks[unstable], points.own[unstable]) >= 1][:_TRIED_ALONE]
    if lost := [k for k in doubtful if len(tasks) == 1 or stabilize_alone(tasks, k) is None]:
        return fails_alone([tasks.names[k] for k in sorted(lost)], radius)
    conflicts = tuple(tasks.names[k] for k in unstable)
    message = (
        f"No gain that stabilises every task was found, though one may exist. The best reached a "
        f"spectral radius of {radius:.6g} (it must be below 1), with {listing(conflicts)} in "
        "conflict. Give the fleet more than one gain: see `bisimlqr partition` or bl.partition."
    )
    if tasks.restricted:
        message += " Or let the controller measure more, or give it states with --order."
    return StabilizationError(message, radius, conflicts)


def _predicting_gains(points: StartingPoints) -> list[Array]:
    """Starts behind a delay: the best gain without it, acting on a predicted state.

    The prediction is by one task's model, and the three that leave the least radius are kept. The
    tasks' own gains predict too, but their mean leads to a far worse minimum.
    """
    tasks, structure = points.tasks, points.tasks._structure
    if not structure.delay or radii_under(tasks, points.centre).max() < 1:
        return []
    layout = tasks._layout
    kept = ~np.isin(np.arange(tasks.n_states) - layout.n_states, structure.queue)
    undelayed = replace_unchecked(  # the queue is bypassed, and stays empty
        tasks,
        A=tasks.A * kept * kept[:, None],
        B=at_plant_inputs(tasks, tasks.B.mT)[0],
        _structure=attrs.evolve(structure, memory=()),
    )
    K, radii = least_unstable(StartingPoints.of(undelayed, own_optima(undelayed)), n_starts=2)
    if radii.max() >= 1:
        return []
    start = evaluate_unchecked(undelayed, K)
    end = _last(start, descent(start, 1e-6), 20)
    G = np.broadcast_to(state_gain(tasks, end.gain) * kept, tasks.B.mT.shape)
    delays = np.broadcast_to(layout.delays, len(tasks))
    gains = []
    for k in np.unique(np.linspace(0, len(tasks) - 1, _PREDICTORS).astype(int)):
        predicted = G @ np.linalg.matrix_power(tasks.A[k], delays[k])
        gains.append(nearest_to_all(tasks, points.optima._replace(gains=predicted)))
    return sorted(gains, key=lambda gain: radii_under(tasks, gain).max())[:3]


def _last(start: Evaluation, steps: Iterator[Evaluation], most: int) -> Evaluation:
    """Where a descent stands after at most so many steps."""
    return [start, *itertools.islice(steps, most)][-1]


def _unlike_first(gains: Array) -> list[int]:
    """An order that opens with gains far from one another, so a message names each side."""
    distances = frobenius(gains - np.median(gains, axis=0))
    first: list[int] = []
    for _ in range(min(len(gains), 5)):
        first.append(int(distances.argmax()))
        away = frobenius(gains - gains[first[-1]])
        distances = np.minimum(distances, away) if len(first) > 1 else away
        distances[first] = -1
    return first + [k for k in range(len(gains)) if k not in first]


def _starts(points: StartingPoints, rng: np.random.Generator) -> Iterator[Array]:
    """An endless supply of starts for annealing, the most promising first."""
    tasks, own, units = points.tasks, points.own, points.states
    yield points.centre
    yield np.zeros_like(own[0])
    # The least Σ‖A − BK‖²_F: where the loops can be made small, that finds them.
    if not tasks.restricted:
        A, B = tasks.A * units / units[:, None], tasks.B * points.inputs / units[:, None]
        yield np.linalg.lstsq(np.concatenate(B), np.concatenate(A))[0] * points.entries
    else:  # the own gains are mere guesses then, and one task has no others to blend with
        draws = points.draws(max(8, min(500, 20_000 // tasks.A.size)), rng)
        yield from draws[np.argsort(worst_radii(tasks, draws))]
    while True:
        blend = np.tensordot(rng.dirichlet(np.full(len(own), 1 / len(own))), own, axes=1)
        yield blend + own.std(axis=0) * rng.standard_normal(blend.shape) * rng.uniform()


def stabilized_from(
    points: StartingPoints, K: Array, *, good_start: bool = False, dead_end: Array | None = None
) -> tuple[Array, Array]:
    """Anneal from the gain K; give the gain with the least worst radius, and its radii.

    Only the tasks that have been among the worst are annealed: in the mean over a large fleet,
    the few that matter would hardly be felt. Other weights or a large discount would lead a
    `good_start` out of its basin. It gives up near a `dead_end`, where another start failed.
    """
    tasks, radii = points.tasks, radii_under(points.tasks, K)
    if radii.max() >= _CLEARLY_STABLE:  # under a huge gain, only an evaluation has the true poles
        radii = evaluate_unchecked(tasks, K.copy()).radii
    best = K, radii
    if radii.max() < _CLEARLY_STABLE:
        return best
    barrier, headroom = (tasks, 0.01) if good_start else (_with_barrier_costs(points), 0.1)
    # With little headroom the cost is ill-conditioned, and too few steps let the level close in.
    steps = _STEPS_IN_A_BASIN if good_start else _STEPS_PER_LEVEL
    working = np.zeros(len(tasks), dtype=bool)

    def descend(_: Mask, gains: Array, levels: Array) -> tuple[Array, Array]:
        gains, radii = _discounted_steps(barrier[working], gains, levels, steps)
        lost = (
            dead_end is not None and radii[0] >= 1 and points.distances(gains, dead_end)[0] < _NEAR
        )
        return gains, np.array([np.inf]) if lost else radii

    while radii.max() >= _CLEARLY_STABLE:
        working[np.argsort(np.where(working, np.inf, -radii))[:_TASKS_PER_ROUND]] = True
        [K] = anneal(K[None], radii[working].max(keepdims=True), descend, headroom)
        radii = radii_under(tasks, K)
        best = min(best, (K, radii), key=lambda found: found[1].max())
        if radii[working].max() >= _CLEARLY_STABLE:
            break
    return best


def _with_barrier_costs(points: StartingPoints) -> TaskSet:
    """The tasks with costs of like size, which grow without limit as any mode nears instability."""
    tasks, own = points.tasks, state_gain(points.tasks, points.own)
    spreads = np.broadcast_to(np.diag(points.states**2), tasks.Q.shape)
    size = inner(tasks.Q + own.mT @ tasks.R @ own, spreads)
    size = np.where(size > 0, size, 1)[:, None, None]
    Q = tasks.Q / size + np.diag(1e-3 / points.states**2)
    return replace_unchecked(
        tasks, Q=Q, R=tasks.R / size, sigma0=spreads, _N=None, _importance=None
    )


def _discounted_steps(
    tasks: TaskSet, gains: Array, levels: Array, steps: int
) -> tuple[Array, Array]:
    """A few Newton steps for `anneal`, whose stack holds the one shared gain."""
    discounted = replace_unchecked(tasks, A=tasks.A / levels, B=tasks.B / levels)
    point = evaluate_unchecked(discounted, gains[0])
    if not point.stable:
        return gains, np.array([np.inf])
    point = draft_of(point, 1e-6)
    end = _last(point, descent(point, 1e-3, rough=True), steps)
    return end.gain[None], levels * end.radii.max()
