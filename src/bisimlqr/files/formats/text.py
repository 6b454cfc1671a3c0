"""Text as editors and spreadsheets save it, and the TOML or JSON in it."""

import codecs
import json
import re
from collections import Counter
from typing import Any

import numpy as np

from bisimlqr._support.text import quote, shorten
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.formats.source import naming_file, read_bytes

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
# Closing quotes are optional, so that an unclosed string is scanned once and not once per quote.
_JSON_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_TOML_STRING_OR_COMMENT = (
    rf'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{{0,5}}|{_JSON_STRING}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*"
)


def read_json(path: PathLike, *, max_bytes: int = limits.TEXT_BYTES) -> Any:
    """The content of a JSON file in any encoding. An error names the file."""
    with naming_file(path):
        return parse_json(read_text(path, max_bytes=max_bytes)[0])


def read_text(
    path: PathLike, encoding: str | None = None, *, max_bytes: int = limits.TEXT_BYTES
) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if its encoding had to be assumed."""
    data = read_bytes(path, max_bytes)
    notes = []
    marked = _detect_encoding(data)
    if encoding is not None:
        text = _decode(data, _check_encoding(encoding, marked))
    elif marked or _seems_utf8(data):
        text = _decode(data, marked or "utf-8")
    else:
        text = _decode(data, "cp1252")
        notes.append("Not UTF-8, so read as Windows-1252: if names look wrong, pass --encoding.")
    if "\0" in text:
        raise FileFormatError("This is not a text file. Check its extension, or export it again.")
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z
    return text.replace("\r\n", "\n").replace("\r", "\n"), notes


def parse_json(text: str, *, fleet: bool = False) -> Any:
    """JSON, in which a repeated key is an error. A `fleet` is first held to the limits."""
    bare = re.sub(_JSON_STRING, "", text)
    _check_brackets(bare)
    if fleet:
        _check_size(bare)
    try:
        return json.loads(text, object_pairs_hook=_reject_duplicate_keys)
    except FileFormatError:
        raise
    except ValueError as error:
        raise _syntax_error("JSON", error, text) from None


def parse_toml(text: str) -> dict[str, Any]:
    """The content of a TOML task file, which is held to the limits before it is parsed."""
    import tomllib

    bare = re.sub(_TOML_STRING_OR_COMMENT, "", text)
    _check_brackets(bare)
    _check_size(bare)
    if dotted_key := re.search(rf"(?:\.[\w \t-]*+){{{limits.NESTING}}}", bare):
        limits.check_nesting(dotted_key[0].count(".") + 1)
    if re.search(r"(?<!\w)\w{1000}", bare):  # tomllib spends over 100 bytes on each digit
        raise FileFormatError("A number or a key has 1,000 characters or more. Shorten it.")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise _syntax_error("TOML", error, text) from None


def _detect_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 show."""
    for name in _UNICODE:
        if data.startswith("\ufeff".encode(name)):
            return name
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return None


def _check_encoding(encoding: str, marked: str | None) -> str:
    try:
        "".encode(encoding)  # unlike a look-up, this refuses codecs such as zlib
        family = codecs.lookup(encoding).name.removesuffix("-sig")
    except (LookupError, TypeError, ValueError):
        raise InvalidOptionError(
            f"--encoding {quote(str(encoding))} is unknown. Try utf-8, cp1252 or cp1251."
        ) from None
    if marked and not marked.startswith(family):
        raise InvalidOptionError(f"The file is marked as {marked}. Leave out --encoding.")
    return marked or encoding


def _seems_utf8(data: bytes) -> bool:
    """Whether this is UTF-8, even with a stray byte: that deserves an error, not a code page."""
    return data.isascii() or not data.decode(errors="ignore").isascii()


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise FileFormatError(
            f"Line {line} is not {encoding} text. Save the file as UTF-8, or pass --encoding."
        ) from None


def _check_brackets(bare: str) -> None:
    """Refuse brackets that nest too deeply, before a parser recurses into them."""
    others = bytes(set(range(256)) - set(b"[{]}"))
    steps = bare.encode(errors="ignore").translate(
        bytes.maketrans(b"[{]}", b"\1\1\xff\xff"), others
    )
    # One byte is enough: the depth passes the limit long before it wraps around.
    limits.check_nesting(int(np.frombuffer(steps, np.int8).cumsum(dtype=np.int8).max(initial=0)))


def _check_size(bare: str) -> None:
    """Count tables and commas, since parsing a file far over the limits would take a minute."""
    tables = bare.count("{") + len(
        re.findall(r"(?m)^[ \t]*+\[\[[ \t]*+(?:[tT]\w++)?[ \t]*+\]\]", bare)
    )
    for count, limit, what in (
        (tables, limits.TASKS, "tasks"),
        (bare.count(","), limits.ENTRIES, "entries"),
    ):
        if count > 1.1 * limit:  # a nearer count is left to the exact check
            raise limits.too_large_error(f"about {count:,} {what}", limit)


def _reject_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise FileFormatError(f"The key {quote(key)} appears twice in one object. Keep one.")
    return table


def _syntax_error(kind: str, error: ValueError, text: str) -> FileFormatError:
    message = f"This is not valid {kind}: {shorten(str(error), 160)}."
    if found := re.search(r"line (\d+),? column \d+[^']*$", str(error)):
        number = int(found[1])
        line = "".join(text.split("\n", number)[number - 1 : number]).strip()
        message += f" The line reads {quote(line[:10_000])}."
        if "\u00a0" in line:
            message += " It has a no-break space: type a plain one."
        if re.search(r"\[[^\"']*[\d.] *(;| -?\d)", line[:1000]):
            message += " Write a matrix as a list of rows, such as [[1, 2], [3, 4]]."
        elif kind == "TOML" and _lacks_quotes(str(error), line[:1000]):
            message += ' Put a formula or a word in quotes, such as "-k/m".'
    return FileFormatError(message)


def _lacks_quotes(complaint: str, line: str) -> bool:
    """Whether a value failed to parse on a line with an operator, or a word that is not a key."""
    in_value = complaint.startswith(("Invalid value", "Unclosed", "Expected newline"))
    bare = re.sub(_TOML_STRING_OR_COMMENT, "", line)
    return in_value and bool(re.search(r"[*/^(]|\b[^\W\d]\w*+(?! *=)", bare))
