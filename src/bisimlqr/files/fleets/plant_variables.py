"""Which two variables of a workspace are the fleet's A and B."""

import enum
import math
import re
import shlex
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.text import listing, quote, shorten
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.options import Options
from bisimlqr.files.fleets.sampled_pairs import SampledPairs
from bisimlqr.files.fleets.scopes import Field, Scope, analogous_names, arrays_in, first_array
from bisimlqr.files.formats.variables import Cells, Unread, listed

_MOST_LISTED = 12
_MOST_BY_SHAPE = 100  # variables in one scope, beyond which shapes single out nothing
_TEXTBOOK_PAIRS = {"F": "G", "Phi": "Gamma"}
_OTHER_MATRICES = re.compile(r"[CDEKLNPQRScdekqr](_.*|\d*)|[sS]igma.*")
_OTHER_SYSTEMS = ("ss", "idss", "uss", "genss", "tf", "zpk")


class Rank(enum.IntEnum):
    """How surely a pair is the fleet. Only the surest kind in a file competes."""

    PLAIN = 0  # A and B, loose or in a struct of the workspace
    NAMED = 1  # such as A_lon and B_lon, a deeper struct, or a system
    NUMBERS = 2  # A and B of one state, which may as well be an area and a damping
    SHAPED = 3  # a square matrix and one with as many rows
    PARAMETERS = 4  # a and b of one state


class Candidate(NamedTuple):
    """A pair that could be the fleet."""

    A: Field
    B: Field
    rank: Rank = Rank.PLAIN

    def as_options(self) -> str:
        """The exact option that chooses it, and its shapes."""
        (scope, a), b = self.A, self.B.key
        if (a, b) == ("A", "B") or (scope.path and (a, b) == ("a", "b") and "A" not in scope.table):
            option = f"--variable {_as_argument(scope.path or 'A')}"
        else:
            option = f"--A {_as_argument(self.A.path)} --B {_as_argument(self.B.path)}"
        return f"{option} (A is {_shape_text(self.A.value)}, B is {_shape_text(self.B.value)})"


def choose(top: Scope, options: Options, copies: SampledPairs) -> Candidate:
    """The pair that the options name, or else the only one that the file leaves open."""
    scope = _find_scope(top, options.variable)
    if options.A or options.B:
        return _pair_of_options(scope, options)
    found = [pair for inner in scope.walk() for pair in _pairs(inner, scope)]
    if options.variable:
        found = [p for p in found if p.A.scope is scope and p.rank is Rank.PLAIN] or found
    if options.variable == "A" and scope is top:
        found = [pair for pair in found if pair.A.path.upper() == "A"]
    if not found:
        raise _no_fleet_error(scope)
    rank = min(pair.rank for pair in found)
    first, *rest = _drop_duplicates([pair for pair in found if pair.rank == rank], copies, options)
    if rest:
        alike = set(map(_size, (first, *rest)))
        message = (
            f"The fleet could be in several places. Choose one: {_format_choices([first, *rest])}."
        )
        if alike == {(1, _shape_text(first.B.value))}:
            message += " If each is one plant of a fleet, join them: cat(3, A1, A2), or {G1, G2}."
        raise FileFormatError(message)
    home = first.A.scope
    where = listing([home.path] if home.is_system else [first.A.path, first.B.path])
    if rank >= Rank.SHAPED:
        options.remarks.warnings.append(
            f"{where} are taken for A and B, only because nothing else in the file has their "
            "shapes. Confirm that with --A and --B."
        )
    elif rank is Rank.NAMED or first.A.key.upper() != "A":
        options.remarks.notes.append(f"The fleet is taken from {where}: nothing else can be one.")
    passed_over = (pair for pair in found if rank < pair.rank <= Rank.NAMED)
    if larger := [pair for pair in passed_over if _n_tasks(pair) > _n_tasks(first)]:
        options.remarks.warnings.append(
            f"{where} are read, but the file holds a larger fleet too: {_format_choices(larger)}."
        )
    return first


def is_twin(pair: Candidate, system: Scope) -> bool:
    """Whether a system has the very same A and B."""
    return _equal(pair.A, Field(system, "A")) and _equal(pair.B, Field(system, "B"))


def unread_systems(scope: Scope) -> list[tuple[str, str, str]]:
    """The systems that cannot be read: the variable, the index in it such as ``{2}``, the class."""
    found = []
    for inner in scope.walk():
        for key, value in inner.table.items():
            for k, item in enumerate(listed(value)):
                if isinstance(item, Unread) and item.kind in _OTHER_SYSTEMS:
                    place = f"{{{k + 1}}}" if type(value) is Cells else ""
                    found.append((inner.name(key), place, item.kind))
    return found


def _find_scope(top: Scope, variable: str | None) -> Scope:
    if variable is None or (variable == "A" and not ("A" in top.table and top.inner("A"))):
        return top
    field = top.locate(variable, "--variable")
    if inner := field.scope.inner(field.key):
        return inner
    if any(isinstance(item, Unread) for item in listed(field.value)):
        raise _no_fleet_error(Scope({field.path: field.value}))
    raise InvalidOptionError(
        f"--variable {quote(variable)} is no struct or system. Name a matrix with --A or --B."
    )


def _pair_of_options(scope: Scope, options: Options) -> Candidate:
    """The pair that --A and --B name. One is enough, if the other matrix is named alike."""
    A = scope.locate(options.A, "--A") if options.A else None
    B = scope.locate(options.B, "--B") if options.B else None
    if A and B:
        return Candidate(A, B)
    given = A or B
    assert given
    table = given.scope.table
    alike = [
        key
        for key in table
        if (key in _names_of_B(given.key) if A else given.key in _names_of_B(key))
    ]
    missing = "B" if A else "A"
    other = Field(given.scope, alike[0] if len(alike) == 1 else missing)
    if other.key in table:
        return Candidate(given, other) if A else Candidate(other, given)
    raise InvalidOptionError(f"Say which variable goes with {quote(given.path)}, with --{missing}.")


def _pairs(scope: Scope, root: Scope) -> Iterator[Candidate]:
    """Each pair in `scope` that could be A and B, for a search that began at `root`."""
    table = scope.table
    if scope.is_system:
        if arrays_in(table["B"]):  # which is empty in a static gain
            rank = Rank.PLAIN if scope is root else Rank.NAMED
            yield Candidate(Field(scope, "A"), Field(scope, "B"), rank)
        return
    named = [(a, b) for a in table for b in _names_of_B(a) if b in table]
    if "B" in table and "A" not in table:  # as in A1, A2 and one B for all
        named += [(a, "B") for a in table if a[0:1] == "A" and a not in dict(named)]
    mixed = ("A", "b"), ("a", "B")
    named += [(a, b) for a, b in mixed if table.keys() & {"A", "a", "B", "b"} == {a, b}]
    shallow = scope is root or scope.outer is root
    for a, b in named:
        plain = a.upper() == "A"
        # A misfit under the plain names is a mistake to explain, and elsewhere a sign of no fleet.
        n_states = _n_states(table[a], table[b])
        if not n_states and not (plain and shallow and (a + b) != "ab" and not scope.inner(a)):
            continue
        rank = Rank.PLAIN if plain and shallow else Rank.NAMED
        if n_states == 1 and (a.islower() or sum(X.size for X in arrays_in(table[a])) == 1):
            rank = Rank.NUMBERS if a == "A" else Rank.PARAMETERS
        yield Candidate(Field(scope, a), Field(scope, b), rank)
    free = [key for key in table if not _OTHER_MATRICES.fullmatch(key)]
    for a in free if len(free) <= _MOST_BY_SHAPE else ():
        for b in free if _n_states(table[a], table[a]) > 1 else ():
            if a != b and (a, b) not in named and _n_states(table[a], table[b]):
                yield Candidate(Field(scope, a), Field(scope, b), Rank.SHAPED)


def _names_of_B(name: str) -> list[str]:
    """The names of a B that would go with an A of this name."""
    textbook = [b + name[len(a) :] for a, b in _TEXTBOOK_PAIRS.items() if name.startswith(a)]
    return analogous_names(name, "A", "B") + textbook


def _n_states(A: Any, B: Any) -> int:
    """The number of states, if the shapes suit an A and a B with either task axis; or else 0."""
    if (A := first_array(A)) is None or (B := first_array(B)) is None:
        return 0
    a, b = np.atleast_2d(A).shape, np.atleast_1d(B).shape
    if a[0] == a[1] == b[0] and (a[2:] == b[2:] or not (a[2:] and b[2:])):  # pages
        return int(a[0])
    if max(len(a), len(b)) > 2 and a[-1] == a[-2] and a[-1] in b[-2:]:  # a stack
        return int(a[-1])
    return 0


def _drop_duplicates(
    pairs: list[Candidate], copies: SampledPairs, options: Options
) -> list[Candidate]:
    """The pairs without repeats. A sampled copy yields to its original, unless --discrete."""
    kept: list[Candidate] = []
    for pair in pairs:
        for k, other in enumerate(kept if len(pairs) <= _MOST_LISTED else ()):
            if _size(pair) != _size(other):
                continue
            if _equal(pair.A, other.A) and _equal(pair.B, other.B):
                kept[k] = pair if pair.A.scope.is_system else other  # which knows its time base
                break
            order = (pair, other), (other, pair)
            if both := next(((c, d) for c, d in order if copies.is_sampled(c.A, d.A)), None):
                kept[k] = both[options.continuous is False]
                break
        else:
            kept.append(pair)
    return kept


def _equal(first: Field, second: Field) -> bool:
    ours, theirs = arrays_in(first.value), arrays_in(second.value)
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def _size(pair: Candidate) -> tuple[int, str]:
    return _n_tasks(pair), _shape_text(pair.B.value)


def _n_tasks(pair: Candidate) -> int:
    n_states = _n_states(pair.A.value, pair.A.value) or 1
    return sum(math.prod(A.shape) for A in arrays_in(pair.A.value)) // n_states**2


def _shape_text(value: Any) -> str:
    if not (arrays := arrays_in(value)):
        return "not numbers"
    each = " x ".join(map(str, arrays[0].shape or (1,)))
    return f"{len(arrays):,} of {each}" if len(arrays) > 1 else each


def _format_choices(pairs: list[Candidate]) -> str:
    more = [f"{len(pairs) - _MOST_LISTED:,} more"] if len(pairs) > _MOST_LISTED else []
    return "; or ".join([*(pair.as_options() for pair in pairs[:_MOST_LISTED]), *more])


def _as_argument(path: str) -> str:
    return shlex.quote(shorten(path, 200))


def _no_fleet_error(scope: Scope) -> FileFormatError:
    if unread := unread_systems(scope):
        name, place, kind = unread[0]
        system = name + place if re.fullmatch(r"[\w.]{1,63}", name) else "sys"
        return FileFormatError(
            f"{quote(name + place)} is a system of the class {kind}, in a form that cannot be "
            "read. Export its matrices, in the same states for every plant: [A, B, ~, ~, Ts] = "
            f"ssdata({system}); save('fleet.mat', 'A', 'B', 'Ts')"
        )
    if static := [inner.path for inner in scope.walk() if inner.is_system]:
        return FileFormatError(
            f"{quote(static[0])} has no states or no inputs, so it is no plant. Save the plant."
        )
    causes = [
        f" {quote(inner.name(key))} {value.cause}"
        for inner in scope.walk()
        for key, value in inner.table.items()
        if isinstance(value, Unread) and value.cause
    ]
    return FileFormatError(
        f"{quote(scope.path) if scope.path else 'The file'} needs A and B, but holds "
        f"{listing(list(scope.table), most=_MOST_LISTED) or 'nothing'}. If two of these are the "
        f"matrices, name them with --A and --B.{''.join(causes[:1])}"
    )
