"""Cutting pages, stacks and cell arrays into the matrices of single tasks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.matrices import shape_text
from bisimlqr._support.text import counted
from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row
from bisimlqr.files.fleets.scopes import flatten
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.variables import Cells, GridIndex, Variables, grid_indices, numbers
from bisimlqr.plants.stacks import MATRICES
from bisimlqr.tasks.task_set import default_name

ARRAYS = (*MATRICES, "C", "D", "E", "N")
_AXES = {"first": 0, "last": -1}
_OTHER = {"first": "last", "last": "first"}


def split_tasks(found: Variables, options: Options, usual_axis: str, *, saved: bool) -> list[Row]:
    """Each task's matrices, with a note wherever the shapes allow a second reading.

    The tasks of a grid are named by their indices. A `saved` file was written by `save`.
    """
    cells = {key: value for key, value in found.items() if isinstance(value, Cells)}
    arrays = {key: value for key, value in found.items() if key not in cells and value is not None}
    for key, value in arrays.items():
        if numbers(key, value).size == 0:
            raise FileFormatError(f"{key} is empty. Save it with its numbers.")
    stacks = {key: array for key, array in arrays.items() if array.ndim > 2}
    axis, notes = _task_axis(stacks, options, usual_axis)
    if not (saved and axis == usual_axis):
        options.remarks.notes.extend(notes)
    each = {key: _matrices(value, axis) for key, value in (cells | stacks).items()}
    hint = f" If the task axis is {_OTHER[axis]}, pass --task-axis {_OTHER[axis]}."
    indices = _common_indices(each, hint if stacks else "")
    rows: list[Row] = [
        {"name": _format_index(at, axis), "index": at} if at[1:] else {} for at in indices
    ]
    for key, values in each.items():
        for k, (row, value) in enumerate(zip(rows, values, strict=True)):
            label = f"{key} of {row.get('name') or default_name(k)}"
            if value is not None and numbers(label, value).size:
                row[key] = value
    for key, array in ((key, array) for key, array in arrays.items() if key not in stacks):
        n_states, n_inputs = sizes_of(rows[0])
        size = n_inputs if key == "R" else n_states
        parts = _split_flat(key, array, len(rows), size, _AXES[axis])
        if parts is not None and _can_be_shared(key, array, size):
            parts = None
            options.remarks.notes.append(
                f"{key} ({shape_text(array)}) is shared by all tasks: for one each, give it 3 axes."
            )
        elif parts is not None:
            part = "number" if parts.ndim == 1 else "vector"
            options.remarks.notes.append(
                f"{key} ({shape_text(array)}) is read as one {part} for each task."
            )
        for k, row in enumerate(rows):
            row[key] = array if parts is None else parts[k]
    return rows


def _tasks_first(array: NDArray[Any], axis: str) -> NDArray[Any]:
    return array if axis == "first" else np.moveaxis(array, (0, 1), (-2, -1))


def _matrices(value: Any, axis: str) -> Cells:
    """One matrix a task, in MATLAB's order where the task axes are last and else in NumPy's."""
    if isinstance(value, Cells):
        return flatten(Cells((_matrices(item, "last") for item in value), value.indices))
    if not isinstance(value, np.ndarray) or value.ndim < 3:
        return Cells([value], [()])
    stack = _tasks_first(value, axis)
    grid = stack.shape[:-2]
    limits.check_fleet(math.prod(grid))
    if axis == "first":
        indices = [index[::-1] for index in grid_indices(grid[::-1])]
        return Cells(stack.reshape(-1, *stack.shape[-2:]), indices)
    return Cells(stack.reshape(-1, *stack.shape[-2:], order="F"), grid_indices(grid))


def _format_index(index: GridIndex, axis: str) -> str:
    """An index as its owner would type it."""
    if axis == "first":
        return f"[{','.join(str(k - 1) for k in index)}]"
    return f"({','.join(map(str, index))})"


def _task_axis(
    stacks: dict[str, NDArray[Any]], options: Options, usual: str
) -> tuple[str, list[str]]:
    """Whether the task axis is first or last, by the option, shapes or format; with notes."""
    if not stacks:
        options.refuse("task_axis", because="where no matrix has three axes")
    if options.task_axis or not stacks:
        return options.task_axis or usual, []
    other = _OTHER[usual]
    square = any(key in ("A", "E", *WEIGHTS) for key in stacks)
    if square and _fits_axis(stacks, other):
        if not _fits_axis(stacks, usual):
            return other, [f"The task axis is taken to be {other}, as only that fits the shapes."]
        if any(stack.size > 1 for stack in stacks.values()):
            return usual, [
                f"The task axis is taken to be {usual}: if not, pass --task-axis {other}."
            ]
    return usual, []


def _fits_axis(stacks: dict[str, NDArray[Any]], axis: str) -> bool:
    shapes = {key: _tasks_first(stack, axis).shape for key, stack in stacks.items()}
    if "A" in shapes:
        n, columns = shapes["A"][-2:]
        if n != columns or shapes.get("B", shapes["A"])[-2] != n:
            return False
    weights = (shapes[key][-2:] for key in WEIGHTS if key in shapes)
    return len({shape[:-2] for shape in shapes.values()}) == 1 and all(
        height == width or 1 in (height, width) for height, width in weights
    )


def _common_indices(each: dict[str, Cells], hint: str) -> Sequence[GridIndex]:
    """Each task's index in its grid. Matrices that form grids must form the same one."""
    counts = {key: len(values) for key, values in each.items()}
    if len(set(counts.values())) > 1 or 0 in counts.values():
        held = ", ".join(f"{key} holds {counted(count, 'task')}" for key, count in counts.items())
        raise FileFormatError(
            f"{held}. Give each matrix once for each task, or once for all.{hint}"
        )
    limits.check_fleet(max(counts.values(), default=1))
    grids = {key: values.indices for key, values in each.items() if values.indices[0][1:]}
    if len({tuple(indices) for indices in grids.values()}) > 1:
        ends = ", ".join(f"{key} ends at {indices[-1]}" for key, indices in grids.items())
        raise FileFormatError(f"The matrices lie on different grids: {ends}. Give them one order.")
    return next(iter(grids.values()), [()] * max(counts.values(), default=1))


def sizes_of(row: Row) -> tuple[int, int]:
    """A task's numbers of states and inputs, before its A and B have been checked."""
    n = len(np.atleast_1d(row.get("A", 0)))
    return n, max(np.size(row.get("B", 0)) // n, 1)


def _split_flat(key: str, array: NDArray[Any], n_tasks: int, size: int, axis: int) -> Any:
    """A flat array read as one number or one vector for each task, if it can be."""
    if n_tasks == 1 or key in ("A", "C", "D", "E", "N") or array.ndim == 0:
        return None
    if array.size == max(array.shape) == n_tasks and (key != "B" or size == 1):
        return array.ravel()
    parts = np.moveaxis(array, axis, 0)
    if parts.shape != (n_tasks, size) or (key != "B" and np.array_equal(array, array.T)):
        return None
    return parts


def _can_be_shared(key: str, array: NDArray[Any], size: int) -> bool:
    if key == "B":
        return len(array) == size
    return array.shape in ((size,), (1, size), (size, 1), (size, size))
