"""Proofs for gain tables, whose boxes are cut at the breakpoints."""

from fractions import Fraction

import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.enclosures import boxes


def scalar(breakpoints):
    """x⁺ = (v + w)x + u under a table on v."""
    model = bl.FormulaModel("v + w", 1, 1, 1, ranges={"w": (-0.1, 0.1), "v": (0, 3)})
    few = bl.sample(model, 3, rng=0)
    return model.shaped_like(few.scheduled("v", breakpoints=breakpoints, ranges=(0, 3)))


def test_the_pieces_of_a_box_fill_it_exactly():
    some = np.array([[1, 1], [2, 5], [3, 2**40 + 7]])
    centres, halves = boxes.middles(some)
    cuts = {0: np.array([-1, 0.1, 1 / 3, 0.5, 2]), 1: np.array([0.3])}
    _, pieces, owners = boxes.cut_at(centres, halves, cuts)
    assert np.bincount(owners).tolist() == [8, 6, 1]
    for k, (a, b) in enumerate(halves):
        areas = (Fraction(x) * Fraction(y) for x, y in pieces[owners == k])
        assert sum(areas) == Fraction(a) * Fraction(b)


def test_the_bound_holds_at_a_kink_and_takes_few_boxes(tmp_path):
    proof = bl.prove(scalar([0.2, 1.1, 2.9]), [0.2, 1.8, 2.9], tolerance=1e-3)
    worst = (1 + 2.9**2) / (1 - 0.2**2), (1 + 1.8**2) / (1 - 0.8**2)
    assert proof.verdict == "proved"
    assert max(worst) <= proof.cost_bound <= 1.0011 * max(worst)
    assert proof.worst_parameters == pytest.approx({"v": 1.1, "w": -0.1}, abs=1e-3)
    assert proof.n_boxes < 60
    bl.save_proof(proof, tmp_path / "proof.json")
    assert bl.verify(bl.load_proof(tmp_path / "proof.json"))


def test_a_narrow_spike_refutes_the_gain():
    points = [0, 1.1, 1.100001, 1.100002, 3]
    proof = bl.prove(scalar(points), np.add(points, [0, 0, 1.2, 0, 0]))
    assert proof.verdict == "refuted"
    assert proof.worst_parameters["v"] == pytest.approx(1.100001, abs=1e-6)


def test_no_box_over_a_narrow_spike_is_proved():
    from bisimlqr.proofs.checker import Checker
    from bisimlqr.proofs.claims import COST
    from bisimlqr.proofs.family import family_of

    points = [0, 1.1, 1.100001, 1.100002, 3]
    checker = Checker(family_of(scalar(points)), np.add(points, [[0, 0, 1.2, 0, 0]]))
    found = checker.on_boxes(COST, np.array([[1, k] for k in range(8, 16)]), np.inf, "")
    assert np.isinf(found.bounds).tolist() == [k == 2 for k in range(8)]


def test_a_design_fixes_narrow_segments_but_no_breakpoint_beyond_the_range():
    proof = bl.prove(scalar([0, 1e-4, 2e-4, 1.5, 3]))
    assert proof.verdict == "proved"
    assert abs(proof.gain[0, 1]) < 0.1
    with pytest.raises(bl.InvalidTaskError, match="No plant fixes the gain at 'v=4'"):
        bl.prove(scalar([0, 3, 4]))
