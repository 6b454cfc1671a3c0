"""The positive diagonal D that minimises the largest ‖DTD⁻¹‖ over a few complex matrices T.

That is convex in log D, but has kinks, and the optimum often lies on one. So Newton's method
minimises the soft maximum log(Σ σᵖ)/p of all singular values σ, while the power p rises.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, solve
from bisimlqr._support.batches import put, take

HIGHEST_POWER = 1e8
_GROWTH = 100  # of the power, from one minimum to the next
_CENTRED = 0.01  # the fall that Newton's step promises, times the power, at such a minimum
_STEPS = 200
_LONGEST = 2.0  # step in log D
_FLAT = 1e-6  # a slope in log D at which the search ends
_UNCOUPLED = 1e-8  # the squared size to which a coupling in one direction only is scaled down


class _Model(NamedTuple):
    """The soft maximum at one D and one power, with its derivatives in log D."""

    value: Array
    slope: Array
    curvature: Array
    drift: Array  # the derivative of the slope in log p
    weights: Array  # stacks × matrices × singular values, the largest first


def scaled(T: NDArray[Any], log_scales: Array) -> NDArray[Any]:
    """DTD⁻¹ for stacks × matrices T, with one D for each stack."""
    return np.asarray(T * np.exp(log_scales[:, None, :, None] - log_scales[:, None, None]))


@np.errstate(all="ignore")
def balance(T: NDArray[Any]) -> Array:
    """A log D at which each row is about as large as its column (Osborne). It undoes any units."""
    m = T.shape[-1]
    sizes, log_scales = (np.abs(T) ** 2).max(axis=1) * (1 - np.eye(m)), np.zeros((len(T), m))
    for i in np.tile(np.arange(m), 2 * m - 3):
        row, column = sizes[:, i].sum(axis=1), sizes[:, :, i].sum(axis=1)
        target = np.maximum(np.sqrt(row * column), _UNCOUPLED)
        factor = np.where(row > column, np.fmin(1, target / row), np.fmax(1, column / target))
        sizes[:, i] *= factor[:, None]
        sizes[:, :, i] /= factor[:, None]
        log_scales[:, i] += np.log(factor) / 2
    return np.asarray(log_scales - log_scales.mean(axis=1, keepdims=True))


@np.errstate(all="ignore")
def minimize_norms(T: NDArray[Any], start: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """The best log D, as the power rises from `first` to `last`; and each singular value's weight.

    The weights sum to 1. They are the multipliers: under them the slopes in log D cancel.
    """
    d, power, left = start.copy(), np.minimum(first, last), np.arange(len(T))
    now, reach = _model(T, d, power), np.full(len(T), _LONGEST)
    for _ in range(_STEPS):
        at, p = take(now, left), power[left]
        newton, tangent = _directions(at)
        fall, flat = -(at.slope * newton).sum(axis=1), np.abs(at.slope).max(axis=1) < _FLAT
        centred = flat | ((fall * p < _CENTRED) & (p < HIGHEST_POWER))
        going = ~(centred & (p >= last[left])) & np.isfinite(fall) & (reach[left] > 1e-15)
        # On a kink the minimum moves in proportion to 1/p, so its next place can be foreseen.
        raised = np.where(centred, np.minimum(_GROWTH * p, last[left]), p)
        step = newton + (1 - p / raised)[:, None] * tangent
        lengths = np.abs(step).max(axis=1)
        step *= np.fmin(1, np.where(centred, _LONGEST, reach[left]) / lengths)[:, None]
        if not len(left := left[going]):
            break
        at, step, raised, centred = take(at, going), step[going], raised[going], centred[going]
        found = _model(T[left], d[left] + step, raised)
        before, after = ((one.slope * step).sum(axis=1) for one in (at, found))
        good = centred | (found.value <= at.value + 0.1 * before + 1e-14)
        put(now, left[good], take(found, good))
        d[left[good]] += step[good]
        power[left] = raised
        # A step that fails has crossed a kink, which lies about where the two tangents meet.
        meeting = np.nan_to_num((found.value - at.value - after) / (before - after)).clip(1e-3, 0.7)
        lengths = np.abs(step).max(axis=1)
        longer = np.minimum(_LONGEST, np.maximum(4 * lengths, 100 / raised))
        reach[left] = np.where(good, longer, meeting * lengths)
    return d, now.weights


def _directions(at: _Model) -> tuple[Array, Array]:
    """Newton's step, and the derivative of the minimum's place in log p."""
    m = at.slope.shape[1]
    # A common factor of D changes nothing, and neither does that of an uncoupled input.
    ridge = 1e-10 + 1e-14 * np.abs(at.curvature).max(axis=(1, 2), keepdims=True)
    both = -solve(at.curvature + 1 / m + ridge * np.eye(m), np.dstack((at.slope, at.drift)))
    return both[..., 0], both[..., 1]


def _model(T: NDArray[Any], log_scales: Array, power: Array) -> _Model:
    M, p = scaled(T, log_scales), power[:, None, None]
    squares, V = np.linalg.eigh(M.conj().mT @ M)
    squares, V = squares[..., ::-1], V[..., ::-1]
    squares = np.maximum(squares, 1e-16 * squares[..., :1] + 1e-300)
    logs = np.log(squares) / 2
    top = logs.max(axis=(1, 2), keepdims=True)
    weights = np.exp(p * (logs - top))
    total = weights.sum(axis=(1, 2), keepdims=True)
    weights /= total
    # Only the matrices that have any weight are differentiated.
    rows, _ = used = np.nonzero(weights[..., 0] > 1e-13)
    firsts = np.flatnonzero(np.diff(rows, prepend=-1))
    below = (logs - (weights * logs).sum(axis=(1, 2), keepdims=True))[used]
    parts = _derivatives(M[used] @ V[used], V[used], squares[used], weights[used], below, p[rows])
    slope, curvature, drift = (np.add.reduceat(part, firsts) for part in parts)
    curvature -= p * slope[:, :, None] * slope[:, None]
    return _Model((top + np.log(total) / p).ravel(), slope, curvature, drift, weights)


def _derivatives(
    Y: NDArray[Any], V: NDArray[Any], squares: Array, weights: Array, below: Array, p: Array
) -> tuple[Array, Array, Array]:
    """Each matrix's share of the slope, the curvature and the drift, where Y = MV.

    With Eᵢ = eᵢeᵢᵀ, the derivative of MᴴM in log Dᵢ is 2·MᴴEᵢM − EᵢMᴴM − MᴴMEᵢ. The curvature has
    the divided differences of the weights (Daleckii and Krein), which are finite where two σ meet.
    """
    count, m = squares.shape
    outer_Y, outer_V = (X.conj()[..., None] * X[:, :, None] for X in (Y, V))
    sums = squares[:, :, None] + squares[:, None]
    changes = 2 * outer_Y - sums[:, None] * outer_V  # in the basis V, for each i
    rates = weights / (2 * squares)
    slopes = changes.diagonal(axis1=2, axis2=3).real * rates[:, None]
    gaps = squares[:, :, None] - squares[:, None]
    tangents = (p / 2 - 1) * (rates[:, :, None] + rates[:, None]) / sums
    apart = p * np.abs(gaps) > 1e-3 * sums
    divided = np.where(apart, (rates[:, :, None] - rates[:, None]) / gaps, tangents)
    flat = changes.reshape(count, m, -1)
    curvature = ((flat * divided.reshape(count, 1, -1)) @ flat.conj().mT).real
    # The rest is the second derivative of MᴴM, under the weights.
    M, weighted = Y @ V.conj().mT, (V * rates[:, None]) @ V.conj().mT
    cross = -4 * (M.conj() * (M @ weighted)).real + (weighted.conj() * (M.conj().mT @ M)).real
    cross += cross.mT
    curvature += cross - cross.sum(axis=2)[..., None] * np.eye(m)
    return slopes.sum(axis=2), curvature, p[:, 0] * (slopes * below[:, None]).sum(axis=2)


@np.errstate(all="ignore")
def norm_floors(T: NDArray[Any], weights: Array) -> Array:
    """A number that the largest ‖DTD⁻¹‖ reaches for every D. It is tight if D = I is best.

    For any vectors v, with y = Tv, it is the least √(Σ|yᵢ|² / Σ|vᵢ|²) over the inputs i. An input
    that hardly takes part would spoil that, so each in turn is left out of the vectors.
    """
    V = np.linalg.svd(T)[2].conj().mT * np.sqrt(weights)[:, :, None]
    floors, rows = np.zeros(len(T)), np.arange(len(T))
    for _ in range(T.shape[-1]):
        outputs, inputs = ((np.abs(X) ** 2).sum(axis=(1, 3)) for X in (T @ V, V))
        ratios = np.where(used := inputs > 0, outputs / inputs, np.inf)
        floors = np.fmax(floors, np.where(used.any(axis=1), np.sqrt(ratios.min(axis=1)), 0))
        V[rows, :, np.where(used, inputs, np.inf).argmin(axis=1)] = 0
    return floors
