"""MAT files of versions 4 to 7.3 as plain values. The decoding is mat-io's and SciPy's.

Both can crash, loop for ever or allocate whatever a damaged header claims, so this module is
imported only by the process that `isolation` starts.
"""

import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import matio
import numpy as np
import scipy.io
import scipy.sparse
from matio.utils import matclass

from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits, systems
from bisimlqr.files.formats.source import report_damage
from bisimlqr.files.formats.variables import (
    DAMAGED,
    TOO_LARGE,
    Cells,
    Unread,
    Variables,
    grid_indices,
    struct_array,
)

Decoder: TypeAlias = Callable[[list[str]], Variables]
_FUNCTIONS = matclass.MatlabFunction, scipy.io.matlab.MatlabFunction
_BUILT_IN_FILTERS = {1, 2, 3}  # deflate, shuffle and checksum; any other may load a plugin


def decode(path: str) -> Variables:
    """Every variable. One that is too large or cannot be decoded is `Unread`, and does no harm."""
    with report_damage("MAT"), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        decoders = _decoders(path)
        shapes = {name: shape for name, (shape, _) in matio.whosmat(path).items()}
        if any(size < 0 for shape in shapes.values() for size in shape):
            raise ValueError(shapes)
        by_size, budget = sorted(shapes, key=lambda name: math.prod(shapes[name])), limits.Budget()
        wanted = [name for name in by_size if budget.admits(shapes[name])]
        decoded, budget = _load(decoders, wanted), limits.Budget()
        plain = {name: _to_plain(decoded.pop(name), budget, depth=1) for name in wanted}
        return {name: plain.get(name, Unread(TOO_LARGE)) for name in shapes}


def _decoders(path: str) -> list[Decoder]:
    """The decoders to try, in order. Only mat-io reads objects, but it cuts UTF-8 text short."""
    with Path(path).open("rb") as file:
        head = file.read(128)
    codec = "utf-16-be" if head.endswith(b"MI") else "utf-16-le"  # of text in version 6
    options: dict[str, Any] = {"uint16_codec": codec}

    def by_matio(names: list[str]) -> Any:
        return matio.load_from_mat(path, variable_names=names, spmatrix=False)

    def by_scipy(names: list[str]) -> Any:
        return scipy.io.loadmat(path, variable_names=names, **options)

    if h5py.is_hdf5(path):
        _require_self_contained(path)
        return [by_matio]
    has_objects = b"\0" not in head[:4] and head[116:124].strip(b"\0 ")
    return [by_matio, by_scipy] if has_objects else [by_scipy, by_matio]


def _load(decoders: list[Decoder], names: list[str]) -> Variables:
    """Decode these variables. After a failure, bisect for those that need the next decoder."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            values = decoders[0]([*names, "?"])  # the absent name makes it read past a repeat
        if any(type(values[name]) is str for name in names):  # an error's text, in its place
            raise ValueError(names)
    except Exception as error:
        if len(names) > 1:
            return _load(decoders, names[::2]) | _load(decoders, names[1::2])
        if isinstance(error.__cause__ or error, MemoryError):
            return dict.fromkeys(names, Unread(TOO_LARGE))
        return _load(decoders[1:], names) if decoders[1:] else dict.fromkeys(names, Unread(DAMAGED))
    for one in caught:
        if twin := re.match(r"Duplicate variable name .(\w+)", str(one.message)):
            raise FileFormatError(f"The variable {quote(twin[1])} appears twice. Keep one.")
    return {name: values[name] for name in names}


def _to_plain(value: Any, budget: limits.Budget, depth: int) -> Any:
    limits.check_nesting(depth)  # which also ends an object that holds itself

    def each(items: Any) -> list[Any]:
        return [_to_plain(item, budget, depth + 1) for item in np.ravel(items, order="F")]

    kind = getattr(value, "classname", None)
    if kind is not None and kind not in systems.CLASSES:
        return Unread(str(kind))
    if isinstance(value, matclass.MatlabOpaque):
        if not isinstance(value.properties, dict):
            return Unread(value.classname)
        fields = {key: _to_plain(item, budget, depth + 1) for key, item in value.properties.items()}
        return systems.from_object(value.classname, fields)
    if value is None or isinstance(value, matclass.MatlabCanonicalEmpty | matclass.EmptyMatStruct):
        return np.empty((0, 0))
    if scipy.sparse.issparse(value):
        return _dense(value, budget)
    if isinstance(value, _FUNCTIONS) or not isinstance(value, np.ndarray):
        return value if isinstance(value, Unread) else Unread(type(value).__name__)
    if not budget.admits(value.shape):
        return Unread(TOO_LARGE)
    if value.dtype.names:
        columns = {field: each(np.asarray(value)[field]) for field in value.dtype.names}
        struct = struct_array(columns, value.shape)
        return systems.from_object(kind, struct) if kind and value.size == 1 else struct
    if value.dtype.kind == "O":
        return Cells(each(value), grid_indices(value.shape))
    if value.dtype.kind in "UT":
        return _text(value)
    return np.asarray(value) if value.dtype.kind in "biufc" else Unread(value.dtype.name)


def _text(array: Any) -> str | list[str]:
    """A char array, whose rows are padded with spaces, or an array of MATLAB's strings."""
    words = [word if isinstance(word, str) else "" for word in array.ravel(order="F").tolist()]
    words = [word.replace("\0", "") for word in words]  # left by writers that use UTF-32
    if len(words) < 2:
        return "".join(words)
    return [word.rstrip() for word in words] if array.dtype.kind == "U" else words


def _dense(matrix: Any, budget: limits.Budget) -> Any:
    if not budget.admits(matrix.shape):
        return Unread(TOO_LARGE)
    try:
        matrix = matrix.tocsc()
        matrix.check_format(full_check=True)  # or a wild index would write anywhere
    except ValueError:
        return Unread(DAMAGED)
    return matrix.toarray()


def _require_self_contained(path: str) -> None:
    """Refuse an HDF5 file (version 7.3) that points at other files, which mat-io would open."""

    def outside(name: str, link: object) -> str | None:
        if not isinstance(link, h5py.HardLink):
            return name
        if not isinstance(node := file[name], h5py.Dataset):
            return None
        layout = node.id.get_create_plist()
        filters = {layout.get_filter(k)[0] for k in range(layout.get_nfilters())}
        return name if node.external or node.is_virtual or filters - _BUILT_IN_FILTERS else None

    with h5py.File(path, "r") as file:
        if name := file.visititems_links(outside):
            raise FileFormatError(
                f"{quote(name)} relies on a link, another file or a filter plugin, none of which "
                "is followed. Save the data itself, as MATLAB does."
            )
