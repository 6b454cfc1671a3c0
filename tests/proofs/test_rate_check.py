"""The check for moving parameters, against exact arithmetic and false certificates."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.taylor import Taylor, monomials
from bisimlqr.proofs import rate_check
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.family import family_of
from bisimlqr.proofs.rate_certificate import Certificate, check_boxes
from bisimlqr.proofs.rate_check import Polynomial
from bisimlqr.proofs.rate_sdp import most_definite, symmetric_basis
from bisimlqr.proofs.rates import RateEvidence, recheck_rates

exact = np.vectorize(Fraction, otypes=[object])


def value(X, delta):
    """A Taylor model's polynomial on its first box, exactly."""
    terms = zip(X.basis.powers.tolist(), exact(X.terms[:, 0]), strict=True)
    return sum(np.prod(delta ** np.array(row, object)) * term for row, term in terms)


@pytest.mark.parametrize("half", [0.2, 1e-3, 1e-9])
def test_the_decrease_encloses_its_exact_value(half):
    rng = np.random.default_rng(0)
    powers = np.array([[0, 0], [1, 0], [0, 1], [2, 1], [5, 0], [1, 3]])
    C = 0.2 * rng.standard_normal((6, 3, 3))
    C = C + C.mT
    C[0] += 5 * np.eye(3)
    sides = dict.fromkeys("abst", (-1.0, 1.0))
    a, b, s, t = boxes.affine(sides, rng.random((1, 4)), half * np.eye(4)[:, None], 3).values()
    F0, F1 = rng.standard_normal((2, 3, 3))
    M = rate_check.decrease(Polynomial(powers, C), a * F1 + F0, [a, b], [s * 0.3, t * 0.01])

    def P(z):
        return sum(
            np.prod(z ** row.astype(object)) * one
            for row, one in zip(powers, exact(C), strict=True)
        )

    middle = np.array([a.terms[0].item(), b.terms[0].item()])
    T = exact(rate_check.cholesky_factors(np.tensordot((middle**powers).prod(1), C, 1))[1].T)
    for delta in exact(
        np.array([*itertools.product([-1, 1], repeat=4), *rng.uniform(-1, 1, (8, 4))], float)
    ):
        z = np.array([value(one, delta).item() for one in (a, b, s, t)])
        F = exact(F0) + z[0] * exact(F1)
        true = T.T @ (P(z[:2]) - F.T @ P(z[:2] + z[2:] * exact(np.array([0.3, 0.01]))) @ F) @ T
        assert (np.abs(true - value(M, delta)) <= exact(M.radius[0])).all()
    assert M.radius.max() < 1e3 * half**4 + 1e-11


def test_no_matrix_passes_that_is_indefinite_somewhere_on_its_box():
    rng, basis = np.random.default_rng(1), monomials(2, 2)
    terms = (
        rng.standard_normal((6, 3000, 3, 3))
        * np.array([0.1, 0.3, 0.3, 0.04, 0.04, 0.04])[:, None, None, None]
    )
    terms = (terms + terms.mT) / 2
    terms[0] += np.eye(3)
    with np.errstate(all="ignore"):
        passed = rate_check.definiteness(Taylor(terms, np.full((3000, 3, 3), 0.01), basis))[0] < 1
    grid = np.array([*itertools.product(np.linspace(-1, 1, 7), repeat=2)])
    values, vectors = np.linalg.eigh(
        np.tensordot((grid[:, None] ** basis.powers).prod(2), terms, 1)
    )
    # The radius may take this much more from the least eigenvalue.
    least = (values[..., 0] - 0.01 * np.abs(vectors[..., 0]).sum(axis=-1) ** 2).min(axis=0)
    assert least[passed].min() > 0
    assert (least < 0).sum() > 500
    assert passed[least > 0.35].mean() > 0.8


def scalar_loop(a):
    return Checker(
        family_of(bl.FormulaModel(f"{a} + 0*p", 1, 1, 1, ranges={"p": (-1, 1)})), np.zeros((1, 1))
    )


def grid_of_boxes(depth):
    return np.array([*itertools.product(range(2**depth, 2 ** (depth + 1)), repeat=2)])


def test_a_step_shorter_than_the_rate_is_checked_too():
    # P = 1 + 30(1 − z²)² is 1 at z = ±1, and peaks between them.
    P = Polynomial(np.array([[0], [2], [4]]), np.array([31.0, -60, 30]).reshape(3, 1, 1))
    z, s = np.meshgrid([-1, -0.99], [-1, -0.99, 0.5, 0.99, 1])
    some = np.column_stack(((z.ravel() + 1) * 511.9, (s.ravel() + 1) * 511.9)).astype(int) + 1024
    bounds = check_boxes(scalar_loop(0.5), Certificate({"p": 2.0}, P, some))[0].reshape(z.shape)
    assert (bounds[3:] < 1).all()
    assert not (bounds[2] < 1).any()


def test_a_negative_function_does_not_prove_an_unstable_loop():
    P = Polynomial(np.array([[0]]), -np.ones((1, 1, 1)))
    evidence = RateEvidence({"p": 1.0}, Certificate({"p": 1.0}, P, np.array([[1]])))
    assert "is not positive" in next(recheck_rates(scalar_loop(2), evidence))


def test_a_function_of_a_parameter_proves_no_jumps_of_it():
    P = Polynomial(np.array([[0], [1]]), np.array([1.0, 0.01]).reshape(2, 1, 1))
    for rate, holds in (1.0, True), (np.inf, False):
        bounds = check_boxes(scalar_loop(0.5), Certificate({"p": rate}, P, grid_of_boxes(1)))[0]
        assert ((bounds < 1) == holds).all()


@pytest.mark.parametrize(("size", "exists"), [(0.999, True), (1.001, False)])
def test_the_sdp_decides_a_common_lyapunov_matrix_at_its_known_limit(size, exists):
    # Turns and reflections share the norm in which they are orthogonal, and no other.
    rng, basis = np.random.default_rng(2), symmetric_basis(3)
    T = rng.standard_normal((3, 3))
    F = size * T @ np.linalg.qr(rng.standard_normal((4, 3, 3)))[0] @ np.linalg.inv(T)
    A = np.einsum("eij,kfij->kef", basis, basis - F.mT[:, None] @ basis @ F[:, None])
    y = most_definite(A, basis)
    P = 0 * T if y is None else np.tensordot(y, basis, 1)
    assert (min(np.linalg.eigvalsh([P, *(P - F.mT @ P @ F)])[:, 0]) > 0) == exists
