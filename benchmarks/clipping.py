"""The law while it clips: known cases in compiled C, and the trial runs on random designs."""

import ctypes
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from timing import Rows

import bisimlqr as bl

_DATA = Path(__file__).parents[1] / "tests" / "data"
_MAIN = """#include "law.h"
static law_state state;
void reset(void) { law_reset(&state); }
void step(const double *y, const double *r, double *u) { law_step(&state, y, r, u); }
"""
_RULES = {"reset": ("reset", 1), "hold": ("hold", 1), "hold, weighted": ("hold", "auto")}


def _case(name: str, signal: str, Q: float) -> bl.TaskSet:
    return bl.load(_DATA / "cases" / f"{name}.toml").with_integrators(signal, Q)


def _servos() -> bl.TaskSet:
    def servo(inertia: float) -> bl.Task:
        load = np.array([2, 1e-3, -2, -1e-3]) / inertia
        A = [[0, 1, 0, 0], [-2e4, -60, 2e4, 10], [0, 0, 0, 1], load]
        return bl.Task.from_continuous(A, [0, 500, 0, 0], 1, 1, dt=0.002)

    tasks = bl.TaskSet(map(servo, (2e-4, 1e-3))).with_limits({"x3": 0.05}, 12)
    return tasks.with_integrators("x3", 1e5)


def _run(
    tasks: bl.TaskSet, r: float, steps: int, error: Callable[[int], float] = lambda t: 0
) -> np.ndarray:
    """Tasks × steps: the tracked state under the compiled header, whose reading has this error."""
    controller, n = tasks.controller(bl.optimize(tasks).gain), tasks.n_states - 1
    tracked = tasks.state_names.index(tasks.state_names[-1][4:-1])
    with tempfile.TemporaryDirectory() as folder:
        bl.save_gain(controller, Path(folder, "law.h"))
        Path(folder, "main.c").write_text(_MAIN)
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", "main.c"], cwd=folder, check=True)
        law = ctypes.CDLL(str(Path(folder, "a.out")))
    signals, u, set_point = np.zeros((len(tasks), steps)), np.zeros(1), np.array([r], float)
    for task, signal in zip(tasks, signals, strict=True):
        law.reset()
        x = np.zeros(n)
        for t in range(steps):
            signal[t], y = x[tracked], x + error(t) * np.eye(n)[tracked]
            law.step(y.ctypes, set_point.ctypes, u.ctypes)
            x = task.A[:n, :n] @ x + task.B[:n] @ u
    return signals


def rows() -> Rows:
    """The worst plant's figures under each rule, from the compiled header."""
    yield "fleet and event", *_RULES
    shaft, kettle = _case("shaft", "angle", 1), _case("kettle", "temp", 1e-5)
    joint, noise = _case("joint", "angle", 1e6), np.random.default_rng(0).normal(0, 0.25, 20_000)

    def each(tasks: bl.TaskSet, limits: object) -> list[bl.TaskSet]:
        signal = tasks.state_names[-1][4:-1]
        return [
            tasks.tracking(signal, weight=weight).with_saturation(limits, anti_windup=rule)
            for rule, weight in _RULES.values()
        ]

    def stepped(tasks: bl.TaskSet, r: float, steps: int) -> str:
        y = _run(tasks, r, steps) / r
        late = np.flatnonzero((abs(y - 1) > 0.02).any(axis=0))[-1] + 1
        return f"{max(y.max() - 1, 0):.1%}, {late * tasks[0].dt:.4g} s"

    for name, fleets, r, steps in (
        ("shaft", each(shaft, 24), 1, 40_000),
        ("kettle", each(kettle, "0:100"), 73, 5000),
        ("servo", each(_servos(), 12), 0.05, 1000),
        ("servo", each(_servos(), 12), 20, 1000),
        ("joint", each(joint, 50), 0.5, 8000),
    ):
        yield f"{name}, a step of {r}", *(stepped(tasks, r, steps) for tasks in fleets)
    hot = (_run(tasks, 8, len(noise), noise.item)[:, 10_000:] for tasks in each(kettle, "0:100"))
    yield "kettle at 8, noise of 0.25", *(f"{y.mean(axis=1).max() - 8:.2f}° hot" for y in hot)
    moved = (_run(tasks, 0, 3000, lambda t: 0.5 * (t == 0)) for tasks in each(joint, 50))
    yield "joint, one reading 0.5 off", *(f"moves {abs(y).max():.2g}" for y in moved)


def _random_design(rng: np.random.Generator) -> tuple[bl.TaskSet, np.ndarray]:
    """Three stable plants with 2 or 3 inputs, a delay, limits, and perhaps integrators."""
    n, m = rng.integers(3, 6), rng.integers(2, 4)
    A, B = rng.standard_normal((n, n)), rng.standard_normal((n, m))
    radius, R, plants = rng.uniform(0.7, 0.99), 10 ** rng.uniform(-2, 1), []
    for _ in range(3):
        own = A + 0.05 * rng.standard_normal(A.shape)
        own *= radius / abs(np.linalg.eigvals(own)).max()
        plants.append(bl.Task(own, B + 0.05 * rng.standard_normal(B.shape), 1, R))
    tasks = bl.TaskSet(plants)
    if k := rng.integers(m + 1):
        tasks = tasks.with_integrators(list(range(k)), 10 ** rng.uniform(-2, 0))
    tasks = tasks.with_delay(int(rng.integers(1, 4))).with_saturation(rng.uniform(0.5, 2, m))
    return tasks, bl.optimize(tasks, starts=1).gain


def _stuck(tasks: bl.TaskSet, K: np.ndarray, rng: np.random.Generator, count: int) -> bool:
    """Whether a loop never recovers from some random knock, of a size from 1 to 300."""
    n = sum(name.startswith("x") for name in tasks.state_names)
    many = tasks[np.arange(len(tasks)).repeat(count)]
    x0 = rng.standard_normal((len(many), n)) * 10 ** rng.uniform(0, 2.5, (len(many), 1))
    x = np.pad(x0, ((0, 0), (0, tasks.n_states - n)))
    for _ in range(20):  # of 1,000 steps each, while some run is still away from rest
        before, x = abs(x).max(axis=1), bl.simulate(many, K, x, 1000)[0][:, -1]
        if not (away := abs(x).max(axis=1) > 1e-3).any():
            return False
        if np.isclose(abs(x).max(axis=1), before, rtol=1e-9)[away].any():
            break
        many, x = many[away], x[away]
    return True


def trial_rows(count: int = 200, seed: int = 0) -> Rows:
    """The warnings of the trial runs, against 300 other knocks that are followed to their end."""
    rng, tally, seconds = np.random.default_rng(seed), np.zeros((2, 2), int), []
    while len(seconds) < count:
        try:
            tasks, K = _random_design(rng)
        except (bl.StabilizationError, bl.InvalidTaskError):
            continue
        start = time.process_time()
        text = " ".join(str(bl.assess(tasks, K)).split())
        seconds.append(time.process_time() - start)
        warned = any(fault in text for fault in ("latches", "chatters", "runs away"))
        tally[int(_stuck(tasks, K, np.random.default_rng(len(seconds)), 100)), int(warned)] += 1
    yield "designs", "warned of", "not warned of"
    yield "that latch or chatter", *map(str, tally[1, ::-1])
    yield "that always recover", *map(str, tally[0, ::-1])
    yield "time of assess: median, longest", f"{np.median(seconds):.2f} s", f"{max(seconds):.2f} s"
