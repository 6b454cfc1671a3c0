"""Damping, margins, peaks and responses, against python-control and closed forms."""

import attrs
import control
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import bisimlqr as bl
from cases import PLANTS, cars, needs_plants, opposed


def loop(task, K):
    return control.ss(task.A, task.B, K @ task.C, 0, task.dt or 1)


@pytest.mark.slow
@pytest.mark.sweep
@needs_plants
@pytest.mark.parametrize("name", ["bicycle", "f4e", "quadruple_tank"])
def test_against_python_control(name):
    tasks = bl.load(PLANTS / f"{name}.json")
    K = bl.optimize(tasks).gain
    found = bl.assess(tasks, K)
    for k, task in enumerate(tasks):
        damping = control.damp(bl.closed_loop(task, K), doprint=False)[1].min()
        assert found.damping[k] == pytest.approx(damping, rel=1e-9)
        if not hasattr(control, "disk_margins"):
            pytest.skip("this python-control has no disk margins")
        if task.n_inputs > 1:
            pytest.importorskip("slycot")
        frequencies = np.geomspace(1e-6, 1, 4000 if task.n_inputs == 1 else 400) * np.pi / task.dt
        alpha = control.disk_margins(loop(task, K), frequencies * (1 - 1e-12))[0]
        assert (0.9 if task.n_inputs > 1 else 1 - 1e-4) * alpha < found.disk_margins[k] <= alpha


def test_a_scalar_loop_in_closed_form():
    # S − 1/2 = (z − a − k)/(2(z − a + k)), which is largest at z = 1 or z = −1.
    found = bl.assess([bl.Task(1.2, 1, 1, 1, dt=0.1, sigma0=4)], 0.7)
    alpha = 1 / max(abs(z - 1.9) / (2 * abs(z - 0.5)) for z in (1, -1))
    assert alpha * (1 - 2e-6) < found.disk_margins[0] <= alpha
    assert_allclose(found.gain_margins, 2.2 / 0.7, rtol=1e-5)  # the gain 2.2 puts the pole at −1
    assert_allclose(found.phase_margins, np.degrees(2 * np.arctan(alpha / 2)), rtol=1e-5)
    assert_allclose(found.time_constants, 0.1 / np.log(2))
    assert_allclose([found.damping, found.peak_inputs[0]], [[1], [1.4]])


def test_no_feedback_has_every_margin_and_a_deadbeat_loop_no_time():
    assert bl.assess([bl.Task(0.5, 1, 1, 1)], 0).gain_margins[0] == np.inf
    deadbeat = bl.assess([bl.Task(0.5, 1, 1, 1)], 0.5)
    assert (deadbeat.damping[0], deadbeat.time_constants[0]) == (1, 0)


@pytest.mark.parametrize("damping", [1e-3, 1e-7])
def test_a_narrow_peak_is_found(damping):
    A = [[-1, 0, 0], [0, -damping, 1], [0, -1, -damping]]
    task = bl.Task.from_continuous(A, [1, 0, 1], 1, 1, dt=0.1)
    K = np.array([[0.5, 3 * damping, damping]])

    def height(offset):
        z = np.exp(0.1j * (1 + damping * offset))
        return -abs(0.5 - (K @ np.linalg.solve(z * np.eye(3) - task.A + task.B @ K, task.B)).item())

    offset = min(np.linspace(-20, 20, 401), key=height)
    peak = -scipy.optimize.minimize_scalar(height, (offset - 0.1, offset, offset + 0.1)).fun
    assert peak > 0.7
    assert bl.assess([task], K).disk_margins[0] == pytest.approx(1 / peak, rel=1e-5)


def test_a_slow_and_a_fast_pole_in_a_dense_basis():
    A = [[0.8908801157227031, 0.5122200267090344], [0.24061843139680955, -0.1294878663680019]]
    task = bl.Task(A, [-0.1052865869158948, 0.23216570029153052], 1, 1)
    K = np.array([[-0.6974803484572656, -1.0416386833839555]])
    z = np.exp(1j * np.geomspace(1e-8, np.pi, 20_000))[:, None, None]
    peak = abs(0.5 - K @ np.linalg.solve(z * np.eye(2) - task.A + task.B @ K, task.B)).max()
    assert bl.assess([task], K).disk_margins[0] == pytest.approx(1 / peak, rel=1e-5)


def test_behind_a_delay_the_margin_is_that_of_the_actuator():
    """An actuator's error does not reach the controller's memory of what it asked for."""
    tasks, K = bl.TaskSet([bl.Task(1.2, 1, 1, 1)]).with_delay(1), [1.44, 1.2]
    factor = bl.assess(tasks, K).gain_margins[0]

    def radius(c):
        return abs(np.linalg.eigvals([[1.2, c], [-1.44, -1.2]])).max()

    assert max(radius(factor), radius(1 / factor)) < 1 < radius(1.001 * factor)
    z = np.exp(1j * np.linspace(0, np.pi, 2001))
    peak = abs(1 / (1 + 1.44 / ((z - 1.2) * (z + 1.2))) - 0.5).max()
    assert bl.assess(tasks, K).disk_margins[0] == pytest.approx(1 / peak, rel=1e-5)


def test_peak_inputs_are_those_of_a_simulation():
    tasks = cars().with_integrators("offset").with_delay(1)
    K = bl.optimize(tasks, starts=1).gain
    inputs = np.array([bl.simulate(tasks, K, x0, 500)[1] for x0 in np.eye(4)])
    assert_allclose(bl.assess(tasks, K).peak_inputs, np.sqrt((inputs**2).sum(axis=0)).max(axis=1))


def test_a_late_peak_is_found():
    slow, faster = 1 - 1e-7, 1 - 3e-7
    task = bl.Task(np.diag([slow, faster]), [0, 0], 1, 1, sigma0=np.ones((2, 2)))
    # e⁻ˣ − e⁻³ˣ is largest at e⁻²ˣ = 1/3.
    assert bl.assess([task], [1, -1]).peak_inputs[0, 0] == pytest.approx(2 / 27**0.5, rel=1e-5)


def test_units_decide_nothing():
    rng = np.random.default_rng(0)
    task = bl.Task(rng.standard_normal((4, 4)), rng.standard_normal((4, 2)), 1, [1, 3])
    K, x, u = bl.optimize([task]).gain, np.array([1e-6, 1, 1e6, 1e3]), np.array([1e4, 1e-3])
    A, B = task.A * x[:, None] / x, task.B * x[:, None] / u
    scaled = bl.Task(A, B, x**-2, task.R / np.outer(u, u), sigma0=x**2)
    one, other = bl.assess([task], K), bl.assess([scaled], K * u[:, None] / x)
    assert_allclose(other.disk_margins, one.disk_margins, rtol=2e-6)
    assert_allclose(other.damping, one.damping, rtol=1e-9)
    assert_allclose(other.peak_inputs, one.peak_inputs * u, rtol=1e-9)


def test_a_gain_that_fails_and_a_partition_that_does_not():
    found = bl.assess(opposed(), 1)
    assert found.stable.tolist() == [True, False]
    assert (found.disk_margins[1], found.gain_margins[1], found.time_constants[1]) == (0, 1, np.inf)
    assert "FAILS on 1 of 2 tasks: 'pull'" in str(found)
    grouped = bl.assess(opposed(), groups := bl.partition(opposed(), 2))
    assert_allclose(grouped.radii, found.own.radii)
    assert_allclose(bl.simulate(opposed(), groups, 1, 2)[0][:, 1, 0], grouped.radii)
    with pytest.raises(bl.InvalidTaskError, match="those of 2 tasks"):
        bl.assess(opposed()[:1], groups)


def test_the_closed_loop_responds_as_simulated_and_has_the_names():
    tasks = bl.TaskSet([attrs.evolve(cars()[0], input_names=["steer.cmd"])]).with_delay(2)
    K = bl.optimize(tasks).gain
    system = bl.closed_loop(tasks[0], K)
    assert (system.dt, system.input_labels) == (0.02, ["d_steer_cmd"])
    assert system.state_labels[:2] == system.output_labels[:2] == ["offset", "drift"]
    assert_allclose(system.B[:4], cars()[0].B)
    response = control.initial_response(system, np.arange(30) * 0.02, [1, 0, 0, 0, 0, 0])
    ours = np.concatenate(bl.simulate(tasks, K, [1, 0, 0, 0], 30), axis=2)
    assert_allclose(response.outputs.T, ours[0], atol=1e-13)


def test_a_start_of_the_wrong_size_is_refused():
    with pytest.raises(bl.InvalidOptionError, match="x0 must hold 4 numbers"):
        bl.simulate(cars(), np.zeros(4), [1, 2], 5)
