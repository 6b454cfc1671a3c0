"""A bisimulation function that follows the two outputs for T steps, and bounds only their tails.

With Yₖ(t) = EₖFₖᵗXₖFₖᵗᵀ and r = 1 − λ,

    V(Xᵢ, Xⱼ) = max( max_{t<T} ‖Yᵢ(t) − Yⱼ(t)‖_F / rᵗ,  (wᵢ(T) + wⱼ(T)) / rᵀ ),

where wₖ(t) = tr(MₖFₖᵗXₖFₖᵗᵀ)/√λ_min(Mₖ) ≥ ‖Yₖ(t)‖_F comes from a certificate of task k alone.
The mathematics page of the manual has the proof.
"""

from collections.abc import Iterator
from typing import NamedTuple, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, Mask, frobenius, inner
from bisimlqr._support.cholesky import least_eigenvalue
from bisimlqr._support.stacks import chunks, renumbered, take
from bisimlqr.bisim.centring import centre
from bisimlqr.bisim.certificates import Certificate, square_matrices
from bisimlqr.bisim.lmi import Proofs, holds, prove
from bisimlqr.bisim.loops import Loops
from bisimlqr.bisim.problems import BisimProblems
from bisimlqr.errors import InvalidOptionError

# The difference of two outputs may be all rounding, so this share of their sizes is added to it.
_ROUNDING = 1e-11
# Keeps rᵀ above 1e-50, so that a term lost to underflow cannot matter.
MOST_DECAY = 115.0
_ENTRIES_HELD = 2**22
_ENTRIES_IN_CACHE = 2**16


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
        """Recheck each task's certificate."""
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


def envelope_terms(
    tasks: Tailed, i: Index, j: Index, horizon: int
) -> Iterator[tuple[Index, Array]]:
    """V's T + 1 terms before the division by rᵗ, a few pairs at a time.

    Yields the pairs' positions with their terms. Outputs belong to tasks, so they are computed
    once for as many tasks as memory allows.
    """
    _, m, n = tasks.E.shape
    side = max(1, _ENTRIES_HELD // (2 * horizon * n * max(m, n)))
    tiles = (i // side) * (len(tasks.F) // side + 1) + j // side
    order = np.argsort(tiles, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
        members, (first, second) = renumbered(i[rows], j[rows])
        Y, allowances, tails = _outputs(take(tasks, members), horizon)
        for part in chunks(len(rows), _ENTRIES_IN_CACHE // horizon):
            a, b = first[part], second[part]
            difference = Y[a]
            difference -= Y[b]
            terms = np.empty((len(a), horizon + 1))
            terms[:, :-1] = np.sqrt(np.einsum("pet,pet->pt", difference, difference))
            terms[:, :-1] += allowances[a] + allowances[b]
            terms[:, -1] = tails[a] + tails[b]
            yield rows[part], terms


def envelope_values(tasks: Tailed, i: Index, j: Index, horizons: Index, rates: Array) -> Array:
    """V(Σ₀ᵢ, Σ₀ⱼ) for each pair."""
    values = np.empty(len(i))
    for horizon in np.unique(horizons).tolist():
        group = np.flatnonzero(horizons == horizon)
        for rows, terms in envelope_terms(tasks, i[group], j[group], horizon):
            growth = -np.log1p(-rates[group[rows], None]) * np.arange(horizon + 1)
            values[group[rows]] = (terms * np.exp(growth)).max(axis=1)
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
    i, j, rates = i[good], j[good], rates[good]
    again = envelope_values(tasks, i, j, horizons[good], rates) / rates
    sizes = frobenius(tasks.E @ tasks.sigma0)
    noise = 1e-2 * _ROUNDING * (sizes[i] + sizes[j]) / rates
    good[good] = np.isclose(bounds[good], again, rtol=1e-9, atol=noise)
    return np.asarray(good)


@np.errstate(invalid="ignore", divide="ignore")  # for a task whose M is 0
def _outputs(tasks: Tailed, horizon: int) -> tuple[Array, Array, Array]:
    """Y(t) for t < T with time on the last axis, the allowance for its rounding, and w(T)."""
    k, m, n = tasks.E.shape
    X, power = tasks.sigma0[..., None], tasks.F
    while (length := X.shape[-1]) < horizon:
        later = power[:, None] @ (power @ X.reshape(k, n, -1)).reshape(k, n, n, length)
        X, power = np.concatenate((X, later), axis=-1), power @ power
    Y = (tasks.E @ X[..., :horizon].reshape(k, n, -1)).reshape(k, m * n, horizon)

    last = tasks.F @ X[..., horizon - 1] @ tasks.F.mT
    tails = inner(tasks.matrices, last).clip(min=0) / np.sqrt(least_eigenvalue(tasks.matrices))
    tails = np.where(tasks.matrices.any(axis=(1, 2)), tails * (1 + 2 * _ROUNDING), tasks.bounds)
    return Y, _ROUNDING * np.sqrt(np.einsum("ket,ket->kt", Y, Y)), tails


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

    def __call__(self, *covariances: ArrayLike) -> float:
        if len(covariances) != 2:
            raise InvalidOptionError("An envelope takes two covariances, one for each task.")
        start = np.array(square_matrices(covariances, 2 * self._tasks.F.shape[-1]))
        tasks, choice = self._tasks._replace(sigma0=start), self._as_stack()
        return float(envelope_values(tasks, _FIRST, _SECOND, choice.horizons, choice.rates)[0])

    def verify(self) -> bool:
        return bool(envelopes_hold(self._tasks, _FIRST, _SECOND, self._as_stack())[0])

    def _as_stack(self) -> Envelopes:
        fields = (self.horizon, self.rate, self.bound, self.converged)
        return Envelopes(*(np.array([field]) for field in fields))
