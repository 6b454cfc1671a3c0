"""Outputs, masks and schedules through every job."""

import json

import attrs
import numpy as np
import pytest
import scipy.optimize

import bisimlqr as bl
from bisimlqr.report import write_html
from cases import PLANTS, ROOT, Car, cars, needs_plants

PUBLISHED = PLANTS.parent / "reference" / "controllers.json"
CASES = json.loads((ROOT / "tests" / "data" / "controllers.json").read_text())
if PUBLISHED.exists():
    CASES += [case for case in json.loads(PUBLISHED.read_text()) if "credit" in case]
SEEN = cars().measuring("offset,heading,yaw")


@pytest.mark.sweep
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference(case, tmp_path):
    keys = ("time", "dt", "cost", "tasks", "mask", "with_integrators", "with_delay", "scheduled")
    document = {key: case[key] for key in keys if key in case}
    if "with_integrators" in case:
        document["dt"] = 0.02  # at which the cars were sampled
    (tmp_path / "case.json").write_text(json.dumps(document))
    tasks, least = bl.load(tmp_path / "case.json"), case["least_mean_cost"]
    assert bl.evaluate(tasks, case["gain"]).mean_cost == pytest.approx(least, rel=1e-10)
    analysis = bl.analyze(tasks)
    assert analysis.mean_cost == pytest.approx(least, rel=1e-8)
    assert bl.verify(analysis)


@pytest.mark.slow
@needs_plants
def test_the_bicycle_on_a_schedule():
    bicycle = bl.load(PLANTS / "bicycle.json")
    found = [bl.analyze(bicycle.scheduled(range(1, 11), degree)) for degree in range(5)]
    costs = [60944.956, 32145.438, 27937.987, 26599.286, 26154.559]
    assert [one.mean_cost for one in found] == pytest.approx(costs, abs=1e-3)


@pytest.mark.slow
def test_the_two_losses_are_told_apart_and_no_gap_bound_is_claimed():
    analysis = bl.analyze(SEEN)
    free = bl.evaluate(cars(), np.zeros(4)).optimal_costs
    np.testing.assert_allclose(analysis.state_feedback_costs, free, rtol=1e-12)
    for task, own in zip(SEEN, analysis.optimal_costs, strict=True):
        alone = scipy.optimize.minimize(
            lambda K, task=task: bl.evaluate([task], K).costs[0],
            analysis.gain[0],
            method="Nelder-Mead",
            options={"xatol": 1e-6},
        )
        assert own == pytest.approx(alone.fun, rel=1e-8)
    assert (free < analysis.optimal_costs).all()
    assert (list(analysis.heterogeneity), analysis.bounds) == (["exact"], {})
    [note] = [note for note in analysis.notes if "theory" in note]
    assert note.startswith("With outputs, the theory does not give a loss bound. ")
    asked = bl.analyze(SEEN, gain=analysis.gain, measures=["envelope"])
    assert "does not give the measure 'envelope', nor a loss bound" in " ".join(asked.notes)
    assert "One gain stabilises" in str(analysis)
    assert "restriction" in str(analysis)
    assert "gap bound " not in str(analysis)


def test_a_law_with_memory_is_called_a_controller():
    late = bl.analyze(cars().with_delay(1), measures=[])
    assert "One controller stabilises" in str(late)
    assert "The controller stabilises" in str(bl.assess(late.tasks, late.gain))


def test_an_own_best_is_found_where_no_start_is_stable():
    # The output gain nearest the Riccati one is unstable here, and so is the gain 0.
    task = bl.Task([[-0.7, -0.1], [0.8, 1.5]], [0, 1], 1, 1, C=[[-1.3, 1.5]])
    scan = [bl.evaluate([task], k).costs[0] for k in np.linspace(0.30, 1.65, 200)]
    assert bl.evaluate([task], 0).optimal_costs[0] == pytest.approx(min(scan), rel=1e-3)
    hopeless = bl.Task([[1, 1], [0, 1]], [0, 1], 1, 1, C=[[1, 0]])
    assert bl.evaluate([hopeless], 0).optimal_costs[0] == np.inf


def test_a_cross_term_loses_only_the_baseline():
    analysis = bl.analyze([attrs.evolve(task, N=[1, 0, 0.5, 0]) for task in cars()[:3]])
    assert list(analysis.bounds) == ["exact", "envelope", "bisimulation"]
    assert all((bounds.weighted >= analysis.gaps).all() for bounds in analysis.bounds.values())
    assert bl.verify(analysis)


def test_importance_counts_like_copies():
    first, second = cars()[0], cars()[7]
    weighted = bl.analyze([attrs.evolve(first, importance=3), second])
    copies = bl.analyze([first, first, first, second])
    np.testing.assert_allclose(weighted.gain, copies.gain, rtol=1e-7)
    assert weighted.mean_cost == pytest.approx(copies.mean_cost, rel=1e-12)
    assert (weighted.bounds["exact"].weighted >= weighted.gaps).all()


def test_a_singular_start_keeps_the_bounds_that_hold():
    analysis = bl.analyze([attrs.evolve(task, sigma0=[1, 0, 0, 0]) for task in cars()[2:5]])
    bounds = analysis.bounds["exact"]
    assert (analysis.gaps <= bounds.weighted).all()
    assert np.isfinite(bounds.weighted).all()
    assert bl.verify(analysis)


@pytest.mark.parametrize(
    "optimizer", ["newton", "minimax", bl.PolicyGradient(step_size=1e-5, max_steps=50)]
)
def test_every_optimiser_keeps_the_mask_and_improves(optimizer):
    tasks = cars().masked([1, 0, 1, 1])
    start = bl.evaluate(tasks, [0.1, 0, 1, 0.1])
    trajectory = bl.optimize(tasks, optimizer=optimizer, initial_gain=start.gain)
    assert not trajectory.gains[..., 1].any()
    assert start.at(trajectory.gain).ratios.max() < start.ratios.max()


def test_a_mask_outputs_and_outputs_that_repeat_are_one_problem():
    twice = [
        attrs.evolve(task, C=np.eye(4)[[0, 2, 3, 0]] * [[1], [1], [1], [1e3]]) for task in cars()
    ]
    least = bl.analyze(SEEN)
    for tasks in (twice, cars().masked([1, 0, 1, 1])):
        other = bl.analyze(tasks)
        assert other.mean_cost == pytest.approx(least.mean_cost, rel=1e-10)
        np.testing.assert_allclose(other.optimal_costs, least.optimal_costs, rtol=1e-9)


def test_units_decide_nothing():
    T, S = np.diag([1e4, 1e-3, 1, 1e2]), np.diag([1e-5, 1, 1e5])
    inverse = np.linalg.inv(T)
    scaled = [
        bl.Task(
            T @ t.A @ inverse,
            T @ t.B,
            inverse @ t.Q @ inverse,
            t.R,
            sigma0=T @ T,
            C=S @ t.C @ inverse,
        )
        for t in SEEN
    ]
    np.testing.assert_allclose(bl.analyze(scaled).ratios, bl.analyze(SEEN).ratios, rtol=1e-7)


@pytest.mark.slow
def test_groups_validation_and_the_report(tmp_path):
    tasks = SEEN.with_integrators("offset").with_delay(1)
    one, two = bl.partition_path(tasks, 2)
    assert two.mean_cost < one.mean_cost
    assert (two.ratios >= 1).all()
    scheduled = tasks.scheduled("speed")
    analysis = bl.analyze(scheduled)
    fresh = bl.validate(Car().shaped_like(scheduled), analysis.gain, n_samples=20, rng=0)
    assert fresh.n_stable == 20
    assert 1 < fresh.ratios.max() < 2 * analysis.ratios.max()
    write_html(analysis, tmp_path / "page.html")
    assert "int(offset)" in (tmp_path / "page.html").read_text()


def test_verify_catches_a_lowered_own_best_and_a_broken_mask():
    analysis = bl.analyze(cars().masked([1, 0, 1, 1]))
    assert not bl.verify(attrs.evolve(analysis, own_gains=0.9 * analysis.own_gains))
    assert not bl.verify(attrs.evolve(analysis, gain=analysis.gain + 1e-3 * ~analysis.tasks.mask))
