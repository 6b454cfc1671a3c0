"""A first gain that stabilises every task."""

import itertools
from collections.abc import Iterator

import numpy as np

from bisimlqr._support.arrays import Array, frobenius, spectral_radius, trace
from bisimlqr._support.checks import Seed, generator
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr._support.text import listing
from bisimlqr.errors import StabilizationError
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.optimizers.newton import Newton
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set, replace_unchecked

_STARTS = 8
_LEVELS = 200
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
    return search_stabilizing(tasks, own_optima(tasks).gains, rng, progress=progress)


def search_stabilizing(
    tasks: TaskSet,
    own: Array,
    rng: Seed = 0,
    n_starts: int = _STARTS,
    progress: Progress | None = None,
) -> Array:
    """`stabilize`, given the tasks' `own` gains."""
    best = np.full(len(tasks), np.inf)
    for done, start in enumerate(itertools.islice(_starts(tasks, own, generator(rng)), n_starts)):
        reporter(progress)("stabilize", done, n_starts)
        K, radii = _attempt(tasks, own, start)
        if radii.max() < 1 and evaluate_unchecked(tasks, K.copy()).stable:
            return K
        best = min(best, radii, key=np.max)
    held = np.flatnonzero(best >= min(1, 0.999 * best.max()))
    conflicts = tuple(tasks.names[k] for k in held[_unlike_first(own[held])])
    raise StabilizationError(
        f"No gain that stabilises every task was found, though one may exist. The best reached a "
        f"spectral radius of {best.max():.6g} (it must be below 1), with {listing(conflicts)} in "
        "conflict. Give the fleet more than one gain: see `bisimlqr partition` or bl.partition.",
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


def _starts(tasks: TaskSet, own: Array, rng: np.random.Generator) -> Iterator[Array]:
    yield own.mean(axis=0)
    yield np.zeros_like(own[0])
    # The least Σ‖A − BK‖²_F: where the loops can be made small, that finds them.
    yield np.linalg.lstsq(np.concatenate(tasks.B), np.concatenate(tasks.A))[0]
    while True:
        blend = np.tensordot(rng.dirichlet(np.full(len(own), 1 / len(own))), own, axes=1)
        yield blend + own.std(axis=0) * rng.standard_normal(blend.shape) * rng.uniform()


def _attempt(tasks: TaskSet, own: Array, K: Array) -> tuple[Array, Array]:
    """The gain with the least worst radius that one start leads to, and its radii.

    Only the tasks that have been among the worst are annealed: in the mean over a large fleet,
    the few that matter would hardly be felt.
    """
    radii = spectral_radius(tasks.A - tasks.B @ K)
    best = K, radii
    if radii.max() < _CLEARLY_STABLE:
        return best

    # The cost is a barrier only for modes that Q sees, and no task should drown the others.
    size = trace(tasks.Q + own.mT @ tasks.R @ own)
    size = np.where(size > 0, size, 1)[:, None, None]
    Q = tasks.Q / size + 1e-3 * np.eye(tasks.n_states)
    barrier = replace_unchecked(tasks, Q=Q, R=tasks.R / size)

    working = np.zeros(len(tasks), dtype=bool)
    while radii.max() >= _CLEARLY_STABLE:
        working[np.argsort(np.where(working, np.inf, -radii))[:_TASKS_PER_ROUND]] = True
        K = _anneal(barrier[working], K)
        radii = spectral_radius(tasks.A - tasks.B @ K)
        best = min(best, (K, radii), key=lambda found: found[1].max())
        if radii[working].max() >= _CLEARLY_STABLE:
            break
    return best


def _anneal(tasks: TaskSet, K: Array) -> Array:
    """Lower the level until the tasks are stable or it is stuck; return the best gain met."""
    least = spectral_radius(tasks.A - tasks.B @ K).max()
    best, level = K, 1.1 * least
    for _ in range(_LEVELS):
        discounted = replace_unchecked(tasks, A=tasks.A / level, B=tasks.B / level)
        point = evaluate_unchecked(discounted, K.copy())
        if not point.stable:
            break
        for better in itertools.islice(Newton(tolerance=1e-4).steps(point), _STEPS_PER_LEVEL):
            point = better
        K, radius = point.gain.copy(), level * point.radii.max()
        if radius < least:
            best, least = K, radius
        room = level - radius
        # Going on below 1 moves the gain away from the edge, so that it suits similar tasks too.
        if level < 1 or room < max(1e-4 * (level - 1), 1e-10):
            break
        level -= 0.8 * room
    return best
