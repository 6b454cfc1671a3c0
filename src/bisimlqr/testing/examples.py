"""Random problems, built from a few discrete choices and a seed.

The strategies let Hypothesis make the choices, so that a failure shrinks towards the first of each.
The checks make them from a seed, since Hypothesis' own sequence changes between its releases.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, symmetric
from bisimlqr._support.cholesky import semidefinite_root
from bisimlqr.plants.task import Task
from bisimlqr.tasks.task_set import TaskSet

_T = TypeVar("_T")


@attrs.frozen
class Source:
    """Where an example's choices and entries come from, and whether it is to be a mild one."""

    index: Callable[[int], int]
    rng: np.random.Generator
    mild: bool

    @classmethod
    def seeded(cls, seed: int, *, mild: bool) -> "Source":
        rng = np.random.default_rng(seed)
        return cls(lambda length: int(rng.integers(length)), rng, mild)

    def pick(self, mild: Sequence[_T], hard: Sequence[_T] = ()) -> _T:
        """One of the options, which are listed simplest first."""
        options = [*mild, *(() if self.mild else hard)]
        return options[self.index(len(options))]

    def scale(self) -> float:
        """An overall size."""
        return self.pick([1.0, 0.3, 3.0], [1e-3, 1e3, 1e-8, 1e8])

    def units(self, n: int) -> Array:
        """A unit for each of `n` states or inputs."""
        decades = self.pick([0, 0], [1, 3])
        return 10.0 ** self.rng.uniform(-decades, decades, n)

    def noise(self, count: int, spread: float) -> Callable[..., Array]:
        """A function from a shape to `count` normal arrays that differ by about `spread`."""

        def draw(*shape: int) -> Array:
            own = self.rng.standard_normal((count, *shape))
            return (1 - spread) * self.rng.standard_normal(shape) + spread * own

        return draw


def definite(source: Source, noise: Callable[..., Array], n: int, rank: int | None = None) -> Array:
    """A stack of dense symmetric matrices with unequal eigenvalues, `rank` of them positive."""
    values = np.geomspace(1, source.pick([0.5, 0.1], [1e-4]), n) * np.exp(noise(1, n) / 4)
    values[..., n if rank is None else rank :] = 0
    U = np.linalg.qr(noise(n, n)).Q
    return symmetric(U * values @ U.mT)


def stable(source: Source, noise: Callable[..., Array], n: int) -> Array:
    """A stack of dense stable matrices, made from their Schur forms."""
    radius = source.pick([0.5, 0.2, 0.9], [0.0, 0.99, 1 - 1e-4, 1 - 1e-6])
    radii = radius ** np.exp(np.tanh(noise(1)) / 2)
    poles = source.pick(["real", "complex", "repeated"])
    shares = np.ones(n) if poles == "repeated" else np.tanh(noise(n))
    shares[..., 0] = 1
    T = (source.pick([1, -1]) * radii * shares)[..., None] * np.eye(n)

    # Couplings in proportion to the margin 1 − ρ let a response grow about `growth` times before it
    # decays. Fixed ones would let the rounding of a slow Jordan block push it out of the circle.
    growth = source.pick([0, 1, 3], [100])
    coupling = growth ** (1 / max(n - 1, 1)) * (1 - radii[..., None])
    T += coupling * np.triu(np.tanh(2 * noise(n, n)), 1)
    if poles == "complex" and n > 1:
        cos, sin = np.cos(angle := noise()), np.sin(angle)
        T[:, :2, :2] = radii[..., None] * np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
    U = np.linalg.qr(noise(n, n)).Q
    return np.asarray(U @ T @ U.mT)


def covariance(source: Source, n: int, *, singular: bool) -> Array:
    """One covariance."""
    rank = source.pick(range(n, -1, -1)) if singular else n
    x = source.units(n)
    return np.asarray(
        source.scale() * definite(source, source.noise(1, 1), n, rank)[0] * _unit_factors(x)
    )


def fleet(
    source: Source,
    n_tasks: int | None = None,
    n_states: int | None = None,
    n_inputs: int | None = None,
) -> tuple[TaskSet, Array]:
    """Tasks and a gain K that stabilises them: the loops F come first, and A = F + BK."""
    n_tasks = n_tasks or source.pick([2, 3, 4])
    n, m = n_states or source.pick([1, 2, 3, 4]), n_inputs or source.pick([1, 2, 3])
    noise = source.noise(n_tasks, source.pick([1.0, 0.1, 0.01], [1e-7, 0.0]))
    K = source.pick([0.5, 0.1], [3.0, 0.0]) * source.rng.standard_normal((m, n))
    B = source.pick([1.0], [0.01]) * noise(n, m)
    A = stable(source, noise, n) + B @ K

    cost = source.scale()
    Q = cost * definite(source, noise, n, rank=source.pick([n, n], [1]))
    R = cost * source.pick([1.0, 0.1], [1e-4, 1e4]) * definite(source, noise, m)
    shared = source.pick([True, False])  # the baseline is finite only with one Σ₀ for all
    sigma0 = source.scale() * definite(source, source.noise(n_tasks, 0) if shared else noise, n)

    x, u = source.units(n), source.units(m)
    stacks = (
        A * _unit_factors(x, 1 / x),
        B * _unit_factors(x, 1 / u),
        Q / _unit_factors(x),
        R / _unit_factors(u),
        sigma0 * _unit_factors(x),
    )
    members = (Task(*matrices, sigma0=start) for *matrices, start in zip(*stacks, strict=True))
    return TaskSet(members), K * _unit_factors(u, 1 / x)


def restricted_fleet(
    source: Source,
    n_tasks: int | None = None,
    n_states: int | None = None,
    n_inputs: int | None = None,
) -> tuple[TaskSet, Array]:
    """The same closed loops under a gain on outputs, with any of the other extras."""
    plain, G = fleet(source, n_tasks, n_states, n_inputs)
    (N, n, m), rng = plain.B.shape, source.rng
    # Each signal's typical size, so that what is drawn here suits the units of the fleet.
    x, u = np.sqrt(plain.sigma0[0].diagonal()), 1 / np.sqrt(plain.R[0].diagonal())
    u *= np.sqrt(np.vdot(plain.Q[0], plain.sigma0[0]))
    p = source.pick([max(n - 1, 1), n, n + 1, 1])
    C = source.noise(N, source.pick([0, 0.1]))(p, n)
    C[:, -1] = C[:, source.pick([-1, -1], [0])]  # outputs may repeat one another
    mask = rng.uniform(size=(m, p)) < source.pick([1, 0.6])
    mask[0, 0] = True
    K = source.pick([0.3], [0]) * u[:, None] * mask * rng.standard_normal((m, p))
    C = C / x
    if source.pick([False, False, False, True]):  # state feedback, with the other extras only
        C, K, mask = plain.C, G, plain.mask
    A = plain.A + plain.B @ (K @ C - G)
    turns = np.linalg.qr(rng.standard_normal((N, n + m, n + m))).Q[:, :n, :m]
    cross = (
        source.pick([0, 0.5]) * semidefinite_root(plain.Q) @ turns @ semidefinite_root(plain.R).mT
    )
    importance = np.exp(source.pick([0, 1]) * rng.standard_normal(N))
    members = (
        attrs.evolve(task, A=A[k], C=C[k], N=cross[k], importance=importance[k])
        for k, task in enumerate(plain)
    )
    return TaskSet(members).masked(mask), K


def companion_fleets() -> Iterator[TaskSet]:
    """Pairs of stable plants with 3 to 6 poles near 1, in observer or companion form."""
    for n in range(3, 7):
        decays = 10 ** (-9 / n) * np.linspace(1, 2, n)
        first, last = np.eye(n)[[0, -1]]
        plants = [np.vstack((-np.poly(1 - k * decays)[1:], np.eye(n)[:-1])) for k in (1, 1.1)]
        if n % 2:
            yield TaskSet(Task(A.T, decays.prod() * last, first, 1) for A in plants)
        else:
            yield TaskSet(Task(A, decays.prod() * first, last, 1) for A in plants)


def _unit_factors(rows: Array, columns: Array | None = None) -> Array:
    """The factors that a change of units puts on a matrix's entries."""
    return np.outer(rows, rows if columns is None else columns)
