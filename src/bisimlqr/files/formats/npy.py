"""NumPy's .npy and .npz files. Unlike `numpy.load`, this trusts no size that a header claims."""

import io
import math
import warnings
from collections.abc import Collection
from typing import IO, Any

import numpy as np

from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.formats.source import parsing, read_bytes
from bisimlqr.files.formats.variables import ITEM_BYTES, PICKLED, Unread, Variables

_HEADER_BYTES = 10_000  # NumPy's own limit, which it applies only after reading the header


def read_npy(path: PathLike) -> Any:
    """The one array of a .npy file."""
    data = read_bytes(path, limits.BINARY_BYTES)
    with parsing(".npy"):
        return _array(io.BytesIO(data), limits.Budget())


def read_npz(path: PathLike, wanted: Collection[str]) -> Variables:
    """The arrays whose names, in lower case, are `wanted`. The others stay `Unread`."""
    import zipfile

    data = read_bytes(path, limits.BINARY_BYTES)
    variables: Variables = {}
    budget = limits.Budget()
    with parsing(".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name in variables:
                raise FileFormatError(f"The array {quote(name)} appears twice. Keep one.")
            variables[name] = Unread()
            if name.lower() in wanted:
                # zipfile cannot bound what its other methods unpack, and NumPy writes none.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("Unknown compression.")
                with archive.open(member) as file:
                    variables[name] = _array(file, budget)
    return variables


def _array(file: IO[bytes], budget: limits.Budget) -> Any:
    head = io.BytesIO(file.read(_HEADER_BYTES))
    npy = np.lib.format
    old = npy.read_magic(head) == (1, 0)
    with warnings.catch_warnings(action="ignore"):  # about headers that Python 2 wrote
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            head
        )
    if dtype.hasobject:
        return Unread(PICKLED)
    if dtype.kind not in "biufcUS":
        return Unread(dtype.name)
    if min(shape, default=0) < 0:
        raise ValueError("A negative size.")
    count, is_text = math.prod(shape), dtype.kind in "US"
    budget.spend(count * max(dtype.itemsize, ITEM_BYTES if is_text else 8))
    data = head.read()
    # Asking for one byte more reaches the end, where zipfile verifies its checksum.
    data += file.read(max(count * dtype.itemsize - len(data), 0) + 1)
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    if not is_text:
        return array
    words = [word if isinstance(word, str) else word.decode() for word in array.ravel().tolist()]
    return words if shape else words[0]
