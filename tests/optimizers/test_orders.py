"""Designing controllers with states of their own."""

import json

import attrs
import numpy as np
import pytest
import scipy.linalg
from structures import random_plants

import bisimlqr as bl
from bisimlqr.lqr.realization import balanced_lqg
from bisimlqr.lqr.riccati import own_optima
from cases import DATA, ROOT

REFERENCE = json.loads((ROOT / "tests" / "data" / "dynamic.json").read_text())
DOYLE, MASSES, DRIVES, ROBOTS = (
    bl.TaskSet(bl.Task(**task) for task in case["tasks"]) for case in REFERENCE
)
DESIGNS = [
    pytest.param(
        case,
        design,
        id=f"{case['name']}, {design['order']}, {design.get('requiring')}",
        marks=[] if k == 0 else [pytest.mark.slow],
    )
    for case in REFERENCE
    for k, design in enumerate(case["designs"])
]


@pytest.mark.sweep
@pytest.mark.parametrize(("case", "design"), DESIGNS)
def test_the_reference_design_is_reached(case, design):
    tasks = bl.TaskSet(bl.Task(**task) for task in case["tasks"]).with_order(design["order"])
    if limits := design.get("requiring"):
        tasks = tasks.requiring(**limits)
    run = bl.optimize(tasks)
    assert run.costs[-1].mean() <= (1 + 1e-4) * design["least_mean_cost"]
    assert run.status is bl.Status.CONVERGED


@pytest.mark.slow
def test_the_cost_is_that_of_a_long_noisy_run():
    rng, steps, runs = np.random.default_rng(0), 3000, 1000
    found = bl.analyze(ROBOTS.with_order(2))
    A, B, C, D = found.controller.state_space()
    for plant, cost in zip(ROBOTS[:2], found.costs, strict=False):
        x, xi, total = np.zeros((4, runs)), np.zeros((2, runs)), 0.0
        spreads = [np.sqrt(X.diagonal())[:, None] for X in (plant.noise, plant.sigma0)]
        for t in range(steps):
            y = plant.C @ x + spreads[0] * rng.standard_normal((3, runs))
            u, xi = C @ xi + D @ y, A @ xi + B @ y
            if t >= steps // 3:
                total += np.vdot(x, plant.Q @ x) + np.vdot(u, plant.R @ u)
            x = plant.A @ x + plant.B @ u + spreads[1] * rng.standard_normal((4, runs))
        assert total / (2 * steps // 3 * runs) == pytest.approx(cost, rel=0.02)


def test_the_flexible_beam_reaches_the_published_figure():
    a = np.array([0.09877, -0.309, -0.891, 0.5878, 0.7071, -0.8091])
    A = scipy.linalg.block_diag(*([[0, 1], [-w * w, -0.1 * w]] for w in np.arange(1, 7) ** 2))
    B = np.kron(a, [0, 1])[:, None]
    more = {"sigma0": B @ B.T, "C": B.T, "noise": 0.01 / 0.001}
    beam = bl.Task.from_continuous(A, B, B @ B.T, 0.001, dt=0.001, cost="integral", **more)
    found = bl.analyze(bl.TaskSet([beam]).with_order(2))
    assert np.sqrt(found.mean_cost) == pytest.approx(0.478, rel=0.01)


@pytest.mark.sweep
@pytest.mark.parametrize("noise", [0, [0.3, 1, 0.1]])
def test_a_higher_order_never_costs_more(noise):
    tasks = random_plants(np.random.default_rng(2), outputs=True).with_noise(noise)
    found = [bl.analyze(tasks.with_order(order)) for order in range(3)]
    assert found[0].mean_cost > found[1].mean_cost > found[2].mean_cost
    for one in found:
        ladder = [one.costs, one.optimal_costs, one.lqg_costs, one.state_feedback_costs]
        assert (np.diff(ladder, axis=0) <= 1e-9 * one.costs).all()


def test_the_states_are_balanced_and_units_change_nothing():
    x = np.array([1e3, 1e-2])
    scaled = bl.TaskSet(
        attrs.evolve(
            task,
            A=task.A * x[:, None] / x,
            B=task.B * x[:, None],
            C=100 * task.C / x,
            Q=task.Q / x / x[:, None],
            sigma0=task.sigma0 * x * x[:, None],
            noise=1e4 * task.noise,
        )
        for task in DOYLE
    )
    ours, theirs = (bl.optimize(tasks.with_order(2)).gain for tasks in (DOYLE, scaled))
    np.testing.assert_allclose(theirs * [100, 1, 1], ours, rtol=1e-6)
    loops = bl.evaluate(DOYLE.with_order(2), ours)
    moved, felt = (X[:, 2:, 2:].mean(axis=0) for X in (loops.sigma, loops.P))
    np.testing.assert_allclose(moved, np.diag(felt.diagonal()), atol=1e-9 * felt.max())


def test_minimax_lowers_the_worst_ratio():
    mean, worst = (
        bl.analyze(DRIVES.with_order(1), optimizer=name) for name in ("newton", "minimax")
    )
    assert worst.ratios.max() < 0.95 * mean.ratios.max()
    assert bl.verify(worst)


def test_groups_get_controllers_of_their_own():
    one, two = bl.partition_path(DRIVES.with_order(1), 2)
    assert one.mean_cost == pytest.approx(REFERENCE[2]["designs"][0]["least_mean_cost"], rel=1e-6)
    assert two.mean_cost < 0.98 * one.mean_cost
    assert bl.verify(two)
    assert bl.assess(DRIVES, two.controller).stable.all()


def test_the_text_gives_the_poles_and_zeros_and_an_unstable_controller():
    text = " ".join(str(bl.assess(DOYLE.with_order(1), [[2, -3], [-0.5, -1.25]])).split())
    assert "poles are at z = 1.25, and its zeros at 2." in text
    assert "unstable by itself (spectral radius 1.25)" in text
    assert "unstable by itself" not in str(bl.assess(DOYLE.with_order(1), [[2, -3], [-0.5, -0.9]]))


def test_a_fleet_without_a_static_gain_is_told_of_the_order():
    with pytest.raises(bl.StabilizationError, match="--order"):
        bl.optimize(DOYLE)


def test_an_edited_lqg_cost_is_rejected(tmp_path):
    bl.save_analysis(bl.analyze(DOYLE.with_order(1)), path := tmp_path / "result.json")
    assert bl.verify(bl.load_analysis(path))
    document = json.loads(path.read_text())
    assert document["format_version"] == 3
    document["lqg_costs"][1] *= 1.0001
    path.write_text(json.dumps(document))
    assert "LQG cost of 'task 2'" in str(bl.verify(bl.load_analysis(path)))


@pytest.mark.parametrize("deviations", [0, [0.3, 0.1]])
def test_the_lqg_start_is_optimal_where_a_state_is_integrated_but_not_measured(deviations):
    # The speed does not show the position, so the filter must read that from its sum.
    cart = bl.Task([[1, 0.2], [0, 0.9]], [0.02, 0.2], 1, 1, dt=0.2)
    tasks = bl.TaskSet([cart]).measuring("x2").with_integrators("x1").with_noise(deviations)
    full, [gain] = balanced_lqg(tasks, own_optima(tasks))
    start = bl.evaluate(full, gain)
    best = bl.optimize(full, initial_gain=gain)
    assert start.costs == pytest.approx(best.costs[-1], rel=1e-7)
    assert start.costs >= start.lqg_costs


def test_a_state_that_is_fed_but_not_used_adds_nothing_to_the_gap():
    tasks = bl.TaskSet([bl.Task(0.5, 1, 1, 1)])
    [[best]] = bl.optimize(tasks).gain
    point = bl.evaluate(tasks.with_order(1), [[best, 0], [5e-4, 0]])
    assert point.gaps < 1e-12


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_useless_state_stays_well_inside_the_circle(order):
    tasks = bl.load(DATA / "spare_state.json").with_delay(1)
    static, found = (
        bl.analyze(one, optimizer="minimax") for one in (tasks, tasks.with_order(order))
    )
    assert bl.evaluate(found.tasks, found.gain).radii.max() < 0.97
    assert found.ratios.max() <= (1 + 1e-6) * static.ratios.max()
    assert bl.verify(found)
