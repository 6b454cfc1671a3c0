"""Choosing the breakpoints of a gain table, where only their number is given."""

import contextlib
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.checks import check_count
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.plants.stacks import Stacks
from bisimlqr.structure.checks import require_few
from bisimlqr.structure.lift import Matrices, with_limit_weights
from bisimlqr.structure.signals import Names

_MOST_PLANTS, _MOST_CANDIDATES = 400, 48


def is_count(given: Any) -> bool:
    """Whether it says how many breakpoints there are, and not where."""
    return isinstance(given, int | np.integer)


def for_each_variable(given: Any, names: Names) -> list[Any]:
    """A count or a list for each variable, from a count for all, a list, or either by name."""
    if isinstance(given, Mapping):
        if given.keys() == set(names):
            return [given[name] for name in names]
    elif is_count(given) or len(names) == 1:
        return [given] * len(names)
    raise InvalidOptionError(
        f"The breakpoints must be one count, or a list or a count under each of the names "
        f"{listing(names)} and no other."
    )


def place_breakpoints(tasks: Stacks, name: str, values: Array, count: int, ends: Array) -> Array:
    """Both ends, and the tasks' values between which their own gains are most nearly lines.

    The plants' matrices would be a poor guide: a bicycle's grow with the square of its speed, but
    what its controller must do changes most at a crawl.
    """
    require_few(check_count("The number of breakpoints", count, 2), f"A table of {count:,} rows")
    distinct = np.unique([*ends, *values[(ends[0] < values) & (values < ends[1])]])
    if len(distinct) < count:
        raise InvalidTaskError(
            f"The tasks have {counted(len(distinct), 'distinct value')} of {quote(name)}, which "
            f"cannot fix {count} breakpoints. Ask for fewer, or add tasks at other values."
        )
    candidates = _thin_out(distinct, max(_MOST_CANDIDATES, count))
    if len(candidates) == count:
        return candidates
    rows = _thin_out(np.argsort(values, kind="stable"), _MOST_PLANTS)
    (gains, weights), values = _own_gains(tasks, rows), values[rows]
    # A slight preference for even spacing settles ties, which rounding would otherwise decide.
    slight = 1e-9 * ((weights * gains**2).sum() or 1)
    errors = np.full((len(candidates), len(candidates)), np.inf)
    for (i, low), (j, high) in itertools.combinations(enumerate(candidates), 2):
        k, width = (low <= values) & (values <= high), (high - low) / (ends[1] - ends[0])
        errors[i, j] = _line_error(values[k] - low, gains[k], weights[k])
        errors[i, j] += slight * width**2 * (1 + 1e-3 * i / len(candidates))
    # By dynamic programming: for each candidate, the least error up to it and the path with that.
    least, paths = errors[0], [[0, j] for j in range(len(candidates))]
    for _ in range(count - 2):
        totals = least[:, None] + errors
        least = totals.min(axis=0)
        paths = [[*paths[i], j] for j, i in enumerate(totals.argmin(axis=0))]
    return np.asarray(candidates[paths[-1]])


def _thin_out(entries: NDArray[Any], most: int) -> NDArray[Any]:
    indices = np.linspace(0, len(entries) - 1, min(most, len(entries))).round().astype(int)
    return np.asarray(entries[indices])


def _own_gains(tasks: Stacks, rows: Index) -> tuple[Array, Array]:
    """Rows × entries: each plant's Riccati gain, and weights that free its errors from units.

    An error e in K's entry (a, b) adds about e²·(R + BᵀPB)ₐₐ in a step, to a cost of P_bb.
    """
    from scipy.linalg import solve_discrete_are

    plants = tasks._plants
    matrices = Matrices(*(getattr(plants, key) for key in Matrices._fields))
    matrices = with_limit_weights(matrices, tasks._structure, tasks._layout)
    gains, weights = np.zeros((2, len(rows), plants.n_inputs, plants.n_states))
    for k, row in enumerate(rows):
        A, B, Q, R, _, _, N = (X[row] if X.ndim == 3 else X for X in matrices)
        # A plant without an optimum has no say here, and the design tells what is wrong with it.
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            P = solve_discrete_are(A, B, Q, R, s=N)
            H, costs = R + B.T @ P @ B, P.diagonal()
            gains[k] = np.linalg.solve(H, B.T @ P @ A + N.T)
            weights[k] = H.diagonal()[:, None] / np.where(costs > 0, costs, np.inf)
    return gains.reshape(len(rows), -1), weights.reshape(len(rows), -1)


def _line_error(x: Array, Y: Array, weights: Array) -> float:
    """The weighted sum of squares that is left when a line in x is fitted to each column of Y."""
    shares = weights / weights.sum(axis=0).clip(min=1e-300)
    X, Y = (Z - (shares * Z).sum(axis=0) for Z in (x[:, None], Y))
    slopes = (shares * X * Y).sum(axis=0) / (shares * X**2).sum(axis=0).clip(min=1e-300)
    return float((weights * (Y - slopes * X) ** 2).sum())
