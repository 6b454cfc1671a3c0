"""NumPy's .npy and .npz files. Unlike `numpy.load`, this trusts no size that a header claims."""

import contextlib
import io
import math
import warnings
from typing import IO, Any

import numpy as np

from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.formats.source import open_regular, read_bytes, report_damage
from bisimlqr.files.formats.variables import DAMAGED, PICKLED, TOO_LARGE, Unread, Variables

_HEADER_BYTES = 10_000  # NumPy's own limit, which it applies only after reading the header
_TEXT_BYTES = 64  # about what Python needs for one string


def read_npy(path: PathLike) -> Any:
    """The one array of a .npy file."""
    data = read_bytes(path, limits.BINARY_BYTES)
    with report_damage(".npy"):
        return _array(io.BytesIO(data), limits.Budget())


def read_npz(path: PathLike) -> Variables:
    """Every array. One that is too large or cannot be decoded is `Unread`, and does no harm."""
    import zipfile

    variables: Variables = {}
    budget = limits.Budget()
    with open_regular(path) as source, report_damage(".npz"), zipfile.ZipFile(source) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name in variables:
                raise FileFormatError(f"The array {quote(name)} appears twice. Keep one.")
            variables[name] = Unread(DAMAGED)
            # zipfile cannot bound what its other methods unpack, and NumPy writes none.
            if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                with contextlib.suppress(Exception), archive.open(member) as file:
                    variables[name] = _array(file, budget)
    return variables


def _array(file: IO[bytes], budget: limits.Budget) -> Any:
    head = io.BytesIO(file.read(_HEADER_BYTES))
    npy = np.lib.format
    old = npy.read_magic(head) == (1, 0)
    read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # about headers that Python 2 wrote
        shape, fortran, dtype = read_header(head)
    if dtype.hasobject:
        return Unread(PICKLED)
    if dtype.kind not in "biufcUS":
        return Unread(dtype.name)
    if min(shape, default=0) < 0:
        raise ValueError("A negative size.")
    count, is_text = math.prod(shape), dtype.kind in "US"
    if not budget.admits(shape, max(dtype.itemsize, _TEXT_BYTES if is_text else 8)):
        return Unread(TOO_LARGE)
    data = head.read()
    # Asking for one byte more reaches the end, where zipfile verifies its checksum.
    data += file.read(max(count * dtype.itemsize - len(data), 0) + 1)
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    if not is_text:
        return array
    words = [word if isinstance(word, str) else word.decode() for word in array.ravel().tolist()]
    return words if shape else words[0]
