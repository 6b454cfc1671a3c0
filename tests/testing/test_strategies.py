import numpy as np
import pytest
from hypothesis import Phase, find, given, settings, strategies as st

import bisimlqr as bl
from bisimlqr.testing import covariances, fleets, tasks


@given(fleets() | fleets(n_states=7))
def test_the_gain_stabilises_its_fleet(fleet):
    members, K = fleet
    assert np.abs(np.linalg.eigvals(members.A - members.B @ K)).max() < 1


@given(fleets(n_tasks=5, n_states=3, n_inputs=2, mild=True))
def test_a_mild_fleet_has_the_size_asked_for(fleet):
    members, K = fleet
    assert members.B.shape == (5, 3, 2)
    assert bl.evaluate(members, K).radii.max() < 0.94
    assert np.linalg.eigvalsh(members.Q).min() > 1e-3


@given(tasks(n_states=2))
def test_a_task_has_an_optimum(task):
    assert task.n_states == 2
    assert bl.evaluate([task], bl.stabilize([task])).stable


@given(st.integers(1, 5).flatmap(covariances))
def test_a_covariance_can_start_a_task(X):
    task = bl.Task(np.zeros_like(X), np.ones(len(X)), 1, 1, sigma0=X)
    assert np.array_equal(task.sigma0, X)


def reaches(strategy, condition):
    search = settings(max_examples=2000, phases=[Phase.generate])
    return find(strategy, condition, settings=search) is not None


@pytest.mark.parametrize("rank", range(4))
def test_singular_covariances_have_every_rank(rank):
    assert reaches(covariances(3, singular=True), lambda X: np.linalg.matrix_rank(X) == rank)


def defective(F):
    shifted = F - F.trace() / 2 * np.eye(2)
    return np.abs(shifted @ shifted).max() < 1e-12 < 0.1 < np.abs(shifted).max()


HARD = {
    "slow pole": lambda point: point.radii.max() > 1 - 1e-5,
    "deadbeat": lambda point: point.radii.max() < 1e-6,
    "Jordan block": lambda point: point.radii[0] > 0.1 and defective(point.F[0]),
    "complex poles": lambda point: np.linalg.eigvals(point.F[0]).imag.max() > 0.1,
    "unstable plant": lambda point: np.abs(np.linalg.eigvals(point.tasks.A)).max() > 2,
    "huge cost": lambda point: point.costs.min() > 1e7,
    "tiny cost": lambda point: point.costs.max() < 1e-7,
    "unlike units": lambda point: np.linalg.cond(point.tasks.sigma0[0]) > 1e7,
    "identical": lambda point: np.array_equal(*point.gradients[:2]),
    "dense and unequal": lambda point: all(
        np.diff(X, axis=0).all() for X in (point.tasks.Q, point.tasks.R, point.tasks.sigma0)
    ),
}


@pytest.mark.sweep
@pytest.mark.parametrize("condition", HARD.values(), ids=HARD)
def test_fleets_reach_the_hard_cases(condition):
    assert reaches(fleets(n_states=2), lambda fleet: condition(bl.evaluate(*fleet)))


@pytest.mark.parametrize("make", [lambda: fleets(n_tasks=0), lambda: covariances(1.5)])
def test_a_bad_size_is_refused_at_once(make):
    with pytest.raises(bl.InvalidOptionError, match="whole number"):
        make()
