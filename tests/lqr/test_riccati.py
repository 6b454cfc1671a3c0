import json
import re

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from properties.oracles import Plant

import bisimlqr as bl
from cases import DATA, published

TURN = np.array([[0.6, -0.8], [0.8, 0.6]])


@pytest.mark.parametrize("plant", published("darex"), ids=lambda plant: plant["name"])
def test_each_darex_plant_is_solved_or_rightly_refused(plant):
    matrices = [np.array(plant[key]) for key in "ABQR"]
    if "singular R" in plant["name"]:
        with pytest.raises(bl.InvalidTaskError, match="must be positive"):
            bl.Task(*matrices)
        return
    analysis = bl.analyze([bl.Task(*matrices)])
    X = np.array(plant["X"]) if "X" in plant else scipy.linalg.solve_discrete_are(*matrices)
    assert_allclose([analysis.costs[0], analysis.optimal_costs[0]], np.trace(X), rtol=1e-8)
    assert analysis.radii[0] < 1
    assert bl.verify(analysis)


@pytest.mark.parametrize(
    ("A", "B", "Q", "why"),
    [
        (1.1 * np.eye(2), [1, 1], 1, "no input reaches its mode at z = 1.1"),
        (TURN @ np.diag([2, 0.5]) @ TURN.T, TURN @ [0, 1], 1, "no input reaches its mode at z = 2"),
        (1, 0, 1, "no input reaches"),
        (1, 1, 0, "no weight on its mode at z = 1"),
        (TURN, [0, 1], 0, r"no weight on its mode at z = 0.6.0.8j"),
        (TURN @ [[1, 1], [0, 1]] @ TURN.T, [0, 1], TURN @ np.diag([0, 1]) @ TURN.T, "no weight"),
    ],
)
def test_a_task_without_a_stabilising_optimum_says_why(A, B, Q, why):
    tasks = [bl.Task(A, B, Q, 1, name="odd")]
    with pytest.raises(bl.InvalidTaskError, match=f"'odd' has no stabilising optimum.*{why}"):
        bl.analyze(tasks)


def test_an_unstable_mode_that_q_ignores_is_mirrored():
    # P = A² − 1 solves the scalar equation with Q = 0, and the pole moves from A to 1/A.
    analysis = bl.analyze([bl.Task(2, 1, 0, 1)])
    assert_allclose([analysis.optimal_costs[0], analysis.radii[0]], [3, 0.5])


def test_a_start_that_only_seems_stable_gives_way_to_the_next():
    """One input and three poles within 5e-6 of -1. SciPy's last try there has entries of 1e14."""
    data = json.loads((DATA / "hardly_reachable.json").read_text())
    K = data.pop("K")
    task = bl.Task(**data)
    analysis = bl.analyze([task], gain=K, measures=[])
    error = abs(analysis.optimal_costs[0] / float(Plant.of(task).least_cost(K)) - 1)
    # About five digits survive here, and the accuracy note must say so.
    stated = re.search(r"moves the cost .* up to (\S+) of", " ".join(analysis.notes))
    assert error < 10 * float(stated[1] if stated else 1e-6) < 1e-3
