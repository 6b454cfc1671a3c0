"""The columns of a log, as loggers and spreadsheets save them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TypeAlias

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import listing, quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import delimited

Names: TypeAlias = Mapping[str, Sequence[str]]  # what each column may be called, the best first
Needed: TypeAlias = Sequence[Sequence[str]]  # groups of names, of which any one will do

TIME = "time"
_GAPS = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none"}
_CLOCK = re.compile(r"(?i)(.*?)(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?(?:([ap])m)?")
_DAY = 86_400


def find_columns(header: Sequence[str], names: Names) -> dict[str, list[int]]:
    """The indices of the columns that best match each name. Case decides only between rivals."""
    bare = [_bare(word) for word in header]
    found: dict[str, list[int]] = {}
    for fold in str, str.casefold:
        taken = {k for indices in found.values() for k in indices}
        for key, words in names.items():
            for word in (fold(_bare(word)) for word in words):
                if hits := [
                    k for k, one in enumerate(bare) if fold(one) == word and k not in taken
                ]:
                    found.setdefault(key, hits)
    return found


def _bare(word: str) -> str:
    """A name without its spaces and its unit."""
    return re.sub(r"[\s_]|^#|[\[(][^\[(]*+$", "", unicodedata.normalize("NFKC", word))


def choose_columns(header: Sequence[str], names: Names, needed: Needed) -> dict[str, int]:
    """The one column of each name that is there. Raises if a needed one is not."""
    found = find_columns(header, names)
    lacking = (group for group in needed if found.keys().isdisjoint(group))
    if missing := list(dict.fromkeys(key for group in lacking for key in group)):
        raise FileFormatError(
            f"There is no column for {listing(missing, 20)}, only {listing(header, 30) or 'none'}. "
            f'Say which is which, as in --columns "{missing[0]}=NAME".'
        )
    for key, (first, *others) in found.items():
        if others:
            raise FileFormatError(
                f"Columns {first + 1} and {others[0] + 1} are both {quote(key)}. Keep one."
            )
    return {key: indices[0] for key, indices in found.items()}


def read_columns(
    text: str, names: Names, needed: Needed, mark: str | None
) -> tuple[dict[str, Array], list[int], list[str]]:
    """The numbers in each column, with NaN for a gap; each row's line; and the stated units."""
    delimiter, start, _ = delimited.find_header(
        text, lambda words: len(find_columns(words, names)), len(names), " " + delimited.DELIMITERS
    )
    body = text.split("\n", start)[-1].lstrip("#% ")
    (_, header), *rows = [*delimited.read_rows(body, delimiter, start + 1)] or [(0, [])]
    rows = [row for row in rows if row[1] != header and not delimited.is_comment(row[1])]
    if spaced := delimiter == " ":  # a unit belongs to the name before it
        header = re.findall(r"\S++(?: [\[(][^\])]*+[\])])?", " ".join(header))
    columns = choose_columns(header, names, needed)
    if rows and not any(re.match(r"[-+.,]?\d", cell) for cell in rows[0][1]):
        del rows[0]  # the units
    for line, row in rows:
        # Between spaces, nothing shows which cell is missing.
        if len(row) > len(header) or (spaced and len(row) < len(header)):
            raise FileFormatError(
                f"Line {line} has {len(row)} cells, but the header has {len(header)}. "
                "Give each column one name, and write a gap as NaN."
            )
        row += [""] * (len(header) - len(row))
    mark = mark or delimited.decimal_mark(
        ((line, row[k]) for line, row in rows for k in columns.values()),
        usual=None if delimiter == ";" else ".",
        remedy="Pass --decimal . or --decimal , to say which is the decimal mark.",
    )
    lines, values = [line for line, _ in rows], {}
    units = [header[k] for k in columns.values() if header[k].endswith((")", "]"))]
    for key, k in columns.items():
        cells = [(f"Line {line}, column {quote(header[k])}", row[k]) for line, row in rows]
        if key == TIME and rows and ":" in rows[0][1][k]:
            values[key] = clock_seconds(cells)
            units.append("clock time in seconds")
        else:
            values[key] = np.array(
                [np.nan if x.lower() in _GAPS else delimited.number(x, mark, at) for at, x in cells]
            )
    return values, lines, units


def clock_seconds(cells: Sequence[tuple[str, str]]) -> Array:
    """Seconds since the first of some clock times, each of which comes with words for its place.

    A date such as 01/02/2024 is ambiguous, so it may change only as the clock passes midnight.
    """
    try:
        moments = [datetime.fromisoformat(cell) for _, cell in cells]
        return np.array([(moment - moments[0]).total_seconds() for moment in moments])
    except (TypeError, ValueError):
        pass
    seconds, days, last_date = list[float](), 0, None
    for place, cell in cells:
        if not (found := _CLOCK.fullmatch(cell[:80])):
            raise FileFormatError(f"{place}: {quote(cell)} is no time such as 14:05:30.")
        date, hours, minutes, rest, half = found.groups("")
        hour = int(hours or 0) % 12 + 12 * (half.lower() == "p") if half else int(hours or 0)
        now = days * _DAY + 3600 * hour + 60 * int(minutes) + float(rest.replace(",", "."))
        if seconds and now < seconds[-1] - _DAY / 2 and (not date or date != last_date):
            days, now = days + 1, now + _DAY
        elif seconds and date != last_date:
            raise FileFormatError(f"{place}: The date jumps. Write it as 2024-12-31 14:05:30.")
        seconds.append(now)
        last_date = date
    return np.subtract(seconds, seconds[0])
