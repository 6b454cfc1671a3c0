"""The polynomials that are put to the checks: Taylor series of Lyapunov and Riccati solutions.

This is plain floating point. Nothing here needs to be right for a proof to hold.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import (
    EPS,
    Array,
    Mask,
    finite,
    inner,
    solve,
    symmetric,
    trace,
    transposed,
)
from bisimlqr._support.batches import take
from bisimlqr._support.cholesky import inverse_cholesky
from bisimlqr.enclosures.taylor import Basis, Taylor, monomials, truncated
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.proofs.dissipation import System

_RUNGS = 12  # values of ε, each a quarter of the one before
_SLIGHT = 1e-3  # the share of a cost that a state may add by being given a larger size
_MOST_GROWTH = 1e16  # of the variance of a state that costs nothing


class Middles(NamedTuple):
    """The matrices of a `System` at the middles of the boxes."""

    F: Array
    B: Array
    Q: Array
    N: Array
    R: Array

    @classmethod
    def of(cls, system: System, F: Array) -> "Middles":
        """With this F, which has one matrix for each box."""
        B, Q, N, R = (at_middles(X, len(F)) for X in system[1:])
        return cls(F, B, symmetric(Q), N, symmetric(R))

    def in_coordinates(self, T: Array, inverse: Array) -> "Middles":
        """The system in z, where x = Tz."""
        F, B, Q, N, R = self
        return Middles(inverse @ F @ T, inverse @ B, T.mT @ Q @ T, T.mT @ N, R)


class Riccati(NamedTuple):
    """The stabilising solution P, its gain G, and the inverse of H = R + BᵀPB."""

    P: Array
    G: Array
    H_inverse: Array


def at_middles(X: Taylor, count: int) -> Array:
    """The constant term, for each of so many boxes."""
    return np.broadcast_to(X.terms[0], (count, *X.terms.shape[2:]))


def gramian(F: Array, W: Array) -> Array:
    """Σₜ FᵗWFᵗᵀ for stable F, with NaN where either is not finite."""
    sums, known = np.full(F.shape, np.nan), finite(F) & finite(W)
    if known.any():
        sums[known] = AUTO.solve_stack(F[known], np.broadcast_to(W, F.shape)[known])
    return sums


def definite_spread(F: Array, W: Array, sigma: Array) -> Array:
    """A covariance Σ of the loop F, made definite in a way that does not depend on the units.

    A state that Σ does not move gets a size at which it costs little under the weight W.
    """
    variances = sigma.diagonal(axis1=1, axis2=2)
    if (unmoved := variances <= 0).any():
        felt = gramian(transposed(F), W).diagonal(axis1=1, axis2=2)
        small = _SLIGHT * inner(sigma, W)[:, None] / felt
        variances = np.where(unmoved, np.where((small > 0) & (small < np.inf), small, 1), variances)
    more = gramian(F, variances[..., None] * np.eye(F.shape[-1]))
    largest = (more.diagonal(axis1=1, axis2=2) / variances).max(axis=1)
    return symmetric(sigma + 0.1 * more / largest[:, None, None])


def widened_spread(F: Array, W: Array, sigma: Array, least_cost: float = 0) -> Array:
    """`definite_spread`, where a state that Σ hardly moves is also made as large as costs little.

    Beside a plant that leaves a state out of reach, that state's own size changes by all of itself
    across a box, however small the box is. So it cannot serve as the state's unit.
    """
    variances = definite_spread(F, W, sigma).diagonal(axis1=1, axis2=2)
    felt = np.abs(gramian(transposed(F), W).diagonal(axis1=1, axis2=2))
    small = _SLIGHT * np.maximum(inner(sigma, W), least_cost)[:, None] / felt
    added = np.fmin(small, _MOST_GROWTH * variances)
    return definite_spread(F, W, sigma + added[..., None] * np.eye(F.shape[-1]))


def hardly_moves(F: Array, W: Array, sigma: Array, least_cost: float = 0) -> Mask:
    """Where Σ moves some state, but so little that `widened_spread` makes it far larger."""
    variances = sigma.diagonal(axis1=1, axis2=2)
    costs = variances * gramian(transposed(F), W).diagonal(axis1=1, axis2=2)
    small = 1e-2 * _SLIGHT * np.maximum(inner(sigma, W), least_cost)[:, None]
    return np.asarray(((variances > 0) & (costs <= small)).any(axis=1))


def resonant_spread(F: Array, W: Array) -> Array:
    """About the most that x·xᴴ can be at any frequency, where x = (zI − F)⁻¹Bv and W = BBᵀ.

    A pole ρ amplifies power by 1/(1 − ρ)², of which each Gramian gives one factor.
    """
    return 4 * gramian(F, gramian(F, W))


def riccati(system: Middles) -> Riccati:
    """Solve Riccati equations with a stable F and any weight, by doubling; NaN where none solves.

    The recursion starts from the cost of v = 0. From there it falls all the way to the solution,
    so a step that rises shows that there is none.
    """
    F, B, Q, N, R = system
    n, start = F.shape[-1], gramian(transposed(F), Q)
    root = inverse_cholesky(R + B.mT @ start @ B)
    E, driven = root @ (N.mT + B.mT @ start @ F), B @ root.mT
    A, G, X = F - driven @ E, driven @ driven.mT, -E.mT @ E
    P, left = np.full(F.shape, np.nan), np.arange(len(F))
    for _ in range(50):
        both = solve(np.eye(n) + G @ X, np.concatenate((A, G), axis=-1))
        step = transposed(A) @ X @ both[..., :n]
        A, G, X = A @ both[..., :n], G + A @ both[..., n:] @ transposed(A), X + step
        done = inner(A, A) < 1e-16
        P[left[done]] = X[done]
        going = ~done & (trace(step) <= 1e-9 * np.abs(trace(X)))
        if not going.any():
            break
        left, A, G, X = left[going], A[going], G[going], X[going]
    P = symmetric(start + P)
    root = inverse_cholesky(R + B.mT @ P @ B)
    return Riccati(P, root.mT @ root @ (N.mT + B.mT @ P @ F), root.mT @ root)


def affordable_slack(system: Middles) -> tuple[Array, Array]:
    """An ε for which even Q − 2ε·I has a Riccati solution, and the gain for Q − ε·I."""
    identity, count = np.eye(system.F.shape[-1]), len(system.F)
    slack, left = np.full(count, np.nan), np.flatnonzero(finite(system.F))
    for rung in range(_RUNGS):
        if not len(left):
            break
        some = take(system, left)
        solved = finite(riccati(some._replace(Q=some.Q - 2 * 4.0**-rung * identity)).G)
        slack[left[solved]] = 4.0**-rung
        left = left[~solved]
    return slack, riccati(system._replace(Q=system.Q - slack[:, None, None] * identity)).G


def lyapunov_series(basis: Basis, F: Array, *weights: Array) -> list[Array]:
    """The Taylor series of each Y = W + FᵀYF: one Lyapunov equation at the middle for each term."""
    Ft, summed = transposed(F), _lyapunov_operator(F[0], len(F))
    solutions: list[Array] = []
    for W in weights:
        Y, YF = np.zeros((2, *F.shape))
        for order in range(basis.order + 1):
            lower = monomials(basis.powers.shape[1], order)
            degree = slice(*basis.starts[order : order + 2])
            known = slice(degree.stop)
            YF[degree] = truncated(np.matmul, lower, Y[known], F[known], order)
            terms = truncated(np.matmul, lower, Ft[known], YF[known], order)
            terms += W[degree] if len(W) > degree.start else 0
            Y[degree] = summed(terms)
            if order < basis.order:
                YF[degree] += Y[degree] @ F[0]
        solutions.append(Y)
    return solutions


def _lyapunov_operator(F: Array, n_terms: int) -> Callable[[Array], Array]:
    """The function that gives Y = W + FᵀYF for terms × boxes of W, of which it may make use."""
    count, n, _ = F.shape
    if n_terms >= 2 * n * n:  # then it pays to invert the equation itself
        system = np.eye(n * n) - np.einsum("kac,kbd->kabcd", F, F).reshape(count, n * n, -1)
        inverse = solve(system, np.broadcast_to(np.eye(n * n), system.shape))
        return lambda W: (
            (W.reshape(len(W), count, -1).swapaxes(0, 1) @ inverse).swapaxes(0, 1).reshape(W.shape)
        )
    powers = [(transposed(F), F)]
    while len(powers) < 50 and (inner(*[powers[-1][1]] * 2) > EPS).any():
        powers.append((powers[-1][0] @ powers[-1][0], powers[-1][1] @ powers[-1][1]))

    def summed(W: Array) -> Array:
        # In this order a box's terms are both one wide matrix and one tall one.
        Y = np.ascontiguousarray(W.transpose(1, 2, 0, 3))
        wide, tall = Y.reshape(count, n, -1), Y.reshape(count, -1, n)
        for left, right in powers[: max(1, len(powers) - 1)]:
            tall += (left @ wide).reshape(tall.shape) @ right
        return Y.transpose(2, 0, 1, 3)

    return summed


def riccati_series(system: System, gain: Array) -> tuple[Array, Array, Array]:
    """The series of P for the weight Q − I, its gain to first order, and L with LᵀH(0)L = I.

    This is Hewer's iteration on polynomials. A gain that is right to degree k gives a P that is
    right to degree 2k + 1, so two steps from the middle's gain make P optimal to third order.
    """
    full, count = system.F.basis, len(gain)

    def cost_to_go(basis: Basis, G: Array) -> Array:
        times, size = functools.partial(truncated, np.matmul, basis), len(basis.powers)
        F, B, Q, N, R = (_resized(X.terms, size, count) for X in system)
        G = _resized(G, size, count)
        W = symmetric(Q + times(times(G.mT, R) - 2 * N, G))
        W[0] -= np.eye(gain.shape[-1])
        return lyapunov_series(basis, F - times(B, G), W)[0]

    linear = monomials(full.powers.shape[1], 1)
    times = functools.partial(truncated, np.matmul, linear)
    F, B, _, N, R = (_resized(X.terms, len(linear.powers), count) for X in system)
    BP = times(B.mT, cost_to_go(linear, gain[None]))
    H = R + times(BP, B)
    root = inverse_cholesky(symmetric(H[0]))
    G = root.mT @ root @ (N.mT + times(BP, F) - H @ gain)
    G[0] += gain
    return cost_to_go(full, G), _resized(G, len(full.powers), count), root.mT


def _resized(terms: Array, size: int, count: int) -> Array:
    """Coefficients cut or padded to so many monomials, for so many boxes."""
    resized = np.zeros((size, count, *terms.shape[2:]))
    resized[: len(terms)] = terms[:size]
    return resized
