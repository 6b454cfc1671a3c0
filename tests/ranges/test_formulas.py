"""Formulas as users write them, and as they should not."""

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
        ("a^2", "x\\*\\*2"),
        ("2a", "not a formula"),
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
        ("a+" * 2000 + "a", "longer"),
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
