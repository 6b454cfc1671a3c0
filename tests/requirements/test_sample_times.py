"""A time constant is in each task's own sample time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bisimlqr as bl


@pytest.mark.parametrize("steps", [(0.1, 0.4), (0.4, 0.1)])
def test_a_time_constant_with_mixed_sample_times(steps):
    # The pole is 1 − K. The best gain is 0.27, and the longer step needs a pole below 1/e.
    tasks = bl.TaskSet(bl.Task(1, 1, 0.1, 1, dt=dt) for dt in steps).requiring(
        max_time_constant=0.4
    )
    [requirement], point, steps = tasks.requirements, bl.evaluate(tasks, 0.3), np.array(steps)
    assert_allclose(requirement.figures(point), -steps / np.log(0.7))
    values, places, gradients = requirement.evaluate(point)
    assert_allclose(values, 1 + 0.4 / steps[places] * np.log(0.7))
    assert_allclose(gradients.ravel(), -0.4 / steps[places] / 0.7)
    assert sorted(places) == [0, 1]
    assert_allclose(bl.optimize(tasks).gain, 1 - np.exp(-1), rtol=1e-5)
