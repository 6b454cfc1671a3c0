"""The plugin bisimlqr-numba, against the faster of Clarabel's API and moreau's batched solver."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import peers
from speed import random_pair
from timing import Rows, duration, race

import bisimlqr as bl

_FIRST_USE = """
import bisimlqr as bl
measure = bl.Bisimulation(solver=bl.ClosedFormSdp(backend="numba"))
bl.analyze(bl.sample("pendulum", 2, rng=0), optimizer="numba", measures=measure, lyapunov="numba")
"""


def rows() -> Rows:
    """Times are per pair, with evaluation and certification."""
    yield "work", "`numba`", "Clarabel", "moreau", "faster than both"
    for model in "pendulum", "unicycle":
        yield f"1,770 {model} pairs", *_pairs(bl.sample(model, 60, rng=0))
    yield "one pair with 10 states", *_pairs(random_pair(10))
    with tempfile.TemporaryDirectory() as cache:
        for label in "a first process, which compiles", "a later one, from the cache":
            seconds = _seconds("-c", _FIRST_USE, NUMBA_CACHE_DIR=cache)
            yield label, duration(seconds), "", "", ""


def _pairs(tasks: bl.TaskSet) -> list[str]:
    gain = bl.optimize(tasks).gain
    measure = bl.Bisimulation(solver=bl.ClosedFormSdp(backend="numba"))
    ours, native = (
        bl.heterogeneity(tasks, gain, one).pairwise for one in (measure, "bisimulation")
    )
    np.testing.assert_allclose(ours, native, rtol=1e-4)
    data = peers.conic_data(peers.pair_problems(tasks, gain))
    some = data[:: 1 + len(data) // 300]
    tolerance = peers.loosest_tolerance(some)
    truth = peers.clarabel_optima(some, 1e-9)
    trial = peers.moreau_optima(some)
    loosest = next(
        one
        for one in (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7)
        if np.abs(trial(one)() / truth - 1).max() <= 1e-4
    )
    times = race(
        lambda: bl.heterogeneity(tasks, gain, measure),
        lambda: peers.clarabel_optima(data, tolerance),
        peers.moreau_optima(data)(loosest),
        rounds=2 if len(data) > 1 else 10,
    )
    return [*(duration(one / len(data)) for one in times), f"{min(times[1:]) / times[0]:.1f}×"]


def reproduce() -> Rows:
    """On two cores, with the compiled code cached."""
    yield "`bisimlqr reproduce`", "time", "the same table"
    _seconds("-c", _FIRST_USE)
    tables = []
    for flags in [], ["--backend", "numba", "--lyapunov", "numba", "--optimizer", "numba"]:
        with tempfile.TemporaryDirectory() as out:
            seconds = _seconds("-m", "bisimlqr", "reproduce", "--jobs", "2", "--out", out, *flags)
            tables.append([path.read_text("utf-8") for path in Path(out).glob("*.md")])
        yield (
            " ".join(flags) or "as it is",
            duration(seconds),
            "yes" if tables[-1] == tables[0] != [] else "no",
        )


def _seconds(*arguments: str, **environment: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True
    )
    return time.perf_counter() - start
