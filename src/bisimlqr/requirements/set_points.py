"""Required overshoot, undershoot, settling and bandwidth, of each signal under its set point.

The set point's weight shapes these responses and costs nothing, so a search moves it with the gain,
and a controller takes the weight that meets them best.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, final
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.batches import join
from bisimlqr._support.units import parse_frequency, parse_per_cent
from bisimlqr.controller.set_point_paths import SetPointPaths
from bisimlqr.errors import InvalidOptionError
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.plants.stacks import time_steps, within_mask
from bisimlqr.registry import register
from bisimlqr.requirements.base import (
    Constraints,
    Limit,
    WeightChooser,
    require_below_nyquist,
)
from bisimlqr.responses.set_points import HALF_POWER, Channels, Steps, with_set_points
from bisimlqr.responses.step_responses import SETTLED
from bisimlqr.tasks.task_set import TaskSet

_ENVELOPE = 0.0199  # for a design: on the edge of the band, rounding would make the time jump
_NEAR = -0.7  # a lower value is left out
_MOST_PEAKS = 5  # for each channel and side
_ROOM = 0.05  # a weight gives up its usual value until the limits are kept by this share
_CHANNELS: WeakKeyDictionary[Evaluation, Channels] = WeakKeyDictionary()  # shared by a sheet


class _Values(NamedTuple):
    """Values that must not be positive, and each one's channel. Derivatives are made on demand."""

    values: Array
    channels: Index
    slopes: Callable[[], Array]  # in the weight
    gradients: Callable[[], tuple[Array, Array]]  # in F and in d


class SetPointLimit(Limit):
    """A limit on each signal's response to its set point. Its variables are the weights."""

    @abstractmethod
    def _values(self, channels: Channels, dt: Array) -> _Values:
        """The values that are near their limits."""

    @abstractmethod
    def _excesses(self, channels: Channels, dt: Array) -> Array:
        """The largest value of each channel."""

    @abstractmethod
    def _figures(self, channels: Channels, dt: Array) -> Array:
        """The figure of each channel."""

    def _check(self, tasks: TaskSet) -> None:
        if not tasks._structure.tracked:
            raise InvalidOptionError(
                f"The required {self.figure} is that of the response to a set point, but no signal "
                "has one. Choose some with --track, or with the method tracking."
            )

    def figures(self, loops: Evaluation) -> Array:
        each = self._figures(*_channels(loops)).reshape(len(loops.tasks), -1)
        return np.asarray(each.max(axis=1) if self.at_most else each.min(axis=1))

    def _violations(self, loops: Evaluation) -> Array:
        each = self._excesses(*_channels(loops)).reshape(len(loops.tasks), -1)
        return np.asarray(each.max(axis=1))

    def constraints(self, point: Evaluation) -> Constraints:
        return self._with_variables(point, self._best_variables(point))[0]

    def _best_variables(self, loops: Evaluation) -> Array:
        return _paths(loops).weights

    def _with_variables(self, loops: Evaluation, variables: Array) -> tuple[Constraints, Array]:
        """With values that keep each weight above 0, below which a signal starts the wrong way."""
        free = np.array([weight is None for weight in loops.tasks._structure.stated_weights])
        channels, dt = _channels(loops, np.where(free, variables, _paths(loops).weights))
        found, units = self._values(channels, dt), np.diag(1.0 * free)
        own, (in_F, in_d) = found.channels, found.gradients()
        gradients = within_mask(loops.tasks, channels.chain(loops.tasks, own, in_F, in_d))
        limits = Constraints(found.values, channels.tasks[own], gradients)
        slopes = np.vecdot(in_d, channels.fed[own])
        rows, signals = low = np.nonzero(free & (-variables > _NEAR))
        floors = Constraints(-variables[low], rows, np.zeros((len(rows), *gradients.shape[1:])))
        in_weights = slopes[:, None] * units[channels.signals[own]], -units[signals]
        return join([limits, floors]), np.vstack(in_weights)

    def _tangents(self, loops: Evaluation, variables: Array) -> tuple[Array, Array]:
        channels, dt = _channels(loops, variables)
        found, units = self._values(channels, dt), np.eye(variables.shape[1])
        slopes = found.slopes()[:, None] * units[channels.signals[found.channels]]
        low = -variables[0] > _NEAR  # all tasks have the same weights
        return np.append(found.values, -variables[0, low]), np.vstack((slopes, -units[low]))

    @property
    def _weight_chooser(self) -> WeightChooser:
        return _best_weights


class StepLimit(SetPointLimit):
    """An envelope on the step response: one value for each local peak, and for its neighbours."""

    at_most: ClassVar[bool] = True

    @abstractmethod
    def _envelope(self) -> Sequence[tuple[int, float, float]]:
        """Each line as (side, base, width), which requires side·(y − base) ≤ width."""

    def _first_steps(self, dt: Array) -> Index:
        """From which step on the envelope holds."""
        return np.zeros(len(dt), np.intp)

    def _beyond(self, steps: Steps, first: Index, side: int, base: float, width: float) -> Array:
        """Channels × times: by what share of the width the response is beyond a line."""
        values = steps.y * (side / width)
        values -= 1 + base * side / width
        values[:, -1] += steps.tails / width
        if (first := first[steps.channels]).any():
            # The sample at or before the first step moves there, and earlier ones do not count.
            times, rows = steps.times, np.arange(len(first))
            last = np.searchsorted(times, first, side="right") - 1
            after = np.minimum(last + 1, len(times) - 1)
            share = (first - times[last]) / (times[after] - times[last]).clip(min=1)
            values[rows, last] += share * (values[rows, after] - values[rows, last])
            values[:, : last.max()][np.arange(last.max()) < last[:, None]] = -np.inf
        return values

    def _excesses(self, channels: Channels, dt: Array) -> Array:
        found, first = np.empty(len(dt)), self._first_steps(dt)
        for steps in channels.steps():
            each = [self._beyond(steps, first, *line).max(axis=1) for line in self._envelope()]
            found[steps.channels] = np.max(each, axis=0)
        return np.where(np.isnan(found), np.inf, found)

    def _values(self, channels: Channels, dt: Array) -> _Values:
        parts, first = [], self._first_steps(dt)
        for steps in channels.steps(draft=True):
            for side, base, width in self._envelope():
                values = self._beyond(steps, first, side, base, width)
                rows, columns = at = _peaks_in_time(values)
                own = steps.channels[rows]
                times = np.maximum(steps.times[columns], first[own])
                parts.append((values[at], own, times, np.full(len(own), side / width)))
        values, rows, times, scales = map(np.concatenate, zip(*parts, strict=True))

        def gradients() -> tuple[Array, Array]:
            in_F, in_d = channels.step_gradients(rows, times)
            return scales[:, None, None] * in_F, scales[:, None] * in_d

        return _Values(values, rows, lambda: scales * channels.step_slopes(rows, times), gradients)


class _PerCent(StepLimit):
    """How far a response may go beyond a level."""

    unit: ClassVar[str] = "%"
    span: ClassVar[tuple[float, float]] = (0, math.inf)
    reason: ClassVar[str] = "It is in per cent of the step. For next to none, ask for 0.1."

    def _figures(self, channels: Channels, dt: Array) -> Array:
        figures = self.limit * (1 + self._excesses(channels, dt))
        return np.where(figures > 1e-5, figures, 0)


@final
@register("max-overshoot")
@attrs.frozen(kw_only=True)
class MaxOvershoot(_PerCent):
    """After a step of a set point, its signal passes it by at most `limit` per cent."""

    figure: ClassVar[str] = "overshoot"

    limit: float = attrs.field(default=5.0, converter=parse_per_cent)

    def _envelope(self) -> Sequence[tuple[int, float, float]]:
        return [(1, 1, self.limit / 100)]


@final
@register("max-undershoot")
@attrs.frozen(kw_only=True)
class MaxUndershoot(_PerCent):
    """After a step of a set point, its signal goes the wrong way by at most `limit` per cent."""

    figure: ClassVar[str] = "undershoot"

    limit: float = attrs.field(default=5.0, converter=parse_per_cent)

    def _envelope(self) -> Sequence[tuple[int, float, float]]:
        return [(-1, 0, self.limit / 100)]


@final
@register("max-settling-time")
@attrs.frozen(kw_only=True)
class MaxSettlingTime(StepLimit):
    """From `limit` after a step of a set point on, its signal stays within 2% of it."""

    figure: ClassVar[str] = "settling time"
    unit: ClassVar[str] = " in the model's time unit"
    span: ClassVar[tuple[float, float]] = (0, math.inf)
    reason: ClassVar[str] = "It is in the model's time unit, such as seconds; without dt, in steps."

    limit: float = 10.0

    def _check(self, tasks: TaskSet) -> None:
        super()._check(tasks)
        if not self._first_steps(dt := time_steps(tasks)).all():
            raise InvalidOptionError(
                f"The required settling time, {self.limit:g}, is shorter than one step of "
                f"{dt.max():g}. {self.reason}"
            )

    def _envelope(self) -> Sequence[tuple[int, float, float]]:
        return [(1, 1, _ENVELOPE), (-1, 1, _ENVELOPE)]

    def _first_steps(self, dt: Array) -> Index:
        return np.minimum(self.limit / dt * (1 + 1e-12), 2**62).astype(np.intp)

    def _violations(self, loops: Evaluation) -> Array:
        """Between the envelope and the band, the requirement is met and binds."""
        excess = super()._violations(loops)
        return np.where(excess <= SETTLED / _ENVELOPE - 1, np.minimum(excess, 0), excess)

    def figure_text(self, figure: float) -> str:
        return super().figure_text(figure * (1 - 1e-12))  # six steps of 0.2 are not above 1.2

    def largest_error(self, loops: Evaluation) -> float:
        """How far any signal is from its set point from `limit` on, as a share of the step."""
        return float(_ENVELOPE * (1 + self._excesses(*_channels(loops)).max()))

    def _figures(self, channels: Channels, dt: Array) -> Array:
        found = np.empty(len(dt))
        for k, times, y, tails in channels.steps():
            errors, rows = y - 1, np.arange(len(k))
            last = len(times) - 2 - (np.abs(errors[:, -2::-1]) > SETTLED).argmax(axis=1)
            before, after = errors[rows, last], errors[rows, last + 1]
            share = (before - np.sign(before) * SETTLED) / np.where(
                before != after, before - after, 1
            )
            steps = times[last] + np.ceil(share * (times[last + 1] - times[last]))
            found[k] = np.where(np.abs(errors[:, -1]) + tails <= SETTLED, steps, np.inf)
        return found * dt


@final
@register("min-bandwidth")
@attrs.frozen(kw_only=True)
class MinBandwidth(SetPointLimit):
    """Up to the frequency `limit`, the gain from a set point to its signal is at least 1/√2."""

    figure: ClassVar[str] = "bandwidth"
    unit: ClassVar[str] = " radians per unit of time"
    span: ClassVar[tuple[float, float]] = (0, math.inf)
    reason: ClassVar[str] = "It is in radians per unit of time, or text such as 4Hz."

    limit: float = attrs.field(default=0.1, converter=parse_frequency)

    def _check(self, tasks: TaskSet) -> None:
        super()._check(tasks)
        require_below_nyquist(tasks, self.limit, "The required bandwidth")

    def limit_text(self, digits: int) -> str:
        return super().limit_text(min(digits, 6))

    def _figures(self, channels: Channels, dt: Array) -> Array:
        return np.asarray(channels.bandwidths() / dt)

    def _excesses(self, channels: Channels, dt: Array) -> Array:
        dips, least = channels.dips(self.limit * dt)[1], np.full(len(dt), np.inf)
        np.minimum.at(least, dips.bands, -dips.heights)
        return np.asarray(1 - np.sqrt(least / HALF_POWER))

    def _values(self, channels: Channels, dt: Array) -> _Values:
        dips = channels.dips(self.limit * dt)[1]
        gains, left, right = channels.sines(dips.bands, dips.frequencies)
        left *= -np.sign(gains).conj()[:, None] / math.sqrt(HALF_POWER)
        values = 1 - np.abs(gains) / math.sqrt(HALF_POWER)
        return _Values(
            values,
            dips.bands,
            lambda: np.vecdot(left.real, channels.fed[dips.bands]),
            lambda: ((left[:, :, None] * right[:, None]).real, left.real),
        )


def _paths(loops: Evaluation) -> SetPointPaths:
    paths = with_set_points(loops)._paths
    assert paths is not None
    return paths


def _channels(loops: Evaluation, weights: Array | None = None) -> tuple[Channels, Array]:
    """The channels, under any other weights, and each one's sample time."""
    paths = _paths(loops)
    weights = (paths.weights if weights is None else weights).flatten()
    channels = _CHANNELS.get(loops) or Channels.of(loops, paths)
    if not np.array_equal(channels.weights, weights):
        channels = attrs.evolve(channels, weights=weights)
    _CHANNELS[loops] = channels
    return channels, time_steps(loops.tasks)[channels.tasks]


def _peaks_in_time(values: Array) -> tuple[Index, Index]:
    """The rows and columns of each row's highest local peaks, with the steps before and after.

    A neighbour takes over as a peak moves, and a search must see that coming.
    """
    peaks = values > _NEAR
    end = np.flatnonzero(peaks.any(axis=0)).max(initial=0) + 2  # most of a response is its tail
    values, peaks = values[:, :end], peaks[:, :end]
    peaks[:, 1:] &= values[:, 1:] > values[:, :-1]
    peaks[:, :-1] &= values[:, :-1] >= values[:, 1:]
    rows, times = np.nonzero(peaks)
    times = times[np.lexsort((-values[peaks], rows))]
    kept = np.arange(len(rows)) - np.searchsorted(rows, rows) < _MOST_PEAKS
    rows = rows[kept].repeat(3)
    times = (times[kept, None] + np.arange(-1, 2)).ravel().clip(0, values.shape[1] - 1)
    return rows[near := values[rows, times] > _NEAR], times[near]


def _best_weights(tasks: TaskSet, gain: Array, paths: SetPointPaths) -> Array:
    """The weights with the least violation, each as near its usual one as `_ROOM` allows."""
    loops = attrs.evolve(evaluate_unchecked(tasks, gain), paths=paths)
    sheet = [one for one in tasks.requirements if one._follows_set_points]
    weights = np.array(paths.weights[0])

    def tangents(weight: float) -> tuple[Array, Array]:
        weights[j] = weight
        each = np.tile(weights, (len(loops.tasks), 1))
        parts = [one._tangents(loops, each) for one in sheet]
        slopes = np.concatenate([in_weights[:, j] for _, in_weights in parts])
        moving = np.abs(slopes) > 1e-7  # unlike a final value, and those of the other signals
        return np.concatenate([values for values, _ in parts])[moving], slopes[moving]

    for j, stated in enumerate(loops.tasks._structure.stated_weights):
        if stated is None:
            weights[j] = _least_violation(tangents, weights[j])
    return weights


def _least_violation(tangents: Callable[[float], tuple[Array, Array]], weight: float) -> float:
    """Go to the lowest point above the values' tangents, in a bracket that each visit narrows."""
    low, high, visited = -1.0, np.inf, {}
    for _ in range(30):
        values, slopes = tangents(weight)
        visited[weight] = values.max(initial=-1)
        if visited[weight] <= 1e-6 - _ROOM:
            break
        rising = slopes[values.argmax()] > 0
        low, high = (low, weight) if rising else (weight, high)
        near, far = weight, max(low, 0) if rising else min(high, 2 * weight + 1)
        for _ in range(50):
            lines = values + slopes * ((middle := (near + far) / 2) - weight)
            falls = lines[top := lines.argmax()] > -_ROOM and (slopes[top] > 0) == rising
            near, far = (middle, far) if falls else (near, middle)
        if abs(far - weight) <= 1e-9:
            break
        weight = (low + high) / 2 if far in visited else far
    return min(visited, key=visited.__getitem__)
