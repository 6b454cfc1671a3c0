"""Disk margins of loops whose peak lies at a frequency that is lost in a fast pole's rounding."""

import flint
import numpy as np
import pytest
from properties.oracles import precise
from scipy.optimize import minimize_scalar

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


@pytest.mark.parametrize("form", ["companion", "observer", "rescaled", "output"])
@pytest.mark.parametrize("decay", [0.003, 0.005])
def test_the_rounding_of_a_closed_companion_form_does_not_move_its_margin(form, decay):
    s = -decay * np.array([1, 1.5, 1 + 1j, 1 - 1j, 0.5 + 1.5j, 0.5 - 1.5j])
    opened, closed = np.poly(np.exp(s))[1:], np.poly(np.exp(2 * s))[1:]
    A, B, C, K = np.vstack((-opened, np.eye(5, 6))), np.eye(6, 1), np.eye(6), [closed - opened]
    K, units = 0.999 * np.array(K), 3.0 ** np.arange(-6, 6, 2)
    if form == "observer":
        A, B, K = A.T, K.T, B.T
    elif form == "rescaled":
        A, B, K = units[:, None] * A / units, units[:, None] * B, K / units
    elif form == "output":
        C, K = K / 0.7, np.array([[0.7]])
    F = precise(A) - precise(B) * precise(K) * precise(C)
    above, below = (flint.acb_poly(X.charpoly()) for X in (precise(A), F))

    def disk(frequency):
        z = flint.acb(0, frequency).exp()
        return 1 / float(abs(above(z) / below(z) - 0.5))

    grid = np.geomspace(1e-5, np.pi, 500)
    k = np.argmin([disk(one) for one in grid])
    truth = minimize_scalar(disk, bounds=grid[[k - 1, k + 1]], options={"xatol": 1e-12}).fun
    found = bl.assess([bl.Task(A, B, 1, 1, C=C)], K)
    assert (1 - 3e-6) * truth < found.disk_margins[0] <= truth
    s = np.log([complex(z) for z in flint.acb_mat(F).eig(algorithm="approx")])
    assert found.damping[0] == pytest.approx((-s.real / abs(s)).min(), rel=1e-8)
