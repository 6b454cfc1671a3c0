"""The point about which a plant is linear."""

from collections.abc import Mapping
from typing import Any

from bisimlqr._support.arrays import Array
from bisimlqr._support.matrices import one_number
from bisimlqr._support.text import listing, quote, suggestion
from bisimlqr.errors import InvalidTaskError
from bisimlqr.structure.signals import Signals


def checked_operating_point(given: Any, plant: Signals, C: Array) -> dict[str, float]:
    """A value for each state, input and output. An output without one is Cx."""
    if not isinstance(given, Mapping):
        raise InvalidTaskError("operating_point must give each state's and input's value by name.")
    needed = (*plant.state_names, *plant.input_names)
    names = dict.fromkeys((*needed, *plant.output_names))
    if unknown := [str(name) for name in given if name not in names]:
        raise InvalidTaskError(
            f"operating_point has {quote(unknown[0])}, which is no state, input or output. "
            + suggestion(unknown[0], names)
        )
    if missing := [name for name in needed if name not in given]:
        raise InvalidTaskError(f"operating_point also needs {listing(missing)}.")
    point = {
        name: one_number(f"The operating value of {quote(name)}", given[name]) for name in given
    }
    outputs = (C @ [point[name] for name in plant.state_names]).tolist()
    point = dict(zip(plant.output_names, outputs, strict=True)) | point
    return {name: point[name] for name in names}
