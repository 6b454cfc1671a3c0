"""What is put to the check for a stack of boxes, and where to cut those that fail.

Nothing here needs to be right for a proof to hold.
"""

import functools
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import (
    EPS,
    Array,
    Index,
    finite,
    frobenius,
    inner,
    spectral_radius,
    symmetric,
    transposed,
)
from bisimlqr._support.batches import chunks, join, keep_freed_memory
from bisimlqr._support.cholesky import cholesky_factors
from bisimlqr._support.parallel import Progress, map_pieces
from bisimlqr.lqr.loops import STABLE_BELOW
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.ranges import boxes
from bisimlqr.ranges.check import Loop, cost_bounds, in_coordinates
from bisimlqr.ranges.family import Family
from bisimlqr.ranges.taylor import Basis, Taylor, monomials, truncated


class Checked(NamedTuple):
    """For each box."""

    bounds: Array
    sides: Index  # across which to cut it
    peaks: Array  # the point of it that seems worst
    guesses: Array  # the cost there; infinite if the middle is unstable


def check_all(
    family: Family,
    K: Array,
    order: int,
    many: Index,
    *,
    stage: str = "prove",
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Checked:
    """`check_boxes` in chunks of bounded memory, which are the same with any executor."""
    keep_freed_memory()
    size = len(monomials(many.shape[1], order).powers) * (family.middle.n_states + 1) ** 2
    parts = chunks(len(many), 2**17 // size)
    check, pieces = functools.partial(check_boxes, family, K, order), (many[part] for part in parts)
    where = executor if len(parts) > 1 else None
    return join(
        map_pieces(check, pieces, total=len(parts), stage=stage, executor=where, progress=progress)
    )


@np.errstate(all="ignore")
def check_boxes(family: Family, K: Array, order: int, some: Index) -> Checked:
    """Each box's result does not depend on the others."""
    centres, halves = boxes.middles(some)
    basis = monomials(some.shape[1], order)
    loop = family.loops(K, boxes.enclosed(family.ranges, centres, halves, order))
    loop = loop._replace(
        F=loop.F
        + Taylor(np.zeros((len(basis.powers), len(some), 1, 1)), np.zeros((1, 1, 1)), basis)
    )
    F, W, sigma0, radii = _at_middles(loop, len(some))
    stable = radii < STABLE_BELOW
    loop = in_coordinates(loop, *cholesky_factors(_spreads(F, W, sigma0)))
    identity = np.eye(F.shape[-1])
    terms = np.where(stable[:, None, None], np.nan_to_num(loop.F.terms), 0)
    X, P = _series(basis, terms, identity[None, None], symmetric(loop.W.terms))
    bounds = cost_bounds(loop, X, P, cholesky_factors(X[0] - identity / 2)[0])

    p, costs = some.shape[1], truncated(inner, basis, loop.sigma0.terms, P)
    slopes = np.nan_to_num(costs[1 : 1 + p].T) * np.isfinite(bounds)[:, None]
    guesses = np.where(
        stable | np.isinf(radii), np.nan_to_num(costs[0]) + np.abs(slopes).sum(axis=1), np.inf
    )
    return Checked(
        bounds, _sides(basis, some, loop.F, X, P), centres + halves * np.sign(slopes), guesses
    )


@np.errstate(all="ignore")
def point_costs(family: Family, K: Array, points: Array) -> tuple[Array, Array]:
    """The costs and the radii of single plants, far sooner than by making a task of each."""
    loop = family.loops(K, boxes.enclosed(family.ranges, points, None))
    F, W, sigma0, radii = _at_middles(loop, len(points))
    costs = inner(AUTO.solve_stack(F, sigma0), W)
    return np.where(radii < STABLE_BELOW, np.nan_to_num(costs), np.inf), radii


def _at_middles(loop: Loop, count: int) -> tuple[Array, Array, Array, Array]:
    """F, W and Σ₀, with 0 for an F that is unstable; and its radius."""
    F, W, sigma0 = (np.broadcast_to(X.terms[0], (count, *X.radius.shape[1:])) for X in loop)
    radii = spectral_radius(F)
    F = np.where((radii < STABLE_BELOW)[:, None, None], F, 0)
    return F, np.nan_to_num(symmetric(W)), np.nan_to_num(symmetric(sigma0)), radii


def _spreads(F: Array, W: Array, sigma0: Array) -> Array:
    """Σ, made definite in a way that owes nothing to the units."""
    sigma = AUTO.solve_stack(F, sigma0)
    variances = sigma.diagonal(axis1=1, axis2=2)
    if (unmoved := ~(variances > 0)).any():  # such a state gets a size at which it costs little
        felt = AUTO.solve_stack(transposed(F), W).diagonal(axis1=1, axis2=2)
        small = 1e-3 * inner(sigma, W)[:, None] / felt
        variances = np.where(unmoved, np.where((small > 0) & (small < np.inf), small, 1), variances)
    more = AUTO.solve_stack(F, variances[..., None] * np.eye(F.shape[-1]))
    largest = (more.diagonal(axis1=1, axis2=2) / variances).max(axis=1)
    return symmetric(sigma + 0.1 * more / largest[:, None, None])


def _series(basis: Basis, F: Array, *weights: Array) -> list[Array]:
    """The Taylor series of each Y = W + FᵀYF: one Lyapunov equation at the middle for each term."""
    Ft, powers = transposed(F), [(transposed(F[0]), F[0])]
    while len(powers) < 50 and (inner(*[powers[-1][1]] * 2) > EPS).any():
        powers.append((powers[-1][0] @ powers[-1][0], powers[-1][1] @ powers[-1][1]))
    solutions: list[Array] = []
    for W in weights:
        Y = np.zeros(F.shape)
        for order in range(basis.order + 1):
            lower = monomials(basis.powers.shape[1], order)
            degree = slice(*basis.starts[order : order + 2])
            known = slice(degree.stop)
            terms = truncated(
                np.matmul, lower, Ft[known], truncated(np.matmul, lower, Y[known], F[known])
            )[degree]
            terms += W[degree] if len(W) > degree.start else 0
            for left, right in powers[: max(1, len(powers) - 1)]:
                terms += left @ terms @ right
            Y[degree] = terms
        solutions.append(Y)
    return solutions


def _sides(basis: Basis, some: Index, F: Taylor, X: Array, P: Array) -> Index:
    """The side with the largest share in the terms that the polynomials leave out."""
    depths = boxes.depths(some)
    if not some.shape[1]:
        return np.zeros(len(some), np.intp)
    degrees = basis.powers.sum(axis=1)
    shares = np.zeros(some.shape)
    for terms, weights in (
        (F.terms, degrees == basis.order),
        (F.terms, degrees == 1),
        (X, degrees == basis.order),
        (P, degrees == basis.order),
    ):
        parts = frobenius(terms[weights]).T @ basis.powers[weights]
        shares += parts / (
            parts.sum(axis=1, keepdims=True) + 1e-9 * frobenius(terms[0])[:, None] + 1e-300
        )
    # Without an enclosure, or with one side left far behind, the longest is cut.
    blind = ~np.isfinite(shares).all(axis=1) | ~finite(F.radius) | (shares.max(axis=1) < 1e-3)
    shares = np.where(blind[:, None], -depths, shares)
    return np.asarray(np.where(depths < boxes.DEEPEST, shares, -np.inf).argmax(axis=1))
