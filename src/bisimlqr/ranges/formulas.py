"""Formulas as trees. Python's parser reads them, and only what is listed here is ever run."""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

from bisimlqr._support.text import quote, suggestion
from bisimlqr.errors import InvalidTaskError
from bisimlqr.ranges import functions
from bisimlqr.ranges.taylor import Taylor

Tree: TypeAlias = float | str | tuple[Any, ...]  # a number, a name, or an operation and operands

_LONGEST, _DEEPEST = 2000, 100
FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan")
_SIGNS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.USub: "neg",
}
_ON_FLOATS: dict[str, Callable[..., Any]] = {
    name: getattr(operator, name) for name in _SIGNS.values()
} | {name: getattr(math, name) for name in (*FUNCTIONS, "pow")}
_ON_BOXES = (
    _ON_FLOATS
    | {name: getattr(functions, name) for name in FUNCTIONS}
    | {"pow": functions.power, "truediv": lambda x, y: x * functions.reciprocal(y)}
)
NAME = r"[^\W\d]\w*"
_WORD = re.compile(rf"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)|{NAME}")
_ALLOWED = f"A formula may hold numbers, names, + - * / ** and {', '.join(FUNCTIONS)}."


def parsed(text: str, parameters: Collection[str], constants: Mapping[str, float]) -> Tree:
    """The tree of a formula, with each constant replaced by its number."""
    if len(text) > _LONGEST:
        raise InvalidTaskError(f"It is longer than {_LONGEST:,} characters.")
    if stray := re.search(r"[^-+*/()\s]", _WORD.sub(" ", text)):
        remedy = "Write a power as x**2." if stray[0] == "^" else _ALLOWED
        raise InvalidTaskError(f"It holds {quote(stray[0])}. {remedy}")
    # The parser sees only stand-ins, so a name may be one of Python's own words, such as lambda.
    words: list[Tree] = []

    def stand_in(match: re.Match[str]) -> str:
        words.append(float(match[0]) if match["number"] else match[0])
        return f" _{len(words) - 1} "

    def leaf(word: Tree) -> Tree:
        known = {"pi": math.pi, **constants, **{name: name for name in parameters}}
        if isinstance(word, str) and word not in known:
            raise InvalidTaskError(f"The name {quote(word)} is unknown. {suggestion(word, known)}")
        return known[word] if isinstance(word, str) else word  # type: ignore[return-value]

    def tree(node: ast.expr, depth: int) -> Tree:
        if depth > _DEEPEST:
            raise RecursionError
        match node:
            case ast.Name(name):
                return leaf(words[int(name[1:])])
            case ast.UnaryOp(ast.UAdd(), operand):
                return tree(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                return "neg", tree(operand, depth + 1)
            case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
                return _SIGNS[type(sign)], tree(left, depth + 1), tree(right, depth + 1)
            case ast.Call(ast.Name(name), [operand], []):
                if (word := words[int(name[1:])]) not in FUNCTIONS:
                    raise InvalidTaskError(f"{quote(str(word))} is no function. {_ALLOWED}")
                return word, tree(operand, depth + 1)
        raise SyntaxError

    try:
        return tree(ast.parse(" ".join(_WORD.sub(stand_in, text).split()), mode="eval").body, 0)
    except (RecursionError, MemoryError):
        raise InvalidTaskError(f"It is nested more than {_DEEPEST} deep.") from None
    except SyntaxError:
        raise InvalidTaskError(f"It is not a formula. {_ALLOWED}") from None


def names_in(tree: Tree) -> set[str]:
    """The parameters that it depends on."""
    if isinstance(tree, tuple):
        return set().union(*map(names_in, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def value_of(tree: Tree, parameters: Mapping[str, float]) -> float:
    """In plain floating point."""
    if isinstance(tree, tuple):
        return float(_ON_FLOATS[tree[0]](*(value_of(part, parameters) for part in tree[1:])))
    return parameters[tree] if isinstance(tree, str) else tree


def enclosure_of(tree: Tree, known: dict[Any, Taylor]) -> Taylor:
    """Over boxes. `known` holds the parameters, and gathers the parts that formulas share."""
    if not isinstance(tree, tuple):
        return known[tree] if isinstance(tree, str) else Taylor.of(tree)
    if tree not in known:
        known[tree] = _ON_BOXES[tree[0]](*(enclosure_of(part, known) for part in tree[1:]))
    return known[tree]
