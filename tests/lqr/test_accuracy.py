"""Hard fleets, against answers in 600 bits."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from properties.oracles import Plant, lyapunov, precise, rounded

import bisimlqr as bl
from cases import ROOT

CASES = json.loads((ROOT / "tests" / "data" / "accuracy.json").read_text())


def close_poles(apart):
    return [bl.Task(np.diag([1.1, 1.1 + apart]), [b, b], 1, 1) for b in (1, 1.1)]


@pytest.mark.sweep
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
@pytest.mark.parametrize("solver", ["auto", "doubling", "schur"])
def test_reference(case, solver):
    analysis = bl.analyze([bl.Task(**task) for task in case["tasks"]], lyapunov=solver)
    assert_allclose(analysis.optimal_costs, case["optimal_costs"], rtol=1e-7)
    assert analysis.trajectory.status == "converged"
    assert np.isfinite(analysis.bounds["exact"].weighted).all()
    assert not any("Rounding" in note for note in analysis.notes)
    assert bl.verify(analysis)


@pytest.mark.parametrize("solver", bl.available(bl.LyapunovSolver))
def test_a_solver_alone_on_a_loop_far_from_normal(solver):
    F = bl.evaluate(close_poles(1e-4), bl.optimize(close_poles(1e-4)).gain).F[0]
    truth = rounded(lyapunov(precise(F), precise(np.eye(2))))
    assert_allclose(bl.create(bl.LyapunovSolver, solver).solve(F, np.eye(2)), truth, rtol=1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize("apart", 10.0 ** np.arange(-15, -5))
def test_poles_closer_still_are_right_or_refused(apart):
    tasks = close_poles(apart)
    try:
        analysis = bl.analyze(tasks)
    except (bl.InvalidTaskError, bl.SolverError):
        assert apart < 1e-7
        return
    least = [float(Plant.of(task).least_cost(analysis.gain)) for task in tasks]
    assert_allclose(analysis.optimal_costs, least, rtol=1e-5)
    assert "nan" not in str(analysis)


def test_the_riccati_step_uses_the_solver_that_was_asked_for():
    class Counting(bl.LyapunovSolver):
        calls = 0

        def solve_stack(self, F, W):
            self.calls += 1
            return bl.AutoLyapunov().solve_stack(F, W)

    bl.evaluate(close_poles(0.1), [0, 0], lyapunov=(solver := Counting()))  # an unstable gain
    assert solver.calls


def test_an_indefinite_weight_in_other_units():
    with pytest.raises(bl.InvalidTaskError, match="row 2 has -50 on the diagonal"):
        bl.Task(np.diag([0.5, 0.9]), [1e-6, 0.01], [1e12, -50], 1, sigma0=[1e-12, 1])


def test_two_cart_poles_that_differ_in_the_last_digits():
    A = [[0, 1, 0, 0], [0, 0, -2, 0], [0, 0, 0, 1], [0, 0, 24, 0]]
    one = bl.Task.from_continuous(A, [0, 1, 0, -2], 1, 0.1, dt=0.01)
    for change, raised in (1e-3, False), (1e-11, True), (1e-14, True):
        tasks = [one, bl.Task(one.A, one.B * (1 + change), 1, 0.1)]
        analysis = bl.analyze(tasks)
        first, second = (Plant.of(task).gradient(analysis.gain) for task in tasks)
        for name in "envelope", "bisimulation":
            assert analysis.heterogeneity[name].pairwise[0, 1] >= np.linalg.norm(
                rounded(first - second)
            )
        assert any("moves the heterogeneity" in note for note in analysis.notes) == raised
        assert bl.verify(analysis)
