"""Cells and numbers as spreadsheets export them."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits

DELIMITERS = "\t;|,"  # the comma is last, because it may be a decimal mark beside any other
# Excel's "Unicode Text" is a TSV named .txt.
TABLE_EXTENSIONS = (".csv", ".tsv", ".txt", ".dat", ".log")

_TITLE_LINES = 1_000
_MINUS_AND_SPACES = str.maketrans("\u2212\u00a0\u202f\u2019", "-  '")


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})++|\d++)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eE][+-]?\d++)?")


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def read_rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, trimmed, with the number of its line."""
    reader = csv.reader(_lines(text, delimiter), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise FileFormatError(f"Line {line}: {error}. Is a quotation mark left open?") from None


def find_header(
    text: str, count: Callable[[list[str]], int], wanted: int, delimiters: str = DELIMITERS
) -> tuple[str, int, int]:
    """The delimiter, index and `count` of the first line that names the most `wanted` columns.

    If no line names any, it is the first with the most cells.
    """
    most, best = (0, 0), (",", 0, 0)
    for index, line in enumerate(itertools.islice(io.StringIO(text), _TITLE_LINES)):
        # Beside any other delimiter, a space is part of a name.
        marks = delimiters.strip(" ") if set(line) & set(DELIMITERS) else delimiters
        for delimiter in reversed(marks):
            words = [word.strip('#%" \t\n') for word in line.split(delimiter, limits.COLUMNS)]
            found = count(words)
            if (merit := (found, 0 if found or delimiter == " " else len(words))) > most:
                most, best = merit, (delimiter, index, found)
        if most[0] == wanted:
            break
    return best


class Grid(NamedTuple):
    """A matrix, and the labels of its rows and columns if it has any."""

    values: list[list[float]]
    rows: list[str]
    columns: list[str]


def read_grid(text: str) -> Grid:
    """A matrix of bare numbers, below any title or header and beside any column of labels."""
    text = re.sub(r"(?m)^#(?!\S).*", "", text)
    # A title's punctuation must not choose the delimiter.
    figures = "".join(re.findall(r"(?m)^[^a-df-zA-DF-Z\n]*+$", text)).strip() or text
    delimiter = next((mark for mark in DELIMITERS if mark in figures), " ")
    header: list[str] = []
    rows: list[tuple[int, list[str]]] = []
    for line, cells in read_rows(text, delimiter):
        if rows or any(map(is_number, cells)):
            rows.append((line, cells))
        else:
            header = cells
        if len(rows) > limits.STATES or len(cells) > limits.STATES + 1:
            raise FileFormatError(f"A gain has at most {limits.STATES:,} rows and columns.")
    if not rows:
        raise FileFormatError("The file has no numbers. Write one line of them for each input.")
    margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    first = rows[0][1][margin:]
    if len(rows) > 1 and first == ["", *map(str, range(len(first) - 1))]:  # as pandas numbers them
        header, rows = rows[0][1], rows[1:]
    labels = [cells[margin] for _, cells in rows]
    # An empty corner shows labels that are numbers; a spreadsheet's errors start with #.
    cornered = header[margin : margin + 1] == [""] and len(header) == len(rows[0][1])
    if cornered or all(re.match(r"(?i)(?!(nan|na|inf|infinity)$)[^\W\d]", word) for word in labels):
        margin += 1
    else:
        labels = []
    mark = decimal_mark(
        ((line, cell) for line, cells in rows for cell in cells[margin:]),
        usual=None if delimiter == ";" else ".",
        remedy="Write it with a fourth decimal, or without a mark for thousands.",
    )
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise FileFormatError(
                f"Lines {rows[0][0]} and {line} differ in length. Give each one number per state."
            )
    values = [[number(cell, mark, f"Line {at}") for cell in cells[margin:]] for at, cells in rows]
    return Grid(values, labels, header[margin:] if len(header) == len(rows[0][1]) else [])


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a # comment, as opposed to a task named #1 or errors such as #N/A."""
    return cells[0].startswith("# " if len(cells) > 1 else "#")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(_value(cell, mark) is not None for mark in _NUMBERS)


def decimal_mark(cells: Iterable[tuple[int, str]], usual: str | None, remedy: str) -> str:
    """The decimal mark, point or comma, that some cells use. Each comes with its line number.

    1,234 and 1.234 show nothing, since either mark may group thousands. Where all marks are of
    that kind they must be the `usual` one.
    """
    doubtful = None
    for line, cell in cells:
        point, comma = _value(cell, "."), _value(cell, ",")
        if (point is None) != (comma is None):
            return "," if point is None else "."
        if point != comma and not (usual and usual in cell):
            doubtful = doubtful or (line, cell, point, comma)
    if doubtful:
        line, cell, point, comma = doubtful
        raise FileFormatError(f"Line {line}: {quote(cell)} may be {point:g} or {comma:g}. {remedy}")
    return "."


def number(cell: str, mark: str, place: str) -> float:
    """The value of a cell, whose `place` in the file is named in any error."""
    value = _value(cell, mark)
    if value is None:
        cause = "is not a number. Write a plain one, without a unit"
        if is_number(cell):
            cause = f"does not have the decimal mark {quote(mark)}. Use one mark throughout"
        raise FileFormatError(f"{place}: {quote(cell)} {cause}.")
    return value


def _value(cell: str, mark: str) -> float | None:
    cell = cell.translate(_MINUS_AND_SPACES)
    if not _NUMBERS[mark].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\d{mark}eE+-]", "", cell).replace(mark, "."))


def _lines(text: str, delimiter: str) -> Iterator[str]:
    for line_number, line in enumerate(io.StringIO(text), 1):
        if delimiter != " " and line.count(delimiter) >= limits.COLUMNS:
            raise FileFormatError(
                f"Line {line_number} has more than the limit of {limits.COLUMNS:,} columns. "
                "Keep only those that are needed."
            )
        yield line
