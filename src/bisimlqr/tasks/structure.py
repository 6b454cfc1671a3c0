"""What a fleet remembers of the controller that it was shaped for."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import attrs

from bisimlqr.tasks.schedule import Schedule

Step: TypeAlias = tuple[str, dict[str, Any]]
"""A method of `TaskSet` and its keywords, in JSON's types."""

# Each method that moves a gain's columns, with the keyword that tells how, and its option.
_WIRING = {
    "measuring": ("states", "--measured"),
    "with_integrators": ("states", "--integrate"),
    "with_delay": ("steps", "--delay"),
    "scheduled": ("degree", "--degree"),
}


@attrs.frozen
class Structure:
    """The matrices say all that a solver needs. This says the rest, to print, export or repeat it.

    Attributes
    ----------
    steps : tuple
        The calls that made the fleet from its plants.
    n_memory : int
        How many of the last states are the controller's own: integrators, and delayed inputs.
    mask : tuple of tuple of bool, optional
    schedule : Schedule, optional
    """

    steps: tuple[Step, ...] = attrs.field(default=(), hash=False)
    n_memory: int = 0
    mask: tuple[tuple[bool, ...], ...] | None = None
    schedule: Schedule | None = None

    def after(self, method: str, keywords: dict[str, Any], **changes: Any) -> "Structure":
        """The structure after one more step."""
        return attrs.evolve(self, steps=(*self.steps, (method, keywords)), **changes)

    def has(self, method: str) -> bool:
        """Whether this step was taken."""
        return any(name == method for name, _ in self.steps)


def wiring_of(steps: Sequence[Step]) -> list[tuple[str, Any]]:
    """What in these steps decides the meaning of a gain's columns."""
    wiring = [(name, given.get(_WIRING[name][0])) for name, given in steps if name in _WIRING]
    return sorted((step for step in wiring if step[1]), key=lambda step: step[0] == "scheduled")


def wiring_text(wiring: Sequence[tuple[str, Any]]) -> str:
    """A wiring as the command's options. States go by their places, since names may differ."""
    words = []
    for method, given in wiring:
        value = (
            ",".join(f"x{k + 1}" if type(k) is int else str(k) for k in given)
            if isinstance(given, list)
            else given
        )
        words.append(f"{_WIRING[method][1]} {value}")
    return " ".join(words) or "no shaping"


PLAIN = Structure()
