"""Output feedback: its speed against SciPy, and its growth with the fleet."""

import contextlib

import numpy as np
import peers
from timing import Rows, duration, faster, race

import bisimlqr as bl


def rows() -> Rows:
    """Plants with 10 states, 2 inputs and 4 outputs, from the gain 0."""
    yield "work", "ours", "against", "ratio"
    start = np.zeros((2, 4))
    for seed in range(3):
        reached, whole, peer = race_with_scipy(_fleet(100, seed), start)
        yield f"fleet {seed + 1} of 100: to the same cost, against SciPy", *faster(reached, peer)
        yield "the same, but ours runs on to 16 digits", *faster(whole, peer)

    def solve(tasks: bl.TaskSet) -> bl.Array:
        return bl.evaluate(tasks, bl.optimize(tasks, initial_gain=start).gain).optimal_costs

    small, large = _fleet(1000, 0), _fleet(10_000, 0)
    one, ten = race(lambda: solve(small), lambda: solve(large), rounds=2)
    label = "10,000 plants with their own best costs, against 1,000"
    yield label, duration(ten), duration(one), f"{ten / one:.1f}×"


def race_with_scipy(tasks: bl.TaskSet, start: bl.Array) -> list[float]:
    """Both stop at their first iterate within 10⁻⁸ of the least cost."""
    costs = bl.optimize(tasks, initial_gain=start).costs.mean(axis=1)
    goal = (1 + 1e-8) * costs[-1]
    np.testing.assert_array_less(peers.scipy_output_feedback(tasks, start, goal), goal)
    needed = (costs > goal).sum()

    def enough(_: str, done: int, __: int) -> None:
        if done == needed:
            raise InterruptedError

    def reach() -> None:
        with contextlib.suppress(InterruptedError):
            bl.optimize(tasks, initial_gain=start, progress=enough)

    return race(
        reach,
        lambda: bl.optimize(tasks, initial_gain=start),
        lambda: peers.scipy_output_feedback(tasks, start, goal),
    )


def _fleet(n_tasks: int, seed: int) -> bl.TaskSet:
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((10, 10), (10, 2), (4, 10)))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()

    def vary(X: bl.Array) -> bl.Array:
        return X * (1 + 0.02 * rng.standard_normal(X.shape))

    return bl.TaskSet(bl.Task(vary(A), vary(B), 1, 1, C=C) for _ in range(n_tasks))
