import pickle

import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.optimizers.stabilization import search_stabilizing
from bisimlqr.optimizers.starting_points import StartingPoints
from bisimlqr.testing.examples import Source, fleet
from cases import opposed


def test_annealing_finds_a_narrow_window():
    # |2 − K| < 1 and |2 − 2.99·K| < 1 leave only 1 < K < 1.00334.
    gain = bl.stabilize([bl.Task(2, 1, 1, 1), bl.Task(2, 2.99, 1, 1)])
    assert 1 < gain.item() < 3 / 2.99


def test_a_few_hard_tasks_in_a_large_fleet():
    tasks = bl.sample("pendulum", 500, rng=0)
    stages = []
    gain = bl.stabilize(tasks, progress=lambda *report: stages.append(report))
    assert np.abs(np.linalg.eigvals(tasks.A - tasks.B @ gain)).max() < 1
    assert stages[0][:2] == ("stabilize", 0)


def test_later_starts_succeed_where_the_first_fails():
    tasks, _ = fleet(Source.seeded(175, mild=False), n_tasks=3)
    with pytest.raises(bl.StabilizationError):
        search_stabilizing(StartingPoints.of(tasks, own_optima(tasks)), n_starts=1)
    assert bl.evaluate(tasks, bl.stabilize(tasks)).stable


def test_the_odd_one_out_is_named():
    crowd = [bl.Task(1.5, 1 + 0.01 * k, 1, 1) for k in range(12)]
    with pytest.raises(bl.StabilizationError, match="with 'pull', 'task"):
        bl.stabilize([*crowd, opposed()[1]])


def test_a_conflict_is_reported_with_the_best_radius():
    tasks = [bl.Task(0.1, 0.01, 1, 1, name="bystander"), *opposed()]
    with pytest.raises(bl.StabilizationError, match=r"radius of 1\.5 .*partition") as caught:
        bl.stabilize(tasks)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.radius == pytest.approx(1.5, abs=1e-4)
    assert set(error.conflicts) == {"push", "pull"}
    assert "bystander" not in str(error)
