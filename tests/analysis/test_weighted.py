"""The gap bound in each task's own norm."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov, sqrtm

import bisimlqr as bl
from cases import DATA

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
        expected = (distances.mean() + np.linalg.norm(L @ G.mean(axis=0) @ M)) ** 2
        assert analysis.bounds["exact"].weighted[k] == pytest.approx(expected, rel=1e-8)
        assert (analysis.heterogeneity["envelope"].weighted[k] >= distances).all()
    assert (analysis.bounds["envelope"].weighted < 0.7 * analysis.bounds["envelope"].sharp).all()


def test_loose_jets():
    analysis = bl.analyze(bl.load(DATA / "loose_jets.json"), measures="exact")
    assert (analysis.gaps <= analysis.bounds["exact"].weighted).all()
    assert (analysis.bounds["exact"].weighted <= 1.1 * analysis.gaps).all()


def test_the_table_names_the_measure_and_prints_no_bound_above_the_cost():
    assert "above cost" not in str(bl.analyze(TASKS[:1]))
    text = str(bl.analyze(TASKS, measures="baseline"))
    assert text.count("above cost") == len(TASKS)
    assert "'baseline'" in text


@attrs.frozen
class Scaled(bl.HeterogeneityMeasure):
    factor: float | None

    def pairwise(self, evaluation):
        return bl.Exact().pairwise(evaluation)

    def weighted_pairwise(self, evaluation, pairwise):
        return self.factor and self.factor * bl.Exact().weighted_pairwise(evaluation, pairwise)


def test_a_plugins_hook():
    exact = bl.analyze(TASKS, measures="exact").bounds["exact"]
    for factor, expected in (None, exact.sharp), (1e9, exact.sharp), (1.1, 1.21 * exact.weighted):
        analysis = bl.analyze(TASKS, measures=Scaled(factor))
        assert_allclose(analysis.bounds["Scaled"].weighted, expected, rtol=1e-6)
        assert bl.verify(analysis)
    assert "below the truth" in bl.analyze(TASKS, measures=Scaled(0.1)).notes[-1]


@pytest.mark.parametrize("name", ["exact", "envelope", "bisimulation"])
def test_verify_checks_it(name):
    honest = bl.analyze(TASKS, measures=name)
    bounds, result = honest.bounds[name], honest.heterogeneity[name]
    lowered = {name: attrs.evolve(bounds, weighted=0.999 * bounds.weighted)}
    assert "weighted bound" in bl.verify(attrs.evolve(honest, bounds=lowered)).failures[0]
    truth = bl.Exact().weighted_pairwise(bl.evaluate(TASKS, honest.gain), None)
    forged = {name: attrs.evolve(result, weighted=0.999 * truth)}
    assert "weighted value" in bl.verify(attrs.evolve(honest, heterogeneity=forged)).failures[-1]
