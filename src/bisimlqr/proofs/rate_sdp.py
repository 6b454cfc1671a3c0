"""The SDP that proposes a Lyapunov polynomial from a few points. Nothing rests on its answer.

Every constraint is dense in every unknown, which a general sparse solver handles far more slowly.
"""

from __future__ import annotations

import numpy as np

from bisimlqr._support.arrays import Array, eigenvalues, inner, symmetric, trace

_ITERATIONS = 40
_CLOSE = 0.7  # the share of the greatest possible margin that is enough


def symmetric_basis(n: int) -> Array:
    """An orthonormal basis of the symmetric matrices."""
    rows, columns = np.triu_indices(n)
    units = np.eye(n)[rows, :, None] * np.eye(n)[columns, None]
    return symmetric(units) * np.where(rows == columns, 1, 2**0.5)[:, None, None]


def congruences(R: Array, basis: Array) -> Array:
    """For each R, the matrix of the map X ↦ RᵀXR in this `symmetric_basis`."""
    images = R.mT[:, None] @ basis @ R[:, None]
    return np.asarray(basis.reshape(len(basis), -1) @ images.reshape(len(R), len(basis), -1).mT)


def most_definite(A: Array, basis: Array) -> Array | None:
    """Some y that makes every Mₖ = Aₖy definite, with room to spare; or None if none is found.

    A is points × entries × unknowns, with the entries in this `symmetric_basis`. With m the mean
    eigenvalue of all Mₖ, this maximises m subject to Sₖ = Mₖ − (m − 1)·I ⪰ 0, so that m > 1 is
    success. It takes Mehrotra's steps, in Nesterov and Todd's coordinates where S and its dual X
    are the same diagonal matrix.
    """
    from scipy.linalg import cho_factor, cho_solve

    count, n = len(A) + 1, basis.shape[-1]
    flat, identity = basis.reshape(len(basis), -1), np.eye(n)
    mean = trace(basis) @ A.mean(axis=0) / n
    # One more constraint, m ≤ 4, keeps the problem bounded where all Mₖ can be equal.
    lowered = trace(basis)[:, None] * mean
    A = np.concatenate((A - lowered, [-lowered / 4]))
    y, X = np.zeros(len(mean)), np.tile(identity / (count * n), (count, 1, 1))
    S = np.tile(identity, (count, 1, 1))
    try:
        for _ in range(_ITERATIONS):
            root = np.linalg.cholesky(X)
            squares, vectors = np.linalg.eigh(root.mT @ S @ root)
            R = root @ vectors / squares[:, None] ** 0.25
            A = congruences(R, basis) @ A
            rows, values = A.reshape(-1, len(y)), np.sqrt(squares)
            X = S = values[..., None] * identity
            margin, gap = mean @ y - 1, squares.sum()
            # The optimum is at most the gap away, once X is feasible.
            unmet = mean + (X.reshape(count, -1) @ flat.T).ravel() @ rows
            H = rows.T @ rows
            factor = cho_factor(H + 1e-13 * np.diag(H.diagonal()))
            if unmet @ cho_solve(factor, unmet) < 0.1 * squares.min() and (
                margin + gap < 0 or margin > _CLOSE * (margin + gap)
            ):
                break
            target, scale = -X, np.sqrt(values[..., None] * values[:, None])
            for predictor in True, False:
                dy = cho_solve(factor, unmet + (target.reshape(count, -1) @ flat.T).ravel() @ rows)
                dS = (A @ dy @ flat).reshape(S.shape)
                dX = target - dS
                a, b = (0.95 / max(0.95, -eigenvalues(one / scale).min()) for one in (dX, dS))
                if predictor:
                    centre = (inner(X + a * dX, S + b * dS).sum() / gap) ** 2 * gap / (count * n)
                    wanted = centre * identity - X @ S - symmetric(dX @ dS)
                    target = 2 * wanted / (values[..., None] + values[:, None])
            X, S, y = X + a * dX, S + b * dS, y + b * dy
    except (np.linalg.LinAlgError, ValueError):  # rounding has ended the descent
        pass
    return y if mean @ y > 1 else None
