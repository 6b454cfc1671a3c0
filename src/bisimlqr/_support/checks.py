"""Checks of arguments and options, with errors that name the one at fault."""

import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np

from bisimlqr._support.text import suggestion
from bisimlqr.errors import InvalidOptionError

_T = TypeVar("_T")

Seed: TypeAlias = int | np.random.Generator | None
Validator: TypeAlias = Callable[[Any, "attrs.Attribute[Any]", Any], object]


def hide_private_arguments(cls: type[_T]) -> type[_T]:
    """Leave out of a class's signature the private arguments, which `attrs.evolve` must pass."""
    signature = inspect.signature(cls)
    public = [one for name, one in signature.parameters.items() if not name.startswith("_")]
    cls.__signature__ = signature.replace(parameters=public)  # type: ignore[attr-defined]
    return cls


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InvalidOptionError(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def check_number(name: str, value: object, *, below: float = math.inf, zero: bool = False) -> float:
    """Return `value` if it is positive (or zero, where that is allowed) and less than `below`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < below or (zero and number == 0):
            return number
    kind = "zero or a positive number" if zero else "a positive number"
    limit = f" below {below:g}" if below < math.inf else ""
    raise InvalidOptionError(f"{name} must be {kind}{limit}, not {value!r}.")


def check_kind(name: str, value: object, kind: type[_T]) -> _T:
    """Return `value` if it is of this class, and not, say, the path of a file that holds one."""
    if not isinstance(value, kind):
        raise InvalidOptionError(
            f"{name} must be of the type bl.{kind.__name__}, not {type(value).__name__}."
        )
    return value


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InvalidOptionError(
            f"The seed must be a whole number of at least 0 or a NumPy Generator, not {rng!r}."
        ) from error


def count(least: int = 1) -> Validator:
    """An attrs validator for a whole number of at least `least`."""
    return lambda _, field, value: check_count(field.name, value, least)


def positive(*, below: float = math.inf, zero: bool = False) -> Validator:
    """An attrs validator for a positive number, with the options of `check_number`."""
    return lambda _, field, value: check_number(field.name, value, below=below, zero=zero)


def one_of(*choices: object) -> Validator:
    """An attrs validator that suggests the nearest choice."""

    def validate(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
        if value not in choices:
            hint = suggestion(str(value), map(str, choices))
            raise InvalidOptionError(f"{field.name} cannot be {value!r} here. {hint}")

    return validate
