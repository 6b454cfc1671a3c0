"""Theorems 2 and 3, against gaps computed to 100 digits."""

from decimal import Decimal

import numpy as np
import pytest
from hypothesis import event, given
from properties.oracles import cost, decimals, least_cost, precisely, share

import bisimlqr as bl
from bisimlqr.lqr.curvature import hessians
from bisimlqr.testing import fleets
from bisimlqr.testing.reference import reference

MEASURES = bl.available(bl.HeterogeneityMeasure)


@pytest.mark.parametrize("optimal", [False, True], ids=["any gain", "shared optimum"])
@share(0.3)
@given(fleet=fleets() | fleets(n_tasks=1))
def test_all_three_bounds_are_above_the_true_gap(optimal, fleet):
    tasks, K = fleet
    if optimal:
        K = bl.optimize(tasks, initial_gain=K).gain
    analysis = bl.analyze(tasks, gain=K, measures=MEASURES)
    gaps = np.array([float(cost(task, K) - least_cost(task, K)) for task in tasks])
    # Near a task's own optimum `sharp` is an equality, and the gap is below the cost's rounding.
    rounding = np.array([reference(task, K).cost_error for task in tasks])
    for name in MEASURES:
        bounds = analysis.bounds[name]
        event(f"{name} finite: {np.isfinite(bounds.optimum).all()}")
        assert (gaps - rounding <= bounds.sharp).all(), name
        assert (gaps - rounding <= bounds.limit).all(), name
        assert (bounds.limit <= bounds.optimum).all(), name


def small_step(point):
    """A step with α ≤ 1/(4L) and α ≤ 4/γ, taking L at five points of the step itself."""
    direction, step = point.gradients.mean(axis=0), 4 / point.gamma.max()
    while True:
        along = [point.at(point.gain - t * step * direction) for t in np.linspace(0, 1, 5)]
        if all(one.stable for one in along):
            L = max(np.linalg.norm(hessians(one), 2, axis=(1, 2)).max() for one in along)
            if 4 * L * step <= 1:
                return step
            step = min(step, 1 / (2 * L))
        step /= 4


@precisely
def change_of_cost(task, K, step, direction):
    after = decimals(K) - Decimal(step) * decimals(direction)
    return float(cost(task, after) - cost(task, K))


@share(0.3)
@given(fleets())
def test_one_small_step_descends_as_in_the_proof_of_theorem_3(fleet):
    tasks, K = fleet
    point = bl.evaluate(tasks, K)
    step, direction = small_step(point), point.gradients.mean(axis=0)
    changes = np.array([change_of_cost(task, K, step, direction) for task in tasks])
    squares = np.linalg.norm(point.gradients, axis=(1, 2)) ** 2
    # Young's inequality leaves room to spare, so neither line needs an allowance for rounding.
    for name in MEASURES:
        b = bl.heterogeneity(tasks, K, name).per_task
        assert (changes <= step / 4 * (3 * b**2 - squares)).all(), name
        assert (changes <= step / 4 * (3 * b**2 - point.gamma * point.gaps)).all(), name
