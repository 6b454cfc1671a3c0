"""Design under a required phase margin: against SciPy's SLSQP, and as the fleet grows."""

import functools
import runpy
import time
import tracemalloc

import numpy as np
from scipy.optimize import minimize
from timing import Rows, duration, race

import bisimlqr as bl
from cases import DATA, REAL, ROOT

_DEGREES = 30


def rows() -> Rows:
    """Times are of the processor."""
    cpu = functools.partial(race, rounds=3, clock=time.process_time)
    yield "work", "measured"
    model = bl.load_model(ROOT / "examples" / "bicycle.toml")
    small, large = (
        bl.sample(model, n, rng=0).requiring(min_phase_margin=_DEGREES) for n in (100, 1000)
    )
    plain = bl.sample(model, 100, rng=0)
    start = bl.optimize(plain).gain  # both rivals start from the optimum without requirements
    ours = bl.Newton().run(bl.evaluate(small, start))
    for size in 200, 1500:
        ends = _slsqp(plain, start, size), ours.gain
        costs = " / ".join(f"{bl.evaluate(plain, K).mean_cost:.1f}" for K in ends)
        margins = " / ".join(f"{bl.assess(plain, K).phase_margins.min():.4f}°" for K in ends)
        peer, own = cpu(
            functools.partial(_slsqp, plain, start, size),
            lambda: bl.Newton().run(bl.evaluate(small, start)),
        )
        label = f"SLSQP on {size:,} frequencies against ours, 100 bicycles"
        yield f"{label}: time", f"{duration(peer)} / {duration(own)} = {peer / own:.1f}×"
        yield f"{label}: cost and margin", f"{costs}; {margins}"
    whole, one, ten = cpu(
        lambda: bl.optimize(small), lambda: _from_one_start(small), lambda: _from_one_start(large)
    )
    yield "`optimize` on the 100, with its several starts", duration(whole)
    label = "`optimize` from one start, 1,000 against 100 bicycles"
    yield f"{label}: time", f"{duration(ten)} / {duration(one)} = {ten / one:.1f}×"
    less, more = _allocated(small), _allocated(large)
    yield f"{label}: peak allocation", f"{more:.1f} MB / {less:.1f} MB = {more / less:.1f}×"

    jets = bl.TaskSet(runpy.run_path(str(DATA / "fragile_jet.py"))["fleet"])
    [seconds] = cpu(lambda: bl.optimize(jets.requiring(min_phase_margin=30)))
    yield "30° on two jets with 16 states and 4 inputs", duration(seconds)
    if REAL.is_dir():
        gtm = bl.load(REAL / "gtm_trims.mat", variable="LinearAll.Longitudinal", dt=0.02)
        for degrees, role in (30, "does not bind"), (65, "binds"):
            fleets = gtm.requiring(min_phase_margin=degrees), gtm
            held, free = cpu(*(functools.partial(bl.optimize, tasks) for tasks in fleets))
            label = (
                f"{degrees}°, which {role}, on 1,364 trims of an airliner, against no requirement"
            )
            yield label, f"{duration(held)} / {duration(free)} = {held / free:.1f}×"


def _slsqp(tasks: bl.TaskSet, start: np.ndarray, size: int) -> np.ndarray:
    """The same problem with exact gradients, and one constraint for each task and frequency."""
    alpha, first = 2 * np.tan(np.radians(_DEGREES) / 2), bl.evaluate(tasks, start)
    shifts = np.exp(1j * np.geomspace(1e-3, np.pi, size))[:, None, None] * np.eye(tasks.n_states)
    # With one input S = 1/(1 + Kr), and the open loop's response r is computed only once.
    responses = np.linalg.solve(shifts - tasks.A[:, None], tasks.B[:, None] + 0j)
    responses, units = responses.reshape(-1, tasks.n_states), np.abs(start.ravel())

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        point = first.at((x * units)[None])
        if not point.stable:
            return 1e3, np.zeros(len(x))
        return np.log(point.mean_cost), units * point.mean_gradient.ravel() / point.mean_cost

    def room(x: np.ndarray) -> np.ndarray:
        return -np.log(alpha * np.abs(1 / (1 + responses @ (x * units)) - 0.5))

    def slopes(x: np.ndarray) -> np.ndarray:
        S = 1 / (1 + responses @ (x * units))
        return units * ((S**2 / (S - 0.5))[:, None] * responses).real

    limits = {"type": "ineq", "fun": room, "jac": slopes}
    found = minimize(
        cost, start.ravel() / units, jac=True, method="SLSQP", constraints=limits, tol=1e-8
    )
    return (found.x * units)[None]


def _from_one_start(tasks: bl.TaskSet) -> None:
    bl.optimize(tasks, starts=1)


def _allocated(tasks: bl.TaskSet) -> float:
    tracemalloc.start()
    _from_one_start(tasks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
