"""A certificate for moving parameters: finding its polynomial, and boxes on which it passes.

A point or a box has a share for each parameter that varies, and then one for each entry of s.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, eigenvalues, finite, symmetric
from bisimlqr._support.batches import chunks, join, take
from bisimlqr._support.cholesky import cholesky_factors
from bisimlqr._support.parallel import map_pieces
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.functions import reciprocal
from bisimlqr.enclosures.taylor import Taylor, monomials
from bisimlqr.models.survey import spread_points
from bisimlqr.proofs import rate_check
from bisimlqr.proofs.candidates import definite_spread, gramian
from bisimlqr.proofs.checker import Checker, enclose_loops
from bisimlqr.proofs.claims import loop_at_middles
from bisimlqr.proofs.family import Family
from bisimlqr.proofs.rate_check import Polynomial
from bisimlqr.proofs.rate_sdp import congruences, most_definite, symmetric_basis

_MOST_UNKNOWNS = {0: 600, 2: 600, 4: 400, 6: 400}  # for each degree of P
_POOL, _ADDED, _ROUNDS = 2000, 24, 20
_PASS = 0.999  # of the check's limit, which leaves room for another processor's rounding


class Certificate(NamedTuple):
    """The evidence for these rates. A parameter that they do not name is constant."""

    rates: dict[str, float]
    P: Polynomial
    boxes: Index


def time_step(family: Family) -> float:
    """The time from one step to the next. Plants without a dt count time in steps."""
    return family.middle[0].dt or 1.0


def reaches(family: Family, rates: Mapping[str, float]) -> Array:
    """The share of its range that each varying parameter can cross in one step."""
    widths = {name: high - low for name, (low, high) in family.ranges.items() if low < high}
    return np.array([rates.get(name, 0) * time_step(family) / widths[name] for name in widths])


def stepping(family: Family, rates: Mapping[str, float], powers: Index) -> list[int]:
    """The parameters that have an entry in s: those that move, and on which P depends."""
    names = boxes.varying(family.ranges)
    return [k for k, name in enumerate(names) if rates.get(name, 0) != 0 and powers[:, k].any()]


def check_boxes(checker: Checker, certificate: Certificate) -> tuple[Array, Index]:
    """For each box a bound, which proves M ≻ 0 there if it is below 1; and the side to cut."""
    order = 4 if (sides := certificate.boxes.shape[1]) <= 3 else 3 if sides <= 9 else 2
    size = len(monomials(sides, order).powers) * (checker.family.middle.n_states + 1) ** 2
    # No polynomial follows the kink at a table's breakpoint, so a box is checked in pieces.
    centres, halves, owners = boxes.cut_at(
        *boxes.middles(certificate.boxes), checker.family.breakpoints
    )
    parts = chunks(len(owners), 2**18 // size)
    found = map_pieces(
        functools.partial(
            _check, checker.family, checker.K, order, certificate.rates, certificate.P
        ),
        ((centres[part], halves[part]) for part in parts),
        total=len(parts),
        stage="check the rates",
        executor=checker.executor if len(parts) > 1 else None,
        progress=checker.progress,
    )
    bounds, sides = (np.concatenate(one) for one in zip(*found, strict=True))
    worst = np.lexsort((bounds, owners))[np.bincount(owners).cumsum() - 1]  # NaN sorts last
    return bounds[worst], sides[worst]


@np.errstate(all="ignore")
def _check(
    family: Family,
    K: Array,
    order: int,
    rates: Mapping[str, float],
    P: Polynomial,
    some: tuple[Array, Array],
) -> tuple[Array, Index]:
    (centres, halves), names = some, boxes.varying(family.ranges)
    slopes, p = halves * np.eye(halves.shape[1])[:, None], len(names)
    F = enclose_loops(family, K, centres[:, :p], slopes[..., :p], order).loop.F
    # Each side as a number from −1 to 1: first the z of P, and then s.
    units = {str(k): (-1.0, 1.0) for k in range(len(slopes))}
    z = list(boxes.affine(units, centres, slopes, order).values())
    steps = [Taylor.of(0)] * p
    for k, s in zip(stepping(family, rates, P.powers), z[p:], strict=True):
        low, high = family.ranges[names[k]]
        steps[k] = s * rates[names[k]] * time_step(family) * 2 * reciprocal(Taylor.of(high) - low)
    M = rate_check.decrease(P, F, z[:p], steps)
    bounds, residual = rate_check.definiteness(M)
    # Cut the side along which the residual changes most; failing that, M; or else the longest.
    Z = cholesky_factors(symmetric(M.terms[0]))[1]
    terms = np.where(finite(residual.terms[0])[:, None, None], residual.terms, Z @ M.terms @ Z.mT)
    scores = np.linalg.norm(terms, axis=(2, 3)).T @ M.basis.powers
    telling = scores.max(axis=1, keepdims=True) > 1e-3 * np.fmin(bounds, 1)[:, None]
    return bounds, np.where(telling, scores, halves).argmax(axis=1)


def candidate_powers(family: Family, rates: Mapping[str, float]) -> list[Index]:
    """The powers of ever larger P, as long as an SDP can find them in reasonable time.

    P does not depend on a parameter that jumps. A power of a constant one counts twice.
    """
    reach, n, found = reaches(family, rates), family.middle.n_states, list[Index]()
    weights = np.where(reach >= 1, 99, np.where(reach > 0, 1, 2))
    for degree, most in _MOST_UNKNOWNS.items():
        powers = np.zeros((1, len(reach)), np.intp)
        for unit in np.eye(len(reach), dtype=np.intp):
            powers = np.concatenate([powers + k * unit for k in range(degree + 1)])
            powers = powers[powers @ weights <= degree]
        if len(powers) * n * (n + 1) // 2 > most:
            break
        if not found or len(powers) > len(found[-1]):
            found.append(powers)
    return found


class _Sample(NamedTuple):
    """Points, with coordinates x = Tz for each in which its frozen loop's Gramian is about I."""

    points: Array
    T: Array
    FT: Array


class Search:
    """The search for a P with these powers. The points that decide one rate serve the next too."""

    def __init__(self, checker: Checker, rates: Mapping[str, float], powers: Index) -> None:
        self.checker, self.powers = checker, powers
        self.stepping = stepping(checker.family, rates, powers)
        # The worst points mostly lie on the range's faces, and at s = ±1.
        stretch = np.repeat([1.3, 2.5], [powers.shape[1], len(self.stepping)])
        points = 0.5 + stretch * (spread_points(len(stretch), _POOL) - 0.5)
        for side, shares in checker.family.breakpoints.items():  # and at a table's kinks
            points[1::3, side] = np.resize(shares, len(points[1::3]))
        self.pool = self._sample(points.clip(0, 1))
        self.active = np.arange(_ADDED + 3 * len(powers))

    def certify(self, rates: Mapping[str, float], max_boxes: int) -> Certificate | None:
        """A checked certificate, or None. Where P fails between the points, a new one is found."""
        P, fresh = self.propose(rates), np.ones((1, self.pool.points.shape[1]), np.intp)
        passed, allowed = fresh[:0], 2 * max_boxes
        while P and len(fresh) <= min(max_boxes - len(passed), allowed):
            bounds, sides = check_boxes(self.checker, Certificate(dict(rates), P, fresh))
            failed, allowed = ~(bounds < _PASS), allowed - len(fresh)
            passed = np.concatenate((passed, fresh[~failed]))
            if not failed.any():
                definite = rate_check.is_definite_at_middle(P)
                return Certificate(dict(rates), P, passed) if definite else None
            fresh = boxes.halved(fresh[failed], sides[failed])
            if boxes.depths(fresh).max() > boxes.DEEPEST:
                break
            middles = self._sample(boxes.middles(fresh)[0])
            if (wrong := ~(self._margins(P, rates, middles) > 0)).any():
                self.pool = join([self.pool, take(middles, wrong)])
                P, fresh, passed = self.propose(rates), np.concatenate((passed, fresh)), passed[:0]
        return None

    @np.errstate(all="ignore")
    def propose(self, rates: Mapping[str, float]) -> Polynomial | None:
        """A P whose M is definite on the whole pool: solve, add the worst points, and repeat."""
        if not finite(self.pool.T).all():  # a frozen loop is unstable
            return None
        # The unknowns are in the coordinates of the range's middle, so units play no part.
        basis, inverse = symmetric_basis(self.pool.T.shape[-1]), np.linalg.inv(self.pool.T[0])
        for _ in range(_ROUNDS):
            points, T, FT = take(self.pool, self.active)
            before, after = (
                np.einsum("kt,kef->ketf", terms, congruences(inverse @ X, basis))
                for terms, X in zip(self._terms(rates, points), (T, FT), strict=True)
            )
            y = most_definite((before - after).reshape(len(points), len(basis), -1), basis)
            if y is None:
                break
            C = np.tensordot(y.reshape(len(self.powers), -1), basis, 1)
            P = Polynomial(self.powers, symmetric(inverse.T @ C @ inverse))
            margins = self._margins(P, rates, self.pool)
            failing = np.flatnonzero(margins < 0.3 * margins[self.active].min())
            if not len(failing):
                # Points with much to spare would only slow the next SDP down.
                tight = self.active[np.argsort(margins[self.active])[: 3 * _ADDED]]
                self.active = np.union1d(self.active[: _ADDED + 3 * len(self.powers)], tight)
                return P
            # The neighbours of the worst point say little more than it does.
            picks = np.geomspace(1, len(failing), _ADDED).astype(int) - 1
            self.active = np.union1d(self.active, failing[np.argsort(margins[failing])][picks])
        return None

    @np.errstate(all="ignore")
    def _sample(self, points: Array) -> _Sample:
        loop = self.checker.at_points(points[:, : self.powers.shape[1]]).loop
        F, W, sigma0 = loop_at_middles(loop)
        T = cholesky_factors(definite_spread(F, W, gramian(F, sigma0)))[0]
        return _Sample(points, T, F @ T)

    def _terms(self, rates: Mapping[str, float], points: Array) -> list[Array]:
        """The terms of P at these points, and one step later."""
        z, s = np.split(2 * points - 1, [self.powers.shape[1]], axis=1)
        following = z.copy()
        following[:, self.stepping] += 2 * s * reaches(self.checker.family, rates)[self.stepping]
        return [(at[:, None] ** self.powers).prod(axis=2) for at in (z, following)]

    def _margins(self, P: Polynomial, rates: Mapping[str, float], sample: _Sample) -> Array:
        """The least eigenvalue of M at each point, in its own coordinates."""
        (points, T, FT), C = sample, P.coefficients
        now, following = (np.tensordot(terms, C, 1) for terms in self._terms(rates, points))
        return eigenvalues(T.mT @ now @ T - FT.mT @ following @ FT)[:, 0]
