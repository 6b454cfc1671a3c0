import pytest
from numpy.testing import assert_allclose

import bisimlqr as bl
from cases import REFERENCE, reference_tasks


@pytest.mark.parametrize(("model", "case"), [("pendulum", 0), ("unicycle", 1)])
def test_the_models_draw_the_reference_fleets(model, case):
    drawn, expected = bl.sample(model, 6, rng=1), reference_tasks(REFERENCE[case])
    for key in "A", "B", "Q", "R", "sigma0":
        assert_allclose(getattr(drawn, key), getattr(expected, key), rtol=1e-14)


def test_ranges_can_be_overridden_or_fixed():
    tasks = bl.sample("pendulum", 50, rng=0, ranges={"q": (2, 3), "r": 7})
    assert 2 <= tasks.Q[:, 0, 0].min() < 2.2 < 2.8 < tasks.Q.max() <= 3
    assert (tasks.R == 7).all()


def test_a_function_is_a_model():
    tasks = bl.sample(lambda a: bl.Task(a, 1, 1, 1), 9, rng=0, ranges={"a": (4, 5)})
    assert ((tasks.A > 4) & (tasks.A < 5)).all()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("pendulm", {}, "Did you mean 'pendulum'"),
        ("pendulum", {"n_tasks": 0}, "n_tasks must be a whole number"),
        ("pendulum", {"rng": -1}, "seed"),
        ("pendulum", {"ranges": {"lenght": (1, 2)}}, "Did you mean 'length'"),
        ("pendulum", {"ranges": {"mass": (2, 1)}}, "low <= high"),
        ("pendulum", {"ranges": {"mass": -1}}, "mass = -1.*must be positive"),
        (lambda a: None, {}, "needs ranges"),
        (lambda a: None, {"ranges": [1, 2]}, "must map"),
        (lambda a: None, {"ranges": {"a": 1}}, "must return a Task"),
        (lambda a: None, {"ranges": {"b": 1}}, "unexpected keyword"),
    ],
)
def test_bad_requests(model, options, message):
    with pytest.raises(bl.BisimLQRError, match=message):
        bl.sample(model, **{"n_tasks": 2} | options)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"mas": 1}, "Did you mean 'mass'"), ({}, "also needs 'mass'"), ({"mass": [1, 2]}, "one")],
)
def test_bad_parameters(change, message):
    with pytest.raises(bl.InvalidTaskError, match=f"Task 'x'.*{message}"):
        bl.Pendulum().task({"length": 1, "q": 1, "r": 1} | change, name="x")
