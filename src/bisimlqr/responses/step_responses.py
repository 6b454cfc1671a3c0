"""How each closed loop follows a step of one set point, under the whole law with its limits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, typical
from bisimlqr._support.batches import chunks
from bisimlqr._support.powers import decay_steps, sample_steps, states_at
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.feedforward import operating_values
from bisimlqr.controller.steady_states import signal_matrix, steady_states
from bisimlqr.errors import InvalidOptionError
from bisimlqr.lqr.evaluation import Evaluation, stable_loops
from bisimlqr.plants.stacks import time_steps
from bisimlqr.responses.absolute_runs import AbsoluteLoops
from bisimlqr.responses.absolute_steps import absolute_signals, largest_step
from bisimlqr.responses.closed_loops import ClosedLoops
from bisimlqr.responses.simulation import checked_set_points, operating_set_points
from bisimlqr.responses.trials import FEW_PLANTS, unlike_tasks
from bisimlqr.tasks.task_set import TaskSet

SETTLED = 0.02  # the share within which a signal has settled
MOST_STEPS = 2**16  # that are taken one by one, while an input clips
_TIMES = sample_steps(2 * MOST_STEPS)


class StepResponse(NamedTuple):
    """What a step of one set point does, from rest. Arrays have the task axis first.

    The figures are infinite for an unstable loop, and where the limits keep one from settling.

    Attributes
    ----------
    signal : str
    set_points : ndarray
        Those of all tracked signals, of which only this one's is not 0. With operating points they
        are absolute, with a row for each task.
    overshoots : ndarray
        Beyond the final value, as a share of that value.
    settling_times : ndarray
        From when on the signal stays within 2% of its final value. In steps where dt is unknown.
    steady_errors : ndarray
        The final value less the set point, as a share of the set point.
    peak_inputs : ndarray
        Tasks × actuators: the largest absolute value. With operating points, the value that is
        farthest from the operating input.
    clipped_times : ndarray
        For how long some input is at its limit.
    peak_signals : ndarray
        Tasks × tracked signals: the largest absolute value. The others' is the cross-coupling.
        With operating points, the largest change.
    undershoots : ndarray
        How far the signal goes the wrong way, as a share of the final value.
    origins : ndarray or None
        With operating points, the set points before the step. The shares are then of the step.
    departures : ndarray or None
        With equations, the signal's largest distance from that of the linearised loop, as a share.
    largest_step, failed_step : float or None
        With equations, the largest step up to which a few unlike plants all reached their set
        points, and the least at which one did not. They are found by trial, and not proved.
    """

    signal: str
    set_points: Array
    overshoots: Array
    settling_times: Array
    steady_errors: Array
    peak_inputs: Array
    clipped_times: Array
    peak_signals: Array
    undershoots: Array
    origins: Array | None = None
    departures: Array | None = None
    largest_step: float | None = None
    failed_step: float | None = None

    @property
    def size(self) -> float:
        """The height of the step. Where tasks start from different set points, the largest."""
        return float(max(step_heights(self).flat, key=abs))


def step_heights(response: StepResponse) -> Array:
    """Tasks × tracked signals: by how much each set point changes."""
    if response.origins is None:
        return response.set_points - np.zeros_like(response.peak_signals)
    return response.set_points - response.origins


def checked_steps(tasks: TaskSet, set_points: ArrayLike | None) -> Array | None:
    """The set point to which each tracked signal is stepped, if a user gives them."""
    if set_points is None:
        return None
    if ((r := checked_set_points(tasks, set_points)[0]) == operating_set_points(tasks)).all():
        value = "at its operating value" if tasks._operating_points else "of 0"
        raise InvalidOptionError(
            f"A set point {value} is not stepped, so at least one must differ."
        )
    return np.asarray(r)


def step_responses(
    loops: Evaluation, controller: Controller, given: Array | None
) -> tuple[StepResponse, ...]:
    """A response for each tracked signal whose set point moves."""
    tasks = loops.tasks
    if not tasks._operating_points:
        sizes = usual_steps(loops) if given is None else given
        return tuple(step_response(loops, controller, r) for r in np.diag(sizes)[sizes != 0])
    runs, usual = AbsoluteLoops.of(loops, controller, np.arange(len(tasks))), usual_steps(loops)
    origins, stable = runs.set_points, np.flatnonzero(stable_loops(loops))
    up, down = (runs.within_ranges(origins + one) for one in (usual, -usual))
    inward = np.where(np.abs(up - origins) >= 0.5 * np.abs(down - origins), up, down)
    ends, responses = inward if given is None else given, []
    for j in np.flatnonzero((ends != origins).any(axis=0)).tolist():
        r = np.where(np.arange(len(usual)) == j, ends, origins)
        responses.append(step_response(loops, controller, r, origins))
        if tasks._dynamics and len(stable):
            few = unlike_tasks(tasks, controller, stable[loops.costs[stable].argmax()], FEW_PLANTS)
            # The steps that are tried grow by √2, and this moves one of them onto the table's.
            unit = usual[j] * 2 ** (np.log2(abs(responses[-1].size / usual[j])) % 0.5)
            largest, failed = largest_step(runs.select(np.intersect1d(few, stable)), j, unit)
            responses[-1] = responses[-1]._replace(largest_step=largest, failed_step=failed)
    return tuple(responses)


def usual_steps(loops: Evaluation) -> Array:
    """Each tracked signal's standard deviation, cut to what half the actuators' limits can hold."""
    tasks, structure = loops.tasks, loops.tasks._structure
    H = signal_matrix(tasks._plants, list(structure.tracked))
    n = H.shape[2]
    given, stirred = (((H @ X[:, :n, :n]) * H).sum(axis=2) for X in (tasks.sigma0, loops.sigma))
    sizes = typical(np.where(given.any(axis=0), given, stirred))
    if not structure.saturation:
        return sizes
    at_rest = operating_values(tasks, tasks._names.input)
    low, high = (np.transpose(structure.saturation)[:, None] - at_rest)[..., None]
    needed = steady_states(tasks)[:, n:] * sizes * np.array([1, -1]).reshape(2, 1, 1, 1)
    with np.errstate(all="ignore"):
        room = np.where(needed > 0, high, low) / needed / 2
    up, down = np.where(np.abs(needed) > 0, room.clip(max=1), 1).min(axis=(1, 2))
    return np.asarray(sizes * np.where(up > 0, up, np.where(down > 0, -down, 1)))


def step_response(
    loops: Evaluation, controller: Controller, r: Array, origins: Array | None = None
) -> StepResponse:
    """The figures for set points r, of which one differs from 0, or else from its `origins`."""
    tasks, m = loops.tasks, len(controller.actuator_names)
    heights = r - (np.zeros((len(tasks), 1)) if origins is None else origins)
    index, moves = np.flatnonzero(heights.any(axis=0))[0], heights.any(axis=1)
    stable, departures = np.flatnonzero(stable_loops(loops) & moves), np.where(moves, np.inf, 0)
    figures = np.full((len(tasks), 4 + m + r.shape[-1]), np.inf)
    under, rest = np.full(len(tasks), np.inf), operating_values(tasks, tasks._names.input)
    resting = stable_loops(loops) & ~moves
    figures[resting], under[resting] = 0, 0
    for part in chunks(len(stable), 2**11 // tasks.n_states):
        some = stable[part]
        size, short = heights[some, index, None], np.zeros((len(some), 1))
        if origins is None or tasks._dynamics:
            times, signals, clipped = step_signals(loops, controller, heights[some], some)
        if origins is not None:
            linear = (times, signals[..., m + index]) if tasks._dynamics else None
            times, signals, clipped = absolute_signals(loops, controller, r[some], some)
            short = (origins[some, index, None] - signals[:, :1, m + index]) / size
            signals[..., m:] -= signals[:, :1, m:].copy()
            if linear:
                expected = np.array([np.interp(times, linear[0], one) for one in linear[1]])
                departures[some] = np.abs((signals[..., m + index] - expected) / size).max(axis=1)
        y, final = signals[..., m + index] / size, signals[:, -1:, m + index] / size
        with np.errstate(all="ignore"):
            away = y / final - 1
        outside = ~(np.abs(away) <= SETTLED)
        late = np.where(outside, np.append(times[1:], np.inf), 0).max(axis=1)
        late[late > times[-1] / 2] = np.inf  # it was still moving when the run ended
        errors = np.where(np.abs(final - short - 1) <= 1e-9, 0, final - short - 1)
        peaks = np.abs(signals).max(axis=1)
        if origins is not None:
            swings = np.abs(signals[..., :m] - rest[some, None]).argmax(axis=1, keepdims=True)
            peaks[:, :m] = np.take_along_axis(signals[..., :m], swings, axis=1)[:, 0]
        under[some] = (-1 - away.min(axis=1)).clip(min=0)
        figures[some] = np.column_stack((away.max(axis=1), late, errors, clipped, peaks))
    figures[~np.isfinite(figures[:, 4:]).all(axis=1)] = np.inf  # it ran away
    over, late, errors, clipped = np.where(np.isnan(figures), np.inf, figures).T[:4]
    name = tasks._names.of(list(controller._structure.tracked))[index]
    dt = time_steps(tasks)
    inputs, tracked = np.split(figures[:, 4:], [m], axis=1)
    under = np.where(np.isinf(over) | np.isnan(under), np.inf, under)
    departed = np.where(np.isnan(departures), np.inf, departures) if tasks._dynamics else None
    return StepResponse(
        name, r, over, late * dt, errors, inputs, clipped * dt, tracked, under, origins, departed
    )


@np.errstate(all="ignore")
def step_signals(
    loops: Evaluation, controller: Controller, r: Array, some: Index
) -> tuple[Index, Array, Array]:
    """The times; these tasks × times × (u and the tracked signals); and their clipped steps.

    A loop is stepped for as long as it may clip. The rest is linear, and is found by squaring.
    """
    tasks, F = loops.tasks[some], loops.F[some]
    closed = ClosedLoops.about_rest(loops.tasks, controller, some)
    H = signal_matrix(tasks._plants, list(controller._structure.tracked))
    H, m = np.pad(H, ((0, 0), (0, 0), (0, closed.size - H.shape[2]))), closed.B.shape[2]
    x: Array = np.zeros((len(F), closed.size))
    G, size = closed.without_limits().matrices()[0], F.shape[1]
    horizon = decay_steps(loops.radii[some], size)
    ahead = sample_steps(horizon)
    seen, clipped, t = list[Array](), np.zeros(len(x)), 0
    while True:
        rest, offset = closed.linear_rest(F, x, r)
        linear = rest[:, None] + states_at(F, x[:, :size] - rest, ahead)
        demands = linear @ G.mT + offset[:, None]
        clips = closed.meet_limits(x, r, demands, ahead)
        moving = clips.copy()
        if t > min(horizon / 8, MOST_STEPS / 2):
            stepped = np.vecdot(np.array(seen[-256:])[..., m:], r) / np.vecdot(r, r)
            # Until the end, wait for it to rest. Then a ripple within the band counts as settled.
            band = SETTLED if t >= MOST_STEPS else 1e-5
            moving &= ~np.isclose(stepped, stepped[-1], band, 1e-9).all(axis=0)
        if not moving.any() or t >= MOST_STEPS:
            break
        for _ in range(max(t, 64)):
            u, after = closed.step(x, r)
            if t == _TIMES[len(seen)]:
                seen.append(np.concatenate((u, np.matvec(H, x)), axis=1))
            clipped += closed.sides(x, u).any(axis=1)
            x, t = after, t + 1
    later = np.concatenate((demands, linear @ H[..., :size].mT), axis=2)
    if clips.any():  # these never leave their limits, so they end as they were last seen
        later[clips], clipped[clips] = seen[-1][clips, None], np.inf
        later[moving] = np.nan
    signals = np.concatenate([*(one[:, None] for one in seen), later], axis=1)
    return np.append(_TIMES[: len(seen)], t + ahead), signals, clipped
