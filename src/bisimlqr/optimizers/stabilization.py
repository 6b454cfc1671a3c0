"""A first gain that stabilises every task."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from bisimlqr._support.arrays import Array, Mask, frobenius, inner
from bisimlqr._support.checks import Seed, generator
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr._support.text import listing
from bisimlqr.errors import StabilizationError
from bisimlqr.lqr.descent import anneal
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.lqr.modes import require_visible
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.optimizers.newton import descent
from bisimlqr.optimizers.starting_points import StartingPoints
from bisimlqr.tasks.stacks import replace_unchecked, state_gain
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

_STARTS = 8
_STEPS_PER_LEVEL = 4
_TASKS_PER_ROUND = 12
_CLEARLY_STABLE = 1 - 1e-9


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
    """
    tasks = as_task_set(tasks)
    return search_stabilizing(StartingPoints.of(tasks, own_optima(tasks)), rng, progress=progress)


def search_stabilizing(
    points: StartingPoints, rng: Seed = 0, n_starts: int = _STARTS, progress: Progress | None = None
) -> Array:
    """`stabilize`, with a chosen number of starts."""
    tasks = points.tasks
    best = np.full(len(tasks), np.inf)
    for done, start in enumerate(itertools.islice(_starts(points, generator(rng)), n_starts)):
        reporter(progress)("stabilize", done, n_starts)
        if tasks.restricted and not done:
            radii = points.radii(start)
            for k in np.argsort(-radii)[: min(_TASKS_PER_ROUND, int((radii > 1 - 1e-9).sum()))]:
                require_visible(tasks[k], tasks.mask)
        K, radii = stabilized_from(points, start)
        if radii.max() < 1 and evaluate_unchecked(tasks, K.copy()).stable:
            return K
        best = min(best, radii, key=np.max)
    held = np.flatnonzero(best >= min(1, 0.999 * best.max()))
    conflicts = tuple(
        tasks.names[k] for k in held[_unlike_first(points.own[held] / points.entries)]
    )
    raise StabilizationError(
        f"No gain that stabilises every task was found, though one may exist. The best reached a "
        f"spectral radius of {best.max():.6g} (it must be below 1), with {listing(conflicts)} in "
        "conflict. Give the fleet more than one gain: see `bisimlqr partition` or bl.partition."
        + (" Or let the gain see more." if tasks.restricted else ""),
        float(best.max()),
        conflicts,
    )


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
    tasks, own, units = points.tasks, points.own, points.states
    yield points.centre
    yield np.zeros_like(own[0])
    # The least Σ‖A − BK‖²_F: where the loops can be made small, that finds them.
    if not tasks.restricted:
        A, B = tasks.A * units / units[:, None], tasks.B * points.inputs / units[:, None]
        yield np.linalg.lstsq(np.concatenate(B), np.concatenate(A))[0] * points.entries
    else:  # the own gains are mere guesses then, and one task has no others to blend with
        draws = points.draws(max(8, min(500, 20_000 // tasks.A.size)), rng)
        yield from draws[np.argsort(points.worst_radii(draws))]
    while True:
        blend = np.tensordot(rng.dirichlet(np.full(len(own), 1 / len(own))), own, axes=1)
        yield blend + own.std(axis=0) * rng.standard_normal(blend.shape) * rng.uniform()


def stabilized_from(points: StartingPoints, K: Array) -> tuple[Array, Array]:
    """Anneal from the gain K; give the gain with the least worst radius, and its radii.

    Only the tasks that have been among the worst are annealed: in the mean over a large fleet,
    the few that matter would hardly be felt.
    """
    tasks, radii = points.tasks, points.radii(K)
    if radii.max() >= _CLEARLY_STABLE:  # under a huge gain, only an evaluation has the true poles
        radii = evaluate_unchecked(tasks, K.copy()).radii
    own = state_gain(tasks, points.own)
    best = K, radii
    if radii.max() < _CLEARLY_STABLE:
        return best
    # The cost is a barrier only for modes that Q sees, and no task should drown the others.
    spreads = np.broadcast_to(np.diag(points.states**2), tasks.Q.shape)
    size = inner(tasks.Q + own.mT @ tasks.R @ own, spreads)
    size = np.where(size > 0, size, 1)[:, None, None]
    Q = tasks.Q / size + np.diag(1e-3 / points.states**2)
    barrier = replace_unchecked(
        tasks, Q=Q, R=tasks.R / size, sigma0=spreads, _N=None, _importance=None
    )
    working = np.zeros(len(tasks), dtype=bool)
    while radii.max() >= _CLEARLY_STABLE:
        working[np.argsort(np.where(working, np.inf, -radii))[:_TASKS_PER_ROUND]] = True
        descend = functools.partial(_discounted_steps, barrier[working])
        [K] = anneal(K[None], radii[working].max(keepdims=True), descend)
        radii = points.radii(K)
        best = min(best, (K, radii), key=lambda found: found[1].max())
        if radii[working].max() >= _CLEARLY_STABLE:
            break
    return best


def _discounted_steps(tasks: TaskSet, _: Mask, gains: Array, levels: Array) -> tuple[Array, Array]:
    """A few Newton steps for `anneal`, whose stack holds the one shared gain."""
    discounted = replace_unchecked(tasks, A=tasks.A / levels, B=tasks.B / levels)
    point = evaluate_unchecked(discounted, gains[0])
    if not point.stable:
        return gains, np.array([np.inf])
    *_steps, end = point, *itertools.islice(descent(point, 1e-3, rough=True), _STEPS_PER_LEVEL)
    return end.gain[None], levels * end.radii.max()
