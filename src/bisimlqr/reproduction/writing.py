"""Everything that a reproduction leaves in its folder."""

from collections.abc import Mapping
from pathlib import Path

from bisimlqr._support.tables import Block, Table
from bisimlqr._support.text import printable
from bisimlqr._support.version import __version__
from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats.atomic import atomic_write, check_writable
from bisimlqr.files.results.documents import numbers, strict_json
from bisimlqr.report.figures import save_figure
from bisimlqr.reproduction import comparison
from bisimlqr.reproduction.pictures import PICTURES, draw
from bisimlqr.reproduction.studies import MEASURES, Result

FILES = (*(f"{name}.png" for name in PICTURES), "results.md", "results.json")


def prepare(folder: Path) -> None:
    """Make the folder, and refuse now whatever could not be written afterwards."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileFormatError(
            f"Cannot make the folder {printable(str(folder))}: {error.strerror}."
        ) from error
    for name in FILES:
        check_writable(folder / name)


def summary(results: Mapping[str, Result], seed: int) -> list[Block]:
    """The tables, with the words that explain them."""
    return [
        f"The paper's figures beside ours, from seed {seed} with bisimlqr {__version__}:",
        comparison.claims(results),
        comparison.EXPLANATION,
        "The largest per-task value of each measure at the last iterate, as a median over fleets:",
        comparison.measures(results),
        "How the runs of policy gradient ended:",
        comparison.outcomes(results),
    ]


def write(folder: Path, results: Mapping[str, Result], seed: int) -> None:
    """The pictures, the tables as Markdown, and the numbers behind them as JSON."""
    for name in PICTURES:
        save_figure(draw(name, results), folder / f"{name}.png")
    blocks = (b.markdown() if isinstance(b, Table) else str(b) for b in summary(results, seed))
    data = {
        key: {
            "iterates": result.iterates,
            **{name: numbers(result.finished(name)) for name in ("steps", "gaps", *MEASURES)},
        }
        for key, result in results.items()
    }
    texts = {"results.md": "\n\n".join(blocks) + "\n", "results.json": strict_json(data)}
    for name, text in texts.items():
        with atomic_write(folder / name) as file:
            file.write(text.encode())
