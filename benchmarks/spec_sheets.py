"""Design to a spec sheet: the two sheets of the tests, and many servos against SciPy's SLSQP."""

import functools
import time
import tracemalloc

import numpy as np
from scipy.optimize import minimize
from timing import Rows, duration, race

import bisimlqr as bl
from cases import ROOT

_SPECS = ROOT / "tests" / "data" / "specs"
_STEPS, _SETTLED = 600, 200  # of SLSQP's step responses


def rows() -> Rows:
    """Times are of the processor."""
    cpu = functools.partial(race, rounds=5, clock=time.process_time)
    yield "work", "measured"
    for name in "heaters", "servo":
        tasks = bl.load(_SPECS / f"{name}.toml")
        [seconds] = cpu(functools.partial(bl.optimize, tasks))
        cost = bl.optimize(tasks).costs[-1].mean()
        yield f"`{name}.toml`: time and mean cost", f"{duration(seconds)}; {cost:.6f}"
    pattern, model = bl.load(_SPECS / "servo.toml"), bl.load_model(_SPECS / "servo.toml")
    small, large = (bl.sample(model.shaped_like(pattern), n, rng=0) for n in (100, 1000))
    # For both rivals. From the optimum without requirements itself, SLSQP misses the sheet by far.
    start = bl.optimize(small).unconstrained_gain / 10
    for size in 200, 1500:
        rivals = (
            functools.partial(_slsqp, small, start, size),
            lambda: bl.Newton().run(bl.evaluate(small, start)).gain,
        )
        peer, own = cpu(*rivals)
        label = f"SLSQP on {size:,} frequencies against ours, 100 servos"
        yield f"{label}: time", f"{duration(peer)} / {duration(own)} = {peer / own:.1f}×"
        ends = [bl.assess(small, rival()) for rival in rivals]
        costs = " / ".join(f"{end._loops.mean_cost:.3f}" for end in ends)
        met = " / ".join(str(end.meets_requirements.sum()) for end in ends)
        yield f"{label}: cost, and servos that meet the sheet", f"{costs}; {met}"
    one, ten = cpu(lambda: bl.optimize(small), lambda: bl.optimize(large))
    label = "`optimize`, 1,000 against 100 servos"
    yield f"{label}: time", f"{duration(ten)} / {duration(one)} = {ten / one:.1f}×"
    less, more = _allocated(small), _allocated(large)
    yield f"{label}: peak allocation", f"{more:.1f} MB / {less:.1f} MB = {more / less:.1f}×"


def _slsqp(tasks: bl.TaskSet, start: np.ndarray, size: int) -> np.ndarray:
    """The servo's sheet on grids of time and frequency, with the set point's gain N as an unknown.

    The cost has its exact gradient, and the constraints have SciPy's finite differences.
    """
    first, units, dt = bl.evaluate(tasks, start), np.abs(np.append(start, start[0, 0])), 0.001
    w = np.sort(np.append(np.geomspace(1, np.pi / dt, size), [8 * np.pi, 400 * np.pi]))
    # The open loop's response is computed only once. Its states are 3, the integral, the delay.
    shifted = np.exp(1j * w * dt)[:, None, None] * np.eye(5) - tasks.A[:, None]
    open_loop = np.linalg.solve(shifted, tasks.B[:, None] + 0j)[..., 0]
    read, summed = open_loop @ tasks.C.mT, dt / np.expm1(1j * w * dt)
    disk = 2 * np.tan(np.radians(40) / 2)

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        point = first.at((x * units)[None, :-1])
        if not point.stable:
            return 1e3, np.zeros(len(x))
        return np.log(point.mean_cost), units * np.append(point.mean_gradient, 0) / point.mean_cost

    def room(x: np.ndarray) -> np.ndarray:
        K, N = (x * units)[:-1], x[-1] * units[-1]
        F, drive = tasks.A - tasks.B @ K[None] @ tasks.C, N * tasks.B[..., 0] - dt * np.eye(5)[3]
        state, y = np.zeros(drive.shape), np.empty((_STEPS, len(tasks)))
        for t in range(_STEPS):
            y[t], state = state[:, 0], np.matvec(F, state) + drive
        difference = 1 + read @ K
        S = (1 + K[3] * read[..., 3]) / difference
        following = open_loop[..., 0] * (N + K[2] * summed) / difference
        each = (
            (1.05 - y.max(axis=0)) / 0.05,
            1 - np.abs(y[_SETTLED:] - 1) / 0.0199,
            np.abs(following[:, w <= 8 * np.pi]) * 2**0.5 - 1,
            1 - np.abs(1 - S[:, w >= 400 * np.pi]) * 10 ** (25 / 20),
            1 - disk * np.abs(S - 0.5),
        )
        return np.concatenate([values.ravel() for values in each])

    limits, x = {"type": "ineq", "fun": room}, np.sign(np.append(start, 1))
    found = minimize(cost, x, jac=True, method="SLSQP", constraints=limits, tol=1e-8)
    return (found.x * units)[None, :-1]


def _allocated(tasks: bl.TaskSet) -> float:
    tracemalloc.start()
    bl.optimize(tasks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
