"""Many fleets of each of the paper's models, at their shared optimum."""

import numpy as np
import pytest

import bisimlqr as bl
from cases import certificates, upper

STUDIES = [
    pytest.param((model, count), id=f"{count} x {model}", marks=marks)
    for model in ("pendulum", "unicycle")
    for count, marks in ((10, ()), (100, pytest.mark.slow))
]


@pytest.fixture(scope="module", params=STUDIES)
def analyses(request):
    model, count = request.param
    measures = ["exact", "envelope", "bisimulation", bl.Bisimulation(solver="direct-socp")]
    return [bl.analyze(bl.sample(model, 6, rng=k), measures=measures) for k in range(count)]


def values(analyses, name):
    return np.concatenate([upper(analysis.heterogeneity[name]) for analysis in analyses])


@pytest.mark.slow
@pytest.mark.sweep
def test_every_pair_has_a_certificate_that_verifies(analyses):
    assert all(bl.verify(analysis).n_certificates == 45 for analysis in analyses[:3])
    assert all(map(bl.verify, analyses))
    assert all(c.converged for a in analyses for c in certificates(a.heterogeneity["bisimulation"]))
    for name in "envelope", "bisimulation", "bisimulation-2":
        excess = values(analyses, name) / values(analyses, "exact")
        assert 1 <= excess.min() <= excess.max() < np.inf


@pytest.mark.sweep
def test_the_cone_program_on_clarabel_agrees_with_the_native_solver(analyses):
    ratios = values(analyses, "bisimulation-2") / values(analyses, "bisimulation")
    assert np.mean(np.abs(ratios - 1) <= 0.02) >= 0.99


def test_the_envelope_is_tight(analyses):
    assert np.median(values(analyses, "envelope") / values(analyses, "exact")) <= 2.2
    assert np.median([a.bounds["envelope"].sharp / a.gaps for a in analyses]) <= 300
