"""A bisimulation function that follows the two outputs for T steps, and bounds only their tails.

With Yₖ(t) = EₖFₖᵗXₖFₖᵗᵀ and r = 1 − λ,

    V(Xᵢ, Xⱼ) = max( max_{t<T} ‖Yᵢ(t) − Yⱼ(t)‖_F / rᵗ,  (wᵢ(T) + wⱼ(T)) / rᵀ ),

where wₖ(t) = tr(MₖFₖᵗXₖFₖᵗᵀ)/√λ_min(Mₖ) ≥ ‖Yₖ(t)‖_F comes from a certificate of task k alone.
The mathematics page of the manual has the proof.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import (
    Array,
    Index,
    Mask,
    frobenius,
    inner,
    nudged,
    spectral_norm,
    symmetric,
)
from bisimlqr._support.batches import chunks, renumbered, take
from bisimlqr._support.cholesky import least_eigenvalue
from bisimlqr.bisim.centring import centre
from bisimlqr.bisim.certificates import Certificate, rounding_offset, square_matrices
from bisimlqr.bisim.lmi import Proofs, holds, prove
from bisimlqr.bisim.loops import Loops
from bisimlqr.bisim.problems import BisimProblems
from bisimlqr.bisim.responses import ROUNDING, Distances, Responses, block_length
from bisimlqr.errors import InvalidOptionError

# Keeps rᵀ above 1e-50, so that a term lost to underflow cannot matter.
MOST_DECAY = 115.0
_ENTRIES_HELD = 2**22
_ENTRIES_IN_CACHE = 2**16
Weights: TypeAlias = tuple[Array, Array]  # L and M of each task's norm


class Tailed(NamedTuple):
    """Closed loops, each with the certificate (Mₖ, λₖ) that bounds the tail of its output."""

    F: Array
    E: Array
    sigma0: Array
    radii: Array
    matrices: Array
    rates: Array
    bounds: Array

    @classmethod
    def of(cls, loops: Loops) -> "Tailed":
        """Take each Mₖ from the centre of its cone, which needs no SDP."""
        problems = BisimProblems(*loops)
        centred = centre(problems, 0.98 * problems.max_rates)
        M = centred.restore(np.eye(loops.F.shape[-1]))
        return cls(*loops, *prove(problems, M, centred.rates, np.ones(len(M), dtype=bool))[:3])

    def tails_hold(self) -> Mask:
        return holds(BisimProblems(*self[:4]), Proofs(*self[4:], np.ones(len(self.F), dtype=bool)))


class Envelopes(NamedTuple):
    """Each pair's T and λ, the bound that they give, and whether a longer T would not help."""

    horizons: Index
    rates: Array
    bounds: Array
    converged: Mask


def longest_horizon(n_states: int) -> int:
    """The largest power of two for which a pair's covariances fit the memory set aside."""
    return max(2, 1 << (max(_ENTRIES_HELD // n_states**2, 1).bit_length() - 1))


def tile_side(n_inputs: int, n_states: int, horizon: int) -> int:
    """How many tasks on each side of a tile of pairs have room for their outputs."""
    entries = n_states * max(horizon * n_inputs, min(horizon, 256) * n_states)
    return max(1, _ENTRIES_HELD // (2 * entries))


def split_into_tiles(i: Index, j: Index, side: int) -> list[Index]:
    """Group the indices of the pairs, so that each group needs at most 2·`side` tasks."""
    low, high = np.minimum(i, j), np.maximum(i, j)
    keys = low // side * (high.max(initial=0) + 1) + high // side
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def envelope_terms(
    tasks: Tailed,
    i: Index,
    j: Index,
    horizon: int,
    weights: Weights | None = None,
    *,
    plain: bool = False,
) -> Iterator[tuple[Index, Distances]]:
    """V's terms before the division by rᵗ, a few pairs at a time, with the pairs' indices.

    Outputs belong to tasks, so they are computed once for as many tasks as memory allows. With
    `weights`, a pair's terms are in the norm of its first task.
    """
    stretch = np.ones(len(tasks.F))
    if weights:
        stretch = spectral_norm(weights[0]) * spectral_norm(weights[1])
    for rows in split_into_tiles(i, j, tile_side(tasks.E.shape[1], tasks.F.shape[1], horizon)):
        members, (first, second) = renumbered(i[rows], j[rows])
        some = take(tasks, members)
        responses = Responses.of(some.F, some.E, some.sigma0, horizon, plain=plain)
        tails = _bound_tails(some, responses.last)
        for part in chunks(
            len(rows), _ENTRIES_IN_CACHE * min(block_length(horizon), 16) // horizon
        ):
            a, b, owners = first[part], second[part], i[rows[part]]
            own = weights and (weights[0][owners], weights[1][owners])
            ends = stretch[owners] * (tails[a] + tails[b])
            yield rows[part], Distances(responses, a, b, ends, own, stretch[owners])


@np.errstate(all="ignore")
def envelope_values(
    tasks: Tailed, i: Index, j: Index, horizons: Index, rates: Array, *, plain: bool = False
) -> Array:
    """V(Σ₀ᵢ, Σ₀ⱼ) for each pair."""
    values = np.empty(len(i))
    for horizon in np.unique(horizons).tolist():
        group = np.flatnonzero(horizons == horizon)
        for rows, terms in envelope_terms(tasks, i[group], j[group], horizon, plain=plain):
            values[group[rows]] = terms.peaks(-np.log1p(-rates[group[rows]]))
    return values


def envelopes_hold(tasks: Tailed, i: Index, j: Index, envelopes: Envelopes) -> Mask:
    """Whether each pair's rate is admissible and its bound is the one that V gives."""
    horizons, rates, bounds, _ = envelopes
    tails = tasks.tails_hold()
    with np.errstate(all="ignore"):
        good = (
            (tails[i] & tails[j])
            & (rates > 0)
            & (rates <= np.minimum(tasks.rates[i], tasks.rates[j]))
            & (horizons >= 1)
            & (horizons <= longest_horizon(tasks.F.shape[-1]))
            & (-np.log1p(-rates) * horizons <= 1.001 * MOST_DECAY)
        )
    # With an infinite tail there is no value to compute, and an infinite bound claims nothing.
    rows = good & ~((bounds == np.inf) & (tasks.bounds[i] + tasks.bounds[j] == np.inf))
    claims = i[rows], j[rows], horizons[rows], rates[rows]
    good[rows] = _values_agree(tasks, *claims, bounds[rows] * rates[rows])
    return np.asarray(good)


@np.errstate(invalid="ignore")
def _values_agree(
    tasks: Tailed, i: Index, j: Index, horizons: Index, rates: Array, values: Array
) -> Mask:
    """Whether V has these values, within what another processor's rounding would make of it.

    Saved values may come from plain squaring, which rounds far worse on a companion form. One that
    is too large for that reason is still proved; one that is too small by over 1% is not accepted.
    """
    again = envelope_values(tasks, i, j, horizons, rates)
    sizes = frobenius(tasks.E @ tasks.sigma0)
    same = np.isclose(values, again, rtol=1e-9, atol=1e-2 * ROUNDING * (sizes[i] + sizes[j]))
    rng = np.random.default_rng(0)
    for _ in range(3):  # a long horizon multiplies the last bit of F many times over
        if len(rows := np.flatnonzero(~same & (values >= 0.99 * again))):
            near = tasks._replace(
                F=nudged(tasks.F, rng), matrices=symmetric(nudged(tasks.matrices, rng))
            )
            pairs = i[rows], j[rows], horizons[rows], rates[rows]
            moved = envelope_values(near, *pairs, plain=True) - again[rows]
            reach = np.nan_to_num(100 * np.abs(moved), nan=np.inf)  # plain squaring may overflow
            same[rows] = np.abs(values - again)[rows] <= reach
    return same


@np.errstate(invalid="ignore", divide="ignore")  # for a task whose M is 0
def _bound_tails(tasks: Tailed, last: Array) -> Array:
    """w(T) of each task, from its covariance at T."""
    tails = inner(tasks.matrices, last).clip(min=0) / np.sqrt(least_eigenvalue(tasks.matrices))
    return np.where(tasks.matrices.any(axis=(1, 2)), tails * (1 + 2 * ROUNDING), tasks.bounds)


_FIRST, _SECOND = np.array([0]), np.array([1])


@final
@attrs.frozen(eq=False, repr=False)
class EnvelopeCertificate(Certificate):
    """The largest discounted distance between two tasks' outputs, with a bound on their tails.

    Attributes
    ----------
    horizon : int
        The number of steps for which the outputs are followed.
    """

    _tasks: Tailed
    horizon: int
    rate: float
    bound: float
    converged: bool
    _proved: float | None = None

    def __call__(self, *covariances: ArrayLike) -> float:
        if len(covariances) != 2:
            raise InvalidOptionError("An envelope takes two covariances, one for each task.")
        start = np.array(square_matrices(covariances, 2 * self._tasks.F.shape[-1]))
        tasks, choice = self._tasks._replace(sigma0=start), self._as_stack()
        values = envelope_values(tasks, _FIRST, _SECOND, choice.horizons, choice.rates)
        return float(values[0]) + rounding_offset(self, self._proved)

    def verify(self) -> bool:
        holding = envelopes_hold(self._tasks, _FIRST, _SECOND, self._as_stack())[0]
        return bool(holding) and rounding_offset(self, self._proved) >= 0

    def _as_stack(self) -> Envelopes:
        proved = self.bound if self._proved is None else self._proved
        fields = (self.horizon, self.rate, proved, self.converged)
        return Envelopes(*(np.array([field]) for field in fields))
