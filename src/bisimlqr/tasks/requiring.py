"""Requirements as a part of a fleet's structure. Their interface lies in a higher layer."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import attrs

from bisimlqr.plants.stacks import Stacks, replace_unchecked
from bisimlqr.registry import Component, available, create, resolve

_S = TypeVar("_S", bound=Stacks)

# With hyphens these are the names of the built-in requirements, whose one option is `limit`.
SHEET_KEYWORDS = (
    *("max_overshoot", "max_undershoot", "max_settling_time", "min_bandwidth"),
    *("max_sensitivity", "max_complementary"),
)
KEYWORDS = (
    "min_phase_margin",
    "min_gain_margin",
    "min_damping",
    "max_time_constant",
    *SHEET_KEYWORDS,
)


def requiring(tasks: _S, choices: Iterable[Any], limits: Mapping[str, Any]) -> _S:
    """The fleet with these requirements too. Each replaces any earlier one of its class."""
    new = [resolve(_interface(), choice) for choice in choices]
    for keyword, limit in limits.items():
        if limit is not None:
            new.append(named_requirement(keyword.replace("_", "-"), {"limit": limit}))
    return with_requirements(tasks, joined_requirements(tasks._structure.requirements, new))


def joined_requirements(
    old: Sequence[Component], new: Sequence[Component]
) -> tuple[Component, ...]:
    """The `new` requirements, after those of the `old` ones that are of other classes."""
    replaced = {type(one) for one in new}
    return (*(one for one in old if type(one) not in replaced), *new)


def with_requirements(tasks: _S, requirements: Iterable[Component]) -> _S:
    """The fleet with these requirements in place of its own."""
    structure = attrs.evolve(tasks._structure, requirements=tuple(requirements))
    return replace_unchecked(tasks, _structure=structure)


def named_requirement(name: str, options: Mapping[str, Any]) -> Component:
    """The requirement that is registered under this name."""
    return create(_interface(), name, **options)


def is_requirement(name: str) -> bool:
    """Whether a requirement is registered or installed under this name."""
    return name in available(_interface())


def _interface() -> type[Component]:
    """The class `Requirement`, which this layer may not import."""
    group = "bisimlqr.requirements"
    return next(cls for cls in Component.__subclasses__() if cls.entry_point_group == group)
