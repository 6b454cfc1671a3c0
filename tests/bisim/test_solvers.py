import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bisimlqr as bl
from cases import (
    REFERENCE,
    at_optimum,
    certificates,
    each_reference,
    perturbed,
    published,
    reference_tasks,
    upper,
)


def measured(case, solver):
    return bl.heterogeneity(reference_tasks(case), case["gain"], bl.Bisimulation(solver=solver))


def expected(case, key):
    return [pair[key] for pair in case["pairs"]]


@pytest.mark.sweep
@each_reference
@pytest.mark.parametrize(
    ("name", "backend"),
    [("closed-form-sdp", "native")]
    + [
        (name, backend)
        for name in ("closed-form-sdp", "direct-socp")
        for backend in ("clarabel", "scs")
    ],
)
def test_closed_form_reference(case, name, backend):
    result = measured(case, bl.create(bl.BisimSolver, name, backend=backend))
    assert_allclose(upper(result), expected(case, "closed_form"), rtol=1e-4)
    assert_allclose([c.rate for c in certificates(result)], expected(case, "rate"), rtol=1e-8)
    assert all(c.verify() for c in certificates(result))


@each_reference
def test_joint_reference(case):
    result = measured(case, "joint-sdp")
    assert_allclose(upper(result), expected(case, "joint"), rtol=1e-3)
    assert (upper(result) <= upper(measured(case, "closed-form-sdp"))).all()
    assert all(c.verify() and c.converged for c in certificates(result))


@pytest.mark.parametrize("backend", ["clarabel", "scs"])
def test_joint_on_other_backends(backend):
    jordan = REFERENCE[4]
    assert_allclose(upper(measured(jordan, bl.JointSdp(backend=backend))), 274.9758, rtol=1e-3)


@pytest.mark.parametrize(
    "solver",
    [
        bl.ClosedFormSdp(max_iterations=1),
        bl.ClosedFormSdp(backend="scs", max_iterations=3),
        bl.DirectSocp(backend="scs", max_iterations=20),
        bl.DirectSocp(max_iterations=2),
    ],
)
def test_an_unconverged_answer_is_valid_looser_and_marked(solver):
    case = REFERENCE[2]
    result = measured(case, solver)
    assert (upper(result) > expected(case, "closed_form")).all()
    assert np.isfinite(upper(result)).all()
    assert all(c.verify() and not c.converged for c in certificates(result))
    assert "6 of 6 pairs the solver did not converge" in result.notes[0]


@pytest.mark.sweep
@pytest.mark.parametrize("plant", published("ctdsx"), ids=lambda plant: plant["name"])
def test_fleets_of_published_plants(plant):
    small = len(plant["A"]) < 10
    tasks = perturbed(plant, 3 if small else 2, seed=0)
    gain = bl.optimize(tasks).gain
    native = bl.heterogeneity(tasks, gain)
    assert all(c.verify() and np.isfinite(c.bound) for c in certificates(native))
    assert (upper(native) >= upper(bl.heterogeneity(tasks, gain, "exact"))).all()
    if small:  # Clarabel takes minutes on the largest; the benchmarks compare those
        peer = bl.Bisimulation(solver=bl.ClosedFormSdp(backend="clarabel"))
        assert upper(native)[0] <= 1.001 * upper(bl.heterogeneity(tasks[:2], gain, peer))[0]


@attrs.frozen
class Fixed(bl.BisimSolver):
    matrix: object
    rate: float

    def propose(self, problems):
        k = len(problems)
        return bl.Candidates(np.tile(self.matrix, (k, 1, 1)), np.full(k, self.rate))


@pytest.mark.parametrize("rate", [0.3, 0.999, -1, np.nan])
@pytest.mark.parametrize(
    "matrix", [np.eye(4), -np.eye(4), np.zeros((4, 4)), np.full((4, 4), np.nan), np.tri(4)]
)
def test_any_answer_becomes_a_certificate(matrix, rate):
    [certificate] = certificates(measured(REFERENCE[4], Fixed(matrix, rate)))
    assert certificate.verify()
    assert not certificate.converged
    assert 274.97 < certificate.bound < np.inf


def test_an_answer_of_the_wrong_shape_is_an_error():
    with pytest.raises(bl.SolverError, match="Fixed must propose"):
        measured(REFERENCE[4], Fixed(np.eye(3), 0.1))


def test_one_task_alone_has_a_closed_form():
    # For scalars M = E², so the bound is √2·|E|·Σ₀/λ.
    found = bl.ClosedFormSdp().solve(
        bl.BisimProblems([[[0.5]], [[0.5]]], [[[3]], [[0]]], [[[2]]] * 2)
    )
    assert_allclose(found.bounds, [2**0.5 * 6 / (0.75 * 0.999), 0], rtol=1e-9)
    assert [c.verify() for c in found] == [True, True]
    assert found[1]([[5]]) == 0
    assert found[:1].matrices.item() == pytest.approx(9)


def test_a_long_jordan_block_gets_a_lower_rate():
    turn, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))
    F = turn @ (0.5 * np.eye(6) + np.eye(6, k=1)) @ turn.T
    [found] = bl.ClosedFormSdp().solve(bl.BisimProblems([F], np.ones((1, 1, 6)), [np.eye(6)]))
    assert found.verify()
    assert np.isfinite(found.bound)
    assert not found.converged


def test_bad_problems_and_options():
    eye = np.eye(2)[None]
    with pytest.raises(bl.InvalidOptionError, match="stacks of shape"):
        bl.BisimProblems(eye[0], eye, eye)
    with pytest.raises(bl.UnstableGainError, match=r"F\[0\]"):
        bl.BisimProblems(eye, eye, eye)
    with pytest.raises(bl.InvalidOptionError, match="empty"):
        bl.ClosedFormSdp().solve(bl.BisimProblems(eye[:0], eye[:0], eye[:0]))
    with pytest.raises(bl.InvalidOptionError, match=r"'native'.*clarabel, scs, mosek"):
        bl.DirectSocp(backend="native")
    with pytest.raises(bl.InvalidOptionError, match="margin"):
        bl.JointSdp(margin=1)
    with pytest.raises(bl.SolverError, match="envelope"):
        bl.heterogeneity([bl.Task(np.zeros((51, 51)), np.ones(51), 1, 1)] * 2, np.zeros(51))


def test_warm_starts_agree_with_cold_ones():
    tasks, _ = at_optimum("pendulum", 3, seed=0)
    trajectory = bl.optimize(tasks, bl.PolicyGradient(step_size=0.1, max_steps=99))
    cold = [bl.heterogeneity(tasks, gain).per_task for gain in trajectory.gains[::7]]
    assert_allclose(bl.track(tasks, trajectory)[::7], cold, rtol=1e-4)
