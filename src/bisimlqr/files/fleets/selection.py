"""Keeping only some states and inputs."""

from collections.abc import Sequence

import attrs
import numpy as np

from bisimlqr._support.matrices import real_array
from bisimlqr._support.text import listing
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row
from bisimlqr.files.fleets.task_axes import sizes_of
from bisimlqr.plants.stacks import SIGNALS
from bisimlqr.plants.task import Task, naming
from bisimlqr.structure.signals import (
    Names,
    checked_names,
    chosen_indices,
    common_names,
    default_names,
)
from bisimlqr.tasks.task_set import require_one_size


def select_signals(rows: Sequence[Row], options: Options) -> Sequence[Row]:
    """Rows with checked A and B, cut to the options' states and inputs, which keep their names."""
    if options.states is None and options.inputs is None:
        return rows
    require_one_size([row["name"] for row in rows], [row["B"].shape for row in rows])
    states, state_names = select_indices("state", rows, options)
    inputs, input_names = select_indices("input", rows, options)
    _note_coupling(rows, states, state_names, options)
    names = {
        "state_names": [state_names[k] for k in states],
        "input_names": [input_names[k] for k in inputs],
    }
    return [_slice_matrices(row, states, inputs, options) | names for row in rows]


def select_indices(kind: str, rows: Sequence[Row], options: Options) -> tuple[list[int], Names]:
    """The indices of the states, or the inputs, that the options keep; and the names of all."""
    n_states, n_inputs = sizes_of(rows[0])
    size, choice = (n_states, options.states) if kind == "state" else (n_inputs, options.inputs)
    each = [checked_names(kind, row.get(f"{kind}_names"), size) for row in rows]
    tasks = [row.get("name", "") for row in rows]
    names = common_names(kind, each, tasks) or default_names(kind, size)
    return list(range(size)) if choice is None else chosen_indices(kind, choice, names), names


def selected_tasks(tasks: Sequence[Task], options: Options) -> list[Task]:
    """Tasks that a model has built, cut to the options' states and inputs."""
    rows = [attrs.asdict(task, recurse=False) for task in tasks]
    aliases = {field.name: str(field.alias) for field in attrs.fields(Task)}
    rows = [
        {aliases[key]: value for key, value in row.items() if value is not None} for row in rows
    ]
    # The equations are those of all signals, so only the linear plant can be cut.
    return [Task(**_without_equations(row)) for row in select_signals(rows, options)]


def _without_equations(row: Row) -> Row:
    if point := row.get("operating_point"):
        kept = [name for key in SIGNALS for name in row.get(key, ())]
        row = row | {"operating_point": {name: point[name] for name in kept}}
    return row | {"_dynamics": None}


def _slice_matrices(row: Row, states: list[int], inputs: list[int], options: Options) -> Row:
    n, m = row["B"].shape
    cut = row | {"A": row["A"][np.ix_(states, states)], "B": row["B"][np.ix_(states, inputs)]}
    for key in (key for key in WEIGHTS if key in row):
        kept, size = (inputs, m) if key == "R" else (states, n)
        if row[key] is getattr(options, key) and len(kept) == size:
            continue  # an option speaks of the signals in their new order
        with naming(row["name"]):
            W = real_array(key, row[key])
        if W.shape == (size, size):
            cut[key] = W[np.ix_(kept, kept)]
        elif W.size == size and size in W.shape:
            cut[key] = W.ravel()[kept]
    for key, rows, columns in ("C", None, states), ("D", None, inputs), ("N", states, inputs):
        if key in row:
            with naming(row["name"]):
                X = real_array(key, row[key])
            size = n if key == "C" else m
            X = X.reshape(-1, size) if X.ndim < 2 and X.size % size == 0 else X
            if X.shape[1:] == (size,) and (rows is None or len(X) == n):  # else `Task` will say so
                cut[key] = X[rows or slice(None)][:, columns]
    return cut


def _note_coupling(
    rows: Sequence[Row], kept: list[int], names: Sequence[str], options: Options
) -> None:
    coupled = np.any([row["A"][kept].any(axis=0) for row in rows], axis=0)
    if held := [name for k, name in enumerate(names) if coupled[k] and k not in kept]:
        options.remarks.notes.append(
            f"The states that are kept depend on {listing(held)}, left out and so held at 0."
        )
