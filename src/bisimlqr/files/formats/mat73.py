"""MATLAB's MAT files of version 7.3, which are HDF5 with every axis reversed.

The HDF5 library can crash or loop for ever on a damaged file, so it runs in a process of its own.
"""

import base64
import contextlib
import importlib.util
import io
import json
import math
import os
import subprocess
import sys
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.text import install_hint, quote
from bisimlqr.errors import FileFormatError, MissingExtraError
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.source import damaged, parsing
from bisimlqr.files.formats.variables import (
    ITEM_BYTES,
    Unread,
    Variables,
    dense,
    is_plant,
    read_cells,
    text_rows,
)

_KIND = "MAT 7.3"
_NUMERIC = {"", "double", "single", "logical", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_BUILT_IN_FILTERS = {1, 2, 3}  # deflate, shuffle and checksum; any other may load a plugin


def read_isolated(data: bytes, wanted: Collection[str]) -> Variables:
    """`read_hdf5` in a process whose crash is only an error here."""
    if importlib.util.find_spec("h5py") is None:
        raise MissingExtraError(
            f"A MAT file of version 7.3 needs h5py. {install_hint('hdf5')} "
            "Or save the file with save('file.mat', '-v7')."
        )
    environment = {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    seconds = limits.HDF5_SECONDS * (1 + len(data) / (10 * limits.MB))
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__, *wanted],  # -P: import nothing from the folder
            input=data,
            capture_output=True,
            env=os.environ | environment,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        raise FileFormatError(
            f"Reading took more than the limit of {seconds:.0f} s, so the file may be damaged. "
            "Save it again with save('file.mat', '-v7')."
        ) from None
    if child.returncode:
        raise damaged(_KIND) from RuntimeError(child.stderr.decode(errors="replace"))
    answer: Variables | str = json.loads(child.stdout.splitlines()[-1], object_hook=_from_json)
    if isinstance(answer, str):
        raise FileFormatError(answer)
    return answer


def read_hdf5(data: bytes, wanted: Collection[str]) -> Variables:
    """The same variables as `read_mat` gives for the older versions."""
    import h5py

    with parsing(_KIND), h5py.File(io.BytesIO(data), "r") as file:
        reader = _Reader(file, wanted)
        return {
            name: reader.value(_member(file, name), name.lower() in wanted, depth=1)
            for name in file
            if not name.startswith("#")  # where MATLAB keeps the insides of cells and objects
        }


@attrs.frozen
class _Reader:
    file: Any
    wanted: Collection[str]
    budget: limits.Budget = attrs.field(factory=limits.Budget)

    def value(self, node: Any, wanted: bool, depth: int) -> Any:
        limits.check_nesting(depth)  # which also ends a cell that holds itself
        self.budget.spend(ITEM_BYTES)
        kind = _class(node)
        if kind not in (*_NUMERIC, "char", "cell", "struct"):
            return Unread(kind)
        if node.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.empty((0, 0))
        if kind == "cell":
            return read_cells(
                (self.value(item, wanted, depth + 1) for item in self.items(node)), wanted
            )
        if kind == "struct":
            return self.structs(node, depth) if is_plant(node) else Unread()
        if not wanted:
            return Unread()
        if "MATLAB_sparse" in node.attrs:
            starts, rows, values = (
                self.array(_member(node, key)).ravel() if key in node else np.zeros(0, int)
                for key in ("jc", "ir", "data")
            )
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            return dense(shape, rows, starts, values, self.budget)
        if kind == "char":
            self.budget.spend(40 * node.size + ITEM_BYTES * node.shape[-1])
            return text_rows(self.array(node))
        array = self.array(node)
        return array if array.dtype.kind in "biufc" else Unread()

    def structs(self, group: Any, depth: int) -> Any:
        fields = {name: _member(group, name) for name in group if name.lower() in self.wanted}
        skipped = dict.fromkeys(group, Unread())
        # In a struct array each field is a list of references, with no class of its own.
        columns = [[node] if _class(node) else self.items(node) for node in fields.values()]
        structs = [
            skipped
            | {
                name: self.value(node, True, depth + 1)
                for name, node in zip(fields, nodes, strict=True)
            }
            for nodes in zip(*columns, strict=True)
        ]
        return structs[0] if len(structs) == 1 else structs

    def items(self, node: Any) -> Any:
        self.budget.spend(64 * node.size)
        return (self.file[reference] for reference in self.array(node).ravel(order="F"))

    def array(self, dataset: Any) -> NDArray[Any]:
        layout = dataset.id.get_create_plist()
        filters = {layout.get_filter(k)[0] for k in range(layout.get_nfilters())}
        if dataset.external or dataset.is_virtual or filters - _BUILT_IN_FILTERS:
            raise _outside(dataset.name)
        count = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
        self.budget.spend(count * max(dataset.dtype.itemsize, 8))
        array = np.asarray(dataset[()]).T
        if array.dtype.names:
            with np.errstate(invalid="ignore"):
                return np.asarray(array["real"] + 1j * array["imag"])
        return array


def _class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _member(group: Any, name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise _outside(name)
    return group[name]


def _outside(name: object) -> FileFormatError:
    return FileFormatError(
        f"{quote(str(name))} relies on a link, another file or a filter plugin, none of which "
        "is followed. Save the data itself, as MATLAB does."
    )


def _to_json(value: Any) -> dict[str, Any]:
    """HDF5 allows no slash in a name, so such a key cannot be a struct's field."""
    if isinstance(value, Unread):
        return {"/unread": value.kind}
    return {"/array": [base64.b64encode(value.tobytes()).decode(), value.dtype.str, value.shape]}


def _from_json(table: dict[str, Any]) -> Any:
    if "/array" in table:
        content, dtype, shape = table["/array"]
        return np.frombuffer(base64.b64decode(content), dtype).reshape(shape)
    return Unread(table["/unread"]) if "/unread" in table else table


def _serve() -> None:  # pragma: no cover (runs in the child process)
    """Answer with the variables, or with the message of the error."""
    with contextlib.suppress(ImportError, OSError, ValueError):  # not every system has this limit
        import resource

        # HDF5 inflates a chunk to any size, whatever size the chunk declares.
        most = 2 * limits.BINARY_BYTES + 4 * limits.UNPACKED_BYTES
        resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    try:
        answer: Variables | str = read_hdf5(sys.stdin.buffer.read(), sys.argv[1:])
    except FileFormatError as error:
        answer = str(error)
    sys.stdout.write("\n" + json.dumps(answer, default=_to_json))


if __name__ == "__main__":  # pragma: no cover
    _serve()
