"""Reading differential equations from text, into the form r(ẋ, x, u) = 0 with r linear in ẋ."""

import contextlib
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.text import listing, quote, shorten, suggestion
from bisimlqr.enclosures.boxes import middle_values
from bisimlqr.errors import InvalidTaskError
from bisimlqr.models.entries import Scope, entry_of, in_order_of_use
from bisimlqr.models.formulas import LONGEST, NAME, Tree, parsed, tokens
from bisimlqr.models.graph import Graph

_COMMENT = re.compile(r"#|%|//")
_CONTINUED = re.compile(r"(\\|\.\.\.|…)$")
_SIGNS = frozenset(["+", "-", "*", "/", "^", "**", "="])


class Line(NamedTuple):
    """An equation or a definition, and the number of the line on which it starts."""

    number: int
    text: str

    @property
    def label(self) -> str:
        """What a message calls it."""
        return f'Line {self.number} of the equations, "{shorten(self.text, 80)}"'

    def refusal(self, cause: str) -> InvalidTaskError:
        """The error for this line."""
        return InvalidTaskError(f"{self.label}: {cause}")


class Equations:
    """A model's signals, and its residuals as nodes of a graph.

    The graph's names are the parameters, the states, the inputs, and each state with one prime.
    The residuals of the lines come first, and then x' − x_rate for each x of second order.
    """

    def __init__(self, text: Any, input_names: Any, outputs: Any, scope: Scope) -> None:
        self.graph, self._scope, self._defined = Graph(), scope, dict[str, int]()
        for name, entry in scope.derived.items():
            self._defined[name] = self.graph.add(entry.tree, self._defined)
        self._names, self._kinds = dict(scope.names), dict.fromkeys(scope.names, "a constant")
        self._kinds |= dict.fromkeys(scope.ranges, "a parameter")
        self.inputs = names_in_list("input_names", input_names)
        for name in self.inputs:
            self._declare(name, "an input", "input_names")
        lines = _lines(text)
        first_lines = self._declare_states(lines)
        self.derivatives = [f"{name}'" for name in self.states]
        lines = self._read_definitions(lines)
        self.labels = [line.label for line in lines]
        self.residuals = [self._residual(line) for line in lines]
        self._require_one_equation_each(lines, first_lines)
        for name, rate in self.rates.items():
            self.labels.append(f"The rate of {quote(name)}")
            self.residuals.append(self.graph.add(("+", f"{name}'", ("-", rate))))
        self.outputs = self._read_outputs(outputs)

    def formulas(self, key: str, given: Any, known: Sequence[str]) -> dict[str, int]:
        """The nodes of a table of formulas in the parameters, by the name of each one's signal."""
        if not isinstance(given, Mapping) or not all(map(_is_formula, given.values())):
            raise InvalidTaskError(f"{key} must give a number or a formula for each name.")
        nodes = {}
        for word, value in given.items():
            name = word if word in known else str(self._names.get("".join(tokens(str(word)))))
            if name not in known:
                raise InvalidTaskError(
                    f"{key} cannot give {quote(str(word))}. {suggestion(str(word), known)}"
                )
            if name in nodes:
                raise InvalidTaskError(f"{key} gives {quote(name)} twice.")
            entry = entry_of(f"In {key}, {shorten(word, 80)}", value, self._scope.names)
            self._scope.value(entry, self._scope.values(middle_values(self._scope.ranges)))
            self._scope.require_no_pole(entry)
            nodes[name] = self.graph.add(entry.tree, self._defined)
        return nodes

    def _declare(self, name: str, kind: str, label: str) -> None:
        if not re.fullmatch(NAME, name):
            raise InvalidTaskError(f"{label}: {quote(name)} cannot be a name in a formula.")
        if name in self._kinds:
            raise InvalidTaskError(
                f"{label}: {quote(name)} is {self._kinds[name]}, and cannot also be {kind}."
            )
        self._kinds[name], self._names[name] = kind, name

    def _declare_states(self, lines: Sequence[Line]) -> dict[str, Line]:
        """Find the states. Returns the line on which each highest derivative first stands."""
        highest: dict[str, tuple[int, Line]] = {}
        for line in lines:
            for word in tokens(line.text):
                name, order = word.rstrip("'"), word.count("'")
                if name and order > 2:
                    raise line.refusal(f"{quote(name)} has over two primes. Add a state for one.")
                if name and order > highest.get(name, (0,))[0]:
                    highest[name] = order, line
        if not highest:
            raise InvalidTaskError("The equations have no state. Write a derivative as x' or x''.")
        self.rates = {name: f"{name}_rate" for name, (order, _) in highest.items() if order == 2}
        self.states = [*highest, *self.rates.values()]
        for name, (_, line) in highest.items():
            self._declare(name, "a state", line.label)
            self._names[f"{name}'"] = self.rates.get(name, f"{name}'")
        for name, rate in self.rates.items():
            self._declare(rate, f"the rate of {quote(name)}", highest[name][1].label)
            self._names[f"{name}''"] = f"{rate}'"
        return {name + "'" * order: line for name, (order, line) in highest.items()}

    def _read_definitions(self, lines: Sequence[Line]) -> list[Line]:
        """Add the definitions to the graph. Returns the other lines."""
        definitions, others = dict[str, Line](), []
        for line in lines:
            name, words = line.text.split("=")[0].strip(), tokens(line.text)
            # In volts = L*current' + ..., the name on the left is given already.
            is_law = name in (*self.inputs, *self.states) and "'" in "".join(words)
            if is_law or tokens(name) != [name] or not re.fullmatch(NAME, name):
                others.append(line)
            else:
                self._declare(name, f"defined on line {line.number}", line.label)
                definitions[name] = line
        texts = {name: line.text.split("=")[1] for name, line in definitions.items()}
        for name in in_order_of_use(
            texts,
            "The equations define names",
            lambda name: f"{quote(name)} on line {definitions[name].number}",
        ):
            self._defined[name] = self.graph.add(self._side(definitions[name], 1), self._defined)
        return others

    def _side(self, line: Line, side: int) -> Tree:
        try:
            return parsed(line.text.split("=")[side], self._names)
        except InvalidTaskError as error:
            hint = " A state needs an equation for its derivative, which is written as x'."
            raise line.refusal(f"{error}{hint if 'is unknown' in str(error) else ''}") from None

    def _residual(self, line: Line) -> int:
        return self.graph.add(("+", self._side(line, 0), ("-", self._side(line, 1))), self._defined)

    def _require_one_equation_each(self, lines: Sequence[Line], first: Mapping[str, Line]) -> None:
        written, highest = list(first), [str(self._names[word]) for word in first]
        masses = self.graph.jacobian(self.residuals, highest)
        for line, row in zip(lines, masses, strict=True):
            if not row:
                raise line.refusal(
                    f"It holds no highest derivative ({shorten(', '.join(written), 200)}). To "
                    "define a name, put it alone on the left."
                )
            if inside := self.graph.reads(row.values(), highest):
                raise line.refusal(f"It is not linear in {written[highest.index(inside[0])]}.")
        spare_rows, spare_columns = unmatched(masses, len(highest))
        if spare_rows:
            column = min(masses[spare_rows[-1]])
            *earlier, last = (one for one, row in zip(lines, masses, strict=True) if column in row)
            raise last.refusal(
                f"It is one equation too many for {written[column]}, which line "
                f"{earlier[0].number} gives already."
            )
        if spare_columns:
            word = written[spare_columns[0]]
            raise first[word].refusal(f"It holds {word}, for which an equation is missing.")

    def _read_outputs(self, given: Any) -> dict[str, int]:
        if not isinstance(given, Mapping):
            listed = self.states if given is None else names_in_list("outputs", given)
            given = {name: name for name in listed}
        if not all(isinstance(one, str) for one in given.values()):
            raise InvalidTaskError("outputs must give a formula for each name, in quotes.")
        outputs = {}
        for name in names_in_list("outputs", list(given)):
            entry = entry_of(f"The output {shorten(name, 80)}", given[name], self._names)
            outputs[name] = node = self.graph.add(entry.tree, self._defined)
            if direct := self.graph.reads([node], (*self.inputs, *self.derivatives)):
                raise InvalidTaskError(
                    f"{entry.label} reads {listing(direct)}, but a sensor may read only states. "
                    "Give the sensor a lag, as a state of its own."
                )
            if name in (*self.states, *self.inputs) and node != self.graph.add(name):
                raise InvalidTaskError(f"{entry.label} has the name of {self._kinds[name]}.")
        return outputs


def names_in_list(key: str, given: Any) -> list[str]:
    """One name or several, as a list."""
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise InvalidTaskError(f"{key} must be a list of names, in quotes.")
    return names


def unmatched(rows: Sequence[Mapping[int, int]], width: int) -> tuple[list[int], list[int]]:
    """The rows and the columns left over when as many rows as possible get a column of theirs."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    pattern = np.array([[k in row for k in range(width)] for row in rows]).reshape(len(rows), width)
    columns = maximum_bipartite_matching(csr_array(pattern), "column")
    return np.flatnonzero(columns < 0).tolist(), np.setdiff1d(range(width), columns).tolist()


def _is_formula(value: Any) -> bool:
    return isinstance(value, str | numbers.Real) and not isinstance(value, bool)


def _lines(text: Any) -> list[Line]:
    """The equations without their comments, each joined with the lines that continue it."""
    with contextlib.suppress(TypeError):
        text = text if isinstance(text, str | Mapping) else "\n".join(text)
    if not isinstance(text, str):
        raise InvalidTaskError("equations must be text, with one equation to a line.")
    if len(text) > LONGEST:
        raise InvalidTaskError(f"The equations are longer than {LONGEST:,} characters.")
    lines, is_open, depth = list[Line](), False, 0
    for number, part, is_marked in _parts(text):
        words = tokens(part)
        goes_on = is_open or depth > 0 or words[0] in _SIGNS
        if lines and goes_on and not ("=" in part and "=" in lines[-1].text):
            lines[-1] = lines[-1]._replace(text=f"{lines[-1].text} {part}")
        else:
            lines.append(Line(number, part))
            depth = 0
        is_open = is_marked or words[-1] in _SIGNS
        depth += part.count("(") - part.count(")")
    for line in lines:
        if line.text.count("=") != 1:
            raise line.refusal("An equation has exactly one '='.")
    return lines


def _parts(text: str) -> Iterator[tuple[int, str, bool]]:
    """Each line's number, its statements, and whether a mark says that the line goes on."""
    for number, line in enumerate(text.splitlines(), 1):
        line, marks = _CONTINUED.subn("", _COMMENT.split(line)[0].strip())
        for part in filter(None, map(str.strip, line.split(";"))):
            yield number, part, marks > 0
