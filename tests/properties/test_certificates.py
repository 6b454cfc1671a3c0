"""Definition 1, Lemma 1 and the inequalities of Lemma 2, for every kind of certificate."""

from fractions import Fraction

import attrs
import numpy as np
import pytest
from hypothesis import event, given, settings, strategies as st
from properties.oracles import fractions, semidefinite, share

import bisimlqr as bl
from bisimlqr.bisim.envelope import Tailed, envelope_terms
from bisimlqr.bisim.loops import Loops
from bisimlqr.measures.certified import loops_of
from bisimlqr.testing import covariances, fleets
from bisimlqr.testing.examples import Source, fleet

EPS = np.finfo(float).eps
LOGS = 1000 * EPS  # an envelope's logarithms round by eps times an exponent below 1000
SOLVERS = {name: bl.create(bl.BisimSolver, name) for name in bl.available(bl.BisimSolver)} | {
    "sdp on clarabel": bl.ClosedFormSdp(backend="clarabel"),
    "socp on scs": bl.DirectSocp(backend="scs"),
    "cut short": bl.ClosedFormSdp(max_iterations=1),
}
MEASURES = {name: bl.Bisimulation(solver=solver) for name, solver in SOLVERS.items()} | {
    "envelope": bl.Envelope(),
    "envelope, all tail": bl.Envelope(max_horizon=1),
    "envelope of 5 steps": bl.Envelope(max_horizon=5),
}


def lmis_hold_exactly(V):
    F, E, M = map(fractions, (V.F, V.E, V.matrix))
    return (
        0 < V.rate < 1
        and (M == M.T).all()
        and semidefinite(M - E.T @ E)
        and semidefinite((1 - Fraction(V.rate)) * M - F.T @ M @ F)
    )


def linear_form(M, X):
    """tr(MX)/√λ_min(M), and its relative error: eps times the condition of M at unit diagonal."""
    if not M.any():
        return 0, 0
    units = np.sqrt(np.outer(M.diagonal(), M.diagonal()))
    found = np.vdot(M, X) * np.sqrt(np.linalg.norm(np.linalg.inv(M / units) / units, 2))
    return found, 8 * len(M) * EPS * np.linalg.cond(M / units)


def advance(point, X):
    return point.F @ X @ point.F.mT + point.tasks.sigma0


def distance(point, X):
    return np.linalg.norm(np.subtract(*(point.E @ X)))


def rounding(V, point, X):
    """What V can make of the rounding in X and in one step from it.

    Those errors lie between ∓D for a diagonal D, and V is subadditive. Taking the tasks one at a
    time keeps their errors from cancelling.
    """
    n = X.shape[-1]
    root = np.sqrt(abs(X + point.tasks.sigma0).diagonal(axis1=1, axis2=2))[..., None]
    D = 4 * n**2 * EPS * (root + abs(point.F) @ root) ** 2 * np.eye(n)
    return V(D[0], 0 * D[1]) + V(0 * D[0], D[1])


def assert_definition_1(V, point, X):
    now, slack = V(*X), rounding(V, point, X)
    assert distance(point, X) <= now + slack
    assert V(*advance(point, X)) <= (1 - V.rate) * now + V(*point.tasks.sigma0) + slack


def assert_lemma_1(V, point):
    X, slack = point.tasks.sigma0, rounding(V, point, point.sigma) / V.rate
    first = V(*X)
    accuracy = linear_form(V.matrix, V.sigma0)[1] if isinstance(V, bl.LmiCertificate) else LOGS
    assert V.bound == pytest.approx(first / V.rate, rel=accuracy, abs=slack)
    for t in range(2, 8):
        X = advance(point, X)
        assert V(*X) <= first * -np.expm1(t * np.log1p(-V.rate)) / V.rate + slack
    assert V(*point.sigma) <= first / V.rate + slack
    assert distance(point, point.sigma) <= V.bound + slack


@pytest.mark.sweep
@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
@share(0.15)
@given(pair=fleets(n_tasks=2), backwards=st.booleans(), data=st.data())
def test_a_certificate_is_a_bisimulation_function(measure, pair, backwards, data):
    tasks, K = pair
    order = [1, 0] if backwards else [0, 1]
    result, point = bl.heterogeneity(tasks, K, measure), bl.evaluate(tasks[order], K)
    V = result.certificate(*order)
    assert V.verify()
    assert V.bound == result.pairwise[0, 1]
    event(f"finite: {V.bound < np.inf}")
    if V.bound == np.inf:
        assert "infinite" in result.notes[-1]
        return
    if isinstance(V, bl.LmiCertificate):
        assert lmis_hold_exactly(V)
        expected, accuracy = linear_form(V.matrix, V.sigma0)
        expected = np.sqrt(2) * expected + V.rate * (V.bound - (V._proved or V.bound))
        assert (
            V(*point.tasks.sigma0) == pytest.approx(expected, rel=accuracy, abs=0)
            or not V.matrix.any()
        )
    assert_lemma_1(V, point)
    arbitrary = covariances(tasks.n_states, singular=True)
    X, Y = data.draw(arbitrary), data.draw(arbitrary)
    # Far above Σ₀, the term V(Σ₀) no longer hides a rate that is too high.
    far = 1e9 * point.sigma
    for both in [X, Y], [X, X], [X, 0 * X], far, [far[0], 0 * X]:
        assert_definition_1(V, point, np.array(both))


@share(0.5)
@given(fleets(n_tasks=2), st.integers(1, 5))
def test_the_tail_of_an_envelope_meets_the_conditions_of_its_proof(pair, horizon):
    """Definition 1 has room to spare at most covariances, so a tail too small could hide in it."""
    point = bl.evaluate(*pair)
    V = bl.heterogeneity(*pair, bl.Envelope(max_horizon=horizon)).certificate(0, 1)
    event(f"finite: {V.bound < np.inf}")
    if V.bound == np.inf:
        return
    start, tail = point.tasks.sigma0, 0
    for F, E, X, M in zip(point.F, point.E, start, V._tasks.matrices, strict=True):
        assert lmis_hold_exactly(bl.LmiCertificate(F, E, X, M, V.rate, V.bound, V.converged))
        power = np.linalg.matrix_power(fractions(F), V.horizon)
        w, accuracy = linear_form(M, (power @ fractions(X) @ power.T).astype(float))
        tail += (1 - accuracy - LOGS) * w
    assert tail <= (1 - V.rate) ** V.horizon * V(*start) + rounding(V, point, start)


class Tight(bl.BisimSolver):
    """Proposes a given M at the rate 1, which leaves all of the proving to `solve`."""

    def __init__(self, M):
        self.M = M

    def propose(self, problems):
        return bl.Candidates([self.M], [1.0])


def tight_certificate(seed, size, decades, radius):
    """For M = RᵀR, an F and an E that meet both inequalities with equality in every direction."""
    rng = np.random.default_rng(seed)
    U = np.linalg.qr(rng.standard_normal((4, size, size))).Q
    R = U[0] * np.logspace(0, -decades, size) @ U[1] * 10 ** rng.uniform(-3, 3, size)
    F = np.linalg.solve(R, radius * U[2] @ R)
    problems = bl.BisimProblems([F], [U[3] @ R], [np.eye(size)], [radius])
    return Tight(R.T @ R).solve(problems)[0]


@given(st.integers(0), st.integers(1, 8), st.floats(0, 7), st.sampled_from([0.3, 0.9, 1 - 1e-6]))
def test_the_rounding_allowance_makes_both_lmis_hold_exactly(seed, size, decades, radius):
    V = tight_certificate(seed, size, decades, radius)
    event(f"finite: {V.bound < np.inf}")
    if V.bound < np.inf:  # else M is beyond double precision, and rounding may have unsettled F
        assert V.verify()
        assert lmis_hold_exactly(V)


def test_without_the_allowance_they_do_not(monkeypatch):
    monkeypatch.setattr("bisimlqr.bisim.lmi.rounding_allowance", lambda M, W: np.zeros(len(M)))
    assert not all(lmis_hold_exactly(tight_certificate(seed, 3, 2, 0.9)) for seed in range(20))


def test_the_exact_test_of_semidefiniteness_sees_one_rounding():
    assert semidefinite(fractions(np.ones((2, 2))))
    assert not semidefinite(fractions(np.array([[1, 1], [1, 1 - EPS / 2]])))
    assert not semidefinite(fractions(np.array([[0, EPS], [EPS, 1]])))


@pytest.mark.sweep
@pytest.mark.parametrize("measure", ["bisimulation", "envelope"])
def test_most_hard_pairs_have_a_finite_and_converged_bound(measure):
    """Other properties say little of an infinite or unconverged bound, so those must be few."""
    count = settings().max_examples // 2
    hard = (fleet(Source.seeded(seed, mild=False), n_tasks=2) for seed in range(count))
    found = [bl.heterogeneity(*pair, measure).certificate(0, 1) for pair in hard]
    assert np.mean([V.bound == np.inf for V in found]) <= 0.02
    assert np.mean([V.converged for V in found]) >= 0.5


def test_an_envelope_with_a_rate_above_its_tasks_fails():
    """With no tail to speak of, only the check of the rate itself can notice."""
    tasks = [bl.Task(0.5, 1, 1, R) for R in (1, 2)]
    V = bl.heterogeneity(tasks, 0.1, bl.Envelope(max_horizon=1)).certificate(0, 1)

    def at(rate):
        other = attrs.evolve(V, rate=rate)
        return attrs.evolve(other, bound=other(1, 1) / rate)

    assert at(0.999 * V._tasks.rates.min()).verify()
    assert not at(1.001 * V._tasks.rates.min()).verify()


@share(0.3)
@given(fleets(n_tasks=1, mild=True), st.integers(0))
def test_an_envelope_is_above_its_first_term_in_exact_arithmetic(one, seed):
    """Where two outputs differ in their last bits, only the allowance for rounding keeps that."""
    point, rng = bl.evaluate(*one), np.random.default_rng(seed)
    F, E, sigma0, radii = (np.repeat(X, 2, axis=0) for X in loops_of(point))
    E[1] = np.nextafter(E[1], rng.choice([-np.inf, np.inf], E[1].shape))
    V = bl.EnvelopeCertificate(Tailed.of(Loops(F, E, sigma0, radii)), 1024, 1e-3, 0.0, True)
    difference = (fractions(E[0]) - fractions(E[1])) @ fractions(sigma0[0])
    assert Fraction(V(*sigma0)) ** 2 >= (difference**2).sum()


@pytest.mark.parametrize("weighted", [False, True])
@share(0.1)
@given(fleets(), st.sampled_from([0, 1e-4, 1e-2]))
def test_blocks_lose_no_term_of_a_long_horizon(weighted, fleet, slope):
    point, horizon = bl.evaluate(*fleet), 2048
    tasks, (L, M) = Tailed.of(loops_of(point)), point.gap_weights
    tasks = tasks._replace(matrices=0 * tasks.matrices, bounds=0 * tasks.bounds)  # no tails
    i, j = np.array([0, 1]), np.array([1, 0])
    [(_, terms)] = envelope_terms(tasks, i, j, horizon, (L, M) if weighted else None)
    Y = np.moveaxis(terms.responses.Y.reshape(2, *point.gain.shape, horizon), -1, 0)
    extra = terms.responses.allowances.reshape(2, -1).sum(axis=0)[:, None] * terms.stretch
    each = L[:2] @ (Y - Y[:, ::-1]) @ M[:2] if weighted else Y - Y[:, ::-1]
    every = (np.linalg.norm(each, axis=(2, 3)) + extra) * np.exp(slope * np.arange(horizon))[
        :, None
    ]
    np.testing.assert_allclose(terms.peaks(np.full(2, slope)), every.max(axis=0), rtol=1e-4)
