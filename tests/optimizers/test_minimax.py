import numpy as np
import pytest

import bisimlqr as bl
from cases import PLANTS, each_reference, needs_plants, reference_tasks


@each_reference
def test_reference(case):
    analysis = bl.analyze(reference_tasks(case), optimizer="minimax")
    assert analysis.trajectory.status is bl.Status.CONVERGED
    assert analysis.ratios.max() == pytest.approx(case["least_worst_ratio"], rel=1e-6)
    worst = (analysis.trajectory.costs / analysis.optimal_costs).max(axis=1)
    assert (np.diff(worst) < 0).all()
    for bounds in analysis.bounds.values():
        assert (bounds.sharp >= analysis.gaps).all()


@needs_plants
@pytest.mark.parametrize(("name", "limit"), [("bicycle", 6.58), ("f4e", 1.036)])
def test_published_fleets(name, limit):
    tasks = bl.load(PLANTS / f"{name}.json")
    assert bl.evaluate(tasks, bl.optimize(tasks, "minimax").gain).ratios.max() <= limit


def test_identical_tasks_reach_their_own_optimum():
    tasks = [bl.Task(2, 1, 1, 1)] * 3
    gain = bl.optimize(tasks, "minimax", initial_gain=1.001).gain
    assert gain.item() == pytest.approx((1 + 5**0.5) / 2, rel=1e-5)


def test_a_task_that_could_cost_nothing_is_refused():
    with pytest.raises(bl.InvalidTaskError, match="own best cost of 'free' is 0"):
        bl.optimize([bl.Task(0.5, 1, 1, 1), bl.Task(0.5, 1, 0, 1, name="free")], "minimax")
