"""The constants and entries of a formula model: their order, their values, and their domain."""

import graphlib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index, finite
from bisimlqr._support.matrices import one_number
from bisimlqr._support.text import quote, shorten
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.enclosures.taylor import Taylor
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.models import formulas
from bisimlqr.models.formulas import Tree


class Entry(NamedTuple):
    """A number or a formula, and what a message calls it."""

    label: str
    tree: Tree


def entry_of(label: str, given: Any, names: Mapping[str, Tree]) -> Entry:
    """Parse a number, or a formula in these names."""
    if not isinstance(given, str):
        return Entry(label, one_number(label, given))
    label = f"{label} = {quote(given)}"
    try:
        return Entry(label, formulas.parsed(given, names))
    except InvalidTaskError as error:
        raise InvalidTaskError(f"{label}: {error}") from None


def unquoted(label: str, given: Any) -> Any:
    """A number or a list of numbers, with any text such as "0.5" or "pi/4" evaluated."""
    if isinstance(given, list | tuple):
        return [unquoted(label, one) for one in given]
    return Scope({}, {}).value(entry_of(label, given, {}), {}) if isinstance(given, str) else given


def names_used(given: Iterable[Any], constants: Mapping[str, Any]) -> set[str]:
    """The words that these nested lists of formulas use, directly or through constants."""
    used, pending = set[str](), list(given)
    while pending:
        one = pending.pop()
        if isinstance(one, list):
            pending += one
        elif isinstance(one, Mapping):
            pending += one.values()
        elif isinstance(one, str):
            new = set(formulas.tokens(one)) - used
            used |= new
            pending += [constants[name] for name in new if name in constants]
    return used


class Scope:
    """The parameters and constants that formulas may name.

    A constant that is a number is written into the trees. One that is a formula stays a name, and
    is in `derived`, after those that it uses.
    """

    def __init__(self, ranges: Ranges, constants: Mapping[str, Any]) -> None:
        if not isinstance(constants, Mapping):
            raise InvalidOptionError("constants must map each name to its number or formula.")
        for name in (*ranges, *constants):
            if not isinstance(name, str) or not re.fullmatch(formulas.NAME, name):
                raise InvalidOptionError(f"{quote(str(name))} cannot be a name in a formula.")
            if name in ranges and name in constants:
                raise InvalidOptionError(f"{quote(name)} is both a constant and a parameter.")
        self.ranges = ranges
        self.names: dict[str, Tree] = {name: name for name in (*constants, *ranges)}
        self.derived: dict[str, Entry] = {}
        for name in in_order_of_use(constants, "The constants are defined", quote):
            entry = entry_of(f"The constant {shorten(name, 80)}", constants[name], self.names)
            if isinstance(entry.tree, float) and math.isfinite(entry.tree):
                self.names[name] = entry.tree
            else:
                self.derived[name] = entry

    def values(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """The parameters, with the value of each derived constant."""
        known = dict(parameters)
        for name, entry in self.derived.items():
            known[name] = self.value(entry, known)
        return known

    def value(self, entry: Entry, known: Mapping[str, float]) -> float:
        """The value of an entry, given `values`; or an error that names it."""
        try:
            if math.isfinite(value := formulas.value_of(entry.tree, known)):
                return value
            cause = "overflows"
        except ZeroDivisionError:
            cause = "divides by zero"
        except (OverflowError, ValueError) as error:
            cause = "overflows" if isinstance(error, OverflowError) else "is undefined"
        raise InvalidTaskError(f"{entry.label} {cause}{self._where('at', entry.tree, known)}.")

    def enclosures(
        self, parameters: Mapping[str, Taylor], names: Iterable[str] | None = None
    ) -> dict[Any, Taylor]:
        """The parameters, with the Taylor model of each derived constant, or of those named."""
        known = dict(parameters)
        for name in self.derived if names is None else names:
            known[name] = formulas.enclosure_of(self.derived[name].tree, known)
        return known

    @np.errstate(all="ignore")
    def require_no_pole(self, entry: Entry) -> None:
        """Find a pole between any samples, by halving the boxes that have no enclosure."""
        ranges = self._inputs(entry.tree)[0]
        box = boxes.find_failure(
            ranges, lambda some: ~finite(self._interval(entry.tree, some, 1).T[:, None])
        )
        if box is not None:
            point = boxes.values_at(ranges, boxes.middles(box)[0][0])
            near = self._where("near", entry.tree, point)
            raise InvalidTaskError(f"{entry.label} divides by zero, or is undefined,{near}.")

    @np.errstate(all="ignore")
    def radicands(self, tree: Tree) -> list[Tree]:
        """The bases of those powers in a tree whose exponent is not exactly one whole number."""
        bases, everywhere = [], boxes.middles(boxes.whole(self.ranges))
        for base, exponent in formulas.powers_in(tree):
            known = self.enclosures(
                boxes.enclosed(self.ranges, *everywhere, 1), self._inputs(exponent)[1]
            )
            y = formulas.enclosure_of(exponent, known)
            if y.terms.size > 1 or y.radius.any() or y.terms.item() % 1:
                bases.append(base)
        return bases

    @np.errstate(all="ignore")
    def where_negative(self, tree: Tree) -> str | None:
        """Words for a point at which a tree is negative, if branch and bound finds one."""
        ranges = self._inputs(tree)[0]
        some = boxes.whole(ranges)
        for _ in range(boxes.DEEPEST * some.shape[1]):
            lower, upper = self._interval(tree, some, 2)
            if (upper < 0).any():
                point = boxes.middles(some[upper < 0])[0][0]
                return self._where("around", tree, boxes.values_at(ranges, point))
            lower = np.nan_to_num(lower, nan=-np.inf)
            some = some[np.argsort(lower)[: min(boxes.AT_ONCE, np.count_nonzero(lower < 0))]]
            if not len(some):
                break
            some = boxes.halved(some, boxes.depths(some).argmin(axis=1))
        return None

    def _interval(self, tree: Tree, some: Index, order: int) -> Array:
        """Lower and upper bounds of a tree, on boxes in the parameters that it depends on."""
        ranges, derived = self._inputs(tree)
        known = self.enclosures(boxes.enclosed(ranges, *boxes.middles(some), order), derived)
        value = formulas.enclosure_of(tree, known)
        return np.broadcast_to([value.lower.ravel(), value.upper.ravel()], (2, len(some)))

    def _inputs(self, tree: Tree) -> tuple[Ranges, list[str]]:
        """The parameters and the derived constants that a tree depends on."""
        names = formulas.names_in(tree)
        for name in reversed(self.derived):
            if name in names:
                names |= formulas.names_in(self.derived[name].tree)
        ranges = {name: self.ranges[name] for name in sorted(names & self.ranges.keys())}
        return ranges, [name for name in self.derived if name in names]

    def _where(self, word: str, tree: Tree, known: Mapping[str, float]) -> str:
        used = [f"{name} = {known[name]:.6g}" for name in self._inputs(tree)[0]]
        return f" {word} {', '.join(used)}" if used else ""


def in_order_of_use(
    defined: Mapping[str, Any], subject: str, label: Callable[[str], str]
) -> list[str]:
    """The names, each after those that its formula uses. The rest words the error for a cycle."""
    uses = {
        name: sorted(names_used([given], {}) & defined.keys()) for name, given in defined.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = shorten(", which needs ".join(map(label, reversed(error.args[1]))), 400)
        raise InvalidTaskError(f"{subject} in a cycle: {cycle}.") from None
