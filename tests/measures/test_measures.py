import tracemalloc

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bisimlqr as bl
from bisimlqr.measures.baseline import _diameter
from cases import at_optimum, certificates, each_reference, reference_tasks, upper


@each_reference
def test_reference(case):
    tasks, gain = reference_tasks(case), case["gain"]
    exact = bl.heterogeneity(tasks, gain, "exact")
    assert_allclose(upper(exact), [pair["exact"] for pair in case["pairs"]], rtol=1e-8)
    assert_allclose(exact.per_task, exact.pairwise.sum(axis=1) / len(tasks))
    assert "by exact" in repr(exact)

    limits = [pair["envelope_infinite_horizon"] for pair in case["pairs"]]
    excess = upper(bl.heterogeneity(tasks, gain, "envelope")) / limits
    assert 1 - 1e-6 <= excess.min() <= excess.max() <= 1.025

    published = case["baseline_as_published"] or np.inf
    for measure, value in (bl.Baseline(as_published=True), published), ("baseline", 2 * published):
        assert_allclose(upper(bl.heterogeneity(tasks, gain, measure)), value, rtol=1e-8)


def test_the_published_baseline_is_no_bound():
    tasks = [bl.Task(0.5, 1, 1, R) for R in (1, 2)]
    analysis = bl.analyze(tasks, gain=0.5, measures=["exact", bl.Baseline(as_published=True)])
    assert_allclose([upper(h)[0] for h in analysis.heterogeneity.values()], [1, 0.75])
    assert list(analysis.bounds) == ["exact"]
    assert "comparison only" in analysis.notes[0]


@pytest.mark.parametrize(("Q", "sigma0", "why"), [(0, 1, "every Q"), (1, 2, "one sigma0")])
def test_the_baseline_says_why_it_is_infinite(Q, sigma0, why):
    tasks = [bl.Task(0.5, 1, 1, 1), bl.Task(0.5, 1, Q, 1, sigma0=sigma0, name="odd")]
    result = bl.heterogeneity(tasks, 0.1, "baseline")
    assert result.pairwise.tolist() == [[0, np.inf], [np.inf, 0]]
    assert why in result.notes[0]
    assert "'odd'" in result.notes[0]


@pytest.mark.parametrize("seed", range(5))
def test_the_pruned_diameter_is_the_largest_distance(seed):
    X = np.random.default_rng(seed).standard_normal((40, 3, 2))
    assert _diameter(X) == pytest.approx(np.linalg.norm(X[:, None] - X, 2, axis=(2, 3)).max())


@pytest.mark.parametrize("model", ["pendulum", "unicycle"])
def test_the_envelope_vanishes_for_identical_tasks(model):
    tasks, gain = at_optimum(model, 4, seed=0)
    size = np.linalg.norm(bl.evaluate(tasks, gain).gradients[0])
    twins = [tasks[0]] * 2
    assert bl.heterogeneity(twins, gain, "envelope").pairwise.max() < 1e-9 * size
    assert bl.heterogeneity(twins, gain).pairwise.max() >= 2**1.5 * size


def test_the_envelope_of_slow_poles_is_valid_in_bounded_memory():
    tasks = [bl.Task([[1 - k * 1e-6, 0.1], [0, 0.5]], [0, 1], 1, 1) for k in range(1, 9)]
    tracemalloc.start()
    result = bl.heterogeneity(tasks, [0, 0], "envelope")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    excess = upper(result) / upper(bl.heterogeneity(tasks, [0, 0], "exact"))
    assert 1 <= excess.min() <= excess.max() < 100
    assert all(c.verify() and c.horizon <= 2**15 for c in certificates(result))
    assert "slow pole" in result.notes[0]


def test_a_longer_horizon_only_tightens_the_envelope():
    tasks, gain = at_optimum("pendulum", 5, seed=2)
    measures = [bl.Envelope(max_horizon=horizon) for horizon in (1, 3, 50, 4096)] + ["exact"]
    values = [upper(bl.heterogeneity(tasks, gain, measure)) for measure in measures]
    assert (np.diff(values, axis=0) <= 1e-3 * np.array(values[1:])).all()
    assert (values[0] > 2 * values[3]).any()


@pytest.mark.parametrize("measure", ["bisimulation", "envelope"])
def test_where_double_precision_proves_nothing_the_value_is_infinite(measure):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    A = turn @ [[1 - 1e-4, 100], [0, 1 - 1e-4]] @ turn.T
    evaluation = bl.evaluate([bl.Task(A, np.eye(2), 1, 1)] * 2, A / 2)
    hopeless = attrs.evolve(evaluation, F=np.array([A, A]), radii=np.full(2, 1 - 1e-4))
    [result] = bl.create(bl.HeterogeneityMeasure, measure).measure([hopeless])
    assert result.pairwise[0, 1] == np.inf
    assert result.certificate(0, 1).verify()
    assert "can prove nothing" in result.notes[0]


@attrs.frozen
class Constant(bl.HeterogeneityMeasure):
    values: object

    def pairwise(self, evaluation):
        return self.values


@pytest.mark.parametrize(
    ("values", "message"),
    [([1, 2], "2 x 2"), ([[0, np.nan], [1, 0]], "NaN"), ([[0, 1], [2, 0]], "symmetric")],
)
def test_a_malformed_measure_is_an_error(values, message):
    with pytest.raises(bl.SolverError, match=message):
        bl.heterogeneity(*at_optimum("pendulum", 2, seed=0), Constant(values))


def test_a_measure_below_the_truth_gives_no_bounds():
    analysis = bl.analyze(
        bl.sample("pendulum", 2, rng=0), measures=Constant([[0, 1e-9], [1.0001e-9, 0]])
    )
    assert analysis.bounds == {}
    assert "below the truth" in analysis.notes[0]
    assert "below the true gradient gap" in str(bl.verify(analysis))


def test_a_slow_envelope_comes_in_pieces_that_report_progress():
    tasks, seen = bl.sample(bl.Pendulum(dt=1e-4), 40, rng=0), []
    bl.heterogeneity(
        tasks, bl.stabilize(tasks), "envelope", progress=lambda *call: seen.append(call)
    )
    assert seen[-1] == ("envelope", 3, 3)


@pytest.mark.parametrize("measure", [bl.Envelope(), bl.Bisimulation(), bl.Exact(), bl.Baseline()])
def test_each_task_may_have_a_gain_of_its_own(measure):
    rng = np.random.default_rng(0)
    one, other = (
        bl.Task(0.2 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), 1, 1) for _ in "ab"
    )
    tasks, gains = bl.TaskSet([one, one, other]), 0.05 * rng.normal(size=(3, 2, 3))
    points = [
        bl.evaluate_each(tasks, gains),
        bl.evaluate_each(tasks, gains[[0, 0, 0]]),
        bl.evaluate(tasks, gains[0]),
    ]
    each, repeated, shared = measure.measure(points)
    slopes = np.array([bl.evaluate([t], K).gradients[0] for t, K in zip(tasks, gains, strict=True)])
    gaps = np.linalg.norm(slopes[:, None] - slopes, axis=(2, 3))
    assert (each.pairwise >= (1 - 1e-12) * gaps).all()
    np.testing.assert_allclose(repeated.pairwise, shared.pairwise, rtol=1e-3)
    if isinstance(measure, bl.Baseline):
        assert each.notes == ("It is infinite, because it needs one gain for all tasks.",)
    else:
        assert np.isfinite(each.pairwise).all()
    assert not each.certified or each.certificate(0, 1).verify()


def test_the_baseline_of_like_tasks_under_unlike_gains_is_not_zero():
    point = bl.evaluate_each([bl.Task(0.5, 1, 1, 1)] * 2, [[[0.1]], [[0.9]]])
    assert bl.Baseline().pairwise(point)[0, 1] == np.inf
