"""Whatever MATLAB or Octave saves under the extension .mat."""

from pathlib import Path

from bisimlqr.errors import FileFormatError
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.formats.isolation import decode_isolated
from bisimlqr.files.formats.octave import parse_octave
from bisimlqr.files.formats.source import open_regular
from bisimlqr.files.formats.text import read_text
from bisimlqr.files.formats.variables import Variables

_VERSIONS = (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")  # 5 to 7, and 7.3, in either byte order


def read_mat(path: PathLike) -> Variables:
    """Every variable of a MAT file of version 4 to 7.3, or of Octave's text format."""
    with open_regular(path) as file:
        head = file.read(4096)
    if head[124:128] not in _VERSIONS:
        if b"# name: " in head.replace(b"\0", b"").replace(b"%", b"#"):
            text, code_page = read_text(path, max_bytes=limits.BINARY_BYTES)
            return parse_octave(text, "cp1252" if code_page else "utf-8")
        if b"\0" not in head[:4] or head.startswith(b"\x1f\x8b"):  # version 4 has no other mark
            raise FileFormatError(
                "This is neither a MAT file nor Octave's text format; it may have been saved with "
                "-ascii, -binary, -hdf5 or -zip. Save it with save('-v7', 'file.mat')."
            )
    return decode_isolated(Path(path))
