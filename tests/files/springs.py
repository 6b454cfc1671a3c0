"""Masses of 2, 4 and 10 kg on a spring, sampled by SciPy."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.signal import cont2discrete

MASSES = 2, 4, 10
A = np.array([[[0, 1], [-20 / m, -1 / m]] for m in MASSES])
B = np.array([[[0], [1 / m]] for m in MASSES])
AD, BD = (
    np.array([cont2discrete((a, b, a, b), 0.02)[k] for a, b in zip(A, B, strict=True)])
    for k in (0, 1)
)
SAMPLING = {"continuous": True, "dt": 0.02}
WEIGHTS = {"Q": [100, 1], "R": 0.01}
GAIN = [[77.4043, 29.852]]


def assert_springs(tasks, which=slice(None)):
    assert_allclose(tasks.A, AD[which], rtol=1e-12)
    assert_allclose(tasks.B, BD[which], rtol=1e-12)
    assert {task.dt for task in tasks} == {0.02}
