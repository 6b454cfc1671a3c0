"""A model whose entries are formulas."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, final

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import listing, quote
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.enclosures.functions import exponential
from bisimlqr.enclosures.taylor import Taylor, assemble_fleet
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.models.base import checked_ranges
from bisimlqr.models.enclosable import Limits, Plants, Source, within_limits
from bisimlqr.models.entries import Entry, Scope, entry_of, names_used, unquoted
from bisimlqr.models.formulas import enclosure_of
from bisimlqr.models.survey import corners, spread_points
from bisimlqr.plants.discretization import Cost, is_integral, sample_time
from bisimlqr.plants.task import Task

# The end of a fitted model's description, which every file and result of that model keeps.
ESTIMATED = "(Its ranges are estimated from logs.)"
_WITH_FORMULAS = (*Plants._fields, "equations", "outputs", "operating_point", "guess", "initial")


class SymbolicModel(Source):
    """What formulas and equations share: parameters, constants, matrices of formulas, sampling."""

    def __init__(
        self,
        given: Mapping[str, Any],
        ranges: Ranges,
        constants: Mapping[str, float | str] | None,
        dt: float | None,
        continuous: bool,
        cost: Cost,
        description: str,
    ) -> None:
        if isinstance(ranges, Mapping):
            ranges = {key: unquoted(f"The range of {key}", ends) for key, ends in ranges.items()}
        self._ranges, self._continuous = checked_ranges(ranges), bool(continuous)
        constants, dt = {} if constants is None else constants, unquoted("dt", dt)
        self._scope = scope = Scope(self._ranges, constants)
        self._constants = {
            name: given if isinstance(given, str) else scope.names[name]
            for name, given in constants.items()
        }
        if continuous and dt is None:
            raise InvalidOptionError("A model in continuous time needs dt, at which to sample it.")
        if is_integral(cost) and not continuous:
            raise InvalidOptionError('cost="integral" needs a model in continuous time.')
        self._more: dict[str, Any] = {"dt": None if dt is None else sample_time(dt)}
        self._more |= {"cost": cost} if continuous else {}
        self._description = str(description)
        self._given = {
            key: np.array(X, dtype=object)
            for key, X in given.items()
            if X is not None or key in "ABQR"
        }
        self._entries = {key: self._parsed(key, X) for key, X in self._given.items()}
        every = (one for row in (scope.derived.values(), *self._entries.values()) for one in row)
        self._formulas = list({one.tree: one for one in every}.values())
        p = len(boxes.varying(self._ranges))
        for point in np.concatenate((corners(p, 32), spread_points(p, 32))):
            known = scope.values(boxes.values_at(self._ranges, point))
            for entry in self._formulas:
                scope.value(entry, known)
        for entry in self._formulas:
            scope.require_no_pole(entry)

    def _measure(self) -> Task:
        """Build one plant, which checks the sizes of the matrices and records them."""
        middle = self.task(boxes.middle_values(self._ranges))
        self._sizes = middle.n_states, middle.n_inputs, middle.n_outputs
        return middle

    @property
    def ranges(self) -> Ranges:
        return self._ranges

    def _task_with(self, parameters: Mapping[str, float], **more: Any) -> Task:
        """The task from the matrices that are formulas, and from further keywords."""
        matrices = self._matrices(parameters)
        return (Task.from_continuous if self._continuous else Task)(
            **matrices, **self._more, **more
        )

    def _matrices(self, parameters: Mapping[str, float]) -> dict[str, Any]:
        """The values of the matrices that are formulas, in the shapes in which they were given."""
        known = self._scope.values(parameters)
        return {
            key: np.reshape(
                [self._scope.value(entry, known) for entry in entries], self._given[key].shape
            )
            for key, entries in self._entries.items()
        }

    def _remake(self, ranges: Ranges, keywords: Mapping[str, Any]) -> SymbolicModel:
        """The model with other ranges, and with these keywords in place of its own."""
        return FormulaModel(**{**(self.as_formulas() or {}), **keywords, "ranges": ranges})

    def _keywords(self) -> dict[str, Any]:
        """The keywords that make this model again, but for ``ranges``, as JSON can hold them."""

        def plain(key: str) -> Any:
            pairs = zip(self._given[key].flat, self._entries[key], strict=True)
            flat = [given if isinstance(given, str) else entry.tree for given, entry in pairs]
            return np.array(flat, dtype=object).reshape(self._given[key].shape).tolist()

        about = {"description": self._description, "constants": self._constants}
        return {key: plain(key) for key in self._given} | self._more | about

    def __repr__(self) -> str:
        return f"<{type(self).__name__} in {', '.join(self._ranges)}>"

    def _parsed(self, key: str, X: Any) -> list[Entry]:
        entries = []
        for index, value in np.ndenumerate(X):
            if isinstance(value, list | tuple):
                lengths = ", ".join(str(np.array(row, object).size) for row in X)
                raise InvalidTaskError(f"The rows of {key} differ in length: {lengths}.")
            label = key + (f"({', '.join(str(k + 1) for k in index)})" if index else "")
            entries.append(entry_of(label, value, self._scope.names))
        return entries

    def _warnings(self) -> list[str]:
        unused = unused_names(self._keywords(), self._ranges)
        return [f"No formula uses {listing(unused)}."] if unused else []

    @functools.cached_property
    def _undefined_region(self) -> str | None:
        for entry in self._formulas:
            for tree in self._scope.radicands(entry.tree):
                if where := self._scope.where_negative(tree):
                    return f"{entry.label} is undefined{where}"
        for key in "Q", "R", "sigma0":
            entries = self._entries.get(key, [])
            square = key in self._given and self._given[key].ndim == 2
            for entry in entries[:: len(self._given[key]) + 1] if square else entries:
                if where := self._scope.where_negative(entry.tree):
                    return f"{entry.label} is negative{where}"
        return None

    def _plants_with(self, parameters: Mapping[str, Taylor], **more: Taylor) -> Plants:
        """The sampled plants from the matrices that are formulas, and from further ones."""
        (n, m, p), known = self._sizes, self._scope.enclosures(parameters)

        def matrix(key: str, rows: int, columns: int) -> Taylor:
            if key not in self._entries:
                return Taylor.of(np.eye(rows, columns) * (key != "N"))
            trees = [entry.tree for entry in self._entries[key]]
            indices = list(np.ndindex(rows, columns))
            if len(trees) < len(indices) and key == "N":  # which can only be one 0
                return Taylor.of(np.zeros((rows, columns)))
            if len(trees) < len(indices):  # a weight's diagonal, or one number for all of it
                indices, trees = [(k, k) for k in range(rows)], trees * (rows // len(trees))
            background, blocks = np.zeros((rows, columns)), []
            for (row, column), tree in zip(indices, trees, strict=True):
                if isinstance(tree, float):
                    background[row, column] = tree
                else:
                    blocks.append((row, column, enclosure_of(tree, known)))
            return assemble_fleet(background, blocks)

        shapes = (n, n), (n, m), (n, n), (m, m), (n, n), (p, n), (n, m)
        plants = Plants(
            *(matrix(key, *shape) for key, shape in zip(Plants._fields, shapes, strict=True))
        )
        plants = plants._replace(**more)
        if not self._continuous:
            return plants
        A, B, Q, R, _, _, N = plants
        zeros, dt = np.zeros((n + m, n + m)), self._more["dt"]
        weight = None
        if is_integral(self._more["cost"]):
            weight = assemble_fleet(zeros, [(0, 0, Q), (0, n, N), (n, 0, N.T), (n, n, R)]) * dt
        E, W = exponential(assemble_fleet(zeros, [(0, 0, A), (0, n, B)]) * dt, weight)
        plants = plants._replace(A=E[:n, :n], B=E[:n, n:])
        return plants if W is None else plants._replace(Q=W[:n, :n], N=W[:n, n:], R=W[n:, n:])


@final
class FormulaModel(SymbolicModel):
    """A model whose entries are numbers, or formulas in its parameters. It can be proved.

    A formula is text with ``+ - * /``, ``^`` or ``**``, sqrt, exp, log or ln, sin, cos, tan, atan,
    tanh and pi. It is parsed, and never run as Python.

    Parameters
    ----------
    A, B, Q, R : array_like
        In the shapes that `Task` takes.
    ranges : mapping of str to (low, high)
        The parameters. One number fixes its parameter.
    constants : mapping of str to float or str, optional
        Numbers, or formulas in the parameters and in one another, in any order.
    dt : float, optional
    continuous : bool
        Whether A and B are to be sampled every `dt`, as by `Task.from_continuous`.
    sigma0, C, N : array_like, optional
        As in `Task`, and with formulas too.
    cost : "per-step" or "integral"
    state_names, input_names, output_names : sequence of str, optional
    operating_point : mapping of str to float or str, optional
        As in `Task`, and with formulas too. A and B act on deviations from it.
    description : str
        A title for results.

    Raises
    ------
    InvalidTaskError
        Naming the entry that is no formula, has an unknown name, or is undefined in the range.

    Examples
    --------
    >>> import bisimlqr as bl
    >>> constants = {"pole": "1 - 1/inertia", "inertia": "m*l^2", "m": 2}
    >>> model = bl.FormulaModel("pole", 1, 1, 1, ranges={"l": (1, 2)}, constants=constants)
    >>> model.task({"l": 2}).A
    array([[0.875]])
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        *,
        ranges: Ranges,
        constants: Mapping[str, float | str] | None = None,
        dt: float | None = None,
        continuous: bool = False,
        sigma0: Any = None,
        C: Any = None,
        N: Any = None,
        cost: Cost = "per-step",
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        operating_point: Mapping[str, float | str] | None = None,
        description: str = "",
    ) -> None:
        given = {"A": A, "B": B, "Q": Q, "R": R, "sigma0": sigma0, "C": C, "N": N}
        super().__init__(given, ranges, constants, dt, continuous, cost, description)
        names = {
            "state_names": state_names,
            "input_names": input_names,
            "output_names": output_names,
        }
        self._more |= {key: value for key, value in names.items() if value is not None}
        if not isinstance(point := {} if operating_point is None else operating_point, Mapping):
            raise InvalidTaskError("operating_point must give each signal's value by name.")
        self._point = {
            name: entry_of(f"The operating value of {quote(str(name))}", one, self._scope.names)
            for name, one in point.items()
        }
        self._point_as_given = {
            name: one if isinstance(one, str) else float(one) for name, one in point.items()
        }
        for entry in self._point.values():
            self._scope.require_no_pole(entry)
        self._input_names = self._measure().input_names

    def build(self, parameters: Mapping[str, float]) -> Task:
        return self._task_with(parameters, operating_point=self._point_at(parameters) or None)

    def as_formulas(self) -> dict[str, Any]:
        return self._keywords() | {"continuous": self._continuous}

    def _keywords(self) -> dict[str, Any]:
        point = {"operating_point": self._point_as_given} if self._point else {}
        return super()._keywords() | point

    def _point_at(self, parameters: Mapping[str, float]) -> dict[str, float]:
        known = self._scope.values(parameters) if self._point else {}
        return {name: self._scope.value(entry, known) for name, entry in self._point.items()}

    def _operating_inputs(self, parameters: Mapping[str, Array]) -> Array:
        rows = np.column_stack(list(parameters.values())).tolist()
        points = (self._point_at(dict(zip(parameters, row, strict=True))) for row in rows)
        return np.array([[point[name] for name in self._input_names] for point in points])

    def _enclose(self, parameters: Mapping[str, Taylor], limits: Limits = None) -> Plants:
        plants = self._plants_with(parameters)
        if not (self._point and limits):
            return plants
        known = self._scope.enclosures(parameters)
        inputs = (enclosure_of(self._point[name].tree, known) for name in self._input_names)
        return plants._replace(A=within_limits(plants.A, inputs, limits))


def unused_names(keywords: Mapping[str, Any], parameters: Collection[str]) -> list[str]:
    """The parameters and constants that no matrix uses, from unchecked keywords of the model."""
    constants = keywords.get("constants")
    constants = constants if isinstance(constants, Mapping) else {}
    used = names_used((keywords.get(key) for key in _WITH_FORMULAS), constants)
    return [name for name in (*parameters, *constants) if name not in used]
