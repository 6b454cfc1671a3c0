"""What the readers of binary files give: plain values, whichever format held them.

A value is an array of numbers, a string, a list (a cell array, a struct array or several
strings), a dict (a struct) or `Unread`.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits

Variables: TypeAlias = dict[str, Any]

PICKLED = "pickled"
# About what Python needs for one cell or field, apart from its numbers.
ITEM_BYTES = 250


@attrs.frozen
class Unread:
    """A value that was passed over or, if it has a `kind`, an object that cannot be read."""

    kind: str = ""


def listed(value: Any) -> list[Any]:
    """A list as it is, and any other value as a list of one."""
    return value if isinstance(value, list) else [value]


def is_plant(fields: Iterable[str]) -> bool:
    """Whether A and B are among the fields of a struct, or the variables of a file."""
    return {"a", "b"} <= {field.lower() for field in fields}


def read_cells(items: Iterable[Any], wanted: bool) -> Any:
    """The values of a cell array. One that is not wanted by name is read only if it has plants."""
    values = []
    for item in items:
        if not (wanted or isinstance(item, dict)):
            return item if isinstance(item, Unread) else Unread()
        values.append(item)
    return values


def text_rows(codes: NDArray[Any]) -> str | list[str]:
    """A MATLAB char array. Several rows are several strings, padded with spaces."""
    rows = [
        "".join(map(chr, row)).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        for row in codes.reshape(len(codes), -1).tolist()
    ]
    return rows[0] if len(rows) == 1 else [row.rstrip() for row in rows]


def dense(
    shape: tuple[int, ...],
    rows: NDArray[Any],
    starts: NDArray[Any],
    values: Any,
    budget: limits.Budget,
) -> Array:
    """A matrix from MATLAB's compressed sparse columns."""
    n_rows, n_columns = shape
    budget.spend(16 * n_rows * n_columns)
    count = int(starts[n_columns])
    lengths = np.diff(starts[: n_columns + 1].tolist()).astype(int)
    if (
        starts[0]
        or lengths.min(initial=0) < 0
        or count > len(rows)
        or rows[:count].min(initial=0) < 0
    ):
        raise ValueError("The indices of a sparse matrix are out of order.")
    matrix = np.zeros(shape, np.result_type(values, float))
    matrix[rows[:count], np.repeat(np.arange(n_columns), lengths)] = values[:count]
    return matrix


def numbers(name: str, value: Any) -> NDArray[Any]:
    """The value if it is an array of numbers."""
    if isinstance(value, np.ndarray):
        if value.size > limits.ENTRIES:  # small integers grow many times over as they are checked
            raise FileFormatError(
                f"{name} has {value.size:,} entries, and the limit for a file is "
                f"{limits.ENTRIES:,}. Use a smaller fleet."
            )
        return value
    if value == Unread(PICKLED):
        raise FileFormatError(
            f"{name} holds pickled Python objects, which could run code and are never loaded. "
            "Save it as np.array(..., dtype=float), with matrices of one size."
        )
    kind = f", not a {quote(value.kind)} object" if isinstance(value, Unread) and value.kind else ""
    raise FileFormatError(f"{name} must be an array of numbers{kind}. Convert it and save again.")
