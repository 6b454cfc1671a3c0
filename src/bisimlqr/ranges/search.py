"""Looking for the worst plant of a range, and for a gain that serves it."""

import functools
from collections.abc import Callable

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr.lqr.evaluation import evaluate
from bisimlqr.optimizers.base import Optimizer, Status, Trajectory
from bisimlqr.optimizers.optimize import optimize
from bisimlqr.ranges import boxes
from bisimlqr.ranges.candidates import point_costs
from bisimlqr.ranges.family import Family
from bisimlqr.tasks.task_set import TaskSet

_SAMPLE, _ROUNDS = 96, 20
_LANDMARKS_SHARE = 0.1  # of the mean cost


def highest(family: Family, score: Callable[[Array], Array]) -> tuple[Array, float]:
    """The point with the highest score that a sample and a compass search find, and that score."""
    landmarks = family.landmarks(256)
    p = landmarks.shape[1]
    points = np.concatenate((landmarks, boxes.spread_points(p, 128)))
    scores = score(points)
    best = np.argsort(-scores, kind="stable")[:3]
    points, scores, step = points[best], scores[best], 0.25
    while p and step > 1e-3 and scores.max() < np.inf:
        moves = np.kron(np.eye(p), [[-1], [-0.4], [0.4], [1]])
        trials = (points[:, None] + step * moves).clip(0, 1)
        found = score(trials.reshape(-1, p)).reshape(len(points), -1)
        better = found.max(axis=1) > (1 + 1e-6) * scores
        points[better] = trials[better, found.argmax(axis=1)[better]]
        scores[better] = found.max(axis=1)[better]
        step *= 0.8 if better.any() else 0.15
    return points[scores.argmax()], float(scores.max())


def costliest(family: Family, K: Array) -> tuple[Array, float]:
    """The plant that costs most, as far as a search can tell; an unstable one if it finds any."""
    point, radius = highest(family, lambda points: point_costs(family, K, points)[1])
    slowest = float(point_costs(family, K, point[None])[0][0])
    if radius >= 1:
        return point, slowest
    found = highest(family, lambda points: point_costs(family, K, points)[0])
    return max(found, (point, slowest), key=lambda pair: pair[1])


def designed(
    family: Family, optimizer: Optimizer, hard: list[Array], progress: Progress | None
) -> Trajectory:
    """Optimise on a sample, add the worst plant of the range to `hard`, and repeat."""
    landmarks = family.landmarks(64)
    p, start = landmarks.shape[1], None
    sample = list(family.plants(boxes.spread_points(p, _SAMPLE if p else 1)))
    for done in range(_ROUNDS):
        reporter(progress)("design", done, _ROUNDS)
        # Corners and hard plants count for a little, which keeps them from the edge of stability.
        weight = _LANDMARKS_SHARE * len(sample) / len(landmarks)
        extra = family.plants(np.array([*landmarks, *hard]))
        tasks = TaskSet([*sample, *(attrs.evolve(task, importance=weight) for task in extra)])
        run = optimize(tasks, optimizer, initial_gain=start)
        point, cost = costliest(family, K := run.gain)
        start = K if cost < np.inf else None
        if cost < np.inf:
            if optimizer.minimizes != "worst-ratio" or run.status is not Status.CONVERGED:
                break
            point, ratio = highest(family, functools.partial(_ratios, family, K))
            if ratio <= 1.001 * evaluate(tasks, K).ratios.max():
                break
            start = K if ratio < np.inf else None
        hard.append(point)
    return run


def _ratios(family: Family, K: Array, points: Array) -> Array:
    return evaluate(family.plants(points), K).ratios
