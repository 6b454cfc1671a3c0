"""Writing a gain, for this package or for other programs."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.text import printable
from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets.controllers import record_of
from bisimlqr.files.fleets.writers import mat_bytes
from bisimlqr.files.formats.atomic import PathLike, atomic_write, check_writable
from bisimlqr.files.formats.source import extension, naming_file
from bisimlqr.files.results.documents import strict_json
from bisimlqr.files.results.gains import FORMATS, gain_matrix
from bisimlqr.files.results.header import header
from bisimlqr.tasks.gains import Gain, Grouped, gain_of_each, group_gains, members_of
from bisimlqr.tasks.stacks import SIGNALS, common_step
from bisimlqr.tasks.task import Task
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

_FOR_GROUPS = (".mat", ".json", ".h")


def save_gain(gain: Gain, path: PathLike, *, tasks: Tasks | None = None) -> None:
    """Write a gain so that `load_gain` gives back the same numbers. A flat gain is one row.

    Parameters
    ----------
    gain : array_like or Partition
    path : str or path
        Ending in ``.mat`` (as the variable ``K``), ``.json``, ``.npy`` or ``.csv``; or in ``.h``,
        for a C99 header with a step function. A failed call leaves an earlier file whole.
    tasks : TaskSet or list of Task, optional
        The fleet that it serves, which a partition knows itself. All formats but ``.npy`` and
        ``.csv`` then hold the sample time, the signals' names, and how the fleet was shaped.
    """
    labels = gain.labels if isinstance(gain, Grouped) else None
    given = getattr(gain, "tasks", None) if tasks is None else tasks
    with naming_file(path):
        suffix = _written(path, grouped=labels is not None)
        if given is None:
            m, n = np.atleast_2d(gain_matrix(gain)).shape
        fleet = as_task_set(
            [Task(np.zeros((n, n)), np.ones((n, m)), 1, 1)] if given is None else given
        )
        gains, about = group_gains(fleet, gain), {} if given is None else _about(fleet)
        if labels is not None:
            gain_of_each(fleet, gain)  # which checks that they are this fleet's groups
        data = _encoded(suffix, Path(path).stem, fleet, gains, labels, about)
    with atomic_write(path) as file:
        file.write(data)


def _about(tasks: TaskSet) -> dict[str, Any]:
    about: dict[str, Any] = {key: list(map(printable, getattr(tasks, key))) for key in SIGNALS}
    return about | {"dt": common_step(tasks), "shaped": record_of(tasks)}


def _encoded(
    suffix: str,
    stem: str,
    tasks: TaskSet,
    gains: Array,
    labels: Index | None,
    about: dict[str, Any],
) -> bytes:
    K, names = gains[0], list(map(printable, tasks.names))
    if suffix == ".h":
        return header(
            tasks, gains, [] if labels is None else members_of(labels, names), stem
        ).encode()
    if suffix == ".json":
        groups = labels is not None and {
            "gains": gains.tolist(),
            "labels": labels.tolist(),
            "names": names,
        }
        return strict_json((groups or {"gain": K.tolist()}) | about).encode()
    if suffix == ".mat":
        variables = {"K": K} | {key: about[key] for key in SIGNALS if about}
        variables |= {"Ts": about["dt"] or -1.0} if about else {}
        variables |= {"shaped": json.dumps(about["shaped"])} if about.get("shaped") else {}
        if labels is not None:
            variables |= {
                "K": np.moveaxis(gains, 0, -1),
                "group": labels + 1.0,
                "task_names": names,
            }
        return mat_bytes(variables)
    if suffix == ".npy":
        np.save(buffer := io.BytesIO(), K)
        return buffer.getvalue()
    return "".join(",".join(map(repr, row)) + "\n" for row in K.tolist()).encode()


def check_gain_path(path: PathLike, *, grouped: bool = False) -> None:
    """Raise now, before any long work, what `save_gain` would raise about `path`."""
    with naming_file(path):
        _written(path, grouped=grouped)
    check_writable(path)


def _written(path: PathLike, *, grouped: bool) -> str:
    suffix = extension(path, (*FORMATS, ".h"))
    if grouped and suffix not in _FOR_GROUPS:
        raise FileFormatError(
            "This format cannot say which task has which gain. Use .mat, .json or .h."
        )
    return suffix
