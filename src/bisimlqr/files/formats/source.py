"""Opening a user's file, with errors that name it."""

import contextlib
import os
import stat
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

from bisimlqr._support.text import printable, quote
from bisimlqr.errors import BisimLQRError, FileFormatError, InvalidOptionError
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike


@contextlib.contextmanager
def naming_file(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any complaint about it."""
    if not isinstance(path, str | os.PathLike):
        raise InvalidOptionError(f"Expected the path of a file, not a {type(path).__name__}.")
    name = printable(os.fspath(path))
    if "\0" in os.fspath(path):
        raise FileFormatError(f"{name}: A path cannot hold a null character.")
    try:
        yield
    except BisimLQRError as error:
        raise type(error)(f"{name}: {error}") from error.__cause__
    except OSError as error:
        raise FileFormatError(f"{name}: {error.strerror or error}.") from error


@contextlib.contextmanager
def report_damage(kind: str) -> Iterator[None]:
    """Report as damage whatever a binary parser raises, since none documents its errors."""
    try:
        yield
    except BisimLQRError:
        raise
    except Exception as error:
        raise damaged_file_error(kind) from error


def damaged_file_error(kind: str) -> FileFormatError:
    """The error for a binary file that breaks the rules of its format."""
    return FileFormatError(f"This is not a whole {kind} file: it may be damaged. Save it again.")


def extension(path: PathLike, known: Collection[str]) -> str:
    """The extension in lower case, which alone decides the format."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        cause = f"The extension {quote(suffix)} will not do" if suffix else "It has no extension"
        hint = " Save the sheet as CSV." if suffix in (".xls", ".xlsx", ".ods") else ""
        raise FileFormatError(f"{cause}. Use one of {', '.join(known)}.{hint}")
    return suffix


def open_regular(path: PathLike) -> BinaryIO:
    """Open a regular file that is not empty."""
    status = Path(path).stat()
    if not stat.S_ISREG(status.st_mode):  # a pipe or a device might never end
        raise FileFormatError("This is a folder or a device, not a file.")
    if status.st_size == 0:
        raise FileFormatError("The file is empty.")
    return Path(path).open("rb")


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """The content of a regular file that is neither empty nor too large."""
    with open_regular(path) as file:
        if os.fstat(file.fileno()).st_size > max_bytes:
            raise FileFormatError(
                f"The file is larger than the limit of {max_bytes / limits.MB:,g} MB for its "
                "format. Save only what is needed."
            )
        return file.read()
