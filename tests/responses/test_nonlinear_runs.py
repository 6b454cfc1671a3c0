"""Simulations, steps and trial runs on nonlinear equations, against SciPy and the compiled C."""

import json

import matplotlib.pyplot as plt
import nonlinear
import numpy as np
import pytest
from headers import COMPILER, compiled
from nonlinear import load, operating_state, run

import bisimlqr as bl
from bisimlqr.cli import main
from bisimlqr.report.steps import plot_steps
from bisimlqr.report.subject import subject_of

needs_cc = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler")


def levitators():
    model = load("levitator")
    values = (0.005, 0.055, 9), (0.008, 0.075, 11), (0.012, 0.06, 10), (0.015, 0.07, 9.5)
    tasks = bl.TaskSet(model.task(dict(zip(model.ranges, row, strict=True))) for row in values)
    return tasks.with_integrators("gap", 1e8).tracking("gap")


SHAPES = {
    "schedule": lambda tasks: tasks.scheduled("height"),
    "table": lambda tasks: tasks.scheduled("height", breakpoints=[0.005, 0.01, 0.015]),
    "delay": lambda tasks: tasks.with_delay(2),
    "feedforward": lambda tasks: tasks.with_feedforward("m"),
    "ramp": lambda tasks: tasks.tracking("gap", rate=0.05),
    "rate limit": lambda tasks: tasks.with_saturation("0:24", rate=1500),
    "groups": lambda tasks: tasks,
}


@needs_cc
@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_a_saved_design_is_simulated_as_scipy_runs_its_header(tmp_path, shape):
    tasks, labels = SHAPES[shape](levitators()), [0, 0, 0, 0]
    if shape == "groups":
        groups = bl.partition(tasks, 2)
        controller, labels = groups.controller, groups.labels
    else:
        controller = tasks.controller(bl.optimize(tasks).gain)
    bl.save(tasks, tmp_path / "fleet.toml")
    bl.save_gain(controller, tmp_path / "gain.json")
    saved = bl.load(tmp_path / "fleet.toml"), bl.load_controller(tmp_path / "gain.json")
    states, inputs = bl.simulate(*saved, {"gap_rate": 0.01}, 60, set_points=0.01)
    step, reset = compiled(tmp_path, controller)
    for k, task in enumerate(tasks):
        reset()
        values, x = task.parameters, operating_state(task) + np.array([0, 0, 0.01])
        queue = [[task.operating_point["volts"]]] * 2 * (shape == "delay")

        def law(_, x, m=values["m"], group=int(labels[k])):
            return step(x, 0.01, m, group)

        x, u = run(nonlinear.levitator, [values] * 60, law, x, 0.001, queue)
        assert (np.abs(states[k, :, :3] - x) < 1e-5 * np.ptp(x, axis=0)).all()
        np.testing.assert_allclose(inputs[k], u, atol=1e-4)


@needs_cc
@pytest.mark.slow
def test_a_controller_with_states_drives_the_robot_at_a_speed(tmp_path):
    model = load("robot")
    tasks = bl.TaskSet(model.task({"m": m, "l": h}) for m, h in [(0.5, 0.06), (0.9, 0.11)])
    tasks = tasks.tracking("wheel_rate", rate=20)
    controller = tasks.controller(bl.optimize(tasks, starts=1).gain)
    states = bl.simulate(tasks, controller, {"tilt": 0.05}, 150, set_points=8)[0]
    # No sensor reads the speed, so its ramp starts at rest.
    first = [controller.start().step([0, 0, 0], [speed]) for speed in (8, 0.2)]
    assert first[0] == pytest.approx(first[1])
    step, reset = compiled(tmp_path, controller)
    for ours, task in zip(states, tasks, strict=True):
        reset()

        def law(_, x):
            return step([x[0] - x[1], x[2] - x[3], x[3]], 8)

        x = run(nonlinear.robot, [task.parameters] * 150, law, [0, 0.05, 0, 0], 0.01)[0]
        assert (np.abs(ours[:, :4] - x) < 1e-4 * np.ptp(x, axis=0)).all()
    assert bl.assess(tasks, controller, set_points=8).step_responses[
        0
    ].steady_errors == pytest.approx(0, abs=1e-6)


def test_a_car_follows_a_path_of_its_measured_curvature():
    model, bend = load("car"), np.repeat([0, 0.004, 0.01], 10)
    tasks = bl.sample(model, 5, rng=0).with_feedforward("curvature")
    controller = tasks.controller(bl.optimize(tasks).gain)
    fixed = {"m": 1500, "mu": 0.9}
    path = {"curvature": bend} | fixed
    ours = bl.simulate(model.shaped_like(tasks), controller, [0.5, 0, 0, 0], 30, parameters=path)[0]
    running, path = controller.start(), [{"curvature": one} | fixed for one in bend]
    law = lambda t, x: running.step(x, values=bend[t])  # noqa: E731
    np.testing.assert_allclose(
        ours[0], run(nonlinear.car, path, law, [0.5, 0, 0, 0], 0.02)[0], atol=1e-6
    )


def stiff_tanks():
    """Tanks behind a valve that is 10,000 times as fast as a sample, and nonlinear too."""
    model = bl.EquationModel(
        "level' = flow - outlet*sqrt(level)\n1e-5*flow' = valve - flow - 0.1*flow^3",
        input_names=["valve"],
        operating_point={"level": 4},
        ranges={"outlet": (0.4, 0.6)},
        dt=0.1,
    )
    tasks = bl.TaskSet(model.task({"outlet": one}) for one in (0.4, 0.6))
    return tasks.with_integrators("level", 2).tracking("level", weight=1).with_saturation("0:4")


def stiff_tank(x, u, outlet):
    return [x[1] - outlet * np.sqrt(x[0]), 1e5 * (u[0] - x[1] - 0.1 * x[1] ** 3)]


@pytest.mark.slow
def test_the_figures_of_a_stiff_plant_s_step_are_those_of_scipy():
    tasks = stiff_tanks()
    controller = tasks.controller(bl.optimize(tasks).gain)
    (found,) = bl.assess(tasks, controller, set_points=2).step_responses
    task, x = tasks[1], operating_state(tasks[1])
    running = controller.start(x, [task.operating_point["valve"]], [4])
    path = [task.parameters] * 70
    x, u = run(
        stiff_tank, path, lambda _, x: running.step(x, [2]), x, 0.1, method="LSODA", rtol=1e-5
    )
    assert found.size == -2
    assert found.overshoots[1] == pytest.approx((2 - x[:, 0].min()) / 2, abs=1e-3)
    assert found.settling_times[1] == pytest.approx(
        0.1 * np.flatnonzero(abs(x[:, 0] - 2) > 0.04)[-1], abs=0.3
    )
    assert (found.peak_inputs[1], found.steady_errors[1]) == (0, 0)
    assert found.clipped_times[1] == pytest.approx(0.1 * (u == 0).sum())


def one_state(equation, limit=None, **more):
    model = bl.EquationModel(
        equation, input_names=["u"], operating_point={"x": 1}, ranges={"a": (1, 2)}, dt=0.1, **more
    )
    tasks = bl.TaskSet(model.task({"a": a}) for a in (1, 2)).tracking("x")
    return tasks.with_saturation(limit) if limit else tasks


@pytest.mark.slow
def test_linear_equations_do_not_depart_and_a_curved_one_does_by_the_square_of_the_step():
    def departure(equation, r):
        tasks = one_state(equation).with_integrators("x")
        return bl.assess(tasks, [3, 4], set_points=r).step_responses[0].departures.max()

    assert departure("x' = u - a*x", 3) < 1e-3
    shares = [departure("x' = u - a*x^2", r) for r in (1.05, 1.1)]
    assert shares[1] / shares[0] == pytest.approx(2, rel=0.05)


@pytest.mark.slow
def test_the_largest_step_recovers_in_scipy_and_the_next_does_not():
    model = load("robot")
    tasks = bl.TaskSet([model.task({"m": 0.9, "l": 0.11})]).tracking("wheel_rate")
    controller = tasks.controller(bl.optimize(tasks, starts=1).gain)
    assessment = bl.assess(tasks, controller, set_points=5)

    def tilt(speed):
        running = controller.start()

        def law(_, x):
            return running.step([x[0] - x[1], x[2] - x[3], x[3]], [speed])

        path = [tasks[0].parameters] * 150
        return np.abs(run(nonlinear.robot, path, law, np.zeros(4), 0.01)[0][:, 1]).max()

    (found,) = assessment.step_responses
    assert found.failed_step / found.largest_step == pytest.approx(2**0.5)
    assert tilt(found.largest_step) < 1 < np.pi < tilt(found.failed_step)
    assert "found by trial, and not proved" in " ".join(str(assessment).split())


def test_a_trial_finds_what_only_the_equations_show():
    def warnings(equation):
        return " ".join(bl.assess(one_state(equation, "-3:3"), 2)._review.warnings)

    assert not warnings("x' = u - a*(x - 1)")
    assert "runs away" in warnings("x' = u - a*(x - 1) + (x - 1)^3")


def test_a_limit_of_0_is_not_blamed_where_signals_are_absolute():
    tasks = one_state("x' = u - a*x + (x - 1)^3", "0:4")
    [warning] = [one for one in bl.assess(tasks, 2)._review.warnings if "runs away" in one]
    assert warning.endswith("see whether your plant can meet a disturbance so large.")


def test_a_cone_that_drains_slowly_does_not_chatter():
    equations = "(0.05 + 0.2*level^2)*level' = flow/1000 - a*sqrt(level)"
    about = {"operating_point": {"level": 0.4}, "ranges": {"a": (0.001, 0.002)}, "dt": 1}
    model = bl.EquationModel(equations, input_names=["flow"], **about)
    tasks = bl.TaskSet([model.task({"a": 0.0017})]).with_saturation("0.2:4.5")
    assert not bl.assess(tasks, 9)._review.warnings


def test_without_an_integrator_a_plant_rests_beside_its_operating_point():
    # The controller gives u = 1.5 - 2(x - 1), so a = 1 rests at x = 3.5/3.
    found = bl.assess(one_state("x' = u - a*x"), 2)
    assert "'x' off by 0.167" in " ".join(found._review.notes)
    assert bl.simulate(found.tasks, 2, {}, 100)[0][:, -1, 0] == pytest.approx([3.5 / 3, 3.5 / 4])


def test_the_steps_of_trims_are_absolute_and_follow_the_linear_plants(tmp_path, capsys):
    def fleet(*points):
        plants = zip((0.8, 0.9), points, strict=True)
        tasks = bl.TaskSet(bl.Task(a, 0.1, 1, 1, dt=1, operating_point=p) for a, p in plants)
        return tasks.with_integrators("x1").tracking("x1")

    bl.save(fleet({"x1": 5, "u1": 20}, {"x1": 7, "u1": 30}), path := tmp_path / "trims.toml")
    arguments = ["assess", str(path), "--gain", "3 0.5", "--json", "--set-points"]
    assert main([*arguments, "6"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["step_responses"]
    assert (found["origins"], found["steady_errors"]) == ([[5], [7]], [0, 0])
    assert found["peak_inputs"][0][0] >= 22
    assert found["peak_inputs"][1][0] <= 29
    assert main([*arguments, "0.5"]) == 0
    assert "0.5 lies outside the plants' operating points" in " ".join(
        capsys.readouterr().err.split()
    )


@pytest.mark.parametrize(
    ("x0", "text"), [({"y": 1}, "no state 'y'"), ({"x": [1, 2]}, "start of 'x'")]
)
def test_a_bad_start_is_refused(x0, text):
    with pytest.raises(bl.BisimLQRError, match=text):
        bl.simulate(one_state("x' = u - a*x"), 2, x0, 3)


@needs_cc
@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("levitator", 0.08), ("reactor", 0.06)])
def test_a_header_in_float_follows_a_ramp_at_every_corner(tmp_path, name, most):
    overshoot, error = nonlinear.ramp_figures(tmp_path, name, 1)
    assert overshoot < most
    assert error < 1e-3


@needs_cc
@pytest.mark.slow
def test_a_measured_curvature_keeps_a_car_in_its_lane(tmp_path):
    blind, fed = (
        nonlinear.lane_offset(tmp_path, feedforward=one, integrator=False) for one in (False, True)
    )
    assert fed[0] < blind[0] / 5


@pytest.mark.slow
def test_the_page_draws_the_absolute_steps_beside_the_linearised_ones(tmp_path):
    found = bl.assess(
        one_state("x' = u - a*x^2", "0:9").with_integrators("x"), [3, 4], set_points=2
    )
    axes = plot_steps(subject_of(found), found.step_responses[0])
    lines = [line for line in axes[0].lines if len(line.get_ydata()) > 2]
    assert sorted(line.get_linestyle() == ":" for line in lines) == [False, False, True, True]
    for line in lines:
        assert line.get_ydata()[[0, -1]] == pytest.approx([1, 2], abs=0.03)
    plt.close(axes[0].figure)
    bl.report.write_html(found, tmp_path / "page.html")
    assert "found by trial, and not proved" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.slow
def test_a_slow_tail_is_leapt_over_and_keeps_its_figures():
    tasks = one_state("x' = u - a*x^2").with_integrators("x").tracking("x", weight=0.5)
    (found,) = bl.assess(tasks, [3, 0.1], set_points=1.5).step_responses
    x = bl.simulate(tasks, [3, 0.1], [[1, 5], [1, -5]], 3600, set_points=1.5)[0][..., 0]
    settled = 0.1 * (np.abs(x - 1.5) > 0.01).cumsum(axis=1).argmax(axis=1)
    assert settled.min() > 100
    assert found.settling_times == pytest.approx(settled, rel=0.02)


def test_a_path_beyond_the_schedule_is_warned_of_once():
    model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0, 1)})
    tasks = bl.TaskSet(model.task({"a": a}) for a in (0.2, 0.5)).scheduled("a")
    with pytest.warns(bl.BisimLQRWarning, match="extrapolated") as given:
        bl.simulate(model, tasks.controller([0.3, 0.1]), 1, 4, parameters={"a": [0, 1]})
    assert len(given) == 1
