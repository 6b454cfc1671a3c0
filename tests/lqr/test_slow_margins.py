"""Disk margins of loops whose peak lies at a frequency that is lost in a fast pole's rounding."""

import numpy as np
import pytest

import bisimlqr as bl

# With whole numbers and powers of two, every matrix here is exact.
DENSE = np.array([[1, 1, -1, 0], [1, 2, 0, -1], [-1, 0, 3, 0], [0, 1, 2, 1]])


@pytest.mark.parametrize(
    ("T", "exponents", "fast", "drive", "K"),
    [
        (np.eye(4), [40, 33, 32], -0.5, [1, -1, 2, 1], [2, 1, -1, 2]),
        (DENSE, [33, 30, 34], -1 + 2**-10, [2, 1, 2, -1], [4, -2, 1, -4]),
    ],
    ids=["needs the pass in 1/s", "needs the Schur basis"],
)
def test_a_peak_between_very_slow_poles(T, exponents, fast, drive, K):
    decays = np.append(0.5 ** np.array(exponents), 1 - fast)  # 1 − z of each pole
    B, K = np.minimum(decays, 2 - decays) * drive, np.array(K)
    steps = np.expm1(1j * np.geomspace(1e-15, np.pi, 100_000))[:, None]
    peak = abs(0.5 - (K * B / (steps + decays)).sum(axis=1)).max()

    inverse = np.linalg.inv(T).round()
    assert (T @ inverse == np.eye(4)).all()
    task = bl.Task(T @ (np.diag(1 - decays) + np.outer(B, K)) @ inverse, T @ B, 1, 1)
    assert bl.assess([task], K @ inverse).disk_margins[0] == pytest.approx(1 / peak, rel=1e-3)
