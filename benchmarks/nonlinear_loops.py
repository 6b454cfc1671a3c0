"""Compiled headers in float, on nonlinear plants that SciPy integrates."""

import tempfile
import time
from pathlib import Path

from nonlinear import RAMPS, lane_offset, load, ramp_figures
from timing import Rows

import bisimlqr as bl
from bisimlqr.models.survey import survey_plants


def ramps() -> Rows:
    """The worst corner's figures after a ramp of the set point, and after its return."""
    yield "model", "ramp", "weight", "overshoot", "final error"
    for name, (*_, (first, second), length, _) in RAMPS.items():
        for weight in 1, "auto":
            with tempfile.TemporaryDirectory() as folder:
                figures = ramp_figures(Path(folder), name, weight)
            ramp = f"{first} to {second} in {length}"
            yield name, ramp, str(weight), f"{figures[0]:.2%}", f"{figures[1]:.4%}"


def lane() -> Rows:
    """The worst corner's offset from the lane's middle in a bend, the largest and the last."""
    yield "controller", "without feedforward", "with it"
    for integrator in False, True:
        with tempfile.TemporaryDirectory() as folder:
            each = [
                lane_offset(Path(folder), feedforward=fed, integrator=integrator)
                for fed in (False, True)
            ]
        cells = (f"{100 * most:.1f} cm, then {100 * last:.1f} cm" for most, last in each)
        yield "with an integrator" if integrator else "a plain gain", *cells


def cost() -> Rows:
    """The processor time that the nonlinear runs add to an assessment of a model's range."""
    yield "model", "trial runs", "steps, and the largest step"
    for name, (_, signal, variable, Q, *_) in RAMPS.items():
        tasks = survey_plants(load(name)).with_integrators(signal, Q).scheduled(variable)
        found = bl.assess(tasks.tracking(signal), bl.optimize(tasks).gain)
        times = []
        for part in "_review", "step_responses":
            start = time.process_time()
            getattr(found, part)
            times.append(f"{time.process_time() - start:.2f} s")
        yield name, *times
