"""The predictor–corrector method of bisimlqr's ``native`` backend, for one problem or 16.

The three slacks are X − σN, [[X, Eᵀ], [E, σI]] and sym(UᵀXV). Each quantity that belongs to them
is a tuple of three matrices. Step lengths come from trial factorisations, not from eigenvalues.
"""

from typing import NamedTuple

import numpy as np

from bisimlqr import Array
from bisimlqr_numba.lanes import LANES, above, across, compiled, get, put, root
from bisimlqr_numba.matrices import (
    Number,
    combine,
    factor,
    factor_large,
    inner,
    invert,
    multiply,
    solve,
    symmetrise,
    zeros,
)

TOLERANCE = 5e-5  # on the relative distance from the optimum

Blocks = tuple[Array, Array, Array]


class Data(NamedTuple):
    """The problem, with the transposes that products need, and two matrices of scratch."""

    C: Array
    N: Array
    E: Array
    U: Array
    V: Array
    Ut: Array
    Vt: Array
    first: Array
    second: Array


@compiled
def descend(data: Data, max_iterations: int) -> tuple[Array, Array]:
    """The last sound X, and its error. A lane that is done keeps both, whatever the others do."""
    C, (m, d) = data.C, data.E.shape[:2]
    S, Z, Y, dS, dZ = _blocks(data), _blocks(data), _blocks(data), _blocks(data), _blocks(data)
    product, target, scratch = _blocks(data), _blocks(data), _blocks(data)
    X, best, pull, errors = zeros(C, d, d), zeros(C, d, d), zeros(C, d, d), zeros(C, 1, 2)
    size = d * (d + 1) // 2 + 1
    H, unknowns, terms = zeros(C, size, size), zeros(C, 1, size), zeros(C, d * d, 2 * LANES)
    zero = 0.0 * get(errors, 0, 0)
    for i in range(d):
        put(X, i, i, 1.5)
        put(best, i, i, 1.0)
    _apply(S, data, X, zero + 1.0)
    for i in range(m):
        for j in range(d):
            put(S[1], d + i, j, get(data.E, i, j))
            put(S[1], j, d + i, get(data.E, i, j))
    put(errors, 0, 0, np.inf)

    for iteration in range(max_iterations + 1):
        gap, broken = zero, zero
        for b in range(3):
            broken += 0.0 * invert(Y[b], S[b], scratch[b])
            if not iteration:
                combine(Z[b], zero + 1 / d, Y[b], zero, Y[b])
            gap += inner(S[b], Z[b])
        for i in range(d):
            for j in range(d):
                put(X, i, j, get(S[1], i, j))
        # The error is the duality gap, plus what the dual residual could hide.
        for_sigma = _adjoint(pull, data, Z)
        hidden = root(inner(pull, pull) * inner(X, X)) + root(for_sigma * for_sigma) * get(
            S[1], d, d
        )
        error, last = (gap + hidden) / inner(C, X) + broken, get(errors, 0, 0)
        taken = above(last, TOLERANCE, above(np.inf, error, 1.0, 0.0), 0.0)
        for k in range(d * d):
            put(best, 0, k, above(taken, 0.5, get(X, 0, k), get(best, 0, k)))
        put(errors, 0, 0, above(taken, 0.5, error, last))
        put(errors, 0, 1, above(error, TOLERANCE, taken, 0.0))
        if iteration == max_iterations or not errors[:, 1].any():
            break

        _newton_matrix(H, data, Z, Y, terms, scratch, product)
        L = factor_large(H)
        # The predictor aims at the optimum. How far it gets says how much centring is needed.
        combine(pull, zero - 1.0, C, zero, C)
        _direction(dS, data, L, unknowns, pull, zero)
        for b in range(3):
            multiply(product[b], dS[b], Y[b])
            multiply(dZ[b], Z[b], product[b])
            symmetrise(dZ[b])
            combine(dZ[b], zero - 1.0, dZ[b], zero - 1.0, Z[b])
        primal, dual = _length(S, dS, scratch, 1.0, 3), _length(Z, dZ, scratch, 1.0, 3)
        predicted = gap
        for b in range(3):
            predicted += primal * inner(dS[b], Z[b]) + dual * (
                inner(S[b], dZ[b]) + primal * inner(dS[b], dZ[b])
            )
        share = above(predicted, gap, 1.0, predicted / gap)
        mu = share * share * gap / (3 * d + m)

        for b in range(3):
            multiply(target[b], dZ[b], product[b])
            symmetrise(target[b])
            combine(target[b], mu, Y[b], zero - 1.0, target[b])
        _direction(dS, data, L, unknowns, pull, _adjoint(pull, data, target))
        for b in range(3):
            multiply(product[b], dS[b], Y[b])
            multiply(dZ[b], Z[b], product[b])
            symmetrise(dZ[b])
            combine(dZ[b], zero - 1.0, dZ[b], zero + 1.0, target[b])
            combine(dZ[b], zero + 1.0, dZ[b], zero - 1.0, Z[b])
        primal, dual = _length(S, dS, scratch, 0.97, 5), _length(Z, dZ, scratch, 0.97, 5)
        for b in range(3):
            combine(S[b], zero + 1.0, S[b], primal, dS[b])
            combine(Z[b], zero + 1.0, Z[b], dual, dZ[b])
    return best, errors


@compiled
def _blocks(data: Data) -> Blocks:
    m, d = data.E.shape[:2]
    return zeros(data.C, d, d), zeros(data.C, d + m, d + m), zeros(data.C, d, d)


@compiled
def _apply(out: Blocks, data: Data, X: Array, sigma: Number) -> None:
    """The slacks, less their constant terms."""
    m, d = data.E.shape[:2]
    for i in range(d):
        for j in range(d):
            put(out[0], i, j, get(X, i, j) - sigma * get(data.N, i, j))
            put(out[1], i, j, get(X, i, j))
    for i in range(d, d + m):
        put(out[1], i, i, sigma)
    multiply(data.first, data.Ut, X)
    multiply(out[2], data.first, data.V)
    symmetrise(out[2])


@compiled
def _adjoint(for_X: Array, data: Data, Z: Blocks) -> Number:
    """The adjoint of `_apply`, less C. Returns its part for σ."""
    m, d = data.E.shape[:2]
    multiply(data.first, data.U, Z[2])
    multiply(for_X, data.first, data.Vt)
    for i in range(d):
        for j in range(d):
            put(
                for_X,
                i,
                j,
                get(for_X, i, j) + get(Z[0], i, j) + get(Z[1], i, j) - get(data.C, i, j),
            )
    symmetrise(for_X)
    for_sigma = -1.0 * inner(data.N, Z[0])
    for i in range(d, d + m):
        for_sigma += get(Z[1], i, i)
    return for_sigma


@compiled
def _direction(
    out: Blocks, data: Data, L: Array, x: Array, for_X: Array, for_sigma: Number
) -> None:
    """The change of the slacks for one right-hand side, which is overwritten."""
    d, last = for_X.shape[0], L.shape[0] - 1
    for i in range(d):
        for j in range(i + 1):
            put(x, 0, i * (i + 1) // 2 + j, get(for_X, i, j))
    put(x, 0, last, for_sigma)
    solve(L, x)
    for i in range(d):
        for j in range(d):
            put(for_X, i, j, get(x, 0, i * (i + 1) // 2 + j) if j <= i else 0.0 * for_sigma)
    symmetrise(for_X)
    _apply(out, data, for_X, get(x, 0, last))


@compiled
def _newton_matrix(
    H: Array, data: Data, Z: Blocks, Y: Blocks, terms: Array, one: Blocks, two: Blocks
) -> None:
    """Its lower triangle. The block for X is a sum of six maps X ↦ AXBᵀ and their mirrors."""
    m, d = data.E.shape[:2]
    for side in range(2):
        M = Y if side else Z
        multiply(data.first, data.U, M[2])
        multiply(one[0], data.first, data.Ut)
        multiply(one[2], data.first, data.Vt)
        multiply(data.first, data.V, M[2])
        multiply(data.second, data.first, data.Vt)
        for i in range(d):
            for j in range(d):
                uu, vv = 0.5 * get(one[0], i, j), 0.5 * get(data.second, i, j)
                uv, vu = 0.5 * get(one[2], i, j), 0.5 * get(one[2], j, i)
                parts = (vv, uu, vu, uv) if side else (uu, vv, uv, vu)
                for t in range(6):
                    value = get(M[t], i, j) if t < 2 else parts[t - 2]
                    # The partners of these twelve follow, one vector's length on.
                    put(terms, i * d + j, 6 * side + t, value)
                    put(terms, i * d + j, LANES + 6 - 6 * side + t, value)
    multiply(data.first, Z[0], data.N)
    multiply(two[0], data.first, Y[0])
    last, vectors = H.shape[0] - 1, terms.reshape(d * d, -1, LANES)
    for a in range(d):
        for b in range(a + 1):
            row = a * (a + 1) // 2 + b
            for c in range(a + 1):
                for e in range((c if c < a else b) + 1):
                    ac, be, ae, bc = a * d + c, b * d + e, a * d + e, b * d + c
                    if H.ndim == 2:  # for one problem, the lanes hold the terms
                        total = across(
                            get(vectors, ac, 0) * get(vectors, be, 1)
                            + get(vectors, ae, 0) * get(vectors, bc, 1)
                        )
                    else:
                        total = 0.0 * get(terms, 0, 0)
                        for t in range(12):
                            total += get(terms, ac, t) * get(terms, be, LANES + t)
                            total += get(terms, ae, t) * get(terms, bc, LANES + t)
                    put(H, row, c * (c + 1) // 2 + e, 0.25 * total)
            mixed = -1.0 * (get(two[0], a, b) + get(two[0], b, a))
            for k in range(d, d + m):
                mixed += get(Z[1], a, k) * get(Y[1], k, b) + get(Z[1], b, k) * get(Y[1], k, a)
            put(H, last, row, 0.5 * mixed)
    corner = inner(data.N, two[0])
    for i in range(d, d + m):
        for j in range(d, d + m):
            corner += get(Z[1], i, j) * get(Y[1], i, j)
    put(H, last, last, corner)
    # Near the optimum H is singular but for rounding, which must not make it indefinite.
    for k in range(last + 1):
        put(H, k, k, (1 + 1e-14) * get(H, k, k))


@compiled
def _length(A: Blocks, D: Blocks, L: Blocks, share: float, halvings: int) -> Number:
    """A `share` of the way to the edge of the cone, and at most 1."""
    low = 0.0 * get(A[0], 0, 0)
    high = trial = low + 1 / share
    for _ in range(halvings + 1):
        sound = (
            factor(L[0], A[0], trial, D[0])
            + factor(L[1], A[1], trial, D[1])
            + factor(L[2], A[2], trial, D[2])
        )
        low, high = above(sound, 0.0, trial, low), above(sound, 0.0, high, trial)
        trial = above(
            high, 0.3, 0.5 * (low + high), above(low, 0.0, 0.5 * (low + high), 0.25 * high)
        )
    length: Number = share * low
    return length
