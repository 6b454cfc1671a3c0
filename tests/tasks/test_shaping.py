"""Each way to shape a fleet, against the controller that it stands for, stepped by hand."""

import itertools
import pickle

import attrs
import control
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import bisimlqr as bl
from cases import cars

FLEET = cars()
SPEEDS = np.repeat([5, 15, 30, 45], 2)
STEPS = {
    "measuring": lambda tasks: tasks.measuring(["offset", "heading", "yaw"]),
    "integrators": lambda tasks: tasks.with_integrators("offset", Q=3),
    "delay": lambda tasks: tasks.with_delay(2),
    "schedule": lambda tasks: tasks.scheduled("speed", 2),
}


def test_a_shaped_cost_is_that_of_the_controller_stepped_by_hand():
    tasks = FLEET
    for step in STEPS.values():
        tasks = step(tasks)
    K = bl.optimize(tasks, starts=1).gain
    for plant, speed, cost in zip(FLEET, SPEEDS, bl.evaluate(tasks, K).costs, strict=True):
        z = (speed - 25) / 20
        gain = K[:, :6] + z * K[:, 6:12] + z**2 * K[:, 12:]
        np.testing.assert_allclose(tasks.schedule.gain_at(K, speed), gain, rtol=1e-13)
        x, integral, queue, total = np.eye(4), np.zeros(4), np.zeros((2, 4)), 0
        for _ in range(4000):
            u = -gain @ np.vstack([x[[0, 2, 3]], integral, queue])
            total += np.trace(x.T @ plant.Q @ x) + 10 * (u**2).sum() + 3 * (integral**2).sum()
            integral = integral + 0.02 * x[0]
            x, queue = plant.A @ x + plant.B @ queue[:1], np.vstack([queue[1:], u])
        assert cost == pytest.approx(total, rel=1e-9)


@pytest.mark.parametrize(
    "order", list(itertools.permutations(["integrators", "delay", "schedule"]))
)
def test_the_order_of_the_steps_changes_no_cost(order):
    least = []
    for names in (order, sorted(order)):
        tasks = STEPS["measuring"](FLEET)
        for name in names:
            tasks = STEPS[name](tasks)
        least.append(bl.optimize(tasks, starts=1).costs[-1].mean())
    assert least[0] == pytest.approx(least[1], rel=1e-8)


def test_a_delay_keeps_the_cross_term_with_the_input_that_arrives():
    task = bl.Task(0.9, 1, 2, 1, N=0.8)
    x, waiting, total = 1.0, 0.0, 0.0
    for _ in range(500):
        total += 2 * x**2 + waiting**2 + 1.6 * x * waiting
        x, waiting = 0.9 * x + waiting, -0.3 * x - 0.2 * waiting
    delayed = bl.TaskSet([task]).with_delay(1)
    assert bl.evaluate(delayed, [0.3, 0.2]).costs[0] == pytest.approx(total, rel=1e-12)


def test_several_variables_give_every_product_up_to_the_degree():
    tasks = cars(masses=(1300, 1500, 1900)).scheduled(["speed", "mass"], 2)
    assert tasks.schedule.powers == [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    K = np.arange(24.0).reshape(1, 24)
    np.testing.assert_allclose(tasks.schedule.gain_at(K, [15, 1500]), K @ tasks.C[4], rtol=1e-14)


def test_limits_follow_brysons_rule():
    [task, *_] = FLEET.with_limits({"offset": 0.5, "heading": 0.1}, 0.2)
    np.testing.assert_allclose(task.Q, np.diag([4, 0, 100, 0]))
    np.testing.assert_allclose(task.sigma0, np.diag([0.25, 0, 0.01, 0]))
    np.testing.assert_allclose(task.R, [[25]])


def test_a_cross_term_gives_scipys_optimum():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((5, 5))
    W, A, B = root @ root.T, rng.standard_normal((3, 3)), rng.standard_normal((3, 2))
    Q, N, R = W[:3, :3], W[:3, 3:], W[3:, 3:]
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
    found = bl.analyze([bl.Task(A, B, Q, R, N=N)])
    best = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    np.testing.assert_allclose(found.gain, best, rtol=1e-8)
    assert found.optimal_costs[0] == pytest.approx(np.trace(P), rel=1e-10)


@pytest.mark.parametrize("fastest", [3, 1e3, 1e6])
def test_the_integral_cost_is_that_of_quadrature(fastest):
    A, B, dt = np.array([[0.5, 1], [0, -fastest]]), np.array([[0.2], [fastest]]), 0.3
    W = np.array([[2, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 0.7]])
    M = np.vstack([np.hstack([A, B]), np.zeros(3)])

    def integrand(t):
        flow = scipy.linalg.expm(M * t)
        return flow.T @ W @ flow

    cuts = [cut / fastest for cut in (1, 5, 40) if cut / fastest < dt]
    truth = scipy.integrate.quad_vec(integrand, 0, dt, epsrel=1e-11, points=cuts)[0]
    task = bl.Task.from_continuous(A, B, W[:2, :2], W[2, 2], N=W[:2, 2], dt=dt, cost="integral")
    np.testing.assert_allclose(np.block([[task.Q, task.N], [task.N.T, task.R]]), truth, rtol=1e-8)


def test_the_outputs_of_a_system_are_used_on_request_and_feedthrough_is_refused():
    system = control.ss(0.5 * np.eye(2), [[1], [2]], [[1, 1]], 0, dt=1, outputs=["sum"])
    assert bl.Task.from_system(system, 1, 1).n_outputs == 2
    assert bl.Task.from_system(system, 1, 1, outputs=True).output_names == ("sum",)
    with pytest.raises(bl.InvalidTaskError, match="feedthrough"):
        bl.Task.from_system(control.ss(0.5, 1, 1, 0.1, dt=1), 1, 1, outputs=True)


def test_a_shaped_fleet_survives_slicing_and_pickling():
    tasks = FLEET.with_delay(1).scheduled("speed").masked([1, 0, 1, 1, 1])
    assert bl.TaskSet(tasks) == tasks == pickle.loads(pickle.dumps(tasks))
    assert (tasks[2:4].mask == tasks.mask).all()
    assert tasks[2:4].schedule == tasks.schedule
    assert tasks != FLEET.with_delay(1).scheduled("speed")


HIDDEN = bl.Task(np.diag([1.2, 0.5]), [1, 1], 1, 1, C=[[0, 1]], name="blind")


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: attrs.evolve(FLEET[0], C=np.ones((2, 3))), "C .*each of the 4 states"),
        (lambda: attrs.evolve(FLEET[0], N=np.ones((3, 1))), "N .*4 x 1"),
        (lambda: attrs.evolve(FLEET[0], N=[9, 0, 0, 0]), "cross term.*indefinite"),
        (lambda: attrs.evolve(FLEET[0], importance=-1), "importance.*negative"),
        (lambda: bl.TaskSet([attrs.evolve(FLEET[0], importance=0)]), "Every importance is 0"),
        (lambda: FLEET.masked([1, 0, 1]), "mask.*1 x 4"),
        (lambda: FLEET.masked([0, 0, 0, 0]), "all zeros"),
        (lambda: FLEET.masked([1, 0.5, 0, 0]), "only 0 and 1"),
        (lambda: bl.evaluate(FLEET.masked([1, 0, 1, 1]), [1, 1, 1, 1]), "'drift' to 'steer'"),
        (lambda: bl.optimize([HIDDEN]), "'blind': no output.*1.2"),
        (lambda: FLEET.with_integrators(["offset", "heading"]), "1 input cannot hold 2"),
        (lambda: bl.optimize(FLEET.with_integrators("yaw")), "cannot hold the integrated"),
        (lambda: FLEET.scheduled("speed", 4), "4 distinct values"),
        (lambda: FLEET.scheduled([1, 2, 3]), "each of the 8 tasks"),
        (lambda: FLEET.scheduled("sped"), "Did you mean 'speed'"),
        (lambda: FLEET.measuring("ofset"), "Did you mean 'offset'"),
        (lambda: FLEET.with_delay(-1), "delay"),
        (lambda: FLEET.with_limits([1, 2]), "one for each of"),
        (lambda: bl.TaskSet([FLEET[0], FLEET.measuring("yaw")[1]]), "C of one size"),
    ],
)
def test_bad_input_names_its_cause(attempt, words):
    with pytest.raises(bl.BisimLQRError, match=words):
        attempt()
