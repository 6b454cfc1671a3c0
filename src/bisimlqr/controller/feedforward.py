"""What a controller expects of its plants at rest: the feedforward and the operating point.

Each is the mean over what the controller does not know, as a function of what it does know.
"""

from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.text import quote
from bisimlqr.controller.grid import Grid
from bisimlqr.controller.steady_states import steady_paths
from bisimlqr.errors import InvalidOptionError
from bisimlqr.plants.lifting import full_structure, schedule_values
from bisimlqr.plants.stacks import Stacks, parameters_of, rows_at, shares
from bisimlqr.structure.lift import sensor_matrix
from bisimlqr.structure.structure import Structure

_MOST_NODES = 1100
_MOST_ON_AN_AXIS = 33


class Feedforward(NamedTuple):
    """Tables with the axes groups × pages × …, each None where there is none.

    A page is a node of the grid, or without one a term of the gain's schedule.
    """

    feedforward: Array | None = None  # (sensors and actuators) × set points: their steady values
    travel: Array | None = None  # the same for each unit by which a speed's position has moved
    operating_point: Array | None = None  # sensors, actuators and tracked signals
    grid: Grid | None = None


def find_feedforward(tasks: Stacks, labels: Index) -> Feedforward:
    """The tables for each group of a fleet."""
    structure, grid = full_structure(tasks), _choose_grid(tasks)
    groups = [np.flatnonzero(labels == group) for group in range(labels.max() + 1)]

    def tabulate(each: Array) -> Array:
        return np.array([_fit(rows_at(tasks, k), each[k], grid) for k in groups])

    tables = Feedforward(grid=grid)
    if structure.tracked:
        (steady, travel), n = steady_paths(tasks), tasks._layout.n_states
        C = sensor_matrix(tasks._plants.C, structure, n)
        fits = tabulate(np.concatenate((C @ steady[:, :n], steady[:, n:]), axis=1))
        # Rounding must not move the point at which an integrator comes to rest.
        for column, row in enumerate(tracked_sensors(structure)):
            if row is not None:
                fits[:, :, row] = 0
                fits[:, :, row, column] = 1 if grid else structure.constant_gain(np.ones(1))
        tables = tables._replace(feedforward=fits)
        if travel.any():
            moved = C @ travel / np.reshape(tasks._layout.dt, (-1, 1, 1))
            tables = tables._replace(travel=tabulate(np.concatenate((moved, 0 * steady[:, n:]), 1)))
    if tasks._operating_points and grid:
        signals = operating_signals(tasks)
        if tasks._dynamics and len(set(map(id, tasks._dynamics))) == 1 and grid.names:
            points = np.array([_mean_points(rows_at(tasks, k), grid, signals) for k in groups])
        else:
            points = tabulate(operating_values(tasks, signals))
        tables = tables._replace(operating_point=points)
    return tables


def tracked_sensors(structure: Structure) -> list[int | None]:
    """For each tracked signal, the index of the sensor that reads it, or None."""
    signals, sensors = map(structure.sensor_for, structure.tracked), structure.sensors
    return [sensors.index(signal) if signal in sensors else None for signal in signals]


def resting_target(tables: Feedforward, j: int, n_tracked: int) -> float | None:
    """A tracked signal's mean operating value, or None if that follows its set point."""
    if tables.grid and j in tables.grid.set_points:
        return None
    points = tables.operating_point
    return 0.0 if points is None else float(points[..., j - n_tracked].mean())


def operating_signals(tasks: Stacks) -> tuple[str, ...]:
    """The names of the sensors, the actuators and the tracked signals."""
    structure, names = full_structure(tasks), tasks._names
    return *names.of(structure.sensors), *names.input, *names.of(list(structure.tracked))


def operating_values(tasks: Stacks, signals: tuple[str, ...]) -> Array:
    """Tasks × signals: each task's own operating point, which is 0 if it has none."""
    if not tasks._operating_points:
        return np.zeros((len(tasks), len(signals)))
    return np.array([[point[name] for name in signals] for point in tasks._operating_points])


def variable_values(tasks: Stacks, structure: Structure, grid: Grid | None) -> Array:
    """Tasks × variables: all that the controller is told of each task."""
    if grid is None:
        return schedule_values(tasks, structure)
    known, tracked = parameters_of(tasks), tasks._names.of(list(structure.tracked))
    columns: list[Any] = []
    for name, j in zip(grid.names, grid.set_points, strict=True):
        if j is None and any(name not in one for one in known):
            raise InvalidOptionError(
                f"The controller's operating point follows {quote(name)}, which these tasks lack."
            )
        columns.append(
            [one[name] for one in known] if j is None else operating_values(tasks, tracked)[:, j]
        )
    return np.reshape(columns, (len(columns), len(tasks))).T


def _choose_grid(tasks: Stacks) -> Grid | None:
    """None where the terms of the gain's polynomial serve, as they do for plain linear plants."""
    structure, known, schedule = tasks._structure, parameters_of(tasks), tasks.schedule
    if not (tasks._operating_points or (structure.tracked and schedule and schedule.breakpoints)):
        return None
    followed = _followed_parameters(tasks)
    names = tuple(
        dict.fromkeys([*(schedule.names if schedule else ()), *structure.feedforward, *followed])
    )
    side = min(int(_MOST_NODES ** (1 / max(len(names), 1))), _MOST_ON_AN_AXIS)
    axes = []
    for k, name in enumerate(names):
        distinct = np.unique([one[name] for one in known]).tolist()
        if schedule and k < len(schedule.names) and not tasks._dynamics:
            distinct = sorted(
                {
                    *distinct,
                    *(schedule.breakpoints[k] if schedule.breakpoints else ()),
                }
            )
        if len(distinct) > side or (tasks._dynamics and len(distinct) > 1):
            distinct = np.linspace(distinct[0], distinct[-1], max(side, 2)).tolist()
        axes.append(tuple(distinct * 2 if len(distinct) == 1 else distinct))
    return Grid(names, tuple(axes), tuple(map(followed.get, names)))


def _followed_parameters(tasks: Stacks) -> dict[str, int]:
    """The parameters that are a tracked signal's operating value, each with that signal's index."""
    tracked, known = tasks._names.of(list(tasks._structure.tracked)), parameters_of(tasks)
    if tasks._dynamics:
        stated = tasks._dynamics[0].signal_parameters
        return {stated[name]: j for j, name in enumerate(tracked) if name in stated}
    followed = {}
    for j, point in enumerate(operating_values(tasks, tracked).T):
        for name in known[0] if np.ptp(point) else ():
            if np.allclose([one.get(name, np.nan) for one in known], point, rtol=1e-9, atol=0):
                followed[name] = j
    return followed


def _mean_points(tasks: Stacks, grid: Grid, signals: tuple[str, ...]) -> Array:
    """Nodes × signals: the mean operating point of the tasks, with the grid's variables set."""
    assert tasks._dynamics
    dynamics, known, nodes = tasks._dynamics[0], parameters_of(tasks), grid.nodes
    others = [name for name in known[0] if name not in grid.names]
    table = np.reshape([[one[name] for name in others] for one in known], (len(tasks), len(others)))
    distinct, which = np.unique(table, axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), shares(tasks))
    if len(distinct) * len(nodes) > 20 * _MOST_NODES:  # then a sample of the tasks stands for all
        some = np.random.default_rng(0).choice(len(distinct), 20, p=weights)
        distinct, weights = distinct[some], np.full(20, 1 / 20)
    rows = dict(zip(others, np.tile(distinct, (len(nodes), 1)).T, strict=True))
    rows |= dict(zip(grid.names, nodes.repeat(len(distinct), axis=0).T, strict=True))
    x, u, y, _ = dynamics.operating_points(rows)
    names = *dynamics.state_names, *dynamics.input_names, *dynamics.output_names
    each = np.hstack((x, u, y))[:, [names.index(name) for name in signals]]
    return np.asarray(weights @ each.reshape(len(nodes), len(distinct), -1))


def _fit(tasks: Stacks, each: Array, grid: Grid | None) -> Array:
    """Pages × …: the least-squares fit to a value for each task."""
    structure, flat = tasks._structure, each.reshape(len(each), -1)
    values = variable_values(tasks, structure, grid)
    if grid is None:
        terms = structure.factors(values)
        slopes, mean = _regress(terms, flat, shares(tasks))
        fit = slopes + np.outer(structure.constant_gain(np.ones(1)), mean)
    elif _fills_grid(tasks, values, grid):
        nodes, parts = grid.corners(values)
        weights = np.maximum(shares(tasks), 1e-9 / len(tasks))
        totals = np.zeros((grid.size, len(tasks)))
        totals[nodes[np.arange(len(tasks)), parts.argmax(axis=1)], np.arange(len(tasks))] = weights
        fit = _interpolate(totals, flat, grid)
    else:
        # What the controller does not know varies between the tasks too, so the fit must be smooth.
        widths = np.array([axis[-1] - axis[0] or 1.0 for axis in grid.axes])
        terms, at_nodes = (
            np.hstack((structure.factors(rows), (rows - grid.middle) / widths))
            for rows in (values, grid.nodes)
        )
        slopes, mean = _regress(terms, flat, shares(tasks))
        fit = at_nodes @ slopes + mean
    return fit.reshape(-1, *each.shape[1:])


def _regress(terms: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Slopes and a constant. A term that no task determines gets the slope 0."""
    roots, mean, centre = np.sqrt(weights)[:, None], weights @ values, weights @ terms
    spread = (terms - centre) * roots
    slopes = np.linalg.pinv(np.where(np.abs(spread) > 1e-12, spread, 0), rtol=1e-9)
    slopes = slopes @ ((values - mean) * roots)
    return slopes, mean - centre @ slopes


def _fills_grid(tasks: Stacks, values: Array, grid: Grid) -> bool:
    """Whether the tasks lie on nodes, at each combination of their values, and alike otherwise."""
    combinations, counts = np.unique(values, axis=0, return_counts=True)
    full = len(combinations) == np.prod([len(np.unique(column)) for column in values.T])
    on_nodes = all(
        np.isin(column, axis).all() for column, axis in zip(values.T, grid.axes, strict=True)
    )
    others = {
        tuple(x for key, x in one.items() if key not in grid.names) for one in parameters_of(tasks)
    }
    return bool(grid.names) and full and on_nodes and len(others) <= counts.min()


def _interpolate(totals: Array, values: Array, grid: Grid) -> Array:
    """The weighted mean at each node that has tasks, and straight lines between those nodes."""
    shape, weights = [*map(len, grid.axes)], totals.sum(axis=1)
    fit = (totals @ values / np.where(weights > 0, weights, 1)[:, None]).reshape(*shape, -1)
    taken = np.unravel_index(np.flatnonzero(weights), shape)
    for k, (axis, indices) in enumerate(
        zip(map(np.array, grid.axes), map(np.unique, taken), strict=True)
    ):
        lines = np.array([np.interp(axis, axis[indices], unit) for unit in np.eye(len(indices))])
        fit = np.moveaxis(np.tensordot(lines.T, fit.take(indices, k), (1, k)), 0, k)
    return fit.reshape(grid.size, -1)
