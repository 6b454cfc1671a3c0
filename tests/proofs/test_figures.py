"""The bounds on margin and loss, against 600 bits, `assess` and closed forms."""

import json

import flint
import numpy as np
import pytest
from properties.oracles import Plant, precise

import bisimlqr as bl
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.taylor import Taylor
from bisimlqr.models.survey import corners
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.claims import COST, DECAY, MARGIN, RATIO
from bisimlqr.proofs.dissipation import ratio_bounds
from bisimlqr.proofs.family import family_of
from cases import ROOT, formula_model

PINNED = ROOT / "tests" / "data" / "proof-figures-v2.json"
SCALES = np.array([0.3, 1.7])


def two_inputs(**changes):
    """Three states and two inputs of unlike weight, with every matrix depending on a parameter."""
    given = {
        "A": [[0, 1, 0], ["2*a", -0.3, "b"], [0.5, "-1/b", -1]],
        "B": [[0, 0], [1, "0.2*a"], [-0.3, "4*b"]],
        "Q": [1, 0.2, "b"],
        "R": [["0.1*exp(a)", 0.05], [0.05, "3*b"]],
        "sigma0": [1, "a", 0],
    }
    more = {"ranges": {"a": (0.5, 1.5), "b": (1, 2)}, "dt": 0.1, "continuous": True}
    return bl.FormulaModel(**given | more | changes)


def precise_peak(task, K):
    """‖D(S − I/2)D⁻¹‖ in 600 bits at the worst frequency of a fine grid: at most the peak."""
    D = SCALES[:, None]
    z = np.exp(1j * np.append(0, np.geomspace(1e-3, np.pi, 3000)))[:, None, None]
    T = np.eye(2) / 2 - D * K @ np.linalg.solve(z * np.eye(3) - task.A + task.B @ K, task.B / D.T)
    _, values, Vh = np.linalg.svd(T)
    k, (A, B) = values[:, 0].argmax(), Plant.of(task)[:2]
    v, scale = flint.acb_mat(Vh[k, :1].conj().T.tolist()), precise(np.diagflat(D))
    shifted = flint.acb_mat((z[k] * np.eye(3)).tolist()) - (A - B * precise(K))
    y = v / 2 - flint.acb_mat(scale * precise(K)) * shifted.solve(
        flint.acb_mat(B * scale.inv()) * v
    )
    return float(sum(abs(x) ** 2 for x in y.entries()).sqrt())


def precise_ratio(task, K):
    return float(Plant.of(task).cost(K) / Plant.of(task).least_cost(K))


def assert_sharp(checker, claim, truth, depth, count, scales=None):
    """On random boxes a level just below a corner's figure fails, and one 5% above all holds."""
    some = np.random.default_rng(depth).integers(2**depth, 2 ** (depth + 1), (count, 2))
    centres, halves = boxes.middles(some)
    ends = centres[:, None] + halves[:, None] * (2 * corners(2, 4) - 1)
    worst = np.reshape(truth(checker.family.plants(ends.reshape(-1, 2))), (-1, 4)).max(axis=1)
    below, above = (1 - 2e-6) * worst, (1.005 if claim is DECAY else 1.05) * worst
    assert (checker.on_boxes(claim, some, below, "", scales).bounds > below).all()
    assert (checker.on_boxes(claim, some, above, "", scales).bounds <= above).all()


@pytest.mark.sweep
@pytest.mark.parametrize(("order", "depth"), [(3, 5), (5, 4), (5, 16)])
@pytest.mark.parametrize(("claim", "truth"), [(MARGIN, precise_peak), (RATIO, precise_ratio)])
def test_no_box_proves_less_than_its_corners_have_in_600_bits(claim, truth, order, depth):
    model = two_inputs()
    K = bl.optimize([model.task({"a": 1.4, "b": 1.1})]).gain
    checker = Checker(family_of(model), K, order)
    scales = np.tile(SCALES, (4, 1))
    assert_sharp(checker, claim, lambda tasks: [truth(one, K) for one in tasks], depth, 4, scales)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("changes", "shape"),
    [
        ({"N": [[0.1, 0], [0, "0.1*a"], [0, 0.2]]}, lambda tasks: tasks),
        ({"cost": "integral"}, lambda tasks: tasks.with_integrators([0]).with_delay(2)),
        ({}, lambda tasks: tasks.scheduled("a,b").with_delay(1)),
        ({}, lambda tasks: tasks.with_limits([1, 2, 3], [0.5, 4]).scheduled("a")),
        ({}, lambda tasks: tasks.measuring([0, 1]).with_integrators([0])),
    ],
)
def test_shaped_loops_have_the_figures_of_assess(changes, shape):
    model = two_inputs(**changes)
    tasks = shape(bl.sample(model, 6, rng=0))
    K = bl.optimize(tasks, starts=1).gain
    checker = Checker(family_of(model.shaped_like(tasks)), K)

    def ratios(plants):
        found = bl.evaluate(plants, K)
        return found.costs / found.state_feedback_costs

    assert_sharp(checker, MARGIN, lambda plants: 1 / bl.assess(plants, K).disk_margins, 9, 2)
    assert_sharp(checker, RATIO, ratios, 9, 2)
    assert_sharp(checker, COST, lambda plants: bl.evaluate(plants, K).costs, 9, 2)
    assert_sharp(checker, DECAY, lambda plants: bl.evaluate(plants, K).radii, 9, 2)


@pytest.mark.parametrize("cost", ["per-step", "integral"])
def test_noise_and_a_controllers_own_states(cost):
    model = two_inputs(cost=cost, C=[[1, 0, "0.1*a"], [0, 1, 0]])
    static = bl.sample(model, 4, rng=0).with_integrators([0]).with_noise([0.3, 0.1, 0.2])
    tasks = static.with_order(1).scheduled("b")
    K = 0.05 * np.random.default_rng(0).standard_normal((3, 8))
    K[:2, :3] += bl.stabilize(static)
    checker = Checker(family_of(model.shaped_like(tasks)), K)
    assert_sharp(checker, COST, lambda plants: bl.evaluate(plants, K).costs, 12, 2)
    assert_sharp(checker, MARGIN, lambda plants: 1 / bl.assess(plants, K).disk_margins, 12, 2)


def test_a_floor_whose_own_check_failed_proves_no_loss():
    residuals, ratios = np.array([0.5, 1, 5, np.nan]), np.full(4, 2.0)
    bounds, _ = ratio_bounds(Taylor.of(3), Taylor.of(2), residuals, ratios)
    assert bounds.tolist() == [2, np.inf, np.inf, np.inf]


def test_noise_that_a_proof_would_miss_is_refused():
    tasks = [bl.Task(a, 1, 1, 1, noise=0.1) for a in (0.2, 0.4)]
    with pytest.raises(bl.InvalidOptionError, match="with_noise"):
        bl.prove(bl.between(tasks, [0, 1]), 0.1)


@pytest.mark.parametrize(
    ("name", "phase", "ratio"), [("bicycle", 17.382, 48.744), ("pendulum", 7.149, 6.0783)]
)
def test_the_reference_figures(name, phase, ratio):
    proof = bl.prove(*formula_model(name)[:2])
    assert (proof.worst_phase_margin, proof.worst_ratio) == pytest.approx((phase, ratio), rel=2e-4)
    assert proof.worst_phase_margin / 1.1 <= proof.phase_margin_bound <= phase
    assert ratio <= proof.ratio_bound <= 1.1 * proof.worst_ratio
    assert "is stable, has a phase margin of at least" in str(proof)


def test_a_tight_tolerance_meets_the_closed_forms():
    """With F = a − k, the peak is |½ + k/(1 + F)| or |½ − k/(1 − F)|; P solves P² = a²P + 1."""
    proof = bl.prove(bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0.9, 1.1)}), 0.6, tolerance=1e-4)
    phase = np.degrees(2 * np.arctan(0.5 / (0.5 + 0.6 / 1.3)))
    a = np.array([0.9, 1.1])
    ratio = (1.36 / (1 - (a - 0.6) ** 2) / (a**2 / 2 + np.sqrt(a**4 / 4 + 1))).max()
    assert 1 <= phase / proof.phase_margin_bound <= 1 + 1.1e-4
    assert 1 <= proof.ratio_bound / ratio <= 1 + 1e-4
    assert not proof.notes


def sliver():
    """A gain that is too strong on 1e-5 of the range, in a state that neither moves nor costs."""
    B = [[1, 0], [0, "1 + 1.98/(1 + ((a - 0.3137)/5e-6)^2)"]]
    return bl.FormulaModel(0.5 * np.eye(2), B, [1, 1e-9], 1, sigma0=[1, 1e-9], ranges={"a": (0, 1)})


def test_a_sliver_of_thin_margin_is_found():
    K = [[0.25, 0], [0, 0.5]]
    assert bl.assess(bl.sample(sliver(), 200, rng=0), K).phase_margins.min() > 50
    proof, least = bl.prove(sliver(), K), np.degrees(2 * np.arctan(0.5 / (0.5 + 1.49 / 0.01)))
    assert proof.verdict == "proved"
    assert proof.worst_phase_margin / 1.1 <= proof.phase_margin_bound <= least
    assert least <= proof.worst_phase_margin * (1 + 1e-5) <= 1.1 * least


@pytest.mark.sweep
@pytest.mark.parametrize(("method", "given"), [("measuring", [0, 1]), ("masked", [[1, 1, 0]] * 2)])
def test_no_loss_is_stated_for_a_gain_that_misses_a_state(method, given):
    tasks = getattr(bl.sample(model := two_inputs(), 5, rng=0), method)(given)
    proof = bl.prove(model.shaped_like(tasks), bl.optimize(tasks, starts=1).gain, ranges={"a": 1})
    assert (proof.verdict, proof.ratio_bound, proof.worst_ratio) == ("proved", None, None)
    assert 0 < proof.phase_margin_bound <= proof.worst_phase_margin


def test_a_figure_beyond_the_budget_is_looser_or_left_out_and_the_verdict_stands():
    # With Σ₀ = I and K = 0 the cost is a polynomial, and easy. J* is not.
    model = bl.FormulaModel([[0, 1], [0, 0]], [1, "b"], 1, 1, ranges={"b": (0.5, 3)})
    proof = bl.prove(model, [0, 0], tolerance=1e-5, max_boxes=12)
    assert proof.verdict == "proved"
    assert 1.001 < proof.ratio_bound / proof.worst_ratio < 2
    assert "loss is looser than the tolerance: it needs more than 12 boxes" in proof.notes[-1]
    assert bl.verify(proof)
    # Here J* = 0, so no factor bounds the loss.
    proof = bl.prove(bl.FormulaModel("a", 1, 0, 1, ranges={"a": (0.2, 0.5)}), 0.1)
    assert (proof.verdict, proof.ratio_bound, proof.worst_ratio) == ("proved", None, np.inf)
    assert "No bound on the loss is given" in proof.notes[0]
    assert bl.verify(proof)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda saved: saved.update(phase_margin_bound=7), "file's phase_margin_bound"),
        (lambda saved: saved.update(ratio_bound=6.1), "file's ratio_bound"),
        (lambda saved: saved.pop("claims"), "file's phase_margin_bound"),
        (lambda saved: saved["claims"]["peak"]["boxes"].pop(), "margin do not cover"),
        (lambda saved: saved["claims"]["peak"].update(worst=8.1), "has a peak of 8.004"),
        (lambda saved: saved["claims"]["peak"].update(worst=0), "has a peak of 8.004"),
        (lambda saved: saved["claims"]["peak"].update(bounds=[8] * 99), "not prove a peak of 8."),
        (lambda saved: saved["claims"]["peak"].update(bounds=[-9] * 99), "not prove a peak"),
        (lambda saved: saved["claims"]["ratio"].update(bounds=[6] * 99), "not prove a ratio of 6."),
    ],
)
def test_an_edited_figure_is_rejected(tmp_path, edit, words):
    saved = json.loads(PINNED.read_text())
    edit(saved)
    (tmp_path / "proof.json").write_text(json.dumps(saved))
    assert words in " ".join(bl.verify(bl.load_proof(tmp_path / "proof.json")).failures)


def test_pinned_figures_hold():
    proof = bl.load_proof(PINNED)
    assert (round(proof.phase_margin_bound, 3), round(proof.ratio_bound, 3)) == (6.499, 6.686)
    assert bl.verify(proof)


def test_a_small_loss_gets_a_small_bound():
    proof = bl.prove(bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0.9, 1.1)}))
    assert 1 < proof.worst_ratio < proof.ratio_bound <= 1.02 * proof.worst_ratio
    assert bl.verify(proof)


def test_a_fragile_gain_gets_its_warning_beside_other_requirements():
    model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (4, 4.1)})
    fleet = bl.sample(model, 2, rng=0).requiring(max_time_constant=5)
    assert str(bl.prove(model.shaped_like(fleet), 4.05)).startswith("Warning: The gain is fragile")
