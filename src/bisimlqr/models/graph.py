"""Formulas as one graph with shared parts: their exact derivatives, and programs that run them."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.enclosures.functions import smooth_power
from bisimlqr.enclosures.taylor import Taylor, assemble_fleet
from bisimlqr.errors import InvalidTaskError
from bisimlqr.models.formulas import ON_ARRAYS, ON_BOXES, Tree, folded, parsed

_MOST_NODES = 200_000
_SMOOTH: dict[str, Any] = ON_BOXES | {
    "^": smooth_power,
    "sqrt": lambda x: smooth_power(x, Taylor.of(0.5)),
}
# The derivatives of f = operation(x, y) with respect to x and y.
_PARTIALS = {
    operation: [parsed(text, {name: name for name in "fxy"}) for text in texts]
    for operation, texts in {
        "+": ["1", "1"],
        "-": ["-1"],
        "*": ["y", "x"],
        "/": ["1/y", "-f/y"],
        "^": ["y*x^(y - 1)", "f*log(x)"],
        "sqrt": ["0.5/f"],
        "exp": ["f"],
        "log": ["1/x"],
        "sin": ["cos(x)"],
        "cos": ["-sin(x)"],
        "tan": ["1 + f^2"],
        "atan": ["1/(1 + x^2)"],
        "tanh": ["1 - f^2"],
    }.items()
}


class Program(NamedTuple):
    """The steps that compute a sparse matrix. Each appends one value to the names and numbers."""

    names: list[str]
    numbers: list[float]
    steps: list[tuple[str, int, int | None]]
    entries: list[tuple[int, int, int]]  # a row, a column and the index of its value
    shape: tuple[int, int]

    def evaluate(self, known: Mapping[str, Any], n_rows: int) -> Array:
        """A stack of matrices, from an array of rows or one number for each name."""
        values = self._run([*map(known.__getitem__, self.names), *self.numbers], ON_ARRAYS)
        stack = np.zeros((n_rows, *self.shape))
        for row, column, index in self.entries:
            stack[:, row, column] = values[index]
        return stack

    def enclose(self, known: Mapping[str, Taylor]) -> Taylor:
        """The Taylor model of the matrix. It is finite only where every step is smooth."""
        leaves = [*map(known.__getitem__, self.names), *map(Taylor.of, self.numbers)]
        values = self._run(leaves, _SMOOTH)
        blocks = [(row, column, values[index]) for row, column, index in self.entries]
        return assemble_fleet(np.zeros(self.shape), blocks)

    def _run(self, values: list[Any], operations: Mapping[str, Callable[..., Any]]) -> list[Any]:
        for name, x, y in self.steps:
            operation = operations[name]
            values.append(operation(values[x]) if y is None else operation(values[x], values[y]))
        return values


class Graph:
    """A node is the index of a step: a number, a name, or an operation on earlier nodes.

    Equal parts are one node, so a definition or a derivative never copies a tree. No product with
    0 is simplified, since that could hide a pole in the other factor.
    """

    def __init__(self) -> None:
        self._steps: list[Tree] = []
        self._nodes: dict[Tree, int] = {}

    def add(self, tree: Tree, defined: Mapping[str, int] | None = None) -> int:
        """The node of a tree, in which each name of `defined` stands for that node."""
        if isinstance(tree, tuple):
            return self.apply(tree[0], *(self.add(part, defined) for part in tree[1:]))
        return defined[tree] if defined and tree in defined else self._node(tree)  # type: ignore[index]

    def apply(self, operation: str, *nodes: int) -> int:
        """The node of an operation on nodes."""
        if operation == "+" and len(nodes) != 2:
            return functools.reduce(functools.partial(self.apply, "+"), nodes)
        steps = [self._steps[node] for node in nodes]
        if isinstance(number := folded(operation, *steps), float):
            return self._node(number)
        if operation in "*/^" and steps[1] == 1:
            return nodes[0]
        return nodes[1] if operation == "*" and steps[0] == 1 else self._node((operation, *nodes))

    def jacobian(self, nodes: Sequence[int], names: Sequence[str]) -> list[dict[int, int]]:
        """For each node, its derivative by the index of each name that it reads."""
        columns, rows = {name: k for k, name in enumerate(names)}, dict[int, dict[int, int]]()
        for node in self._needed(nodes):
            step, terms = self._steps[node], dict[int, list[int]]()
            if isinstance(step, str) and step in columns:
                terms[columns[step]] = [self.add(1.0)]
            for operand, partial in self._partials(node):
                for column, inner in rows[operand].items():
                    terms.setdefault(column, []).append(self.apply("*", partial, inner))
            rows[node] = {column: self.apply("+", *parts) for column, parts in terms.items()}
        return [rows[node] for node in nodes]

    def rounding(self, nodes: Sequence[int]) -> list[int]:
        """For each node, about how many units of roundoff its computed value may be off."""
        errors: dict[int, int] = {}
        for node in self._needed(nodes):
            passed_on = (
                self.apply("*", self.apply("abs", partial), errors[operand])
                for operand, partial in self._partials(node)
                if not isinstance(self._steps[operand], float)
            )
            errors[node] = self.apply("+", self.apply("abs", node), *passed_on)
        return [errors[node] for node in nodes]

    def reads(self, nodes: Iterable[int], names: Collection[str]) -> list[str]:
        """Those of these names on which the nodes depend."""
        steps = {self._steps[node] for node in self._needed(nodes)}
        return [name for name in names if name in steps]

    def column(self, nodes: Sequence[int]) -> Program:
        """The program of a column of nodes."""
        return self.matrix([{0: node} for node in nodes], 1)

    def matrix(self, rows: Sequence[Mapping[int, int]], width: int) -> Program:
        """The program of a matrix, from the node in each column of each row. The rest is 0."""
        needed = {
            node: self._steps[node]
            for node in self._needed(k for row in rows for k in row.values())
        }
        names = {node: step for node, step in needed.items() if isinstance(step, str)}
        numbers = {node: step for node, step in needed.items() if isinstance(step, float)}
        operations = {node: step for node, step in needed.items() if isinstance(step, tuple)}
        index = {node: k for k, node in enumerate((*names, *numbers, *operations))}
        steps = [(f, index[x], index[y[0]] if y else None) for f, x, *y in operations.values()]
        entries = [(i, j, index[node]) for i, row in enumerate(rows) for j, node in row.items()]
        return Program([*names.values()], [*numbers.values()], steps, entries, (len(rows), width))

    def _node(self, step: Tree) -> int:
        if step not in self._nodes:
            if len(self._steps) == _MOST_NODES:
                raise InvalidTaskError(
                    f"The equations and their derivatives take over {_MOST_NODES:,} operations."
                )
            self._nodes[step] = len(self._steps)
            self._steps.append(step)
        return self._nodes[step]

    def _partials(self, node: int) -> list[tuple[int, int]]:
        """Each operand of a node, with the node's derivative by it."""
        if not isinstance(step := self._steps[node], tuple):
            return []
        parts = dict(zip("fxy", (node, *step[1:]), strict=False))
        pairs = zip(step[1:], _PARTIALS[step[0]], strict=True)
        return [(operand, self.add(partial, parts)) for operand, partial in pairs]

    def _needed(self, nodes: Iterable[int]) -> list[int]:
        """The nodes and all that they depend on, each after its operands."""
        needed, pending = set[int](), list(nodes)
        while pending:
            if (node := pending.pop()) not in needed:
                needed.add(node)
                pending += step[1:] if isinstance(step := self._steps[node], tuple) else ()
        return sorted(needed)
