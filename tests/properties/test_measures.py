"""How the measures compare with each other, and what they are invariant to."""

import attrs
import numpy as np
import pytest
from hypothesis import event, example, given, strategies as st
from properties.oracles import share

import bisimlqr as bl
from bisimlqr.testing import fleets
from bisimlqr.testing.reference import reference

MEASURES = {
    name: bl.create(bl.HeterogeneityMeasure, name) for name in bl.available(bl.HeterogeneityMeasure)
} | {name: bl.Bisimulation(solver=name) for name in ("direct-socp", "joint-sdp")}
# What a converged answer promises: the cone solvers and the envelope's search stop within this.
STOPPING = 1e-3


def value(name, tasks, K):
    """The bound for the first two tasks, and False if a solver stopped short of it."""
    result = bl.heterogeneity(tasks, K, MEASURES[name])
    solved = result.measure != "bisimulation" or result.certificate(0, 1).converged
    return result.pairwise[0, 1], solved


def retreated(name, tasks, K):
    """Whether the closed-form rate was beyond double precision, so that a lower one was taken."""
    result = bl.heterogeneity(tasks, K, MEASURES[name])
    return result.certificate(0, 1).rate < 0.995 * (1 - bl.evaluate(tasks, K).radii.max() ** 2)


def rounding(tasks, K):
    """How far a computed gradient gap may be from the true one, for each pair."""
    errors = np.array([reference(task, K).gradient_error for task in tasks])
    return errors[:, None] + errors


@pytest.mark.slow
@share(0.15)
@given(fleets())
@example((bl.TaskSet([bl.Task(0, 1, 1, 1)] * 2), np.zeros((1, 1))))  # E = 0
def test_exact_is_the_least_measure_and_the_joint_search_only_helps(fleet):
    b = {name: bl.heterogeneity(*fleet, measure).pairwise for name, measure in MEASURES.items()}
    for name, values in b.items():
        event(f"{name} finite: {np.isfinite(values).all()}")
        assert (b["exact"] <= values + rounding(*fleet)).all(), name
    assert (b["joint-sdp"] <= b["bisimulation"]).all()


@pytest.mark.slow
@share(0.3)
@given(fleets(n_tasks=2))
def test_the_cone_program_and_the_sdp_have_one_optimum(pair):
    (sdp, first), (socp, second) = (value(name, *pair) for name in ("bisimulation", "direct-socp"))
    event(f"converged: {first and second}")
    assert not first or sdp <= (1 + STOPPING) * socp
    assert not second or socp <= (1 + STOPPING) * sdp


@share(0.3)
@given(fleets(n_tasks=2))
def test_the_papers_measure_is_at_least_the_sum_of_both_gradients(pair):
    sizes = np.linalg.norm(bl.evaluate(*pair).gradients, axis=(1, 2))
    assert value("bisimulation", *pair)[0] >= np.sqrt(2) * (sizes.sum() - rounding(*pair)[0, 1])


def scaled(tasks, c, s):
    return [attrs.evolve(t, Q=c * t.Q, R=c * t.R, sigma0=s * t.sigma0) for t in tasks]


@pytest.mark.sweep
@pytest.mark.parametrize("name", MEASURES)
@share(0.1)
@given(pair=fleets(n_tasks=2), weights=st.floats(-6, 6), start=st.floats(-6, 6))
def test_a_measure_is_symmetric_and_linear_in_the_weights_and_in_sigma0(name, pair, weights, start):
    (tasks, K), c, s = pair, 10**weights, 10**start
    before, first = value(name, tasks, K)
    noise = 2 * rounding(tasks, K)[0, 1]  # scaling rounds the data anew
    for changed, factor, slack in (tasks[::-1], 1, 0), (scaled(tasks, c, s), c * s, noise):
        after, second = value(name, changed, K)
        event(f"converged: {first and second}")
        # An answer that did not converge is looser, unless it is for a lower rate. Then only the
        # least bound over all rates is sure to be below it.
        low, other_low = before, after
        if first and not second and retreated(name, changed, K):
            low = value("joint-sdp", tasks, K)[0]
        if second and not first and retreated(name, tasks, K):
            other_low = value("joint-sdp", changed, K)[0]
        assert not first or low <= (1 + STOPPING) * after / factor + slack
        assert not second or other_low / factor <= (1 + STOPPING) * before + slack
