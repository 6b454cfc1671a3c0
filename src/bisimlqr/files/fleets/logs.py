"""From logs, in files or in memory, to a fitted model."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.progress import shows_progress
from bisimlqr._support.text import listing, quote, suggestion
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.joining import file_names
from bisimlqr.files.formats.delimited import TABLE_EXTENSIONS
from bisimlqr.files.formats.logs import (
    TIME,
    Names,
    Needed,
    choose_columns,
    clock_seconds,
    read_columns,
)
from bisimlqr.files.formats.source import extension, naming_file
from bisimlqr.files.formats.text import read_text
from bisimlqr.identification.fit import Fit, Signals, fit_logs, signals_of
from bisimlqr.identification.replay import Log
from bisimlqr.models.base import TaskModel
from bisimlqr.models.sampling import as_model

Columns = Mapping[str, str | Sequence[str]]


@shows_progress
def fit(
    model: TaskModel, logs: Any, columns: Columns | None = None, shared: Sequence[str] = ()
) -> Fit:
    """For each log, find the parameters within the model's ranges that reproduce it best.

    The model is simulated under the log's inputs, each held until the next row, and the sum of
    its sensors' squared errors is minimised. States without an ``initial`` are fitted too.

    Parameters
    ----------
    model : TaskModel
        In equations or in formulas.
    logs : log or sequence of logs
        A log is the path of a table, or a mapping of columns such as a DataFrame. It has a column
        for ``time``, and one for each input and sensor. NaN is a gap.
    columns : mapping of str to str or sequence of str, optional
        Further names for a signal or for ``time``. Case, spaces and a unit in brackets are ignored.
    shared : sequence of str
        The parameters that take one value for all logs.

    Raises
    ------
    FileFormatError
        Naming the log that lacks a column, or whose time runs backwards.

    Examples
    --------
    >>> model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0, 1)})
    >>> log = {"time": [0, 1, 2, 3], "u1": [1, 0, 0, 0], "x1": [0, 1, 0.5, 0.25]}
    >>> bl.fit(model, log).parameters["a"].round(3)
    array([0.5])
    """
    model = as_model(model)
    read, notes = read_logs(model, logs, columns)
    return fit_logs(model, read, [shared] if isinstance(shared, str) else shared, notes)


def read_logs(
    model: TaskModel,
    logs: Any,
    columns: Columns | None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[list[Log], list[str]]:
    """The logs, with the model's signals in its order, and notes on how they were read."""
    signals = signals_of(model)
    names = {name: [name] for name in (*signals.inputs, *signals.sensors)}
    names[TIME] = [TIME, "t", "timestamp", "datetime"]
    for key, words in (columns or {}).items():
        if key not in names:
            raise InvalidOptionError(
                f"The model has no signal {quote(key)}. {suggestion(key, names)}"
            )
        names[key] = [*([words] if isinstance(words, str) else words), *names[key]]
    logs = [logs] if isinstance(logs, str | os.PathLike) or hasattr(logs, "keys") else list(logs)
    if not logs:
        raise InvalidOptionError("There is no log to fit. Give at least one.")
    paths = [log for log in logs if not hasattr(log, "keys")]
    labels = iter(file_names(paths) if paths else ())
    needed = [[name] for name in (TIME, *signals.inputs, *signals.needed)]
    needed.append(list(signals.needed or signals.sensors))
    read, notes, units = [], list[str](), dict[str, None]()
    for index, log in enumerate(logs, 1):
        if hasattr(log, "keys"):
            with naming_file(name := f"log {index}"):
                read.append(_checked(name, _from_mapping(log, names, needed), None, signals))
            continue
        with naming_file(log):
            extension(log, TABLE_EXTENSIONS)
            text, assumed = read_text(log, encoding)
            values, lines, stated = read_columns(text, names, needed, decimal)
            read.append(_checked(next(labels), values, lines, signals))
        notes += [note for note in assumed if note not in notes]
        units |= dict.fromkeys(stated)
    if units:
        notes.append(
            f"Units are not converted: the model must use those of {listing(list(units))}."
        )
    for k, sensor in enumerate(signals.sensors):
        if without := [log.name for log in read if np.isnan(log.readings[:, k]).all()]:
            notes.append(f"There is no reading of {quote(sensor)} in {listing(without)}.")
    return read, notes


def _from_mapping(log: Any, names: Names, needed: Needed) -> dict[str, Array]:
    keys, values = list(log.keys()), {}
    for name, k in choose_columns(list(map(str, keys)), names, needed).items():
        column = np.asarray(log[keys[k]])
        if name == TIME and column.dtype.kind in "mM":
            column = (column - column[:1]) / np.timedelta64(1, "s")
        elif name == TIME and ":" in str(column[:1]):
            column = clock_seconds([(f"Row {row}", str(x)) for row, x in enumerate(column, 1)])
        try:
            values[name] = column.astype(float).reshape(len(log[keys[0]]))
        except (TypeError, ValueError):
            raise FileFormatError(f"{quote(name)} must have one number for each row.") from None
    return values


def _checked(name: str, values: dict[str, Array], lines: list[int] | None, signals: Signals) -> Log:
    times = values[TIME]
    gap = np.full(len(times), np.nan)
    inputs, readings = (
        np.column_stack([values.get(key, gap) for key in keys]) for keys in signals[:2]
    )
    for fault, rows in {
        "The time is missing": np.isnan(times),
        "A number is infinite": np.isinf(np.column_stack((times, inputs, readings))).any(axis=1),
        "Time runs backwards. Sort the rows, or give each run a log of its own": (
            np.diff(times, prepend=times[:1]) < 0
        ),
        "An input has no first value": np.isnan(inputs[:1]).any(axis=1),
    }.items():
        for k in np.flatnonzero(rows)[:1]:
            raise FileFormatError(f"{f'Line {lines[k]}' if lines else f'Row {k + 1}'}: {fault}.")
    if len(np.unique(times[np.isfinite(readings).any(axis=1)])) < 3:
        raise FileFormatError(
            f"A log needs readings of {listing(signals.sensors, 20)} at three times or more."
        )
    # An input keeps its value through a gap.
    latest = np.maximum.accumulate(np.isfinite(inputs) * np.arange(len(times))[:, None])
    return Log(name, times, np.take_along_axis(inputs, latest, axis=0), readings)
