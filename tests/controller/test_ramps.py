"""Ramps, limits on rates, taking over, speeds as set points, and absolute signals."""

import itertools
import json

import attrs
import control
import numpy as np
import pytest
from headers import COMPILER, compiled
from structures import VALUES, arguments_for, random_plants, running_design

import bisimlqr as bl
from cases import DATA

needs_cc = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler")


def tank(**more):
    return bl.TaskSet([bl.Task(0.9, 0.1, 1, 1, dt=0.5, state_names=["level"], **more)])


def test_a_ramp_starts_at_the_first_reading():
    tasks = tank().with_integrators("level")
    ramp = np.minimum(2 + 0.25 * np.arange(1, 41), 7)
    ramped, plain = (tasks.tracking("level", rate=rate, weight=1) for rate in (0.5, None))
    found = bl.simulate(ramped, [2, 0.3], [2], 40, set_points=7)
    wanted = bl.simulate(plain, [2, 0.3], [2], 40, set_points=ramp)
    np.testing.assert_allclose(found[1], wanted[1], rtol=1e-12)


@needs_cc
@pytest.mark.parametrize("point", [None, {"level": 20, "u1": 20}])
def test_a_ramp_under_a_weight_starts_without_a_kick(tmp_path, point):
    # This level rests anywhere, so a controller that is to keep it there has nothing to do.
    plant = bl.Task(1, 0.1, 1, 1, dt=0.5, state_names=["level"], operating_point=point)
    tasks = bl.TaskSet([plant]).with_integrators("level").tracking("level", rate=0.5, weight=0.4)
    controller, rest = tasks.controller([2, 0.3]), 20 if point else 0
    step, reset = compiled(tmp_path, controller)
    reset()
    for law in controller.start().step, step:
        assert [law([7], [7]).item() for _ in range(3)] == pytest.approx([rest] * 3)
        assert law([7], [9]) == pytest.approx(rest + 2 * 0.4 * 0.25)


def test_an_input_keeps_to_its_rate_even_after_a_bad_reading_and_does_not_wind_up():
    tasks = tank().with_integrators("level").tracking("level").with_saturation(None, rate=0.4)
    x, u = (X[0, :, 0] for X in bl.simulate(tasks, [2, 0.3], [0], 300, set_points=5))
    assert abs(np.diff(u, prepend=0)).max() == pytest.approx(0.2)
    assert (x.max() < 5.5, x[-1]) == (True, pytest.approx(5))
    running = tasks.controller([2, 0.3]).start([5], [5], [5])
    assert [running.step([np.nan], [5]).item() for _ in range(2)] == pytest.approx([4.8, 4.6])


def design(seed):
    """`running_design` with ramps and rates, and for odd seeds about operating points."""
    plants, _, tasks, gain = running_design(seed, limits=(2, "-1:3"))
    rng, limits = np.random.default_rng(seed), [2, "-1:3"]
    if seed % 2:
        names = dict.fromkeys(plants.state_names + plants.input_names)
        points = [{name: 10 + rng.normal(0, 0.1) for name in names} for _ in plants]
        for point, speed in zip(points, VALUES["speed"], strict=True):
            point["e"] = speed if seed % 4 == 1 else point["e"]
        model = bl.TaskSet(
            attrs.evolve(t, operating_point=p) for t, p in zip(plants, points, strict=True)
        )
        from bisimlqr.plants.lifting import shaped
        from bisimlqr.plants.stacks import replace_unchecked

        model = replace_unchecked(model, _parameters=tasks._parameters)
        tasks, limits = shaped(model, tasks._structure, tasks._delays), ["8:12", "9:13"]
    tasks = tasks.tracking("e,b", rate={"e": 3} if seed % 3 else None, weight=None)
    return tasks.with_saturation(limits, rate=[5, np.inf] if seed % 5 else None).controller(gain)


@pytest.mark.sweep
@needs_cc
@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(k, marks=pytest.mark.slow) for k in range(10, 60))]
)
@pytest.mark.filterwarnings("ignore:.*will jump")
def test_the_header_is_the_python_law(tmp_path, seed):
    controller, rng = design(seed), np.random.default_rng(seed)
    for suffix in "json", "mat":
        bl.save_gain(controller, tmp_path / f"gain.{suffix}")
        assert bl.load_controller(tmp_path / f"gain.{suffix}") == controller
    (values, group), grid = arguments_for(controller, seed % 4), controller._tables.steady.grid
    if grid and grid.set_points[:1] == (0,):  # the speed is the first set point
        values = values and values[1:]
    middle, s = 10 * (seed % 2), len(controller.sensor_names)
    for dtype, tolerance in ("float64", 1e-9), ("float32", 2e-3):
        step, reset = compiled(tmp_path, controller, dtype)
        for taking_over in False, True:
            y, u, r = (middle + rng.normal(0, 0.5, size) for size in (s, 2, 2))
            given = (y, u, r, values, group) if taking_over else ()
            running, _ = controller.start(*given), reset(*given)
            for t in range(20):
                wanted = running.step(y, r, values, group)
                assert step(y, r, values, group) == pytest.approx(wanted, abs=tolerance)
                y, r = middle + rng.normal(0, 0.5, s), middle + rng.normal(0, 2, 2)
                y[0], r[0] = np.nan if t in (3, 4) else y[0], np.nan if t == 9 else r[0]


@pytest.mark.parametrize(
    ("order", "delay", "rate"), [*itertools.product([0, 2], [0, 2], [None, 1])]
)
def test_a_take_over_continues_from_the_input_and_then_stays(order, delay, rate):
    plants = random_plants(np.random.default_rng(2))[:1]
    tasks = plants.with_integrators("a,c").with_delay(delay).with_order(order)
    tasks = tasks.tracking("a,c", rate=rate, weight=0.5).with_saturation(9)
    K = 0.1 * np.random.default_rng(0).standard_normal(tasks.mask.shape)
    u = np.array([1.5, -2])
    x = np.linalg.solve(np.eye(5) - plants.A[0], plants.B[0] @ u)  # at rest under manual control
    running = tasks.controller(K).start(x, u, x[[0, 2]])
    assert np.array([running.step(x, x[[0, 2]]) for _ in range(5)]) == pytest.approx(
        np.tile(u, (5, 1))
    )
    assert tasks.controller(K).start(x, u, [7, 7]).step(x, [7, 7]) == pytest.approx(u)


def test_a_take_over_that_must_jump_says_so():
    with pytest.warns(bl.BisimLQRWarning, match="'u1' will jump"):
        tank().controller(2).start([1], [3])
    with pytest.raises(bl.InvalidOptionError, match="u must hold one number"):
        tank().controller(2).start([1])


@pytest.fixture(scope="module")
def robots():
    tasks = bl.sample(bl.load_model(DATA.parent / "equations" / "robot_by_hand.toml"), 2, rng=0)
    return tasks.tracking(tasks.state_names[2], rate=20).with_saturation(7.4), bl.optimize(
        tasks, starts=1
    ).gain


def test_a_robot_follows_a_speed_though_its_position_is_a_state(robots):
    tasks, K = robots
    x, _ = bl.simulate(tasks, K, [0] * 4, 3000, set_points=5)
    assert x[:, -1, 1:4] == pytest.approx(np.tile([0, 5, 0], (len(tasks), 1)), abs=1e-6)
    assert x[:, -1, 0] == pytest.approx(150, abs=2)
    [response] = bl.assess(tasks, K, set_points=5).step_responses
    assert response.overshoots == pytest.approx(x[..., 2].max(axis=1) / 5 - 1, abs=1e-3)
    assert not response.steady_errors.any()
    late = [0.01 * (np.flatnonzero(abs(one / 5 - 1) > 0.02)[-1] + 1) for one in x[..., 2]]
    assert response.settling_times == pytest.approx(late, abs=0.03)


@needs_cc
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_position_s_target_waits_while_the_speed_is_out_of_reach(tmp_path, dtype):
    cart = bl.Task.from_continuous([[0, 1], [0, -1]], [0, 1], 1, 1, dt=0.1)
    tasks = bl.TaskSet([cart]).tracking("x2").with_saturation(2)
    controller = tasks.controller(bl.optimize(tasks).gain)
    (step, reset), x = compiled(tmp_path, controller, dtype), np.array([40.0, 0])
    running, _ = controller.start(x, [0], [0]), reset(x, [0], [0])
    for t in range(400):
        u = running.step(x, r := [5 if t < 200 else 1])
        assert step(x, r) == pytest.approx(u, abs=1e-3)
        x = cart.A @ x + cart.B @ u
    assert x[1] == pytest.approx(1, abs=1e-3)  # with nothing left to catch up


def test_set_points_are_inputs_of_the_python_control_system(robots):
    for tasks, K in (
        (robots[0].tracking(robots[0].state_names[2]).with_saturation(1e9), robots[1]),
        (
            tank().with_integrators("level").with_delay(1).tracking("level", weight=0.4),
            [2, 0.3, 0.1],
        ),
    ):
        controller = tasks.controller(K)
        system, running = controller.to_control(set_points=True), controller.start()
        given = np.random.default_rng(0).standard_normal((system.ninputs, 9))
        found = control.forced_response(system, U=given, squeeze=False).outputs[0]
        assert found == pytest.approx([running.step(one[:-1], one[-1:]).item() for one in given.T])
        assert system.input_labels[-1].startswith("r_")


def test_the_trials_cover_a_limit_on_the_rate():
    pendulum = bl.sample("pendulum", 1, rng=0).with_saturation(None, rate=1)
    assert "runs away" in " ".join(str(bl.assess(pendulum, bl.optimize(pendulum).gain)).split())
    slow = tank().with_integrators("level").tracking("level", rate=0.01).with_saturation(5, rate=9)
    assert "trial run" not in str(bl.assess(slow, [2, 0.3]))


def trims():
    """Tanks that need the flow 10 + level², linearised at three levels."""
    points = [{"level": h, "u1": 10 + h * h} for h in (1.0, 2, 4)]
    tasks = bl.TaskSet(tank(operating_point=point)[0] for point in points)
    return tasks.scheduled({"h": [1, 2, 4]}, 0).with_saturation("5:30")


def test_the_header_says_which_set_point_stands_for_a_parameter(tmp_path):
    bl.save_gain(trims().tracking("level").controller(2), path := tmp_path / "law.h")
    assert 'set point of "level", which is also "h", from 1.0 to 4.0\n' in path.read_text()


def test_a_step_s_heading_names_the_ramp_and_the_limited_rate():
    tasks = tank().tracking("level", rate=0.25).with_saturation(9, rate=4)
    text = " ".join(str(bl.assess(tasks, 2, set_points=3)).split())
    assert "with 'u1' from -9 to 9. The set point is ramped at 0.25 per unit of time." in text
    assert "The rate of 'u1' is limited." in text


def test_trims_are_interpolated_and_a_set_point_stands_for_its_parameter(tmp_path):
    running = trims().controller(2).start()
    assert [running.step([h], values=[h]).item() for h in (1, 3, 4)] == [11, 20, 26]
    assert [running.step([np.nan], values=[h]).item() for h in (1, np.nan)] == [11, 17]
    tasks = trims().with_delay(2).tracking("level")
    assert tasks.controller([2, 0, 0]).start().step([2.5], [3]) == 21
    x, u = bl.simulate(tasks, [2, 0.1, 0.1], [[1], [2], [4]], 5)
    assert [*x[:, -1, 0], *u[:, -1, 0]] == pytest.approx([1, 2, 4, 11, 14, 26])
    bl.save_gain(trims().controller(2), tmp_path / "gain.json")
    assert json.loads((tmp_path / "gain.json").read_text())["format_version"] == 4
    assert "'task 1' cannot rest" in str(bl.assess(trims().with_saturation("12:30"), 2))


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda: tank().tracking("level", rate=0), "rates of the tracked signals must be positive"),
        (lambda: tank().with_saturation(1, rate=[1, 2]), "rates of the inputs"),
        (lambda: tank().with_feedforward("h"), "have none"),
        (lambda: trims().with_feedforward("wind"), "no parameter 'wind'"),
        (lambda: trims().tracking("level").controller(2).start().step([1]), "set_points must"),
        (lambda: tank(operating_point={"level": 1}), "also needs 'u1'"),
        (lambda: tank().controller(1).to_control(set_points=True), "no set points"),
    ],
)
def test_what_makes_no_sense_is_refused(change, text):
    with pytest.raises(bl.BisimLQRError, match=text):
        change()
