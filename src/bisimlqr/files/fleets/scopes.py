"""The structs of a workspace, reached by dotted paths that pass through arrays."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.text import quote, suggestion
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.formats.variables import Cells, System, Variables, is_absent


class Column(Cells):
    """One field of every struct in an array. It is None where a struct lacks the field."""


class Scope(NamedTuple):
    """The workspace, a struct, or an array of structs seen as one struct of `Column`s."""

    table: Variables
    path: str = ""
    outer: "Scope | None" = None

    @property
    def is_system(self) -> bool:
        """Whether the fields are those of ``ss`` objects."""
        return isinstance(self.table, System)

    def name(self, field: str) -> str:
        """The dotted path of a field of this scope."""
        return f"{self.path}.{field}" if self.path else field

    def inner(self, field: str) -> "Scope | None":
        """The scope in a field, if that holds structs or systems."""
        table = _table(self.table[field])
        return None if table is None else Scope(table, self.name(field), self)

    def walk(self) -> Iterator["Scope"]:
        """The scope itself, and all within it."""
        yield self
        for field in () if self.is_system else self.table:
            if inner := self.inner(field):
                yield from inner.walk()

    def chain(self) -> list["Scope"]:
        """The scopes from the workspace down to this one."""
        return [*self.outer.chain(), self] if self.outer else [self]

    def locate(self, path: str, flag: str) -> "Field":
        """The field at a path, which starts in this scope or in one around it."""
        head, *rest = [path] if path in self.table else path.split(".")
        scope = next((scope for scope in self.chain()[::-1] if head in scope.table), self)
        for word in rest:
            if not (inner := scope.inner(scope._require_field(head, flag))):
                raise InvalidOptionError(f"{flag}: {quote(scope.name(head))} is not a struct.")
            scope, head = inner, word
        return Field(scope, scope._require_field(head, flag))

    def _require_field(self, field: str, flag: str) -> str:
        if field not in self.table:
            raise InvalidOptionError(
                f"{flag} names {quote(field)}, which is not in "
                f"{quote(self.path) if self.path else 'the file'}. {suggestion(field, self.table)}"
            )
        return field


class Field(NamedTuple):
    """A variable, or a field of a struct."""

    scope: Scope
    key: str

    @property
    def path(self) -> str:
        """The dotted path, as an option spells it."""
        return self.scope.name(self.key)

    @property
    def value(self) -> Any:
        return self.scope.table[self.key]


def analogous_names(name: str, letter: str, other: str) -> list[str]:
    """The name with `other` in place of one `letter` at a time, as ``B_lon`` for ``A_lon``."""
    letters = {letter: other, letter.lower(): other.lower()}
    matches = re.finditer(f"{letter}|(?<![A-Za-z]){letter.lower()}", name)
    return [name[: at.start()] + letters[at[0]] + name[at.end() :] for at in matches]


def flatten(cells: Cells) -> Cells:
    """Cell arrays within a cell array, as one. The indices of the outer array come first."""
    items: list[Any] = []
    indices = []
    for item, index in zip(cells, cells.indices, strict=True):
        inner = flatten(item) if isinstance(item, Cells) else Cells([item], [()])
        items += inner
        indices += [index + within for within in inner.indices]
    return Cells(items, indices)


def arrays_in(value: Any) -> list[Any]:
    """The arrays of numbers that a value is, or holds in cells."""
    return list(_arrays(value))


def first_array(value: Any) -> Any:
    """The first of `arrays_in`, or None. It does not look at the rest."""
    return next(_arrays(value), None)


def _arrays(value: Any) -> Iterator[Any]:
    if isinstance(value, Cells):
        for item in value:
            yield from _arrays(item)
    elif isinstance(value, np.ndarray) and value.size:
        yield value


def _table(value: Any) -> Variables | None:
    """The fields of a struct, or the `Column`s of an array of structs; None for anything else."""
    if not isinstance(value, Cells):
        return value if isinstance(value, dict) else None
    cells = flatten(value)
    structs = [item for item in cells if not is_absent(item)]
    if not structs or not all(isinstance(item, dict) for item in structs):
        return None
    if len(cells) == 1:
        return _table(structs[0])
    # The structs of a cell array may differ in their fields, and in the case of a field.
    spellings = {field.lower(): field for struct in structs[::-1] for field in struct}
    fields = dict.fromkeys([*structs[0], *spellings.values()])
    table = System() if all(isinstance(item, System) for item in structs) else {}
    tables: list[Variables] = [{} if is_absent(item) else item for item in cells]
    for field in fields:
        twin = field.swapcase()
        values = (one.get(field, None if twin in fields else one.get(twin)) for one in tables)
        table[field] = Column(values, cells.indices)
    return table
