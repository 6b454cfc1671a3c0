"""Periodic paths of the parameters along which a loop grows, though each frozen plant is stable."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Index, spectral_radius
from bisimlqr.enclosures import boxes
from bisimlqr.models.survey import corners
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import DECAY
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.rate_certificate import reaches, time_step
from bisimlqr.proofs.worst import maximize_score

Path: TypeAlias = dict[str, Array]  # each parameter's value in each step of one period

_LEAST_GROWTH = 1e-6  # of the logarithm over a period
_LINES, _NODES, _STAIRS = 32, 129, 24
_POPULATION, _GENERATIONS = 96, 20
_LONGEST = 20_000  # steps of each of a path's four parts


def rates_of(family: Family, path: Path) -> dict[str, float]:
    """The fastest change of each parameter, with that from the period's end to its start."""
    dt = time_step(family)
    return {name: float(np.abs(p - np.roll(p, 1)).max() / dt) for name, p in path.items()}


def loops_along(checker: Checker, path: Path) -> Array:
    """F in each step."""
    ranges = checker.family.ranges
    shares = [(path[one] - ranges[one][0]) / np.ptp(ranges[one]) for one in boxes.varying(ranges)]
    return _loops_at(checker, np.transpose(shares))


def growth_along(checker: Checker, path: Path) -> float:
    """The logarithm of the factor by which the loop grows in each period."""
    return float(_log_growth(loops_along(checker, path)))


def grows_along(checker: Checker, path: Path, room: float = 1) -> bool:
    """Whether the loop grows by far more than rounding can account for.

    In ill-conditioned states, rounding alone makes a long product of one stable F grow. Such a
    growth changes wholly with the last digits of F, and a true one hardly at all.
    """
    F = loops_along(checker, path)
    factors = 1 + 16 * EPS * np.random.default_rng(0).standard_normal((4, *F.shape[1:]))
    growth = float(_log_growth(F))
    error = max(abs(float(_log_growth(F * one)) - growth) for one in factors)
    return growth > room * (_LEAST_GROWTH + 100 * error)


def _loops_at(checker: Checker, shares: Array) -> Array:
    points, rows = np.unique(shares, axis=0, return_inverse=True)
    parts = np.array_split(points, 1 + len(points) // 1000)
    return np.concatenate([checker.at_points(one).loop.F.terms[0] for one in parts])[rows.ravel()]


@np.errstate(all="ignore")
def _log_growth(F: Array) -> Array:
    """Log ρ(⋯F₁F₀), for the steps on the third axis from the end."""
    logs = np.zeros(F.shape[:-3])
    while F.shape[-3] > 1:
        sizes = np.abs(F).max(axis=(-2, -1), keepdims=True).clip(min=1e-300)  # against overflow
        F, logs, pairs = (
            F / sizes,
            logs + np.log(sizes).sum(axis=(-3, -2, -1)),
            F.shape[-3] // 2 * 2,
        )
        F = np.concatenate(
            (F[..., 1:pairs:2, :, :] @ F[..., :pairs:2, :, :], F[..., pairs:, :, :]), axis=-3
        )
    logs = logs + np.log(spectral_radius(F[..., 0, :, :]))
    return np.where(logs < np.inf, logs, -np.inf)


class PathSearch:
    """Differential evolution among paths that wait, rise, wait and fall along a line of the range.

    A candidate is six numbers in [0, 1]: its line, its two ends, and the times that it takes to
    rise and to wait at each end. The population found for one rate starts the search at the next.
    """

    def __init__(self, checker: Checker, rates: Mapping[str, float]) -> None:
        self.checker, self.rng = checker, np.random.default_rng(0)
        reach = reaches(checker.family, rates).clip(max=1)
        slowest = maximize_score(checker.family, functools.partial(checker.estimates, DECAY)).point
        # Along a line all parameters move at their rates, or all over their ranges, or just one.
        ends = corners(len(reach), 16)
        strokes = np.concatenate(([reach / reach.max(), reach > 0], np.diag(reach > 0)[reach > 0]))
        lines = [
            point * (1 - stroke) + stroke * np.array([end, 1 - end])
            for point in (slowest, np.full(len(reach), 0.5), *ends)
            for stroke in strokes
            for end in np.abs(ends - ends[:, [stroke.argmax()]])  # each line in one direction
        ]
        first = np.unique(lines, axis=0, return_index=True)[1]
        self.lines = np.array(lines)[np.sort(first)[:_LINES]]
        start, end = self.lines[:, :1], self.lines[:, 1:]
        nodes = start + np.linspace(0, 1, _NODES)[:, None] * (end - start)
        F = _loops_at(checker, nodes.reshape(-1, len(reach)))
        self.F = F.reshape(*nodes.shape[:2], *F.shape[1:])
        self.decays = -np.log(spectral_radius(self.F).clip(1e-3, 1 - 1e-12))
        self.longest = min(4 + 4 / self.decays.min(), _LONGEST)
        self.population = self.rng.random((_POPULATION, 6))

    def find(self, rates: Mapping[str, float], tries: int = 1) -> Path | None:
        """A path within these rates along which the loop grows, or None."""
        rng, reach = self.rng, reaches(self.checker.family, rates) * (1 - 1e-6)
        for _ in range(tries):
            members = np.concatenate(
                (self.population[:8], rng.uniform(-0.1, 1.1, (6 * _POPULATION, 6)).clip(0, 1))
            )
            scores = self._scores(members, reach)
            best = np.argsort(-scores)[:_POPULATION]
            members, scores = members[best], scores[best]
            for _ in range(_GENERATIONS):
                leaders = np.argsort(-scores)[rng.integers(_POPULATION // 6, size=_POPULATION)]
                trials = members[leaders] + 0.6 * (
                    rng.permutation(members) - rng.permutation(members)
                )
                trials = np.where(rng.random(members.shape) < 0.8, trials, members).clip(0, 1)
                better = (new := self._scores(trials, reach)) > scores
                members[better], scores[better] = trials[better], new[better]
            self.population = members[np.argsort(-scores)]
            # The scores come from staircases and interpolation. Only the true path counts.
            if scores.max() > 0:
                path = self._path(self.population[0], reach)
                if grows_along(self.checker, path, room=10):  # room for another processor
                    return path
        return None

    @np.errstate(all="ignore")
    def _decode(self, members: Array, reach: Array) -> tuple[Index, Array, Array, Index]:
        """Each one's line, its ends as shares of that, and its steps to rise and to wait twice."""
        line = (members[:, 0] * len(self.lines)).astype(int).clip(max=len(self.lines) - 1)
        low, high = np.sort(members[:, 1:3]).T
        needed = np.fmax.reduce(np.ptp(self.lines[line], axis=1) / reach, axis=1) * (high - low)
        steps = self.longest ** members[:, 3:] - [0, 1, 1]
        steps[:, 0] = np.maximum(steps[:, 0].round(), np.ceil(needed)).clip(max=_LONGEST)
        high = low + (high - low) * np.fmin(1, steps[:, 0] / needed)
        return line, low, high, steps.round().astype(np.intp)

    @np.errstate(all="ignore")
    def _scores(self, members: Array, reach: Array) -> Array:
        """The growth of each over the decay of its frozen plants: −1 for standing still."""
        line, low, high, steps = self._decode(members, reach)
        edges = np.round(np.linspace(0, 1, _STAIRS + 1) * (steps[:, :1] - 1))
        stairs = (edges[:, :-1] + edges[:, 1:] + 1) / (2 * steps[:, :1])
        at = low[:, None] + (high - low)[:, None] * np.pad(
            stairs, ((0, 0), (1, 1)), constant_values=(0, 1)
        )
        counts = np.column_stack((steps[:, 1] + 1, np.diff(edges), steps[:, 2] + 1)).astype(np.intp)
        node = (at * (_NODES - 1)).astype(int).clip(max=_NODES - 2)
        F, share = self.F[line[:, None], node], (at * (_NODES - 1) - node)[..., None, None]
        powers = _powers(F + share * (self.F[line[:, None], node + 1] - F), counts)
        order = np.r_[: _STAIRS + 2, _STAIRS:0:-1]
        decay = (counts * self.decays[line[:, None], node])[:, order].sum(axis=1)
        return np.asarray(_log_growth(powers[:, order]) / decay)

    def _path(self, member: Array, reach: Array) -> Path:
        (line,), (low,), (high,), ((rise, below, above),) = self._decode(member[None], reach)
        ramp = np.linspace(low, high, rise + 1)
        at = np.concatenate((np.full(below, low), ramp[:-1], np.full(above, high), ramp[:0:-1]))
        start, end = self.lines[line]
        ranges = self.checker.family.ranges
        rows = [boxes.values_at(ranges, start + share * (end - start)) for share in at]
        return {name: np.array([row[name] for row in rows]) for name in ranges}


def _powers(F: Array, counts: Index) -> Array:
    """Each matrix to its own power, by repeated squaring."""
    powers = np.broadcast_to(np.eye(F.shape[-1]), F.shape).copy()
    while counts.any():
        odd, counts = counts % 2 == 1, counts // 2
        powers[odd] = powers[odd] @ F[odd]
        F[counts > 0] = F[counts > 0] @ F[counts > 0]
    return powers
