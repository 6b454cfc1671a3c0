"""Spec sheets, and python-control's own measure of a controller against one."""

import control
import numpy as np
from structures import sensor_rows

import bisimlqr as bl
from cases import ROOT

SPECS = ROOT / "tests" / "data" / "specs"


def tanks(scale=1.0, time=1.0):
    """Three coupled tanks with two pumps. `scale` and `time` change only units."""
    S, U = np.diag([1, scale, 1 / scale]), np.diag([1, scale])
    members = []
    for leak, cross in (0.3, 0.3), (0.4, 0.5), (0.55, 0.35):
        A = np.array([[-leak - 0.4, 0.4, 0], [0.4, -0.9, 0.4], [0, 0.4, -0.6]])
        B = np.array([[1, cross], [0, 0], [-0.4, 1.2]])
        sampled = control.c2d(control.ss(A, B, np.eye(3), 0), 0.2)
        inverse, back = np.linalg.inv(S), np.linalg.inv(U)
        matrices = S @ sampled.A @ inverse, S @ sampled.B @ back, inverse**2, 0.05 * back**2
        members.append(bl.Task(*matrices, sigma0=S**2, dt=0.2 * time, state_names=list("abc")))
    return bl.TaskSet(members)


def closed_loops(plant, delay, controller, values=None, group=0):
    """From the set points to the plant's states; and S at the plant's input."""
    (n, m), dt = plant.B.shape, plant.dt
    whole, s = controller.to_control(values, group, set_points=True), len(controller.sensor_names)
    late = control.ss([], [], [], np.eye(m), dt)
    for _ in range(delay):
        late = late * control.ss(np.zeros((m, m)), np.eye(m), np.eye(m), 0, dt)
    states = control.ss(plant.A, plant.B, np.eye(n), 0, dt)
    sensors = control.ss([], [], [], sensor_rows(plant, controller.sensor_names), dt)
    feedback = late * whole[:, :s] * sensors
    S = control.feedback(control.ss([], [], [], np.eye(m), dt), feedback * states, sign=1)
    return states * S * late * whole[:, s:], S


def step_figures(y, dt):
    """Overshoot and undershoot in per cent, and the settling time, of a unit step's response."""
    info = control.step_info(y, dt * np.arange(len(y)), yfinal=1.0)
    return info["Overshoot"], info["Undershoot"], info["SettlingTime"]


def gains(system, frequencies):
    """Frequencies × outputs × inputs."""
    return system(np.exp(1j * frequencies * system.dt), squeeze=False).transpose(2, 0, 1)


def least_peak(M):
    """The least over diagonal D of the largest ‖DMD⁻¹‖, for one or two inputs."""
    from scipy.optimize import minimize_scalar

    def peak(d):
        scales = np.exp([0, d][: M.shape[1]])
        return np.linalg.norm(M * scales[:, None] / scales, 2, axis=(1, 2)).max()

    return minimize_scalar(peak, bounds=(-6, 6), options={"xatol": 1e-8}).fun
