"""What the readers of workspaces give: plain values, whichever format held them.

A value is an array of numbers, a string, a list of strings, `Cells` (a cell array, or an array of
structs or systems), a dict (a struct), a `System` or `Unread`.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits

Variables: TypeAlias = dict[str, Any]
GridIndex: TypeAlias = tuple[int, ...]

PICKLED, TOO_LARGE, DAMAGED = "<pickled>", "<too large>", "<damaged>"
_CAUSES = {
    PICKLED: "holds pickled Python objects, which could run code and are never loaded. Save it as "
    "np.array(..., dtype=float), with matrices of one size.",
    TOO_LARGE: "would unpack to more than the limit for a file. Save a smaller fleet, in a file "
    "of its own.",
    DAMAGED: "cannot be decoded: the file may be damaged. Save it again.",
}


@attrs.frozen
class Unread:
    """A value that was passed over. Its `kind` is the reason, or the class of an object."""

    kind: str = ""

    @property
    def cause(self) -> str | None:
        """Why it was not read, as words that follow the variable's name; None for an object."""
        return _CAUSES.get(self.kind)


class Cells(list[Any]):
    """The items of an array in MATLAB's order, each with its index along the axes longer than 1."""

    def __init__(self, items: Iterable[Any], indices: Sequence[GridIndex]) -> None:
        """There must be as many indices as items."""
        super().__init__(items)
        self.indices = indices


class System(dict[str, Any]):
    """A state-space object, as a struct with fields of our own naming."""


def grid_indices(shape: Sequence[int]) -> list[GridIndex]:
    """Every index into `shape` in MATLAB's order, counted from 1, without the axes of length 1."""
    axes = [size for size in shape if size != 1]
    return [tuple(k + 1 for k in index[::-1]) for index in np.ndindex(*axes[::-1])]


def struct_array(columns: dict[str, list[Any]], shape: Sequence[int]) -> Any:
    """A struct, or `Cells` of them, from each field's values."""
    count = math.prod(shape)
    structs = [{name: values[k] for name, values in columns.items()} for k in range(count)]
    return structs[0] if count == 1 else Cells(structs, grid_indices(shape))


def listed(value: Any) -> list[Any]:
    """A list as it is, and any other value as a list of one."""
    return value if isinstance(value, list) else [value]


def is_absent(value: Any) -> bool:
    """Whether this is no value at all, or [], which is MATLAB's way to give none."""
    return value is None or (isinstance(value, np.ndarray) and value.size == 0)


def numbers(name: str, value: Any) -> NDArray[Any]:
    """Return `value` if it is an array of numbers, and otherwise raise an error with its `name`."""
    if isinstance(value, np.ndarray):
        if value.size > limits.ENTRIES:  # small integers grow many times over as they are checked
            raise FileFormatError(
                f"{name} has {value.size:,} entries, and the limit for a file is "
                f"{limits.ENTRIES:,}. Use a smaller fleet."
            )
        return value
    if isinstance(value, Unread) and value.cause:
        raise FileFormatError(f"{name} {value.cause}")
    kind = f", not a {quote(value.kind)} object" if isinstance(value, Unread) and value.kind else ""
    raise FileFormatError(f"{name} must be an array of numbers{kind}. Convert it and save again.")
