import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import bisimlqr as bl


@pytest.fixture(params=["auto", "kronecker", "doubling", "schur"])
def solver(request):
    return bl.create(bl.LyapunovSolver, request.param)


@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_against_scipy(solver, n):
    rng = np.random.default_rng(n)
    F, W = rng.standard_normal((2, 30, n, n))
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max(axis=1)[:, None, None]
    W += W.mT
    expected = [scipy.linalg.solve_discrete_lyapunov(f, w) for f, w in zip(F, W, strict=True)]
    assert_allclose(solver.solve(F, W), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("pole", [0, 1 - 1e-6, -1 + 1e-6])
def test_closed_form_for_one_matrix(solver, pole):
    X = solver.solve(np.diag([pole, 0.5]), np.ones((2, 2)))
    assert_allclose(X, 1 / (1 - np.outer([pole, 0.5], [pole, 0.5])), rtol=1e-9)


@pytest.mark.parametrize(
    ("F", "W", "error"),
    [
        (np.diag([2, 0.1]), np.eye(2), bl.UnstableGainError),
        (np.zeros((2, 2)), np.eye(3), bl.InvalidOptionError),
        (np.zeros((4, 2)), np.zeros((4, 2)), bl.InvalidOptionError),
        (np.zeros((2, 2)), [[1, 1], [0, 1]], bl.InvalidOptionError),
        ([[np.nan]], [[1]], bl.InvalidOptionError),
    ],
)
def test_refusals(solver, F, W, error):
    with pytest.raises(error):
        solver.solve(F, W)


def test_kronecker_refuses_what_would_not_fit_in_memory():
    with pytest.raises(bl.SolverError, match="auto"):
        bl.KroneckerLyapunov().solve(np.zeros((101, 101)), np.eye(101))
