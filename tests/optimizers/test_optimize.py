import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import bisimlqr as bl
from cases import PLANTS, each_reference, needs_plants, opposed, reference_tasks


@each_reference
def test_newton_reaches_the_least_mean_cost(case):
    trajectory = bl.optimize(reference_tasks(case))
    assert trajectory.status is bl.Status.CONVERGED
    assert trajectory.costs[-1].mean() == pytest.approx(case["least_mean_cost"], rel=1e-8)
    assert len(trajectory.gains) < 20
    assert "converged" in repr(trajectory)


@needs_plants
@pytest.mark.parametrize(
    ("name", "least"), [("f4e", 169.53096), ("bicycle", 60944.956), ("quadruple_tank", 13.537236)]
)
def test_published_fleets(name, least):
    costs = bl.optimize(bl.load(PLANTS / f"{name}.json")).costs
    assert costs[-1].mean() == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("optimizer", ["newton", "minimax"])
def test_the_gain_does_not_depend_on_units(optimizer):
    tasks, T = bl.sample("pendulum", 4, rng=3), np.diag([1e3, 1e-2])
    Ti = np.linalg.inv(T)
    scaled = [
        bl.Task(T @ t.A @ Ti, T @ t.B, 1e9 * Ti @ t.Q @ Ti, 1e9 * t.R, sigma0=T @ t.sigma0 @ T)
        for t in tasks
    ]
    assert_allclose(
        bl.optimize(scaled, optimizer).gain @ T, bl.optimize(tasks, optimizer).gain, 1e-5
    )


def test_newton_leaves_the_saddle_of_a_symmetric_fleet():
    A = [[1.4, 0.67], [-0.87, -0.19]]
    tasks = [bl.Task(A, [-0.94 * sign, 1.38 * sign], 1, 0.1) for sign in (1, -1)]
    trajectory = bl.optimize(tasks)
    assert_allclose(trajectory.gains[0], 0, atol=1e-12)
    search = scipy.optimize.minimize(
        lambda K: bl.evaluate(tasks, K).costs.mean(), [0.01, 0.01], method="Nelder-Mead"
    )
    assert trajectory.costs[-1].mean() == pytest.approx(search.fun, rel=1e-5)
    assert search.fun < 0.9 * trajectory.costs[0].mean()


def test_newton_leaves_the_edge_of_stability_quickly():
    trajectory = bl.optimize([bl.Task(2, 1, 1, 1)], initial_gain=1 + 1e-9)
    assert trajectory.gain.item() == pytest.approx((1 + 5**0.5) / 2)
    assert len(trajectory.gains) < 15


@pytest.mark.parametrize("optimizer", ["newton", bl.PolicyGradient(step_size=0.3)])
def test_a_least_cost_of_zero_is_reached(optimizer):
    trajectory = bl.optimize([bl.Task(0.5, 1, 0, 1)], optimizer, initial_gain=0.3)
    assert trajectory.status is bl.Status.CONVERGED
    assert abs(trajectory.gain.item()) < 1e-12


def test_policy_gradient_is_the_papers_recursion():
    a, b = np.array([0.5, 0.8]), np.array([1.0, 0.5])
    tasks = [bl.Task(*pair, 1, 1) for pair in zip(a, b, strict=True)]
    optimizer = bl.create(bl.Optimizer, "policy-gradient", step_size=0.05, max_steps=7)
    trajectory = bl.optimize(tasks, optimizer, initial_gain=0)
    gains = [0.0]
    for _ in range(7):
        k = gains[-1]
        f = a - b * k
        slope = 2 * k / (1 - f**2) - 2 * (1 + k**2) * f * b / (1 - f**2) ** 2
        gains.append(k - 0.05 * slope.mean())
    assert_allclose(trajectory.gains.ravel(), gains, rtol=1e-13)
    assert trajectory.costs.shape == (8, 2)
    assert trajectory.status is bl.Status.MAX_STEPS
    assert trajectory.options["step_size"] == 0.05


def test_a_destabilising_step_is_not_taken():
    tasks = [bl.Task(0.5, 1, 1, 1, name="twitchy")]
    with pytest.warns(bl.BisimLQRWarning, match="destabilise 'twitchy'"):
        trajectory = bl.optimize(tasks, bl.PolicyGradient(step_size=0.6), initial_gain=0.2)
    assert trajectory.status is bl.Status.DESTABILIZED
    assert len(trajectory.gains) > 1
    assert np.isfinite(trajectory.costs).all()


def test_bad_starts_and_options():
    with pytest.raises(bl.UnstableGainError, match="'push'"):
        bl.optimize(opposed()[:1], initial_gain=0)
    for options in {"step_size": 0}, {"step_size": np.nan}, {"max_steps": 1.5}, {"tolerance": "a"}:
        with pytest.raises(bl.InvalidOptionError, match=next(iter(options))):
            bl.PolicyGradient(**options)
