"""The linear response of each signal to its own set point, in time and in frequency.

With x⁺ = Fx + d·r and y = hx, a unit step gives y(t) = h(I − Fᵗ)(I − F)⁻¹d, and a sine is passed
with the gain |h(zI − F)⁻¹d|.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import attrs
import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index, solve
from bisimlqr._support.batches import chunks, join, take
from bisimlqr._support.frequency import resolvents
from bisimlqr.controller.controller import Controller, law_on
from bisimlqr.controller.gains import Groups
from bisimlqr.controller.set_point_paths import SetPointPaths, set_point_paths
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.responses.behaviour import gains_in, logs
from bisimlqr.responses.local_peaks import Samples, local_peaks, sample_bands
from bisimlqr.responses.peaks import CutLoops
from bisimlqr.responses.sensitivities import SingularValues
from bisimlqr.tasks.task_set import TaskSet

HALF_POWER = 0.5  # the squared gain at which a bandwidth ends
_TOLERANCE = 1e-8  # of the set point: for the tail of a step response, and between its samples
_DOUBLINGS = 44  # of the time
_FEW, _MOST = 12, 21  # a stretch has at most 2 to this power of samples: without a stride, and ever
_DRAFT = 15  # the same for a search, which may push a pole to the very edge of stability
_OWN: WeakKeyDictionary[Evaluation, Evaluation] = WeakKeyDictionary()  # weights take a search


def with_set_points(
    loops: Evaluation, controller: Controller | None = None, group: int | None = None
) -> Evaluation:
    """The loops with the paths of this controller, or else of the one made for their fleet.

    A part of them keeps those paths, where a part of the fleet would get its own feedforward. With
    `group`, all tasks are under that one of the controller's groups.
    """
    if controller is None:
        if loops._paths is None and loops not in _OWN:
            gains, labels = np.unique(gains_in(loops), axis=0, return_inverse=True)
            own = loops.tasks.controller(Groups(labels.ravel(), gains))
            _OWN[loops] = with_set_points(loops, own)
        return _OWN.get(loops, loops)
    tasks, each = loops.tasks, controller.labels
    if each is None or group is not None:
        each = np.full(len(tasks), group or 0)
    law = law_on(tasks, controller._structure, controller.gains, controller._tables, each)
    return attrs.evolve(loops, paths=set_point_paths(tasks, law))


class Steps(NamedTuple):
    """Some channels' responses, which run straight from each sample to the next.

    The last column of y is the final value, and stands for all later times.
    """

    channels: Index
    times: Index
    y: Array
    tails: Array  # no later y is further from the final value


@attrs.frozen(eq=False)
class Channels:
    """One row for each task and set point, of loops that are stable."""

    tasks: Index
    signals: Index
    F: Array
    h: Array
    gramians: Callable[[], Array]  # xᵀWx sums y² from the state x on; found once for all weights
    weights: Array
    summed: Array  # d at the weight 0
    fed: Array  # the derivative of d in the weight
    outputs: Array  # d moves by weight·B·dK·outputs

    @classmethod
    def of(cls, loops: Evaluation, paths: SetPointPaths) -> "Channels":
        """The channels of these loops."""
        tasks, signals = np.indices(paths.weights.shape).reshape(2, -1)
        each = paths.h, paths.summed, paths.fed(loops.tasks.B, loops.gain), paths.outputs
        h, *others = (X.reshape(len(tasks), -1) for X in each)
        F = loops.F[tasks]
        gramians = functools.cache(lambda: AUTO.solve_stack(F.mT, h[:, :, None] * h[:, None]))
        return cls(tasks, signals, F, h, gramians, paths.weights.ravel(), *others)

    @functools.cached_property
    def d(self) -> Array:
        return self.weights[:, None] * self.fed + self.summed

    def chain(self, fleet: TaskSet, rows: Index, in_F: Array, in_d: Array) -> Array:
        """The gradients in K, from those in F and in d of these rows."""
        tasks, outputs = self.tasks[rows], self.weights[rows, None] * self.outputs[rows]
        moved = in_d[:, :, None] * outputs[:, None] - in_F @ fleet.C[tasks].mT
        return fleet.B[tasks].mT @ moved

    def steps(self, *, draft: bool = False) -> Iterator[Steps]:
        """The responses at every step, and then at a stride, until the rest is negligible.

        A `draft` thins the late samples of a very long response, and so is good for no verdict.
        """
        return iter(self._short_steps or self._steps(draft))

    @functools.cached_property
    def _short_steps(self) -> list[Steps]:
        """The responses, if they are small enough to keep for the sheet's other lines."""
        ends = self._plan[1][:, 2]
        short = ends.max() <= _FEW and (2**ends).sum() <= 2**19
        return list(self._steps(draft=False)) if short else []

    def _steps(self, draft: bool) -> Iterator[Steps]:
        rest, (powers, plans, tails) = self._rests[..., :1], self._plan
        for dense, stride, end in set(map(tuple, plans.tolist())):
            alike = np.flatnonzero((plans == (dense, stride, end)).all(axis=1))
            if draft and max(dense, end - stride) > _DRAFT:
                stride = max(stride, end - _DRAFT)
                dense = max(stride, _DRAFT)
            later = np.arange(2**dense, 2**end + 1, 2**stride)
            times = np.append(np.arange(2**dense), later)
            for k in (alike[part] for part in chunks(len(alike), 2**18 // len(times))):
                away = _free_response(self.h[k], powers[:dense, k], rest[k])
                if len(later) > 1:
                    strided = _free_response(self.h[k], powers[stride:end, k], rest[k])
                    away = np.hstack((away, strided[:, 2 ** (dense - stride) :]))
                y = np.empty((len(k), len(times)))
                np.subtract(away[:, :1], away, out=y[:, :-1])
                y[:, -1] = away[:, 0]
                yield Steps(k, times, y, tails[k])

    @functools.cached_property
    def _rests(self) -> Array:
        """The final state and its derivative in the weight, as two columns."""
        return solve(np.eye(self.F.shape[1]) - self.F, np.stack((self.d, self.fed), axis=2))

    @functools.cached_property
    @np.errstate(all="ignore")
    def _plan(self) -> tuple[Array, Index, Array]:
        """F to each power of 2; each row's plan; and a bound on its error e after the end.

        A plan is log₂ of three numbers: the last dense step, the stride from there, and the end.
        """
        change, powers = self.F - np.eye(self.F.shape[1]), [self.F]
        W, rest = self.gramians(), self._rests[..., :1]

        def bounds(x: Array) -> Array:
            """From the state x on, e(t)² ≤ 2‖e‖·‖Δe‖, and W gives both norms."""
            first, second = (np.abs(v.mT @ W @ v)[..., 0, 0] for v in (x, change @ x))
            return np.asarray((4 * first * second) ** 0.25)

        while len(powers) <= 8:
            powers.append(powers[-1] @ powers[-1])
        found = [np.full(len(rest), np.inf)] * 8 + [bounds(powers[-1] @ rest)]
        while len(powers) <= _DOUBLINGS and not (found[-1] <= _TOLERANCE).all():
            powers.append(powers[-1] @ powers[-1])
            found.append(bounds(powers[-1] @ rest))
        stack, tails, rows = np.array(powers), np.array(found), np.arange(len(rest))
        dense = np.arange(len(powers))[:, None]
        ends = np.where(tails <= _TOLERANCE, dense, len(powers) - 1).min(axis=0)
        if ends.max() <= _FEW:
            return stack, np.column_stack((ends, ends, ends)), tails[ends, rows]
        # Between samples that are s apart, e leaves their chord by at most s²·max|Δ²e|/8.
        strides = np.log2(8 * _TOLERANCE / bounds(change @ (change @ (stack @ rest)))) / 2
        strides = np.nan_to_num(strides).clip(0, dense).astype(np.intp)
        work = np.where(dense <= _MOST, 2.0**dense + 2.0 ** (ends - strides), np.inf)
        best = work.argmin(axis=0)
        ends = np.minimum(ends, strides[best, rows] + _MOST)
        best = np.minimum(best, ends)
        return stack, np.column_stack((best, strides[best, rows], ends)), tails[ends, rows]

    def step_slopes(self, rows: Index, times: Index) -> Array:
        """The slope of each row's y(t) in the weight."""
        power, away = self.F, (rest := self._rests[rows, :, 1])
        for bit in range(int(times.max(initial=0)).bit_length()):
            away = np.where((times >> bit & 1)[:, None], np.matvec(power[rows], away), away)
            power = power @ power
        return np.asarray(np.vecdot(self.h[rows], rest - away))

    def step_gradients(self, rows: Index, times: Index) -> tuple[Array, Array]:
        """The gradients of each row's y(t) in F and in d.

        With A = [F d; 0 1], y is h·Aᵗ·e. Its gradient in A is a block of [Aᵀ hᵀeᵀ; 0 Aᵀ]ᵗ.
        """
        F, d, h = self.F[rows], self.d[rows], self.h[rows]
        count, n = d.shape
        power = np.zeros((count, 2 * n + 2, 2 * n + 2))
        for first in 0, n + 1:
            block = power[:, first : first + n + 1, first : first + n + 1]
            block[:, :n, :n], block[:, n, :n], block[:, n, n] = F.mT, d, 1
        power[:, :n, -1] = h
        found = np.tile(np.eye(2 * n + 2, n + 1, -n - 1), (count, 1, 1))
        for bit in range(int(times.max(initial=0)).bit_length()):
            found = np.where((times >> bit & 1)[:, None, None], power @ found, found)
            power = power @ power
        return found[:, :n, :n], found[:, :n, n]

    def sines(self, rows: Index, frequencies: Array) -> tuple[NDArray[Any], ...]:
        """h(zI − F)⁻¹d at z = exp(jω), and the two halves h(zI − F)⁻¹ and (zI − F)⁻¹d."""
        inverses = resolvents(self.F[rows], frequencies)
        left, right = (self.h[rows, None] @ inverses)[:, 0], np.matvec(inverses, self.d[rows])
        return (self.h[rows] * right).sum(axis=1), left, right

    def dips(self, highest: Array) -> tuple[Samples, Samples]:
        """Minus the squared gain up to these frequencies: on a mesh, and at its peaks and ends."""

        def curves(rows: Index, frequencies: Array) -> tuple[Array, Array]:
            heights, slopes = gains(rows, frequencies)
            return -(heights**2), -2 * heights * slopes

        meshes, dips = [], []
        for part in chunks(len(highest), 2**12 // self.F[0].size):
            F, d, h = self.F[part], self.d[part, :, None], self.h[part, None]
            gains = SingularValues(CutLoops(F, d, h, np.empty((len(F), 0))), 1)
            mesh = sample_bands(curves, logs(1 + gains.shifts), 0 * highest[part], highest[part])
            found = local_peaks(curves, mesh)
            meshes.append(mesh._replace(bands=part.start + mesh.bands))
            dips.append(found._replace(bands=part.start + found.bands))
        return join(meshes), join(dips)

    def bandwidths(self) -> Array:
        """Up to which frequency, in radians per step, the gain is at least 1/√2. At most π."""
        count = len(self.d)
        samples = join(self.dips(np.full(count, np.pi)))
        below = take(samples, samples.heights > -HALF_POWER)
        low, high = np.zeros(count), np.full(count, np.pi)
        np.minimum.at(high, below.bands, below.frequencies)
        before = take(samples, samples.frequencies < high[samples.bands])
        np.maximum.at(low, before.bands, before.frequencies)
        for _ in range(36):
            middle = (low + high) / 2
            passed = np.abs(self.sines(np.arange(count), middle)[0]) ** 2 >= HALF_POWER
            low, high = np.where(passed, middle, low), np.where(passed, high, middle)
        return low


def _free_response(h: Array, powers: Array, x: Array) -> Array:
    """All hAᵗx with t below 2ᵏ, from the k powers A, A², A⁴ and so on.

    With t = aL + b, all of them are one product of the rows hAᵃᴸ and the columns Aᵇx.
    """
    rows, half = h[:, None], len(powers) // 2
    for power in powers[:half]:
        x = np.concatenate((x, power @ x), axis=2)
    for power in powers[half:]:
        rows = np.concatenate((rows, rows @ power), axis=1)
    return np.asarray((rows @ x).reshape(len(h), -1))
