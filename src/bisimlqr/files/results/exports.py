"""Writing a gain, for this package or for other programs."""

from __future__ import annotations

import io
import json
import warnings
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from numpy.typing import DTypeLike

from bisimlqr._support.text import printable
from bisimlqr.analysis.cautions import gain_warnings
from bisimlqr.controller.controller import (
    Controller,
    Gain,
    Origin,
)
from bisimlqr.errors import BisimLQRWarning, FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.records import record_of, version_of
from bisimlqr.files.fleets.writers import mat_bytes
from bisimlqr.files.formats.atomic import PathLike, atomic_write, check_writable
from bisimlqr.files.formats.source import extension, naming_file
from bisimlqr.files.results.documents import strict_json
from bisimlqr.files.results.gains import FORMATS, checksum, gain_matrix
from bisimlqr.files.results.header import header
from bisimlqr.plants.stacks import SIGNALS
from bisimlqr.plants.task import Task
from bisimlqr.tasks.matching import controller_on
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

_FOR_GROUPS = (".mat", ".json", ".h")


def save_gain(
    gain: Gain, path: PathLike, *, tasks: Tasks | None = None, dtype: DTypeLike = "float64"
) -> None:
    """Write a gain so that `load_gain` gives back the same numbers. A flat gain is one row.

    Parameters
    ----------
    gain : array_like, Controller or Partition
    path : str or path
        Ending in ``.mat`` (as the variable ``K``), ``.json``, ``.npy`` or ``.csv``; or in ``.h``,
        for a C99 header with a step function. A failed call leaves an earlier file whole.
    tasks : TaskSet or list of Task, optional
        The fleet that it serves, which a controller or a partition knows itself. All formats but
        ``.npy`` and ``.csv`` then hold the whole controller, for `load_controller`.
    dtype : {"float64", "float32"}
        What a header computes in. For ``"float32"``, every task is first checked under the rounded
        coefficients, and the header is refused if a loop or a requirement is lost.

    Examples
    --------
    >>> bl.save_gain([5.1, 2.2], "K.csv")
    >>> bl.load_gain("K.csv")
    array([[5.1, 2.2]])
    """
    given = getattr(gain, "tasks", None) if tasks is None else tasks
    with naming_file(path):
        if given is not None:
            controller = controller_on(as_task_set(given), gain)[1]
        elif isinstance(gain, Controller):
            controller = gain
        else:
            m, n = np.atleast_2d(K := gain_matrix(gain)).shape
            controller = TaskSet([Task(np.zeros((n, n)), np.ones((n, m)), 1, 1)]).controller(K)
            controller = attrs.evolve(controller, origin=Origin())  # that plant is a stand-in
        single, bare = _is_single(dtype), given is None and not isinstance(gain, Controller)
        suffix = _checked_extension(path, grouped=controller.labels is not None, single=single)
        if suffix == ".h":
            data = header(controller, Path(path).stem, single=single).encode()
        else:
            data = _encoded(suffix, controller, {} if bare else described(controller))
    with atomic_write(path) as file:
        file.write(data)


def described(controller: Controller) -> dict[str, Any]:
    """The keys of a gain file that make its numbers a controller."""
    structure, names = controller._structure, controller._names
    origin = controller._origin
    record = record_of(structure, len(names.state), origin.delays)
    about: dict[str, Any] = {
        key: list(map(printable, signals)) for key, signals in names.of_gain(structure).items()
    }
    about |= {"dt": controller.dt, "shaped": record}
    if version_of(record) > 2:
        about["format_version"] = version_of(record)
    # A reader that is not told takes an output for the state of the same name.
    by_name = [names.state.index(one) if one in names.state else None for one in names.output]
    if structure.integrated or list(structure.output_states) != by_name:
        about["details"] = {"output_states": list(structure.output_states), "one_dt": origin.one_dt}
    tables = controller._tables._asdict()
    steady = tables.pop("steady")
    for key, table in (steady._asdict() | tables).items():
        if table is not None:
            about.setdefault("details", {"output_states": list(structure.output_states)})
            about["details"][key] = (
                json.loads(json.dumps(attrs.asdict(table))) if key == "grid" else table.tolist()
            )
    if steady.grid or steady.travel is not None:
        about["format_version"] = 4
    if controller._tables.set_point_weights is not None:
        about["details"]["gain_checksum"] = checksum(controller.gains)
    return about


def _is_single(dtype: DTypeLike) -> bool:
    for name, single in ("float64", False), ("float32", True):
        if dtype is getattr(np, name) or (isinstance(dtype, str | np.dtype) and str(dtype) == name):
            return single
    raise InvalidOptionError(f'dtype must be "float64" or "float32", not {dtype!r}.')


def _encoded(suffix: str, controller: Controller, about: dict[str, Any]) -> bytes:
    K, labels = controller.gain, controller.labels
    names = list(map(printable, controller._origin.task_names))
    plants = controller._origin.tasks
    fragile = isinstance(plants, TaskSet) and " ".join(gain_warnings(plants, controller))
    top = {"warning": fragile} if fragile else {}
    if suffix == ".json":
        if labels is None:
            return strict_json(top | {"gain": K.tolist()} | about).encode()
        groups = {"gains": K.tolist(), "labels": labels.tolist(), "names": names}
        return strict_json(top | groups | about).encode()
    if suffix == ".mat":
        # Loaded in MATLAB, a variable "warning" would hide the function of that name.
        variables: dict[str, Any] = {"gain_warning": fragile} if fragile else {}
        variables |= {"K": K} | {key: about[key] for key in SIGNALS if about}
        variables |= {"Ts": about["dt"] or -1.0} if about else {}
        variables |= {
            key: json.dumps(about[key]) for key in ("shaped", "details") if about.get(key)
        }
        if labels is not None:
            variables |= {"K": np.moveaxis(K, 0, -1), "group": labels + 1.0, "task_names": names}
        return mat_bytes(variables)
    if fragile:  # which these formats have no place for
        warnings.warn(fragile, BisimLQRWarning, stacklevel=3)
    if suffix == ".npy":
        np.save(buffer := io.BytesIO(), K)
        return buffer.getvalue()
    return "".join(",".join(map(repr, row)) + "\n" for row in K.tolist()).encode()


def check_gain_path(path: PathLike, *, grouped: bool = False, single: bool = False) -> None:
    """Raise now, before any long work, what `save_gain` would raise about `path`."""
    with naming_file(path):
        _checked_extension(path, grouped=grouped, single=single)
    check_writable(path)


def _checked_extension(path: PathLike, *, grouped: bool, single: bool) -> str:
    suffix = extension(path, (*FORMATS, ".h"))
    if grouped and suffix not in _FOR_GROUPS:
        raise FileFormatError(
            "This format cannot say which task has which gain. Use .mat, .json or .h."
        )
    if single and suffix != ".h":
        raise FileFormatError('--float, or dtype="float32", is for a C header, which ends in .h.')
    return suffix
