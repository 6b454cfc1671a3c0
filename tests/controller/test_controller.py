"""A controller as a value: its state space, its files, and plain plants under it."""

import attrs
import control
import numpy as np
import pytest
import scipy.linalg
from structures import COMBINATIONS, VALUES, arguments_for, random_design, sensor_rows

import bisimlqr as bl
from cases import Car, cars

each_combination = pytest.mark.parametrize(("seed", "features"), list(enumerate(COMBINATIONS)))


@pytest.mark.sweep
@each_combination
def test_python_control_closes_the_loop_that_was_designed(seed, features):
    plants, delays, tasks, gain = random_design(features, seed)
    controller, reported = tasks.controller(gain), bl.assess(tasks, gain).poles
    for k in (1, 2):
        plant, names = plants[k], list(controller.sensor_names)
        parts = [
            controller.to_control(*arguments_for(controller, k)),
            control.ss(
                *(plant.A, plant.B, sensor_rows(plant, names), 0, 0.1),
                inputs=["left late", "right late"],
                outputs=names,
            ),
        ]
        for name in "left", "right":
            lag = control.tf([1], [1] + [0] * delays[k], 0.1)
            parts.append(control.ss(lag, inputs=name, outputs=f"{name} late"))
        closed = control.interconnect(parts, inputs="left late", outputs=names[0])
        # The real delay adds poles at 0, so compare the characteristic polynomials.
        ours, theirs = np.poly(reported[k]), np.poly(closed.A)
        np.testing.assert_allclose(theirs, np.pad(ours, (0, 2 * delays[k])), rtol=0, atol=1e-10)


@pytest.mark.sweep
@each_combination
def test_a_controller_survives_its_file_and_shapes_plain_plants(tmp_path, seed, features):
    plants, _, tasks, gain = random_design(features, seed)
    controller, path = tasks.controller(gain), tmp_path / ("K.json", "K.json", "K.mat")[seed % 3]
    bl.save_gain(controller, path)
    again = bl.load_controller(path)
    assert again == controller
    for X, Y in zip(
        *(c.state_space(*arguments_for(c, 1)) for c in (again, controller)), strict=True
    ):
        np.testing.assert_array_equal(X, Y)
    given = plants.scheduled(VALUES) if features >= {"schedule"} else plants
    assert bl.assess(given, again).tasks == tasks
    bl.save(tasks, tmp_path / "fleet.toml")
    assert bl.load(tmp_path / "fleet.toml").controller(gain) == controller
    assert bl.load(tmp_path / "fleet.toml") == tasks


def test_every_function_takes_a_controller_with_plain_plants(tmp_path):
    tasks = cars().measuring("yaw,offset,heading").with_integrators("offset")
    analysis = bl.analyze(tasks)
    bl.save_analysis(analysis, tmp_path / "result.json")
    controller, K = bl.load_controller(tmp_path / "result.json"), analysis.gain
    assert controller == analysis.controller
    assert bl.assess(cars(), controller).stable.all()
    for found in bl.evaluate(cars(), controller), bl.analyze(cars(), gain=controller):
        np.testing.assert_allclose(found.costs, analysis.costs, rtol=1e-12)
    np.testing.assert_array_equal(bl.optimize(cars(), initial_gain=controller).gains[0], K)
    x0 = [1, 0, 0, 0]
    np.testing.assert_array_equal(
        bl.simulate(cars(), controller, x0, 9)[1], bl.simulate(tasks, K, x0, 9)[1]
    )
    assert (bl.closed_loop(cars()[3], controller).A == bl.closed_loop(tasks[3], K).A).all()
    ours, theirs = (
        bl.validate(model, gain, n_samples=5, rng=0).radii
        for model, gain in ((Car(), controller), (Car().shaped_like(tasks), K))
    )
    np.testing.assert_array_equal(ours, theirs)


def test_a_proof_takes_and_gives_a_controller():
    tasks = bl.sample("pendulum", 20, rng=0).with_delay(1)
    narrow = {"length": (0.7, 0.75), "mass": (0.3, 0.31), "q": 0.3, "r": 0.03}
    controller = bl.analyze(tasks, measures=[]).controller
    proof = bl.prove("pendulum", controller, ranges=narrow)
    assert proof.verdict == "proved"
    assert proof.controller == controller


def test_a_controller_for_another_sample_time_warns():
    controller = cars().controller([0.1, 0, 1, 0])
    with pytest.warns(bl.BisimLQRWarning, match="dt = 0.02, but is applied at dt = 0.01"):
        bl.assess(cars(dt=0.01), controller)


def test_a_plain_gain_behind_a_delay_does_not_use_the_memory():
    tasks = bl.TaskSet([bl.Task(0.9, 0.5, 1, 1)]).with_delay(3)
    expected = abs(np.roots([1, -0.9, 0, 0, 0.5 * 0.3])).max()
    assert bl.assess(tasks, 0.3).radii[0] == pytest.approx(expected, rel=1e-12)
    plain = bl.TaskSet([bl.Task(0.9, 0.5, 1, 1)]).controller(0.3)
    assert bl.assess(tasks, plain).radii[0] == pytest.approx(expected, rel=1e-12)


def test_page_i_serves_task_i():
    plants, _, _, gains = random_design({"groups"}, 0)
    expected = abs(np.linalg.eigvals(plants.A - plants.B @ gains)).max(axis=1)
    np.testing.assert_allclose(bl.assess(plants, gains).radii, expected, rtol=1e-12)


def test_each_delay_costs_what_it_costs_alone():
    cross = np.outer([0.3, 0, 0, -0.2, 0], [1, 0.5])
    plants = bl.TaskSet(attrs.evolve(task, N=cross) for task in random_design(set(), 0)[0])
    delays, K = [3, 0, 1, 2], random_design(set(), 1)[3]
    together = bl.assess(plants.with_delay(delays), K)
    costs = bl.evaluate(plants.with_delay(delays), K).costs
    for k, steps in enumerate(delays):
        alone = plants[k : k + 1].with_delay(steps)
        assert costs[k] == pytest.approx(bl.evaluate(alone, K).costs[0], rel=1e-11)
        assert together.radii[k] == pytest.approx(bl.assess(alone, K).radii[0], rel=1e-9)


def test_the_weight_of_an_integrator_is_one_of_the_integral_too(tmp_path):
    P = scipy.linalg.solve_continuous_are([[-1, 0], [1, 0]], [[1], [0]], np.eye(2), 1)
    for dt in 1e-3, 1e-4:
        bl.save([bl.Task.from_continuous(-1, 1, 1, 1, dt=dt, cost="integral")], tmp_path / "a.json")
        tasks = bl.load(tmp_path / "a.json").with_integrators("x1", 1)
        np.testing.assert_allclose(bl.optimize(tasks).gain[0], P[0], rtol=2 * dt)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: cars().with_delay([1, 2]), "one for each of the 8 tasks"),
        (lambda: cars().with_delay([1.5] * 8), "whole number"),
        (lambda: cars().scheduled("speed").controller([0] * 8).state_space(), "'speed'"),
        (lambda: cars().controller([0] * 4).state_space(3), "no schedule"),
        (lambda: cars().controller([0] * 4).state_space(group=1), "below 1"),
        (lambda: bl.assess(cars(), np.zeros((3, 1, 4))), "3 tasks, but the fleet has 8"),
        (
            lambda: bl.assess([bl.Task(0.5, 1, 1, 1)], cars().measuring("yaw").controller(0)),
            "another size",
        ),
        (
            lambda: bl.validate(Car(), cars().with_delay(range(8)).controller([0] * 4)),
            "Give the delay",
        ),
    ],
)
def test_bad_input_names_its_cause(attempt, words):
    with pytest.raises(bl.BisimLQRError, match=words):
        attempt()


def test_bare_numbers_are_no_controller(tmp_path):
    bl.save_gain([1, 2], tmp_path / "K.json")
    with pytest.raises(bl.FileFormatError, match="no record of how that is wired"):
        bl.load_controller(tmp_path / "K.json")


def test_a_controller_does_not_reorder_memory_that_the_fleet_leaves_unmeasured():
    plant = bl.TaskSet([bl.Task(0.9, 0.1, 1, 1)])
    controller = plant.measuring("x1").with_integrators("x1").controller([2, 0.3])
    tasks = plant.with_delay(1).measuring("x1").with_integrators("x1")
    with pytest.raises(bl.InvalidTaskError, match="in the same order"):
        bl.assess(tasks, controller)
