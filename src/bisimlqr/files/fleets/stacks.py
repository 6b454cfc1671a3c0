"""Cutting pages, stacks and cell arrays into the matrices of single tasks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.text import counted
from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.variables import Variables, numbers
from bisimlqr.tasks.matrices import shape_text
from bisimlqr.tasks.task_set import MATRICES, default_name

_AXES = {"first": 0, "last": -1}
_OTHER = {"first": "last", "last": "first"}


def split_tasks(found: Variables, options: Options, usual_axis: str) -> tuple[list[Row], list[str]]:
    """Each task's matrices, and a note wherever the shapes allow a second reading."""
    arrays = {
        key: _array(key, found[key])
        for key in MATRICES
        if key in found and not isinstance(found[key], list)
    }
    stacks = {key: array for key, array in arrays.items() if array.ndim == 3}
    axis, notes = _task_axis(stacks, options, usual_axis)
    if "format_version" in found and axis == usual_axis:  # written by `save`, so not in doubt
        notes = []
    each: dict[str, Any] = {key: found[key] for key in MATRICES if isinstance(found.get(key), list)}
    each |= {key: np.moveaxis(stack, _AXES[axis], 0) for key, stack in stacks.items()}
    n_tasks = _count(
        each,
        f" If the task axis is {_OTHER[axis]}, pass --task-axis {_OTHER[axis]}." if stacks else "",
    )
    rows: list[Row] = [{} for _ in range(n_tasks)]
    for key, values in each.items():
        for place, (row, value) in enumerate(zip(rows, values, strict=True)):
            if value is not None and numbers(f"{key} of {default_name(place)}", value).size:
                row[key] = value

    for key, array in ((key, array) for key, array in arrays.items() if key not in stacks):
        size = _size(key, rows[0])
        parts = _parts(key, array, n_tasks, size, _AXES[axis])
        if parts is not None and _fits_all(key, array, size):
            parts = None
            notes.append(
                f"{key} ({shape_text(array)}) is shared by all tasks: for one each, give it 3 axes."
            )
        elif parts is not None:
            part = "number" if parts.ndim == 1 else "vector"
            notes.append(f"{key} ({shape_text(array)}) is read as one {part} for each task.")
        for place, row in enumerate(rows):
            row[key] = array if parts is None else parts[place]
    return rows, notes


def _array(key: str, value: Any) -> NDArray[Any]:
    array = numbers(key, value)
    if array.size == 0:
        raise FileFormatError(f"{key} is empty. Save it with its numbers.")
    if array.ndim > 3:
        raise FileFormatError(
            f"{key} is {shape_text(array)}, but a fleet has one task axis. Reshape it to three "
            f"axes, in MATLAB with {key} = {key}(:, :, :)."
        )
    return array


def _task_axis(
    stacks: dict[str, NDArray[Any]], options: Options, usual: str
) -> tuple[str, list[str]]:
    """The format's convention, unless the user names the other end or only that one fits."""
    if not stacks:
        options.refuse("task_axis", because="where no matrix has three axes")
    if options.task_axis or not stacks:
        return options.task_axis or usual, []
    other = _OTHER[usual]
    square = any(key != "B" for key in stacks)
    if square and _fits_axis(stacks, other):
        if not _fits_axis(stacks, usual):
            return other, [f"The task axis is taken to be {other}, as only that fits the shapes."]
        if any(stack.size > 1 for stack in stacks.values()):
            return usual, [
                f"The task axis is taken to be {usual}: if not, pass --task-axis {other}."
            ]
    return usual, []


def _fits_axis(stacks: dict[str, NDArray[Any]], axis: str) -> bool:
    shapes = {key: np.moveaxis(stack, _AXES[axis], 0).shape for key, stack in stacks.items()}
    if "A" in shapes:
        _, n, columns = shapes["A"]
        if n != columns or shapes.get("B", shapes["A"])[1] != n:
            return False
    weights = (shapes[key][1:] for key in WEIGHTS if key in shapes)
    return len({shape[0] for shape in shapes.values()}) == 1 and all(
        height == width or 1 in (height, width) for height, width in weights
    )


def _count(each: dict[str, Any], hint: str) -> int:
    counts = {key: len(values) for key, values in each.items()}
    if len(set(counts.values())) > 1 or 0 in counts.values():
        held = ", ".join(f"{key} holds {counted(count, 'task')}" for key, count in counts.items())
        raise FileFormatError(
            f"{held}. Give each matrix once for each task, or once for all.{hint}"
        )
    n_tasks = max(counts.values(), default=1)
    limits.check_fleet(n_tasks)
    return n_tasks


def _size(key: str, row: Row) -> int:
    """How many rows the matrix `key` must have, by the first task's A and B."""
    n = len(np.atleast_1d(row.get("A", 0)))
    return max(np.size(row.get("B", 0)) // n, 1) if key == "R" else n


def _parts(key: str, array: NDArray[Any], n_tasks: int, size: int, axis: int) -> Any:
    """A flat array read as one number or one vector for each task, if it can be."""
    if n_tasks == 1 or key == "A" or array.ndim == 0:
        return None
    if array.size == max(array.shape) == n_tasks and (key != "B" or size == 1):
        return array.ravel()
    parts = np.moveaxis(array, axis, 0)
    if parts.shape != (n_tasks, size) or (key != "B" and np.array_equal(array, array.T)):
        return None
    return parts


def _fits_all(key: str, array: NDArray[Any], size: int) -> bool:
    if key == "B":
        return len(array) == size
    return array.shape in ((size,), (1, size), (size, 1), (size, size))
