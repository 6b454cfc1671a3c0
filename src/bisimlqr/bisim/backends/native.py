"""The native backend: interior-point runs, started from neighbouring problems where that pays."""

from typing import final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask, frobenius
from bisimlqr._support.batches import keep_freed_memory, put, take
from bisimlqr._support.cholesky import inverse_cholesky
from bisimlqr.bisim.backends.base import Backend
from bisimlqr.bisim.backends.interior_point import TOLERANCE, Iterate, cold_start, descend, slacks
from bisimlqr.bisim.centring import CentredSdps
from bisimlqr.registry import register

_STRIDE = 16  # along a trajectory, one problem in so many is solved from cold
_NEAR = 0.02  # the distance between two centred problems below which one warm-starts the other
_WARM_ITERATIONS = 8


@final
@register("native")
@attrs.frozen
class Native(Backend):
    """An interior-point method in NumPy that advances a whole stack together."""

    def solve_stack(self, sdps: CentredSdps, max_iterations: int | None) -> tuple[Array, Mask]:
        return solve_native(sdps, max_iterations or 60)


@np.errstate(all="ignore")  # a problem that breaks down turns NaN, and is dropped
def solve_native(sdp: CentredSdps, max_iterations: int) -> tuple[Array, Mask]:
    """A feasible X for each problem, and whether it is the optimum."""
    keep_freed_memory()
    cold, errors = cold_start(sdp), np.full(len(sdp.C), np.inf)
    best = Iterate(cold.S.copy(), cold.Z.copy())

    def run(rows: Mask, start: Iterate, iterations: int) -> None:
        if rows.any():
            found, error = descend(take(sdp, rows), start, iterations)
            better = error < errors[rows]
            improved = np.flatnonzero(rows)[better]
            put(best, improved, take(found, better))
            errors[improved] = error[better]

    relative = [X / (frobenius(X)[:, None, None] + 1e-300) for X in sdp[:5]]
    data = np.concatenate(relative, axis=1).reshape(len(errors), -1)
    anchors = _choose_anchors(data)
    run(anchors, take(cold, anchors), max_iterations)
    if not anchors.all():
        start = _warm_start(sdp, data, anchors, best, cold)
        run(~anchors, start, min(max_iterations, _WARM_ITERATIONS))
        again = ~anchors & ~(errors <= TOLERANCE)
        run(again, take(cold, again), max_iterations)
    return best.unknowns(sdp.C.shape[-1])[0], errors <= 2 * TOLERANCE


def _choose_anchors(data: Array) -> Mask:
    """Every `_STRIDE`-th problem, and both ends of each run of problems that are alike."""
    apart = ~(np.linalg.norm(np.diff(data, axis=0), axis=1) < _NEAR)
    anchors = np.append(True, apart) | np.append(apart, True)
    anchors[::_STRIDE] = True
    anchors |= anchors.mean() > 0.5  # a second batch would cost more than it saves
    return np.asarray(anchors)


def _warm_start(
    sdp: CentredSdps, data: Array, anchors: Mask, solved: Iterate, cold: Iterate
) -> Iterate:
    """Interpolate the two nearest solutions, then back off towards the cold start until interior.

    The interpolation errs in the second order only, so it is often a solution already.
    """
    rows, known = np.flatnonzero(~anchors), np.flatnonzero(anchors)
    after = np.searchsorted(known, rows)
    a, b = known[after - 1], known[after]
    chord, offset = data[b] - data[a], data[rows] - data[a]
    along = ((chord * offset).sum(axis=1) / ((chord**2).sum(axis=1) + 1e-300)).clip(0, 1)
    guess = _mix(take(solved, a), take(solved, b), along)
    sdp, cold = take(sdp, rows), take(cold, rows)
    guess = Iterate(slacks(sdp, *guess.unknowns(sdp.C.shape[-1])), guess.Z)

    share = np.linalg.norm(offset - along[:, None] * chord, axis=1) / 10 + 1e-6
    outside: Index = np.arange(len(rows))
    while len(outside):
        trial = _mix(take(guess, outside), take(cold, outside), share[outside] / 2)
        interior = np.isfinite(inverse_cholesky(trial.S)[..., -1, -1]).all(axis=1)
        outside = outside[~interior & (share[outside] < 1)]
        share[outside] *= 4
    return _mix(guess, cold, share.clip(max=1))


def _mix(first: Iterate, second: Iterate, share: Array) -> Iterate:
    t = share[:, None, None, None]
    return Iterate(first.S + t * (second.S - first.S), first.Z + t * (second.Z - first.Z))
