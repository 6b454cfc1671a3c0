"""Boxes of a range, made by halving. A box is one whole number for each parameter that varies.

1 is the whole of its range, and the halves of k are 2k and 2k + 1. So boxes meet exactly.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask
from bisimlqr.enclosures.taylor import Taylor, monomials

Ranges: TypeAlias = Mapping[str, tuple[float, float]]

DEEPEST = 48  # halvings of one parameter
AT_ONCE = 64  # boxes in each round of a search


def varying(ranges: Ranges) -> list[str]:
    """The parameters that are not fixed."""
    return [name for name, (low, high) in ranges.items() if low < high]


def whole(ranges: Ranges) -> Index:
    """The one box that is the range itself."""
    return np.ones((1, len(varying(ranges))), np.intp)


def depths(boxes: Index) -> Index:
    """How often each side has been halved."""
    return np.asarray(np.frexp(boxes)[1] - 1, np.intp)


def middles(boxes: Index) -> tuple[Array, Array]:
    """The middles and the half-widths, exactly, as shares of the range."""
    halves = np.ldexp(0.5, -depths(boxes))
    return (2.0 * boxes + 1) * halves - 1, halves


def volumes(boxes: Index) -> Array:
    """The volume of each box, as a share of the range's."""
    return np.asarray(np.ldexp(1.0, -depths(boxes).sum(axis=1)))


def halved(boxes: Index, sides: Index) -> Index:
    """Both halves of each box, cut across that side."""
    cut = np.arange(boxes.shape[1]) == sides[:, None]
    return np.concatenate((boxes << cut, (boxes << cut) + cut))


def find_failure(
    ranges: Ranges, fails: Callable[[Index], Mask], depth: int = DEEPEST
) -> Index | None:
    """A box that still fails after so many halvings of each side, if a short search finds one."""
    pending = whole(ranges)
    for _ in range(2 * depth * pending.shape[1]):  # the rest is left to the proof
        pending, some = pending[:-AT_ONCE], pending[-AT_ONCE:]
        some = some[fails(some)]
        if len(smallest := some[depths(some).min(axis=1) == depth]):
            return np.asarray(smallest[:1])
        if not len(pending := np.concatenate((pending, halved(some, depths(some).argmin(axis=1))))):
            break
    return None


def cut_at(
    centres: Array, halves: Array, shares: Mapping[int, Array]
) -> tuple[Array, Array, Index]:
    """Boxes cut wherever they span one of a side's shares, and the box that each piece is of."""
    low, high, owners = centres - halves, centres + halves, np.arange(len(centres))
    for side, cuts in shares.items():
        # On the grid of the smallest boxes all sums here are exact, so the pieces leave no gap.
        for cut in np.ldexp(np.ldexp(cuts.clip(0, 1), DEEPEST).round(), -DEEPEST):
            rows = np.flatnonzero((low[:, side] < cut) & (cut < high[:, side]))
            low, high = np.vstack((low, low[rows])), np.vstack((high, high[rows]))
            owners = np.append(owners, owners[rows])
            high[rows, side] = low[len(low) - len(rows) :, side] = cut
    return (low + high) / 2, (high - low) / 2, owners


def values_at(ranges: Ranges, shares: Array) -> dict[str, float]:
    """The values of the parameters at a point that is given as shares of the range."""
    along = dict(zip(varying(ranges), shares.tolist(), strict=True))
    return {
        name: min(max(low * (1 - along[name]) + high * along[name], low), high)
        if low < high
        else low
        for name, (low, high) in ranges.items()
    }


def middle_values(ranges: Ranges) -> dict[str, float]:
    """The values of the parameters in the middle of the range."""
    return {name: (low + high) / 2 for name, (low, high) in ranges.items()}


def enclosed(
    ranges: Ranges, centres: Array, halves: Array | None, order: int = 0
) -> dict[str, Taylor]:
    """The Taylor model of each parameter over these boxes, or at these points."""
    p = centres.shape[1]
    slopes = np.zeros((0, *centres.shape)) if halves is None else halves * np.eye(p)[:, None]
    return affine(ranges, centres, slopes, order)


def affine(ranges: Ranges, centres: Array, slopes: Array, order: int) -> dict[str, Taylor]:
    """The Taylor model of each parameter, where its share of the range is centre + Σ δᵢ·slopeᵢ."""
    basis, zeros = monomials(len(slopes), order), np.zeros((len(centres), 1, 1))
    parameters = {name: Taylor.of(low) for name, (low, _) in ranges.items()}
    for k, name in enumerate(varying(ranges)):
        terms = np.zeros((len(basis.powers), *zeros.shape))
        terms[: 1 + len(slopes), :, 0, 0] = centres[:, k], *slopes[..., k]
        low, high = ranges[name]
        parameters[name] = Taylor(terms, zeros, basis) * (Taylor.of(high) - low) + low
    return parameters


def covers(boxes: Index) -> bool:
    """Whether the boxes tile the range, as the leaves of some sequence of halvings."""
    if not len(boxes) or (boxes < 1).any() or (boxes >= 2 ** (DEEPEST + 1)).any():
        return False
    # Each box belongs to a part, and lies so many halvings below it.
    below, parts = depths(boxes), np.zeros(len(boxes), np.intp)
    while len(boxes):
        _, parts, counts = np.unique(parts, return_inverse=True, return_counts=True)
        least = np.full((len(counts), boxes.shape[1]), DEEPEST)
        np.minimum.at(least, parts, below)
        filled = (counts[parts] == 1) & ~below.any(axis=1)
        boxes, below, parts = boxes[~filled], below[~filled], parts[~filled]
        if not least[parts].any(axis=1).all():  # no cut parts them: they overlap
            return False
        if len(boxes):
            cut = np.arange(len(boxes)), least[parts].argmax(axis=1)
            below[cut] -= 1
            parts = 2 * parts + (boxes[cut] >> below[cut] & 1)
            if not np.isin(parts ^ 1, parts).all():  # a half is empty
                return False
    return True
