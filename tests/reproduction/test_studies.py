from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bisimlqr as bl
from bisimlqr.reproduction import comparison, studies
from bisimlqr.reproduction.lockstep import descend_together
from bisimlqr.reproduction.pictures import draw
from bisimlqr.reproduction.studies import Study, run_studies


@attrs.frozen
class Strides(bl.Optimizer):
    step_size: float
    stride: int

    def steps(self, start):
        for done, point in enumerate(
            bl.PolicyGradient(step_size=self.step_size, tolerance=0).steps(start), 1
        ):
            if done % self.stride == 0 or not point.stable:
                yield point


@pytest.mark.filterwarnings("ignore::bisimlqr.BisimLQRWarning")
@pytest.mark.parametrize("compiled", [None, Strides])
def test_fleets_in_lockstep_take_the_steps_of_policy_gradient(compiled):
    fleets = [bl.TaskSet([bl.Task(a, 1, q, q) for a in (0.4, 0.6)]) for q in (1, 7, 1e-3)]
    optimizer = bl.PolicyGradient(step_size=0.1, max_steps=600)
    descents = descend_together(
        fleets, [np.array([[0.2]])] * 3, optimizer, [0, 1, 5, 600], compiled=compiled
    )
    assert [descent.status for descent in descents] == ["converged", "destabilized", "max-steps"]
    for tasks, (gains, steps, status) in zip(fleets, descents, strict=True):
        alone = bl.optimize(tasks, optimizer, initial_gain=0.2)
        assert status is alone.status
        assert_array_equal(gains[:2], alone.gains[:2])
        assert_allclose(gains[-1], alone.gain, rtol=1e-9)
        assert status == "converged" or steps == len(alone.gains) - 1


def test_a_study_measures_what_the_public_functions_measure(monkeypatch):
    monkeypatch.setattr(studies, "STUDIES", {"small": Study("Small", "pendulum", 3, 3, 0.01)})
    result = run_studies(seed=4, max_steps=40)["small"]
    tasks = bl.sample("pendulum", 3, rng=np.random.default_rng((4, 0, 2)))
    trajectory = bl.optimize(tasks, bl.PolicyGradient(max_steps=40))
    for measure in "bisimulation", "envelope", "exact":
        expected = bl.track(tasks, trajectory, measure, iterates=result.iterates)
        assert_allclose(result.finished(measure)[2], expected, rtol=1e-4)
    published = bl.heterogeneity(tasks, trajectory.gain, bl.Baseline(as_published=True))
    assert_allclose(result.finished("baseline")[2, -1], published.pairwise[0, 1])

    monkeypatch.setattr(studies, "_FLEETS_PER_PIECE", 1)
    with ThreadPoolExecutor(2) as executor:
        again = run_studies(seed=4, max_steps=40, executor=executor)["small"]
    for serial, parallel in zip(result.runs, again.runs, strict=True):
        assert_array_equal(serial, parallel)


def test_fleets_that_fail_are_counted_and_left_out(monkeypatch):
    def opposed(b):
        return bl.Task(1.5, np.sign(b), 1, 1)

    failing = {key: Study(key, "pendulum", 2, 2, 1e6) for key in studies.STUDIES}
    failing["pendulums"] = Study("Opposed", opposed, 20, 1, 0.01, {"b": (-1, 1)})
    monkeypatch.setattr(studies, "STUDIES", failing)
    results = run_studies(seed=0, max_steps=5)
    counts = [row[2:7] for row in comparison.outcomes(results).rows]
    assert counts[:2] == [["1", "0", "0", "0", "1"], ["2", "0", "0", "2", "0"]]
    assert {row[2] for row in comparison.claims(results).rows} == {"no fleet finished"}
    assert not any(ax.lines for ax in draw("pendulum", results).axes)


def test_only_policy_gradient_reproduces_the_paper():
    with pytest.raises(bl.InvalidOptionError, match="'newton' will not do"):
        run_studies(seed=0, max_steps=5, optimizer="newton")
