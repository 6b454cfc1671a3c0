"""Derivatives under outputs, masks and cross terms, against differences in 600 bits."""

import flint
import numpy as np
import pytest
from hypothesis import example, given
from properties.hard import seeds
from properties.oracles import lyapunov, precise, share

import bisimlqr as bl
from bisimlqr.testing import fleets

STEP = flint.arb(2) ** -100


def cost(task, K):
    A, B, C, Q, N, R = (precise(getattr(task, key)) for key in "ABCQNR")
    G = K * C
    weight = Q + G.transpose() * R * G - N * G - (N * G).transpose()
    return (lyapunov((A - B * G).transpose(), weight) * precise(task.sigma0)).trace()


def slope(task, K, direction):
    return (cost(task, K + STEP * direction) - cost(task, K - STEP * direction)) / (2 * STEP)


def lingering():
    """Six poles at 0.875 in one chain: Fᵗ takes far longer to vanish than 0.875ᵗ."""
    A = 0.875 * np.eye(6) + 0.5 * np.eye(6, k=1)
    return bl.TaskSet([bl.Task(A, np.eye(6, 1, -5), 1, 1)]), np.zeros((1, 6))


@pytest.mark.slow
@share(0.6)
@example(lingering(), np.random.default_rng(0))
@given(
    fleets(restricted=True, mild=True) | fleets(n_tasks=1, n_states=6, restricted=True, mild=True),
    seeds,
)
def test_gradients_and_hessian_products_match_differences(fleet, rng):
    tasks, K = fleet
    point = bl.evaluate(tasks, K)
    V, W = rng.standard_normal((2, *K.shape))
    products = bl.hessian_products(point, V)
    k, v, w = precise(K), precise(V * tasks.mask), precise(W * tasks.mask)
    for task, J, gradient, product in zip(
        tasks, point.costs, point.gradients, products, strict=True
    ):
        bend = (slope(task, k + STEP * v, w) - slope(task, k - STEP * v, w)) / (2 * STEP)
        assert abs(J - float(cost(task, k))) <= 1e-10 * J
        assert abs((gradient * W).sum() - float(slope(task, k, w))) <= 1e-9 * (
            J + abs(gradient).sum()
        )
        assert abs((product * W).sum() - float(bend)) <= 1e-9 * (J + abs(product).sum())


@share(0.2)
@given(fleets(restricted=True))
def test_an_own_best_lies_between_state_feedback_and_the_shared_gain(fleet):
    analysis = bl.analyze(fleet[0], gain=fleet[1])
    assert (analysis.state_feedback_costs <= analysis.optimal_costs).all()
    assert (analysis.optimal_costs <= (1 + 1e-6) * analysis.costs).all()
    assert bl.verify(analysis)
