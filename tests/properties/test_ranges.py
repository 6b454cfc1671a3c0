"""The arithmetic of a proof against 600 bits, and whole proofs against sampled plants."""

import operator

import flint
import numpy as np
import pytest
from hypothesis import event, given, strategies as st
from properties.hard import seeds
from properties.oracles import precise, rounded, share

import bisimlqr as bl
from bisimlqr.enclosures import boxes, functions
from bisimlqr.enclosures.taylor import Taylor, monomials, truncated
from bisimlqr.proofs import check, dissipation
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST
from bisimlqr.proofs.family import family_of


def drawn(rng, n=1, centre=None, basis=None):
    """A value that may be exact, so that nothing but the rounding terms can cover rounding."""
    basis = basis or monomials(2, rng.integers(0, 6))
    widths = rng.choice([0, 1e-9, 1e-3, 0.1, 0.5]) ** basis.powers.sum(axis=1)
    terms = rng.standard_normal((len(widths), 1, n, n)) * widths[:, None, None, None]
    terms *= 10.0 ** rng.integers(-2, 2) if centre is None else centre
    terms[0] = terms[0] if centre is None else centre
    return Taylor(terms, rng.choice([0, 0, 1e-6, 0.01]) * abs(terms[0]), basis)


def polynomial(x, delta):
    total = precise(0 * x.terms[0, 0])
    for powers, term in zip(x.basis.powers.tolist(), x.terms, strict=True):
        factors = (flint.arb(d) ** k for d, k in zip(delta, powers, strict=False))
        total += precise(term[0]) * np.prod([flint.arb(1), *factors])
    return total


def member(x, delta, rng):
    """A true value at the very edge of what `x` allows."""
    return polynomial(x, delta) + precise(x.radius[0] * rng.choice([-1, 1], x.radius[0].shape))


def points(rng):
    return [*rng.choice([-1.0, 1.0], (4, 2)).tolist(), rng.uniform(-1, 1, 2).tolist()]


def assert_encloses(x, delta, truth):
    known = np.isfinite(x.radius).all() and np.isfinite(x.terms).all()
    event(f"enclosed: {known}")
    if known:
        errors = (truth - polynomial(x, delta)).entries()
        limits = x.radius.ravel().tolist(), x.lower.ravel().tolist(), x.upper.ravel().tolist()
        for error, value, radius, lower, upper in zip(
            errors, truth.entries(), *limits, strict=True
        ):
            assert abs(error.mid()) <= radius
            assert lower <= value.mid() <= upper
    return known


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["add", "sub", "mul", "matmul"])
@given(seeds)
def test_sums_and_products(name, rng):
    x = drawn(rng, n := 1 if name == "mul" else 3)
    y = drawn(rng, n, basis=x.basis if rng.integers(4) else monomials(0, 0))
    found, exact = getattr(operator, name)(x, y), getattr(operator, name.removeprefix("mat"))
    for delta in points(rng):
        assert assert_encloses(found, delta, exact(member(x, delta, rng), member(y, delta, rng)))


@pytest.mark.parametrize(("n_variables", "order"), [(1, 5), (3, 5), (8, 3)])
def test_each_coefficient_of_a_product_of_whole_numbers(n_variables, order):
    basis, rng = monomials(n_variables, order), np.random.default_rng(0)
    place = {tuple(powers): k for k, powers in enumerate(basis.powers)}
    x, y = (1.0 * rng.integers(-9, 9, (len(place), *shape)) for shape in [(20, 3, 9), (1, 9, 2)])
    exact = np.zeros((len(place), 20, 3, 2))
    for a, b in np.ndindex(len(place), len(place)):
        if (powers := tuple(basis.powers[a] + basis.powers[b])) in place:
            exact[place[powers]] += x[a] @ y[b]
    for lowest in 0, order:
        found = truncated(np.matmul, basis, x, y, lowest)
        np.testing.assert_array_equal(found, exact[basis.starts[lowest] :])


FUNCTIONS = {
    name: (getattr(functions, name), getattr(flint.arb, name))
    for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "tanh")
}
FUNCTIONS["reciprocal"] = functions.reciprocal, lambda x: 1 / x
for exponent in -3, 2, 0.3, 2.5, -1.7:
    FUNCTIONS[f"power {exponent}"] = (
        lambda x, a=exponent: functions.power(x, Taylor.of(a)),
        lambda x, a=exponent: x**a,
    )
FUNCTIONS["x**x"] = lambda x: functions.power(x, x), lambda x: x**x


@pytest.mark.sweep
@pytest.mark.parametrize("name", FUNCTIONS)
@given(seeds)
def test_functions(name, rng):
    ours, exact = FUNCTIONS[name]
    x = drawn(rng, centre=rng.choice([1, 1, -1]) * 10 ** rng.uniform(-3, 1.5))
    with np.errstate(all="ignore"):
        found = ours(x)
    for delta in points(rng):
        if (truth := exact(member(x, delta, rng)[0, 0])).is_finite():
            known = assert_encloses(found, delta, flint.arb_mat([[truth]]))
            assert known or not (0 < 0.99 * x.upper < x.lower) or name == "tan"


@pytest.mark.slow
@given(seeds)
def test_the_exponential_and_the_integral_of_a_weight(rng):
    M, units = drawn(rng, 3), 10.0 ** rng.integers(-6, 7, 3)
    scale = units[:, None] / units * rng.choice([0, 1, 1], (3, 3))
    M, W = Taylor(M.terms * scale, M.radius * scale, M.basis), drawn(rng, 3, basis=M.basis)
    with np.errstate(all="ignore"):
        alone, (E, integral) = functions.exponential(M)[0], functions.exponential(M, W)
    for delta in points(rng):
        m, w = (np.array(member(x, delta, rng).tolist()) for x in (M, W))
        both = np.array(flint.arb_mat(np.block([[-m.T, w], [0 * m, m]]).tolist()).exp().tolist())
        flow, corner = (flint.arb_mat(block.tolist()) for block in (both[3:, 3:], both[:3, 3:]))
        assert assert_encloses(alone, delta, flow)
        assert_encloses(E, delta, flow)
        assert_encloses(integral, delta, flow.transpose() * corner)


@given(seeds)
def test_a_change_of_coordinates_with_a_rough_inverse(rng):
    loop, T = check.Loop(*[drawn(rng, 3)] * 3), rng.standard_normal((1, 3, 3))
    guess = np.linalg.inv(T) * (1 + 10 ** rng.uniform(-17, -1) * rng.standard_normal((3, 3)))
    found, inverse = check.in_coordinates(loop, T, guess), precise(T[0]).inv()
    for delta in points(rng):
        X = member(loop.F, delta, rng)
        assert_encloses(found.F, delta, inverse * X * precise(T[0]))
        assert_encloses(found.sigma0, delta, inverse * X * inverse.transpose())


@given(seeds)
def test_no_candidate_proves_what_is_false(rng):
    """For a scalar loop the truth is w/(1 − f²), whatever is proposed."""
    basis = monomials(2, 1)
    F, W = drawn(rng, centre=rng.uniform(-1.3, 1.3), basis=basis), Taylor.of(1.0)
    X, P = np.zeros((2, 3, 1, 1, 1))
    X[0], P[0] = rng.uniform(0.3, 1.7, 2) / (1 - F.terms[0].item() ** 2)
    with np.errstate(all="ignore"):
        ceiling = check.cost_ceiling(check.Loop(F, W, W), X, P, np.sqrt(abs(X[0] - 0.5)))[0]
    bound = np.nan_to_num(ceiling.upper.item(), nan=np.inf)
    worst = abs(F.terms).sum() + F.radius.item()
    assert bound >= (1 / (1 - worst**2) if worst < 1 else np.inf)


@given(seeds)
def test_no_candidate_proves_a_false_dissipation_inequality(rng):
    """Whatever P and G are proposed, M is definite wherever the residual is below 1."""
    basis, (n, m) = monomials(2, 1), (2, 1)
    size = rng.choice([0.01, 0.1, 0.3])

    def near(centre):
        terms = size * rng.standard_normal((3, 1, *centre.shape)) / 4
        terms[0] += centre
        return Taylor(terms, size * rng.random((1, *centre.shape)) / 4, basis)

    F, B = rng.standard_normal((n, n)) / 2, rng.standard_normal((n, m))
    P, G = np.diag(rng.standard_normal(n)), rng.standard_normal((m, n))
    both, undo = np.hstack((F, B)), np.block([[np.eye(n), 0 * B], [G, np.eye(m)]])
    W = undo.T @ undo - both.T @ P @ both + np.pad(P, (0, m))
    system = dissipation.System(*map(near, (F, B, W[:n, :n], W[:n, n:], W[n:, n:])))
    P, [residual] = dissipation.storage(system, near(P).terms, near(G).terms, np.eye(m))
    event(f"certified: {residual < 1}")
    for delta in points(rng) if residual < 1 else ():
        F, B, Q, N, R, X = (rounded(member(one, delta, rng)) for one in (*system, P))
        M = np.block([[Q - X, N], [N.T, R]]) + np.c_[F, B].T @ X @ np.c_[F, B]
        assert np.linalg.eigvalsh(M + M.T)[0] > 0


@st.composite
def random_models(draw):
    rng, n, p = draw(seeds), draw(st.integers(1, 3)), draw(st.integers(1, 3))
    names, size = "abc"[:p], draw(st.sampled_from([0.05, 0.2, 0.5]))
    kinds = ["{0}", "{0}*{1}", "sin(3*{0})", "exp({0})/2", "1/(1.5 + {0})", "sqrt(1 + {0})"]

    def entry():
        kind = rng.choice(kinds).format(*rng.choice(list(names), 2))
        return f"{rng.standard_normal() / 2} + {size * rng.standard_normal()}*{kind}"

    A, B = [[entry() for _ in range(n)] for _ in range(n)], [entry() for _ in range(n)]
    more = {"sigma0": [1, *rng.choice([0, 1], n - 1)], "continuous": draw(st.booleans()), "dt": 0.3}
    model = bl.FormulaModel(A, B, "2 + a", "exp(a)", ranges=dict.fromkeys(names, (-1, 1)), **more)
    return model, bl.optimize([model.task(dict.fromkeys(names, 0))]).gain


@pytest.mark.slow
@share(0.15)
@given(random_models(), seeds)
def test_no_sampled_plant_breaks_a_verdict_or_its_boxs_bound(drawn_model, rng):
    model, K = drawn_model
    proof, family, p = bl.prove(model, K, max_boxes=40), family_of(model), len(model.ranges)
    event(proof.verdict)
    some = rng.integers(1, 64, (20, p))
    centres, halves = boxes.middles(some)
    plants = family.plants(centres + halves * rng.choice([-1, 1], (20, p)))
    costs = bl.evaluate(plants, K).costs
    checker = Checker(family, K, int(rng.integers(1, 6)))
    assert (costs <= checker.on_boxes(COST, some, np.inf, "").bounds).all()
    assert costs.max() <= proof.cost_bound
    if proof.phase_margin_bound is not None:
        assert bl.assess(plants, K).phase_margins.min() >= proof.phase_margin_bound
    if proof.ratio_bound is not None:
        assert bl.evaluate(plants, K).ratios.max() <= proof.ratio_bound
    assert bl.verify(proof)


@given(seeds)
def test_only_a_whole_cover_counts(rng):
    cover = np.ones((1, 3), np.intp)
    for _ in range(rng.integers(1, 40)):
        k = rng.integers(len(cover))
        cover = np.concatenate(
            (np.delete(cover, k, 0), boxes.halved(cover[[k]], rng.integers(3, size=1)))
        )
    assert boxes.covers(rng.permutation(cover))
    k, smaller = rng.integers(len(cover)), cover.copy()
    smaller[k, rng.integers(3)] *= 2
    for broken in np.delete(cover, k, 0), smaller, np.concatenate((cover[:-1], cover[[-2]])):
        assert not boxes.covers(broken)
