"""Whatever lies inside the stated margins leaves the loop stable."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from properties.hard import seeds

import bisimlqr as bl
from bisimlqr.testing import fleets


@st.composite
def lightly_damped(draw):
    """Modes with a damping down to 10⁻⁶, which the gain hardly moves."""
    rng, modes, m = draw(seeds), draw(st.integers(1, 3)), draw(st.integers(1, 2))
    dampings, rates = 10 ** rng.uniform(-6, -1, modes), 10 ** rng.uniform(-2, 0.4, modes)
    A = np.kron(np.diag(rates), [[0, 1], [-1, 0]]) - np.diag((dampings * rates).repeat(2))
    plant = bl.Task.from_continuous(A, rng.standard_normal((2 * modes, m)), 1, 1, dt=1)
    G = (
        rng.standard_normal((m, 2 * modes))
        * (dampings * rates).repeat(2)
        * 10 ** rng.uniform(-1, 2)
    )
    return bl.TaskSet([bl.Task(plant.A + plant.B @ G, plant.B, 1, 1)]), G


@pytest.mark.slow
@given(lightly_damped() | fleets(mild=True) | fleets(restricted=True, mild=True), seeds)
def test_every_change_inside_the_margins_is_stable(fleet, rng):
    tasks, K = fleet
    found, m = bl.assess(tasks, K), tasks.n_inputs
    for k, task in enumerate(tasks):
        alpha = min(found.disk_margins[k], 1.999) * (1 - 1e-6)
        rim = alpha * np.exp(2j * np.pi * rng.uniform(size=(200, m)))
        signs = rng.choice([-1, 1], (8, m))
        changes = [
            (2 + rim) / (2 - rim),
            min(found.gain_margins[k], 1e3) ** (signs * (1 - 1e-6)),
            np.exp(1j * np.radians(found.phase_margins[k]) * signs * (1 - 1e-6)),
        ]
        loops = task.A - (task.B * np.concatenate(changes)[:, None]) @ K @ task.C
        assert abs(np.linalg.eigvals(loops)).max() < 1
        if m == 1 and alpha < 1.9:  # with one input it is exact: a little more is unstable
            beyond = 1.02 * alpha * np.exp(2j * np.pi * np.arange(400) / 400)[:, None, None]
            loops = task.A - (2 + beyond) / (2 - beyond) * (task.B @ K @ task.C)
            assert abs(np.linalg.eigvals(loops)).max() > 1
