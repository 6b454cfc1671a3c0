"""Operating points in files: as a user gives them, and in the record of a saved fleet."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bisimlqr._support.text import quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.models.equation_model import EquationModel
from bisimlqr.plants.operating_points import checked_operating_point
from bisimlqr.plants.stacks import parameters_of, replace_unchecked
from bisimlqr.plants.task import naming
from bisimlqr.tasks.task_set import TaskSet


def with_operating_points(tasks: TaskSet, points: Sequence[Any], *, cut: bool = False) -> TaskSet:
    """The fleet with one operating point for each task. If `cut`, they may name other signals."""
    plants, checked = tasks._plants, []
    names = {*plants.state_names, *plants.input_names, *plants.output_names}
    for name, point, C in zip(tasks.names, points, plants.C, strict=True):
        if cut and isinstance(point, dict):
            point = {key: value for key, value in point.items() if key in names}
        with naming(name):
            checked.append(checked_operating_point(point, plants, C))
    return replace_unchecked(tasks, _operating_points=tuple(checked))


def operating_entries(tasks: TaskSet) -> list[dict[str, Any]]:
    """The entry of a record from which the operating points follow, if there are any."""
    if not (points := tasks._operating_points):
        return []
    if tasks._dynamics and len(set(map(id, tasks._dynamics))) == 1:
        model = tasks._dynamics[0].model
        keywords = model._keywords() | {
            "ranges": {key: list(ends) for key, ends in model.ranges.items()}
        }
        # The weights are the tasks' own.
        unused = ("Q", "R", "sigma0", "N", "cost", "description")
        given = {key: value for key, value in keywords.items() if value and key not in unused}
        return [{"method": "equations", "model": given}]
    values = {name: [point[name] for point in points] for name in points[0]}
    return [{"method": "operating_points", "values": values}]


def restore_operating_points(tasks: TaskSet, entry: dict[str, Any]) -> TaskSet:
    """The fleet with what an entry of `operating_entries` says."""
    if entry["method"] == "operating_points":
        rows = zip(*entry["values"].values(), strict=True)
        points = [dict(zip(entry["values"], row, strict=True)) for row in rows]
        return with_operating_points(tasks, points, cut=True)
    model = EquationModel(**entry["model"])
    built = [
        model.task({key: known[key] for key in model.ranges}) for known in parameters_of(tasks)
    ]
    for name, task, A, B in zip(tasks.names, built, tasks._plants.A, tasks._plants.B, strict=True):
        # Another machine may round the operating point and the matrix exponential otherwise.
        if not all(
            np.allclose(X, Y, rtol=1e-6, atol=1e-12 * abs(Y).max())
            for X, Y in ((A, task.A), (B, task.B))
        ):
            raise InvalidTaskError(f"The matrices of {quote(name)} are not those of its equations.")
    tasks = with_operating_points(tasks, [task.operating_point for task in built], cut=True)
    return replace_unchecked(tasks, _dynamics=tuple(task._dynamics for task in built))
