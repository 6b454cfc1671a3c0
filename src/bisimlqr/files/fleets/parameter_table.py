"""A CSV or TSV table of a model's parameters, one task a row."""

import re
from collections.abc import Collection

from bisimlqr._support.text import listing, quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets.models import FileModel
from bisimlqr.files.fleets.options import Options, Row, wanted_variables
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.delimited import (
    decimal_mark,
    find_header,
    is_comment,
    number,
    read_rows,
)
from bisimlqr.files.formats.keys import spelling
from bisimlqr.tasks.task_set import TaskSet

_OR_A_LOG = "A log of measurements is for bisimlqr fit MODEL LOG."


def tasks_from_table(text: str, options: Options) -> TaskSet:
    """The fleet in a table of a model's parameters. A column may also hold an option, as dt."""
    if options.model is None:
        raise FileFormatError(
            "A table holds the parameters of a model, one task a row. Say which model, "
            f"as in --model pendulum. {_OR_A_LOG}"
        )
    model = FileModel.named_by({}, options)
    parameters = list(model.model.ranges)
    delimiter, start, found = find_header(
        text,
        lambda words: len({_key(word, parameters) for word in words} - {None}),
        len(parameters),
    )
    if not found:
        raise FileFormatError(
            f"No line names the model's parameters. Add a header with "
            f"{listing(parameters, most=20)}, or check --model. {_OR_A_LOG}"
        )
    # numpy.savetxt puts # before its header.
    body = read_rows(text.split("\n", start)[-1].lstrip("# "), delimiter, start + 1)
    _, header = next(body)
    free = model.free
    wanted = [word for word in wanted_variables(options) if not spelling(word, parameters)]
    columns = _columns(header, (*parameters, *free, "importance", *wanted))
    numeric = [
        *parameters,
        "importance",
        *wanted,
        *(key for key, value in free.items() if not isinstance(value, bool | str)),
    ]
    supplied = [key for name, key in model.routes.items() if getattr(options, name) is not None]
    if key := next((key for key in parameters if key not in (*columns, *supplied)), None):
        raise FileFormatError(
            f"The header in line {start + 1} has no column {quote(key)}, only "
            f"{listing(header, most=12)}. Add or rename one{model.or_option(key)}."
        )

    records: dict[int, dict[str, str]] = {}
    for line, cells in body:
        if is_comment(cells) or cells == header:  # exports that were joined repeat the header
            continue
        if len(cells) > len(header):
            raise FileFormatError(
                f"Line {line} has {len(cells)} cells, but the header has {len(header)}. Name "
                f"every column, and put quotes around a cell that holds {quote(delimiter)}."
            )
        records[line] = {key: cells[k] for key, k in columns.items() if k < len(cells) and cells[k]}
        limits.check_fleet(len(records))
    if not records:
        raise FileFormatError("The table has a header but no tasks. Add one row for each.")
    last = max(records)
    if records[last].get("name", "").lower().rstrip(":") in ("total", "totals", "sum", "average"):
        raise FileFormatError(f"Line {last} looks like a total. Delete it, or rename that task.")

    mark = options.decimal or decimal_mark(
        ((line, row[key]) for line, row in records.items() for key in numeric if key in row),
        usual="." if delimiter == "," else None,
        remedy="Pass --decimal . or --decimal , to say which is the decimal mark.",
    )
    rows = [_row(line, record, numeric, mark) for line, record in records.items()]
    for row in rows:
        row["_parameters"] = {word: float(row[word]) for word in wanted if word in row}
    tasks = model.listed(rows, [f"line {line}" for line in records])
    ignored = [word for k, word in enumerate(header) if word and k not in columns.values()]
    if units := [header[k] for key, k in columns.items() if not spelling(header[k], [key])]:
        options.remarks.notes.append(
            f"Units are not converted: {listing(units)} must be in those that the model expects."
        )
    if ignored:
        options.remarks.notes.append(f"Ignored columns: {listing(ignored)}.")
    return tasks


def _key(word: str, known: Collection[str]) -> str | None:
    """What a column holds, with or without a unit in brackets."""
    return spelling(word, known) or spelling(re.sub(r"[\[(][^\[(]*+$", "", word), known)


def _columns(header: list[str], parameters: Collection[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, word in enumerate(header):
        if key := _key(word, ("name", *parameters)):
            if key in columns:
                raise FileFormatError(
                    f"Columns {columns[key] + 1} and {index + 1} are both {quote(key)}. Keep one."
                )
            columns[key] = index
    return columns


def _row(line: int, record: dict[str, str], numeric: Collection[str], mark: str) -> Row:
    row: Row = dict(record)
    for key, cell in record.items():
        if key in numeric:
            value = number(cell, mark, f"Line {line}, column {quote(key)}")
            row[key] = int(value) if value.is_integer() and abs(value) < 2**53 else value
        elif key != "name":
            row[key] = {"true": True, "false": False}.get(cell.lower(), cell)
    return row
