"""The ``ss`` objects of MATLAB and of Octave, from the fields in which each saves them."""

from typing import Any

import numpy as np

from bisimlqr.files.formats.variables import Cells, System, Unread, Variables, is_absent, listed

# An object of any other class is not entered: it may be vast, or hold itself.
CLASSES = frozenset({"ss", "ltipack.ssdata", "lti", "ltipack.SamplingGrid"})

# Our name for a field, then MATLAB's and Octave's.
_FIELDS = {
    **{key: (key.lower(),) for key in "ABCDE"},
    "Ts": ("Ts", "tsam"),
    "name": ("Name_", "name"),
    "state_names": ("StateName", "stname"),
    "input_names": ("InputName_", "inname"),
    "output_names": ("OutputName_", "outname"),
    "SamplingGrid": ("SamplingGrid_",),
}


def from_object(kind: str, fields: Variables) -> Any:
    """An ``ss`` object as a `System`, or `Cells` of them. Objects inside it stay plain structs."""
    if kind == "ltipack.SamplingGrid":
        return _grid_in(fields)
    if kind != "ss":
        return fields
    parent = fields.get("lti")
    shared = fields | (parent if isinstance(parent, dict) else {})
    data = fields.get("Data_", {})  # where MATLAB keeps each model of an array
    if not all(isinstance(one, dict) for one in listed(data)):
        return Unread(kind)
    if isinstance(data, Cells):
        shared.pop("Name_", None)  # it is the array's
    systems = [_system(shared | one) for one in listed(data)]
    for index, system in enumerate(systems):
        if isinstance(grid := system.pop("SamplingGrid", None), dict):
            system["SamplingGrid"] = _grid_point(grid, index, len(systems))
        elif not is_absent(grid):
            system["SamplingGrid"] = Unread()
    if not all(isinstance(one.get(key), np.ndarray) for one in systems for key in ("A", "B", "Ts")):
        return Unread(kind)
    if any(one[key].ndim > 2 for one in systems for key in "AB"):  # a model is one plant
        return Unread(kind)
    return Cells(systems, data.indices) if isinstance(data, Cells) else systems[0]


def _grid_in(properties: Variables) -> Any:
    """The struct of numbers that a grid object holds. MATLAB does not document its layout."""
    match [value for value in properties.values() if not is_absent(value)]:
        case []:
            return {}
        case [dict(grid)] if all(isinstance(values, np.ndarray) for values in grid.values()):
            return grid
    return Unread()


def _grid_point(grid: Variables, index: int, n_models: int) -> Variables:
    """One model's values in a SamplingGrid, whose fields have the shape of the model array.

    Any other field keeps its name, so that no variable of the workspace stands in for it.
    """
    return {
        name: values.ravel(order="F")[index : index + 1]
        if isinstance(values, np.ndarray) and values.size == n_models
        else Unread()
        for name, values in grid.items()
    }


def _system(fields: Variables) -> System:
    system = System(
        (key, fields[word]) for key, words in _FIELDS.items() for word in words if word in fields
    )
    unit = fields.get("TimeUnit_")
    system["time_unit"] = unit if isinstance(unit, str) and unit else "seconds"
    delays = fields.get("Delay")
    if not isinstance(delays, dict):
        delays = {word: value for word, value in fields.items() if "delay" in word.lower()}
    system["delays"] = {
        word: value
        for word, value in delays.items()
        # An internal delay adds channels to B and C even if its length is 0.
        if isinstance(value, np.ndarray) and (value.size if word == "Internal" else value.any())
    }
    return system
