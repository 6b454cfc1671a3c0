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
_FREQUENCIES = np.geomspace(1e-3, np.pi, 200)  # with fewer, the costs differ by over 1e-4


def rows() -> Rows:
    """Times are of the processor."""
    cpu = functools.partial(race, rounds=3, clock=time.process_time)
    yield "work", "measured"
    model = bl.load_model(ROOT / "examples" / "bicycle.toml")
    small, large = (
        bl.sample(model, n, rng=0).requiring(min_phase_margin=_DEGREES) for n in (100, 1000)
    )
    plain = bl.sample(model, 100, rng=0)
    start = bl.optimize(plain).gain
    ours, peer = (bl.evaluate(plain, K) for K in (bl.optimize(small).gain, _slsqp(plain, start)))
    one, ten, slsqp = cpu(
        lambda: bl.optimize(small),
        lambda: bl.optimize(large),
        lambda: _slsqp(plain, bl.optimize(plain, starts=1).gain),
    )
    label = f"{_DEGREES}° on 100 bicycles, SLSQP on {len(_FREQUENCIES)} frequencies against ours"
    yield f"{label}: time", f"{duration(slsqp)} / {duration(one)} = {slsqp / one:.1f}×"
    yield f"{label}: cost", f"{peer.mean_cost:.7g} / {ours.mean_cost:.7g}"
    margins = (bl.assess(plain, end.gain).phase_margins.min() for end in (peer, ours))
    yield f"{label}: least margin", " / ".join(f"{margin:.4f}°" for margin in margins)
    label = "1,000 against 100 bicycles"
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


def _slsqp(tasks: bl.TaskSet, start: np.ndarray) -> np.ndarray:
    """The same problem with exact gradients, and one constraint for each task and frequency."""
    alpha, first = 2 * np.tan(np.radians(_DEGREES) / 2), bl.evaluate(tasks, start)
    shifts = np.exp(1j * _FREQUENCIES)[:, None, None] * np.eye(tasks.n_states)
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


def _allocated(tasks: bl.TaskSet) -> float:
    tracemalloc.start()
    bl.optimize(tasks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
