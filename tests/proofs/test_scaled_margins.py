"""Proofs of a margin with several inputs, and proofs past a state that is out of reach."""

import json

import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.proofs import required
from cases import ROOT

K = [[0.6, 0.2], [0.05, 0.5]]


def coupled(R=("100*a", 0.01), unit=1):
    B = [[1, 0.5 / unit], [0, 1 / unit]]
    return bl.FormulaModel([["a", 0.4], [0.02, 0.9]], B, 1, R, ranges={"a": (0.9, 1.1)})


def requiring(model, **limits):
    return model.shaped_like(bl.sample(model, 2, rng=0).requiring(**limits))


LEAST = bl.assess([coupled().task({"a": a}) for a in (0.9, 1, 1.1)], K).phase_margins.min()


@pytest.mark.sweep
@pytest.mark.parametrize(("R", "unit"), [(1, 1), (("100*a", 0.01), 1), (1, 1e6)])
def test_the_limit_of_a_proof_depends_on_the_loop_alone(R, unit):
    model, gain = coupled(R, unit), np.multiply(K, [[1], [unit]])
    proved, refuted = (
        bl.prove(requiring(model, min_phase_margin=LEAST * share), gain) for share in (0.999, 1.001)
    )
    assert (proved.verdict, refuted.verdict) == ("proved", "refuted")
    assert 0.999 * LEAST <= proved.phase_margin_bound <= LEAST
    assert bl.verify(proved)
    assert bl.verify(refuted)


def test_a_poor_scaling_refutes_nothing(monkeypatch):
    monkeypatch.setattr("bisimlqr.responses.margins.minimize_norms", poor_scaling)
    model = requiring(coupled(), min_phase_margin=0.99 * LEAST)
    loop = bl.evaluate(bl.sample(model, 1, rng=0), K)
    assert not bl.assess(loop.tasks, K).meets_requirements.any()
    assert not required.refutes(loop)


def poor_scaling(T, start, first, last):
    return np.tile([2.0, -2.0], (len(T), 1)), np.ones(T.shape[:3])


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("scales", "words"),
    [
        ([[1, 1e-3]], "does not prove a peak"),
        ([[0, 0]], "does not prove a peak"),
        ([[1, "inf"]], "does not prove a peak"),
        (None, "has a peak of"),
    ],
)
def test_the_scales_are_saved_and_checked(tmp_path, scales, words):
    bl.save_proof(proof := bl.prove(coupled(), K), path := tmp_path / "proof.json")
    assert bl.verify(again := bl.load_proof(path))
    assert str(again) == str(proof)
    saved = json.loads(path.read_text())
    peak = saved["claims"]["peak"]
    assert (saved["format_version"], np.shape(peak.pop("scales"))) == (4, (len(peak["boxes"]), 2))
    peak |= {"scales": scales * len(peak["boxes"])} if scales else {}
    path.write_text(json.dumps(saved))
    assert words in " ".join(bl.verify(bl.load_proof(path)).failures)
    for n_rows in 0, len(peak["boxes"]) - 1, len(peak["boxes"]) + 1:
        peak["scales"] = [[1, 1]] * n_rows
        path.write_text(json.dumps(saved))
        with pytest.raises(bl.FileFormatError, match=r"'claims\.peak\.scales' must hold \d+ x 2"):
            bl.load_proof(path)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "scales", [[1, 1], [-1, 1], [0, 1], [1e-170, 1e-170], [5e-324, 1], [1e154, 1e154], [1e308, 1]]
)
def test_no_scales_prove_a_false_margin(tmp_path, scales):
    bl.save_proof(bl.prove(coupled(R=1), K), path := tmp_path / "proof.json")
    saved = json.loads(path.read_text())
    peak = saved["claims"]["peak"]
    n_boxes = len(peak["boxes"])
    peak |= {"scales": [scales] * n_boxes, "bounds": [0.999 * peak["worst"]] * n_boxes}
    path.write_text(json.dumps(saved))
    assert "does not prove a peak" in " ".join(bl.verify(bl.load_proof(path)).failures)


def test_one_input_saves_no_scales(tmp_path):
    proof = bl.prove(bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0.9, 1.1)}), 0.6)
    bl.save_proof(proof, path := tmp_path / "proof.json")
    assert json.loads(path.read_text())["format_version"] == 2


def test_a_proof_with_inputs_weighted_by_their_cost_still_holds(tmp_path):
    proof = bl.load_proof(ROOT / "tests" / "data" / "proof-inputs-v3.json")
    assert (proof.verdict, round(proof.worst_phase_margin, 3)) == ("proved", 0.68)
    bl.save_proof(proof, path := tmp_path / "proof.json")
    assert json.loads(path.read_text())["format_version"] == 3
    for one in proof, bl.load_proof(path):
        assert (bl.verify(one).failures, bl.verify(one).notes) == ((), ())


def test_a_refutation_with_inputs_weighted_by_their_cost_is_called_what_it_is():
    proof = bl.load_proof(ROOT / "tests" / "data" / "refutation-inputs-v3.json")
    checked = bl.verify(proof)
    assert checked
    for text in str(proof), checked.notes[0]:
        assert "That does not refute the gain" in " ".join(text.split())
    assert bl.prove(proof.model, proof.gain).verdict == "proved"


CROSSING = {
    "A": [[1.2, 0.1], ["a", 0.5]],
    "B": [1, 0],
    "Q": 1,
    "R": 1,
    "ranges": {"a": (-0.3, 0.2)},
}


def test_a_state_out_of_reach_at_one_plant():
    proof = bl.prove(requiring(bl.FormulaModel(**CROSSING), min_phase_margin=20), [0.8, 0.1])
    assert (proof.verdict, round(proof.worst_phase_margin, 2)) == ("proved", 49.45)
    assert proof.phase_margin_bound > 44.9


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("changes", "gain"),
    [
        ({}, [0.8, 0.1]),
        ({"ranges": {"a": (0, 0.2)}}, [0.8, 0.1]),
        ({"A": [[1.2, 1e-7], ["1e6*a", 0.5]], "Q": [1, 1e-12]}, [0.8, 1e-7]),
        ({"A": [[1.2, "a"], ["a^2", 0.5]], "Q": [1, 0]}, [0.8, 0]),
        ({"A": [[1.2, 0], ["a", 0.5]], "Q": [1, 0]}, [0.8, 0]),
        ({"A": [[1.2, 0.1], [0, 0.5]], "B": [1, "a"]}, [0.8, 0.1]),
        ({"A": [[1.2, 0.1], [0, 0.5]], "sigma0": [1, "a^2"]}, [0.8, 0.1]),
        ({"A": 0.5, "B": "a", "sigma0": 1}, 0.5),
        ({"B": [[1, 0], [0, "a"]]}, [[0.8, 0.1], [0.1, 0.2]]),
        ({"A": [[1.2, 0.1], ["a*b", 0.5]], "ranges": {"a": (-0.3, 0.2), "b": (-1, 1)}}, [0.8, 0.1]),
    ],
)
def test_every_figure_is_proved_past_such_a_plant(changes, gain):
    model = bl.FormulaModel(**CROSSING | {"sigma0": [1, 0]} | changes)
    proof = bl.prove(
        requiring(model, min_phase_margin=10, max_time_constant=20), gain, max_boxes=500
    )
    assert (proof.verdict, proof.notes) == ("proved", ())
    assert proof.phase_margin_bound <= bl.assess(model, gain).phase_margins.min()
    assert bl.verify(proof)
