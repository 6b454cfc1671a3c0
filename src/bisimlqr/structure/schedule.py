"""A gain that is a polynomial in a few variables, such as speed and altitude."""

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
    return (2 * (value.clip(low, high) if hold else value) - low - high) / (high - low or 1)


@final
@attrs.frozen
class Schedule:
    """How a scheduled gain [K₀ K₁ K₂ …] acts: as K₀ + zK₁ + z²K₂ + …, with z from −1 to 1.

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

    @property
    def powers(self) -> list[tuple[int, ...]]:
        """Each term's power of each variable."""
        places = range(len(self.names))
        products = (
            itertools.combinations_with_replacement(places, k) for k in range(self.degree + 1)
        )
        return [tuple(map(product.count, places)) for product in itertools.chain(*products)]

    @property
    def terms(self) -> list[str]:
        """Each term as it is printed: 1, z, z^2, …, or z1*z2 and the like."""
        return ["*".join(texts) or "1" for texts in map(self._powers_text, self.powers)]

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
        each = zip(values, self.ranges, strict=True)
        scaled = [scale(value, low, high, self.hold) for value, (low, high) in each]
        return [
            math.prod((z for z, k in zip(scaled, row, strict=True) for _ in range(k)), start=1.0)
            for row in self.powers
        ]

    @property
    def _constant(self) -> Array:
        """The coefficients with which the terms sum to 1 everywhere."""
        return np.eye(1, len(self.terms)).ravel()

    def split(self, gain: ArrayLike) -> Array:
        """K₀, K₁, …, as terms × inputs × signals."""
        K, count = np.atleast_2d(real_array("The gain", gain)), len(self.powers)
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
