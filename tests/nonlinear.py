"""Nonlinear plants written out by hand, and run by SciPy under any controller's step function."""

import functools
import itertools

import numpy as np
from headers import compiled
from scipy.integrate import solve_ivp

import bisimlqr as bl
from bisimlqr.models.survey import survey_plants
from cases import DATA


@functools.cache
def load(name):
    return bl.load_model(DATA.parent / "equations" / f"{name}.toml")


def levitator(x, u, m, resistance, **_):
    gap, current, rate = x
    pull = 1.2e-4 * (current / (gap + 0.004)) ** 2
    return [rate, (u[0] - resistance * current) / 0.05, 9.81 - pull / m]


def reactor(x, u, cooling, **_):
    concentration, T = x
    reaction = 3.49e7 * np.exp(-5964 / T) * concentration
    return [10 - concentration - reaction, 298 - T + 11.9 * reaction - cooling * (T - u[0])]


def robot(x, u, m, l):  # noqa: E741
    _, tilt, wheel_rate, tilt_rate = x
    torque = 2 * 0.317 / 6.69 * (u[0] - 0.468 * (wheel_rate - tilt_rate))
    b, sin, cos = m * l * 0.04, np.sin(tilt), np.cos(tilt)
    masses = [[(0.09 + m) * 0.04**2, b * cos], [b * cos, 4 / 3 * m * l**2]]
    forces = [torque + b * sin * tilt_rate**2, m * 9.81 * l * sin - torque]
    return [wheel_rate, tilt_rate, *np.linalg.solve(masses, forces)]


def car(x, u, curvature, m, mu):
    offset, heading, vy, yaw = x
    front = mu * 8e4 * (u[0] - np.arctan((vy + 1.2 * yaw) / 20)) * np.cos(u[0])
    rear = -mu * 9e4 * np.arctan((vy - 1.6 * yaw) / 20)
    along = (20 * np.cos(heading) - vy * np.sin(heading)) / (1 - curvature * offset)
    return [
        20 * np.sin(heading) + vy * np.cos(heading),
        yaw - curvature * along,
        (front + rear) / m - 20 * yaw,
        (1.2 * front - 1.6 * rear) / (1.7 * m),
    ]


def run(plant, path, law, x, dt, queue=(), method="RK45", rtol=1e-9):
    """Steps × states and steps × inputs. `path` has each step's parameters, and u = law(t, x)."""
    states, inputs, queue = [], [], list(queue)
    for t, values in enumerate(path):
        states.append(x)
        inputs.append(np.array(law(t, x), float))
        queue.append(inputs[-1])

        def slope(_, x, u=queue.pop(0), values=values):  # noqa: B008
            return plant(x, u, **values)

        x = solve_ivp(slope, (0, dt), x, method, rtol=rtol, atol=rtol / 1000).y[:, -1]
    return np.array(states), np.array(inputs)


def corners(ranges):
    return [dict(zip(ranges, row, strict=True)) for row in itertools.product(*ranges.values())]


def operating_state(task):
    return np.array(
        [task.operating_point[x] for x in task.state_names if x in task.operating_point]
    )


# The equations, the tracked state with its parameter and its integrator's weight, the ramp's ends
# and length, and how long each end is then held.
RAMPS = {
    "levitator": (levitator, "gap", "height", 1e8, (0.005, 0.015), 0.3, 0.7),
    "reactor": (reactor, "concentration", "residue", 10, (8.5, 2), 10, 14),
}


def ramp_figures(folder, name, weight):
    """The worst overshoot and final error of a ramp and its return, as shares of its height.

    The controller is proved at 45 degrees, and runs as a header in float on every corner.
    """
    plant, signal, variable, Q, (first, second), length, held = RAMPS[name]
    model, height = load(name), second - first
    others = {key: ends for key, ends in model.ranges.items() if key != variable}
    tasks = survey_plants(model).with_integrators(signal, Q).scheduled(variable)
    tasks = tasks.tracking(signal, rate=abs(height) / length, weight=weight)
    proof = bl.prove(model.shaped_like(tasks.requiring(min_phase_margin=45)))
    assert proof.verdict == "proved"
    step, reset = compiled(folder, proof.controller, "float32")
    overshoots, errors = [], []
    for values in corners(others):
        task = model.task(values | {variable: first})
        x, steps = operating_state(task), round((length + held) / task.dt)
        reset(x, [task.operating_point[task.input_names[0]]], [first])
        r = np.repeat([second, first], steps)
        y = run(plant, [values] * len(r), lambda t, x, r=r: step(x, r[t]), x, task.dt)[0][:, 0]
        beyond = ((y - r) / height).reshape(2, steps) * [[1], [-1]]
        overshoots.append(beyond.max())
        errors.append(np.abs(beyond[:, -1]).max())
    return max(0, *overshoots), max(errors)


def lane_offset(folder, *, feedforward, integrator):
    """The largest and the last offset of any corner, in a bend of radius 100 that opens in 2 s."""
    tasks = survey_plants(model := load("car"))
    tasks = tasks.with_integrators("offset") if integrator else tasks
    tasks = tasks.with_feedforward("curvature") if feedforward else tasks
    controller = tasks.controller(bl.optimize(tasks).gain)
    step, reset = compiled(folder, controller, "float32")
    bend, offsets = 0.01 * np.minimum(np.arange(400) / 100, 1), []
    for values in corners({key: model.ranges[key] for key in ("m", "mu")}):
        reset()
        path = [values | {"curvature": curvature} for curvature in bend]
        states = run(car, path, lambda t, x: step(x, values=bend[t]), np.zeros(4), 0.02)[0]
        offsets.append(np.abs(states[:, 0]))
    return np.max(offsets), np.max(offsets, axis=0)[-1]
