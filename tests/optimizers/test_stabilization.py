import pickle

import attrs
import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.optimizers.stabilization import least_unstable
from bisimlqr.optimizers.starting_points import StartingPoints
from bisimlqr.testing.examples import Source, fleet
from cases import DATA, ROOT, opposed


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
    assert least_unstable(StartingPoints.of(tasks, own_optima(tasks)), n_starts=1)[1].max() > 1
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "least"),
    [
        (6, 330237.67),
        pytest.param(8, 693556.46, marks=pytest.mark.slow),
        pytest.param(10, 1619866.66, marks=pytest.mark.slow),
    ],
)
def test_behind_a_delay_the_start_predicts(delay, least):
    model = bl.load_model(ROOT / "examples" / "bicycle.toml")
    tasks = bl.TaskSet(model.task({"v": v}) for v in (1, 1.5, *range(2, 11))).with_delay(delay)
    found = bl.partition(tasks, 1).costs if delay == 8 else bl.optimize(tasks).costs[-1]
    assert found.mean() == pytest.approx(least, rel=1e-7)


def test_an_unused_state_of_the_controller_is_no_trap():
    [task] = bl.load(DATA / "lead.toml")
    assert bl.evaluate([task], bl.stabilize([task])).stable
    # With the sign of the torque reversed, no gain serves both, but each has one of its own.
    pair = [task, attrs.evolve(task, B=task.B * [-1, 1], name="reversed")]
    with pytest.raises(bl.StabilizationError, match="in conflict"):
        bl.stabilize(pair)
    assert np.isfinite(bl.partition(pair, 2).costs).all()


@pytest.mark.sweep
@pytest.mark.parametrize("search", [bl.stabilize, lambda tasks: bl.partition(tasks, 2)])
def test_tasks_that_fail_alone_are_not_said_to_conflict(search):
    with pytest.raises(bl.StabilizationError, match=r"'task 1' and 'task 2' even alone.*--order"):
        search(bl.load(DATA / "angle_only.toml").measuring("angle"))
