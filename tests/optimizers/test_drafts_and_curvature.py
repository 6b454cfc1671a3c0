"""What makes a search quick must not change what it finds."""

import attrs
import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.lqr.evaluation import draft_of, evaluate_unchecked
from bisimlqr.lyapunov.auto import DRAFT
from bisimlqr.optimizers.dynamic_starts import thinned
from bisimlqr.optimizers.lagrangian import Lagrangian
from bisimlqr.optimizers.objectives import MeanCost, WorstRatio
from bisimlqr.optimizers.subproblem import least_sum_of_maxima
from bisimlqr.requirements.margins import MinPhaseMargin


def fleet(count=3):
    rng = np.random.default_rng(3)
    A, B = rng.standard_normal((3, 3)) - np.eye(3), rng.standard_normal((3, 2))
    return bl.TaskSet(
        bl.Task.from_continuous(A + 0.2 * rng.standard_normal((3, 3)), b * B, 30, [1, 4], dt=0.1)
        for b in np.linspace(0.7, 1.4, count)
    )


def test_a_draft_has_the_costs_and_tells_stability_without_the_poles():
    radii = np.array([0.3, 1 - 1e-6, 1, 1 + 1e-6, 40])
    tasks = bl.TaskSet(bl.Task([[a, 0], [1, 0.5]], [1, 0], 1, 1) for a in radii)
    draft, checked = evaluate_unchecked(tasks, K := np.zeros((1, 2)), DRAFT), bl.evaluate(tasks, K)
    np.testing.assert_allclose(draft.costs, checked.costs, rtol=1e-9)
    assert np.isinf(draft.costs[2:]).all()
    np.testing.assert_array_equal(draft.radii, checked.radii)


def test_no_draft_replaces_a_chosen_solver():
    task = bl.Task([[1.8, -0.81], [1, 0]], [1, 0], 1, 1)
    assert draft_of(bl.evaluate([task], [0, 0])).lyapunov is DRAFT
    assert draft_of(point := bl.evaluate([task], [0, 0], lyapunov="schur")) is point


class SmallCosts(bl.Requirement):
    def constraints(self, point):
        assert point.gain.ndim == 2
        return point.costs / 1e3 - 1, range(len(point.costs)), point.gradients / 1e3


@pytest.mark.parametrize("kind", [MeanCost, WorstRatio])
def test_the_hessian_is_that_of_the_lagrangians_values(kind):
    tasks = fleet().requiring(SmallCosts(), min_phase_margin=70, max_time_constant=2)
    point = bl.evaluate(tasks, bl.optimize(fleet()).gain)
    lagrangian, rng = Lagrangian(kind(point), point, np.array([0, 2])), np.random.default_rng(0)
    x = lagrangian.start + np.append(np.zeros(6), rng.uniform(-0.3, 0.3, 4))  # where no peaks tie
    at = lagrangian.at(point, x)
    u = rng.uniform(size=len(at.terms) + len(at.constraints.values))

    def value(change):
        moved = lagrangian.at(point.at((x + change)[:6].reshape(2, 3)), x + change)
        return u @ np.append(moved.terms, moved.constraints.values)

    hessian = lagrangian.hessian(at, u, np.eye(len(x)))
    for v in 1e-3 * rng.standard_normal((4, len(x))):
        assert v @ hessian @ v == pytest.approx(value(v) + value(-v) - 2 * value(0 * v), rel=2e-3)


def test_a_search_that_can_take_no_step_ends():
    class Misleads(bl.Requirement):
        def constraints(self, point):
            return [1 + abs(point.gain.item() - 0.5)], [0], [[[1e3]]]

    tasks = bl.TaskSet([bl.Task(0.5, 1, 1, 1)]).requiring(Misleads())
    assert bl.Newton().run(bl.evaluate(tasks, 0.5)).status == "unmet"


def test_thinning_keeps_the_importance_and_ignores_units():
    tasks, x = fleet(40), np.array([1e-4, 1, 1e5])
    scaled = bl.TaskSet(attrs.evolve(t, A=x[:, None] * t.A / x, B=x[:, None] * t.B) for t in tasks)
    few, other = thinned(tasks), thinned(scaled)
    assert len(few) == 10
    assert few.names == other.names
    assert few.importance.sum() == pytest.approx(1)
    np.testing.assert_array_equal(few.importance, other.importance)


@pytest.mark.parametrize("optimizer", [bl.Newton(), bl.Minimax()])
def test_a_rough_design_meets_its_requirements_and_has_three_digits(optimizer):
    pendulums = bl.sample("pendulum", 4, rng=0)
    K = bl.optimize(pendulums).gain
    limit = bl.assess(pendulums, K).phase_margins.min() + 5
    start = bl.evaluate(pendulums.requiring(min_phase_margin=limit), K)
    exact, rough = (start.at(one.run(start).gain) for one in (optimizer, optimizer._rough()))
    assert bl.assess(pendulums, rough.gain).phase_margins.min() >= limit
    assert optimizer.objective_at(rough) == pytest.approx(optimizer.objective_at(exact), rel=1e-3)


def test_the_mesh_estimates_the_margins_of_the_level_sets():
    pendulums = bl.sample("pendulum", 8, rng=0)
    point, required = bl.evaluate(pendulums, bl.optimize(pendulums).gain), MinPhaseMargin(limit=30)
    disks = bl.assess(pendulums, point.gain).disk_margins
    np.testing.assert_allclose(required._estimates(point), np.log(required.disk / disks), atol=2e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_guess_does_not_change_the_step_of_a_subproblem(seed):
    rng, groups = np.random.default_rng(seed), np.array([0, 0, 0, 1, 1, 1, 1])
    problem = rng.standard_normal(7), rng.standard_normal((7, 3)), groups, np.array([1.0, 4.0])
    cold = least_sum_of_maxima(*problem)
    for guess in cold, *rng.integers(2, size=(10, 7)):
        warm = least_sum_of_maxima(*problem, guess)
        np.testing.assert_allclose(warm @ problem[1], cold @ problem[1], atol=1e-9)


def test_a_large_fleet_gets_exact_margins_wherever_they_are_near_the_limit():
    point = bl.evaluate(tasks := fleet(30), bl.optimize(fleet()).gain)
    margins = bl.assess(tasks, point.gain).phase_margins
    limit = np.quantile(margins, 0.2)
    found, exact = MinPhaseMargin(limit=limit).violations(point), 1 - margins / limit
    np.testing.assert_allclose(found[exact > -0.025], exact[exact > -0.025], atol=1e-6)
    assert (found > exact - 1e-6).all()
    assert (found > exact + 1e-5).any()  # so some were spared their best D
