"""The gap bound in each task's own norm."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov, sqrtm

import bisimlqr as bl
from bisimlqr.report import write_html
from bisimlqr.testing import check_measure
from cases import DATA, ROOT

TASKS = bl.sample("unicycle", 4, rng=0)


def test_against_the_formula():
    analysis = bl.analyze(TASKS, gain=1.1 * bl.optimize(TASKS).gain)
    point, G = bl.evaluate(TASKS, analysis.gain), analysis.gradients
    for k, task in enumerate(TASKS):
        A, B, P = task.A, task.B, solve_discrete_are(task.A, task.B, task.Q, task.R)
        own = solve_discrete_lyapunov(
            A - B @ np.linalg.solve(task.R + B.T @ P @ B, B.T @ P @ A), task.sigma0
        )
        L, M = np.linalg.inv(sqrtm(point.H[k])) / 2, np.linalg.inv(point.sigma[k]) @ sqrtm(own)
        distances = np.linalg.norm(L @ (G[k] - G) @ M, axis=(1, 2))
        from_mean = np.linalg.norm(L @ (G[k] - G.mean(axis=0)) @ M)
        assert analysis.heterogeneity["exact"].from_mean[k] == pytest.approx(from_mean, rel=1e-8)
        assert_allclose(analysis.heterogeneity["exact"].weighted[k], distances, rtol=1e-8)
        expected = (from_mean + np.linalg.norm(L @ G.mean(axis=0) @ M)) ** 2
        assert analysis.bounds["exact"].weighted[k] == pytest.approx(expected, rel=1e-8)
        assert (analysis.heterogeneity["envelope"].weighted[k] >= distances).all()
    assert (analysis.bounds["envelope"].weighted < 0.7 * analysis.bounds["envelope"].sharp).all()


def test_loose_jets():
    analysis = bl.analyze(bl.load(DATA / "loose_jets.json"), measures="exact")
    assert (analysis.gaps <= analysis.bounds["exact"].weighted).all()
    assert (analysis.bounds["exact"].weighted <= 1.1 * analysis.gaps).all()


def test_the_table_has_the_bound_beside_the_loss_in_per_cent_rounded_up():
    for name in "exact", "baseline":
        analysis = bl.analyze(TASKS, measures=name)
        header, *rows = str(analysis).split("\n\n")[-2].splitlines()
        assert "loss loss bound" in " ".join(header.split())
        shown = np.array([float(row.split()[-1].rstrip("%")) for row in rows])
        percent = 100 * analysis.bounds[name].weighted / analysis.optimal_costs
        assert (percent <= shown).all()
        assert_allclose(shown, percent, rtol=0.01, atol=0.1)
        assert f"by measure: {name} " in str(analysis)


def test_the_mean_counts_each_task_by_its_importance():
    tasks = [attrs.evolve(task, importance=10.0**k) for k, task in enumerate(TASKS)]
    analysis = bl.analyze(tasks, measures="exact")
    # At the optimum the mean gradient is 0, which leaves each task's own gradient.
    L, M = bl.evaluate(tasks, analysis.gain).gap_weights
    expected = np.linalg.norm(L @ analysis.gradients @ M, axis=(1, 2)) ** 2
    assert_allclose(analysis.bounds["exact"].weighted, expected, rtol=1e-5)
    assert (analysis.gaps <= analysis.bounds["exact"].weighted).all()
    assert bl.verify(analysis)


def test_the_readmes_pendulums():
    analysis = bl.analyze(bl.load(ROOT / "examples" / "pendulums.toml"), measures="exact")
    assert 1 < np.median(analysis.bounds["exact"].weighted / analysis.gaps) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("patience", [0, 10])
def test_it_is_saved_and_drawn(patience, tmp_path):
    analysis = bl.analyze(TASKS, measures="exact", patience=patience)
    bl.save_analysis(analysis, tmp_path / "saved.json")
    again = bl.load_analysis(tmp_path / "saved.json")
    assert bl.verify(again)
    assert str(again) == str(analysis)
    write_html(again, tmp_path / "page.html")
    assert "loss bound" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_verify_rejects_bounds_whose_pairs_were_removed():
    assert not bl.verify(attrs.evolve(bl.analyze(TASKS, measures="exact"), heterogeneity={}))


def test_the_bound_needs_no_pairs(monkeypatch):
    whole = bl.analyze(TASKS, measures="exact").bounds["exact"]
    monkeypatch.setattr(bl.Exact, "pairwise", None)
    quick = bl.analyze(TASKS, patience=0)
    assert (list(quick.bounds), quick.heterogeneity) == (["exact"], {})
    assert_allclose(quick.bounds["exact"].weighted, whole.weighted, rtol=1e-12)
    assert "loss bound" in str(quick)
    assert "exact is left out, but for its gap bound" in str(quick)
    assert bl.verify(quick)
    for factor in 0.9999, 1.0001:
        changed = attrs.evolve(quick.bounds["exact"], weighted=factor * whole.weighted)
        assert not bl.verify(attrs.evolve(quick, bounds={"exact": changed}))


@attrs.frozen
class Scaled(bl.HeterogeneityMeasure):
    factor: float | None

    def pairwise(self, evaluation):
        return bl.Exact().pairwise(evaluation)

    def weighted_pairwise(self, evaluation, pairwise):
        return self.factor and self.factor * bl.Exact().weighted_pairwise(evaluation, pairwise)


def test_a_plugins_hook():
    exact = bl.analyze(TASKS, measures=Scaled(1)).bounds["Scaled"]
    for factor, expected in (None, exact.sharp), (1e9, exact.sharp), (1.1, 1.21 * exact.weighted):
        analysis = bl.analyze(TASKS, measures=Scaled(factor))
        assert_allclose(analysis.bounds["Scaled"].weighted, expected, rtol=1e-6)
        assert bl.verify(analysis)
    assert "below the truth" in bl.analyze(TASKS, measures=Scaled(0.1)).notes[-1]


@attrs.frozen
class FromMean(bl.HeterogeneityMeasure):
    factor: float

    def pairwise(self, evaluation):
        return bl.Exact().pairwise(evaluation)

    def weighted_from_mean(self, evaluation):
        return self.factor * bl.Exact().weighted_from_mean(evaluation)

    def estimate_seconds(self, evaluation):
        return 1


@pytest.mark.parametrize("patience", [0, 10])
def test_a_plugins_bound_from_the_mean(patience):
    exact = bl.analyze(TASKS, measures="exact").bounds["exact"].weighted
    analysis = bl.analyze(TASKS, measures=FromMean(1.1), patience=patience)
    assert_allclose(analysis.bounds["FromMean"].weighted, 1.21 * exact, rtol=1e-6)
    assert bl.verify(analysis)
    assert not bl.analyze(TASKS, measures=FromMean(0.999), patience=patience).bounds
    with pytest.raises(bl.SolverError, match="none of them negative"):
        bl.analyze(TASKS, measures=FromMean(-1), patience=patience)


def test_the_conformance_kit_checks_the_bound_from_the_mean():
    check_measure(FromMean(1), max_examples=4)
    with pytest.raises(AssertionError, match="distance from the mean gradient"):
        check_measure(FromMean(0.999), max_examples=4)


@pytest.mark.parametrize("factor", [0.9999, 1.0001])
def test_verify_checks_the_distance_from_the_mean(factor):
    honest = bl.analyze(TASKS, measures="exact")
    result = honest.heterogeneity["exact"]
    forged = {"exact": attrs.evolve(result, from_mean=factor * result.from_mean)}
    assert "distance from the mean" in str(bl.verify(attrs.evolve(honest, heterogeneity=forged)))


class Zero(bl.HeterogeneityMeasure):
    def pairwise(self, evaluation):
        return np.zeros((len(evaluation.tasks),) * 2)

    def applies_to(self, tasks):
        return True


def test_a_measure_below_the_truth_gets_its_note_on_a_fleet_with_outputs():
    tasks = [bl.Task(np.diag([a, 0.5]), [1, 1], 1, 1, C=[[1, 0]]) for a in (0.2, 0.9)]
    notes = bl.analyze(tasks, measures=["exact", Zero()]).notes
    assert [note[:28] for note in notes if "truth" in note] == ["Zero: It is below the truth "]


@pytest.mark.parametrize("name", ["exact", "envelope", "bisimulation"])
def test_verify_checks_it(name):
    honest = bl.analyze(TASKS, measures=name)
    bounds, result = honest.bounds[name], honest.heterogeneity[name]
    lowered = {name: attrs.evolve(bounds, weighted=0.999 * bounds.weighted)}
    assert "weighted bound" in bl.verify(attrs.evolve(honest, bounds=lowered)).failures[0]
    truth = bl.Exact().weighted_pairwise(bl.evaluate(TASKS, honest.gain), None)
    forged = {name: attrs.evolve(result, weighted=0.999 * truth)}
    assert "weighted value" in bl.verify(attrs.evolve(honest, heterogeneity=forged)).failures[-1]
