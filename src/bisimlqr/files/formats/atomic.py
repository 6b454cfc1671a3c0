"""Writing a file so that it is either the old one or the new one, whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

from bisimlqr._support.text import printable
from bisimlqr.errors import FileFormatError

PathLike: TypeAlias = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Give a file that replaces `path` only if the block ends without an error."""
    with _temporary_file(path) as (draft, target):
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def check_writable(path: PathLike) -> None:
    """Raise now, before any long work, what `atomic_write` would raise afterwards."""
    with _temporary_file(path):
        pass


@contextlib.contextmanager
def _temporary_file(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """An empty file beside the target, where a rename is atomic, and the target itself."""
    refusal = f"Cannot write {printable(os.fspath(path))}"
    try:
        if _is_stream(Path(path)):
            raise FileFormatError(
                f"{refusal}: it is a stream that is open already, such as standard output. "
                "Name a file, or use --json."
            )
        target = Path(os.path.realpath(path))  # write through a link, not over it
        if target.exists() and not target.is_file():
            raise FileFormatError(f"{refusal}: it is a folder or a device, not a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise FileFormatError(f"{refusal}: it is read-only.")
        if not target.parent.is_dir():
            raise FileFormatError(f"{refusal}: its folder does not exist.")
        draft = target.with_name(f".bisimlqr-{secrets.token_hex(8)}.tmp")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileFormatError(f"{refusal}: {error.strerror or error}.") from error


def _is_stream(path: Path) -> bool:
    """Whether `path` is one of our open streams, behind which may lie a log that must stay."""
    try:
        status = path.stat()  # which raises for a loop of links
    except (FileNotFoundError, NotADirectoryError):
        return False
    for descriptor in 0, 1, 2:
        with contextlib.suppress(OSError):
            if os.path.samestat(status, os.fstat(descriptor)):
                return True
    descriptors = Path("/dev/fd").resolve()
    while path.is_symlink() and path.parent.resolve() != descriptors:
        path = path.parent / path.readlink()
    return path.parent.resolve() == descriptors
