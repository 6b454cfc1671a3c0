"""Formulas as users write them, and as they should not."""

import json
import math

import numpy as np
import pytest
from files.samples import refusal, write

import bisimlqr as bl

FILE = """
time = "continuous"
dt = 0.1
A = [["-k/r"]]
B = "1/r"
constants = {k = 2}
ranges = {r = [1, 4]}
"""


def scalar(formula, **more):
    return bl.FormulaModel([[0, 0], [formula, 0]], [0, 1], 1, 1, **{"ranges": {"a": (0, 1)}} | more)


def test_every_operation_and_any_name():
    text = "-a**2 + +2**-lambda*sqrt(µ)/exp(.5) - log(3e0)*sin(pi/6)\n + cos(a) - tan(a)"
    value = -0.09 + 0.25 * 3 / math.exp(0.5) - math.log(3) / 2 + math.cos(0.3) - math.tan(0.3)
    task = scalar(text, constants={"lambda": 2, "µ": 9}).task({"a": 0.3})
    assert task.A[1, 0] == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("−a^2 × π", -0.09 * math.pi),
        ("2^-a*3", 3 * 2**-0.3),
        ("2**a**2", 2**0.09),
        (
            "ln(1 + a) - atan(4*a)/2/tanh(1+a)",
            math.log(1.3) - math.atan(1.2) / 2 / math.tanh(1.3),
        ),
        ("(a - 2)^(4/2)", 1.7**2),
        (" + ".join(f"{k}*a - 1" for k in range(1000)), 0.3 * 499_500 - 1000),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_formulas_as_people_write_them(formula, value):
    assert scalar(formula).task({"a": 0.3}).A[1, 0] == pytest.approx(value, rel=1e-13)


def test_numbers_in_quotes():
    more = {"ranges": {"a": ["−0.5", "pi/4"], "b": "2"}, "constants": {"ln": "3"}, "dt": "1/50"}
    model = scalar("a*b*ln", **more)
    assert model.ranges == {"a": (-0.5, math.pi / 4), "b": (2, 2)}
    task = model.task({"a": 0.5, "b": 2})
    assert (task.A[1, 0], task.dt) == (3, 0.02)


def test_constants_are_formulas_in_any_order_and_are_evaluated_once():
    # Written out, the last would have 2⁵⁰ terms.
    constants = {f"c{k}": f"(c{k - 1} + c{k - 1})/2" for k in range(50, 0, -1)} | {"c0": "a/2"}
    model = bl.FormulaModel("c50", 1, 1, 1, ranges={"a": (0, 1)}, constants=constants)
    assert model.task({"a": 0.5}).A.item() == 0.25
    assert bl.prove(model, 0).worst_cost == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    ("constants", "words"),
    [
        ({"b": "c", "c": "2*d", "d": "b"}, "cycle: 'b', which needs 'c', which needs 'd', which"),
        ({"b": "b + 1"}, "cycle: 'b', which needs 'b'"),
        ({"b": "1/c", "c": "a - 0.3137"}, "constant b = '1/c' divides by zero.*near a = 0.3137"),
        ({"b": "2*e"}, "constant b = '2\\*e': The name 'e' is unknown"),
    ],
)
def test_a_bad_constant_is_named(constants, words):
    with pytest.raises(bl.InvalidTaskError, match=words):
        scalar("b", constants=constants)


@pytest.mark.parametrize("power", ["a**(3/2)", "a^(1/3)", "a^(1 + a)", "tanh(1e6*a)*atan(a)"])
def test_a_power_that_reaches_zero_is_proved(power):
    model = bl.FormulaModel(f"0.9*{power}", 1, 1, 1, ranges={"a": (0, 1)})
    worst = 1 / (1 - model.task({"a": 1}).A.item() ** 2)
    assert worst <= bl.prove(model, 0).cost_bound <= 1.1 * worst


@pytest.mark.parametrize(
    ("A", "R", "words"),
    [("0.5*sqrt(dip)", 1, "undefined"), ("dip^(1/3)/2", 1, "undefined"), (0.5, "dip", "negative")],
)
def test_a_hole_in_the_range_is_named(A, R, words):
    constants = {"dip": "(a - 0.3137)^2 - 4e-12"}
    model = bl.FormulaModel(A, 1, 1, R, ranges={"a": (0, 1)}, constants=constants)
    with pytest.raises(bl.InvalidTaskError, match=rf"is {words} around a = 0.313[67].*no plant"):
        bl.prove(model, 0)


def test_verify_encloses_a_negative_base_under_an_exponent_that_is_whole_in_fact(tmp_path):
    model = bl.FormulaModel("0.5 + a^(n + 1)", 1, 1, 1, ranges={"a": (0, 0.1), "n": 2})
    bl.save_proof(bl.prove(model, 0), path := tmp_path / "proof.json")
    saved = json.loads(path.read_text())
    saved["ranges"]["a"][0] = -2  # where A is −7.5
    path.write_text(json.dumps(saved))
    assert "Box 0 proves only inf" in " ".join(bl.verify(bl.load_proof(path)).failures)


def test_a_fixed_whole_exponent_takes_a_negative_base():
    assert bl.prove(bl.FormulaModel("a^-n", 1, 1, 1, ranges={"a": (-3, -2), "n": 3}), 0)


def test_a_name_that_no_formula_uses_gets_a_warning():
    model = scalar("b", ranges={"a": (0, 1), "c": 2}, constants={"b": "a", "d": "c"})
    assert str(bl.prove(model, [0, 0])).startswith("Warning: No formula uses 'c' and 'd'.")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("2*b", "'b' is unknown"),
        ("1/(a - 0.3137)", "divides by zero.*near a = 0.3137"),
        ("1/(a*a - 0.3)**2", "divides by zero.*near a = 0.5477"),
        ("1/a", "divides by zero at a = 0"),
        ("tan(2*a)", "near a = 0.785"),
        ("log(a)", "undefined"),
        ("sqrt(a - 0.5)", "undefined"),
        ("(a - 2)**0.5", "undefined"),
        ("9**9**9**9", "overflows"),
        ("1e999", "overflows"),
        ("a²", "Write a power as 'a\\^2'"),
        ("(1 + a)³", "Write a power as 'x\\^3'"),
        ("2a", "write '2\\*a'"),
        ("a(1 + a)", "write 'a\\*\\('"),
        ("2^a^2", "ambiguous"),
        ("0,5*a", "decimal point"),
        ("sin a", "as sin\\(x\\)"),
        ("(a", "parentheses"),
        ("a)", "parentheses"),
        ("", "not a formula"),
        ("a//2", "not a formula"),
        ("sin(*a)", "not a formula"),
        ("()", "not a formula"),
        ("abs(a)", "no function"),
        ("a if a else 1", "not a formula"),
        ("__import__('os').system('true')", "It holds"),
        ("a.real", "It holds"),
        ("a\0", "It holds"),
        ("-" * 1500 + "a", "nested"),
        ("(" * 900 + "a" + ")" * 900, "nested|not a formula"),
        ("a+" * 30_000 + "a", "longer"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_bad_formula_names_its_entry(formula, words):
    with pytest.raises(bl.InvalidTaskError, match=rf"A\(2, 1\) = .*({words})"):
        scalar(formula)


def test_a_pole_along_a_curve_and_one_that_a_new_range_brings_in():
    with pytest.raises(bl.InvalidTaskError, match="divides by zero"):
        scalar("1/(a*b - 0.3)", ranges={"a": (0, 1), "b": (0, 1)})
    with pytest.raises(bl.InvalidTaskError, match="divides by zero"):
        bl.prove(scalar("1/(a + 0.3137)"), [0, 0], ranges={"a": (-1, 1)})


def test_a_file_serves_sampling_tables_and_listed_tasks(tmp_path):
    model = bl.load_model(write(tmp_path / "lag.toml", FILE))
    assert model.task({"r": 2}).A.item() == pytest.approx(math.exp(-0.1))
    table = bl.load(write(tmp_path / "lags.csv", "r\n2\n3\n"), model=model)
    listed = write(tmp_path / "listed.toml", FILE + "[[tasks]]\nr = 2\n[[tasks]]\nr = 3\n")
    assert bl.load(listed) == table
    assert np.array_equal(bl.load(listed, R=5).R.ravel(), [5, 5])  # and not the parameter r
    assert bl.load(write(tmp_path / "drawn.toml", "n_tasks = 3\n" + FILE)) == bl.sample(
        model, 3, rng=0
    )
    assert "prove" in refusal(tmp_path / "lag.toml")
    slip = write(tmp_path / "slip.toml", FILE.replace("-k/", "-kk/"))
    assert "A(1, 1)" in refusal(slip, bl.InvalidTaskError, bl.load_model)
