"""The C header, compiled strictly and run in closed loop."""

import ctypes
import shutil
import subprocess

import attrs
import numpy as np
import pytest
from structures import arguments_for, random_design, sensor_rows

import bisimlqr as bl
from cases import cars

COMPILER = shutil.which("cc")
STRICT = "-std=c99 -pedantic -Wall -Wextra -Wshadow -Wconversion -Werror"
SPEEDS = np.repeat([5.0, 15, 30, 45], 2)
pytestmark = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler")


def run(folder, tasks, gain, reads, arguments, values=SPEEDS[:, None]):
    """Each plant's inputs under the compiled controller, which reads these states."""
    bl.save_gain(gain, folder / "my lane-keeper.h", tasks=tasks)
    state = "static my_lane_keeper_state zero, state; if (!t) state = zero;" * (
        "state" in arguments
    )
    (folder / "main.c").write_text(
        '#include "my lane-keeper.h"\n#include "my lane-keeper.h"\n'
        "void step(int t, int group, const double *y, const double *values, double *u) {\n"
        f"(void)t, (void)group, (void)values; {state}\nmy_lane_keeper_step({arguments});}}\n"
    )
    subprocess.run(
        [COMPILER, *STRICT.split(), "-shared", "-fPIC", "main.c"], cwd=folder, check=True
    )
    step, inputs = ctypes.CDLL(str(folder / "a.out")).step, np.zeros((len(tasks), 100, 1))
    for k, plant in enumerate(cars()):
        x, group = np.array([1, 0, 0.1, 0]), int(getattr(gain, "labels", [0] * 8)[k])
        waiting = [np.zeros(1)] * sum("[-" in name for name in tasks.state_names)
        for t, u in enumerate(inputs[k]):
            step(t, group, x[reads].ctypes, values[k].copy().ctypes, u.ctypes)
            waiting.append(u)
            x = plant.A @ x + plant.B @ waiting.pop(0)
    expected = bl.simulate(tasks, gain, [1, 0, 0.1, 0], 100)[1]
    np.testing.assert_allclose(inputs, expected, rtol=0, atol=1e-12 * abs(expected).max())
    return (folder / "my lane-keeper.h").read_text("utf-8")


def test_a_plain_gain_with_names_that_would_be_code(tmp_path):
    names = ["*/ int x; /*", "a\\\n#error", "??/", "倒立摆 %s\0 /*/"]
    tasks = bl.TaskSet(attrs.evolve(task, state_names=names) for task in cars())
    assert "倒立摆" in run(tmp_path, tasks, bl.optimize(tasks).gain, [0, 1, 2, 3], "y, u")


def test_outputs_an_integrator_a_delay_and_a_schedule(tmp_path):
    tasks = cars().measuring("yaw,offset,heading").with_integrators("offset").with_delay(2)
    tasks = tasks.scheduled("speed,mass", 1)
    values = np.column_stack([SPEEDS, [1300.0, 1900] * 4])
    gain = bl.optimize(tasks, starts=1).gain
    run(tmp_path, tasks, gain, [3, 0, 2], "&state, y, values, u", values)


def test_a_state_that_is_integrated_but_not_fed_back_is_read_too(tmp_path):
    tasks = cars().with_delay(1).with_integrators("offset").measuring("heading,int(offset)")
    tasks = tasks.scheduled("speed", 2)
    run(tmp_path, tasks, np.arange(1, 7) / 100, [2, 0], "&state, y, values, u")


def test_a_gain_for_each_group(tmp_path):
    groups = bl.partition(tasks := cars().with_delay(1), 2)
    assert '"45 m/s, 1900 kg"' in run(tmp_path, tasks, groups, [0, 1, 2, 3], "&state, group, y, u")


@pytest.mark.parametrize("seed", range(4))
def test_two_inputs_with_a_delay_integrators_and_a_schedule(tmp_path, seed):
    features = {"sensors", "integrators", "delay", "schedule", "groups"}
    plants, delays, tasks, gain = random_design(features, seed)
    controller = tasks.controller(gain)
    bl.save_gain(controller, tmp_path / "law.h")
    (tmp_path / "main.c").write_text(
        '#include "law.h"\n'
        "void step(int t, int group, const double *y, const double *values, double *u) {\n"
        "static law_state zero, state; if (!t) state = zero;\n"
        "law_step(&state, group, y, values, u);}"
    )
    command = [COMPILER, *STRICT.split(), "-shared", "-fPIC", "main.c"]
    subprocess.run(command, cwd=tmp_path, check=True)
    step, inputs = ctypes.CDLL(str(tmp_path / "a.out")).step, np.zeros((4, 30, 2))
    for k, plant in enumerate(plants):
        x, waiting = np.arange(5.0), [np.zeros(2)] * delays[k]
        values, rows = arguments_for(controller, k)[0], sensor_rows(plant, controller.sensor_names)
        for t, u in enumerate(inputs[k]):
            step(t, k, (rows @ x).ctypes, np.array(values, float).ctypes, u.ctypes)
            waiting.append(u)
            x = plant.A @ x + plant.B @ waiting.pop(0)
    expected = bl.simulate(tasks, gain, np.arange(5), 30)[1]
    np.testing.assert_allclose(inputs, expected, rtol=0, atol=1e-12 * abs(expected).max())
