import numpy as np
import pytest

import bisimlqr as bl
from cases import DATA, REAL, needs_real, two_valleys

TWO_MINIMA = [
    bl.Task([[-0.3, -1.4], [1.7, 0.5]], [[1, 0.4], [0.1, -0.7]], 1, 1),
    bl.Task([[-2.8, -2.4], [1.8, 2.1]], [[-1.8, -0.1], [0.7, 0.4]], 1, 1),
    bl.Task([[-2.3, -3.9], [0.5, 0.8]], [[-2.9, -1.4], [-0.1, 0.5]], 1, 1),
]

WORSE = [[0.302, -1.03], [0.949, 1.202]]  # near the minimum at 54.397


def test_the_better_of_two_minima_is_found_and_the_disagreement_told(tmp_path):
    analysis = bl.analyze(TWO_MINIMA)
    assert analysis.costs.mean() == pytest.approx(31.7061, rel=1e-5)
    assert "worse minimum (54.397 or more, against 31.706)" in analysis.notes[0]
    assert bl.partition(TWO_MINIMA, 1).costs.mean() == pytest.approx(31.7061, rel=1e-5)
    bl.save_analysis(analysis, tmp_path / "a.json")
    assert bl.load_analysis(tmp_path / "a.json").trajectory.ends == analysis.trajectory.ends


def test_a_given_start_is_kept_unless_more_are_asked_for():
    start = WORSE
    assert np.array_equal(bl.optimize(TWO_MINIMA, initial_gain=start).gains[0], start)
    assert bl.optimize(TWO_MINIMA, initial_gain=start, starts=16).costs[-1].mean() < 32
    for bad in {"starts": 0}, {"starts": 2, "gain": start}:
        with pytest.raises(bl.InvalidOptionError, match="starts"):
            bl.analyze(TWO_MINIMA, **bad)


def test_starts_are_compared_by_the_optimisers_own_objective():
    tasks, _ = two_valleys(0)
    trajectory = bl.optimize(tasks, "minimax", starts=4)
    assert min(trajectory.ends) == pytest.approx(bl.evaluate(tasks, trajectory.gain).ratios.max())


def test_a_search_that_did_not_converge_is_restarted_and_says_so_first():
    stages = []
    analysis = bl.analyze(
        TWO_MINIMA, optimizer=bl.Newton(max_steps=1), progress=lambda *a: stages.append(a[0])
    )
    assert "restarts" in stages
    warning, result = str(analysis).split("\n\n", 1)
    assert warning.startswith("Warning: The gain is fragile")
    assert result.startswith("The search did not converge in 1 step")


@pytest.mark.slow
def test_a_narrow_valley_is_followed_to_its_end():
    analysis = bl.analyze(bl.load(DATA / "crawling_jets.json"), starts=1, measures="exact")
    assert analysis.costs.mean() < 1.5e9
    assert any("look to the weights" in note for note in analysis.notes)
    assert bl.verify(analysis)


def test_minimax_without_whole_hessians_finds_the_same_gain(monkeypatch):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((6, 6)) / 3, rng.standard_normal((6, 3))
    tasks = [bl.Task(A + 0.1 * rng.standard_normal(A.shape), B * b, 1, 1) for b in (0.5, 1, 1.5, 2)]
    few = bl.optimize(tasks, "minimax", starts=1)
    monkeypatch.setattr("bisimlqr.optimizers.minimax._WHOLE_UP_TO", 18)
    whole = bl.optimize(tasks, "minimax", starts=1)
    np.testing.assert_allclose(few.gain, whole.gain, atol=1e-4)
    assert len(few.gains) <= len(whole.gains) + 2


def test_a_plugin_that_merely_stops_has_not_converged():
    class Stops(bl.Optimizer):
        def steps(self, start):
            yield start.at(start.gain)

    tasks = bl.sample("pendulum", 3, rng=0)
    assert bl.optimize(tasks, Stops()).status == "stalled"
    for optimizer in "newton", "minimax":
        stationary = bl.optimize(tasks, optimizer).gain
        assert bl.optimize(tasks, Stops(), initial_gain=stationary).status == "converged"


@needs_real
@pytest.mark.slow
def test_a_valley_without_end_is_left_on_a_large_fleet():
    plants = bl.load(REAL / "gtm_trims.mat", variable="LinearAll.Longitudinal", dt=0.02)[::45]
    tasks = plants.with_delay(1)
    run = bl.optimize(tasks, starts=1)
    assert len(run.gains) < 60
    further = bl.optimize(tasks, bl.Newton(max_steps=10), initial_gain=run.gain)
    first, last, least = (costs.mean() for costs in (*run.costs[[0, -1]], further.costs[-1]))
    assert last - least < 0.01 * (first - last)


@pytest.mark.slow
def test_a_valley_without_end_is_left_on_many_small_plants():
    A, B = np.array([[-1, 0.5, 0], [0, -2, 1], [0.2, 0, -0.5]]), [[1, 0], [0, 0.3], [0, 1]]
    plants = bl.TaskSet([bl.Task.from_continuous(A, B, 1, 1, dt=0.1)] * 21)
    tasks = plants.with_limits([1, 2, np.inf], 3).measuring([2, 0]).with_delay(1)
    assert len(bl.optimize(tasks, starts=1).gains) < 100
