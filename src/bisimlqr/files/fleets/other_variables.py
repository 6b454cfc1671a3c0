"""Which variables beside A and B have a meaning, and which only look as if they had."""

import math
from typing import Any

import numpy as np

from bisimlqr._support.text import counted, quote
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row
from bisimlqr.files.fleets.plant_variables import Candidate, is_twin
from bisimlqr.files.fleets.scopes import Column, Field, Scope, analogous_names, arrays_in
from bisimlqr.files.fleets.task_axes import sizes_of
from bisimlqr.files.fleets.time_base import SAMPLE_TIMES
from bisimlqr.files.formats.variables import Cells, Variables, is_absent, listed
from bisimlqr.structure.signals import default_names, mended_names

_TEXTS = ("name", "names", "description")
_SIGNALS = {
    "state_names": ("statenames", "statename", "stname", "states"),
    "input_names": ("inputnames", "inputname", "inname", "inputs"),
    "output_names": ("outputnames", "outputname", "outname", "outputs"),
}
# Each key by its spellings, which are in lower case and without underscores.
_KEYS = {key.lower(): key for key in (*WEIGHTS, *SAMPLE_TIMES, "time", "importance", *_TEXTS)} | {
    word: key for key, words in _SIGNALS.items() for word in words
}
_ON_REQUEST = {
    "E": "has the shape of a descriptor matrix, as in E dx/dt = Ax + Bu",
    "N": "has the shape of a cross term, as in the cost 2 x'Nu",
}


def find_roles(pair: Candidate, options: Options, *, saved: bool) -> dict[str, Field]:
    """The variable for each role, such as Q or Ts. One in an inner struct beats an outer one."""
    home, roles = pair.A.scope, dict[str, Field]()
    twins = (scope for scope in home.chain()[0].walk() if scope.is_system and not home.is_system)
    for scope in (scope for scope in twins if is_twin(pair, scope)):  # made by ss(A, B, C, D)
        roles |= {key: field for key, field in _roles_in(scope, pair).items() if key in _SIGNALS}
        roles["twin"] = Field(scope, "A")
    for scope in home.chain():
        own = _roles_in(scope, pair)
        if scope is not home and "name" in own and not isinstance(own["name"].value, Column):
            del own["name"]  # the loop that filled a struct left it behind
        for key, field in own.items():
            outer, roles[key] = roles.get(key), field
            if outer and isinstance(field.value, Column) and any(map(is_absent, field.value)):
                roles |= {key: _with_default(field, outer.value), f"default {key}": outer}
    if home.is_system and arrays_in(home.table.get("E")):
        roles["E"] = Field(home, "E")
    for key in "CEN":
        if path := getattr(options, key) or (key if saved and key in home.table else None):
            roles[key] = home.locate(path, f"--{key}")
    if options.outputs and "C" not in roles:
        if not (C := _companion(pair.A, "A", "C")):
            raise InvalidOptionError(
                f"--outputs needs a C beside {quote(pair.A.path)}. Name its variable with --C."
            )
        roles["C"] = C
    if "C" in roles and (D := _companion(roles["C"], "C", "D")) and arrays_in(D.value):
        roles["D"] = D
    if "C" not in roles and not saved:
        roles.pop("output_names", None)
    return roles | {"A": pair.A, "B": pair.B}


def _companion(field: Field, letter: str, other: str) -> Field | None:
    """The C that is named like an A, or the D that is named like a C."""
    # Outputs are the same in continuous and in discrete time, so Ad often goes with a plain C.
    names = [*analogous_names(field.key, letter, other), other]
    return next((Field(field.scope, name) for name in names if name in field.scope.table), None)


def numbers_of_tasks(field: Field, rows: list[Row]) -> list[float] | None:
    """One number for each task: from as many, or from one for each step along an axis of a grid."""
    arrays = arrays_in(field.value)
    if not arrays or any(X.dtype.kind == "c" for X in arrays):
        return None
    values = np.concatenate([X.ravel(order="F") for X in arrays]).astype(float)
    indices = np.array([row.get("index", (k + 1,)) for k, row in enumerate(rows)]) - 1
    sizes = (indices.max(axis=0) + 1).tolist()
    if [size for size in arrays[0].shape if size > 1] == sizes:  # in either order of the tasks
        return list(arrays[0].reshape(sizes)[tuple(indices.T)].astype(float).tolist())
    if len(values) in (1, len(rows)):
        return list(np.broadcast_to(values, len(rows)).tolist())
    if sizes.count(len(values)) == 1:
        return list(values[indices[:, sizes.index(len(values))]].tolist())
    return None


def give_signal_names(rows: list[Row], roles: dict[str, Field]) -> None:
    """Give each row the names of its states and inputs, and drop those that cannot be such."""
    for key in [key for key in _SIGNALS if key in roles]:
        value, kind, used = roles[key].value, key.removesuffix("_names"), False
        one_each = isinstance(value, Column) and len(value) == len(rows)
        each = value if one_each else [value] * len(rows)
        for row, names in zip(rows, map(listed, each), strict=True):
            matrix = {"state": "A", "input": "B", "output": "C" if "C" in row else "A"}[kind]
            size = np.size(row.get(matrix, 0)) // sizes_of(row)[0]
            names = ["" if is_absent(name) else name for name in names]
            if len(names) == size and all(isinstance(name, str) for name in names):
                row[key], used = mended_names(kind, names), True
        if not used:
            del roles[key]


def give_trims(rows: list[Row], field: Field) -> bool:
    """Give each row its operating point, if the field is a struct of signals, or of x and u."""
    if not (trims := field.scope.inner(field.key)):
        return False
    first, columns = next((row for row in rows if "A" in row), rows[0]), {}
    (n, m), p = sizes_of(first), np.size(first.get("C", ())) // sizes_of(first)[0]
    signals = {
        key: first.get(f"{kind}_names") or default_names(kind, size)
        for key, kind, size in (("x", "state", n), ("u", "input", m), ("y", "output", p))
    }
    if not trims.table.keys() & set(signals).union(*signals.values()):
        return False
    for key, value in trims.table.items():
        is_signal = any(key in names for names in signals.values())
        names = signals[key] if key in signals and not is_signal else [key]
        for k, name in enumerate(names):
            if (values := _trim_values(value, k, len(names), rows)) is None:
                raise FileFormatError(
                    f"{quote(trims.name(key))} must hold {counted(len(names), 'number')} for each "
                    f"of the {len(rows):,} tasks, as a column each."
                )
            columns[name] = values
    for k, row in enumerate(rows):
        row["operating_point"] = {name: values[k] for name, values in columns.items()}
    return True


def _trim_values(value: Any, k: int, size: int, rows: list[Row]) -> list[float] | None:
    """Entry k of each task's vector, from an array of columns or from a cell for each task."""
    if isinstance(value, Cells):
        each = [np.full(size, np.nan) if is_absent(one) else np.ravel(one) for one in value]
        value = np.array(each).T if all(len(one) == size for one in each) else None
    if not isinstance(value, np.ndarray):
        return None
    value = value.reshape(size, 1) if value.size == size else value
    if size > 1 and value.shape[:1] != (size,):
        return None
    return numbers_of_tasks(Field(Scope({"": value[k] if size > 1 else value}), ""), rows)


def remark_on_weights(
    roles: dict[str, Field], matrices: Variables, options: Options, *, saved: bool
) -> None:
    """Note where each weight comes from, and warn of an R that may be something else."""
    used = []
    for key in (key for key in WEIGHTS if key in roles):
        if matrices.get(key) is None:
            options.remarks.notes.append(f"--{key} overrules the file's {key}.")
        elif key in options.set_by_limits and not saved:
            options.remarks.notes.append(f"The limits overrule the file's {key}.")
        else:
            used.append(key)
    if saved or not used:
        return
    sources = ", ".join(f"{key} from {quote(roles[key].path)}" for key in used)
    options.remarks.notes.append(f"Weights taken from the file's variables: {sources}.")
    if "R" in used and "Q" not in roles:
        options.remarks.warnings.append(
            f"{quote(roles['R'].path)} is taken for the weight R, but the file has no Q, so it may "
            "be something else, such as a resistance. Give --R to confirm or overrule it."
        )


def warn_of_unused(
    pair: Candidate, roles: dict[str, Field], first: Row, options: Options
) -> set[str]:
    """Warn of an unused E, N or delay. Return the paths that need no note as ignored variables."""
    home, mentioned = pair.A.scope, set()
    n, m = sizes_of(first)
    shapes = {"E": (n, n), "N": (n, m)}
    scopes = [scope for scope in home.chain() if not scope.is_system]
    suffix = pair.A.key[1:] if pair.A.key[0] in "Aa" else ""
    for key in (key for key in _ON_REQUEST if key not in roles):
        words = dict.fromkeys([key, key + suffix, *([key.lower()] if pair.A.key == "a" else [])])
        for field in [Field(one, word) for one in scopes for word in words if word in one.table]:
            arrays = arrays_in(field.value)
            # A script's N is more often a count than a cross term.
            if key == "N" and all(X.size == 1 and _is_count(X.item()) for X in arrays):
                mentioned.add(field.path)
            elif any(_would_change_result(key, X, shapes[key]) for X in arrays):
                mentioned.add(field.path)
                options.remarks.warnings.append(
                    f"{quote(field.path)} {_ON_REQUEST[key]}, but is not used. If it is one, "
                    f"pass --{key} {field.path}."
                )
    if "twin" in roles and "E" not in roles:
        twin = roles["twin"].scope
        if arrays_in(twin.table.get("E")) or any(listed(twin.table["delays"])):
            options.remarks.warnings.append(
                f"{quote(twin.path)} has the same A and B, and a descriptor matrix or a delay too, "
                f"which is not used. To read the whole system, pass --variable {twin.path}."
            )
    return mentioned


def _is_count(value: complex) -> bool:
    return value.real >= 0 and value.real % 1 == 0


def _would_change_result(key: str, X: Any, shape: tuple[int, int]) -> bool:
    """Whether X holds matrices of this shape, of which some differ from I (for E) or 0 (for N)."""
    neutral = np.eye(*shape) * (key == "E")
    if X.shape[:2] == shape and X.ndim > 2:
        X = np.moveaxis(X, (0, 1), (-2, -1))
    elif X.ndim < 2 and X.size == math.prod(shape):
        X = X.reshape(shape)
    return X.shape[-2:] == shape and not (X == neutral).all()


def _roles_in(scope: Scope, pair: Candidate) -> dict[str, Field]:
    known: dict[str, Field] = {}
    for word, value in scope.table.items():
        key = _KEYS.get(word.strip().lower().replace("_", ""))
        if key is None or not _suits_role(key, value) or (scope.is_system and key in SAMPLE_TIMES):
            continue
        # Beside A and B, a lower-case r is likelier a radius or a reference than a weight.
        lower_case = key != word and len(key) == 1
        if lower_case and not (scope is pair.A.scope and _is_lower_case_weight(pair, value)):
            continue
        if key in known and key in WEIGHTS and len(key) > 1:
            raise FileFormatError(
                f"{quote(known[key].path)} and {quote(scope.name(word))} are the same key. "
                "Keep one."
            )
        if key not in known or word == key:
            known[key] = Field(scope, word)
    return known


def _is_lower_case_weight(pair: Candidate, value: Any) -> bool:
    """Whether q or r is a weight: a or b is in lower case too, and its shape suits theirs."""
    sizes = {1}.union(*(X.shape for field in (pair.A, pair.B) for X in arrays_in(field.value)[:1]))
    sizes.add(len(listed(pair.A.value)))
    arrays = arrays_in(value)
    lower = (pair.A.key + pair.B.key) in ("ab", "Ab", "aB")
    return lower and bool(arrays) and sizes.issuperset(arrays[0].shape)


def _suits_role(key: str, value: Any) -> bool:
    """Whether a value can play this role: it is not empty, and is text where text is needed."""
    items = [item for item in listed(value) if not is_absent(item)]
    if key in _TEXTS:
        items = [item for item in items if not isinstance(item, str) or item]  # as in a system
        single = key != "description" or not isinstance(value, Column)
        return bool(items) and single and all(isinstance(item, str) for item in items)
    return bool(items)


def _with_default(field: Field, default: Any) -> Field:
    """A field of an array of structs, with `default` wherever a struct leaves it empty."""
    column = field.value
    if isinstance(default, Cells):
        return field
    values = Column((default if is_absent(item) else item for item in column), column.indices)
    return Field(field.scope._replace(table={field.key: values}), field.key)
