"""`assess` against a loop over python-control's functions."""

import control
import numpy as np
from timing import Rows, faster, race

import bisimlqr as bl


def rows() -> Rows:
    """1,000 pairs of masses on a spring. The peer runs on a tenth of them, times ten."""
    yield "figures", "python-control's functions", "ours", "theirs", "faster"
    tasks = bl.TaskSet(_spring(*pair) for pair in np.random.default_rng(0).uniform(1, 3, (1000, 2)))
    K, some = bl.optimize(tasks).gain, tasks[::10]
    truth = bl.assess(some, K)

    def by_grid(task: bl.Task, points: int) -> float:
        loop = control.ss(task.A, task.B, K, 0, task.dt)
        control.damp(control.feedback(loop), doprint=False)
        return control.disk_margins(loop, np.geomspace(0.1, 3.14 / task.dt, points))[0]

    def by_norm(task: bl.Task) -> float:
        loop = control.ss(task.A - task.B @ K, task.B, -K, 0.5, task.dt)
        control.damp(loop, doprint=False)
        return 1 / control.linfnorm(loop, 1e-3)[0]

    def peak(task: bl.Task) -> float:
        dual = control.ss((task.A - task.B @ K).T, np.zeros((4, 1)), np.eye(4), 0, task.dt)
        outputs = control.initial_response(dual, task.dt * np.arange(50), K[0]).outputs
        return np.linalg.norm(outputs, axis=0).max()

    def accurate(points: int) -> bool:
        margins = zip(some, truth.disk_margins, strict=True)
        return all(by_grid(task, points) < 1.001 * alpha for task, alpha in margins)

    points = next(filter(accurate, (100, 200, 400, 800, 1600, 3200)))
    np.testing.assert_allclose(list(map(by_norm, some)), truth.disk_margins, rtol=2e-3)
    np.testing.assert_allclose(list(map(peak, some)), truth.peak_inputs[:, 0], rtol=1e-3)
    margins, whole, *peers = race(
        lambda: bl.assess(tasks, K),
        lambda: bl.assess(tasks, K).peak_inputs,
        lambda: [by_grid(task, points) for task in some],
        lambda: list(map(by_norm, some)),
        lambda: list(map(peak, some)),
        rounds=3,
    )
    grid, norm, response = (10 * time for time in peers)
    yield (
        "damping, margins",
        f"`damp`, `disk_margins` at {points:,} frequencies",
        *faster(margins, grid),
    )
    yield "damping, margins", "`damp`, `linfnorm` (Slycot)", *faster(margins, norm)
    yield "those and peak inputs", "those and `initial_response`", *faster(whole, norm + response)


def _spring(first: float, second: float) -> bl.Task:
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1 / first, 1 / first, 0, 0], [1 / second, -1 / second, 0, 0]]
    return bl.Task.from_continuous(A, [0, 0, 1 / first, 0], 1, 1, dt=0.1)
