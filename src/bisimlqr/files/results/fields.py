"""Typed access to the keys of a saved result, with errors that give the key's whole path."""

from typing import Any, TypeVar

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError

_T = TypeVar("_T")
_KINDS: dict[type, str] = {dict: "an object", list: "a list", str: "text"}


@attrs.frozen
class Fields:
    """One JSON object, and where it lies in the file."""

    content: dict[str, Any]
    place: str = ""

    def get(self, key: str, kind: type[_T]) -> _T:
        """A value that must be there, and of this kind."""
        value = self.content.get(key)
        if not isinstance(value, kind):
            raise self.refusal(key, "is missing" if value is None else f"must be {_KINDS[kind]}")
        return value

    def table(self, key: str) -> "Fields":
        return Fields(self.get(key, dict), f"{self.place}{key}.")

    def optional(self, key: str) -> "Fields | None":
        return None if self.content.get(key) is None else self.table(key)

    def texts(self, key: str) -> tuple[str, ...]:
        return tuple(map(str, self.get(key, list)))

    def number(self, key: str) -> float:
        """One number, which may be infinite."""
        return float(Fields({key: [self.content.get(key)]}, self.place).array(key, 1)[0])

    def array(self, key: str, *shape: int) -> Array:
        """Nested lists of exactly this shape."""
        lists = self.get(key, list)
        try:
            array = np.array(lists, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            array = np.array(np.nan)
        if np.isnan(array).any() or (array.shape != shape and (lists or shape[0])):
            raise self.refusal(key, f"must hold {' x '.join(map(str, shape))} numbers")
        return array.reshape(shape)

    def boxes(self, n_sides: int) -> Index:
        """The key "boxes". A side that is no whole number becomes 0, for `verify` to find."""
        given = self.array("boxes", len(self.get("boxes", list)), n_sides)
        return np.where((given == given.round()) & (np.abs(given) < 2**53), given, 0).astype(
            np.intp
        )

    def optional_array(self, key: str, *shape: int) -> Array | None:
        """An array that may be null or missing."""
        return self.array(key, *shape) if self.content.get(key) else None

    def refusal(self, key: str, complaint: str) -> FileFormatError:
        return FileFormatError(f"The key {quote(self.place + key)} {complaint}.")
