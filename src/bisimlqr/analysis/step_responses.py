"""How each closed loop follows a step of one set point, under the whole law with its limits."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, Mask, solve, typical
from bisimlqr._support.batches import chunks
from bisimlqr._support.tables import Block, Table, number
from bisimlqr._support.text import listing, quote
from bisimlqr.analysis.simulation import ClosedLoops, beyond_limits, checked_set_points
from bisimlqr.errors import InvalidOptionError
from bisimlqr.lqr.behaviour import states_at
from bisimlqr.lqr.evaluation import Evaluation, stable_loops
from bisimlqr.tasks.controller import Controller
from bisimlqr.tasks.feedforward import signal_matrix, steady_states
from bisimlqr.tasks.lifted import names_of, plants_of
from bisimlqr.tasks.stacks import sample_times, structure_of
from bisimlqr.tasks.task_set import TaskSet

MOST_INPUTS = 3  # in a table or a picture
_BAND = 0.02
_MOST_STEPS = 2**16  # that are taken one by one, while an input clips
# Every step up to 512, and then 256 in each doubling of the time.
_TIMES = np.concatenate([np.arange(512), *(np.arange(256, 512) << k for k in range(1, 32))])


class StepResponse(NamedTuple):
    """What a step of one set point does, from rest. Arrays have the task axis first.

    The figures are infinite for an unstable loop, and for one that never comes to rest at a limit.

    Attributes
    ----------
    signal : str
    set_points : ndarray
        Those of all tracked signals, of which only this one's is not 0.
    overshoots : ndarray
        Beyond the final value, as a share of that value.
    settling_times : ndarray
        From when on the signal stays within 2% of its final value. In steps where dt is unknown.
    steady_errors : ndarray
        The final value less the set point, as a share of the set point.
    peak_inputs : ndarray
        Tasks × actuators: the largest absolute value.
    clipped_times : ndarray
        For how long some input is at its limit.
    peak_signals : ndarray
        Tasks × tracked signals: the largest absolute value. The others' is the cross-coupling.
    """

    signal: str
    set_points: Array
    overshoots: Array
    settling_times: Array
    steady_errors: Array
    peak_inputs: Array
    clipped_times: Array
    peak_signals: Array

    @property
    def size(self) -> float:
        """The height of the step."""
        return float(self.set_points.sum())


def checked_steps(tasks: TaskSet, set_points: ArrayLike | None) -> Array | None:
    """The height of each tracked signal's step, if a user gives them."""
    if set_points is None:
        return None
    if not (sizes := checked_set_points(tasks, set_points)[0]).any():
        raise InvalidOptionError("A set point of 0 is not stepped, so at least one must differ.")
    return np.asarray(sizes)


def usual_steps(loops: Evaluation) -> Array:
    """Each tracked signal's standard deviation, cut to what half the actuators' limits can hold."""
    tasks, structure = loops.tasks, structure_of(loops.tasks)
    H = signal_matrix(plants_of(tasks), list(structure.tracked))
    n = H.shape[2]
    given, stirred = (((H @ X[:, :n, :n]) * H).sum(axis=2) for X in (tasks.sigma0, loops.sigma))
    sizes = typical(np.where(given.any(axis=0), given, stirred))
    if not structure.saturation:
        return sizes
    low, high = np.transpose(structure.saturation)[..., None]
    needed = steady_states(tasks)[:, n:] * sizes * np.array([1, -1]).reshape(2, 1, 1, 1)
    with np.errstate(all="ignore"):
        room = np.where(needed > 0, high, low) / needed / 2
    up, down = np.where(np.abs(needed) > 0, room.clip(max=1), 1).min(axis=(1, 2))
    return np.asarray(sizes * np.where(up > 0, up, np.where(down > 0, -down, 1)))


def step_response(loops: Evaluation, controller: Controller, r: Array) -> StepResponse:
    """The figures for set points r, of which all but one are 0."""
    tasks, size, m = loops.tasks, float(r.sum()), len(controller.actuator_names)
    place, stable = np.flatnonzero(r)[0], np.flatnonzero(stable_loops(loops))
    figures = np.full((len(tasks), 4 + m + len(r)), np.inf)
    for part in chunks(len(stable), 2**11 // tasks.n_states):
        times, signals, clipped = step_signals(loops, controller, r, stable[part])
        y, final = signals[..., m + place] / size, signals[:, -1:, m + place] / size
        with np.errstate(all="ignore"):
            away = y / final - 1
        outside = ~(np.abs(away) <= _BAND)
        late = np.where(outside, np.append(times[1:], np.inf), 0).max(axis=1)
        late[late > times[-1] / 2] = np.inf  # it was still moving when the run ended
        errors = np.where(np.abs(final - 1) <= 1e-9, 0, final - 1)
        peaks = np.abs(signals).max(axis=1)
        figures[stable[part]] = np.column_stack((away.max(axis=1), late, errors, clipped, peaks))
    figures[~np.isfinite(figures[:, 4:]).all(axis=1)] = np.inf  # it ran away
    over, late, errors, clipped = np.where(np.isnan(figures), np.inf, figures).T[:4]
    name = names_of(tasks).of(list(structure_of(controller).tracked))[place]
    dt = np.array([dt or 1.0 for dt in sample_times(tasks)])
    inputs, tracked = np.split(figures[:, 4:], [m], axis=1)
    return StepResponse(name, r, over, late * dt, errors, inputs, clipped * dt, tracked)


@np.errstate(all="ignore")
def step_signals(
    loops: Evaluation, controller: Controller, r: Array, some: Index
) -> tuple[Index, Array, Array]:
    """The times; these tasks × times × (u and the tracked signals); and their clipped steps.

    A loop is stepped for as long as it may clip. The rest is linear, and is found by squaring.
    """
    tasks, F = loops.tasks[some], loops.F[some]
    closed = ClosedLoops.of(loops.tasks, controller, some)
    H = signal_matrix(plants_of(tasks), list(structure_of(controller).tracked))
    H, (low, high) = np.pad(H, ((0, 0), (0, 0), (0, F.shape[1] - H.shape[2]))), closed.law.limits
    x: Array = np.zeros(F.shape[:2])
    free = closed.without_limits()
    offset, drive = free.step(x, r)
    G = np.stack([free.step(x + unit, 0 * r)[0] for unit in np.eye(F.shape[1])], axis=2)
    rest = solve(np.eye(F.shape[1]) - F, drive[..., None]).mT
    horizon = 40 / (1 - loops.radii[some].max()) + 2 * F.shape[1]
    ahead = _TIMES[: np.searchsorted(_TIMES, max(horizon, 64))]
    seen, clipped, t = list[Array](), np.zeros(len(x)), 0
    while True:
        linear = rest + states_at(F, x - rest[:, 0], ahead)
        demands = linear @ G.mT + offset[:, None]
        slack = 1e-9 * np.maximum(np.abs(demands).max(axis=1), np.abs(offset))[:, None]
        clips = ((demands + slack < low) | (demands - slack > high)).any(axis=(1, 2))
        moving = clips.copy()
        if t > min(horizon / 8, _MOST_STEPS / 2):
            stepped = np.array(seen[-256:])[..., len(low) :] @ r / (r @ r)
            # Until the end, wait for it to rest. Then a ripple within the band counts as settled.
            band = _BAND if t >= _MOST_STEPS else 1e-5
            moving &= ~np.isclose(stepped, stepped[-1], band, 1e-9).all(axis=0)
        if not moving.any() or t >= _MOST_STEPS:
            break
        for _ in range(max(t, 64)):
            u, after = closed.step(x, r)
            if t == _TIMES[len(seen)]:
                seen.append(np.concatenate((u, np.matvec(H, x)), axis=1))
            clipped += ((u == low) | (u == high)).any(axis=1)
            x, t = after, t + 1
    later = np.concatenate((demands, linear @ H.mT), axis=2)
    if clips.any():  # these never leave their limits, so they end as they were last seen
        later[clips], clipped[clips] = seen[-1][clips, None], np.inf
        later[moving] = np.nan
    signals = np.concatenate([*(one[:, None] for one in seen), later], axis=1)
    return np.append(_TIMES[: len(seen)], t + ahead), signals, clipped


def inputs_by_use(response: StepResponse, tasks: TaskSet) -> list[int]:
    """The places of the inputs: first those nearest their limits, then those that cost most."""
    limits, weights = structure_of(tasks).saturation, plants_of(tasks).R.diagonal(axis1=1, axis2=2)
    peaks = np.where(np.isfinite(response.peak_inputs), response.peak_inputs, 0).max(axis=0)
    reach = np.abs(limits).max(axis=1) if limits else np.inf
    return [*map(int, np.lexsort((-peaks * typical(weights), -peaks / reach)))]


def step_table(response: StepResponse, tasks: TaskSet, rows: list[int]) -> Table:
    """The figures of the chosen tasks. Of many inputs, it shows those that are used most."""
    structure, inputs = structure_of(tasks), sorted(inputs_by_use(response, tasks)[:MOST_INPUTS])
    tracked = names_of(tasks).of(list(structure.tracked))
    others = np.flatnonzero(response.set_points == 0)
    extras = [(f"peak {tracked[j]}", response.peak_signals[:, j]) for j in others]
    extras += [(f"peak {tasks.input_names[i]}", response.peak_inputs[:, i]) for i in inputs]
    if structure.saturation:
        extras.append(("time at a limit", response.clipped_times))

    def cells(k: int) -> list[str]:
        if np.isinf(response.peak_inputs[k]).any():
            return [tasks.names[k], *["-"] * (len(header) - 1)]
        over, error = (f"{100 * X[k]:.1f}%" for X in (response.overshoots, response.steady_errors))
        late = number(response.settling_times[k], 3)
        return [tasks.names[k], over, late, error, *(number(X[k], 3) for _, X in extras)]

    header = ["task", "overshoot", "settling time", "steady error", *(name for name, _ in extras)]
    return Table(header, [cells(k) for k in rows])


def step_warnings(response: StepResponse, tasks: TaskSet, stable: Mask) -> list[str]:
    """Where the limits keep a stable loop from following the step."""
    warnings = beyond_limits(tasks, response.set_points)
    names, bounded = np.array(tasks.names), np.isfinite(response.peak_inputs).all(axis=1)
    if not warnings and (stuck := names[bounded & np.isinf(response.clipped_times)].tolist()):
        warnings.append(f"For {listing(stuck, 3)}, an input stays at its limit or chatters there.")
    if lost := names[stable & ~bounded].tolist():
        warnings.append(
            f"The limits keep {listing(lost, 3)} from following this step: the loop runs away, or "
            f"has not settled after {_MOST_STEPS:,} samples. Stability and margins hold only while "
            "nothing clips. Try a smaller step, a ramp, or wider limits."
        )
    return warnings


def step_heading(response: StepResponse, tasks: TaskSet, stable: Mask) -> list[str]:
    """Which set point was stepped, against which limits, and any warning."""
    limits = zip(tasks.input_names, structure_of(tasks).saturation or (), strict=False)
    ends = (f"{quote(name)} from {number(low)} to {number(high)}" for name, (low, high) in limits)
    within = f", with {text}" if (text := " and ".join(ends)) else ""
    many = response.peak_inputs.shape[1] > MOST_INPUTS
    cut = f" The {MOST_INPUTS} inputs that are used most are shown." if many else ""
    return [
        f"After a step of the set point of {quote(response.signal)} to {number(response.size)}"
        f"{within}. It has settled once it stays within 2% of its final value.{cut}",
        *(f"Warning: {warning}" for warning in step_warnings(response, tasks, stable)),
    ]


def worst_steps_first(response: StepResponse) -> Index:
    """By turns the task with the most overshoot, the slowest, and that with the largest error."""
    figures = response.overshoots.round(3), response.settling_times, response.steady_errors.round(3)
    # A figure that is 0 makes no task one of the worst.
    orders = [np.argsort(-np.abs(X), kind="stable")[: np.count_nonzero(X)] for X in figures]
    turns = [k for row in itertools.zip_longest(*orders) for k in row if k is not None]
    return np.array(list(dict.fromkeys([*turns, *range(len(figures[0]))])))


def step_blocks(
    responses: tuple[StepResponse, ...], tasks: TaskSet, stable: Mask, most: int
) -> list[Block]:
    """A heading and a table for each response, with the worst tasks if there are too many."""
    blocks: list[Block] = []
    for response in responses:
        rows, heading = worst_steps_first(response).tolist(), step_heading(response, tasks, stable)
        if len(rows) > most:
            heading.append(f"These are the worst {most} in overshoot, settling time or error.")
        shown = rows[:most] if len(rows) > most else sorted(rows)
        blocks += [heading, step_table(response, tasks, shown)]
    return blocks
