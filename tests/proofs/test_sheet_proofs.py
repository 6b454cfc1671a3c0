"""A spec sheet over a range: constant limits on S and T are proved, and the rest is searched."""

import json

import numpy as np
import pytest
from sheets import SPECS

import bisimlqr as bl
from bisimlqr.cli import main


def requiring(model, **limits):
    return model.shaped_like(bl.sample(model, 3, rng=0).requiring(**limits))


@pytest.mark.parametrize("key", ["max_sensitivity", "max_complementary"])
def test_a_constant_limit_is_proved_just_where_it_holds(key, tmp_path):
    """S = (z − a)/(z − a + k) peaks at z = −1 and a = 0.9, and T = 1 − S at z = 1 and a = 1.1."""
    model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0.9, 1.1)})
    peak = 1.9 / 1.3 if key == "max_sensitivity" else 0.6 / 0.5
    assert bl.prove(requiring(model, **{key: 0.999 * peak}), 0.6).verdict == "refuted"
    proof = bl.prove(requiring(model, **{key: 1.001 * peak}), 0.6)
    assert "This is proved for every plant" in " ".join(repr(proof).split())
    bl.save_proof(proof, path := tmp_path / "proof.json")
    assert bl.verify(bl.load_proof(path))
    saved = json.loads(path.read_text())
    assert saved["format_version"] == 4
    claim = saved["claims"][key.removeprefix("max_")]
    claim["bounds"] = [0.999 * peak] * len(claim["bounds"])
    path.write_text(json.dumps(saved))
    assert "does not prove" in " ".join(bl.verify(bl.load_proof(path)).failures)


@pytest.mark.sweep
@pytest.mark.parametrize("limit", [None, "0.5:1, inf:1"])
def test_two_inputs_in_unlike_units(limit, tmp_path):
    B, K = [[1, 300], [-0.002, 1]], np.array([[0.4, -50], [0.001, 0.5]])
    model = bl.FormulaModel([["a", 100], [0, 0.8]], B, 1, 1, ranges={"a": (0.7, 1.0)})
    requirement = bl.create(bl.Requirement, "max-sensitivity", limit=limit or 2)
    fleet = [model.task({"a": a}) for a in np.linspace(0.7, 1, 7)]
    peak = requirement.figures(bl.evaluate(fleet, K)).max()
    for share, verdict in (0.99, "refuted"), (1.01, "proved"):
        level = [(0.5, share * peak), (np.inf, share * peak)] if limit else share * peak
        proof = bl.prove(requiring(model, max_sensitivity=level), K)
        assert proof.verdict == verdict
        bl.save_proof(proof, tmp_path / "proof.json")
        assert bl.verify(bl.load_proof(tmp_path / "proof.json"))
    assert ("only searched" in repr(proof)) == bool(limit)


@pytest.mark.slow
def test_a_sheet_over_a_range(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = str(SPECS / "servo.toml")
    assert (
        main(["prove", model, "--max-sensitivity=1.6", "--out=p.json", "--save-gain=K.json"]) == 0
    )
    out = " ".join(capsys.readouterr().out.split())
    assert "a sensitivity of at most 1.6. This is proved for every plant" in out
    assert "an overshoot of at most 5%. This is only searched" in out
    assert main(["verify", "p.json"]) == 0
    assert main(["validate", model, "--gain=K.json", "--samples=200"]) == 0
    assert "200 of the 200 plants meet" in capsys.readouterr().out
    # Three plants do not stand for the range: between them, the settling time is longer.
    assert main(["analyze", model, "--save-gain=three.json"]) == 0
    assert main(["prove", model, "--gain=three.json", "--out=p.json"]) == 1
    assert "settling time of at most 0.2" in capsys.readouterr().out.split("REFUTED")[1]
    assert main(["verify", "p.json"]) == 0
    made = bl.load_controller("three.json")._tables.set_point_weights
    assert bl.load_proof("p.json").controller._structure.stated_weights == [made.item()]


@pytest.mark.slow
def test_a_design_and_its_proof_share_one_feedforward():
    """The steady input grows fast towards one end, so its mean depends on the plants drawn."""
    lags = bl.FormulaModel([["1 - a^4"]], [[1]], 1, 1, ranges={"a": (0.3, 0.9)})
    pattern = bl.sample(lags, 3, rng=0).with_integrators("x1", 0.01).tracking("x1")
    model = lags.shaped_like(pattern.requiring(max_overshoot=2, max_settling_time=30))
    proof = bl.prove(model)
    assert proof.verdict == "proved"
    # A design beats each limit by 2% of it.
    overshoots = bl.assess(model, proof.controller).step_responses[0].overshoots
    assert overshoots.max() == pytest.approx(0.98 * 0.02, rel=1e-3)
