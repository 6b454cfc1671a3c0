"""Features of a controller together, through the public interface alone."""

import numpy as np
import pytest

import bisimlqr as bl


def test_a_controller_with_states_is_redesigned_for_its_requirements():
    noisy = bl.sample("pendulum", 3, rng=0).with_noise(0.1).with_order(1)
    free = bl.analyze(noisy)
    limit = bl.assess(noisy, free.gain).phase_margins.min() + 3
    found = bl.analyze(noisy.requiring(min_phase_margin=limit))
    assert limit <= bl.assess(noisy, found.gain).phase_margins.min() < limit + 0.1
    assert found.mean_cost > free.mean_cost


@pytest.mark.parametrize("order", [0, 1])
def test_the_margin_under_unequal_delays_is_that_of_each_plant_and_its_delay(order):
    plants = [bl.Task([[0.9, 0.2], [0, a]], [0.1, 0.5], 1, 1) for a in (0.7, 0.8)]
    tasks = bl.TaskSet(plants).with_delay([1, 3]).with_order(order)
    # The columns are x, then u[-3], u[-2] and u[-1], then any state of the controller's own.
    gain = np.array([[0.3, 0.4, 0.25, 0.3, 0.35, 0.1], [0.2, -0.1, 0.1, 0.2, 0, -0.5]])
    gain = gain[: 1 + order, : 5 + order]
    A, B, C, D = tasks.controller(gain).state_space()
    z = np.exp(1j * np.linspace(0, np.pi, 20001))[:, None, None]
    controller = C @ np.linalg.inv(z * np.eye(len(A)) - A) @ B + D
    expected = []
    for plant, delay in zip(plants, (1, 3), strict=True):
        loop = -controller @ np.linalg.inv(z * np.eye(2) - plant.A) @ plant.B / z**delay
        expected.append(1 / abs(1 / (1 + loop) - 0.5).max())
    np.testing.assert_allclose(bl.assess(tasks, gain).disk_margins, expected, rtol=1e-5)


def test_the_states_of_a_controller_respect_its_mask():
    rng = np.random.default_rng(0)
    plant = bl.Task(0.3 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), 1, 1)
    tasks = bl.TaskSet([plant]).with_noise(0.5).masked([[1, 1, 0], [0, 0, 0]])
    static, found = bl.analyze(tasks), bl.analyze(tasks.with_order(1))
    _, B, C, D = found.controller.state_space()
    assert not np.vstack((B, D))[:, 2].any()  # the third sensor is not read
    assert not np.hstack((C, D))[1].any()  # the second input is not driven
    assert found.mean_cost < static.mean_cost  # though the state is in use
