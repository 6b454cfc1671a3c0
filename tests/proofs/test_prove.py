"""Verdicts and their evidence, against known worst cases and plain evaluation."""

import json
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.models.survey import spread_points
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST
from bisimlqr.proofs.family import family_of
from cases import PLANTS, ROOT, Car, cars, formula_model, needs_plants

MODELS = ROOT / "tests" / "data" / "models"


def sampled_costs(model, K, count=200):
    return bl.evaluate(bl.sample(model, count, rng=0), K).costs


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["bicycle", "car", "margin", "motor", "pendulum"])
def test_the_reference_models(name):
    model, K, worst = formula_model(name)
    proof = bl.prove(model, K)
    assert (proof.verdict, proof.proved_share, proof.unproved_ranges) == ("proved", 1, {})
    assert proof.worst_cost == pytest.approx(worst, rel=1e-9)
    assert worst <= proof.cost_bound <= 1.1 * worst
    assert proof.n_boxes < 200
    assert bl.verify(proof)


def test_a_slightly_wider_range_is_refuted():
    model, K, _ = formula_model("margin")
    proof = bl.prove(model, K, ranges={"a": (-0.4621, 0.4621)})
    assert proof.verdict == "refuted"
    assert abs(np.linalg.eigvals(model.task(proof.worst_parameters).A)).max() > 1
    assert bl.verify(proof)


@pytest.mark.sweep
@pytest.mark.parametrize("width", [1e-5, 1e-11])
def test_a_needle_that_sampling_misses(width):
    A = f"0.5 + 0.52/(1 + ((a - 0.3137)/{width})**2)"
    model = bl.FormulaModel(A, 1, 1, 1, ranges={"a": (0, 1)})
    assert bl.validate(model, 0, rng=0).n_stable == 1000
    proof = bl.prove(model, 0)
    assert proof.verdict == "refuted"
    assert abs(proof.worst_parameters["a"] - 0.3137) <= 0.2 * width
    assert bl.prove(model).verdict == "proved"  # the design meets the needle, and allows for it


def test_a_tight_tolerance_meets_the_closed_form():
    proof = bl.prove(
        bl.FormulaModel("0.9*sin(a)", 1, 1, 1, ranges={"a": (0, 3)}), 0, tolerance=1e-5
    )
    assert 1 <= proof.cost_bound * (1 - 0.81) <= 1 + 1e-5


@pytest.mark.slow
def test_an_undecided_proof_says_what_it_has():
    model, K, worst = formula_model("car")
    little, more = (bl.prove(model, K, max_boxes=count) for count in (4, 100))
    assert (little.verdict, little.cost_bound, little.n_boxes) == ("undecided", np.inf, 4)
    assert "of it only" in str(little)
    assert (more.verdict, more.n_boxes) == ("undecided", 100)
    assert 1.1 * worst < more.cost_bound < np.inf
    assert 0 < more.proved_share < 1
    assert "Stability alone is proved: every" in str(more)
    assert "unproved from" in str(more)
    assert bl.verify(little)
    assert bl.verify(more)
    assert not bl.verify(attrs.evolve(more, verdict="proved"))


@pytest.mark.parametrize("name", ["servo_lag", pytest.param("buck", marks=pytest.mark.slow)])
def test_the_side_that_is_to_blame_is_cut(name):
    """One side widens the enclosure of the plant, and has no part in its polynomial."""
    proof = bl.prove(bl.load_model(MODELS / f"{name}.toml"), max_boxes=1000)
    assert proof.verdict == "proved"
    assert None not in (proof.phase_margin_bound, proof.ratio_bound)
    assert len(proof.notes) == 1


def test_a_side_that_plays_no_part_is_never_cut():
    model = bl.FormulaModel("1 - 1/a", 1, "1 + 0*b", 1, ranges={"b": (0, 1), "a": (1, 1000)})
    assert (bl.prove(model, 0)._cover.boxes[:, 0] == 1).all()


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("n", [4, 5])
def test_a_stable_companion_form_is_not_refuted_and_rounding_is_named(n):
    proof = bl.prove(bl.load_model(MODELS / f"butter{n}.toml"), np.zeros(n))
    assert (proof.verdict, proof.n_boxes < 300) == ("undecided", True)
    assert "More boxes cannot help: rounding errors" in str(proof)
    assert "--max-boxes" not in str(proof)
    assert bl.verify(proof)


def test_a_false_refutation_that_an_earlier_release_saved_is_rejected():
    proof = bl.load_proof(ROOT / "tests" / "data" / "false-refutation-v2.json")
    assert proof.verdict == "refuted"
    assert "The verdict does not fit the worst plant." in bl.verify(proof).failures


def test_a_cross_term_leaves_no_floor_under_the_tolerance():
    A = [["0.5*a", 0.3], [0, 0.2]]
    model = bl.FormulaModel(A, [1, 1], 1, 1, N=[0.9, 0], ranges={"a": (0, 1)})
    assert bl.prove(model, [0, 0.6], tolerance=1e-3).verdict == "proved"


def test_a_design_takes_a_start():
    model = formula_model("pendulum")[0]
    designed = bl.prove(model, initial_gain=[5.7, 0.95], starts=1).gain
    np.testing.assert_allclose(designed, bl.prove(model, max_boxes=1).gain, rtol=1e-5)
    with pytest.raises(bl.UnstableGainError):
        bl.prove(model, initial_gain=[0, 0])
    with pytest.raises(bl.InvalidOptionError, match="starts"):
        bl.prove(model, starts=0)
    with pytest.raises(bl.InvalidOptionError, match="no effect"):
        bl.prove(model, designed, starts=2)


def shapings(tasks):
    seen = tasks.measuring([0, 2, 3])
    yield tasks.masked([1, 0, 1, 1]).with_integrators([0], 2)
    yield seen.with_integrators([0]).with_delay(2).scheduled("speed", 2)
    yield tasks.with_delay(1).with_integrators([0]).measuring([0, 2, 3, 5])
    yield tasks.with_limits([0.3, 1, 0.05, 1]).scheduled("mass,speed", 1).with_delay(1)
    yield tasks.with_limits(inputs=0.1).with_delay(1)


@pytest.mark.parametrize("cost", ["per-step", "integral"])
def test_shaped_loops_are_those_of_the_shaped_tasks(cost):
    given = formula_model("car")[0]
    extras = {"N": ["0.02*speed", 0, 0.5, 0], "R": "10 + mass/1e3", "sigma0": [1, "speed/10", 0, 1]}
    model = bl.FormulaModel(**given.as_formulas() | extras | {"cost": cost}, ranges=given.ranges)
    points = spread_points(4, 5)
    for tasks in shapings(bl.sample(model, 8, rng=0)):
        family, K = family_of(model.shaped_like(tasks)), bl.stabilize(tasks)
        expected = bl.evaluate(family.plants(points), K).costs
        assert np.isfinite(expected).any()
        np.testing.assert_allclose(Checker(family, K).estimates(COST, points), expected, rtol=1e-8)


@pytest.mark.slow
def test_a_whole_controller_is_designed_and_proved():
    car = formula_model("car")[0]
    tasks = bl.sample(car, 20, rng=0).measuring([0, 2, 3]).with_integrators([0]).with_delay(1)
    model = car.shaped_like(tasks.scheduled("speed", ranges=(10, 35)).masked([1, 1, 1, 1, 0]))
    proof = bl.prove(model, ranges={"front": 1.2e5, "rear": 1.3e5})
    assert proof.verdict == "proved"
    assert not proof.gain[0, [4, 9]].any()
    assert sampled_costs(proof.model, proof.gain).max() <= proof.worst_cost <= proof.cost_bound


@pytest.mark.slow
def test_minimax_designs_for_the_worst_loss_of_the_range():
    model = formula_model("pendulum")[0]
    grid = [
        model.task({"length": a, "mass": b})
        for a in np.linspace(0.5, 1, 9)
        for b in np.linspace(0.1, 0.5, 9)
    ]
    mean, fair = (
        bl.evaluate(grid, bl.prove(model, optimizer=name).gain) for name in ("newton", "minimax")
    )
    best = bl.evaluate(grid, bl.optimize(grid, "minimax").gain)
    assert fair.ratios.max() == pytest.approx(best.ratios.max(), rel=2e-3)
    assert fair.ratios.max() < mean.ratios.max()
    assert mean.mean_cost < fair.mean_cost


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["pendulum", "unicycle"])
def test_the_built_in_models(name):
    proof = bl.prove(name, max_boxes=60)
    assert proof.verdict == "proved"
    assert sampled_costs(name, proof.gain).max() <= proof.worst_cost


def test_a_model_opts_in_with_formulas_that_must_agree():
    with pytest.raises(bl.InvalidOptionError, match=r"cannot be proved.*validate"):
        bl.prove(Car())

    class Lag(bl.TaskModel):
        ranges = property(lambda _: {"a": (0, 1)})

        def build(self, parameters):
            return bl.Task(min(parameters["a"], 0.99), 1, 1, 1)

        def as_formulas(self):
            return {"A": "a", "B": 1, "Q": 1, "R": 1}

    with pytest.raises(bl.InvalidTaskError, match="differ in A"):
        bl.prove(Lag())
    with pytest.raises(AssertionError, match="as_formulas"):
        bl.testing.check_task_model(Lag(), max_examples=3)


def test_between_finds_what_the_listed_tasks_hide():
    ends = [bl.Task(A, [0, 1], 1, 1) for A in ([[0, 3], [0, 0]], [[0, 0], [3, 0]])]
    assert bl.evaluate(ends, [0, 0]).stable
    assert bl.prove(bl.between(ends, [0, 1]), [0, 0]).verdict == "refuted"


def test_between_covers_its_kinks():
    tasks = [bl.Task(a, 1, 1, 1) for a in (0.1, 0.1, 0.95, 0.1, 0.2)]
    proof = bl.prove(bl.between(tasks, {"v": [0, 0.3, 0.3001, 0.3002, 1]}), 0, tolerance=0.01)
    assert 1 <= proof.cost_bound * (1 - 0.95**2) <= 1.01
    assert "interpolated" in str(proof)
    for bad in ([0, 0, 1, 2, 3], np.ones((5, 2))):
        with pytest.raises(bl.InvalidOptionError, match="one axis"):
            bl.between(tasks, bad)


def test_between_with_shaping_before_or_after():
    plants = cars(masses=[1500])
    before = bl.between(plants.with_delay(1), "speed")
    after = bl.between(plants, "speed").shaped_like(plants.with_delay(1))
    K = bl.optimize(plants.with_delay(1)).gain
    assert bl.prove(before, K).cost_bound == pytest.approx(bl.prove(after, K).cost_bound, rel=1e-6)
    with pytest.raises(bl.InvalidOptionError, match="shaped_like"):
        bl.between(plants.scheduled("speed"), "speed")


@pytest.mark.sweep
@needs_plants
@pytest.mark.parametrize("name", ["bicycle", "f4e", "quadruple_tank"])
def test_between_published_plants(name):
    tasks = bl.load(PLANTS / f"{name}.json")
    proof = bl.prove(bl.between(tasks, range(len(tasks))))
    assert proof.verdict == "proved"
    assert bl.evaluate(tasks, proof.gain).costs.max() <= proof.cost_bound


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("sigma0", [[1, 1, 1], [0, 1, 0]])
def test_units_decide_nothing(sigma0):
    model, K, _ = formula_model("motor")
    given, proofs = model.as_formulas() | {"ranges": model.ranges}, []
    for x in np.ones(3), np.array([1e6, 1e-5, 1e2]):
        A = [
            [f"({a})*{x[i] / x[j]}" for j, a in enumerate(row)] for i, row in enumerate(given["A"])
        ]
        scaled = {"A": A, "B": [f"({b})*{unit}" for b, unit in zip(given["B"], x, strict=True)]}
        scaled |= {"Q": given["Q"] / x**2, "sigma0": sigma0 * x**2}
        proofs.append(bl.prove(bl.FormulaModel(**given | scaled), K / x))
    assert [(one.verdict, one.n_boxes) for one in proofs] == [("proved", proofs[0].n_boxes)] * 2
    assert proofs[0].cost_bound == pytest.approx(proofs[1].cost_bound, rel=1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "changes",
    [{"dt": 1e-8}, {"dt": 0.02}, {"Q": 0}, {"ranges": {"tau": 1}}, {"sigma0": [1, 0], "N": 0}],
)
def test_slow_poles_stiff_plants_and_empty_cases(changes):
    A = [[-1, "sqrt(tau - 1)"], [0, "-1e5/tau"]]
    given = {"Q": 1, "dt": 0.1, "ranges": {"tau": (1, 3)}}
    model = bl.FormulaModel(A, [0, 1], R=1, continuous=True, **given | changes)
    assert bl.prove(model, [0, 0]).verdict == "proved"


@pytest.mark.slow
def test_an_executor_changes_nothing():
    model, K, _ = formula_model("car")
    with ThreadPoolExecutor(2) as pool:
        there = bl.prove(model, K, executor=pool)
    assert str(there) == str(here := bl.prove(model, K))
    assert there.cost_bound == here.cost_bound


def without_a_box(saved):
    return {"boxes": saved["boxes"][1:], "bounds": saved["bounds"][1:]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (without_a_box, "do not cover"),
        (lambda saved: {"boxes": saved["boxes"][:-1]}, "do not cover"),
        (lambda saved: {"boxes": [saved["boxes"][1], *saved["boxes"][1:]]}, "do not cover"),
        (lambda saved: {"cost_bound": saved["cost_bound"] * (1 - 1e-5)}, "proves only"),
        (lambda saved: {"bounds": [1] * len(saved["bounds"])}, "proves only"),
        (lambda saved: {"worst_cost": saved["worst_cost"] * 1.001}, "worst plant costs"),
        (lambda _: {"dt": 7}, "file's dt"),
        (lambda _: {"proved_share": 0.5}, "file's proved_share"),
        (lambda _: {"tolerance": 0.001}, "not within the tolerance"),
        (lambda _: {"verdict": "refuted"}, "does not fit"),
        (lambda saved: {"ranges": saved["ranges"] | {"mass": [0.09, 0.5]}}, "proves only"),
        (lambda _: {"worst_parameters": {"length": 2, "mass": 0.2}}, "outside the range"),
    ],
)
def test_a_changed_proof_fails(tmp_path, change, words):
    saved = json.loads((ROOT / "tests" / "data" / "proof-v2.json").read_text())
    (tmp_path / "proof.json").write_text(json.dumps(saved | change(saved)))
    assert words in " ".join(bl.verify(bl.load_proof(tmp_path / "proof.json")).failures)


def test_a_pinned_proof_holds():
    assert bl.verify(bl.load_proof(ROOT / "tests" / "data" / "proof-v2.json"))
