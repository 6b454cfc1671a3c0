"""A change of units changes no verdict, and no figure that should not have any."""

import numpy as np
import pytest
from hypothesis import event, given, strategies as st
from numpy.testing import assert_allclose
from properties.hard import in_units, seeds
from properties.oracles import share

import bisimlqr as bl
from bisimlqr.testing import fleets


@pytest.mark.slow
@share(0.3)
@given(fleets(mild=True), seeds)
def test_figures(fleet, rng):
    before, after = (
        bl.analyze(tasks, gain=K, measures=["exact", "envelope"])
        for tasks, K in (fleet, in_units(*fleet, rng))
    )
    for key in "costs", "optimal_costs", "gaps", "ratios":
        assert_allclose(getattr(after, key), getattr(before, key), rtol=1e-8, err_msg=key)
    # Rounding moves a fourfold pole by its fourth root.
    assert_allclose(after.radii, before.radii, atol=2e-3)
    for name, accuracy in ("exact", 1e-7), ("envelope", 1e-2):
        assert_allclose(after.bounds[name].weighted, before.bounds[name].weighted, rtol=accuracy)


@pytest.mark.sweep
@pytest.mark.parametrize("optimizer", ["newton", "minimax"])
@share(0.1)
@given(fleets(mild=True), seeds)
def test_the_search(optimizer, fleet, rng):
    method = bl.create(bl.Optimizer, optimizer)
    ends = [
        method.objective_at(bl.evaluate(tasks, bl.optimize(tasks, method).gain))
        for tasks, _ in (fleet, in_units(*fleet, rng))
    ]
    assert ends[0] == pytest.approx(ends[1], rel=1e-5)


def refusal(*matrices, **more):
    try:
        bl.stabilize([bl.Task(*matrices, **more)])
    except bl.InvalidTaskError as error:
        return str(error).partition(", but")[0].partition(" at z")[0]
    return None


@given(seeds, st.integers(2, 6), st.sampled_from([1e-4, 1e-2, 1]), st.booleans())
def test_reachability(rng, n, dt, cut):
    """A chain of integrators, driven at its end, is reachable unless a link is cut."""
    A, B = np.eye(n) + dt * np.eye(n, k=1), dt * np.eye(n)[:, -1:]
    A[0, 1] *= not cut
    x = 10 ** rng.uniform(-8, 8, n)
    found = refusal(A * np.outer(x, 1 / x), B * x[:, None], 1 / x**2, 1, sigma0=x**2)
    assert found is None if not cut else "no input reaches" in found


@given(seeds, st.integers(1, 4), st.sampled_from([1, 0, -1e-3, -1]))
def test_definiteness(rng, n, least):
    U = np.linalg.qr(rng.standard_normal((n, n))).Q
    W, x = U * [least, *np.ones(n - 1)] @ U.T, 10 ** rng.uniform(-8, 8, n)
    event(f"least eigenvalue {least}")
    for units in np.ones(n), x:
        Q = W * np.outer(units, units)
        assert (refusal(0.5 * np.eye(n), np.eye(n), Q, 1) is None) == (least >= 0)
        if least:
            assert (refusal(0.5 * np.eye(n), np.eye(n), 1, Q) is None) == (least > 0)
