"""The manual's table of MATLAB's functions and ours, checked against python-control."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bisimlqr as bl

control = pytest.importorskip("control")

A, B, C = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1]]), np.array([[1, 0]])
Q, R, dt = np.diag([10, 1]), 0.1, 0.05
PLANT = bl.TaskSet([bl.Task.from_continuous(A, B, Q, R, dt=dt)])
Ad, Bd = PLANT.A[0], PLANT.B[0]
K = control.dlqr(Ad, Bd, Q, R)[0]


def test_dlqr_and_lqr():
    assert_allclose(bl.analyze(PLANT).gain, K, rtol=1e-7)
    fast = bl.Task.from_continuous(A, B, Q, R, dt=1e-4, cost="integral")
    assert_allclose(bl.analyze([fast]).gain, control.lqr(A, B, Q, R)[0], rtol=1e-3)


def test_lqi():
    theirs = control.dlqr(Ad, Bd, np.diag([10, 1, 5]), R, integral_action=dt * C)[0]
    assert_allclose(bl.analyze(PLANT.with_integrators("x1", Q=5)).gain, theirs, rtol=1e-7)


def test_lqg():
    # The estimate is p + M(y - Cp), where p is the prediction.
    M = np.linalg.solve(Ad, control.dlqe(Ad, np.eye(2), C, np.eye(2), 0.3**2)[0])
    F, rest = Ad - Bd @ K, np.eye(2) - M @ C
    theirs = control.ss(F @ rest, F @ M, -K @ rest, -K @ M, dt)
    ours = bl.analyze(PLANT.measuring("x1").with_noise(0.3).with_order(2)).controller.to_control()
    assert_allclose(ours([1, 1j, -1]), theirs([1, 1j, -1]), rtol=1e-5)


def disk_margins(gain):
    """The disk's size, the gain margin in dB, and the phase margin."""
    return control.disk_margins(control.ss(Ad, Bd, gain, 0, dt), np.linspace(0, np.pi / dt, 500))


def test_diskmargin():
    assert_allclose(bl.assess(PLANT, K).disk_margins, disk_margins(K)[0], rtol=1e-3)


def test_systune():
    tuned = bl.analyze(PLANT.requiring(min_phase_margin=75)).gain
    assert disk_margins(K)[2] < 75 <= disk_margins(tuned)[2] < 75.1


def test_interconnect_and_feedback_close_the_same_loop():
    controller = bl.analyze(PLANT.with_integrators("x1")).controller
    law = controller.to_control()
    plant = control.ss(Ad, Bd, np.eye(2), 0, dt, inputs=law.output_labels, outputs=law.input_labels)
    by_name = control.interconnect([plant, law], inputs="u1", outputs="x1")
    for loop in by_name, control.feedback(plant, law, sign=1):
        assert_allclose(abs(loop.poles()).max(), bl.assess(PLANT, controller).radii[0])
