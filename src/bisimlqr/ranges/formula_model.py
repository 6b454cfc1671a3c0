"""A model whose entries are formulas."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, final

import numpy as np

from bisimlqr._support.text import quote
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.ranges import boxes
from bisimlqr.ranges.formulas import FUNCTIONS, NAME, Tree, enclosure_of, names_in, parsed, value_of
from bisimlqr.ranges.functions import held
from bisimlqr.ranges.source import Plants, Source
from bisimlqr.ranges.taylor import Taylor, assembled
from bisimlqr.tasks.base import Ranges, checked_ranges
from bisimlqr.tasks.discretization import Cost, is_integral, sample_time
from bisimlqr.tasks.matrices import one_number
from bisimlqr.tasks.task import Task


class _Entry(NamedTuple):
    label: str
    tree: Tree


@final
class FormulaModel(Source):
    """A model whose entries are numbers, or formulas in its parameters. It can be proved.

    A formula is text with ``+ - * / **``, sqrt, exp, log, sin, cos, tan and pi. It is never run.

    Parameters
    ----------
    A, B, Q, R : array_like
        In the shapes that `Task` takes.
    ranges : mapping of str to (low, high)
        The parameters. One number fixes its parameter.
    constants : mapping of str to float, optional
    dt : float, optional
    continuous : bool
        Whether A and B are to be sampled every `dt`, as by `Task.from_continuous`.
    sigma0, C, N : array_like, optional
        As in `Task`, and with formulas too.
    cost : "per-step" or "integral"
    state_names, input_names, output_names : sequence of str, optional
    description : str
        A title for results.

    Raises
    ------
    InvalidTaskError
        Naming the entry that is no formula, has an unknown name, or is undefined in the range.
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        *,
        ranges: Ranges,
        constants: Mapping[str, float] | None = None,
        dt: float | None = None,
        continuous: bool = False,
        sigma0: Any = None,
        C: Any = None,
        N: Any = None,
        cost: Cost = "per-step",
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        description: str = "",
    ) -> None:
        self._ranges, self._continuous = checked_ranges(ranges), bool(continuous)
        self._constants = _checked_constants({} if constants is None else constants, self._ranges)
        if continuous and dt is None:
            raise InvalidOptionError("A model in continuous time needs dt, at which to sample it.")
        if is_integral(cost) and not continuous:
            raise InvalidOptionError('cost="integral" needs a model in continuous time.')
        names = {
            "state_names": state_names,
            "input_names": input_names,
            "output_names": output_names,
        }
        self._more: dict[str, Any] = {"dt": None if dt is None else sample_time(dt)}
        self._more |= {key: value for key, value in names.items() if value is not None}
        self._more |= {"cost": cost} if continuous else {}
        self._description = str(description)
        given = {"A": A, "B": B, "Q": Q, "R": R, "sigma0": sigma0, "C": C, "N": N}
        self._given = {
            key: np.array(X, dtype=object)
            for key, X in given.items()
            if X is not None or key in "ABQR"
        }
        self._entries = {key: self._parsed(key, X) for key, X in self._given.items()}
        for entry in {one.tree: one for row in self._entries.values() for one in row}.values():
            _require_defined(entry, self._ranges)
        middle = self.task({name: (low + high) / 2 for name, (low, high) in self._ranges.items()})
        self._sizes = middle.n_states, middle.n_inputs, middle.n_outputs

    @property
    def ranges(self) -> Ranges:
        return self._ranges

    def build(self, parameters: Mapping[str, float]) -> Task:
        matrices: dict[str, Any] = {
            key: np.reshape(
                [_value(entry, parameters) for entry in entries], self._given[key].shape
            )
            for key, entries in self._entries.items()
        }
        return (Task.from_continuous if self._continuous else Task)(**matrices, **self._more)

    def as_formulas(self) -> dict[str, Any]:
        def plain(key: str) -> Any:
            pairs = zip(self._given[key].flat, self._entries[key], strict=True)
            flat = [given if isinstance(given, str) else entry.tree for given, entry in pairs]
            return np.array(flat, dtype=object).reshape(self._given[key].shape).tolist()

        about = {"continuous": self._continuous, "description": self._description}
        return (
            {key: plain(key) for key in self._given}
            | self._more
            | about
            | {"constants": self._constants}
        )

    def __repr__(self) -> str:
        return f"<FormulaModel in {', '.join(self._ranges)}>"

    def _parsed(self, key: str, X: Any) -> list[_Entry]:
        entries = []
        for place, value in np.ndenumerate(X):
            label = key + (f"({', '.join(str(k + 1) for k in place)})" if place else "")
            if isinstance(value, str):
                with _naming(label := f"{label} = {quote(value)}"):
                    entries.append(_Entry(label, parsed(value, self._ranges, self._constants)))
            elif isinstance(value, list | tuple):
                raise InvalidTaskError(f"The rows of {key} differ in length.")
            else:
                entries.append(_Entry(label, one_number(label, value)))
        return entries

    def _enclose(self, parameters: Mapping[str, Taylor]) -> Plants:
        (n, m, p), known = self._sizes, dict(parameters)

        def matrix(key: str, rows: int, columns: int) -> Taylor:
            if key not in self._entries:
                return Taylor.of(np.eye(rows, columns) * (key != "N"))
            trees = [entry.tree for entry in self._entries[key]]
            places = list(np.ndindex(rows, columns))
            if len(trees) < len(places) and key == "N":  # which can only be one 0
                return Taylor.of(np.zeros((rows, columns)))
            if len(trees) < len(places):  # a weight's diagonal, or one number for all of it
                places, trees = [(k, k) for k in range(rows)], trees * (rows // len(trees))
            background, blocks = np.zeros((rows, columns)), []
            for (row, column), tree in zip(places, trees, strict=True):
                if isinstance(tree, float):
                    background[row, column] = tree
                else:
                    blocks.append((row, column, enclosure_of(tree, known)))
            return assembled(background, blocks)

        shapes = (n, n), (n, m), (n, n), (m, m), (n, n), (p, n), (n, m)
        plants = Plants(
            *(matrix(key, *shape) for key, shape in zip(Plants._fields, shapes, strict=True))
        )
        if not self._continuous:
            return plants
        A, B, Q, R, _, _, N = plants
        zeros, dt = np.zeros((n + m, n + m)), self._more["dt"]
        weight = None
        if is_integral(self._more["cost"]):
            weight = assembled(zeros, [(0, 0, Q), (0, n, N), (n, 0, N.T), (n, n, R)]) * dt
        E, W = held(assembled(zeros, [(0, 0, A), (0, n, B)]) * dt, weight)
        plants = plants._replace(A=E[:n, :n], B=E[:n, n:])
        return plants if W is None else plants._replace(Q=W[:n, :n], N=W[:n, n:], R=W[n:, n:])


def _checked_constants(constants: Mapping[str, float], ranges: Ranges) -> dict[str, float]:
    if not isinstance(constants, Mapping):
        raise InvalidOptionError("constants must map each name to its number.")
    for name in (*ranges, *constants):
        if not isinstance(name, str) or not re.fullmatch(NAME, name) or name in FUNCTIONS:
            raise InvalidOptionError(f"{quote(str(name))} cannot be a name in a formula.")
        if name in ranges and name in constants:
            raise InvalidOptionError(f"{quote(name)} is both a constant and a parameter.")
    return {name: one_number(f"The constant {quote(name)}", x) for name, x in constants.items()}


@contextlib.contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except InvalidTaskError as error:
        raise InvalidTaskError(f"{label}: {error}") from None


def _value(entry: _Entry, parameters: Mapping[str, float]) -> float:
    try:
        if math.isfinite(value := value_of(entry.tree, parameters)):
            return value
        cause = "overflows"
    except ZeroDivisionError:
        cause = "divides by zero"
    except (OverflowError, ValueError) as error:
        cause = "overflows" if isinstance(error, OverflowError) else "is undefined"
    raise InvalidTaskError(f"{entry.label} {cause}{_where('at', entry, parameters)}.")


def _where(word: str, entry: _Entry, parameters: Mapping[str, float]) -> str:
    used = [f"{name} = {parameters[name]:.6g}" for name in sorted(names_in(entry.tree))]
    return f" {word} {', '.join(used)}" if used else ""


@np.errstate(all="ignore")
def _require_defined(entry: _Entry, ranges: Ranges) -> None:
    """A pole between any samples is found by halving the boxes that have no enclosure."""
    if isinstance(entry.tree, float) and math.isfinite(entry.tree):
        return
    ranges = {name: ranges[name] for name in sorted(names_in(entry.tree))}
    pending, p = boxes.whole(ranges), len(boxes.varying(ranges))
    for point in np.concatenate((boxes.corners(p, 32), boxes.spread_points(p, 32))):
        _value(entry, boxes.values_at(ranges, point))
    for _ in range(2 * boxes.DEEPEST * p):  # what is then still open is left to the proof
        pending, some = pending[:-64], pending[-64:]
        value = enclosure_of(entry.tree, boxes.enclosed(ranges, *boxes.middles(some), 1))
        some = some[~np.isfinite(np.broadcast_to(value.magnitude.ravel(), len(some)))]
        for point in boxes.middles(some[boxes.depths(some).min(axis=1) == boxes.DEEPEST])[0]:
            near = _where("near", entry, boxes.values_at(ranges, point))
            raise InvalidTaskError(f"{entry.label} divides by zero, or is undefined,{near}.")
        pending = np.concatenate((pending, boxes.halved(some, boxes.depths(some).argmin(axis=1))))
        if not len(pending):
            return
