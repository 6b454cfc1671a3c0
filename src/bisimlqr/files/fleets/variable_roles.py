"""Which variables beside A and B have a meaning, and which only look as if they had."""

import math
import re
from typing import Any

import numpy as np

from bisimlqr._support.text import listing, quote
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.candidates import Candidate, is_twin
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row
from bisimlqr.files.fleets.scopes import Column, Field, Scope, arrays_in
from bisimlqr.files.fleets.time_base import STEPS
from bisimlqr.files.formats.variables import Cells, Variables, is_absent, listed
from bisimlqr.tasks.signals import mended_names

_TEXTS = ("name", "names", "description")
_SIGNALS = {
    "state_names": ("statenames", "statename", "stname", "states"),
    "input_names": ("inputnames", "inputname", "inname", "inputs"),
    "output_names": ("outputnames", "outputname", "outname", "outputs"),
}
# Each key by its spellings, which are in lower case and without underscores.
_KEYS = {key.lower(): key for key in (*WEIGHTS, *STEPS, "time", "importance", *_TEXTS)} | {
    word: key for key, words in _SIGNALS.items() for word in words
}
_ON_REQUEST = {
    "E": "has the shape of a descriptor matrix, as in E dx/dt = Ax + Bu",
    "N": "has the shape of a cross term, as in the cost 2 x'Nu",
}


def gather(pair: Candidate, options: Options, *, saved: bool) -> dict[str, Field]:
    """What describes the fleet, by key. A field beats a variable of a scope around it."""
    home, found = pair.A.scope, dict[str, Field]()
    twins = (scope for scope in home.chain()[0].walk() if scope.is_system and not home.is_system)
    for scope in (scope for scope in twins if is_twin(pair, scope)):  # made by ss(A, B, C, D)
        found |= {key: field for key, field in _recognise(scope, pair).items() if key in _SIGNALS}
        found["twin"] = Field(scope, "A")
    for scope in home.chain():
        own = _recognise(scope, pair)
        if scope is not home and "name" in own and not isinstance(own["name"].value, Column):
            del own["name"]  # the loop that filled a struct left it behind
        for key, field in own.items():
            outer, found[key] = found.get(key), field
            if outer and isinstance(field.value, Column) and any(map(is_absent, field.value)):
                found |= {key: _filled(field, outer.value), f"default {key}": outer}
    if home.is_system and arrays_in(home.table.get("E")):
        found["E"] = Field(home, "E")
    for key in "CEN":
        if path := getattr(options, key) or (key if saved and key in home.table else None):
            found[key] = home.locate(path, f"--{key}")
    if options.outputs and "C" not in found:
        if not (C := _beside(pair.A, "C")):
            raise InvalidOptionError(
                f"--outputs needs a C beside {quote(pair.A.path)}. Name its variable with --C."
            )
        found["C"] = C
    if "C" in found and (D := _beside(found["C"], "D")) and arrays_in(D.value):
        found["D"] = D
    if "C" not in found and not saved:
        found.pop("output_names", None)
    return found | {"A": pair.A, "B": pair.B}


def _beside(field: Field, letter: str) -> Field | None:
    """The C that is named like an A, or the D that is named like a C."""
    own = "A" if letter == "C" else "C"
    names = [
        field.key[: found.start()]
        + (letter if found[0] == own else letter.lower())
        + field.key[found.end() :]
        for found in re.finditer(f"{own}|(?<![A-Za-z]){own.lower()}", field.key)
    ]
    # Outputs are the same in continuous and in discrete time, so Ad often goes with a plain C.
    return next(
        (Field(field.scope, name) for name in [*names, letter] if name in field.scope.table), None
    )


def numbers_of_tasks(field: Field, rows: list[Row]) -> list[float] | None:
    """One number for each task: from as many, or from one for each step along an axis of a grid."""
    arrays = arrays_in(field.value)
    if not arrays or any(X.dtype.kind == "c" for X in arrays):
        return None
    values = np.concatenate([X.ravel(order="F") for X in arrays]).astype(float)
    places = np.array([row.get("place", (k + 1,)) for k, row in enumerate(rows)]) - 1
    sizes = (places.max(axis=0) + 1).tolist()
    if [size for size in arrays[0].shape if size > 1] == sizes:  # in either order of the tasks
        return list(arrays[0].reshape(sizes)[tuple(places.T)].astype(float).tolist())
    if len(values) in (1, len(rows)):
        return list(np.broadcast_to(values, len(rows)).tolist())
    if sizes.count(len(values)) == 1:
        return list(values[places[:, sizes.index(len(values))]].tolist())
    return None


def signal_names(rows: list[Row], found: dict[str, Field]) -> None:
    """Give each row the names of its states and inputs, and drop those that cannot be such."""
    for key in [key for key in _SIGNALS if key in found]:
        value, kind, used = found[key].value, key.removesuffix("_names"), False
        each = (
            value if isinstance(value, Column) and len(value) == len(rows) else [value] * len(rows)
        )
        for row, names in zip(rows, map(listed, each), strict=True):
            n_states = len(np.atleast_1d(row.get("A", 0)))
            matrix = {"state": "A", "input": "B", "output": "C" if "C" in row else "A"}[kind]
            size = np.size(row.get(matrix, 0)) // n_states
            names = ["" if is_absent(name) else name for name in names]
            if len(names) == size and all(isinstance(name, str) for name in names):
                row[key], used = mended_names(kind, names), True
        if not used:
            del found[key]


def remark_on_weights(
    found: dict[str, Field], matrices: Variables, options: Options, *, saved: bool
) -> None:
    """Note where each weight comes from, and warn of an R that may be something else."""
    used = [key for key in WEIGHTS if matrices.get(key) is not None]
    for key in WEIGHTS:
        if key in found and key not in used:
            options.remarks.notes.append(f"--{key} overrules the file's {key}.")
    if saved or not used:
        return
    sources = ", ".join(f"{key} from {quote(found[key].path)}" for key in used)
    options.remarks.notes.append(f"Weights taken from the file's variables: {sources}.")
    if "R" in used and "Q" not in found:
        options.remarks.warnings.append(
            f"{quote(found['R'].path)} is taken for the weight R, but the file has no Q, so it may "
            "be something else, such as a resistance. Give --R to confirm or overrule it."
        )


def warn_of_unused(
    pair: Candidate, found: dict[str, Field], first: Row, options: Options
) -> set[str]:
    """Warn of what would change the result if it were used. Return what needs no further word."""
    home, mentioned = pair.A.scope, set()
    n = len(np.atleast_1d(first.get("A", 0)))
    shapes = {"E": (n, n), "N": (n, max(np.size(first.get("B", 0)) // n, 1))}
    suffix = pair.A.key[1:] if pair.A.key[0] in "Aa" else ""
    for key in (key for key in _ON_REQUEST if key not in found):
        words = dict.fromkeys([key, key + suffix, *([key.lower()] if pair.A.key == "a" else [])])
        scopes = (scope for scope in home.chain() if not scope.is_system)
        for field in (
            Field(scope, word) for scope in scopes for word in words if word in scope.table
        ):
            arrays = arrays_in(field.value)
            count = key == "N" and all(X.size == 1 and _is_count(X.item()) for X in arrays)
            if arrays and not count and any(_matters(key, X, shapes[key]) for X in arrays):
                options.remarks.warnings.append(
                    f"{quote(field.path)} {_ON_REQUEST[key]}, but is not used. If it is one, "
                    f"pass --{key} {field.path}."
                )
            elif not count:
                continue
            mentioned.add(field.path)
    if home.is_system:
        _check_system(home, options)
    elif "twin" in found and "E" not in found:
        twin = found["twin"].scope
        if arrays_in(twin.table.get("E")) or any(listed(twin.table["delays"])):
            options.remarks.warnings.append(
                f"{quote(twin.path)} has the same A and B, and a descriptor matrix or a delay too, "
                f"which is not used. To read the whole system, pass --variable {twin.path}."
            )
    return mentioned


def _is_count(value: complex) -> bool:
    return value.real >= 0 and value.real % 1 == 0


def _matters(key: str, X: Any, shape: tuple[int, int]) -> bool:
    """Whether X holds matrices of this shape, of which some differ from I (for E) or 0 (for N)."""
    neutral = np.eye(*shape) * (key == "E")
    if X.shape[:2] == shape and X.ndim > 2:
        X = np.moveaxis(X, (0, 1), (-2, -1))
    elif X.ndim < 2 and X.size == math.prod(shape):
        X = X.reshape(shape)
    return X.shape[-2:] == shape and not (X == neutral).all()


def _check_system(scope: Scope, options: Options) -> None:
    """Delays, and a unit of time other than seconds."""
    name = quote(scope.path)
    delays = [pair for one in listed(scope.table["delays"]) for pair in (one or {}).items()]
    if any(kind == "Internal" for kind, _ in delays):
        raise FileFormatError(
            f"{name} has internal delays, without which its matrices are not the plant. Replace "
            "them by states: pade(sys), or absorbDelay(c2d(sys, Ts))."
        )
    if delays:
        longest = max(float(np.abs(value).max()) for _, value in delays)
        said = f"{name} has a delay of up to {longest:g} in its inputs or outputs"
        if "delay" in options.shaping:
            options.remarks.notes.append(f"{said}, for which --delay stands.")
        else:
            options.remarks.warnings.append(
                f"{said}, which is left out. Give it in steps, with --delay or with_delay."
            )
    plants = zip(listed(scope.table["A"]), listed(scope.table["time_unit"]), strict=True)
    units = sorted({unit for A, unit in plants if not is_absent(A)})
    if len(units) > 1:
        raise FileFormatError(
            f"The systems in {name} count time in different units: {listing(units)}. Give them "
            "one, with chgTimeUnit(sys, 'seconds')."
        )
    if units != ["seconds"]:
        options.remarks.notes.append(f"{name} counts time in {quote(units[0])}, and so does dt.")


def _recognise(scope: Scope, pair: Candidate) -> dict[str, Field]:
    known: dict[str, Field] = {}
    for word, value in scope.table.items():
        key = _KEYS.get(word.strip().lower().replace("_", ""))
        if key is None or not _suits(key, value) or (scope.is_system and key in STEPS):
            continue
        # Beside A and B, a lower-case r is likelier a radius or a reference than a weight.
        if key != word and len(key) == 1 and not (scope is pair.A.scope and _lenient(pair, value)):
            continue
        if key in known and key in WEIGHTS and len(key) > 1:
            raise FileFormatError(
                f"{quote(known[key].path)} and {quote(scope.name(word))} are the same key. "
                "Keep one."
            )
        if key not in known or word == key:
            known[key] = Field(scope, word)
    return known


def _lenient(pair: Candidate, value: Any) -> bool:
    """Whether q or r is a weight: a and b must be in lower case too, and it must be no log."""
    sizes = {1}.union(*(X.shape for field in (pair.A, pair.B) for X in arrays_in(field.value)[:1]))
    sizes.add(len(listed(pair.A.value)))
    arrays = arrays_in(value)
    lower = (pair.A.key + pair.B.key) in ("ab", "Ab", "aB")
    return lower and bool(arrays) and sizes.issuperset(arrays[0].shape)


def _suits(key: str, value: Any) -> bool:
    items = [item for item in listed(value) if not is_absent(item)]
    if key in _TEXTS:
        items = [item for item in items if not isinstance(item, str) or item]  # as in a system
        single = key != "description" or not isinstance(value, Column)
        return bool(items) and single and all(isinstance(item, str) for item in items)
    return bool(items)


def _filled(field: Field, default: Any) -> Field:
    """The structs that leave a field empty take the variable around them."""
    column = field.value
    if isinstance(default, Cells):
        return field
    values = Column((default if is_absent(item) else item for item in column), column.places)
    return Field(field.scope._replace(table={field.key: values}), field.key)
