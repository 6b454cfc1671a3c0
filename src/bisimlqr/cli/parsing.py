"""Numbers and matrices as they are typed on the command line."""

import re
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Annotated

from cyclopts import Parameter, Token

from bisimlqr._support.arrays import Array
from bisimlqr._support.matrices import real_array
from bisimlqr._support.text import quote
from bisimlqr.errors import InvalidOptionError


def _convert_whole(_: object, tokens: Sequence[Token]) -> int:
    return whole_number(str(tokens[-1].keyword), tokens[-1].value)


def whole_number(option: str, text: str) -> int:
    """The number that was typed for an option, if it is whole. Cyclopts would round 2.7."""
    try:
        number = Decimal(int(text, 0)) if re.match(r"[-+]?0[xob]", text) else Decimal(text)
        if number.adjusted() < 100 and number == number.to_integral_value():
            return int(number)
    except (InvalidOperation, OverflowError, ValueError):
        pass
    raise InvalidOptionError(f"{option} must be a whole number, not {quote(text)}.")


WHOLE = Parameter(converter=_convert_whole)
Whole = Annotated[int, WHOLE]
OptionalWhole = Annotated[int | None, WHOLE]


def parse_matrix(option: str, text: str) -> Array:
    """A number, a vector or a matrix, written as in MATLAB or as in Python."""
    rows = re.split(r";|\]\s*,?\s*\[", text.strip().strip("[];"))
    try:
        values = [[float(cell) for cell in re.split(r"\s*,\s*|\s+", row.strip())] for row in rows]
    except ValueError:
        raise InvalidOptionError(
            f'{option} must be numbers such as 0.1 or 10,1 or "2 1; 1 2", not {quote(text)}.'
        ) from None
    return real_array(option, values[0] if len(values) == 1 else values)


def parse_rates(texts: Sequence[str]) -> dict[str, float | None]:
    """Each NAME=RATE of --max-rate, and None for a NAME alone."""
    rates: dict[str, float | None] = {}
    for item in (item for text in texts for item in text.split(",")):
        name, sign, rate = (part.strip() for part in item.partition("="))
        if name in rates:
            raise InvalidOptionError(f"--max-rate names {quote(name)} twice.")
        try:
            rates[name] = float(rate) if sign else None
        except ValueError:
            raise InvalidOptionError(
                f"--max-rate must be like v, v=2 or v=2,load=inf, not {quote(item)}."
            ) from None
    return rates
