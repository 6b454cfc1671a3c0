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
from bisimlqr.responses.closed_loops import ClosedLoops
from bisimlqr.responses.simulation import checked_set_points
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
    undershoots : ndarray
        How far the signal goes the wrong way, as a share of the final value.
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


def step_response(loops: Evaluation, controller: Controller, r: Array) -> StepResponse:
    """The figures for set points r, of which all but one are 0."""
    tasks, size, m = loops.tasks, float(r.sum()), len(controller.actuator_names)
    place, stable = np.flatnonzero(r)[0], np.flatnonzero(stable_loops(loops))
    figures = np.full((len(tasks), 4 + m + len(r)), np.inf)
    under = np.full(len(tasks), np.inf)
    for part in chunks(len(stable), 2**11 // tasks.n_states):
        times, signals, clipped = step_signals(loops, controller, r, stable[part])
        y, final = signals[..., m + place] / size, signals[:, -1:, m + place] / size
        with np.errstate(all="ignore"):
            away = y / final - 1
        outside = ~(np.abs(away) <= SETTLED)
        late = np.where(outside, np.append(times[1:], np.inf), 0).max(axis=1)
        late[late > times[-1] / 2] = np.inf  # it was still moving when the run ended
        errors = np.where(np.abs(final - 1) <= 1e-9, 0, final - 1)
        peaks = np.abs(signals).max(axis=1)
        under[stable[part]] = (-1 - away.min(axis=1)).clip(min=0)
        figures[stable[part]] = np.column_stack((away.max(axis=1), late, errors, clipped, peaks))
    figures[~np.isfinite(figures[:, 4:]).all(axis=1)] = np.inf  # it ran away
    over, late, errors, clipped = np.where(np.isnan(figures), np.inf, figures).T[:4]
    name = tasks._names.of(list(controller._structure.tracked))[place]
    dt = np.array([dt or 1.0 for dt in tasks._dts])
    inputs, tracked = np.split(figures[:, 4:], [m], axis=1)
    under = np.where(np.isinf(over) | np.isnan(under), np.inf, under)
    return StepResponse(name, r, over, late * dt, errors, inputs, clipped * dt, tracked, under)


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
            stepped = np.array(seen[-256:])[..., m:] @ r / (r @ r)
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
