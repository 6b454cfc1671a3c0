"""Gain files: the matrix K of u = −Kx or u = −Ky, with one row for each input."""

import json
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import listing, printable, quote
from bisimlqr.errors import BisimLQRWarning, FileFormatError, InvalidTaskError
from bisimlqr.files.fleets.controllers import record_of, recorded_steps
from bisimlqr.files.fleets.options import is_close
from bisimlqr.files.fleets.writers import mat_bytes
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike, atomic_write, check_writable
from bisimlqr.files.formats.delimited import read_grid
from bisimlqr.files.formats.keys import spelling
from bisimlqr.files.formats.mat import read_mat
from bisimlqr.files.formats.npy import read_npy
from bisimlqr.files.formats.source import extension, naming_file
from bisimlqr.files.formats.text import parse_json, read_text
from bisimlqr.files.formats.variables import listed, numbers
from bisimlqr.tasks.matrices import real_array, shape_text
from bisimlqr.tasks.signals import common_names
from bisimlqr.tasks.stacks import SIGNALS, common_step, sample_times, structure_of
from bisimlqr.tasks.structure import Step
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set, checked_gain

_WRITTEN = (".mat", ".npy", ".csv")


class SavedGain(NamedTuple):
    """A gain, and what its file says of the fleet that it was made for."""

    K: Array
    dt: float | None = None
    state_names: Sequence[str] = ()
    input_names: Sequence[str] = ()
    output_names: Sequence[str] = ()
    steps: Sequence[Step] = ()


def load_gain(path: PathLike, *, tasks: Tasks | None = None) -> Array:
    """Read a gain, in the shape that the file gives it. It is never transposed.

    Parameters
    ----------
    path : str or path
        A ``.mat`` file with a variable ``K``, a ``.npy`` file, a ``.csv`` file with one line for
        each input, or a ``.json`` file with a top-level key ``gain``, such as a saved analysis.
    tasks : TaskSet or list of Task, optional
        The fleet that it is to serve, to be compared with any sample time and names in the file.

    Raises
    ------
    FileFormatError, InvalidTaskError
        Naming the file, if it cannot be read, holds no finite real matrix, or has the signals of
        `tasks` in another order.

    Warns
    -----
    BisimLQRWarning
        If the gain was found at another sample time than that of `tasks`.
    """
    saved = read_gain_file(path)
    if tasks is not None:
        for doubt in doubts(saved, as_task_set(tasks), path):
            warnings.warn(doubt, BisimLQRWarning, stacklevel=2)
    return saved.K


def read_gain_file(path: PathLike) -> SavedGain:
    """`load_gain`, with all that the file says."""
    with naming_file(path):
        suffix = extension(path, (*_WRITTEN, ".json"))
        if suffix == ".npy":
            return SavedGain(_matrix(numbers("The gain", read_npy(path))))
        if suffix == ".csv":
            grid = read_grid(read_text(path)[0])
            return SavedGain(_matrix(grid.values), None, (), grid.rows, grid.columns)
        if suffix == ".json":
            content = parse_json(read_text(path, max_bytes=limits.ANALYSIS_BYTES)[0])
            K = _matrix(_entry(content, "gain", "top-level key"))
            about = content["tasks"] if isinstance(content.get("tasks"), dict) else content
            dt, record = about.get("dt"), about.get("shaped", [])
        else:
            about = read_mat(path)
            K, dt = _matrix(numbers("K", _entry(about, "K", "variable"))), about.get("Ts")
            dt = dt.item() if isinstance(dt, np.ndarray) and dt.size == 1 else None
            record = parse_json(about["shaped"]) if isinstance(about.get("shaped"), str) else []
        names = [
            [name for name in listed(about.get(key)) if isinstance(name, str)] for key in SIGNALS
        ]
        dt = dt if type(dt) in (int, float) and 0 < dt < 1e50 else None
        return SavedGain(K, dt, names[0], names[1], names[2], recorded_steps(record))


def doubts(saved: SavedGain, tasks: TaskSet, path: PathLike) -> list[str]:
    """Why the gain may not suit the tasks. Signals in another order are an error."""
    with naming_file(path):
        seen = saved.output_names or saved.state_names  # which may be of more than the gain sees
        for kind, ours, theirs in (
            ("output" if tasks.restricted else "state", tasks.output_names, tuple(seen)),
            ("input", tasks.input_names, tuple(saved.input_names)),
        ):
            if len(ours) == len(theirs):
                common_names(kind, [ours, theirs], ["the fleet", "the gain"])
        theirs, ours = (_scheduling(steps) for steps in (saved.steps, structure_of(tasks).steps))
        if theirs and ours and theirs != ours:
            raise InvalidTaskError(
                f"The gain's schedule is scaled to the ranges {theirs}, and the fleet's to {ours}. "
                "In Python, pass the gain's to scheduled(ranges=)."
            )
    steps = sorted(
        dt for dt in set(sample_times(tasks)) if dt and saved.dt and not is_close(dt, saved.dt)
    )
    if not steps:
        return []
    return [
        f"The gain in {quote(os.fspath(path))} was found at dt = {saved.dt:g}, but is applied at "
        f"dt = {steps[0]:g}."
    ]


def _scheduling(steps: Sequence[Step]) -> Any:
    return next(
        (keywords.get("ranges") for method, keywords in steps if method == "scheduled"), None
    )


def save_gain(gain: ArrayLike, path: PathLike, *, tasks: Tasks | None = None) -> None:
    """Write a gain so that `load_gain` gives back the same numbers. A flat gain is one row.

    Parameters
    ----------
    gain : array_like
    path : str or path
        Ending in ``.mat`` (as the variable ``K``), ``.npy`` or ``.csv``. A failed or interrupted
        call leaves an earlier file whole.
    tasks : TaskSet or list of Task, optional
        The fleet that it serves. A ``.mat`` file then holds the sample time and the signals'
        names too.
    """
    with naming_file(path):
        suffix = extension(path, _WRITTEN)
        K, about = np.atleast_2d(_matrix(gain)), dict[str, Any]()
        if tasks is not None:
            tasks = as_task_set(tasks)
            K = checked_gain(tasks, gain)
            about = {key: [printable(name) for name in getattr(tasks, key)] for key in SIGNALS}
            about["Ts"] = common_step(tasks) or -1.0
            about |= {"shaped": json.dumps(record)} if (record := record_of(tasks)) else {}
    with atomic_write(path) as file:
        if suffix == ".mat":
            file.write(mat_bytes({"K": K, **about}))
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
