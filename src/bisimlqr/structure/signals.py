"""The names of states and inputs, and choosing signals by name."""

import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, cast

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import counted, listing, quote, suggestion
from bisimlqr.errors import InvalidOptionError, InvalidTaskError

Names: TypeAlias = tuple[str, ...]
Choice: TypeAlias = str | int | Iterable[str | int]
"""Names, spans such as ``"x1:x4"``, or indices from 0. One string may list several, with commas."""

NUMBERED = re.compile(r"[xuy]\[(\d+)\]")  # the labels that python-control gives by default
_LETTERS = {"state": "x", "input": "u", "output": "y", "sensor": "y", "tracked": "r"}


class Signals:
    """The sizes and names that a task and a fleet both give, from fields that both have."""

    __slots__ = ()

    B: Array
    _C: Array | None
    _state_names: Names | None
    _input_names: Names | None
    _output_names: Names | None

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return int(self.B.shape[-2])

    @property
    def n_inputs(self) -> int:
        """The number of inputs, m."""
        return int(self.B.shape[-1])

    @property
    def n_outputs(self) -> int:
        """The number of signals that the gain acts on, p. A gain is m × p."""
        return self.n_states if self._C is None else int(self._C.shape[-2])

    @property
    def state_names(self) -> Names:
        """What each state is called. A fleet has the names of its first task that gives any."""
        return self._state_names or default_names("state", self.n_states)

    @property
    def input_names(self) -> Names:
        """What each input is called."""
        return self._input_names or default_names("input", self.n_inputs)

    @property
    def output_names(self) -> Names:
        """What each column of a gain acts on."""
        plain = self.state_names if self._C is None else default_names("output", self.n_outputs)
        return self._output_names or plain


def default_names(kind: str, size: int) -> Names:
    """x1, x2, … for the `kind` "state", and likewise with u and y."""
    return tuple(f"{_LETTERS[kind]}{k + 1}" for k in range(size))


def checked_names(kind: str, value: Any, size: int) -> Names | None:
    """One distinct name for each signal, or None for the defaults."""
    if value is None:
        return None
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if len(names) != size or not all(isinstance(name, str) and name for name in names):
        raise InvalidTaskError(
            f"{kind}_names must be a list of {counted(size, 'name')}, one for each {kind}."
        )
    if twice := [name for name, uses in Counter(names).items() if uses > 1]:
        raise InvalidTaskError(f"{kind}_names has {listing(twice)} more than once.")
    return None if tuple(names) == default_names(kind, size) else tuple(map(str, names))


def mended_names(kind: str, names: Sequence[str]) -> Names:
    """Distinct names for signals, from those of other software, which allows blanks and repeats."""
    names = [name.strip() for name in names]
    uses, defaults = Counter(names), default_names(kind, len(names))
    return tuple(
        name if name and uses[name] == 1 else f"{name} ({default})" if name else default
        for name, default in zip(names, defaults, strict=True)
    )


def common_names(kind: str, each: Sequence[Names | None], tasks: Sequence[str]) -> Names | None:
    """The first names that any task gives. A name at two different indices is an error."""
    named = next(filter(None, each), None)
    if named and all(map(NUMBERED.fullmatch, named)):  # a task without names has these in order
        in_order = tuple(sorted(named, key=lambda name: int(name[2:-1])))
        each = [names or in_order for names in each]
    owners = {names: task for names, task in zip(each[::-1], tasks[::-1], strict=True) if names}
    seen: dict[str, tuple[int, str]] = {}
    for names in filter(None, dict.fromkeys(each)):
        for index, name in enumerate(names):
            first, owner = seen.setdefault(name, (index, owners[names]))
            if first != index:
                raise InvalidTaskError(
                    f"{quote(name)} is {kind} {first + 1} of {quote(owner)}, but {kind} "
                    f"{index + 1} of {quote(owners[names])}. One gain needs the {kind}s of every "
                    "task in one order."
                )
    return named


def chosen_indices(kind: str, choice: Choice, names: Names, numbered: int = 0) -> list[int]:
    """The indices of the chosen signals, in the order given.

    x1, x2, … and indices from 0 work beside the names: for all signals, or the first `numbered`.
    """
    first = names[: numbered or None]
    known = {name: k for k, name in enumerate(default_names(kind.split()[0], len(first)))}
    if any(
        re.fullmatch(r"[xuy]\d+", name) and known.get(name) != k for k, name in enumerate(first)
    ):
        known = {}  # the names are x1 and x3, say, since x2 was left out
    known |= {name: k for k, name in enumerate(names)}

    def one(word: str) -> int:
        if word.strip() not in known:
            raise InvalidOptionError(
                f"There is no {kind} {quote(word.strip())}. {suggestion(word, names)}"
            )
        return known[word.strip()]

    def several(item: object) -> list[int]:
        if isinstance(item, str):
            if item.strip() in known or not {",", ":"} & set(item):
                return [one(item)]
            if "," in item:
                return [k for part in item.split(",") for k in several(part)]
            start, end = map(one, item.split(":", 1))
            return list(range(start, end + 1) if start <= end else range(start, end - 1, -1))
        whole = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        if whole and item in range(len(first)):
            return [int(cast(int, item))]
        raise InvalidOptionError(
            f"A {kind} is given by its name or by its index from 0 to {len(first) - 1}, "
            f"not by {item!r}."
        )

    items = choice if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    indices = [k for item in items for k in several(item)]
    if not indices:
        raise InvalidOptionError(f"Choose at least one {kind}.")
    if twice := [names[k] for k, uses in Counter(indices).items() if uses > 1]:
        raise InvalidOptionError(f"The {kind} {quote(twice[0])} is chosen twice.")
    return indices
