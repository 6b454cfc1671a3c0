"""The outputs Yₖ(t) = EₖFₖᵗΣ₀ₖFₖᵗᵀ of closed loops, and the distances between those of a pair.

A slow pole needs a long horizon, over most of which the outputs hardly bend. So time is cut into
blocks. Each task's distance from the chord of a block is found once, and bounds every pair's terms
there from their ends. Its terms are computed only if that bound could be the maximum.
"""

import functools
import math
from typing import NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask, transposed
from bisimlqr.lyapunov.bases import has_large_cycles, in_basis, schur_bases

# The difference of two outputs may be all rounding, so this share of their sizes is added to it.
ROUNDING = 1e-11
_BLOCKS, _LONGEST_BLOCK = 128, 64


def block_length(horizon: int) -> int:
    """A power of two that divides the horizon; 1 for a short one."""
    length = math.gcd(horizon, _LONGEST_BLOCK, 1 << max((horizon // _BLOCKS).bit_length() - 1, 0))
    return length if length >= 16 else 1


class Responses(NamedTuple):
    """Y as tasks × m × n × blocks × length, with the allowance for its rounding, and Σ(T)."""

    Y: Array
    allowances: Array
    last: Array
    ends: Array  # of Y, as tasks × m × n × 2·blocks
    chord_errors: Array  # largest distances from the chords, as tasks × m × n × blocks
    largest: Array  # allowance in each block

    @classmethod
    def of(
        cls, F: Array, E: Array, sigma0: Array, horizon: int, *, plain: bool = False
    ) -> "Responses":
        """Follow each loop for `horizon` steps; if `plain`, without a change to a Schur basis."""
        (k, m, n), length = E.shape, block_length(horizon)
        Y, last = (_outputs_by_squaring if plain else _outputs)(F, E, sigma0, horizon)
        Y = Y.reshape(k, m, n, -1, length)
        allowances = ROUNDING * np.sqrt(np.einsum("kijbt,kijbt->kbt", Y, Y))
        if length == 1:
            return cls(Y, allowances, last, *np.empty((3, k, 0)))
        ends, share = Y[..., [0, -1]], np.linspace(0, 1, length)
        off = ends.reshape(-1, 2) @ np.array([1 - share, share])
        off -= Y.reshape(-1, length)
        chord_errors = np.abs(off, out=off).max(axis=1)
        return cls(
            Y,
            allowances,
            last,
            ends.reshape(k, m, n, -1),
            chord_errors.reshape(k, m, n, -1),
            allowances.max(axis=2),
        )


def _outputs(F: Array, E: Array, sigma0: Array, horizon: int) -> tuple[Array, Array]:
    """Y and Σ(T). Squaring spoils powers that decay by cancellation, unless F is triangular."""
    if not (rows := has_large_cycles(F)).any():
        return _outputs_by_squaring(F, E, sigma0, horizon)
    T, inverse = schur_bases(F[rows], sigma0[rows])
    F, E, sigma0 = F.copy(), E.copy(), sigma0.copy()
    F[rows], E[rows] = in_basis(F[rows], T, inverse), E[rows] @ T
    sigma0[rows] = inverse @ sigma0[rows] @ inverse.mT
    Y, last = _outputs_by_squaring(F, E, sigma0, horizon)
    Y[rows], last[rows] = T[:, None] @ Y[rows], T @ last[rows] @ T.mT
    return Y, last


def _outputs_by_squaring(F: Array, E: Array, sigma0: Array, horizon: int) -> tuple[Array, Array]:
    """Y(aS + b) = (EFᵃˢ)·Σ(b)·(Fᵃˢ)ᵀ, which never holds more than S covariances of a task."""
    k, m, n = E.shape
    X, power = sigma0[..., None], F
    while (span := X.shape[-1]) < horizon and (span < 256 or span**2 < horizon):
        later = power[:, None] @ (power @ X.reshape(k, n, -1)).reshape(k, n, n, span)
        X, power = np.concatenate((X, later), axis=-1), power @ power
    powers = np.broadcast_to(np.eye(n), (k, 1, n, n))
    while powers.shape[1] * span < horizon:
        powers, power = np.concatenate((powers, powers @ power[:, None]), axis=1), power @ power
    powers = powers[:, : -(-horizon // span)]
    rows = (E[:, None] @ powers).swapaxes(1, 2).reshape(k, -1, n)
    Y = (rows @ X.reshape(k, n, -1)).reshape(k, m, -1, n, span)
    if powers.shape[1] > 1:
        Y = powers[:, None] @ Y
    final = F @ powers[:, -1]
    last = final @ X[..., (horizon - 1) % span] @ transposed(final)
    return np.ascontiguousarray(Y.swapaxes(2, 3).reshape(k, m, n, -1)[..., :horizon]), last


@attrs.frozen(slots=False)
class Distances:
    """The terms ‖Yᵢ(t) − Yⱼ(t)‖ of some pairs, with their allowances, and the tails that end them.

    With `weights` L and M for each pair, the norm is ‖L·M‖_F, and `stretch` is ‖L‖‖M‖.
    """

    responses: Responses
    first: Index
    second: Index
    tails: Array
    weights: tuple[Array, Array] | None
    stretch: Array

    def sampled_terms(self, most: Array) -> tuple[Array, Array]:
        """A sample of the times and terms: one from each block, then the tail.

        It holds nearly the largest of the terms times exp(slope·t), for slopes up to `most`.
        """
        Y, allowances = self.responses[:2]
        blocks, length = Y.shape[-2:]
        times = length * np.arange(blocks + 1.0)[None]
        terms = np.empty((len(self.first), blocks + 1))
        terms[:, -1] = self.tails
        if length == 1:
            terms[:, :-1] = self._distances(Y[..., 0]) + self._pair_sums(allowances[..., 0])
            return times, terms
        starts, ceilings = self._block_bounds
        terms[:, :-1], times = starts, times.repeat(len(terms), axis=0)
        highest = ceilings * np.exp(most[:, None] * times[:, 1:])
        rough = (ceilings > 1.2 * starts) & (highest > starts.max(axis=1, keepdims=True))
        inside = self._terms_in(rough)
        terms[:, :-1][rough] = inside.max(axis=1)
        times[:, :-1][rough] += inside.argmax(axis=1)
        return times, terms

    def peaks(self, slopes: Array) -> Array:
        """The largest of each pair's terms times exp(slope·t), exactly."""
        blocks, length = self.responses.Y.shape[-2:]
        growth = np.exp(slopes[:, None] * (length * np.arange(blocks + 1.0)))
        if length == 1:
            return np.asarray((self.sampled_terms(slopes)[1] * growth).max(axis=1))
        starts, ceilings = self._block_bounds
        peaks = np.maximum((starts * growth[:, :-1]).max(axis=1), self.tails * growth[:, -1])
        doubtful = ~(ceilings * growth[:, 1:] <= peaks[:, None])
        pairs, within = np.nonzero(doubtful)[0], np.exp(slopes[:, None] * np.arange(length))
        tops = (self._terms_in(doubtful) * within[pairs]).max(axis=1) * growth[:, :-1][doubtful]
        np.maximum.at(peaks, pairs, tops)
        return np.asarray(peaks)

    @functools.cached_property
    def _block_bounds(self) -> tuple[Array, Array]:
        """The term at the start of each block, and a ceiling on all terms in it."""
        _, allowances, _, ends, chord_errors, largest = self.responses
        at_ends = self._distances(ends).reshape(len(self.first), -1, 2)
        weights = self.weights and (np.abs(self.weights[0]), np.abs(self.weights[1]))
        off = _norms(chord_errors[self.first] + chord_errors[self.second], weights)
        # The allowance counts twice, which covers the rounding of the chords.
        ceilings = np.maximum(at_ends[..., 0], at_ends[..., 1]) + off + 2 * self._pair_sums(largest)
        return at_ends[..., 0] + self._pair_sums(allowances[..., 0]), ceilings

    def _terms_in(self, wanted: Mask) -> Array:
        Y, allowances = self.responses[:2]
        pairs, blocks = np.nonzero(wanted)
        i, j = self.first[pairs], self.second[pairs]
        weights = self.weights and (self.weights[0][pairs], self.weights[1][pairs])
        extra = self.stretch[pairs, None] * (allowances[i, blocks] + allowances[j, blocks])
        return _norms(Y[i, :, :, blocks] - Y[j, :, :, blocks], weights) + extra

    def _distances(self, each: Array) -> Array:
        difference = each[self.first]
        difference -= each[self.second]
        return _norms(difference, self.weights)

    def _pair_sums(self, each: Array) -> Array:
        total = each[self.first] + each[self.second]
        return total if self.weights is None else self.stretch[:, None] * total


def _norms(D: Array, weights: tuple[Array, Array] | None) -> Array:
    """‖L·D·M‖_F for D as pairs × m × n × times."""
    pairs, m, n, times = D.shape
    if weights:
        D = weights[0] @ (weights[1].mT[:, None] @ D).reshape(pairs, m, n * times)
    D = D.reshape(pairs, m * n, times)
    return np.asarray(np.sqrt(np.einsum("pet,pet->pt", D, D)))
