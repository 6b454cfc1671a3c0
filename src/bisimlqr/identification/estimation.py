"""Least squares on the simulated sensors, and how far its answer can be trusted."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, final

import numpy as np

from bisimlqr._support.arrays import Array, Mask
from bisimlqr._support.batches import chunks
from bisimlqr._support.text import quote
from bisimlqr.enclosures.boxes import varying
from bisimlqr.errors import SolverError
from bisimlqr.identification.replay import Log, Replay
from bisimlqr.models.base import TaskModel
from bisimlqr.models.survey import spread_points

_CONFIDENCE = 0.95
_FEW_STARTS, _MANY_STARTS, _MOST_RUNS = 16, 512, 100
UNEXPLAINED = 0.25  # of a sensor's standard deviation
_STEP = 1e-5  # of the differences
_EDGE = 1e-4  # of a position
_SINGULAR = 1e-7  # a share of the largest singular value, below which the differences are noise
_DAMPING = 1e-6  # a share of the largest slope. It shortens steps, but does not move the minimum
_UNKNOWN = 1e3  # the uncertainty along a singular direction, in widths of the range
_LOST = 1e8  # a scaled error, beyond which a run counts as failed


class Estimate(NamedTuple):
    """The fit of one log. Its parameters are those that vary, as shares of their ranges."""

    shares: Array
    uncertainties: Array  # to either side, at the confidence
    matters: Mask  # whether the log would fix a parameter if all others were known
    on_edge: Mask
    simulated: Array  # rows × sensors
    unexplained: Mask  # for each sensor
    independent: float  # how many independent readings the log is worth
    converged: bool


@final
class _Problem:
    """The scaled errors of one log.

    The unknowns are each parameter's position in its range, from 0 to 1, and then the open first
    states. A range without 0 may span decades, so there the position is logarithmic.
    """

    def __init__(self, model: TaskModel, log: Log, scales: Array) -> None:
        self.log, self.scales, self.replay = log, scales, Replay(model, log)
        self.ranges, self.names = model.ranges, list(varying(model.ranges))
        self.size = len(self.names) + len(self.replay.open_states)
        ends = (self.ranges[name] for name in self.names)
        self.growth = np.log([b / a if np.sign(a) == np.sign(b) else 1.0 for a, b in ends])

    def shares(self, unknowns: Array) -> tuple[Array, Array]:
        """The parameters as shares of their ranges, and the slopes of those in the positions."""
        from scipy.special import exprel

        x, g = unknowns[..., : len(self.names)], self.growth
        return x * exprel(g * x) / exprel(g), np.exp(g * x) / exprel(g)

    def simulate(self, unknowns: Array) -> Array:
        replay, shares = self.replay, dict(zip(self.names, self.shares(unknowns)[0].T, strict=True))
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

    @np.errstate(all="ignore")
    def first_guess(self, n_starts: int) -> Array:
        """The best of an even spread over the ranges."""

        def sizes_at(points: Array) -> Array:
            sizes: Array = np.sqrt(np.square(self.errors(points)).mean(axis=(1, 2)))
            if len(points) > 1 and not np.isfinite(sizes).any():  # one may stop the integrator
                return np.concatenate([sizes_at(point[None]) for point in points])
            return sizes

        points = spread_points(p := len(self.names), n_starts)
        points = np.pad(points, ((0, 0), (0, self.size - p)))
        sizes = np.concatenate([sizes_at(points[part]) for part in chunks(len(points), 32)])
        if not (sizes < _LOST).any():
            raise SolverError(
                f"Under the inputs of {quote(self.log.name)}, the model runs away or is undefined "
                "wherever it was tried. Check the units. An unstable plant needs short logs."
            )
        return np.array(points[np.nanargmin(sizes)])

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
    problems = [_Problem(model, log, scales) for log in logs]
    attempts = []
    for n_starts in _FEW_STARTS, _MANY_STARTS:  # a resonance has a narrow valley among wide ones
        attempts.append(_search(problems, shared, n_starts))
        if not any(one.unexplained.any() for one in attempts[-1][1]):
            break
    return min(attempts, key=lambda attempt: attempt[0])[1]


def _search(
    problems: Sequence[_Problem], shared: Collection[str], n_starts: int
) -> tuple[float, list[Estimate]]:
    """The least cost near the best of some starts, and each log's estimate there."""
    from scipy.optimize import least_squares

    names, size = problems[0].names, problems[0].size
    indices = np.arange(len(problems) * size).reshape(-1, size)
    common = [names.index(name) for name in shared]
    indices[:, common] = indices[0, common]
    columns = np.unique(indices, return_inverse=True)[1].reshape(indices.shape)
    guesses = np.array([problem.first_guess(n_starts) for problem in problems])
    start = np.bincount(columns.ravel(), guesses.ravel()) / np.bincount(columns.ravel())
    bounded = np.isin(np.arange(len(start)), columns[:, : len(names)])
    jacobian = np.zeros((len(problems), size + 1, len(start)))

    def errors(unknowns: Array) -> Array:
        # A log's triangular factor has the same sums of squares, in far fewer rows.
        found = np.zeros(jacobian.shape[:2])
        for k, (problem, own) in enumerate(zip(problems, columns, strict=True)):
            both = problem.linearize(unknowns[own]).reshape(-1, size + 1)
            if not np.isfinite(both).all() or np.abs(both[:, -1]).max() > _LOST:
                return np.full(found.size + len(unknowns), 1e10 * _LOST)
            R = np.asarray(np.linalg.qr(np.pad(both, ((0, size), (0, 0))), mode="r"))
            jacobian[k][:, own], found[k] = R[:, :-1], R[:, -1]
        return np.append(found, 0 * unknowns)

    def slopes(unknowns: Array) -> Array:
        # SciPy asks for them only at the point whose errors it has just accepted.
        # Without full rank it takes the longest step allowed, so damping rows give it that rank.
        J = jacobian.reshape(-1, len(unknowns))
        return np.vstack((J, _DAMPING * np.abs(J).max() * np.eye(len(unknowns))))

    result = least_squares(
        errors,
        start,
        slopes,
        bounds=(np.where(bounded, 0, -np.inf), np.where(bounded, 1, np.inf)),
        gtol=1e-14,
        x_scale="jac",
        max_nfev=_MOST_RUNS,
    )
    spread, counts = np.zeros((len(start), len(start))), []
    for problem, own in zip(problems, columns, strict=True):
        block, count = problem.gradient_spread(result.x[own])
        spread[np.ix_(own, own)] += block
        counts.append(count)
    uncertainties, matters = _uncertainties(np.asarray(result.jac)[: -len(start)], spread)
    found = []
    for problem, every, count in zip(problems, columns, counts, strict=True):
        x, own = result.x[every], every[: len(names)]
        (shares, stretch), simulated = problem.shares(x), problem.simulate(x[None])[0]
        widths = np.where(uncertainties[own] < 0.5, stretch * uncertainties[own], np.inf)
        on_edge = np.abs(result.x[own] - 0.5) > 0.5 - _EDGE
        poor = np.array(list(map(_is_unexplained, problem.log.readings.T, simulated.T)))
        found.append(
            Estimate(shares, widths, matters[own], on_edge, simulated, poor, count, result.success)
        )
    return result.cost, found


def _is_unexplained(read: Array, simulated: Array) -> bool:
    errors = (simulated - read)[seen := np.isfinite(read)]
    # Products of neighbours leave out white noise, which no model could explain.
    slow = errors[1:] @ errors[:-1]
    return bool(seen.any() and slow > UNEXPLAINED**2 * len(errors) * read[seen].var())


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
