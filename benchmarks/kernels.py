"""Each hand-written routine against the library call that it replaces."""

from functools import partial

import numpy as np
import scipy.linalg
from timing import Rows, faster, race

import bisimlqr as bl
from bisimlqr._support.arrays import spectral_radius
from bisimlqr._support.cholesky import inverse_cholesky
from bisimlqr.bisim.backends.interior_point import _longest_step
from bisimlqr.lqr.riccati import own_optima


def rows() -> Rows:
    """Times are per matrix."""
    yield "routine", "library", "ours", "library's", "faster"
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1500, 5, 5))
    X = X @ X.mT + np.eye(5)
    tasks = list(bl.sample("pendulum", 1000, rng=0))
    A = np.array([task.A for task in tasks])
    contests = [
        (
            ("inverse Cholesky factor, 5 × 5", "`inv(cholesky)`", len(X)),
            lambda: inverse_cholesky(X),
            lambda: np.linalg.inv(np.linalg.cholesky(X)),
        ),
        (
            ("step length, 5 × 5", "`eigvalsh`", len(X)),
            lambda: _longest_step(X.reshape(-1, 3, 5, 5), 5),
            lambda: np.linalg.eigvalsh(X),
        ),
        (
            ("spectral radius, 2 × 2", "`eigvals`", len(A)),
            lambda: spectral_radius(A),
            lambda: np.abs(np.linalg.eigvals(A)).max(axis=1),
        ),
        (
            ("Riccati equation, 2 states", "`solve_discrete_are`", len(tasks)),
            lambda: own_optima(bl.TaskSet(tasks)),
            lambda: [scipy.linalg.solve_discrete_are(t.A, t.B, t.Q, t.R) for t in tasks],
        ),
    ]
    for name, n in ("kronecker", 2), ("kronecker", 4), ("doubling", 8), ("doubling", 30):
        F = rng.standard_normal((200, n, n))
        F *= 0.95 / spectral_radius(F)[:, None, None]
        W = np.tile(np.eye(n), (len(F), 1, 1))
        contests.append(
            (
                (f"`{name}`, {n} states", "`solve_discrete_lyapunov`", len(F)),
                partial(bl.create(bl.LyapunovSolver, name).solve_stack, F, W),
                lambda F=F, W=W: list(map(scipy.linalg.solve_discrete_lyapunov, F, W)),
            )
        )
    for (label, library, count), ours, theirs in contests:
        yield label, library, *faster(*(t / count for t in race(ours, theirs)))
