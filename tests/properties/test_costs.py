"""Lyapunov equations, costs, gradients and gaps, against arithmetic that does not round."""

import numpy as np
import pytest
from hypothesis import given
from properties.oracles import cost, finite_differences, least_cost, share

import bisimlqr as bl
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.testing import fleets
from bisimlqr.testing.reference import reference

EPS = np.finfo(float).eps
SOLVERS = bl.available(bl.LyapunovSolver)


@pytest.mark.parametrize("solver", SOLVERS)
@share(0.5)
@given(fleet=fleets() | fleets(n_states=7))
def test_lyapunov_residuals_are_rounding(solver, fleet):
    tasks, K = fleet
    point = bl.evaluate(tasks, K, lyapunov=solver)
    weights = tasks.Q + K.T @ tasks.R @ K
    for F, W, X in (point.F, tasks.sigma0, point.sigma), (point.F.mT, weights, point.P):
        # Entry (k, l) sums terms of at most sizes[k]·sizes[l], whatever the units of the states.
        # Forming it rounds 2n times, and a backward stable solver may leave a few times as much.
        root = np.sqrt(X.diagonal(axis1=1, axis2=2))[..., None]
        sizes = root + abs(F) @ root
        assert (abs(W + F @ X @ F.mT - X) <= 16 * tasks.n_states * EPS * sizes * sizes.mT).all()


@share(0.5)
@given(fleets(n_tasks=1))
def test_costs_and_gradients_match_finite_differences(fleet):
    (task,), K = fleet
    J, (forward, backward) = float(cost(task, K)), finite_differences(task, K)
    scipys = reference(task, K)
    allowed = scipys.gradient_error + np.linalg.norm(forward - backward)
    # SciPy's answer is among them, to hold the conformance kit to its own error bounds.
    answers = {"scipy": scipys[:2]}
    for solver in SOLVERS:
        point = bl.evaluate([task], K, lyapunov=solver)
        answers[solver] = point.costs[0], point.gradients[0]
    for name, (found, gradient) in answers.items():
        assert abs(found - J) <= scipys.cost_error, name
        assert np.linalg.norm(gradient - forward) <= allowed, name


@share(0.5)
@given(fleets(n_tasks=1))
def test_the_gap_is_the_distance_to_the_least_cost(fleet):
    (task,), K = fleet
    point = bl.evaluate([task], K)
    gap = float(cost(task, K) - least_cost(task, K))
    # The gap is ‖K − K*‖² in the norm of H* and Σ, and a solve with H* rounds K* by eps·cond(H*).
    (best,), (H,) = own_optima(point.tasks).gains, own_optima(point.tasks).H
    condition = np.linalg.cond(H / np.sqrt(np.outer(H.diagonal(), H.diagonal())))
    moved = 4 * len(H) * EPS * condition * np.sqrt(np.vdot(H @ best @ point.sigma[0], best))
    allowed = reference(task, K).cost_error + moved * (2 * np.sqrt(abs(gap)) + moved)
    assert abs(point.gaps[0] - gap) <= allowed
