"""MATLAB's MAT files of versions 5 to 7, after MathWorks' "MAT-File Format".

`scipy.io.loadmat` is not used: it crashes the interpreter on some damaged files, and allocates
whatever a header claims. Checking a file first would take as much code as reading it.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.formats.source import parsing, read_bytes
from bisimlqr.files.formats.variables import (
    ITEM_BYTES,
    Unread,
    Variables,
    dense,
    is_plant,
    read_cells,
    text_rows,
)

# A file is a run of elements, each a type and its bytes. A matrix is itself such a run.
_Elements: TypeAlias = Iterator[tuple[int, memoryview]]
_NUMBER_TYPES = {
    1: "i1",
    3: "i2",
    5: "i4",
    12: "i8",
    2: "u1",
    4: "u2",
    6: "u4",
    13: "u8",
    7: "f4",
    9: "f8",
    17: "u2",
    18: "u4",  # the last two are UTF-16 and UTF-32
}
_COMPRESSED, _UTF8 = 15, 16

# The class of a matrix, and two of its flags.
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _FUNCTION, _OBJECT = 1, 2, 3, 4, 5, 16, 17
_LOGICAL, _COMPLEX = 0x200, 0x800

_HEADER_BYTES = 128
_PEEK_BYTES = 4096  # holds a variable's class, shape and name


def read_mat(path: PathLike, wanted: Collection[str]) -> Variables:
    """The variables whose names, in lower case, are `wanted`, and the structs with A and B.

    The others stay `Unread`, so the rest of a workspace costs little and does no harm.
    """
    data = read_bytes(path, limits.BINARY_BYTES)
    version = data[_HEADER_BYTES - 4 : _HEADER_BYTES]
    if version in (b"\0\2IM", b"\2\0MI"):
        from bisimlqr.files.formats.mat73 import read_isolated

        return read_isolated(data, wanted)
    if version not in (b"\0\1IM", b"\1\0MI"):
        raise FileFormatError(
            "This is not a MAT file of version 5 to 7.3; it may be Octave's text format or "
            "version 4. Save it with save('file.mat', '-v7')."
        )
    reader = _Reader("<" if version.endswith(b"IM") else ">", wanted)
    with parsing("MAT"):
        return reader.variables(memoryview(data)[_HEADER_BYTES:])


@attrs.frozen
class _Reader:
    order: str
    wanted: Collection[str]
    budget: limits.Budget = attrs.field(factory=limits.Budget)

    def variables(self, data: memoryview) -> Variables:
        variables: Variables = {}
        for kind, content in self.elements(data):
            packed = kind == _COMPRESSED
            start = (
                memoryview(zlib.decompressobj().decompress(content, _PEEK_BYTES))[8:]
                if packed
                else content
            )
            flags, _, name, _ = self.header(start)
            if name in variables:
                raise FileFormatError(f"The variable {quote(name)} appears twice. Keep one.")
            wanted = name.lower() in self.wanted
            if packed and (wanted or flags & 0xFF in (_CELL, _STRUCT)):
                start = self.inflate(content)
            if name:  # MATLAB keeps the insides of objects in a variable without one
                variables[name] = self.value(start, wanted, depth=1)
        return variables

    def inflate(self, packed: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        _, size = struct.unpack(f"{self.order}II", stream.decompress(packed, 8))
        self.budget.spend(size)
        content = stream.decompress(stream.unconsumed_tail, size + 8)
        if not stream.eof:  # only the end of the stream has a checksum
            raise ValueError("A compressed variable does not end where it should.")
        return memoryview(content)

    def elements(self, data: memoryview) -> _Elements:
        while data:
            self.budget.spend(8)
            (kind,) = struct.unpack_from(f"{self.order}I", data)
            if kind >> 16:  # up to four bytes share a word with their type
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            else:
                (size,), start = struct.unpack_from(f"{self.order}I", data, 4), 8
                end = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(end, len(data)):
                raise ValueError("An element is cut short.")
            yield kind, data[start : start + size]
            data = data[end:]

    def header(self, data: memoryview) -> tuple[int, tuple[int, ...], str, _Elements]:
        """A matrix's flags, shape and name, and the elements that follow them."""
        parts = self.elements(data)
        flags = int(self.numbers(parts)[0])
        shape = () if flags & 0xFF == _OBJECT else tuple(self.numbers(parts)[:64].tolist())
        if not all(isinstance(size, int) and size >= 0 for size in shape):
            raise ValueError("A size is not a count.")
        return flags, shape, _word(parts), parts

    def numbers(self, parts: _Elements) -> NDArray[Any]:
        kind, data = next(parts)
        return np.frombuffer(data, self.order + _NUMBER_TYPES[kind])

    def value(self, data: memoryview, wanted: bool, depth: int) -> Any:
        limits.check_nesting(depth)
        self.budget.spend(ITEM_BYTES)
        if not data:
            return np.empty((0, 0))
        flags, shape, _, parts = self.header(data)
        kind, count = flags & 0xFF, math.prod(shape)
        if kind in (_OBJECT, _OLD_OBJECT):
            if kind == _OBJECT:
                next(parts)  # the object system, before the class
            return Unread(_word(parts))
        if kind == _CELL:
            items = (self.value(next(parts)[1], wanted, depth + 1) for _ in range(count))
            return read_cells(items, wanted)
        if kind == _STRUCT:
            return self.structs(parts, count, depth)
        if not wanted or kind == _FUNCTION:
            return Unread()
        if kind == _CHAR:
            self.budget.spend(40 * len(data) + ITEM_BYTES * shape[0])
            return self.text(parts, shape)
        if kind == _SPARSE:
            rows, starts = self.numbers(parts), self.numbers(parts)
            # MATLAB mislabels the type of a logical matrix's entries, which are all 1.
            values = np.ones(len(rows), bool) if flags & _LOGICAL else self.entries(parts, flags)
            return dense(shape, rows, starts, values, self.budget)
        return self.entries(parts, flags).reshape(shape, order="F")

    def entries(self, parts: _Elements, flags: int) -> NDArray[Any]:
        """Whole numbers stay in the small type that MATLAB stored them in."""
        real = self.numbers(parts)
        self.budget.spend((16 if flags & _COMPLEX else 8) * real.size)
        if not flags & _COMPLEX:
            return real.astype(real.dtype.newbyteorder("="), copy=False)
        with np.errstate(invalid="ignore"):
            return np.asarray(real + 1j * self.numbers(parts))

    def text(self, parts: _Elements, shape: tuple[int, ...]) -> str | list[str]:
        kind, data = next(parts)
        if not data:
            return ""
        if kind != _UTF8:
            return text_rows(self.numbers(iter([(kind, data)])).reshape(shape, order="F"))
        codes = np.frombuffer(str(data, "utf-8", "replace").encode("utf-32-le"), "<u4")
        return text_rows(codes.reshape((shape[0], -1), order="F"))

    def structs(self, parts: _Elements, count: int, depth: int) -> Any:
        width, names = int(self.numbers(parts)[0]), next(parts)[1]
        self.budget.spend(ITEM_BYTES * (len(names) // max(width, 1)))
        fields = [_name(names[k : k + width]) for k in range(0, len(names), width)]
        if not is_plant(fields):
            return Unread()
        structs = []
        for _ in range(count):
            self.budget.spend(ITEM_BYTES + 40 * len(fields))
            contents = {field: next(parts)[1] for field in fields}
            structs.append(
                {
                    field: self.value(data, True, depth + 1)
                    if field.lower() in self.wanted
                    else Unread()
                    for field, data in contents.items()
                }
            )
        return structs[0] if count == 1 else structs


def _word(parts: _Elements) -> str:
    return _name(next(parts)[1])


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")
