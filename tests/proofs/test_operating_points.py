"""Proofs of nonlinear equations: the enclosed operating point, its limits, and its folds."""

import json
import math
import re
import tomllib

import mpmath
import numpy as np
import pytest
import sympy
from models.random_equations import random_model

import bisimlqr as bl
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.roots import checked_root
from bisimlqr.enclosures.taylor import Taylor
from cases import EQUATIONS, scheduled_equations


def exactly(numbers):
    return np.vectorize(mpmath.mpf, otypes=[object])(numbers)


def holds(enclosure, box, delta, true):
    """Whether a Taylor model holds these values, with its polynomial taken in high precision."""
    box = min(box, len(enclosure.radius) - 1)
    powers = enclosure.basis.powers
    monomials = [math.prod(delta[: len(row)] ** row.astype(object)) for row in powers]
    value = sum(exactly(term[box]) * x for term, x in zip(enclosure.terms, monomials, strict=True))
    return (abs(value - np.array(true.tolist(), object)) <= enclosure.radius[box]).all()


@np.errstate(all="ignore")
@mpmath.workdps(50)
def count_enclosed_points(seed):
    """Check points on boxes of many sizes against 50 digits. Returns how many had an enclosure."""
    (model, exact), rng = random_model(seed), np.random.default_rng(seed)
    dynamics, n, count = model._dynamics, len(exact.f), 0
    unknowns = [one for one in exact.signals if one not in exact.given]
    g, M, J, C = (
        sympy.lambdify([*unknowns, *exact.parameters], one.subs(exact.given), "mpmath")
        for one in (
            exact.f,
            exact.M,
            exact.f.jacobian(exact.signals),
            exact.h.jacobian(exact.signals[:n]),
        )
    )
    depths = np.array([0, 1, 2, 3, 5, 20])[:, None]
    some = 2**depths + rng.integers(0, 2**depths, (len(depths), len(model.ranges)))
    centres, halves = boxes.middles(some)
    parameters = boxes.enclosed(model.ranges, centres, halves, 1 + seed % 5)
    signals, (_, *matrices) = dynamics.steady.enclose(parameters), dynamics.enclose(parameters)
    low, high = exactly(list(model.ranges.values())).T
    for box in range(len(some)):
        if not all(np.isfinite(signals[str(one)].radius[box]).all() for one in unknowns):
            continue
        for delta in exactly([rng.choice([-1.0, 1.0], len(low)), rng.uniform(-1, 1, len(low))]):
            p = low + (centres[box] + halves[box] * delta) * (high - low)
            near = model.task(dict(zip(model.ranges, map(float, p), strict=True))).operating_point
            z = mpmath.findroot(lambda *z, p=p: list(g(*z, *p)), [near[str(x)] for x in unknowns])
            for one, value in zip(unknowns, z, strict=True):
                assert holds(signals[str(one)], box, delta, mpmath.matrix([value]))
            AB = mpmath.inverse(M(*z, *p)) * J(*z, *p)
            for enclosure, true in zip(matrices, (AB[:, :n], AB[:, n:], C(*z, *p)), strict=True):
                assert np.isnan(enclosure.radius[box]).any() or holds(enclosure, box, delta, true)
            count += 1
    assert all(np.isfinite(one.radius[-1]).all() for one in matrices)  # on the smallest box
    return count


@pytest.mark.slow
def test_enclosures_hold_the_operating_point():
    assert sum(map(count_enclosed_points, range(3))) >= 18


@pytest.mark.slow
def test_enclosures_hold_the_operating_points_of_100_models():
    with pytest.raises(bl.InvalidTaskError, match="has a fold"):  # and so nothing to enclose
        random_model(21)
    assert sum(count_enclosed_points(seed) for seed in range(101) if seed != 21) >= 900


@pytest.mark.parametrize(("r", "passes"), [(0.01, False), (0.1, True), (1.5, False), (0.0, False)])
def test_the_check_needs_exactly_one_root_within_reach(r, passes):
    root = checked_root(
        lambda z: z * z - 2,
        lambda z: 2 * z,
        Taylor.of(1.4),
        np.full((1, 1, 1), 0.35),
        np.full((1, 1, 1), r),
    )
    assert (root.lower.item() < math.sqrt(2) < root.upper.item()) == passes
    assert np.isnan(root.radius.item()) != passes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "margin", "cost"),
    [
        ("levitator", 58.31, 146.706),
        ("reactor", 52.77, 765.825),
    ],
)
def test_the_figures_are_those_of_the_matrices_by_hand(name, margin, cost):
    proof = bl.prove(scheduled_equations(name))
    assert proof.verdict == "proved"
    assert proof.phase_margin_bound >= 45
    assert proof.worst_phase_margin == pytest.approx(margin, abs=0.01)
    assert proof.worst_cost == pytest.approx(cost, rel=1e-5)


def scalar(equations="x' = u - x - k*sin(x)/4", limits=None, **more):
    usual = {"input_names": ["u"], "operating_point": {"u": "k"}, "ranges": {"k": (1, 2)}}
    model = bl.EquationModel(equations, **usual | {"dt": 0.1} | more)
    if limits is None:
        return model
    return model.shaped_like(bl.sample(model, 1, ranges={"k": 1}).with_saturation(limits))


@pytest.mark.slow
def test_a_proof_is_local_and_is_saved_with_its_equations(tmp_path):
    proof, path = bl.prove(scalar()), tmp_path / "proof.json"
    assert "every plant in the range is locally stable" in " ".join(str(proof).split())
    bl.save_proof(proof, path)
    assert bl.verify(bl.load_proof(path))
    saved = json.loads(path.read_text())
    assert saved["format_version"] == 4
    saved["model"]["equations"]["equations"] = "x' = u - x/4 - k*sin(x)/40"
    path.write_text(json.dumps(saved))
    assert not bl.verify(bl.load_proof(path))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("equation", "point", "shape", "rests"),
    [
        # Under u = −x, the plant with k = 2 has no steady state at all.
        ("x' = x^2 + 4*k - 6 + u", {"x": 0}, lambda tasks: tasks, False),
        ("x' = x^2 + 4*k - 6 + u", {"x": 0}, lambda tasks: tasks.with_integrators("x"), True),
        ("x' = k*x^2 + u", {"x": 0}, lambda tasks: tasks, True),
        ("x' = k - x^3 - x + u", {"u": 0}, lambda tasks: tasks.with_integrators("x"), False),
        ("x' = u - x^3", {"x": "k"}, lambda tasks: tasks.with_integrators("x"), False),
        ("x' = u - x^3", {"x": "k"}, lambda tasks: tasks.with_integrators("x").tracking("x"), True),
    ],
)
def test_the_verdict_says_if_a_loop_may_not_rest_at_its_operating_point(
    equation, point, shape, rests
):
    model = scalar(equation, operating_point=point)
    tasks = shape(bl.sample(model, 3, rng=0))
    proof = bl.prove(model.shaped_like(tasks), [[1, 0.5][: tasks.n_states]])
    assert proof
    assert ("may rest elsewhere or not at all" not in " ".join(str(proof).split())) == rests


@pytest.mark.parametrize("output", ["sin(x)", "x*v"])
def test_a_slope_may_not_change_along_a_steady_path(output):
    more = {"operating_point": {"v": 1}, "moving": ["x"]}
    assert scalar("x' = v\nv' = u - k*v", outputs={"y": "k*(x + sin(v))/2"}, **more)
    with pytest.raises(bl.InvalidTaskError, match="output 'y' changes with 'x'"):
        scalar("x' = v\nv' = u - k*v", outputs={"y": output}, **more)


def trimmed(u):
    names = {"state_names": ["x"], "input_names": ["u"]}
    return bl.Task(0.5, 1, 1, 1, operating_point={"x": 0, "u": u}, **names)


@pytest.mark.parametrize("u", [5, -1, 0.99])
def test_trims_between_tasks_must_lie_within_the_limits(u, tmp_path):
    fleet = bl.TaskSet([trimmed(one) for one in (0, 0.5, u, 0.5, 0.2)]).with_saturation(1)
    proof = bl.prove(bl.between(fleet, [0, 1, 1.001, 1.002, 3]), 0.2)
    assert proof.verdict == ("proved" if abs(u) < 1 else "refuted")
    assert bl.verify(proof)
    if proof:
        bl.save_proof(proof, path := tmp_path / "proof.json")
        path.write_text(re.sub(r"\b0\.99\b", "1.01", path.read_text()))
        assert "proves only inf" in " ".join(bl.verify(bl.load_proof(path)).failures)


def test_formulas_do_not_drop_an_operating_point():
    class Trimmed(bl.TaskModel):
        ranges = {"p": (0, 5)}  # noqa: RUF012

        def build(self, parameters):
            return trimmed(parameters["p"])

        def as_formulas(self):
            return {"A": 0.5, "B": 1, "Q": 1, "R": 1}

    with pytest.raises(bl.InvalidTaskError, match="differ in the operating point"):
        bl.prove(Trimmed(), 0.2)


def test_other_ranges_keep_the_branch():
    model = scalar("x' = u - sin(x - 8*k)", operating_point={"u": 0.5}, guess={"x": 12})
    proof = bl.prove(model, 0.5, ranges={"k": (1.9, 2)})
    assert proof.model.task({"k": 2}).operating_point["x"] == pytest.approx(16 + math.pi / 6)


@pytest.mark.sweep
@pytest.mark.parametrize(("high", "verdict"), [(2.001, "proved"), (1.999, "refuted")])
def test_an_operating_input_beyond_a_limit_refutes_the_range(high, verdict, tmp_path):
    model = scalar("x' = u - 2*sin(x)", (-1, high), operating_point={"x": "k"})
    proof = bl.prove(model)
    assert proof.verdict == verdict
    if verdict == "refuted":
        assert proof.worst_parameters["k"] == pytest.approx(math.pi / 2, abs=0.03)
        assert "not strictly between its limits of -1 and 1.999" in " ".join(str(proof).split())
    bl.save_proof(proof, tmp_path / "proof.json")
    assert bl.verify(bl.load_proof(tmp_path / "proof.json"))


def test_a_limit_that_no_sample_reaches_is_not_proved_over():
    spike = "x' = u - x - exp(-1e9*(k - 1.2345)^2)"
    proof = bl.prove(scalar(spike, (-1, 0.9), operating_point={"x": "k/4"}), 0.5)
    assert proof.verdict == "refuted"
    assert proof.worst_parameters["k"] == pytest.approx(1.2345, abs=1e-4)


@pytest.mark.parametrize(
    ("guess", "folds"),
    [((290, 9.5), [307.0]), ((335, 5.5), [291.8, 307.0]), ((380, 1.5), [291.8])],
)
def test_the_folds_of_the_reactor_are_named(guess, folds):
    file = tomllib.loads((EQUATIONS / "reactor.toml").read_text())
    keywords = {key: file[key] for key in ("equations", "input_names", "constants", "dt")}
    with pytest.raises(bl.InvalidTaskError, match="has a fold near") as caught:
        bl.EquationModel(
            **keywords,
            operating_point={"coolant": "jacket"},
            guess=dict(zip(("T", "concentration"), guess, strict=True)),
            ranges={"jacket": (285, 315), "cooling": 0.3},
        )
    named = re.findall(r"jacket = ([\d.]+)", str(caught.value))
    assert list(map(float, named)) == pytest.approx(folds, abs=0.05)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("equations", "more", "message"),
    [
        ("x' = u - x + 2e-5*tanh(1e5*(x - 1.2345))", {}, r"fold .*near k = 1\.234"),
        ("x' = u - 2*x - sqrt((x - 0.6789)^2)", {}, r"Line 1 .* kink or a pole near k = 1\.35"),
        ("x' = u - x - sqrt((x - 1.2345)^2)/99", {}, r"Line 1 .* kink or a pole near k = 1\.23"),
        ("(k - 1.2345)*x' = u - x", {}, r"mass matrix is singular near k = 1\.23"),
        ("x' = u - x", {"outputs": {"y": "1/(x - 1.2345)"}}, r"output 'y'.* pole near k = 1\.23"),
    ],
)
def test_a_fault_between_the_samples_is_named_and_never_proved_over(equations, more, message):
    with pytest.raises(bl.InvalidTaskError, match=message):
        bl.prove(scalar(equations, **more), 0.1)
