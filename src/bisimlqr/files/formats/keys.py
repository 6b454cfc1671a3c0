"""Keys, columns and variables, in whatever letter case they were typed."""

from collections.abc import Collection, Mapping
from typing import Any

from bisimlqr._support.text import quote, suggestion
from bisimlqr.errors import FileFormatError


def spelling(word: str, known: Collection[str]) -> str | None:
    """The known key that `word` stands for. Case counts only between keys such as M and m."""
    word = word.strip()
    if word in known:
        return word
    matches = [key for key in known if key.casefold() == word.casefold()]
    return matches[0] if len(matches) == 1 else None


def known_keys(
    table: object, known: Collection[str], place: str, aliases: Collection[str] = ()
) -> dict[str, Any]:
    """The entries of a table under their proper spellings. A null counts as absent.

    `aliases` are accepted too, but never suggested.
    """
    if not isinstance(table, Mapping):
        raise FileFormatError(f"Expected keys with values in {place}, such as {', '.join(known)}.")
    written: dict[str, str] = {}
    for word in table:
        key = spelling(word, [*known, *aliases])
        if key is None:
            raise FileFormatError(
                f"Unknown key {quote(word)} in {place}. {suggestion(word, known)}"
            )
        if key in written:
            raise FileFormatError(
                f"{quote(written[key])} and {quote(word)} in {place} are the same key. Keep one."
            )
        written[key] = word
    return {key: table[word] for key, word in written.items() if table[word] is not None}
