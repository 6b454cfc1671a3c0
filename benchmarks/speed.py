"""Speed against a peer. Ours is always the public call, with evaluation and certification."""

from collections.abc import Callable

import numpy as np
import peers
from timing import Rows, faster, race

import bisimlqr as bl


def rows() -> Rows:
    """Times are per pair, or per step."""
    yield "work", "peer", "ours", "peer's", "faster"
    for model in "pendulum", "unicycle":
        yield _pairs(f"1,770 {model} pairs", bl.sample(model, 60, rng=0))
    for n in 10, 20:
        yield _pairs(f"one pair with {n} states", random_pair(n))

    six = bl.sample("pendulum", 6, rng=0)
    trajectory = bl.optimize(six, bl.PolicyGradient(max_steps=999, tolerance=0))
    data = [one for K in trajectory.gains for one in peers.conic_data(peers.pair_problems(six, K))]
    label = "`track`, 1,000 iterates of six pendulums"
    yield _against_clarabel(label, lambda: bl.track(six, trajectory), data)

    tasks = bl.sample("pendulum", 36, rng=0)
    gain = bl.optimize(tasks).gain
    problems = peers.pair_problems(tasks, gain)
    times = race(
        lambda: bl.heterogeneity(tasks, gain), lambda: peers.cvxpy_loop(problems), rounds=2
    )
    label = "`closed-form-sdp`, 630 pendulum pairs"
    yield label, "cvxpy + Clarabel loop", *faster(*(t / 630 for t in times))

    start, optimizer = trajectory.gains[0], bl.PolicyGradient(max_steps=999, tolerance=0)
    np.testing.assert_allclose(peers.scipy_policy_gradient(six, start, 999), trajectory.gain)
    times = race(
        lambda: bl.optimize(six, optimizer, initial_gain=start),
        lambda: peers.scipy_policy_gradient(six, start, 999),
    )
    label = "policy-gradient step, six pendulums"
    yield label, "SciPy loop", *faster(*(t / 999 for t in times))

    tasks = bl.sample("pendulum", 200, rng=0)
    gain = bl.optimize(tasks).gain
    times = race(
        lambda: bl.heterogeneity(tasks, gain, "envelope"),
        lambda: bl.heterogeneity(tasks, gain, "bisimulation"),
        rounds=3,
    )
    label = "`envelope`, 200 pendulums"
    yield label, "`closed-form-sdp`", *faster(*(t / 19_900 for t in times))


def _pairs(label: str, tasks: bl.TaskSet) -> list[str]:
    gain = bl.optimize(tasks).gain
    problems = peers.pair_problems(tasks, gain)
    # Ours must be as accurate as the peer is asked to be.
    ours = bl.heterogeneity(tasks, gain).pairwise[np.triu_indices(len(tasks), 1)]
    truth = bl.ClosedFormSdp(backend="clarabel").solve(problems[::10]).bounds
    np.testing.assert_allclose(ours[::10], truth, rtol=1e-4)
    data = peers.conic_data(problems)
    return _against_clarabel(
        f"`closed-form-sdp`, {label}", lambda: bl.heterogeneity(tasks, gain), data
    )


def _against_clarabel(
    label: str, ours: Callable[[], object], data: list[tuple[object, ...]]
) -> list[str]:
    tolerance = peers.loosest_tolerance(data[:: 1 + len(data) // 300])
    times = race(ours, lambda: peers.clarabel_optima(data, tolerance), rounds=3)
    return [label, f"Clarabel at {tolerance:.0e}", *faster(*(t / len(data) for t in times))]


def random_pair(n: int) -> bl.TaskSet:
    """Two nearly equal plants with n states."""
    rng = np.random.default_rng(n)
    A, B = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, 2))
    return bl.TaskSet(bl.Task(A + 0.01 * rng.standard_normal((n, n)), B, 1, 1) for _ in range(2))
