"""Reading gain files: the matrix K of u = −Kx or u = −Ky, with one row for each input."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.text import listing, printable, quote
from bisimlqr.errors import BisimLQRWarning, FileFormatError, InvalidTaskError
from bisimlqr.files.fleets.controllers import recorded_steps
from bisimlqr.files.fleets.options import is_close
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.formats.delimited import read_grid
from bisimlqr.files.formats.keys import spelling
from bisimlqr.files.formats.mat import read_mat
from bisimlqr.files.formats.npy import read_npy
from bisimlqr.files.formats.source import extension, naming_file
from bisimlqr.files.formats.text import parse_json, read_text
from bisimlqr.files.formats.variables import listed, numbers
from bisimlqr.files.results.fields import Fields
from bisimlqr.files.results.partitions import groups_from
from bisimlqr.tasks.gains import Groups
from bisimlqr.tasks.matrices import real_array, shape_text
from bisimlqr.tasks.signals import common_names
from bisimlqr.tasks.stacks import SIGNALS, sample_times, structure_of
from bisimlqr.tasks.structure import Step, wiring_of, wiring_text
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

FORMATS = (".mat", ".npy", ".csv", ".json")


class SavedGain(NamedTuple):
    """A gain, and what its file says of the fleet that it was made for."""

    K: Array
    dt: float | None = None
    state_names: Sequence[str] = ()
    input_names: Sequence[str] = ()
    output_names: Sequence[str] = ()
    steps: Sequence[Step] = ()
    labels: Index | None = None  # with these, K is a stack of the groups' gains
    names: Sequence[str] = ()

    @property
    def gain(self) -> Array | Groups:
        return self.K if self.labels is None else Groups(self.labels, self.K)


def load_gain(path: PathLike, *, tasks: Tasks | None = None) -> Array:
    """Read a gain, in the shape that the file gives it. It is never transposed.

    Parameters
    ----------
    path : str or path
        A ``.mat`` file with a variable ``K``, a ``.npy`` file, a ``.csv`` file with one line for
        each input, or a ``.json`` file with a top-level key ``gain``, such as a saved analysis.
        The gains of a partition come as groups × inputs × outputs.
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
        suffix = extension(path, FORMATS)
        if suffix == ".npy":
            return SavedGain(gain_matrix(numbers("The gain", read_npy(path))))
        if suffix == ".csv":
            grid = read_grid(read_text(path)[0])
            return SavedGain(gain_matrix(grid.values), None, (), grid.rows, grid.columns)
        return _from_json(path) if suffix == ".json" else _from_mat(path)


def _from_json(path: PathLike) -> SavedGain:
    content = parse_json(read_text(path, max_bytes=limits.ANALYSIS_BYTES)[0])
    if isinstance(content, dict) and "labels" in content and "gain" not in content:
        labels, K = groups_from(Fields(content))
        saved = SavedGain(K, labels=labels, names=_task_names(content))
    else:
        saved = SavedGain(gain_matrix(_entry(content, "gain", "top-level key")))
    about = content["tasks"] if isinstance(content.get("tasks"), dict) else content
    return _described(saved, about, about.get("dt"), about.get("shaped", []))


def _from_mat(path: PathLike) -> SavedGain:
    variables = read_mat(path)
    K = numbers("K", _entry(variables, "K", "variable"))
    if {"group", "task_names"} <= variables.keys():
        labels, K = _paged(variables["group"], K)
        saved = SavedGain(K, labels=labels, names=_task_names(variables))
    else:
        saved = SavedGain(gain_matrix(K))
    Ts, shaped = variables.get("Ts"), variables.get("shaped")
    dt = Ts.item() if isinstance(Ts, np.ndarray) and Ts.size == 1 else None
    return _described(saved, variables, dt, parse_json(shaped) if isinstance(shaped, str) else [])


def _task_names(content: dict[str, Any]) -> list[str]:
    return [
        printable(str(name)) for name in listed(content.get("task_names", content.get("names")))
    ]


def _described(saved: SavedGain, about: dict[str, Any], dt: Any, record: Any) -> SavedGain:
    """The gain with its sample time, its signals' names and its fleet's shaping."""
    names: dict[str, Any] = {
        key: [name for name in listed(about.get(key)) if isinstance(name, str)] for key in SIGNALS
    }
    dt = dt if type(dt) in (int, float) and 0 < dt < 1e50 else None
    return saved._replace(dt=dt, steps=recorded_steps(record), **names)


def _paged(group: Any, K: Array) -> Groups:
    """MATLAB counts from 1, and has the groups on the last axis."""
    labels, gains = numbers("group", group).ravel() - 1, np.moveaxis(np.atleast_3d(K), -1, 0)
    return groups_from(Fields({"labels": labels.tolist(), "gains": gains.tolist()}))


def doubts(saved: SavedGain, tasks: TaskSet, path: PathLike) -> list[str]:
    """Why the gain may not suit the tasks. Signals in another order are an error."""
    with naming_file(path):
        made, used = wiring_of(saved.steps), wiring_of(structure_of(tasks).steps)
        if made and made != used and (used or not tasks.restricted):
            raise InvalidTaskError(
                f"The gain was made for {wiring_text(made)}, but is to serve {wiring_text(used)}. "
                "Give the same options in the same order, or leave them out."
            )
        seen = saved.output_names or saved.state_names  # which may be of more than the gain sees
        for kind, ours, theirs in (
            ("output" if tasks.restricted else "state", tasks.output_names, tuple(seen)),
            ("input", tasks.input_names, tuple(saved.input_names)),
        ):
            if len(ours) == len(theirs):
                common_names(kind, [ours, theirs], ["the fleet", "the gain"])
        theirs, ours = (
            scheduling(steps).get("ranges") for steps in (saved.steps, structure_of(tasks).steps)
        )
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


def scheduling(steps: Sequence[Step]) -> Any:
    """The keywords of the schedule, if there is one."""
    return next((keywords for method, keywords in steps if method == "scheduled"), {})


def _entry(content: Any, key: str, kind: str) -> Any:
    words = list(content) if isinstance(content, dict) else []
    matches = [key] if key in words else [word for word in words if spelling(word, [key])]
    if len(matches) != 1:
        found = f", only {listing(words)}" if words else ""
        raise FileFormatError(f"There is no {kind} {key}{found}. Save the gain under that name.")
    return content[matches[0]]


def gain_matrix(value: Any) -> Array:
    """Numbers on at most two axes."""
    K = real_array("The gain", value)
    if K.ndim > 2:
        raise InvalidTaskError(f"The gain must be one matrix, but is {shape_text(K)}.")
    return K
