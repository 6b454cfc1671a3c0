"""Plants that stand for a model's whole range: its corners, and an even spread inside it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.matrices import real_array
from bisimlqr._support.text import quote
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.gains import Grouped, Groups
from bisimlqr.errors import InvalidOptionError
from bisimlqr.models.base import TaskModel, checked_ranges, description_of, values_text
from bisimlqr.tasks.matching import with_tables_of
from bisimlqr.tasks.task_set import TaskSet

_MOST_CORNERS, _INSIDE = 64, 32


def survey_plants(model: TaskModel) -> TaskSet:
    """The plants at the corners and at an even spread, named by the parameters that vary."""
    ranges = checked_ranges(model.ranges)
    varying = [name for name, (low, high) in ranges.items() if low < high]
    low, high = np.reshape([ranges[name] for name in varying], (-1, 2)).T
    outside, inside = corners(len(low), _MOST_CORNERS), spread_points(len(low), _INSIDE)
    shares = np.concatenate((outside, inside)) if varying else outside
    fixed, tasks = {name: ends[0] for name, ends in ranges.items()}, []
    for row in np.unique(low * (1 - shares) + high * shares, axis=0).tolist():
        values = dict(zip(varying, row, strict=True))
        tasks.append(model.task(fixed | values, name=values_text(values or fixed)))
    note = (
        "The tasks are corners of the model's range and plants spread evenly inside it. They say "
        "nothing of those in between, which prove covers."
    )
    return TaskSet(tasks, description=description_of(model), notes=[note])


def plants_along(
    model: TaskModel, path: Mapping[str, ArrayLike], steps: int
) -> tuple[TaskSet, Index]:
    """The distinct plants of a path, which repeats if it is short, and that of each step."""
    fixed = {name: low for name, (low, high) in checked_ranges(model.ranges).items() if low == high}
    columns = {
        name: real_array(f"The path of {quote(str(name))}", one)
        for name, one in {**fixed, **path}.items()
    }
    lengths = {one.size for one in columns.values()} - {1}
    if (
        not columns
        or len(lengths) > 1
        or 0 in lengths
        or any(one.ndim > 1 for one in columns.values())
    ):
        raise InvalidOptionError(
            "A path must give each parameter one number, or lists of one length."
        )
    table = np.column_stack([np.resize(one, steps) for one in columns.values()])
    points, rows = np.unique(table, axis=0, return_inverse=True)
    each = (dict(zip(columns, point, strict=True)) for point in points.tolist())
    return TaskSet(model.task(values, name=values_text(values)) for values in each), rows.ravel()


def spread_points(n_parameters: int, count: int) -> Array:
    """Points that fill the unit cube evenly, from its middle on, by Roberts's sequence."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (n_parameters + 1))
    return np.asarray(
        (0.5 + np.arange(count)[:, None] / root ** np.arange(1, n_parameters + 1)) % 1
    )


def corners(n_parameters: int, most: int) -> Array:
    """All corners of the unit cube, or `most` of them if there are more."""
    if 2**n_parameters > most:
        return np.asarray(spread_points(n_parameters, most).round())
    return np.asarray(
        np.arange(2**n_parameters)[:, None] >> np.arange(n_parameters) & 1, np.float64
    )


def survey_controller(model: TaskModel, gain: Array | Grouped, given: object = None) -> Controller:
    """A gain as a controller for the range. A `given` controller keeps its own feedforward."""
    return unseen_controller(survey_plants(model), gain, given)


def unseen_controller(tasks: TaskSet, gain: Array | Grouped, given: object) -> Controller:
    """As `survey_controller`, for any plants that the gain was not designed on."""
    if isinstance(gain, Grouped):  # no such plant has a group, so each serves a share of them
        gain = Groups(np.arange(len(tasks)) % len(gain.gains), gain.gains)
    return with_tables_of(getattr(given, "controller", given), tasks.controller(gain))
