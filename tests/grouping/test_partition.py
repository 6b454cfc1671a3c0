import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import bisimlqr as bl
from cases import PLANTS, each_reference, needs_plants, opposed, reference_tasks


def assert_consistent(found):
    assert list(dict.fromkeys(found.labels.tolist())) == list(range(found.n_groups))
    for group, gain in enumerate(found.gains):
        members = found.labels == group
        assert_allclose(bl.evaluate(found.tasks[members], gain).costs, found.costs[members], 1e-12)
    assert np.isfinite(found.costs).all()


@each_reference
def test_reference(case):
    found = bl.partition(reference_tasks(case), 2)
    assert found.costs.mean() == pytest.approx(case["least_mean_cost_with_two_gains"], rel=1e-6)
    assert_consistent(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))]
)
def test_the_split_in_two_against_trying_every_split(seed):
    tasks = bl.sample(["pendulum", "unicycle"][seed % 2], 8, rng=seed)
    start = bl.evaluate(tasks, bl.optimize(tasks).gain)

    def total(members):
        return bl.optimize(tasks[members], initial_gain=start.gain).costs[-1].sum()

    sides = [np.array([False, *side]) for side in itertools.product([False, True], repeat=7)]
    least = min(total(side) + total(~side) for side in sides[1:])
    assert bl.partition(tasks, 2).costs.sum() <= 1.005 * least


@pytest.mark.sweep
@pytest.mark.parametrize(("n_tasks", "n_groups"), [(10, 10), (60, 4)])
def test_more_groups_never_cost_more_and_a_seed_repeats(n_tasks, n_groups):
    tasks = bl.sample("pendulum", n_tasks, rng=1)
    path = bl.partition_path(tasks, n_groups, rng=5)
    assert [found.n_groups for found in path] == list(range(1, n_groups + 1))
    assert (np.diff([found.costs.mean() for found in path]) < 0).all()
    assert path[0].costs.mean() == pytest.approx(bl.optimize(tasks).costs[-1].mean())
    assert_array_equal(bl.partition(tasks, 3, rng=5).gains, path[2].gains)
    assert_consistent(path[-1])


@pytest.mark.slow
def test_fleets_that_no_single_gain_stabilises():
    assert bl.partition(opposed() * 20, 2).labels.tolist() == [0, 1] * 20
    # 0.5 < B·K < 2.5 is stable, so one gain spans at most a factor of 5 in B.
    ladder = [bl.Task(1.5, b, 1, 1) for b in (1, 4.5, 6, 27, -1, -4.5)]
    assert bl.partition(ladder, 3).labels.tolist() == [0, 0, 1, 1, 2, 2]
    with pytest.raises(bl.StabilizationError, match=r"with 2 gains.*more groups"):
        bl.partition(ladder, 2)


def test_identical_tasks_fill_every_group():
    found = bl.partition([bl.Task(2, 1, 1, 1)] * 14, 13)
    assert_consistent(found)
    assert (found.n_groups, found.worst_ratio) == (13, pytest.approx(1))
    assert "and 1 more" in str(found)
    assert "Group 0" in found._repr_html_()


@pytest.mark.parametrize("max_loss", [0, 5, 40, 1000])
def test_the_fewest_groups_within_a_loss(max_loss):
    path = bl.partition_path(bl.sample("pendulum", 5, rng=0), max_loss=max_loss)
    within = [found.worst_ratio <= 1 + max_loss / 100 + 1e-12 for found in path]
    assert within == [False] * (len(path) - 1) + [True]
    assert_consistent(path[-1])


@needs_plants
def test_a_loss_that_only_the_minimax_gain_keeps_needs_one_group():
    found = bl.partition(bl.load(PLANTS / "bicycle.json"), max_loss=560)
    assert found.n_groups == 1
    assert found.worst_ratio <= 6.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_groups": 3}, "2 tasks cannot fill 3 groups"),
        ({"n_groups": 0}, "at least 1"),
        ({"n_groups": 1.5}, "whole number"),
        ({"max_loss": -1}, "largest loss"),
        ({}, "exactly one"),
        ({"n_groups": 2, "max_loss": 1}, "exactly one"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(bl.InvalidOptionError, match=message):
        bl.partition(opposed(), **options)


def test_the_loss_of_a_restriction_stands_apart_from_that_of_sharing():
    tasks = bl.TaskSet(bl.Task([[a, 1], [0, 0.5]], [0.3, 1], 1, 1) for a in (0.2, 0.8))
    found = bl.partition(tasks.measuring("x1"), 2)
    free = np.array([np.trace(solve_discrete_are(one.A, one.B, one.Q, one.R)) for one in tasks])
    np.testing.assert_allclose(found.state_feedback_costs, free, rtol=1e-10)
    assert f"restriction costs {found.costs.sum() / free.sum() - 1:.1%} against" in str(found)
    assert "restriction" not in str(bl.partition(tasks, 2))
