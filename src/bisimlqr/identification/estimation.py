"""Least squares on the simulated sensors, and how far its answer can be trusted."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, final

import numpy as np

from bisimlqr._support.arrays import Array, Mask
from bisimlqr._support.text import quote
from bisimlqr.enclosures.boxes import varying
from bisimlqr.errors import SolverError
from bisimlqr.identification.replay import Log, Replay
from bisimlqr.models.base import TaskModel
from bisimlqr.models.survey import spread_points

_CONFIDENCE = 0.95
_STARTS, _MOST_RUNS = 16, 100
_STEP = 1e-5  # of the differences
_SINGULAR = 1e-7  # a share of the largest singular value, below which the differences are noise
_UNKNOWN = 1e3  # the uncertainty along a singular direction, in widths of the range
_LOST = 1e8  # a scaled error, beyond which a run counts as failed


class Estimate(NamedTuple):
    """The fit of one log. Its parameters are those that vary, as shares of their ranges."""

    shares: Array
    uncertainties: Array  # to either side, at the confidence
    matters: Mask  # whether the log would fix a parameter if all others were known
    simulated: Array  # rows × sensors
    independent: float  # how many independent readings the log is worth
    converged: bool


@final
class _Problem:
    """The scaled errors of one log. The unknowns are the shares, and then the open first states."""

    def __init__(self, model: TaskModel, log: Log, scales: Array) -> None:
        self.log, self.scales, self.replay = log, scales, Replay(model, log)
        self.ranges, self.names = model.ranges, list(varying(model.ranges))
        self.size = len(self.names) + len(self.replay.open_states)

    def simulate(self, unknowns: Array) -> Array:
        replay, shares = self.replay, dict(zip(self.names, unknowns.T, strict=False))
        values = {
            name: low + (high - low) * shares.get(name, np.zeros(len(unknowns)))
            for name, (low, high) in self.ranges.items()
        }
        moves = np.zeros((len(unknowns), len(replay.start)))
        moves[:, replay.open_states] = unknowns[:, len(self.names) :]
        return replay.readings(values, replay.start + moves * replay.sizes)

    @np.errstate(all="ignore")
    def errors(self, unknowns: Array) -> Array:
        errors = (self.simulate(unknowns) - self.log.readings) / self.scales
        return np.where(np.isnan(self.log.readings), 0, errors)

    def first_guess(self) -> Array:
        """The best of an even spread over the ranges, which avoids most local minima."""
        points = spread_points(p := len(self.names), _STARTS)
        points = np.pad(points, ((0, 0), (0, self.size - p)))
        sizes = np.abs(errors := self.errors(points)).max(axis=(1, 2))
        if not np.isfinite(sizes).any():  # one plant that fails may stop the integrator for all
            errors = np.concatenate([self.errors(point[None]) for point in points])
        if not (usable := np.abs(errors).max(axis=(1, 2)) < _LOST).any():
            raise SolverError(
                f"Under the inputs of {quote(self.log.name)}, the model runs away or is undefined "
                "wherever it was tried. Check the units. An unstable plant needs short logs."
            )
        return np.array(points[usable][np.square(errors[usable]).sum(axis=(1, 2)).argmin()])

    @np.errstate(all="ignore")
    def linearize(self, unknowns: Array) -> Array:
        """The Jacobian and then the errors, as rows × sensors × columns, from one stack."""
        p, steps = len(self.names), _STEP * np.eye(self.size)
        above, below = unknowns + steps, unknowns - steps
        for points in above, below:  # a formula may be undefined outside the range
            points[:, :p] = points[:, :p].clip(0, 1)
        errors = self.errors(np.vstack((above, below, unknowns))).transpose(1, 2, 0)
        slopes = (errors[..., : self.size] - errors[..., self.size : -1]) / np.diag(above - below)
        return np.concatenate((slopes, errors[..., -1:]), axis=2)

    def gradient_spread(self, unknowns: Array) -> tuple[Array, float]:
        """The covariance of Jᵀ·errors, widened to the confidence, and the independent readings.

        Neighbouring errors are alike, so each sensor's variance is multiplied by the number of
        rows that are worth one independent reading. Student's factor allows for how few are left.
        """
        from scipy.special import stdtrit

        both, seen = np.nan_to_num(self.linearize(unknowns)), np.isfinite(self.log.readings)
        J, errors, counts = both[..., :-1], both[..., -1], seen.sum(axis=0)
        lengths = np.array(
            [_correlation_length(e[s]) for e, s in zip(errors.T, seen.T, strict=True)]
        )
        independent, freedom = (counts / lengths).sum(), max(counts.sum() - self.size, 1)
        factor = stdtrit(min(independent, freedom), (1 + _CONFIDENCE) / 2)
        errors = factor * errors * np.sqrt(lengths / np.maximum(counts, 1) * counts.sum() / freedom)
        return np.tensordot(J, errors.T @ errors @ J, ((0, 1), (0, 1))), independent


def estimate(
    model: TaskModel, logs: Sequence[Log], scales: Array, shared: Collection[str]
) -> list[Estimate]:
    """Fit some logs as one problem, in which the `shared` parameters have one value."""
    from scipy.optimize import least_squares

    problems = [_Problem(model, log, scales) for log in logs]
    names, size = problems[0].names, problems[0].size
    indices = np.arange(len(logs) * size).reshape(-1, size)
    common = [names.index(name) for name in shared]
    indices[:, common] = indices[0, common]
    columns = np.unique(indices, return_inverse=True)[1].reshape(indices.shape)
    guesses = np.array([problem.first_guess() for problem in problems])
    start = np.bincount(columns.ravel(), guesses.ravel()) / np.bincount(columns.ravel())
    bounded = np.isin(np.arange(len(start)), columns[:, : len(names)])
    jacobian = np.zeros((len(logs), size + 1, len(start)))

    def errors(unknowns: Array) -> Array:
        # A log's triangular factor has the same sums of squares, in far fewer rows.
        found = np.zeros(jacobian.shape[:2])
        for k, (problem, own) in enumerate(zip(problems, columns, strict=True)):
            both = problem.linearize(unknowns[own]).reshape(-1, size + 1)
            if not np.isfinite(both).all() or np.abs(both[:, -1]).max() > _LOST:
                return np.full(found.size, 1e10 * _LOST)
            R = np.asarray(np.linalg.qr(np.pad(both, ((0, size), (0, 0))), mode="r"))
            jacobian[k][:, own], found[k] = R[:, :-1], R[:, -1]
        return found.ravel()

    def slopes(unknowns: Array) -> Array:
        # SciPy asks for them only at the point whose errors it has just accepted.
        return jacobian.reshape(-1, len(unknowns)).copy()

    result = least_squares(
        errors,
        start,
        slopes,
        bounds=(np.where(bounded, 0, -np.inf), np.where(bounded, 1, np.inf)),
        gtol=1e-14,
        max_nfev=_MOST_RUNS,
    )
    spread, counts = np.zeros((len(start), len(start))), []
    for problem, own in zip(problems, columns, strict=True):
        block, count = problem.gradient_spread(result.x[own])
        spread[np.ix_(own, own)] += block
        counts.append(count)
    uncertainties, matters = _uncertainties(np.asarray(result.jac), spread)
    return [
        Estimate(
            result.x[own],
            uncertainties[own],
            matters[own],
            problem.simulate(result.x[None, every])[0],
            count,
            result.success,
        )
        for problem, every, own, count in zip(
            problems, columns, columns[:, : len(names)], counts, strict=True
        )
    ]


def _uncertainties(jacobian: Array, spread: Array) -> tuple[Array, Mask]:
    """The roots of the diagonal of (JᵀJ)⁻¹·spread·(JᵀJ)⁻¹, and which unknowns matter."""
    _, values, Vt = np.linalg.svd(jacobian, full_matrices=False)
    regular = values > _SINGULAR * values[0]
    inverse = Vt[regular].T / values[regular] ** 2 @ Vt[regular]
    variances = np.abs(np.diag(inverse @ spread @ inverse))
    variances = variances + np.square(_UNKNOWN * Vt[~regular]).sum(axis=0)
    alone = np.square(jacobian).sum(axis=0)
    matters = (np.sqrt(np.diag(spread)) < alone / 2) & (alone > (_SINGULAR * values[0]) ** 2)
    return np.sqrt(variances), matters


def _correlation_length(errors: Array) -> float:
    """1 + 2·(the sum of the autocorrelations, up to the first that is not positive)."""
    if not errors.any():
        return 1.0
    sums = np.fft.irfft(np.abs(np.fft.rfft(errors, 2 * len(errors))) ** 2)[: len(errors)]
    return float(2 * sums[np.logical_and.accumulate(sums > 0)].sum() / sums[0] - 1)
