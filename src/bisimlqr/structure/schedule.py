"""A gain that is a polynomial or a table in a few variables, such as speed and altitude."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr._support.matrices import real_array, shape_text
from bisimlqr._support.tables import number
from bisimlqr._support.text import counted, listing
from bisimlqr.errors import InvalidOptionError, InvalidTaskError

Scale: TypeAlias = Callable[[Any, float, float, bool], Any]
"""Maps a value from (low, high) to (−1, 1); if the flag is set, values beyond count as the ends."""


def _scale(value: Array, low: float, high: float, hold: bool) -> Array:
    if hold and high > low:  # exact at the ends, so that a table's distant rows count for nothing
        return np.asarray(2 * (value.clip(low, high) - low) / (high - low) - 1)
    return (2 * (value.clip(low, high) if hold else value) - low - high) / (high - low or 1)


def _hats(value: Any, breakpoints: tuple[float, ...], scale: Scale) -> list[Any]:
    """For each breakpoint, the function that falls in a line from 1 there to 0 at the next ones."""
    ramps = [scale(value, low, high, True) for low, high in itertools.pairwise(breakpoints)]
    return [0.5 * (before - after) for before, after in itertools.pairwise([1.0, *ramps, -1.0])]


@final
@attrs.frozen
class Schedule:
    """How a scheduled gain [K₀ K₁ K₂ …] acts: as K₀ + zK₁ + z²K₂ + …, with z from −1 to 1.

    With `breakpoints` it is a table instead: each block is the gain at one breakpoint, and the gain
    is interpolated linearly between them. With several variables there is a block for each
    combination of breakpoints, and the last variable changes fastest.

    Attributes
    ----------
    names : tuple of str
        Of the variables.
    ranges : tuple of (low, high)
        The values of each at which its z is −1 and 1.
    degree : int
        With several variables, every product up to this total degree is a term.
    hold : bool
        Whether a value beyond its range counts as the nearest end.
    breakpoints : tuple of tuple of float
        The rising breakpoints of each variable, or none for a polynomial. A table has the degree 1,
        its first and last breakpoints as `ranges`, and `hold`.

    Examples
    --------
    >>> schedule = bl.Schedule(("speed",), ((10, 30),), degree=1)
    >>> schedule.gain_at([[2.0, 0.5]], 30)
    array([[2.5]])
    """

    names: tuple[str, ...]
    ranges: tuple[tuple[float, float], ...]
    degree: int
    hold: bool = False
    breakpoints: tuple[tuple[float, ...], ...] = ()

    @property
    def powers(self) -> list[tuple[int, ...]]:
        """Each term's power of each variable. A table has none."""
        if self.breakpoints:
            return []
        indices = range(len(self.names))
        products = (
            itertools.combinations_with_replacement(indices, k) for k in range(self.degree + 1)
        )
        return [tuple(map(product.count, indices)) for product in itertools.chain(*products)]

    @property
    def terms(self) -> list[str]:
        """Each term as it is printed: 1, z, z^2, …, or z1*z2 and the like; or [speed=5]."""
        if self.breakpoints:
            return [f"[{label}]" for label in self._labels]
        return ["*".join(texts) or "1" for texts in map(self._powers_text, self.powers)]

    @property
    def _labels(self) -> list[str]:
        """What each block of the gain is called: K0, K1, …, or speed=5, speed=20, …."""
        if not self.breakpoints:
            return [f"K{k}" for k in range(len(self.powers))]
        each = zip(self.names, self.breakpoints, strict=True)
        axes = [[f"{name}={text}" for text in _distinct_texts(points)] for name, points in each]
        return [" ".join(node) for node in itertools.product(*axes)]

    @property
    def _n_terms(self) -> int:
        return math.prod(map(len, self.breakpoints)) if self.breakpoints else len(self.powers)

    @property
    def _nodes(self) -> Array:
        """Blocks × variables: the values at which each block of a table is the gain."""
        return np.array(list(itertools.product(*self.breakpoints))).reshape(-1, len(self.names))

    @property
    def _kinks(self) -> dict[str, tuple[float, ...]]:
        """For each variable, the values at which the gain's slope may jump."""
        each = self.breakpoints or [ends if self.hold else () for ends in self.ranges]
        return dict(zip(self.names, each, strict=True))

    def factors(self, values: ArrayLike) -> Array:
        """The terms at one value of each variable, or at rows of such."""
        given = real_array("The value", values)
        if len(self.names) == 1 and given.shape[-1:] != (1,):
            given = given[..., None]
        if given.shape[-1:] != (len(self.names),):
            raise InvalidOptionError(
                f"The schedule needs one value for each of {listing(self.names)}, "
                f"not {shape_text(given)}."
            )
        terms = self._basis(np.moveaxis(given, -1, 0), _scale)
        return np.stack([np.broadcast_to(term, given.shape[:-1]) for term in terms], axis=-1)

    def _basis(self, values: Iterable[Any], scale: Scale) -> list[Any]:
        """The terms, in any arithmetic with +, − and ×: of arrays, of Taylor models or of C."""
        if self.breakpoints:
            axes = [_hats(*one, scale) for one in zip(values, self.breakpoints, strict=True)]
            return [math.prod(hats[1:], start=hats[0]) for hats in itertools.product(*axes)]
        each = zip(values, self.ranges, strict=True)
        scaled = [scale(value, low, high, self.hold) for value, (low, high) in each]
        return [
            math.prod((z for z, k in zip(scaled, row, strict=True) for _ in range(k)), start=1.0)
            for row in self.powers
        ]

    @property
    def _constant(self) -> Array:
        """The coefficients with which the terms sum to 1 everywhere."""
        return np.ones(self._n_terms) if self.breakpoints else np.eye(1, self._n_terms).ravel()

    def split(self, gain: ArrayLike) -> Array:
        """K₀, K₁, …, as terms × inputs × signals."""
        K, count = np.atleast_2d(real_array("The gain", gain)), self._n_terms
        if K.ndim != 2 or K.shape[1] % count:
            raise InvalidTaskError(
                f"The gain must have a block of columns for each of {counted(count, 'term')}, "
                f"but is {shape_text(K)}."
            )
        return np.asarray(K.reshape(len(K), count, -1).swapaxes(0, 1))

    def gain_at(self, gain: ArrayLike, values: ArrayLike) -> Array:
        """The ordinary gain at these values. Beyond `ranges` it is extrapolated, or held."""
        return np.tensordot(self.factors(values), self.split(gain), 1)

    def __str__(self) -> str:
        if self.breakpoints:
            each = zip(self.names, map(_distinct_texts, self.breakpoints), strict=True)
            axes = " and ".join(f"{name} = {', '.join(points)}" for name, points in each)
            return f"K is interpolated linearly between {axes}, and held beyond"
        texts = []
        for z, name, (low, high) in zip(self._letters, self.names, self.ranges, strict=True):
            middle = f"{'+' if low + high < 0 else '-'} {number(abs(low + high) / 2, 9)}"
            texts.append(f"{z} = ({name} {middle}) / {number((high - low) / 2, 9)}")
        return "; ".join(texts) + (", held between -1 and 1" if self.hold else "")

    def _powers_text(self, row: tuple[int, ...]) -> list[str]:
        return [z if k == 1 else f"{z}^{k}" for z, k in zip(self._letters, row, strict=True) if k]

    @property
    def _letters(self) -> list[str]:
        return [f"z{k + 1}" for k in range(len(self.names))] if self.names[1:] else ["z"]


def _distinct_texts(points: tuple[float, ...]) -> list[str]:
    texts = [number(point, 9) for point in points]
    return texts if len(set(texts)) == len(points) else list(map(repr, points))
