import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.testing import check_backend, check_bisim_solver, check_lyapunov_solver

SOLVER = bl.ClosedFormSdp(backend="numba")


def test_conformance():
    check_backend("numba")
    check_bisim_solver(SOLVER)
    check_lyapunov_solver("numba")


@pytest.mark.parametrize(("n_states", "n_tasks"), [(1, 2), (3, 7), (6, 3), (7, 2)])
def test_values_agree_with_clarabel(n_states, n_tasks):
    rng = np.random.default_rng(n_states)
    A, B = (
        rng.standard_normal((n_states, n_states)) / n_states**0.5,
        rng.standard_normal((n_states, 2)),
    )
    tasks = [bl.Task(A + 0.02 * rng.standard_normal(A.shape), B, 1, 1) for _ in range(n_tasks)]
    ours = bl.analyze(tasks, measures=bl.Bisimulation(solver=SOLVER), lyapunov="numba")
    theirs = bl.analyze(
        tasks, measures=bl.Bisimulation(solver=bl.ClosedFormSdp(backend="clarabel"))
    )
    np.testing.assert_allclose(ours.costs, theirs.costs, rtol=1e-8)
    np.testing.assert_allclose(
        *(one.heterogeneity["bisimulation"].pairwise for one in (ours, theirs)), rtol=2e-4
    )
    assert bl.verify(ours)


def test_an_answer_does_not_depend_on_its_neighbours():
    tasks = bl.sample("unicycle", 20, rng=0)
    point = bl.evaluate(tasks, bl.optimize(tasks).gain)
    problems = bl.BisimProblems(point.F, point.E, tasks.sigma0)
    together = SOLVER.propose(problems).matrices
    np.testing.assert_allclose(SOLVER.propose(problems[3:4]).matrices[0], together[3], rtol=1e-6)
