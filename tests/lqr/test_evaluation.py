import numpy as np
import pytest
from numpy.testing import assert_allclose

import bisimlqr as bl
from bisimlqr.lqr.curvature import hessians
from cases import each_reference, reference_tasks


@each_reference
@pytest.mark.parametrize("lyapunov", ["auto", "kronecker", "doubling", "schur"])
def test_reference(case, lyapunov):
    evaluation = bl.evaluate(reference_tasks(case), case["gain"], lyapunov=lyapunov)
    for key in "costs", "gradients", "optimal_costs", "gamma", "gamma_at_gain":
        assert_allclose(getattr(evaluation, key), case[key], rtol=1e-8)
    assert_allclose(evaluation.gaps, np.subtract(case["costs"], case["optimal_costs"]), rtol=1e-8)
    assert_allclose(evaluation.ratios, np.divide(case["costs"], case["optimal_costs"]), rtol=1e-8)


@each_reference
def test_hessians_against_finite_differences(case):
    point = bl.evaluate(reference_tasks(case), case["gain"])
    direction = np.random.default_rng(0).standard_normal(point.gain.shape)
    ahead, behind = (point.at(point.gain + h * direction).gradients for h in (1e-6, -1e-6))
    expected = (ahead - behind).reshape(len(ahead), -1) / 2e-6
    assert_allclose(hessians(point) @ direction.ravel(), expected, rtol=1e-5, atol=1e-8)


def test_an_unstable_task_costs_infinity_although_its_lyapunov_trace_is_positive():
    tasks = [
        bl.Task(np.diag([0.5, 0.1]), [1, 0], 1, 1),
        bl.Task(np.diag([2, 0.1]), [1, 0], [0.01, 1], 1, name="runaway"),
    ]
    evaluation = bl.evaluate(tasks, [0, 0])
    assert_allclose(evaluation.costs, [1 / 0.75 + 1 / 0.99, np.inf])
    assert_allclose(evaluation.radii, [0.5, 2])
    assert evaluation.gaps[1] == evaluation.ratios[1] == np.inf
    assert "mean cost inf" in repr(evaluation)
    for measure in bl.available(bl.HeterogeneityMeasure):
        with pytest.raises(bl.UnstableGainError, match="'runaway'"):
            bl.heterogeneity(tasks, [0, 0], measure)


@pytest.mark.parametrize("angle", np.linspace(0.1, 3, 12))
def test_a_pole_on_the_circle_is_unstable_however_it_rounds(angle):
    rotation = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    assert bl.evaluate([bl.Task(rotation, [0, 1], 1, 1)], [0, 0]).costs[0] == np.inf


@pytest.mark.parametrize(
    ("gain", "message"),
    [([[1], [2]], "1 x 2.*transposed"), ([1, 2, 3], "length 3"), ([1, np.nan], "NaN")],
)
def test_bad_gains(gain, message):
    with pytest.raises(bl.InvalidTaskError, match=message):
        bl.evaluate(bl.sample("pendulum", 2, rng=0), gain)


def test_a_gain_that_overflows_is_unstable():
    point = bl.evaluate(bl.sample("unicycle", 2, rng=0), np.zeros((2, 3)))
    assert (point.at(np.full((2, 3), np.nan)).costs == np.inf).all()
