"""The ``ss`` objects of MATLAB and of Octave, from the fields in which each saves them."""

from typing import Any

import numpy as np

from bisimlqr.files.formats.variables import Cells, System, Unread, Variables, listed

# An object of any other class is not entered: it may be vast, or hold itself.
CLASSES = frozenset({"ss", "ltipack.ssdata", "lti"})

# Our name for a field, then MATLAB's and Octave's.
_FIELDS = {
    **{key: (key.lower(),) for key in "ABCDE"},
    "Ts": ("Ts", "tsam"),
    "name": ("Name_", "name"),
    "state_names": ("StateName", "stname"),
    "input_names": ("InputName_", "inname"),
    "output_names": ("OutputName_", "outname"),
    "time_unit": ("TimeUnit_",),
}


def from_object(kind: str, fields: Variables) -> Any:
    """A `System` or `Cells` of them. The inner classes stay structs."""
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
    if not all(isinstance(one.get(key), np.ndarray) for one in systems for key in ("A", "B", "Ts")):
        return Unread(kind)
    return Cells(systems, data.places) if isinstance(data, Cells) else systems[0]


def _system(fields: Variables) -> System:
    system = System(
        (key, fields[word]) for key, words in _FIELDS.items() for word in words if word in fields
    )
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
