"""Wording shared by messages, tables and pictures."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence

_MOST_KNOWN = 50
_ALSO_LIKELY = 0.84  # a likeness at which a second guess is worth naming
_WORD = re.compile(r"[\W_]*(?:[A-Z]*[a-z]+|[^\W_a-z]+)")  # with the marks before it
_DIRECTION_MARKS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """Spell out the characters with which a user's text could steer a terminal or a page."""
    return "".join(
        repr(char)[1:-1]
        if unicodedata.category(char) in {"Cc", "Cs", "Zl", "Zp"} or char in _DIRECTION_MARKS
        else char
        for char in text
    )


def shorten(text: str, width: int) -> str:
    """Make `text` printable and cut its middle, since names tend to differ at their ends."""
    text = printable(text)
    if len(text) <= width:
        return text
    head = (width - 3) // 2
    return f"{text[:head]}...{text[head + 3 - width :]}"


def shorten_apart(names: Sequence[str], width: int) -> list[str]:
    """`shorten` each name. Where two would then read alike, cut the words that they share instead.

    Examples
    --------
    >>> shorten_apart(["trim_at_sea_level_fore_slow", "trim_at_sea_level_aft_slow"], 12)
    ['trim...fore', 'trim...aft']
    """
    labels = {name: shorten(name, width) for name in names}
    families: dict[str, list[str]] = {}
    for name, label in labels.items():
        families.setdefault(label[: (width - 3) // 2], []).append(name)
    for family in families.values():
        if len({labels[name] for name in family}) < len(family):
            shared = set.intersection(*(set(_WORD.findall(name)[1:]) for name in family))
            labels |= {name: shorten(_elide_words(name, shared), width) for name in family}
    return [labels[name] for name in names]


def _elide_words(name: str, words: set[str]) -> str:
    """The name with dots in place of each run of these words."""
    runs = itertools.groupby(_WORD.findall(name), words.__contains__)
    return "...".join("".join(run).lstrip(" _") for dropped, run in runs if not dropped)


def quote(name: str) -> str:
    """A user's word as it stands in a message."""
    return f"'{shorten(name, 80)}'"


def listing(names: Sequence[str], most: int = 5) -> str:
    """Quote the first few names and count the rest."""
    words = [quote(name) for name in names[:most]]
    if len(names) > most:
        words.append(f"{len(names) - most} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(number: int, noun: str, plural: str = "") -> str:
    """A number with its noun, such as ``1 task`` or ``1,200 tasks``."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The sentences that follow an unknown word: the nearest known ones, then all of them."""
    names = list(known)
    spellings = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(word.lower()[:80], spellings, 2, _ALSO_LIKELY)
    nearest = nearest or difflib.get_close_matches(word.lower()[:80], spellings, 1)
    guesses = " or ".join(quote(spellings[one]) for one in nearest)
    guess = f"Did you mean {guesses}? " if nearest else ""
    shown = [shorten(name, 80) for name in names[:_MOST_KNOWN]]
    more = f" and {len(names) - len(shown):,} more" if len(names) > len(shown) else ""
    return f"{guess}Known: {', '.join(shown) or 'none'}{more}."


def install_hint(extra: str) -> str:
    """The sentence that tells how to get an optional dependency."""
    return (
        f'Install the extra bisimlqr[{extra}]: run pip install ".[{extra}]" '
        "in a checkout of bisimlqr."
    )
