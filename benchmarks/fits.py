"""Fits to logs: against a plain SciPy script, as the logs grow, and the uncertainties' coverage."""

import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lfilter, lsim
from timing import Rows, duration, faster, race

import bisimlqr as bl
from bisimlqr.identification.fit import FEW_READINGS
from cases import PLANTS, ROOT

MODEL = ROOT / "tests" / "data" / "equations" / "heaters.toml"
LOGS = PLANTS.parent / "logs"
COLUMNS = {"Q1": "Heater 1", "Q2": "Heater 2", "T1": "Temperature 1", "T2": "Temperature 2"}
# The columns of the time, both heaters and both temperatures.
FILES = {
    "notre_dame_step.csv": (0, 3, 4, 1, 2),
    "notre_dame_sine.csv": (0, 3, 4, 1, 2),
    "apmonitor_a.txt": (0, 1, 2, 3, 4),
    "apmonitor_b.txt": (0, 1, 2, 3, 4),
}


def _matrices(slow, fast, gain, coupling, share):
    """A and B of the heaters, for temperatures above the ambient one."""
    A = np.array([[-1 - coupling, coupling, 0, 0], [coupling, -1 - coupling, 0, 0]]) / slow
    A = np.vstack((A, np.array([[1, 0, -1, 0], [0, 1, 0, -1]]) / fast))
    return A, np.eye(4, 2) * [1, share] * gain / slow


def _plain_fit(name: str) -> bl.Array:
    """SciPy alone. The integrator starts afresh only where an input changes."""
    table = np.loadtxt(LOGS / name, delimiter=",", skiprows=1, usecols=FILES[name])
    times, inputs, readings = table[:, 0], table[:, 1:3], table[:, 3:]
    jumps = np.flatnonzero(np.diff(inputs[:-1], axis=0).any(axis=1)) + 1

    def slope(_: float, x: bl.Array, A: bl.Array, push: bl.Array) -> bl.Array:
        return A @ x + push

    def errors(values: bl.Array) -> bl.Array:
        (A, B), x = _matrices(*values[:-1]), np.zeros((len(times), 4))
        for first, last in itertools.pairwise([0, *jumps, len(times) - 1]):
            span, push = times[first : last + 1], (A, B @ inputs[first])
            run = solve_ivp(slope, span[[0, -1]], x[first], "LSODA", span, args=push, rtol=1e-7)
            x[first : last + 1] = run.y.T
        return (x[:, 2:] + values[-1] - readings).ravel()

    low, high = np.transpose(list(bl.load_model(MODEL).ranges.values()))
    return least_squares(errors, (low + high) / 2, bounds=(low, high), x_scale=high - low).x


def _command(*words: object) -> tuple[str, str]:
    """The processor time of a new process, and what it printed."""
    start, line = os.times(), [sys.executable, "-m", "bisimlqr", *map(str, words)]
    printed = subprocess.run(line, check=True, capture_output=True, text=True).stdout
    return duration(sum(os.times()[2:4]) - sum(start[2:4])), printed


def measured() -> Rows:
    """Four measured logs of two heaters, in processor time."""
    yield "work", "ours", "`least_squares` around `solve_ivp`", "faster", "result"
    model, paths, theirs = bl.load_model(MODEL), [LOGS / name for name in FILES], []
    fit = functools.partial(bl.fit, model, paths, COLUMNS)
    [ours] = race(fit, rounds=3, clock=time.process_time)
    [peer] = race(lambda: theirs.extend(map(_plain_fit, FILES)), rounds=1, clock=time.process_time)
    apart = np.nanmax(np.abs(np.transpose(theirs) / list(fit().parameters.values()) - 1))
    yield "`fit`", *faster(ours, peer), f"the values agree to {apart:.2%}"
    with tempfile.TemporaryDirectory() as folder:
        out, header = Path(folder) / "fitted.toml", Path(folder) / "heaters.h"
        columns = ",".join(map("=".join, COLUMNS.items()))
        spent, text = _command("fit", MODEL, *paths, "--columns", columns, "--out", out, "--json")
        errors = json.loads(text)["rms_errors"]
        yield (
            "`bisimlqr fit`",
            spent,
            "",
            "",
            f"rms errors of {min(errors):.3f} to {max(errors):.3f}",
        )
        options = "--integrate T1,T2 --integrator-Q 0.001 --track T1,T2 --min-phase-margin 45"
        spent, text = _command("prove", out, *options.split(), "--save-gain", header)
        assert "The ranges are estimates" in text
        yield "`bisimlqr prove`, with its C", spent, "", "", "45° proved"


def _made_up(n_logs: int, rows: int, rho: float) -> tuple[bl.Array, list[dict[str, bl.Array]]]:
    """Units and their logs. The noise is 0.3 degrees, and its neighbours are correlated by rho."""
    rng, times, logs = np.random.default_rng(0), np.arange(float(rows)), []
    truth = rng.uniform([150, 10, 0.6, 0.2, 0.4, 19], [250, 25, 1.1, 0.6, 0.9, 24], (n_logs, 6))
    for values in truth:
        u = rng.uniform(0, 100, (rows // 100, 2)).repeat(100, axis=0)
        system = *_matrices(*values[:-1]), np.eye(2, 4, 2), np.zeros((2, 2))
        noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(2, rows + 2000)))
        y = lsim(system, u, times, interp=False)[1].T + values[-1] + 0.3 * noise[:, -rows:]
        logs.append({"time": times, "Q1": u[:, 0], "Q2": u[:, 1], "T1": y[0], "T2": y[1]})
    return truth, logs


def growth() -> Rows:
    """Processor time and the peak of allocated memory, beside those of the smaller job."""
    yield "logs × rows", "shared", "time", "memory", "time ×", "memory ×"
    model = bl.load_model(MODEL)
    for shared, sizes in ((), [(4, 900), (4, 9000), (40, 900)]), (["fast"], [(4, 900), (40, 900)]):
        runs = [
            functools.partial(bl.fit, model, _made_up(*one, 0.9)[1], None, shared) for one in sizes
        ]
        times, peaks = race(*runs, rounds=3, clock=time.process_time), []
        for size, run, spent in zip(sizes, runs, times, strict=True):
            tracemalloc.start()
            run()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            ratios = f"{spent / times[0]:.1f}", f"{peaks[-1] / peaks[0]:.1f}"
            label = "{} × {:,}".format(*size)
            yield label, "".join(shared), duration(spent), f"{peaks[-1] / 1e6:.1f} MB", *ratios


def coverage() -> Rows:
    """200 units with 900 rows each. A value that is not fixed counts as a miss."""
    yield "correlation", "values within their uncertainty", "by parameter", "logs with a warning"
    for rho in 0, 0.66, 0.9, 0.99:
        truth, logs = _made_up(200, 900, rho)
        fit = bl.fit(bl.load_model(MODEL), logs)
        misses = np.abs(np.array(list(fit.parameters.values())) - truth.T)
        each = (misses <= list(fit._uncertainties.values())).mean(axis=1)
        few = np.mean([one.independent < FEW_READINGS for one in fit._estimates])
        yield f"{rho}", f"{each.mean():.1%}", f"{each.min():.1%} to {each.max():.1%}", f"{few:.0%}"
