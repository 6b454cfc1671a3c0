"""Disk margins of a stack of stable loops: α = 1 / max over ω of ‖S − I/2‖.

A grid of frequencies would miss narrow peaks. The level-set method of Bruinsma and Steinbuch
(1990) cannot: eigenvalues tell it every frequency at which a level is crossed. It is written out
here so that all loops take their steps together.
"""

import numpy as np

from bisimlqr._support.arrays import Array, Index, finite, solve
from bisimlqr._support.stacks import chunks
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.lyapunov.bases import schur_bases

_ABOVE = 1 + 1e-6  # the level that is shown never to be reached, over the highest value found
_ROUNDS, _STARTS = 50, 8


@np.errstate(all="ignore")
def disk_margins(F: Array, B: Array, G: Array, log_poles: Array) -> Array:
    """For S = I − G(zI − F)⁻¹B, whose inputs are scaled already."""
    reached = AUTO.solve_stack(F, B @ B.mT)
    # In units of how far the inputs move each state; one that they do not move plays no part.
    units = np.sqrt(reached.diagonal(axis1=1, axis2=2).clip(min=0))[..., None]
    inverse = np.where(units > 0, 1 / units, 0)
    F, B, G = inverse * F * units.mT, inverse * B, G * units.mT
    # A large gain that tells close modes apart cancels in any basis but Schur's.
    if (hard := (np.abs(F).max(axis=(1, 2)) > 1e3) & finite(F)).any():
        T, back = schur_bases(F[hard], (inverse * reached * inverse.mT)[hard])
        F[hard], B[hard], G[hard] = back @ F[hard] @ T, back @ B[hard], G[hard] @ T
    # With s = (z − 1)/(z + 1), S − I/2 = D + C(sI − A)⁻¹B in continuous time.
    identity = np.eye(F.shape[-1])
    half = solve(F + identity, np.broadcast_to(identity, F.shape))
    A, C, D = half @ (F - identity), -2 * G @ half, np.eye(B.shape[-1]) / 2 + G @ half @ B
    B = half @ B

    damped = np.argsort(-log_poles.real / np.abs(log_poles) + (log_poles.imag < 0), axis=1)
    angles = np.abs(np.take_along_axis(log_poles, damped[:, :_STARTS], axis=1)).clip(max=3)
    starts = np.pad(np.tan(angles / 2), ((0, 0), (1, 0)))
    rows = np.arange(len(F)).repeat(starts.shape[1])
    peaks = _norms(D).clip(min=0.5)
    np.maximum.at(peaks, rows, _heights(A, B, C, D, rows, starts.ravel()))
    left = np.flatnonzero(np.isfinite(peaks))
    for _ in range(_ROUNDS):
        if not len(left):
            break
        levels = _ABOVE * peaks[left]
        rows, between = _between_crossings(A[left], B[left], C[left], D[left], levels)
        np.maximum.at(peaks, left[rows], _heights(A, B, C, D, left[rows], between))
        left = left[peaks[left] > levels]
    peaks[left] = np.inf  # no level was shown to hold, so no margin is claimed
    return np.where(G.any(axis=(1, 2)), np.nan_to_num(1 / (_ABOVE * peaks)), 2.0)


def _heights(A: Array, B: Array, C: Array, D: Array, rows: Index, frequencies: Array) -> Array:
    heights, n = np.empty(len(rows)), A.shape[-1]
    for part in chunks(len(rows), 2**17 // n**2):
        k, shift = rows[part], 1j * frequencies[part, None, None] * np.eye(n)
        heights[part] = _norms(D[k] + C[k] @ np.linalg.solve(shift - A[k], B[k]))
    return heights


def _norms(X: Array) -> Array:
    if X.shape[-1] == 1:
        return np.abs(X[:, 0, 0])
    return np.where(finite(X), np.linalg.svd(np.nan_to_num(X), compute_uv=False)[:, 0], np.inf)


def _between_crossings(
    A: Array, B: Array, C: Array, D: Array, levels: Array
) -> tuple[Index, Array]:
    """A frequency inside every band in which a loop may exceed its level, and whose it is."""
    C, D = C / levels[:, None, None], D / levels[:, None, None]
    weighted = solve(np.eye(D.shape[-1]) - D.mT @ D, B.mT).mT
    closed, outputs = A + weighted @ D.mT @ C, solve(np.eye(D.shape[-1]) - D @ D.mT, C)
    values = np.linalg.eigvals(np.block([[closed, weighted @ B.mT], [-C.mT @ outputs, -closed.mT]]))
    # Crossings lie on the imaginary axis. A false one costs only time, so the test is generous.
    sizes = np.abs(values)
    near = np.abs(values.real) <= 0.01 * sizes + 1e-12 * sizes.max(axis=1, keepdims=True)
    crossings = np.sort(np.where(near & (values.imag > 0), values.imag, np.inf), axis=1)
    between = np.sqrt(crossings[:, 1:] * crossings[:, :-1])
    return np.nonzero(np.isfinite(between))[0], between[np.isfinite(between)]
