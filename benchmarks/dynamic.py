"""Controllers with states of their own: speed against SciPy, growth, and a published design."""

import functools
import json
import time

import numpy as np
import scipy.linalg
from controllers import race_with_scipy
from timing import Rows, duration, faster, race

import bisimlqr as bl
from cases import ROOT

_race = functools.partial(race, clock=time.process_time)


def rows() -> Rows:
    """Random plants with 2 inputs and 3 noisy sensors."""
    yield "work", "ours", "against", "ratio"
    for seed in range(3):
        tasks = _fleet(100, 6, seed).with_order(2)
        reached, _, peer = race_with_scipy(tasks, bl.stabilize(tasks))
        yield f"fleet {seed + 1} of 100, from one start, against SciPy", *faster(reached, peer)
    small, large = (_fleet(count, 6, 0).with_order(2) for count in (100, 1000))
    one, ten = _race(lambda: bl.optimize(small), lambda: bl.optimize(large), rounds=1)
    yield "1,000 plants against 100", duration(ten), duration(one), f"{ten / one:.1f}×"
    wide = _fleet(10, 20, 0).with_order(10)
    [seconds] = _race(lambda: bl.analyze(wide), rounds=1)
    yield "10 plants with 20 states, at order 10", duration(seconds), "", ""


def designs() -> Rows:
    """Each design of the reference, and the flexible beam."""
    yield "plants", "order", "requirements", "time", "cost", "best known"
    for case in json.loads((ROOT / "tests" / "data" / "dynamic.json").read_text()):
        plants = bl.TaskSet(bl.Task(**task) for task in case["tasks"])
        for design in case["designs"]:
            limits = design.get("requiring", {})
            tasks = plants.with_order(design["order"])
            tasks = tasks.requiring(**limits) if limits else tasks
            words = ", ".join(f"{key} {value}" for key, value in limits.items())
            figures = _timed(tasks, design["least_mean_cost"])
            yield case["name"], str(design["order"]), words, *figures
    a = np.array([0.09877, -0.309, -0.891, 0.5878, 0.7071, -0.8091])
    A = scipy.linalg.block_diag(*([[0, 1], [-w * w, -0.1 * w]] for w in np.arange(1, 7) ** 2))
    B = np.kron(a, [0, 1])[:, None]
    more = {"sigma0": B @ B.T, "C": B.T, "noise": 0.01 / 0.001}
    beam = bl.Task.from_continuous(A, B, B @ B.T, 0.001, dt=0.001, cost="integral", **more)
    yield "flexible beam", "2", "", *_timed(bl.TaskSet([beam]).with_order(2), 0.478**2)


def _timed(tasks: bl.TaskSet, known: float) -> list[str]:
    found: list[bl.Analysis] = []
    [seconds] = _race(lambda: found.append(bl.analyze(tasks)), rounds=2)
    return [duration(seconds), f"{found[0].mean_cost:.6g}", f"{known:.6g}"]


def _fleet(n_tasks: int, n: int, seed: int) -> bl.TaskSet:
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((n, n), (n, 2), (3, n)))
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()

    def vary(X: bl.Array) -> bl.Array:
        return X * (1 + 0.02 * rng.standard_normal(X.shape))

    return bl.TaskSet(bl.Task(vary(A), vary(B), 1, 1, C=C, noise=0.1) for _ in range(n_tasks))
