"""Gain files: the matrix K of u = −Kx, with one row for each input."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import listing
from bisimlqr.errors import FileFormatError, InvalidTaskError
from bisimlqr.files.fleets.writers import mat_bytes
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike, atomic_write, check_writable
from bisimlqr.files.formats.delimited import read_grid
from bisimlqr.files.formats.keys import spelling
from bisimlqr.files.formats.mat import read_mat
from bisimlqr.files.formats.npy import read_npy
from bisimlqr.files.formats.source import extension, naming_file
from bisimlqr.files.formats.text import parse_json, read_text
from bisimlqr.files.formats.variables import numbers
from bisimlqr.tasks.matrices import real_array, shape_text

_WRITTEN = (".mat", ".npy", ".csv")


def load_gain(path: PathLike) -> Array:
    """Read a gain, in the shape that the file gives it. It is never transposed.

    Parameters
    ----------
    path : str or path
        A ``.mat`` file with a variable ``K``, a ``.npy`` file, a ``.csv`` file with one line for
        each input, or a ``.json`` file with a top-level key ``gain``, such as a saved analysis.

    Raises
    ------
    FileFormatError, InvalidTaskError
        Naming the file, if it cannot be read or holds no finite real matrix.
    """
    with naming_file(path):
        suffix = extension(path, (*_WRITTEN, ".json"))
        if suffix == ".json":
            text, _ = read_text(path, max_bytes=limits.ANALYSIS_BYTES)
            return _matrix(_entry(parse_json(text), "gain", "top-level key"))
        if suffix == ".csv":
            return _matrix(read_grid(read_text(path)[0]))
        if suffix == ".npy":
            return _matrix(numbers("The gain", read_npy(path)))
        return _matrix(numbers("K", _entry(read_mat(path, {"k"}), "K", "variable")))


def save_gain(gain: ArrayLike, path: PathLike) -> None:
    """Write a gain so that `load_gain` gives back the same numbers. A flat gain is one row.

    Parameters
    ----------
    gain : array_like
    path : str or path
        Ending in ``.mat`` (as the variable ``K``), ``.npy`` or ``.csv``. A failed or interrupted
        call leaves an earlier file whole.
    """
    with naming_file(path):
        suffix = extension(path, _WRITTEN)
        K = np.atleast_2d(_matrix(gain))
    with atomic_write(path) as file:
        if suffix == ".mat":
            file.write(mat_bytes({"K": K}))
        elif suffix == ".npy":
            np.save(file, K)
        else:
            file.write("".join(",".join(map(repr, row)) + "\n" for row in K.tolist()).encode())


def check_gain_path(path: PathLike) -> None:
    """Raise now, before any long work, what `save_gain` would raise about `path`."""
    with naming_file(path):
        extension(path, _WRITTEN)
    check_writable(path)


def _entry(content: Any, key: str, kind: str) -> Any:
    words = list(content) if isinstance(content, dict) else []
    matches = [key] if key in words else [word for word in words if spelling(word, [key])]
    if len(matches) != 1:
        found = f", only {listing(words)}" if words else ""
        raise FileFormatError(f"There is no {kind} {key}{found}. Save the gain under that name.")
    return content[matches[0]]


def _matrix(value: Any) -> Array:
    K = real_array("The gain", value)
    if K.ndim > 2:
        raise InvalidTaskError(f"The gain must be one matrix, but is {shape_text(K)}.")
    return K
