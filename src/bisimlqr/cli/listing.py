"""``bisimlqr list``."""

import sys
import unicodedata
from typing import Any

from bisimlqr._support.tables import as_text
from bisimlqr.cli.console import say, show, show_json
from bisimlqr.errors import PluginError
from bisimlqr.registry import Component, available, describe

_SIGNS = str.maketrans(
    {
        "−": "-",
        "–": "-",
        "←": "<-",
        "·": "*",
        "‖": "||",
        "∇": "grad ",
        "⊗": "kron",
        "ᵀ": "'",
        "ᵗ": "^t",
        "Σ": "sum_",
        "ᵢ": "_i",
        "ⱼ": "_j",
    }
)


def list_implementations(*, json: bool = False) -> int:
    """Show every implementation, with its summary, its options and where it came from.

    Parameters
    ----------
    json
        Print the list as JSON.
    """
    found: dict[str, list[dict[str, Any]]] = {}
    status = 0
    for interface in sorted(Component.__subclasses__(), key=lambda cls: cls.__name__):
        entries = found[interface.__name__] = []
        for name in available(interface):
            try:
                entries.append(describe(interface, name))
            except PluginError as clash:  # the rest of the list is what helps to resolve it
                say(f"error: {clash}")
                status = 2
    if json:
        show_json(found)
    else:
        show(as_text([name, *_format_entries(entries)] for name, entries in found.items()))
    return status


def _format_entries(entries: list[dict[str, Any]]) -> list[str]:
    lines = []
    for entry in entries:
        lines += [
            f"  {entry['name']} ({entry['origin']})",
            f"      {_transliterate(entry['summary'])}",
        ]
        if entry["options"]:
            options = ", ".join(f"{key}={value}" for key, value in entry["options"].items())
            lines.append(f"      options: {options}")
    return lines


def _transliterate(text: str) -> str:
    """Mathematics in plain letters, where the console has no others."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        plain = unicodedata.normalize("NFKD", text.translate(_SIGNS))
        return "".join(
            char if char.isascii() else unicodedata.name(char, "?").split()[-1].lower()
            for char in plain
        )
    return text
