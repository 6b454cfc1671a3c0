import pytest
from numpy.testing import assert_allclose

import bisimlqr as bl

TASKS = bl.sample("unicycle", 3, rng=0)
TRAJECTORY = bl.optimize(TASKS, bl.PolicyGradient(step_size=0.005, max_steps=10))


@pytest.mark.parametrize("measure", ["exact", "baseline", "bisimulation", "envelope"])
def test_it_equals_the_measure_at_each_iterate(measure):
    each = [bl.heterogeneity(TASKS, gain, measure).per_task for gain in TRAJECTORY.gains[::4]]
    assert_allclose(bl.track(TASKS, TRAJECTORY, measure, every=4), each, rtol=1e-4)
    assert_allclose(bl.track(TASKS, TRAJECTORY, measure, iterates=[8, 0]), each[::-2], rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{"every": 0}, {"iterates": [11]}, {"iterates": []}, {"every": 2, "iterates": [1]}]
)
def test_bad_choices_of_iterates(options):
    with pytest.raises(bl.InvalidOptionError):
        bl.track(TASKS, TRAJECTORY, "exact", **options)


def test_a_gain_is_no_trajectory():
    with pytest.raises(bl.InvalidOptionError, match="Trajectory"):
        bl.track(TASKS, TRAJECTORY.gain)
