"""Fleets that are harder than those of `bisimlqr.testing`, and changes of units."""

import numpy as np
from hypothesis import strategies as st
from properties.oracles import is_stable

import bisimlqr as bl

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@st.composite
def close_modes(draw, n_tasks=2):
    """Two unstable poles that one input must tell apart, in any coordinates, and a gain."""
    rng, apart = draw(seeds), 10.0 ** draw(st.integers(-6, -2))
    pole, T = rng.uniform(1.01, 2), np.eye(2)
    if draw(st.booleans()):
        T = np.linalg.qr(rng.standard_normal((2, 2))).Q * 10 ** rng.uniform(-3, 3, (2, 1))
    poles = np.array([pole, pole + apart])
    # This gain puts the poles at 0.3 and 0.6.
    K = (poles - 0.3) * (poles - 0.6) / (poles - poles[::-1]) @ np.linalg.inv(T)
    A, units = T * poles @ np.linalg.inv(T), (T**2).sum(axis=1)
    tasks = [bl.Task(A, T @ [b, b], 1 / units, 1, sigma0=units) for b in (1, 1.02)[:n_tasks]]
    return bl.TaskSet(tasks), K[None]


def in_units(tasks, K, rng, decades=3):
    """The same fleet and gain, with each state and input in another unit."""
    x, u = (10 ** rng.uniform(-decades, decades, size) for size in tasks.B.shape[1:])
    changed = [
        bl.Task(
            task.A * np.outer(x, 1 / x),
            task.B * np.outer(x, 1 / u),
            task.Q / np.outer(x, x),
            task.R / np.outer(u, u),
            sigma0=task.sigma0 * np.outer(x, x),
        )
        for task in tasks
    ]
    return bl.TaskSet(changed), K * np.outer(u, 1 / x)


def companion_fleet(rng, n_tasks=None):
    """Stable sampled transfer functions in companion or observer form, and the gain 0.

    They have 3 to 6 poles, each between 0.002 and 0.1 from z = 1, and a static gain near 1.
    """
    n, observer = rng.integers(3, 7), rng.integers(2)
    pairs, speed = rng.integers(n // 2 + 1), 10 ** rng.uniform(-2.4, -1.3)
    angles = rng.uniform(0.1, 1.3, pairs)
    turns = np.exp(1j * np.concatenate((angles, -angles, np.zeros(n - 2 * pairs))))
    sizes = 2 ** rng.uniform(-1, 1, n - pairs)
    s = -speed * turns * np.concatenate((sizes[:pairs], sizes))
    first, last, R = np.eye(n)[0], np.eye(n)[-1], 10 ** rng.uniform(-2, 4)
    b, tasks, count = abs(np.prod(s)), [], n_tasks or rng.integers(2, 4)
    while len(tasks) < count:
        coefficients = np.poly(np.exp(s * rng.uniform(0.9, 1.1))).real
        A = np.vstack((-coefficients[1:], np.eye(n)[:-1]))
        if is_stable(A):  # rounding the coefficients can push a pole out of the circle
            matrices = (A.T, b * last, first) if observer else (A, b * first, last)
            tasks.append(bl.Task(*matrices, R))
    return bl.TaskSet(tasks), np.zeros((1, n))


def companion_fleets(n_tasks=None):
    return seeds.map(lambda rng: companion_fleet(rng, n_tasks))
