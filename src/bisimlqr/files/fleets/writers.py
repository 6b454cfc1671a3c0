"""A fleet as the content, and then the bytes, of a task file."""

import io
import itertools
import json
import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.matrices import is_definite
from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets.options import SET_BY_LIMITS, WEIGHTS
from bisimlqr.files.fleets.records import Record, fleet_record, scheduled_values, version_of
from bisimlqr.plants.decoding import is_same
from bisimlqr.plants.lifting import at_order, relifted
from bisimlqr.plants.stacks import MATRICES, given_extras, given_names
from bisimlqr.tasks.task_set import TaskSet

_LIFTED = {"method": "lifted"}


class _Form(NamedTuple):
    """How a file holds a fleet: whose matrices, which of its weights, and the record."""

    version: int
    tasks: TaskSet
    weights: tuple[str, ...]
    record: Record


def _form(tasks: TaskSet, *, finished: bool, lifted: bool = False) -> _Form:
    """Plants and structure where they give the fleet; otherwise the oldest format that holds it."""
    structure, record = tasks._structure, fleet_record(tasks, finished=finished)
    static = at_order(tasks, 0)  # R is singular on own states, so only the record tells of them
    ruled = {
        key
        for side, keys in SET_BY_LIMITS.items()
        if getattr(structure, f"{side}_limits")
        for key in keys
    }
    is_shaped = ruled or structure.memory or structure.measured or structure.schedule
    if not lifted and (is_shaped or tasks._operating_points):
        again = relifted(tasks._plants, attrs.evolve(static._structure, noise=None), tasks._delays)
        if all(is_same(getattr(static, key), getattr(again, key)) for key in (*MATRICES, "C", "N")):
            weights = tuple(key for key in WEIGHTS if key not in ruled)
            return _Form(4, tasks._plants, weights, fleet_record(tasks))
        return _Form(4, static, WEIGHTS, [*record, _LIFTED])  # a user has weighted the memory
    plain = not (given_names(tasks) or given_extras(tasks))
    version = max(1 if plain and is_definite(tasks.sigma0).all() else 2, version_of(record))
    return _Form(version, static, WEIGHTS, record + [_LIFTED] * (version >= 4))


def tasks_to_document(
    tasks: TaskSet, *, finished: bool = False, lifted: bool = False
) -> dict[str, Any]:
    """The content of a task file, in JSON's types; with `lifted`, of the lifted matrices.

    It holds sampled matrices, every weight and the time base, so its meaning depends on no
    default, model or matrix exponential of the release that reads it.
    """
    values_of_schedule = scheduled_values(tasks)
    version, tasks, weights, record = _form(tasks, finished=finished, lifted=lifted)
    document: dict[str, Any] = {"format_version": version}
    if tasks.description:
        document["description"] = tasks.description
    document["time"] = "discrete"
    document |= given_names(tasks)
    columns: dict[str, Any] = {
        "name": list(tasks.names),
        "A": tasks.A.tolist(),
        "B": tasks.B.tolist(),
    }
    settings = {key: _shortest(getattr(tasks, key)) for key in weights}
    settings |= {key: X.tolist() for key, X in given_extras(tasks).items()}
    if record:
        document["shaped"] = record
        columns["parameters"] = values_of_schedule
    for key, values in {"dt": list(tasks._dts), **settings}.items():
        if any(value != values[0] for value in values):
            columns[key] = values
        elif values[0] is not None:
            document[key] = values[0]
    document["tasks"] = [
        {key: value for key, value in zip(columns, row, strict=True) if value is not None}
        for row in zip(*columns.values(), strict=True)
    ]
    return document


def to_toml(tasks: TaskSet) -> bytes:
    """One row of a matrix a line, where TOML libraries would put one number a line."""
    document = tasks_to_document(tasks)
    tables = document.pop("tasks")
    return "\n[[tasks]]\n".join(map(_toml_table, [document, *tables])).encode()


def to_json(tasks: TaskSet) -> bytes:
    """One task a line."""
    document = tasks_to_document(tasks)
    rows = ",\n".join(f"    {_literal(table)}" for table in document.pop("tasks"))
    head = "".join(f'  "{key}": {_literal(value)},\n' for key, value in document.items())
    return f'{{\n{head}  "tasks": [\n{rows}\n  ]\n}}\n'.encode()


def to_npz(tasks: TaskSet) -> bytes:
    """Stacks with the task axis first."""
    buffer = io.BytesIO()
    np.savez(buffer, **_variables(tasks))
    return buffer.getvalue()


def to_mat(tasks: TaskSet) -> bytes:
    """Pages, and the names as a cell array."""
    variables = _variables(tasks)
    pages = {
        key: np.moveaxis(variables[key], 0, -1) for key in (*MATRICES, "C", "N") if key in variables
    }
    return mat_bytes(variables | pages | {"names": list(tasks.names)})


def mat_bytes(variables: dict[str, Any]) -> bytes:
    """A MAT file of version 5, which MATLAB, Octave and SciPy all read. Names become cells."""
    from scipy.io import savemat

    cells = {
        key: np.array(value, dtype=object)
        for key, value in variables.items()
        if isinstance(value, list) and isinstance(value[0], str)
    }
    buffer = io.BytesIO()
    savemat(buffer, variables | cells)  # type: ignore[arg-type]  # it does take an open file
    return buffer.getvalue()


def all_text(tasks: TaskSet) -> str:
    """Every word of a fleet, to be checked for characters that a format cannot hold."""
    return "".join(
        [tasks.description, *tasks.names, *itertools.chain(*given_names(tasks).values())]
    )


def _variables(tasks: TaskSet) -> dict[str, Any]:
    if "\0" in all_text(tasks):
        raise FileFormatError("This format cannot hold a null character in a name. Use .json.")
    parameters = scheduled_values(tasks)
    version, tasks, weights, record = _form(tasks, finished=False)
    shaped = {"steps": record, "parameters": parameters}
    return {
        "format_version": float(version),
        "description": tasks.description,
        "time": "discrete",
        "names": tasks.names,
        **given_names(tasks),
        "Ts": [task.dt or -1.0 for task in tasks],  # MATLAB's mark of an unspecified step
        **{key: getattr(tasks, key) for key in ("A", "B", *weights)},
        **given_extras(tasks),
        **({"shaped": json.dumps(shaped)} if shaped["steps"] else {}),
    }


def _shortest(weights: Array) -> list[Any]:
    """Each weight of a stack as one number or a diagonal, where that is exact for all."""
    diagonals = weights.diagonal(axis1=1, axis2=2)
    if np.count_nonzero(weights) > np.count_nonzero(diagonals):
        return list(weights.tolist())
    return list((diagonals[:, 0] if (diagonals == diagonals[:, :1]).all() else diagonals).tolist())


def _toml_table(table: dict[str, Any]) -> str:
    lines = []
    for key, value in table.items():
        if key == "shaped" or (isinstance(value, list) and np.shape(value)[1:] > (1,)):
            lines += [f"{key} = [", *(f"    {_toml(row)}," for row in value), "]"]
        else:
            lines.append(f"{key} = {_toml(value)}")
    return "\n".join(lines) + "\n"


def _toml(value: Any) -> str:
    """A value in TOML, which has tables of its own. It has no null, so a missing limit is inf."""
    if isinstance(value, dict):
        items = (f"{_literal(key)} = {_toml(item)}" for key, item in value.items())
        return "{" + ", ".join(items) + "}"
    if not isinstance(value, list):
        return _literal(value)
    if any(isinstance(item, list) and None in item for item in value):  # a saturation's ends
        return str(
            [[-math.inf if a is None else a, math.inf if b is None else b] for a, b in value]
        )
    return str([math.inf if x is None else x for x in value]) if None in value else _literal(value)


def _literal(value: Any) -> str:
    """JSON's strings, numbers and lists are also TOML's, once DEL is escaped."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
