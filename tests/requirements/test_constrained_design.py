"""Designs under requirements, against independent optima and closed forms."""

import json
import runpy

import attrs
import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.optimizers.subproblem import least_sum_of_maxima
from bisimlqr.testing import check_requirement
from cases import DATA, PLANTS, ROOT, cars

REFERENCE = json.loads((ROOT / "tests" / "data" / "requirements.json").read_text())
PENDULUMS = bl.load(ROOT / "examples" / "pendulums.toml")


def fleet_of(case):
    if "tasks" in case:
        return bl.TaskSet(bl.Task(**task) for task in case["tasks"])
    if case["name"] == "jets":
        return bl.TaskSet(runpy.run_path(str(DATA / "fragile_jet.py"))["fleet"])
    if not PLANTS.is_dir():
        pytest.skip("the published plants are absent")
    tasks = bl.load(PLANTS.parent / case["fleet"])
    return tasks.measuring(case["measuring"]) if "measuring" in case else tasks


def assert_met(tasks, gain, limits):
    found = bl.assess(tasks, gain)
    assert found.phase_margins.min() >= limits.get("min_phase_margin", 0)
    assert found.gain_margins.min() >= limits.get("min_gain_margin", 1)
    assert found.damping.min() >= limits.get("min_damping", 0)
    assert found.time_constants.max() <= limits.get("max_time_constant", np.inf)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "case",
    [pytest.param(one, marks=[pytest.mark.slow] * (one["name"] == "jets")) for one in REFERENCE],
    ids=lambda case: f"{case['name']} {case['requiring']}",
)
def test_the_reference_is_met_and_its_cost_reached(case):
    tasks = fleet_of(case)
    run = bl.optimize(tasks.requiring(**case["requiring"]))
    assert run.status == "converged"
    assert_met(tasks, run.gain, case["requiring"])
    assert run.costs[-1].mean() <= (1 + 2e-5) * case["least_mean_cost"]


@pytest.mark.parametrize("optimizer", ["newton", "minimax"])
def test_the_units_of_the_states_change_nothing(optimizer):
    case, x = REFERENCE[8], np.array([1e-4, 1, 3e3, 1e5])
    tasks = fleet_of(case)
    scaled = bl.TaskSet(
        attrs.evolve(
            task,
            A=x[:, None] * task.A / x,
            B=x[:, None] * task.B,
            Q=task.Q / np.outer(x, x),
            sigma0=x**2,
        )
        for task in tasks
    )
    one, other = (bl.optimize(t.requiring(**case["requiring"]), optimizer) for t in (tasks, scaled))
    np.testing.assert_allclose(other.gain * x, one.gain, rtol=1e-6)


def test_closed_forms():
    # The pole is 1 − K, and the peak of |S − 1/2| is 2/(2 − K) − 1/2, at z = −1.
    task = bl.TaskSet([bl.Task(1, 1, 1, 1, dt=0.5)])
    fast = bl.optimize(task.requiring(max_time_constant=0.25))
    assert fast.gain.item() == pytest.approx(1 - np.exp(-2), rel=1e-5)
    assert fast.unconstrained_gain.item() == pytest.approx((5**0.5 - 1) / 2)
    safe = bl.optimize(task.requiring(min_gain_margin=5))
    assert safe.gain.item() == pytest.approx(2 / 5, rel=1e-4)


def two_inputs():
    rng = np.random.default_rng(3)
    A, B = rng.standard_normal((3, 3)) - np.eye(3), rng.standard_normal((3, 2))
    return bl.TaskSet(
        bl.Task.from_continuous(A + 0.2 * rng.standard_normal((3, 3)), b * B, 30, [1, 4], dt=0.1)
        for b in (0.7, 1, 1.4)
    )


@pytest.mark.parametrize("optimizer", ["newton", "minimax"])
@pytest.mark.parametrize(
    "shape",
    [
        lambda tasks: tasks.measuring([0, 2]).with_integrators([0]),
        lambda tasks: tasks.with_delay([0, 1, 1]),
        lambda tasks: tasks.scheduled([1, 2, 4]).masked([[1, 0, 1], [1, 1, 0]]),
    ],
)
def test_with_every_shape_of_controller(shape, optimizer):
    tasks = shape(two_inputs())
    free = bl.optimize(tasks, optimizer, starts=1).gain
    limits = {"min_phase_margin": bl.assess(tasks, free).phase_margins.min() + 2}
    run = bl.optimize(tasks.requiring(**limits), optimizer, initial_gain=free)
    assert_met(tasks, run.gain, limits)
    assert bl.assess(tasks, run.gain).phase_margins.min() < limits["min_phase_margin"] + 0.01
    assert not (run.gain * ~tasks.mask).any()


@pytest.mark.parametrize(
    "limits", [{"max_time_constant": 0.6}, {"min_damping": 0.9}, {"min_phase_margin": 55}]
)
def test_two_like_axes_cost_twice_as_much_as_one(limits):
    def fleet(axes):
        A, B = (np.kron(np.eye(axes), X) for X in ([[0, 1], [1, 0]], [[0], [1]]))
        stiff = np.tile([9, 0], axes)
        tasks = (bl.Task.from_continuous(A, b * B, stiff, 1, dt=0.02) for b in (0.7, 1.3))
        return bl.TaskSet(tasks).requiring(**limits)

    one, two = (bl.optimize(fleet(axes), starts=1) for axes in (1, 2))
    assert not np.array_equal(one.gain, one.unconstrained_gain)
    assert two.costs[-1].mean() <= 2.0001 * one.costs[-1].mean()


def test_a_large_fleet_is_checked_whole():
    tasks = bl.sample(bl.load_model(ROOT / "examples" / "bicycle.toml"), 150, rng=0)
    limits = {"min_phase_margin": 28, "min_damping": 0.25}
    assert_met(tasks, bl.optimize(tasks.requiring(**limits)).gain, limits)


def test_what_cannot_be_met_ends_at_the_closest():
    either = "('task 6' and 'task 2'|'task 2' and 'task 6')"  # they tie
    with pytest.warns(bl.BisimLQRWarning, match=r"at least 30 .* by " + either + r".* 22\.6"):
        run = bl.optimize(PENDULUMS.requiring(min_phase_margin=30))
    assert run.status is bl.Status.UNMET
    assert bl.assess(PENDULUMS, run.gain).phase_margins.min() == pytest.approx(22.7, abs=0.05)


def test_the_verdict_is_not_the_optimisers():
    class Claims(bl.Optimizer):
        def steps(self, start):
            yield start
            return bl.Status.CONVERGED

    with pytest.warns(bl.BisimLQRWarning, match="requirements"):
        assert bl.optimize(PENDULUMS.requiring(min_phase_margin=22), Claims()).status == "unmet"
    assert bl.optimize(PENDULUMS.requiring(min_phase_margin=1e-3), Claims()).status == "converged"


def test_a_requirement_that_does_not_bind_changes_nothing():
    tasks = cars()
    assert np.array_equal(
        *(bl.optimize(t).gain for t in (tasks, tasks.requiring(min_damping=0.01)))
    )


@pytest.mark.parametrize(
    "limits",
    [
        {"min_phase_margin": 100},
        {"min_phase_margin": "30"},
        {"min_gain_margin": 0.5},
        {"min_damping": 1},
        {"max_time_constant": 0},
        {"max_time_constant": np.nan},
    ],
)
def test_nonsense_is_refused(limits):
    with pytest.raises(bl.InvalidOptionError, match="must be a number above"):
        PENDULUMS.requiring(**limits)


@pytest.mark.slow
def test_groups_meet_what_one_gain_cannot():
    tasks = PENDULUMS.requiring(min_phase_margin=30)
    with pytest.raises(bl.StabilizationError, match=r"reaches 22\.6.*more groups"):
        bl.partition(tasks, 1)
    groups = bl.partition(tasks, 2)
    assert_met(PENDULUMS, groups, {"min_phase_margin": 30})
    np.testing.assert_array_equal(groups.optimal_costs, bl.partition(PENDULUMS, 1).optimal_costs)


@pytest.mark.slow
def test_groups_say_when_a_task_is_beyond_help():
    with pytest.raises(bl.StabilizationError, match="Even alone"):
        bl.partition(PENDULUMS[:2].requiring(min_phase_margin=89.9), 2)
    with pytest.raises(bl.StabilizationError, match="even with a gain of its own"):
        bl.partition(PENDULUMS[:2].requiring(min_phase_margin=55), max_loss=0.1)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("name", ["min-phase-margin", "min-damping", "max-time-constant"])
def test_the_built_in_ones_conform(name):
    check_requirement(name, max_examples=8)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda c, k, g: (c, k, 1.05 * g), "gradients of its values"),
        (lambda c, k, g: (c, k[::-1], g), "index of its task"),
        (lambda c, k, g: (c, k + 1, g), "indices of their k tasks"),
        (lambda c, k, g: (c, k), "must give k numbers"),
        (lambda c, k, g: ([], [], []), "smooth values"),
    ],
)
def test_the_check_finds_slips(slip, words):
    class Slips(bl.Requirement):
        def constraints(self, point):
            costs = point.costs
            return slip(
                np.log(costs), np.arange(len(costs)), point.gradients / costs[:, None, None]
            )

    with pytest.raises(AssertionError, match=words):
        check_requirement(Slips(), max_examples=2)


@pytest.mark.parametrize("seed", range(20))
def test_the_subproblem_has_no_duality_gap(seed):
    rng = np.random.default_rng(seed)
    slopes, values = (
        rng.standard_normal((6, 1 + seed % 7))[rng.integers(6, size=12)],
        rng.standard_normal(12),
    )
    groups, totals = np.arange(12) % 2, np.array([1, 10 ** rng.uniform(-2, 3)])
    u = least_sum_of_maxima(values, slopes, groups, totals)
    z = -u @ slopes
    primal = z @ z / 2 + totals @ (values + slopes @ z).reshape(-1, 2).max(axis=0)
    assert u.min() >= 0
    np.testing.assert_allclose(np.bincount(groups, u), totals)
    assert primal == pytest.approx(u @ values - z @ z / 2, abs=1e-7 * totals.sum())


@pytest.mark.slow
@pytest.mark.parametrize("limit", [4, 4.3, 4.9])
def test_a_design_leaves_room_for_rounding_to_float(tmp_path, limit):
    tasks = bl.load(DATA / "rounded.json").with_delay(1).scheduled([4, 6, 8, 10])
    tasks = tasks.requiring(max_time_constant=limit)
    found = bl.analyze(tasks)
    bl.save_gain(found.controller, tmp_path / "gain.h", dtype="float32")
    assert bl.verify(found)
    # Whichever way each entry is rounded, and yet the limit binds.
    for signs in np.random.default_rng(0).choice([-1, 1], (20, *found.gain.shape)):
        loops = tasks.A - tasks.B @ (found.gain * (1 + 2.0**-24 * signs)) @ tasks.C
        slowest = -0.05 / np.log(abs(np.linalg.eigvals(loops)).max())
        assert 0.998 * limit < slowest <= limit
