"""The check that proves stability while parameters move. It imports no solver.

Let x⁺ = F(p)x, where each step changes each pᵢ by at most dᵢ. Let P be a symmetric polynomial with

    M(p, s) = P(p) − F(p)ᵀ·P(p + s·d)·F(p) ≻ 0

for every p in the range and every s with entries in [−1, 1], and with P ≻ 0 at the range's middle.
Then P ≻ 0 on the whole range, and xᵀPx falls at every step of every such path.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, symmetric
from bisimlqr._support.cholesky import cholesky_factors
from bisimlqr.enclosures.taylor import Taylor, assemble_fleet
from bisimlqr.proofs.check import enclosed_inverse, norms


class Polynomial(NamedTuple):
    """P = Σₜ coefficientsₜ·Πᵢ zᵢ^powersₜᵢ, where zᵢ runs from −1 to 1 over the range of pᵢ."""

    powers: Index  # terms × parameters that vary
    coefficients: Array  # terms × states × states; only the symmetric part counts


def is_definite_at_middle(P: Polynomial) -> bool:
    """Whether P ≻ 0 at z = 0."""
    constants = symmetric(P.coefficients)[~P.powers.any(axis=1)]
    return len(constants) == 1 and bool(definiteness(Taylor.of(constants))[0][0] < 1)


def decrease(P: Polynomial, F: Taylor, z: Sequence[Taylor], steps: Sequence[Taylor]) -> Taylor:
    """TᵀMT on each box, for some T. The next z is z + steps.

    A finely sampled loop has F near I, and M far smaller than P. So M is formed from the small
    E = F − I and ΔP = P⁺ − P, and no two large enclosures are subtracted.
    """
    terms = _monomials(P.powers, z, steps)
    C, identity = symmetric(P.coefficients), np.eye(F.terms.shape[-1])
    # Where P is I at the box's middle, remainders are small in every direction and in any units.
    at_middles = terms.terms[0, :, 0] - terms.terms[0, :, 1]
    root, inverse_root = cholesky_factors(np.tensordot(at_middles, C, 1))
    T = inverse_root.mT
    E = enclosed_inverse(T, root.mT) @ (F - identity) @ T
    flat = [(k, 0, _reshaped(T.mT @ Taylor.of(one) @ T, 1)) for k, one in enumerate(C)]
    both = terms @ assemble_fleet(np.zeros((len(C), identity.size)), flat)
    following, change = (_reshaped(both[k : k + 1, :], len(identity)) for k in (0, 1))
    moved = following @ E
    return -(change + moved + moved.T + E.T @ moved)


def definiteness(M: Taylor) -> tuple[Array, Taylor]:
    """A bound for each box that proves M ≻ 0 there if it is below 1; and what it is the norm of.

    For any Uᵢ and Vᵢ, S = Σᵢ (1 + δᵢ)·UᵢUᵢᵀ + (1 − δᵢ)·VᵢVᵢᵀ ⪰ 0. If ‖Z(M − S)Zᵀ − I‖ < 1 for some
    square Z, then M ⪰ M − S ≻ 0. S is chosen to cancel the linear terms of M, which would
    otherwise count by their absolute values, entry by entry.
    """
    Z = cholesky_factors(symmetric(M.terms[0]))[1]
    rest = Z @ M @ Z.mT
    for k in range(1, 1 + M.basis.powers.shape[1]):
        values, vectors = np.linalg.eigh(
            np.nan_to_num(symmetric(rest.terms[k]), posinf=0, neginf=0)
        )
        delta = Taylor(np.eye(len(M.terms))[k, :, None, None, None], np.zeros((1, 1, 1)), M.basis)
        for sign in 1, -1:
            root = Taylor.of(vectors * np.sqrt((sign * values).clip(min=0))[:, None])
            rest = rest - (1 + sign * delta) * (root @ root.T)
    Z = cholesky_factors(symmetric(rest.terms[0]))[1]
    residual = Z @ rest @ Z.mT - np.eye(Z.shape[-1])
    return norms(residual), residual


def _monomials(powers: Index, z: Sequence[Taylor], steps: Sequence[Taylor]) -> Taylor:
    """Two rows: each term of P at z + steps, and by how much that exceeds the term at z."""
    blocks = []
    for column, row in enumerate(powers):
        following, change = Taylor.of(1), Taylor.of(0)
        for k in np.repeat(np.arange(len(row)), row).tolist():
            # a⁺z⁺ − az = (a⁺ − a)·z + a⁺·(z⁺ − z)
            following, change = following * (z[k] + steps[k]), change * z[k] + following * steps[k]
        blocks += [(0, column, following), (1, column, change)]
    return assemble_fleet(np.zeros((2, len(powers))), blocks)


def _reshaped(X: Taylor, rows: int) -> Taylor:
    """The same entries in so many rows."""
    terms, radius = X.terms, X.radius
    return Taylor(
        terms.reshape(*terms.shape[:2], rows, -1), radius.reshape(len(radius), rows, -1), X.basis
    )
