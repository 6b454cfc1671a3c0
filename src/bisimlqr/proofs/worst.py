"""Searching a range for the plant with the worst figure."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.models.survey import spread_points
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST, DECAY, Claim
from bisimlqr.proofs.family import Family


class Worst(NamedTuple):
    """The worst plant found, as shares of the range, and its figure."""

    point: Array
    figure: float


def maximize_score(family: Family, score: Callable[[Array], Array]) -> Worst:
    """The point with the highest score that a sample and then a compass search find."""
    landmarks = family.landmarks(256)
    p = landmarks.shape[1]
    points = np.concatenate((landmarks, spread_points(p, 128)))
    scores = score(points)
    best = np.argsort(-scores, kind="stable")[:3]
    points, scores, step = points[best], scores[best], 0.25
    while p and step > 1e-3 and scores.max() < np.inf:
        moves = np.kron(np.eye(p), [[-1], [-0.4], [0.4], [1]])
        trials = (points[:, None] + step * moves).clip(0, 1)
        found = score(trials.reshape(-1, p)).reshape(len(points), -1)
        better = found.max(axis=1) > scores + 1e-6 * np.abs(scores)
        points[better] = trials[better, found.argmax(axis=1)[better]]
        scores[better] = found.max(axis=1)[better]
        step *= 0.8 if better.any() else 0.15
    return Worst(points[scores.argmax()], float(scores.max()))


def find_worst_plant(checker: Checker, claim: Claim) -> Worst:
    """The worst plant that a search finds. For the cost, it is an unstable one if any is found."""
    found = []
    for guide in (DECAY, COST) if claim is COST else (claim,):
        if guide not in checker.worst_points:
            score = functools.partial(checker.estimates, guide)
            checker.worst_points[guide] = maximize_score(checker.family, score).point
        point = checker.worst_points[guide]
        found.append(Worst(point, checker.figure(claim, point)))
        if found[-1].figure == np.inf:
            break
    return max(reversed(found), key=lambda one: one.figure)


def update_worst(checker: Checker, claim: Claim, points: Array, worst: Worst) -> Worst:
    """The worst of these points, if it is worse than the one known."""
    estimates = checker.estimates(claim, points)
    if estimates.max() <= (1 + 1e-6) * worst.figure:
        return worst
    point = points[estimates.argmax()]
    return max(worst, Worst(point, checker.figure(claim, point)), key=lambda one: one.figure)
