"""The files that a command writes, none of which may replace one that it reads."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

from bisimlqr._support.text import quote
from bisimlqr.cli.console import say
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.formats.atomic import PathLike, check_writable
from bisimlqr.files.results.exports import check_gain_path

OUTPUT = Group("Output", sort_key=2)
Output = Annotated[Path | None, Parameter(group=OUTPUT)]
Float = Annotated[
    bool,
    Parameter(name="--float", group=OUTPUT, help="Let the C header compute in float, not double."),
]
Json = Annotated[bool, Parameter(group=OUTPUT)]


def gain_dtype(path: Path | None, single: bool, *, grouped: bool = False) -> str:
    """The dtype for `save_gain`, after checking now that the file can be written in it."""
    if path:
        check_gain_path(path, grouped=grouped, single=single)
    elif single:
        raise InvalidOptionError("--float has no effect without --save-gain FILE.h.")
    return "float32" if single else "float64"


def check_outputs(inputs: Iterable[PathLike | None], *outputs: Path | None) -> None:
    """Refuse, before the work starts, what cannot be written or would destroy another file."""
    taken = {_file_identity(path) for path in inputs if path}
    for path in filter(None, outputs):
        check_writable(path)
        if _file_identity(path) in taken:
            raise InvalidOptionError(
                f"{quote(str(path))} is the input or another output too. Choose another name."
            )
        taken.add(_file_identity(path))


@contextlib.contextmanager
def writing(writers: Mapping[Path | None, Callable[[Path], object]]) -> Iterator[None]:
    """Write each file that was asked for, and then let the block show the answer.

    The files come first, so that a closed pipe cannot cost them. The answer is shown regardless,
    and a header that is refused does not cost the other files.
    """
    refusals = []
    try:
        for path in filter(None, writers):
            try:
                writers[path](path)
            except InvalidOptionError as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]
    finally:
        yield
    for path in filter(None, writers):
        say(f"Wrote {path}")


def write_page(result: Any, path: Path) -> None:
    """`write_html`, whose import is slow."""
    from bisimlqr.report import write_html

    write_html(result, path)


def _file_identity(path: PathLike) -> object:
    """The same for every spelling of one file, through links and in either letter case."""
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return os.path.realpath(os.fspath(path).replace("\0", "")).casefold()
    return status.st_dev, status.st_ino or os.path.realpath(path)
