"""Theorems 2 and 3, against gaps computed in 600 bits."""

import attrs
import numpy as np
import pytest
from hypothesis import assume, event, given, strategies as st
from properties.hard import close_modes, companion_fleets, seeds
from properties.oracles import Plant, gap, precise, rounded, share

import bisimlqr as bl
from bisimlqr.lqr.curvature import hessians
from bisimlqr.testing import fleets

MEASURES = bl.available(bl.HeterogeneityMeasure)


@pytest.mark.slow
@pytest.mark.parametrize("optimal", [False, True], ids=["any gain", "shared optimum"])
@share(0.3)
@given(fleet=fleets() | fleets(n_tasks=1) | close_modes() | companion_fleets())
def test_all_four_bounds_are_above_the_true_gap(optimal, fleet):
    tasks, K = fleet
    if optimal:
        K = bl.optimize(tasks, initial_gain=K).gain
    analysis = bl.analyze(tasks, gain=K, measures=MEASURES)
    gaps = np.array([gap(task, K) for task in tasks])
    for name in MEASURES:
        bounds = analysis.bounds[name]
        event(f"{name} finite: {np.isfinite(bounds.optimum).all()}")
        assert (gaps <= bounds.weighted).all(), name
        assert (bounds.weighted <= bounds.sharp).all(), name
        assert (bounds.sharp <= bounds.limit).all(), name
        assert (bounds.limit <= bounds.optimum).all(), name
    assert bl.verify(analysis)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("measure", ["envelope", "bisimulation"])
@share(0.3)
@given(fleets(n_tasks=1) | close_modes(n_tasks=1), seeds, st.integers(9, 15), st.booleans())
def test_a_certified_value_is_above_the_gap_of_the_exact_gradients(
    measure, fleet, rng, decades, best
):
    (task,), K = fleet
    K = bl.optimize([task], initial_gain=K).gain if best else K
    near = attrs.evolve(task, B=task.B * (1 + 10.0**-decades * rng.uniform(-1, 1, task.B.shape)))
    assume(bl.evaluate([near], K).stable)
    first, second = (Plant.of(one).gradient(K) for one in (task, near))
    result = bl.heterogeneity([task, near], K, measure)
    assert result.pairwise[0, 1] >= np.linalg.norm(rounded(first - second))
    assert result.certificate(0, 1).verify()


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


def change_of_cost(task, K, step, direction):
    plant = Plant.of(task)
    return float(plant.cost(precise(K) - float(step) * precise(direction)) - plant.cost(K))


@pytest.mark.slow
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
