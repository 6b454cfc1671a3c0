"""The text that Octave's ``save`` writes by default. No library reads its structs and objects.

Each value has a header of lines ``# key: value``, followed by its numbers, its characters or the
values that it holds.
"""

import math
import re
from typing import Any

import numpy as np

from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits, systems
from bisimlqr.files.formats.variables import (
    TOO_LARGE,
    Cells,
    Unread,
    Variables,
    grid_indices,
    struct_array,
)

_NAME = re.compile(rb"(?m)^[ \t]*+[#%] name: ")
_HEADER = re.compile(rb"\s*+[#%] (\w++):[ ]?([^\n]*+)\n?")
_NUMBERS = re.compile(rb"(?:\s*+[#%] base[^\n]*+)?([^#%]*+)")
_LINE = re.compile(rb"[^\n]*+\n?")


def parse_octave(text: str, encoding: str) -> Variables:
    """Every variable. The `encoding` is that of the file, in whose bytes strings are measured."""
    reader = _Reader(text.encode(encoding), encoding)
    variables: Variables = {}
    try:
        while _NAME.search(reader.data, reader.at):
            name, value = reader.named(depth=1)
            if name in variables:
                raise FileFormatError(f"The variable {quote(name)} appears twice. Keep one.")
            variables[name] = value
    except FileFormatError:
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError):
        line = reader.data.count(b"\n", 0, reader.start) + 1
        raise FileFormatError(
            f"The value that starts in line {line} is not as Octave writes it: the file may be "
            "damaged. Save it again."
        ) from None
    return variables


class _Reader:
    """A cursor in the text. Each method reads one part, and raises if that is malformed."""

    def __init__(self, data: bytes, encoding: str) -> None:
        self.data, self.encoding, self.budget = data, encoding, limits.Budget()
        self.at = self.start = 0

    def named(self, depth: int) -> tuple[str, Any]:
        limits.check_nesting(depth)
        if not (found := _NAME.search(self.data, self.at)):
            raise ValueError
        self.at = self.start = found.start()
        name = self.key("name")
        return name, self.value(self.key("type").removeprefix("global "), depth)

    def fields(self, depth: int) -> Variables:
        return dict(self.named(depth + 1) for _ in range(int(self.key("length"))))

    def value(self, kind: str, depth: int) -> Any:
        if kind == "cell":
            shape = self.shape()
            items = [self.named(depth + 1)[1] for _ in range(math.prod(shape))]
            return Cells(items, grid_indices(shape))
        if kind in ("struct", "scalar struct"):
            shape, fields = self.shape(), self.fields(depth)
            return struct_array(fields, shape) if kind == "struct" and fields else fields
        if kind == "class":
            name, columns = self.key("classname"), self.fields(depth)
            if name not in systems.CLASSES:
                return Unread(name)
            return systems.from_object(name, struct_array(columns, [1]))
        if kind.endswith("string"):
            return self.text()
        if kind.endswith("range"):
            return self.range()
        if kind.endswith(("matrix", "scalar", "bool")) and kind != "permutation matrix":
            return self.array(kind)
        if kind == "function handle":
            self.skip_captured(depth)
        return Unread(kind)

    def array(self, kind: str) -> Any:
        by_rows, sparse = self.next_key() == "rows", kind.startswith("sparse")
        if sparse:
            self.key("nnz")
        shape = self.shape() if kind.endswith("matrix") else [1, 1]
        block = self.match(_NUMBERS)[1]
        if not self.budget.admits(shape):
            return Unread(TOO_LARGE)
        words = block.translate(bytes.maketrans(b"(,)", b"   ")).replace(b"NA", b"NaN").split()
        values: Any = np.array(words, dtype=np.float64)
        if sparse:
            entries = values.reshape(-1, 4 if "complex" in kind else 3)
            indices, values = entries[:, :2].astype(int) - 1, entries[:, 2:].ravel()
        if "complex" in kind:
            values = values.view(np.complex128)
        if sparse or "diagonal" in kind:
            matrix = np.zeros(shape, values.dtype)
            matrix[tuple(indices.T) if sparse else np.diag_indices(min(shape))] = values
            return matrix
        values = values.reshape(shape, order="C" if by_rows else "F")
        return values != 0 if "bool" in kind else values

    def range(self) -> Any:
        base, limit, step = map(float, self.match(_NUMBERS)[1].split()[:3])
        span = (limit - base) / step if step else -1
        if not span < limits.TASKS:
            return Unread(TOO_LARGE)
        return base + step * np.arange(max(math.floor(span + 1e-10) + 1, 0))[None]

    def text(self) -> Any:
        if self.next_key() == "ndims":
            self.at += math.prod(self.shape())
            return Unread("char")
        rows = []
        for _ in range(int(self.key("elements"))):
            length = max(int(self.key("length")), 0)
            rows.append(self.data[self.at : self.at + length].decode(self.encoding, "replace"))
            self.at += length
        return [row.rstrip() for row in rows] if len(rows) > 1 else "".join(rows)

    def skip_captured(self, depth: int) -> None:
        """The variables that a function has captured must not pass for the workspace's."""
        while self.next_key() not in (None, "name", "length"):
            self.match(_HEADER)
        if b"@<anonymous>" in self.match(_LINE)[0]:
            self.match(_LINE)
            if self.next_key() == "length":
                self.fields(depth)

    def shape(self) -> list[int]:
        if self.next_key() == "rows":
            shape = [int(self.key("rows")), int(self.key("columns"))]
        else:
            self.key("ndims")
            shape = [int(word) for word in self.match(_LINE)[0].split()]
        if min(shape) < 0 or (0 in shape and max(shape) > limits.ENTRIES):
            raise ValueError
        return shape

    def next_key(self) -> str | None:
        found = _HEADER.match(self.data, self.at)
        return found[1].decode() if found else None

    def key(self, word: str) -> str:
        if self.next_key() != word:
            raise ValueError
        return self.match(_HEADER)[2].decode(self.encoding, "replace").strip()

    def match(self, pattern: re.Pattern[bytes]) -> re.Match[bytes]:
        found = pattern.match(self.data, self.at)
        assert found  # each pattern may be empty, or has been tried
        self.at = found.end()
        return found
