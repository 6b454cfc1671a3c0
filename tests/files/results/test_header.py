"""The C header, compiled strictly and run in closed loop."""

import ctypes
import itertools
import shutil
import subprocess

import attrs
import numpy as np
import pytest
from headers import COMPILER, STRICT, compiled
from structures import (
    VALUES,
    arguments_for,
    random_design,
    random_plants,
    running_design,
    sensor_rows,
)

import bisimlqr as bl
from cases import DATA, cars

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


@pytest.mark.sweep
@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 60))]
)
def test_a_random_header_is_the_python_law(tmp_path, seed):
    _, _, tasks, gain = running_design(seed)
    controller, rng = tasks.controller(gain), np.random.default_rng(seed)
    for dtype, tolerance in ("float64", 1e-11), ("float32", 1e-4):
        step, reset = compiled(tmp_path, controller, dtype)
        for k, size in enumerate([1e-6, 1e-6, 3, 3]):
            running, (values, group), inputs = controller.start(), arguments_for(controller, k), []
            reset()
            for t in range(15):
                y = size * rng.standard_normal(len(controller.sensor_names))
                r = size * rng.standard_normal(2)
                y[-1], r[0] = np.nan if t == 5 else y[-1], -np.inf if t == 9 else r[0]
                inputs.append((step(y, r, values, group), running.step(y, r, values, group)))
            ours, expected = np.swapaxes(inputs, 0, 1)
            scale = max(size, abs(expected).max())
            np.testing.assert_allclose(ours, expected, rtol=0, atol=tolerance * scale)
            assert (abs(expected[:, 1]) == 0.2).any() == (size > 1)
            assert ((ours >= [-0.3, -0.2]) & (ours <= [0.1, 0.2])).all()


@pytest.mark.sweep
@pytest.mark.parametrize(("order", "rule"), [(0, "hold"), (1, "reset"), (1, "hold")])
def test_a_header_with_a_table_is_the_python_law(tmp_path, order, rule):
    rng, axes = np.random.default_rng(order), {"speed": [-1, 2.1, 7], "load": [1, 5]}
    tasks = random_plants(rng).with_integrators("e,a").with_delay(1).with_order(order)
    tasks = tasks.scheduled(
        VALUES, breakpoints=axes, ranges=list(zip((-1, 1), (7, 5), strict=True))
    )
    tasks = tasks.tracking("e,a").with_saturation(0.2, anti_windup=rule)
    rows = 0.05 * rng.standard_normal((6, 2 + order, 9 + order))
    rows[:, :2, 5:7] += 0.7 * np.eye(2)
    controller = tasks.controller(np.vstack(rows))
    for dtype, tolerance in ("float64", 1e-12), ("float32", 1e-5):
        (step, _), running = compiled(tmp_path, controller, dtype), controller.start()
        for size in np.geomspace(1e-3, 1, 40):
            y, r = size * rng.standard_normal(5), size * rng.standard_normal(2)
            values = rng.uniform([-3, 0], [9, 6])
            assert step(y, r, values) == pytest.approx(running.step(y, r, values), abs=tolerance)


def test_breakpoints_that_a_float_cannot_tell_apart(tmp_path):
    tasks = cars().scheduled(SPEEDS + 1e10, breakpoints=2)
    with pytest.raises(bl.InvalidOptionError, match="two breakpoints of the table are equal"):
        bl.save_gain(bl.optimize(tasks).gain, tmp_path / "law.h", tasks=tasks, dtype="float32")


@pytest.fixture(scope="module")
def servo():
    model, corners = (
        bl.load_model(DATA.parent / "models" / "servo.toml"),
        itertools.product((2e-4, 1e-3), (1.5, 3)),
    )
    plants = bl.TaskSet(model.task({"Jl": Jl, "k": k}) for Jl, k in corners)
    tasks = plants.with_limits({"load angle": 0.05, "load speed": 10}, 12).measuring("x2:x5")
    tasks = tasks.with_integrators("load angle", 1e5).tracking("load angle").with_saturation(12)
    return plants, tasks.controller(bl.optimize(tasks).gain)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("rule", "weight", "settled"), [("reset", 1, 359), ("hold", "auto", 399)])
def test_the_servo_follows_large_steps_without_windup(
    tmp_path, servo, dtype, rule, weight, settled
):
    tasks = bl.assess(*servo).tasks.tracking("load angle", weight=weight)
    controller = tasks.with_saturation(12, anti_windup=rule).controller(servo[1].gain)
    step, reset = compiled(tmp_path, controller, dtype)
    for plant, r in itertools.product(servo[0], (1, 6.28, 20, 50)):
        x, angles = np.zeros(5), []
        reset()
        for _ in range(750):
            x = plant.A @ x + plant.B @ step(x[1:], r)
            angles.append(x[3] / r)
        assert max(angles) < 1.001
        assert angles[settled:] == pytest.approx([1] * (750 - settled), abs=0.02)
    assert "WARNING: The gain is fragile" in (tmp_path / "law.h").read_text("utf-8")[:100]


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="there is no ARM compiler")
def test_in_float_a_cortex_m4_needs_no_library(tmp_path, servo):
    bl.save_gain(servo[1], tmp_path / "law.h", dtype="float32")
    (tmp_path / "main.c").write_text(
        '#include "law.h"\nvoid step(law_state *s, const float *y, const float *r, float *u)'
        "{ law_step(s, y, r, u); }\n"
    )
    target = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -Os -ffreestanding"
    command = f"arm-none-eabi-gcc {STRICT} -Wdouble-promotion {target} -nostdlib -e step main.c"
    subprocess.run(command.split(), cwd=tmp_path, check=True)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_a_header_is_also_cpp(tmp_path):
    for seed, dtype in zip(range(4), itertools.cycle(["float32", "float64"])):
        _, _, tasks, gain = running_design(seed)
        bl.save_gain(gain, tmp_path / f"law{seed}.h", tasks=tasks, dtype=dtype)
    (tmp_path / "main.cpp").write_text("".join(f'#include "law{k}.h"\n' for k in range(4)))
    flags = STRICT.replace("c99", "c++11").split()
    subprocess.run(["c++", *flags, "-c", "main.cpp"], cwd=tmp_path, check=True)


def test_in_float_tiny_increments_and_slow_poles_are_kept(tmp_path):
    tasks = bl.TaskSet([bl.Task(0.5, [[1, 1]], 1, 1, dt=1e-5)]).with_integrators("x1").with_order(1)
    controller = tasks.controller([[0, 1, 0], [0, 0, 1], [-1e-5, 0, -(1 - 2e-8)]])
    step, running = compiled(tmp_path, controller, "float32")[0], controller.start()
    for y in [1e5] + [1e-3] * 3000:  # both states jump to 1, and then change by 1e-8 a step
        ours, expected = step(y), running.step(y)
    assert expected + 1 == pytest.approx([-3e-5, 3e-5], rel=1e-3)
    assert ours == pytest.approx(expected, abs=2e-7)


def test_a_held_schedule_keeps_the_gain_of_the_nearest_end(tmp_path):
    controller = cars().scheduled("speed", 2, hold=True).controller(np.arange(12) / 100)
    step, y = compiled(tmp_path, controller)[0], np.arange(4.0)
    for value, end in (80, 45), (-3, 5), (20, 20):
        assert step(y, values=value) == pytest.approx(controller.state_space(end).D @ y)
        assert controller.start().step(y, values=value) == pytest.approx(step(y, values=end))
    assert step(y, values=np.inf) == 0


def test_a_plain_header_survives_a_bad_reading_and_one_with_limits_an_overflow(tmp_path):
    tasks = bl.TaskSet([bl.Task(0.9, 0.1, 1, 1)]).with_integrators("x1")
    step = compiled(tmp_path, tasks.controller([2, 1]))[0]
    assert [step(y).item() for y in (1, np.nan, 1, 1e308)] == [-2, 0, -3, -np.inf]
    step = compiled(tmp_path, tasks.with_saturation(9).controller([2, 1]), "float32")[0]
    assert [step(y).item() for y in (1, 3e38, 1)] == [-2, 0, -2]


def test_float_is_refused_where_rounding_loses_a_loop_or_a_requirement(tmp_path):
    def save(gain, tasks, name="law.h"):
        bl.save_gain(gain, tmp_path / name, tasks=tasks, dtype="float32")

    with pytest.raises(bl.InvalidOptionError, match="no longer stabilises 'task 1'"):
        save(1 + 1e-9, bl.TaskSet([bl.Task(2, 1, 1, 1)]))
    quick = bl.TaskSet([bl.Task(1, 1, 1, 1)]).requiring(max_time_constant=-1 / np.log(0.5 - 1e-9))
    with pytest.raises(bl.InvalidOptionError, match="Rounded to float, a time constant"):
        save(0.5 + 2e-9, quick)
    with pytest.raises(bl.InvalidOptionError, match="too large for a float"):
        save(1e39, bl.TaskSet([bl.Task(1, 1e-39, 1, 1)]))
    with pytest.raises(bl.InvalidOptionError, match="Pass them as tasks="):
        save(0.5, None)
    with pytest.raises(bl.FileFormatError, match="is for a C header"):
        save(0.5, quick, "law.json")
    assert not list(tmp_path.iterdir())


def compiler_errors(folder, source, *flags, compiler=COMPILER):
    (folder / "main.c").write_text(source)
    done = subprocess.run(
        [compiler, *flags, "-c", "main.c"], cwd=folder, capture_output=True, text=True
    )
    return done.stderr if done.returncode else ""


@pytest.mark.parametrize("flag", ["-Ofast", "-ffast-math", "-ffinite-math-only"])
def test_options_that_remove_the_checks_do_not_compile(tmp_path, flag):
    bl.save_gain([1, 2], tmp_path / "law.h")
    assert "remove the checks" in compiler_errors(tmp_path, '#include "law.h"', flag)
    assert not compiler_errors(tmp_path, '#include "law.h"', "-O3")


@pytest.mark.parametrize(("compiler", "flag"), [("cc", "-Ddouble=float"), ("avr-gcc", "-std=c99")])
def test_a_double_of_four_bytes_does_not_compile(tmp_path, servo, compiler, flag):
    if not shutil.which(compiler):
        pytest.skip(f"there is no {compiler}")
    for dtype in "float32", "float64":
        bl.save_gain(servo[1], tmp_path / "law.h", dtype=dtype)
        errors = compiler_errors(tmp_path, '#include "law.h"', flag, compiler=compiler)
        assert ("--float" in errors, bool(errors)) == (dtype == "float64",) * 2


@pytest.mark.parametrize("names", [("left/gain.h", "right/gain.h"), ("left/左.h", "right/右.h")])
def test_two_controllers_with_one_prefix_do_not_compile(tmp_path, names):
    for k, name in enumerate(names):
        (tmp_path / name).parent.mkdir()
        bl.save_gain([1, k], tmp_path / name)
    first, second = (f'#include "{name}"\n' for name in names)
    assert "Another controller has the prefix" in compiler_errors(tmp_path, first + second)
    assert not compiler_errors(tmp_path, first + first)


def test_a_group_that_does_not_exist_is_a_bad_reading(tmp_path):
    tasks = bl.TaskSet([bl.Task(0.9, 1, 1, 1)] * 2).with_integrators("x1")
    step, _ = compiled(tmp_path, tasks.controller([[[1, 1]], [[2, 1]]]))
    assert [step([1], group=k).item() for k in (1, 2, -1, 10**9, 0)] == [-2, 0, 0, 0, -2]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_three_inputs_hold_two_integrators_as_in_python(tmp_path, dtype):
    rng = np.random.default_rng(0)
    tasks = bl.TaskSet([bl.Task(np.eye(4) / 2, rng.standard_normal((4, 3)), 1, [1, 9, 1e4])])
    tasks = tasks.with_integrators("x3,x1").tracking("x1,x3", weight=[0.5, 0.8])
    controller = tasks.with_saturation([1, 0.3, 1e-3]).controller(bl.optimize(tasks).gain)
    (step, _), running = compiled(tmp_path, controller, dtype), controller.start()
    for y, r in zip(rng.normal(0, 1, (300, 4)), rng.normal(0, 1, (300, 2)), strict=True):
        assert step(y, r) == pytest.approx(running.step(y, r), abs=1e-4 if "32" in dtype else 1e-11)


def test_every_caution_reaches_the_header(tmp_path):
    tasks = bl.TaskSet([bl.Task(2, 1, 1, 1)], warnings=["B may be transposed."]).with_order(1)
    K = [[3.1, -1], [3.4, 1.2]]
    assert "unstable by itself" in str(bl.assess(tasks, K))
    bl.save_gain(K, tmp_path / "law.h", tasks=tasks)
    text = (tmp_path / "law.h").read_text()
    assert "WARNING: The controller is unstable by itself" in text
    assert "WARNING: B may be transposed." in text


def test_a_design_that_is_stable_only_by_rounding_gets_no_header(tmp_path):
    with pytest.raises(bl.InvalidOptionError, match="stable only by rounding"):
        bl.save_gain(2 - 1e-9, tmp_path / "law.h", tasks=[bl.Task(1, 1, 1, 1)])
    assert not (tmp_path / "law.h").exists()
