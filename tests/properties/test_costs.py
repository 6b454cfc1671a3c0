"""Lyapunov equations, costs, gradients and gaps, against arithmetic that does not round."""

import numpy as np
import pytest
from hypothesis import event, given, strategies as st
from properties.hard import close_modes, companion_fleets, seeds
from properties.oracles import Plant, cost, gap, radius, rounded, share, with_allowance

import bisimlqr as bl
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.testing import fleets
from bisimlqr.testing.reference import reference

EPS = np.finfo(float).eps
SOLVERS = bl.available(bl.LyapunovSolver)


@pytest.mark.sweep
@pytest.mark.parametrize("solver", SOLVERS)
@share(0.5)
@given(fleet=fleets() | fleets(n_states=7))
def test_lyapunov_residuals_are_rounding(solver, fleet):
    tasks, K = fleet
    point = bl.evaluate(tasks, K, lyapunov=solver)
    weights = tasks.Q + K.T @ (tasks.R @ K)  # in the order in which the solver got it
    for F, W, X in (point.F, tasks.sigma0, point.sigma), (point.F.mT, weights, point.P):
        # Entry (k, l) sums terms of at most sizes[k]·sizes[l], whatever the units of the states.
        # Forming it rounds 2n times, and a backward stable solver may leave a few times as much.
        root = np.sqrt(X.diagonal(axis1=1, axis2=2))[..., None]
        sizes = root + abs(F) @ root
        assert (abs(W + F @ X @ F.mT - X) <= 16 * tasks.n_states * EPS * sizes * sizes.mT).all()


single = fleets(n_tasks=1) | close_modes(n_tasks=1)


@pytest.mark.slow
@share(0.5)
@given(single)
def test_costs_and_gradients_match_finite_differences(fleet):
    (task,), K = fleet
    J, for_J = with_allowance(Plant.cost, task, K)
    gradient, for_gradient = with_allowance(Plant.gradient, task, K)
    event(f"held to 1e-5: {for_J <= 1e-5 * J}")
    for solver in SOLVERS:
        point = bl.evaluate([task], K, lyapunov=solver)
        assert abs(point.costs[0] - J) <= for_J, solver
        assert np.linalg.norm(point.gradients[0] - gradient) <= for_gradient, solver


@share(0.5)
@given(fleets(n_tasks=1))
def test_the_conformance_kit_keeps_its_own_error_bounds(fleet):
    (task,), K = fleet
    scipys, plant = reference(task, K), Plant.of(task)
    assert abs(scipys.cost - float(plant.cost(K))) <= scipys.cost_error
    error = np.linalg.norm(scipys.gradient - rounded(plant.gradient(K)))
    assert error <= scipys.gradient_error + 1e-60  # the step of the differences is 6e-61


@share(0.5)
@given(single)
def test_the_own_best_cost_and_the_gap(fleet):
    (task,), K = fleet
    point = bl.evaluate([task], K)
    least, for_least = with_allowance(Plant.least_cost, task, K)
    assert abs(point.optimal_costs[0] - least) <= for_least
    _, for_cost = with_allowance(Plant.cost, task, K)
    assert abs(point.gaps[0] - gap(task, K)) <= for_cost + for_least


@pytest.mark.slow
@share(0.1)
@given(companion_fleets(n_tasks=1))
def test_companion_forms_keep_their_digits(fleet):
    (task,), K = fleet
    J, lost = cost(task, K), gap(task, K)
    for solver in SOLVERS:
        point = bl.evaluate([task], K, lyapunov=solver)
        assert point.radii[0] == pytest.approx(radius(task.A), abs=1e-7), solver
        assert point.costs[0] == pytest.approx(J, rel=1e-7), solver
        assert point.optimal_costs[0] == pytest.approx(J - lost, rel=1e-6), solver


@share(0.3)
@given(fleets(n_tasks=1, mild=True), seeds, st.integers(4, 6))
def test_a_small_gap_keeps_its_digits(fleet, rng, decades):
    """J − J* by subtraction would keep few or none."""
    (task,), K = fleet
    best = own_optima(fleet[0]).gains[0]
    K = best + 10.0**-decades * rng.choice([-1, 1], best.shape)
    assert bl.evaluate([task], K).gaps[0] == pytest.approx(gap(task, K), rel=1e-7, abs=0)


def test_the_allowance_is_far_below_the_faults_that_it_is_to_catch():
    task = bl.Task(np.diag([1.1, 1.1001]), [1, 1], 1, 1)
    J, allowed = with_allowance(Plant.cost, task, bl.optimize([task]).gain)
    assert allowed < 1e-8 * J
