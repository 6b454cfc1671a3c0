"""Numbers, tables and paragraphs as plain text or HTML. Users' words stay words in both."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import NamedTuple

from bisimlqr._support.arrays import Array
from bisimlqr._support.batches import chunks
from bisimlqr._support.text import printable, shorten, shorten_apart

WIDTH = 100


class Table(NamedTuple):
    """Cells as text. The first column holds names, and the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        """Aligned columns for a terminal."""
        from rich.cells import cell_len

        rows = [_shorten_names(self.header, 28), *self.rows]
        names = _shorten_names([row[0] for row in rows], 28)
        lines = [[name, *map(printable, row[1:])] for name, row in zip(names, rows, strict=True)]
        widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

        def aligned(row: list[str]) -> str:
            pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
            return "  ".join([row[0] + pads[0], *map(str.__add__, pads[1:], row[1:])]).rstrip()

        return "\n".join(map(aligned, lines))

    def markdown(self) -> str:
        """A table for a document. The cells must be the package's own words."""
        rule = [":--", *["--:"] * (len(self.header) - 1)]
        return "\n".join(f"| {' | '.join(row)} |" for row in (self.header, rule, *self.rows))

    def html(self) -> str:
        """A bare table for a notebook."""

        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{_escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", row) for row in self.rows)
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"


Block = str | Table | list[str]  # a paragraph, a table, or lines that keep their layout


def as_text(blocks: Iterable[Block]) -> str:
    """Blocks for a terminal, with a blank line between them."""

    def render(block: Block) -> str:
        if isinstance(block, Table):
            return block.text()
        lines = [block] if isinstance(block, str) else block
        hanging = 0 if isinstance(block, str) else 2
        return "\n".join(
            textwrap.fill(
                printable(line),
                WIDTH,
                subsequent_indent=" " * (len(line) - len(line.lstrip()) + hanging),
                break_on_hyphens=False,
            )
            for line in lines
        )

    return "\n\n".join(render(block) for block in blocks if block)


def as_html(blocks: Iterable[Block]) -> str:
    """Blocks for a notebook. The classes keep MathJax away from a name with dollar signs."""

    def render(block: Block) -> str:
        if isinstance(block, Table):
            return block.html()
        if isinstance(block, str):
            return f"<p>{_escape(block)}</p>"
        return '<pre style="white-space: pre-wrap">' + "\n".join(map(_escape, block)) + "</pre>"

    body = "".join(render(block) for block in blocks if block)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def number(value: float, digits: int = 4) -> str:
    """`digits` significant digits, with an exponent only for the very large and the very small."""
    if 10**digits <= abs(rounded := float(f"{value:.{digits}g}")) < 1e6:
        return f"{value if abs(value) < 1e6 else rounded:.0f}"
    return f"{value:.{digits}g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def format_rounded_up(value: float, digits: int = 4) -> str:
    """As `number`, but rounded up, so that what is printed is still a bound."""
    return number(float(Context(digits, ROUND_CEILING).plus(Decimal(repr(float(value))))), digits)


def format_rounded_down(value: float, digits: int = 3) -> str:
    """As `number`, but rounded down, so that what is printed still holds."""
    return number(float(Context(digits, ROUND_FLOOR).plus(Decimal(repr(float(value))))), digits)


def radius(value: float) -> str:
    """A spectral radius, with enough decimals that a stable one never reads as 1."""
    if value >= 1000:
        return number(value)
    decimals = 4 if value >= 1 else max(4, 1 - math.floor(math.log10(1 - value)))
    return f"{value:.{decimals}f}"


def loss(ratio: float) -> str:
    """A cost ratio as the per cent lost."""
    percent = 100 * (ratio - 1)
    if percent == math.inf:
        return "inf"
    if 0 < percent < 0.005:
        return "<0.01%"
    return f"{percent:.{2 if percent < 1 else 1}f}%" if percent < 100 else f"{number(percent, 3)}%"


def loss_bound(share: float) -> str:
    """A bound on the share lost, in per cent as `loss` shows it, but rounded up."""
    percent = 100 * share
    if not percent < math.inf:
        return "none"
    if percent < 0.01:
        return "<0.01%"
    if percent >= 100:
        return f"{format_rounded_up(percent, 3)}%"
    decimals = 2 if percent < 1 else 1
    return f"{math.ceil(percent * 10**decimals) / 10**decimals:.{decimals}f}%"


def gain_lines(
    gain: Array,
    label: str = "K",
    rows: Sequence[str] = (),
    columns: Sequence[str] = (),
    most: int = 6,
) -> list[str]:
    """A gain in brackets or under its signals' names, or a pointer if it would fill the screen."""
    cells = [[number(entry, 6) for entry in row] for row in gain.tolist()]
    width = max(len(cell) for row in cells for cell in row)
    if len(cells) > most or len(label) + 5 + (width + 2) * gain.shape[1] > 2 * WIDTH:
        return [f"{label} is {gain.shape[0]} x {gain.shape[1]}: see .gain, --json or --save-gain."]
    if not columns:
        lines = ["[" + "  ".join(cell.rjust(width) for cell in row) + "]" for row in cells]
        return [f"{label} = {lines[0]}", *(" " * (len(label) + 3) + line for line in lines[1:])]
    indent, heads = " " * (len(label) - len(label.lstrip()) + 2), _shorten_names(columns, 16)
    for size in range(len(heads), 0, -1):  # as many columns side by side as fit
        lines = []
        for part in chunks(len(heads), size):
            named = [[name, *row[part]] for name, row in zip(rows, cells, strict=True)]
            lines += Table(["", *heads[part]], named).text().splitlines()
        if len(indent) + max(map(len, lines)) <= WIDTH:
            break
    return [f"{label} =", *(indent + line for line in lines)]


def _shorten_names(names: Sequence[str], width: int) -> list[str]:
    """Short names if those tell the rows apart, and otherwise long ones."""
    short = shorten_apart(names, width)
    return short if len(set(short)) == len(set(names)) else [shorten(name, 80) for name in names]


def _escape(text: str) -> str:
    return html.escape(printable(text))
