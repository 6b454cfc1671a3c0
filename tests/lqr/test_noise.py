"""Costs under sensor noise and with a controller's own states, against independent answers."""

import json

import attrs
import numpy as np
import pytest
import scipy.linalg
from structures import VALUES, arguments_for, random_design, random_plants, sensor_rows

import bisimlqr as bl
from cases import ROOT

REFERENCE = json.loads((ROOT / "tests" / "data" / "dynamic.json").read_text())
EVERYTHING = {"sensors", "integrators", "delay", "schedule", "mask"}


def noisy_design(features, seed, order):
    """As `random_design`, with noise, an order, and a gain that stabilises."""
    plants, delays, tasks, _ = random_design(features, seed)
    rng = np.random.default_rng(seed)
    count = len(tasks.controller(np.zeros(tasks.mask.shape)).sensor_names)
    tasks = tasks.with_noise(deviations := rng.uniform(0.2, 1, count)).with_order(order)
    # Integrators need a gain that was designed.
    gain = bl.stabilize(tasks) + 1e-3 * rng.standard_normal(tasks.mask.shape) * tasks.mask
    return plants, delays, tasks, deviations, gain


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_the_reference_costs(case):
    plants = bl.TaskSet(bl.Task(**task) for task in case["tasks"])
    for design in case["designs"]:
        A, B, C, D = (np.array(design["controller"][key]) for key in "ABCD")
        tasks, K = plants.with_order(design["order"]), -np.block([[D, C], [B, A]])
        found = bl.evaluate(tasks, K)
        np.testing.assert_allclose(found.costs, design["costs"], rtol=1e-8)
        np.testing.assert_allclose(found.lqg_costs, case["lqg_costs"], rtol=1e-8)
        for ours, theirs in zip(tasks.controller(K).state_space(), (A, B, C, D), strict=True):
            np.testing.assert_array_equal(ours, theirs)
        margin = bl.assess(tasks, K).phase_margins.min()
        assert margin == pytest.approx(design["least_phase_margin"], abs=2e-4)


@pytest.mark.parametrize(("seed", "order"), [(0, 0), (1, 2), (3, 1)])
def test_the_cost_is_that_of_the_real_loop(seed, order):
    plants, delays, tasks, deviations, gain = noisy_design(EVERYTHING, seed, order)
    controller, costs = tasks.controller(gain), bl.evaluate(tasks, gain).costs
    for k, plant in enumerate(plants):
        A, B, C, D = controller.state_space(*arguments_for(controller, k))
        rows, n, size, waiting = (
            sensor_rows(plant, controller.sensor_names),
            5,
            len(A),
            2 * delays[k],
        )
        # Each signal is a matrix on the plant, the controller, the real delay line and the noise.
        x, xi, line, v = np.split(
            np.eye(n + size + waiting + len(rows)), np.cumsum([n, size, waiting])
        )
        u = C @ xi + D @ (rows @ x + v)
        queue = np.vstack((line, u))
        step = np.vstack(
            (plant.A @ x + plant.B @ queue[:2], A @ xi + B @ (rows @ x + v), queue[2:], 0 * v)
        )
        sigma = scipy.linalg.solve_discrete_lyapunov(
            step, x.T @ x + v.T @ np.diag(deviations**2) @ v
        )
        weights = np.diag(tasks.Q[k])[n:]
        expected = np.trace((x.T @ x + u.T @ u + xi.T @ np.diag(weights) @ xi) @ sigma)
        assert costs[k] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("seed", "order"), [(0, 0), (1, 2)])
def test_derivatives_agree_with_finite_differences(seed, order):
    *_, tasks, _, gain = noisy_design(EVERYTHING, seed, order)
    point = bl.evaluate(tasks, gain)
    direction = np.random.default_rng(0).standard_normal(gain.shape) * tasks.mask
    up, down = point.at(gain + 1e-7 * direction), point.at(gain - 1e-7 * direction)
    slopes = (point.gradients * direction).sum(axis=(1, 2))
    np.testing.assert_allclose(slopes, (up.costs - down.costs) / 2e-7, rtol=1e-5)
    expected = (up.gradients - down.gradients) / 2e-7
    found = bl.hessian_products(point, direction)
    np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("deviations", [[0.5, 1, 0.1], [0, 1, 0], 0])
def test_the_floor_is_scipys_lqg_cost(deviations):
    plants = random_plants(np.random.default_rng(0), outputs=True)
    found = bl.evaluate(plants.with_noise(deviations), np.zeros((2, 3))).lqg_costs
    V = np.diag(np.broadcast_to(deviations, 3) ** 2.0)
    for task, cost in zip(plants, found, strict=True):
        A, B, C = task.A, task.B, task.C
        P = scipy.linalg.solve_discrete_are(A, B, task.Q, task.R)
        S = scipy.linalg.solve_discrete_are(A.T, C.T, task.sigma0, V)
        H = task.R + B.T @ P @ B
        G, L = np.linalg.solve(H, B.T @ P @ A), S @ C.T @ np.linalg.inv(C @ S @ C.T + V)
        assert cost == pytest.approx(
            np.trace(P) + np.trace(G.T @ H @ G @ (S - L @ C @ S)), rel=1e-9
        )


@pytest.mark.parametrize("order", [5, 6])
def test_one_task_at_full_order_gets_its_lqg_controller_with_integrators_and_a_delay(order):
    plant = random_plants(np.random.default_rng(1), outputs=True)[:1]
    tasks = plant.with_integrators("flow").with_delay(1).with_noise([0.5, 1, 0.1]).with_order(order)
    found = bl.analyze(tasks)
    # A floor that a search could beat, or could not reach, would be wrong.
    assert found.costs[0] == pytest.approx(found.lqg_costs[0], rel=1e-8)
    assert found.lqg_costs[0] > 1.01 * found.state_feedback_costs[0]


def test_the_floor_of_a_double_integrator_that_no_noise_drives_is_the_same_in_any_units():
    A = np.array([[1.1, -0.25, 0.25, -1.1], [0, 1, -0.5, 0], [0, 0, 1, 0.4], [0, 0, 0, 1.1]])
    B = np.array([[1.5, 0.4], [-0.2, 0.1], [1.6, -0.3], [-1.1, 0.5]])
    C = np.array([[0.7, 0.9, -1.5, 0.4]])
    tasks = bl.TaskSet(
        bl.Task(u[:, None] * A / u, u[:, None] * B, u**-2, 1, sigma0=u**2 * [1, 0, 0, 0], C=C / u)
        for u in np.random.default_rng(0).uniform(0.1, 10, (12, 4))
    )
    floors = bl.evaluate(tasks.with_noise([0.07]), np.zeros((2, 1))).lqg_costs
    assert floors == pytest.approx(27.677077217, rel=1e-6)  # in 1,500 bits


def test_with_an_integral_cost_the_noise_of_a_sample_is_an_intensity_times_its_rate():
    # dx = u dt + dw, measured with the intensity 0.25: P = 1 and S = 0.5, so the cost is 1.5.
    for dt in 1e-2, 1e-3:
        task = bl.Task.from_continuous(0, 1, 1, 1, dt=dt, cost="integral", noise=0.25 / dt)
        assert bl.evaluate([task], 1).lqg_costs[0] == pytest.approx(1.5, rel=dt)


@pytest.mark.parametrize("suffix", ["toml", "json", "mat", "npz"])
def test_noise_and_order_come_back_from_a_file(tmp_path, suffix):
    plants = random_plants(np.random.default_rng(0), outputs=True)
    V = np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 0.1]])
    own = bl.TaskSet(attrs.evolve(task, noise=(k + 1) * V) for k, task in enumerate(plants))
    for tasks in own, own.with_delay([0, 1, 2, 1]).scheduled(VALUES).with_order(2):
        for one in tasks, tasks.with_noise({"level": 2}):
            bl.save(one, tmp_path / f"fleet.{suffix}")
            again = bl.load(tmp_path / f"fleet.{suffix}")
            assert again == one == bl.TaskSet(one)
            zero = np.zeros(one.mask.shape) + 0.01
            assert (bl.evaluate(again, zero).costs == bl.evaluate(one, zero).costs).all()


PLANTS = random_plants(np.random.default_rng(0), outputs=True)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: PLANTS.with_noise([1, -1, 1]), "cannot be negative"),
        (lambda: PLANTS.with_noise([1, 1]), "one for each of 'flow', 'level' and 'probe'"),
        (lambda: PLANTS.with_noise({"lvel": 1}), "Did you mean 'level'"),
        (lambda: attrs.evolve(PLANTS[0], noise=np.eye(2)), "noise must be 3 x 3"),
        (lambda: attrs.evolve(PLANTS[0], noise=-1), "noise must be positive semidefinite"),
        (lambda: PLANTS.with_noise(1).with_integrators("a"), "to read 'a' too"),
        (lambda: PLANTS.with_order(31), "at most 30"),
        (lambda: PLANTS.with_order(1.5), "whole number"),
        (
            lambda: bl.optimize(
                bl.TaskSet([bl.Task(np.diag([1.2, 0.5]), [1, 1], 1, 1, C=[0, 1])]).with_order(2)
            ),
            "no output shows its mode at z = 1.2, made up of 'x1'",
        ),
    ],
)
def test_bad_input_names_its_cause(attempt, words):
    with pytest.raises(bl.BisimLQRError, match=words):
        attempt()
