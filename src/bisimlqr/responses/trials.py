"""Trial runs of the real law, with its limits, on a few unlike plants of a fleet.

No proof covers a loop while it clips, so these runs look for what goes wrong there. Each is sized
by the demand that it would cause without limits, so that no unit decides anything. They find
faults, and cannot show that there are none.
"""

import enum
import functools
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask, poles
from bisimlqr._support.powers import decay_steps, sample_steps, states_at
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.gains import one_or_each
from bisimlqr.controller.law import Law
from bisimlqr.controller.steady_states import signal_matrix
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.responses.absolute_runs import AbsoluteLoops, End
from bisimlqr.responses.closed_loops import ClosedLoops
from bisimlqr.tasks.matching import bare_gain
from bisimlqr.tasks.task_set import TaskSet

_MOST_PLANTS, _MOST_SIGNALS = 12, 6
FEW_PLANTS = 4  # of those with equations, whose steps take ten times as long
_SIZES = (2.0, 6.0, 20.0, 100.0)  # unclipped demand over limit; the last is for stable plants
_MOST_STEPS, _NOISY_STEPS = 2**13, 2**10
_BAND = 0.05  # of the largest error, within which a run has recovered
_SLOWER = 5  # times as long as the linear loop, besides the time at the limits
_MIXED_KNOCKS = 600  # a limit cycle may be reached from few directions
_LEAST_PATIENCE = 2000  # steps; after a huge knock a sound loop may clip for nearly that long
_MOST_SWINGS = 40  # from one limit to the other


class Fault(enum.IntEnum):
    """What can go wrong in a run, the gravest first."""

    RUNS_AWAY = enum.auto()
    LATCHES = enum.auto()
    CHATTERS = enum.auto()
    STRAYS = enum.auto()
    OFFSET = enum.auto()
    SLOW = enum.auto()


class Event(enum.IntEnum):
    """What starts a run: on a set point, a state, a sensor or all states; or beside a limit."""

    STEP = enum.auto()
    KNOCK = enum.auto()
    BAD_SAMPLE = enum.auto()
    KNOCKS = enum.auto()
    NOISE = enum.auto()


class Failure(NamedTuple):
    """A run that went wrong. `figures` are its recovery and the linear one, or its offset."""

    fault: Fault
    task: int
    event: Event
    signal: int
    size: float
    figures: tuple[float, ...] = ()


class _Runs(NamedTuple):
    """Runs from the state x, under the set points r, with an error v in the first readings."""

    task: Index
    event: Index
    signal: Index
    size: Array
    x: Array
    r: Array
    v: Array

    def select(self, rows: Index | Mask) -> "_Runs":
        return _Runs(*(X[rows] for X in self))  # type: ignore[arg-type]

    def scaled(self, factors: Array) -> "_Runs":
        x, r, v = (X * factors[:, None] for X in (self.x, self.r, self.v))
        return self._replace(size=self.size * factors, x=x, r=r, v=v)


class _Linear(NamedTuple):
    """Each run's loop without limits: u = Gx + offset and x⁺ − rest = F(x − rest)."""

    loops: ClosedLoops
    times: Index
    r: Array
    F: Array
    G: Array
    rest: Array
    W: Array  # the error is √((x − rest)ᵀW(x − rest))

    def select(self, rows: Index) -> "_Linear":
        stacks = self.r[rows], self.F[rows], self.G[rows], self.rest[rows], self.W[rows]
        return _Linear(self.loops.select(rows), self.times, *stacks)

    def ahead(self, x: Array) -> tuple[Array, Array]:
        """The demands and the errors from these states on, as runs × times × inputs and × 1."""
        rest, offset = self.loops.linear_rest(self.F, x, self.r)
        away = states_at(self.F, x[:, : rest.shape[1]] - rest, self.times)
        demands = (away + rest[:, None]) @ self.G.mT + offset[:, None]
        return demands, np.sqrt(np.abs(((away @ self.W) * away).sum(axis=2)))

    def errors(self, x: Array) -> Array:
        away = x[:, : self.rest.shape[1]] - self.rest
        return np.asarray(np.sqrt(np.abs(np.vecdot(np.matvec(self.W, away), away))))

    def recovery(self, errors: Array, bands: Array) -> Array:
        """From which step on the errors stay within their bands."""
        later = np.append(self.times[1:], self.times[-1])
        return np.asarray(np.where(errors > bands[:, None], later, 0).max(axis=1))


def trial_failures(tasks: TaskSet, controller: Controller, weakest: int) -> list[Failure]:
    """The runs of stable loops that go wrong: the gravest first, and then the smallest."""
    # Equal fleets may differ in their equations, so those are part of the cache's key.
    return _failures(tasks, controller, weakest, tasks._dynamics)


@functools.lru_cache(2)  # a command prints them, and writes them into its header and its page
@np.errstate(all="ignore")
def _failures(tasks: TaskSet, controller: Controller, weakest: int, _: object) -> list[Failure]:
    chosen = unlike_tasks(
        tasks, controller, weakest, FEW_PLANTS if tasks._dynamics else _MOST_PLANTS
    )
    closed, plants = ClosedLoops.about_rest(tasks, controller, chosen), tasks[chosen]._plants
    units = _unit_runs(closed)
    linear = _linear_loops(closed, plants, controller, units)
    first, x = linear.loops.without_limits().step(units.x, units.r, units.v)
    demands = np.concatenate((first[:, None], linear.ahead(x)[0]), axis=1)
    radii = np.abs(poles(plants.A))
    stable = (radii.max(axis=1) < 1 - 1e-9) & (not tasks._dynamics)  # these get the largest sizes
    runs = _sized_runs(units, demands, linear.loops.law, stable)
    # A plant that is left to itself at a limit comes back no sooner than its own poles let it.
    drifts = 1 / (1 - np.where(radii < 1 - 1e-9, radii, 0).max(axis=1))
    if tasks._dynamics:
        loops = evaluate_unchecked(tasks, one_or_each(tasks, bare_gain(controller)))
        failures = _nonlinear_recoveries(AbsoluteLoops.of(loops, controller, chosen), runs)
    else:
        linear = _linear_loops(closed, plants, controller, runs)
        failures = _recoveries(runs, linear, drifts[runs.task])
    noisy = units.event == Event.BAD_SAMPLE
    failures += _offsets(closed, controller, units.select(noisy), demands[noisy], linear.times)
    failures.sort(key=lambda failure: failure.fault)
    return [failure._replace(task=int(chosen[failure.task])) for failure in failures]


def unlike_tasks(tasks: TaskSet, controller: Controller, weakest: int, most: int) -> Index:
    """The weakest task, and then each that is least like those before it."""
    groups = np.zeros(len(tasks), np.intp) if controller.labels is None else controller.labels
    entries = np.hstack([X.reshape(len(tasks), -1) for X in (tasks.A, tasks.B, tasks.C)])
    spreads = entries.std(axis=0)
    entries = entries / np.where(spreads > 1e-9 * np.abs(entries).max(axis=0), spreads, np.inf)
    chosen, distances = [weakest], np.full(len(tasks), np.inf)
    while len(chosen) < min(len(tasks), most):
        apart = np.linalg.norm(entries - entries[chosen[-1]], axis=1)
        distances = np.minimum(
            distances, np.where(groups == groups[chosen[-1]], apart, 1e9 + apart)
        )
        distances[chosen] = -1
        chosen.append(int(distances.argmax()))
    return np.sort(chosen)


def _unit_runs(closed: ClosedLoops) -> _Runs:
    """For each task: a unit step, knock or error of each set point, state or sensor."""
    (count, s, n), t = closed.sensors.shape, closed.law.steady.shape[2]
    events = np.repeat([Event.STEP, Event.KNOCK, Event.BAD_SAMPLE], [t, n, s])
    signals = np.concatenate([np.arange(size) for size in (t, n, s)])
    r, x, v = np.split(np.tile(np.eye(t + n + s), (count, 1)), [t, t + n], axis=1)
    x, tasks = np.pad(x, ((0, 0), (0, closed.size - n))), np.arange(count).repeat(t + n + s)
    return _Runs(tasks, np.tile(events, count), np.tile(signals, count), np.ones(len(x)), x, r, v)


def _linear_loops(
    closed: ClosedLoops, plants: TaskSet, controller: Controller, runs: _Runs
) -> _Linear:
    (G, F), loops = closed.without_limits().matrices(), closed.select(runs.task)
    rest = loops.linear_rest(F[runs.task], 0 * runs.x, runs.r)[0]
    # A step is judged by its signal, and a disturbance by the plant's states that Q weighs.
    n, W = plants.n_states, np.zeros((len(rest), *F.shape[1:]))
    W[:, :n, :n] = plants.Q[runs.task]
    if (steps := runs.event == Event.STEP).any():
        H = signal_matrix(plants, list(controller._structure.tracked))
        h = H[runs.task[steps], runs.signal[steps]]
        W[steps, :n, :n] = h[:, :, None] * h[:, None]
    radii = np.abs(poles(F)).max(axis=1).clip(max=1 - 1e-12)
    times = sample_steps(decay_steps(radii, F.shape[1]) / 4, 8)
    return _Linear(loops, times, runs.r, F[runs.task], G[runs.task], rest, W)


def _sized_runs(units: _Runs, demands: Array, law: Law, stable: Mask) -> _Runs:
    """The unit runs in both directions and in each size, the smallest first."""
    limits = law.limits
    reach = np.where(np.isfinite(limits), np.abs(limits), 0).max(axis=0)
    # An input with a rate but no limit is sized by how far it gets in a few samples.
    reach = np.where((reach == 0) & np.isfinite(law.rates), 10 * law.rates * law.dt, reach)
    if not reach.any():  # limits of 0 and infinity alone clip alike at every size
        reach = np.where(np.isfinite(limits).any(axis=0), np.abs(demands).max(axis=(0, 1)), 0)
    clipping = 1 / (np.abs(demands).max(axis=1) / np.where(reach > 0, reach, np.inf)).max(axis=1)
    clipping[((limits[0] > 0) | (limits[1] < 0)).any(axis=1)] = np.inf  # it cannot even rest
    needed = np.matvec(law.steady, units.r)[:, -reach.shape[1] :]
    steady = np.where(units.event[:, None] == Event.STEP, demands[:, -1], needed)
    steady[np.abs(steady) < 1e-3 * np.abs(demands).max(axis=1)] = 0  # what is left of the transient
    # Of many signals, each task gets some, and each signal is tried on some task.
    strides = -(-np.bincount(units.event, minlength=4) // (len(stable) * _MOST_SIGNALS))
    strides = strides.clip(1, len(stable))[units.event]
    wanted = ((units.signal + units.task) % strides == 0) & np.isfinite(clipping)
    parts = []
    for size in _SIZES:
        for sign in 1, -1:
            # A step must be one that the limits can hold.
            room = np.where(sign * steady > 0, limits[1], limits[0]) / (sign * steady)
            factors = np.minimum(size * clipping, 0.8 * np.where(steady, room, np.inf).min(axis=1))
            tried = wanted & (factors > 0) & (stable[units.task] | (size < _SIZES[-1]))
            parts.append(units.scaled(sign * factors).select(tried))
    knocks = (units.event == Event.KNOCK) & stable[units.task]
    if knocks.any():
        parts.append(_mixed_knocks(units.select(knocks), np.nan_to_num(clipping[knocks], posinf=0)))
    return _Runs(*map(np.concatenate, zip(*parts, strict=True)))


def _mixed_knocks(units: _Runs, clipping: Array) -> _Runs:
    """Knocks on all states at once, in random directions and in sizes between those tried."""
    rng, n = np.random.default_rng(0), units.signal.max() + 1
    first = n * (np.arange(_MIXED_KNOCKS) % (len(clipping) // n))
    runs, sizes = units.select(first), np.geomspace(_SIZES[0], 2 * _SIZES[-1], _MIXED_KNOCKS)
    directions = rng.standard_normal((len(first), n)) / np.sqrt(n)
    runs.x[:, :n] = sizes[:, None] * directions * clipping[first[:, None] + np.arange(n)]
    return runs._replace(event=np.full(len(first), Event.KNOCKS), size=sizes)


def _recoveries(runs: _Runs, linear: _Linear, drifts: Array) -> list[Failure]:
    """Step each run until it clips no more, or has shown its fault, or the time is up."""
    closed = linear.loops
    # The controller has been running, so a ramp does not start from the disturbed reading.
    closed.law.split(runs.x[:, closed.A.shape[1] :])[1].started[:] = 1
    unclipped = linear.ahead(closed.without_limits().step(runs.x, runs.r, runs.v)[1])[1]
    scales = np.maximum(unclipped.max(axis=1, initial=0), linear.errors(runs.x))
    usual = linear.recovery(unclipped, scales * _BAND / 5) + runs.x.shape[1]
    ramping = (np.abs(runs.r) / closed.law.ramps / closed.law.dt).max(axis=1, initial=0)
    patience = np.maximum(20 * usual, 4 * drifts).clip(min=_LEAST_PATIENCE) + 4 * ramping
    x, rows, t = closed.step(runs.x, runs.r, runs.v)[1], np.flatnonzero(scales > 0), 1
    peaks, before, (clipped, swings, late) = scales.copy(), scales.copy(), np.zeros((3, len(x)))
    faults = np.zeros(len(x), np.intp)
    while len(rows) and t < _MOST_STEPS:
        free, steps = linear.select(rows), max(t, 31)
        x[rows], errors, sides = _stepped(free, x[rows], steps)
        level, t = errors[steps // 2 :].max(axis=0), t + steps
        peaks[rows] = np.fmax(peaks[rows], errors.max(axis=0))
        bands = _BAND * peaks[rows]
        clipped[rows] += sides.any(axis=2).sum(axis=0)
        swings[rows] += _swings(sides)
        outside = np.where(errors > bands, np.arange(t - steps, t)[:, None], 0).max(axis=0)
        late[rows] = np.maximum(late[rows], outside)
        demands, coming = free.ahead(x[rows])
        clips = free.loops.meet_limits(x[rows], free.r, demands, free.times)
        rest = np.where(clips, 0, free.recovery(coming, bands))
        late[rows] = np.where(rest > 0, t + rest, late[rows])
        judged = clips & (t > patience[rows])
        # A latch or a limit cycle is no smaller for a larger knock, so it has no band.
        stalled = judged & (level > 0.9 * before[rows]) & (level > 1e-6 * scales[rows])
        swinging = clips & (t > _LEAST_PATIENCE) & (swings[rows] > _MOST_SWINGS)
        still = (sides[steps // 2 :] == sides[-1]).all(axis=(0, 2)) & sides[-1].any(axis=1)
        found = np.select(
            [
                ~(level < 1e4 * scales[rows])
                | (stalled & (level > 1.5 * before[rows]) & (level > 3 * scales[rows])),
                stalled & still,
                stalled | (swinging & (level > 0.9 * before[rows])),
                ~clips & (late[rows] - clipped[rows] - ramping[rows] > _SLOWER * usual[rows]),
            ],
            [Fault.RUNS_AWAY, Fault.LATCHES, Fault.CHATTERS, Fault.SLOW],
        )
        faults[rows], before[rows] = found, level
        rows = rows[clips & (found == 0) & (level > 1e-6 * scales[rows])]
    return [
        Failure(
            Fault(faults[k]),
            runs.task[k],
            Event(runs.event[k]),
            runs.signal[k],
            runs.size[k],
            (late[k], usual[k]),
        )
        for k in np.flatnonzero(faults)
    ]


def _nonlinear_recoveries(loops: AbsoluteLoops, runs: _Runs) -> list[Failure]:
    """Run the equations from each loop's own rest. The size of a step is its absolute set point."""
    rests, loops = loops.find_rest(loops.set_points)[runs.task], loops.select(runs.task)
    steps, r = runs.event == Event.STEP, loops.set_points + runs.r
    r, goals = np.where(runs.r, loops.within_ranges(r), r), rests.copy()
    if steps.any():
        goals[steps] = loops.select(np.flatnonzero(steps)).find_rest(r[steps])
    # A knock must not leave the equations' domain at once, as one to a level below 0 would.
    assert loops.closed.plants
    possible = loops.closed.plants.are_defined(rests + runs.x) & np.isfinite(goals).all(axis=1)
    if not len(tried := np.flatnonzero(possible & (~steps | (r != loops.set_points).any(axis=1)))):
        return []
    runs = runs._replace(
        x=rests + runs.x, r=r, size=np.where(steps, np.vecdot(r, runs.r != 0), runs.size)
    )
    runs, stepped = runs.select(tried), np.where(steps, runs.signal, -1)[tried]
    loops = loops.select(tried).roughly()
    record = loops.run(runs.x, runs.r, goals[tried], stepped, _BAND, runs.v, ends_only=True)
    # Where some runs escape, as a falling body does, it is no news that others end elsewhere.
    stuck = (record.ends == End.RESTS_ELSEWHERE) & (End.ESCAPED not in record.ends)
    faults = np.select(
        [record.ends == End.ESCAPED, record.ends == End.OSCILLATES, stuck & record.at_limit, stuck],
        [Fault.RUNS_AWAY, Fault.CHATTERS, Fault.LATCHES, Fault.STRAYS],
    )
    return [
        Failure(Fault(faults[k]), runs.task[k], Event(runs.event[k]), runs.signal[k], runs.size[k])
        for k in np.flatnonzero(faults)
    ]


def _stepped(linear: _Linear, x: Array, steps: int) -> tuple[Array, Array, Index]:
    """The last states; and for each step the errors, and each input's limit as −1, 0 or 1."""
    errors, sides = [], []
    for _ in range(steps):
        u, after = linear.loops.step(x, linear.r)
        sides.append(linear.loops.sides(x, u))
        errors.append(linear.errors(x := after))
    return x, np.array(errors), np.array(sides)


def _swings(sides: Index) -> Index:
    """How often the input that swings most goes from one limit to the other."""
    last = np.maximum.accumulate(np.where(sides, np.arange(len(sides))[:, None, None], 0))
    held = np.take_along_axis(sides, last, axis=0)
    return np.asarray((held[1:] * held[:-1] < 0).sum(axis=0).max(axis=1))


def _offsets(
    closed: ClosedLoops, controller: Controller, errors: _Runs, demands: Array, times: Index
) -> list[Failure]:
    """Run with noisy sensors while an input rests beside a limit, and average each integrand.

    The loop is linear but for its limits, so moving a limit next to 0 does what a load would.
    `demands` are the responses to the unit `errors` of the sensors.
    """
    structure, (count, s, n) = controller._structure, closed.sensors.shape
    sensed = [structure.sensor_for(one) for one in structure.integrated if one.kind != "memory"]
    limited = np.argwhere(np.isfinite(closed.law.limits[:, 0]))
    limited = limited[np.unique(limited[:, 1], return_index=True)[1]][:_MOST_SIGNALS]
    if not (sensed and len(limited)):
        return []
    task, (side, near) = np.arange(count).repeat(len(limited)), np.tile(limited, (count, 1)).T
    lengths = np.append(1, np.diff(times, append=times[-1]))[:, None]
    gains = np.sqrt((lengths * demands**2).sum(axis=1)).reshape(count, s, -1)[task, :, near]
    # Each sensor stirs the demand alike, to twice the input's distance from its limit.
    deviations = np.where(gains > 0, 2 / gains / np.sqrt(s), 0)
    if structure.noise and any(structure.noise):
        deviations = (
            2 * np.array(structure.noise) / np.linalg.norm(gains * structure.noise, axis=1)[:, None]
        )
    loops = closed.select(np.tile(task, 2)).without_limits()  # the second half stays linear
    loops.law.limits[side, np.arange(len(task)), near] = 2 * side - 1
    rng, read = np.random.default_rng(0), [structure.sensors.index(one) for one in sensed]
    x: Array = np.zeros((2 * len(task), closed.size))
    r = np.zeros(errors.r.shape[1])
    states = np.empty((_NOISY_STEPS, len(x), n))
    for t, noise in enumerate(rng.standard_normal((_NOISY_STEPS, s))):
        x = loops.step(x, r, np.tile(noise * deviations, (2, 1)))[1]
        states[t] = x[:, :n]
    clipped, free = np.split(np.matvec(loops.sensors[:, read], states[_NOISY_STEPS // 2 :]), 2, 1)
    # The part of the demand's noise that an integrand's own sensor would have to cause alone.
    ripples = np.sqrt((free**2).mean(axis=0)) + 2 / gains[:, read]
    offsets = clipped.mean(axis=0)
    worst = np.nan_to_num(np.abs(offsets) / ripples).argmax(axis=1)
    lost = ~(np.abs(clipped[-1]) < 1e4 * ripples).all(axis=1)
    return [
        Failure(
            Fault.RUNS_AWAY if lost[k] else Fault.OFFSET,
            task[k],
            Event.NOISE,
            near[k],
            0,
            (read[j], offsets[k, j] * gains[k, read[j]] / 2),
        )
        for k, j in enumerate(worst)
        if lost[k] or abs(offsets[k, j]) > 4 * ripples[k, j]
    ]
