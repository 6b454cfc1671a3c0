"""Requirements over a range: proved, refuted, designed for, or only searched."""

import json

import numpy as np
import pytest

import bisimlqr as bl
from cases import ROOT, formula_model

# Under K = 0.6 the pole is a − 0.6, and the peak of S − ½ is ½ + 0.6/(0.4 + a).
LAG = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0.9, 1.1)}, dt=0.1)
DISK = 1 / (0.5 + 0.6 / 1.3)
TRUE = {
    "min_phase_margin": np.degrees(2 * np.arctan(DISK / 2)),
    "min_gain_margin": (2 + DISK) / (2 - DISK),
    "max_time_constant": -0.1 / np.log(0.5),
}


def requiring(model, **limits):
    return model.shaped_like(bl.sample(model, 2, rng=0).requiring(**limits))


@pytest.mark.sweep
@pytest.mark.parametrize("key", TRUE)
def test_a_limit_is_proved_just_inside_the_truth_and_refuted_just_outside(key, tmp_path):
    harder = 1.0001 if key.startswith("min") else 1 / 1.0001
    proved, refuted = (
        bl.prove(requiring(LAG, **{key: TRUE[key] * harder**k}), 0.6) for k in (-1, 1)
    )
    assert (proved.verdict, refuted.verdict) == ("proved", "refuted")
    assert "This is proved for every plant." in " ".join(str(proved).split())
    assert refuted.worst_parameters == {"a": 0.9 if key.startswith("min") else 1.1}
    assert f"fails on 'a={refuted.worst_parameters['a']}'" in " ".join(str(refuted).split())
    for proof in refuted, proved:
        bl.save_proof(proof, path := tmp_path / "proof.json")
        assert bl.verify(again := bl.load_proof(path))
        assert str(again) == str(proof)
    saved = json.loads(path.read_text())
    path.write_text(json.dumps(saved | {"claims": {}}))
    assert "does not meet the requirement" in " ".join(bl.verify(bl.load_proof(path)).failures)


@pytest.mark.parametrize(("phase", "factor"), [(54, 1.5), (20, 3.05)])
def test_of_two_margins_the_stricter_is_proved(phase, factor):
    proof = bl.prove(requiring(LAG, min_phase_margin=phase, min_gain_margin=factor), 0.6)
    disk = 2 * np.tan(np.radians(proof.phase_margin_bound) / 2)
    assert proof.verdict == "proved"
    assert proof.phase_margin_bound >= phase
    assert (2 + disk) / (2 - disk) >= factor


@pytest.mark.parametrize("limit", [{"min_phase_margin": 40}, {"max_time_constant": 3}])
def test_a_sliver_that_fails_is_found(limit):
    A = "0.6 + 0.9/(1 + ((a - 0.3137)/5e-6)^2)"
    model = requiring(bl.FormulaModel(A, 1, 1, 1, ranges={"a": (0, 1)}), **limit)
    proof = bl.prove(model, 0.7)
    assert proof.verdict == "refuted"
    assert not bl.assess([model.task(proof.worst_parameters)], 0.7).meets_requirements.any()
    assert abs(proof.worst_parameters["a"] - 0.3137) < 1e-5


@pytest.mark.slow
def test_a_damping_that_fails_at_the_plant_of_least_margin_is_refuted(tmp_path):
    # The pole dips from 0.1 to −0.4, in a sliver that only the margin's boxes have to find.
    A = "0.8 - 0.5/(1 + ((a - 0.3137)/5e-6)^2)"
    model = bl.FormulaModel(A, 1, 1, 1, sigma0="1 + 10*a", ranges={"a": (0, 1)})
    proof = bl.prove(requiring(model, min_damping=0.5), 0.7)
    assert proof.verdict == "refuted"
    assert abs(proof.worst_parameters["a"] - 0.3137) < 1e-5

    bl.save_proof(bl.prove(requiring(model, min_damping=0.2), 0.7), path := tmp_path / "proof.json")
    assert bl.verify(bl.load_proof(path))
    path.write_text(path.read_text().replace('"limit": 0.2', '"limit": 0.5'))
    assert "margin refutes the gain" in " ".join(bl.verify(bl.load_proof(path)).failures)


@pytest.mark.slow
def test_a_design_leaves_the_room_that_its_proof_needs():
    model = formula_model("bicycle")[0]
    free = bl.prove(model, max_boxes=1)
    proof = bl.prove(requiring(model, min_phase_margin=15))
    assert free.worst_phase_margin < 12
    assert proof.verdict == "proved"
    assert 15 <= proof.phase_margin_bound <= proof.worst_phase_margin < 15.5


@pytest.mark.slow
def test_a_balancing_robot_gets_a_dynamic_controller_with_a_proved_margin(tmp_path):
    model = bl.load_model(ROOT / "tests" / "data" / "models" / "robot.toml")
    tasks = bl.sample(model, 2, rng=0).with_noise([0.005, 0.5, 0.01]).with_order(2)
    proof = bl.prove(model.shaped_like(tasks.requiring(min_phase_margin=20)))
    assert (proof.verdict, proof.ratio_bound) == ("proved", None)
    found = bl.assess(model, proof.controller)
    assert 20 <= proof.phase_margin_bound <= found.phase_margins.min()
    assert bl.evaluate(found.tasks, proof.gain).costs.max() <= proof.cost_bound
    bl.save_proof(proof, tmp_path / "proof.json")
    assert bl.verify(bl.load_proof(tmp_path / "proof.json"))


def test_a_requirement_that_no_gain_meets_is_an_error():
    with pytest.raises(bl.StabilizationError, match="phase margin of at least 89 degrees"):
        bl.prove(requiring(LAG, min_phase_margin=89))


@pytest.mark.slow
def test_a_damping_is_only_searched():
    model = bl.FormulaModel(
        [[0, 1], ["-k", 0]], [0, 1], 1, 1, ranges={"k": (1, 2)}, dt=0.1, continuous=True
    )
    proof = bl.prove(requiring(model, min_damping=0.6))
    assert proof.verdict == "proved"
    assert "only searched for violations" in str(proof)
    assert bl.assess(bl.sample(proof.model, 50, rng=0), proof.gain).damping.min() >= 0.6
    refuted = bl.prove(requiring(model, min_damping=0.7), proof.gain)
    assert (refuted.verdict, refuted.worst_parameters) == ("refuted", {"k": 2})
    assert bl.verify(refuted)


def test_a_requirement_that_is_not_reached_in_the_budget_leaves_it_undecided():
    model, K, _ = formula_model("pendulum")
    proof = bl.prove(requiring(model, min_phase_margin=7.1489), K, max_boxes=52)
    assert (proof.verdict, proof.proved_share) == ("undecided", 1)
    assert "neither proved nor refuted" in str(proof)
    assert bl.verify(proof)
