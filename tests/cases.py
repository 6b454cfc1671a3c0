"""Fleets with known answers, shared by the tests."""

import itertools
import json
from pathlib import Path
from typing import ClassVar

import attrs
import numpy as np
import pytest

import bisimlqr as bl

ROOT = Path(__file__).parents[1]
# Published plants are other people's data, so they lie beside the checkout and not in it.
PLANTS = ROOT.parent / "shared" / "plants"

REAL = ROOT.parent / "shared" / "real"
DATA = ROOT / "tests" / "data" / "cases"
EQUATIONS = ROOT / "tests" / "data" / "equations"
REFERENCE = json.loads((ROOT / "tests" / "data" / "reference.json").read_text())
each_reference = pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
needs_plants = pytest.mark.skipif(not PLANTS.is_dir(), reason="the published plants are absent")


needs_real = pytest.mark.skipif(not REAL.is_dir(), reason="the published MAT files are absent")


def reference_tasks(case):
    return bl.TaskSet(bl.Task(**task) for task in case["tasks"])


def cars(speeds=(5, 15, 30, 45), masses=(1300, 1900), dt=0.02):
    """Lane keeping, by the single-track model."""
    return bl.TaskSet(
        Car(dt).task({"speed": v, "mass": m}, name=f"{v} m/s, {m} kg")
        for v in speeds
        for m in masses
    )


@attrs.frozen
class Car(bl.TaskModel):
    dt: float = 0.02
    ranges: ClassVar = {"speed": (5, 45), "mass": (1300, 1900)}

    def build(self, parameters):
        v, m = parameters["speed"], parameters["mass"]
        front, rear, a, b, inertia = 8e4, 9e4, 1.2, 1.6, 1.7 * m
        side, turn, spin = front + rear, rear * b - front * a, front * a**2 + rear * b**2
        A = [
            [0, 1, 0, 0],
            [0, -side / (m * v), side / m, turn / (m * v)],
            [0, 0, 0, 1],
            [0, turn / (inertia * v), -turn / inertia, -spin / (inertia * v)],
        ]
        names = {"state_names": ["offset", "drift", "heading", "yaw"], "input_names": ["steer"]}
        B = [0, front / m, 0, front * a / inertia]
        return bl.Task.from_continuous(A, B, [1, 0.1, 1, 0.1], 10, dt=self.dt, **names)


def formula_model(name):
    """One of the models of tests/data/models.json, with its gain and its worst known cost."""
    data = ROOT / "tests" / "data"
    [known] = (one for one in json.loads((data / "models.json").read_text()) if one["name"] == name)
    folder = ROOT / "examples" if name == "bicycle" else data / "models"
    return bl.load_model(folder / f"{name}.toml"), known["gain"], known["worst_cost_found"]


def published(name):
    """The list of single plants in darex.json or ctdsx.json; empty where it is absent."""
    path = PLANTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else []


def at_optimum(model, n_tasks, seed):
    """A random fleet and the gain with its least mean cost."""
    tasks = bl.sample(model, n_tasks, rng=seed)
    return tasks, bl.optimize(tasks).gain


def opposed():
    """Two tasks that no one gain stabilises: A = 1.5 with B = 1 and with B = -1."""
    return [bl.Task(1.5, 1, 1, 1, name="push"), bl.Task(1.5, -1, 1, 1, name="pull")]


def perturbed(plant, n_tasks, seed, dt=0.02, spread=0.02):
    """A fleet from one continuous plant, each entry of A and B changed by a few per cent."""
    rng = np.random.default_rng(seed)

    def vary(matrix):
        return np.array(matrix) * (1 + spread * rng.standard_normal(np.shape(matrix)))

    return bl.TaskSet(
        bl.Task.from_continuous(vary(plant["A"]), vary(plant["B"]), 1, 1, dt=dt)
        for _ in range(n_tasks)
    )


def two_valleys(seed):
    """Three tasks and two gains that stabilise them all, with unstable gains between the two."""
    rng = np.random.default_rng(seed)
    gains, tasks = 1.5 * rng.standard_normal((2, 2, 2)), []
    while len(tasks) < 3:
        F = rng.standard_normal((2, 2, 2))
        radii = abs(np.linalg.eigvals([*F, F.mean(axis=0)])).max(axis=1)
        if radii[:2].max() < 0.9 and (tasks or radii[2] > 1):
            B = (F[0] - F[1]) @ np.linalg.inv(gains[1] - gains[0])
            tasks.append(bl.Task(F[0] + B @ gains[0], B, 1, 1))
    return bl.TaskSet(tasks), gains


def upper(heterogeneity):
    """The values of the pairs i < j, in the order of the reference."""
    return heterogeneity.pairwise[np.triu_indices(len(heterogeneity.pairwise), 1)]


def certificates(heterogeneity):
    pairs = itertools.combinations(range(len(heterogeneity.pairwise)), 2)
    return [heterogeneity.certificate(i, j) for i, j in pairs]


def scheduled_equations(name, suffix=""):
    """The levitator or the reactor, with an integrator, a schedule and a margin of 45°."""
    schedule, integrated, weight = {
        "levitator": ("height", "gap", 1e8),
        "reactor": ("residue", "concentration", 10),
    }[name]
    model = bl.load_model(EQUATIONS / f"{name}{suffix}.toml")
    tasks = bl.sample(model, 8, rng=0).with_integrators(integrated, weight)
    tasks = tasks.scheduled(schedule, 2, ranges=[model.ranges[schedule]])
    return model.shaped_like(tasks.requiring(min_phase_margin=45))
