"""Frequencies, gains and the corners of a limit, as an engineer writes them."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from bisimlqr.errors import InvalidOptionError

Corners: TypeAlias = tuple[tuple[float, float], ...]

_FREQUENCIES: dict[str, Callable[[float], float]] = {
    "kHz": lambda x: 2000 * math.pi * x,
    "Hz": lambda x: 2 * math.pi * x,
    "rad/s": float,
}


def parse_frequency(given: Any) -> float:
    """Radians per unit of time, from a number or from text such as ``4Hz``."""
    wanted = "A frequency is in radians per unit of time, or like 4Hz, and is not negative"
    if not (frequency := _parse(given, _FREQUENCIES)) >= 0:
        raise InvalidOptionError(f"{wanted}. {given!r} is none.")
    return frequency


def parse_gain(given: Any) -> float:
    """A factor, from a number or from text such as ``-25dB``."""
    if not 0 < (gain := _parse(given, {"dB": lambda x: 10 ** (x / 20)})) < math.inf:
        raise InvalidOptionError(f"A gain is a factor above 0, or like -25dB. {given!r} is none.")
    return gain


def parse_per_cent(given: Any) -> Any:
    """The number in text such as ``5%``. Anything else is left for its owner to judge."""
    found = _parse(given, {"%": float}) if isinstance(given, str) else math.nan
    return given if math.isnan(found) else found


def parse_limit(given: Any) -> float | Corners:
    """One gain, or corners as pairs or as text such as ``200Hz:-25dB, inf:-25dB``."""
    if isinstance(given, str) and ":" in given:
        given = given.split(",")
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        return parse_gain(given)
    pairs = [one.split(":") if isinstance(one, str) else one for one in given]
    if len(pairs) < 2 or not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
        raise InvalidOptionError(
            "A limit is one gain, or two or more corners, each with a frequency and a gain, as in "
            f'"200Hz:-25dB, inf:-25dB". {given!r} is neither.'
        )
    corners = tuple((parse_frequency(frequency), parse_gain(gain)) for frequency, gain in pairs)
    for (low, first), (high, second) in itertools.pairwise(corners):
        if not low < high:
            raise InvalidOptionError(
                f"The corners of a limit are out of order: their frequencies must rise, but "
                f"{high:g} follows {low:g}, in radians per unit of time."
            )
        if first != second and (low == 0 or high == math.inf):
            raise InvalidOptionError(
                f"A Bode plot reaches neither 0 nor inf, so a line to a corner there must be "
                f"level, but goes from the gain {first:g} to {second:g}."
            )
    gains, whole = {gain for _, gain in corners}, (corners[0][0], corners[-1][0]) == (0, math.inf)
    return gains.pop() if whole and len(gains) == 1 else corners


def _parse(given: Any, units: Mapping[str, Callable[[float], float]]) -> float:
    """The number, converted from any of these units; NaN if it is no number."""
    try:
        if isinstance(given, str):
            given = given.strip().replace("\N{MINUS SIGN}", "-")
            for unit, convert in units.items():
                if given.lower().endswith(unit.lower()):
                    return convert(float(given[: -len(unit)]))
        return math.nan if isinstance(given, bool) else float(given)
    except (TypeError, ValueError, OverflowError):
        return math.nan
