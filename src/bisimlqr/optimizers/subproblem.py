"""The quadratic subproblem of a design under requirements.

It is solved here, by an active set, because the price of a margin is part of the main job, which
loads no SciPy.
"""

import numpy as np

from bisimlqr._support.arrays import Array, Index

_RIDGE = 1e-12  # makes the multipliers unique where the slopes are dependent


def least_sum_of_maxima(
    values: Array, slopes: Array, groups: Index, totals: Array, guess: Array | None = None
) -> Array:
    """The multipliers u of: minimise ‖z‖²/2 + Σ totals[g]·max over group g of (values + slopes·z).

    The step is z = −u·slopes. This is the dual problem: u ≥ 0 sums to its total in each group, and
    maximises u·values − ‖z‖²/2. Each round adds the row that is furthest above its group's level.
    It starts from the rows that a `guess` uses, such as the last step's u, if those will do.
    """
    member = groups == np.arange(len(totals))[:, None]
    active = np.where(member, values, -np.inf).argmax(axis=1)
    u = np.zeros(len(values))
    first = totals
    if guess is not None and len(guess) == len(values):
        [rows] = guess.nonzero()
        if member[:, rows].any(axis=1).all():
            target = _on_face(values[rows], slopes[rows], member[:, rows], totals)
            active, first = (rows, target) if target.min() >= 0 else (active, first)
    u[active] = first
    for _ in range(10 * slopes.shape[1] + 30):
        heights = values - slopes @ (u[active] @ slopes[active])
        excess = heights - np.where(member[:, active], heights[active], -np.inf).max(axis=1)[groups]
        if not excess.max() > 1e-13:
            break
        active = np.concatenate((active, [entering := excess.argmax()]))
        while (
            target := _on_face(values[active], slopes[active], member[:, active], totals)
        ).min() < 0:
            # Go towards it until the first multiplier reaches 0, and drop that row.
            now = u[active]
            reach = np.where(target < 0, now, np.inf) / np.abs(now - target).clip(min=1e-300)
            u[active] = (now + reach.min() * (target - now)).clip(min=0)
            u[active[reach.argmin()]] = 0
            active = active[np.arange(len(active)) != reach.argmin()]
        u[active] = target
        if entering not in active:  # only rounding put it above the level
            break
    return u


def _on_face(values: Array, slopes: Array, member: Array, totals: Array) -> Array:
    """The best multipliers of these rows, whatever their signs."""
    k, gram = len(values), slopes @ slopes.T
    gram.flat[:: k + 1] += _RIDGE * gram.diagonal() + 1e-30
    system = np.zeros((k + len(totals),) * 2)
    system[:k, :k], system[:k, k:], system[k:, :k] = gram, member.T, member
    return np.linalg.solve(system, np.concatenate((values, totals)))[:k]
