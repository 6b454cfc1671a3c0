"""Hard fleets, on which a method could become slow or end in the wrong place."""

import contextlib
import functools

import numpy as np
from timing import Rows, duration, race

import bisimlqr as bl
from cases import DATA, two_valleys


def rows() -> Rows:
    """Each row has its own unit."""
    yield "work", "measured"
    for n in 50, 100:
        tasks = _large_fleet(n)
        runs = (
            functools.partial(bl.optimize, tasks, name, starts=1) for name in ("minimax", "newton")
        )
        worst, mean = race(*runs, rounds=3)
        label = f"`minimax` against `newton`: 8 plants with {n} states and 5 inputs"
        yield label, f"{duration(worst)} / {duration(mean)} = {worst / mean:.1f}×"
    tasks = bl.load(DATA / "slow_rotors.json")
    gain = bl.optimize(tasks).gain
    runs = (
        functools.partial(bl.heterogeneity, tasks, gain, name)
        for name in ("envelope", "bisimulation")
    )
    ours, sdp, whole = race(
        *runs, lambda: bl.analyze(tasks, gain=gain, measures="envelope"), rounds=3
    )
    estimate = bl.Envelope().estimate_seconds(bl.evaluate(tasks, gain))
    yield (
        "`envelope` against `bisimulation`: 12 rotors with a slow pole",
        f"{duration(ours)} / {duration(sdp)}",
    )
    yield (
        "the same with `weighted`, against its estimate",
        f"{duration(whole)} / {duration(estimate)}",
    )
    for label, tasks in (
        ("four plants with 10 states", bl.load(DATA / "no_common_gain.json")),
        ("two with 60", _opposed(60)),
    ):
        [seconds] = race(functools.partial(_give_up, tasks), rounds=1)
        yield f"finding no common gain: {label}", duration(seconds)
    for name in "newton", "minimax":
        yield f"`{name}` ends in the worse of two minima", _misses(bl.create(bl.Optimizer, name))


def _large_fleet(n: int) -> bl.TaskSet:
    noise = np.random.default_rng(0).standard_normal
    A, B = noise((n, n)) / np.sqrt(n), noise((n, 5))
    return bl.TaskSet(
        bl.Task(A + 0.05 * noise((n, n)) / np.sqrt(n), B + 0.1 * noise((n, 5)), 1, 1)
        for _ in range(8)
    )


def _opposed(n: int) -> bl.TaskSet:
    """One pole at 1.2 with opposite signs of B: det(I − A + BK) cannot be positive for both."""
    noise = np.random.default_rng(0).standard_normal
    U, B = np.linalg.qr(noise((n, n))).Q, noise((n, 1))
    A = U * [1.2, *np.linspace(-0.8, 0.8, n - 1)] @ U.T
    return bl.TaskSet(bl.Task(A, sign * B, 1, 1) for sign in (1, -1))


def _give_up(tasks: bl.TaskSet) -> None:
    with contextlib.suppress(bl.StabilizationError):
        bl.stabilize(tasks)
        raise SystemExit("A common gain was found, so this fleet measures nothing.")


def _misses(optimizer: bl.Optimizer) -> str:
    counts = np.zeros(3, dtype=int)
    for seed in range(1000):
        tasks, gains = two_valleys(seed)

        def end(tasks: bl.TaskSet = tasks, **how: object) -> float:
            return optimizer.objective_at(
                bl.evaluate(tasks, bl.optimize(tasks, optimizer, **how).gain)
            )

        better, worse = sorted(end(initial_gain=gain) for gain in gains)
        if worse > 1.001 * better:
            counts += 1, end(starts=1) > 1.001 * better, end() > 1.001 * better
    return "on {1} of {0} fleets with one start, and on {2} by default".format(*counts)
