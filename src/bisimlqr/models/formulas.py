"""Parsing formulas into expression trees, and evaluating those on numbers or over boxes."""

import contextlib
import functools
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from bisimlqr._support.text import quote, suggestion
from bisimlqr.enclosures import functions
from bisimlqr.enclosures.taylor import Taylor
from bisimlqr.errors import InvalidTaskError

Tree: TypeAlias = float | str | tuple[Any, ...]  # a number, a name, or an operation and operands

LONGEST, _DEEPEST = 50_000, 100
_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "atan", "tanh")
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(operator.add, terms),
    "-": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
}
_ON_FLOATS = _ARITHMETIC | {name: getattr(math, name) for name in _FUNCTIONS} | {"^": math.pow}
ON_ARRAYS = {name: getattr(np, name) for name in (*_FUNCTIONS, "abs")} | {
    "+": np.add,
    "-": np.negative,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
ON_BOXES: dict[str, Any] = (
    _ARITHMETIC
    | {name: getattr(functions, name) for name in _FUNCTIONS}
    | {"^": functions.power, "/": lambda x, y: x * functions.reciprocal(y)}
    | {"1/": functions.reciprocal}
)
NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}'*|\*\*|\S")
_TYPOGRAPHY = str.maketrans("−–×·⋅∗′’‘ʹ´", "--****'''''") | {ord("″"): "''", ord("”"): "''"}
_ALLOWED = f"A formula may hold numbers, names, + - * / ^, pi, ln, {', '.join(_FUNCTIONS)}."


def tokens(text: str) -> list[str]:
    """The numbers, names and signs of a formula."""
    return _TOKEN.findall(text.translate(_TYPOGRAPHY))


def parsed(text: str, names: Mapping[str, Tree]) -> Tree:
    """The tree of a formula, in which each name is replaced by its entry in `names`."""
    if len(text) > LONGEST:
        raise InvalidTaskError(f"It is longer than {LONGEST:,} characters.")
    words = tokens(text)
    for word in words:
        if word not in names and not re.fullmatch(rf"{_NUMBER}|{NAME}|\*\*|[-+*/^()]", word):
            remedy = "Write a decimal point, as in 0.5." if word == "," else _ALLOWED
            raise InvalidTaskError(f"It holds {quote(word)}. {remedy}")
        if word not in names and (raised := re.search("[⁰¹²³⁴-⁹]+", word)):
            power = f"{word[: raised.start()] or 'x'}^{unicodedata.normalize('NFKC', raised[0])}"
            raise InvalidTaskError(f"It holds {quote(word)}. Write a power as {quote(power)}.")
    return _Parser(words, {"pi": math.pi, "π": math.pi, **names}).sum(0, until="")


class _Parser:
    """Recursive descent. A sum is one node, so its length adds nothing to the depth."""

    def __init__(self, words: list[str], names: Mapping[str, Tree]) -> None:
        self.ahead, self.last, self.names = ["", *reversed(words)], "", names

    def take(self, *wanted: str) -> bool:
        """Move past the next token if it is one of these."""
        found = self.ahead[-1] in wanted
        if found:
            self.last = self.ahead.pop()
        return found

    def sum(self, depth: int, until: str) -> Tree:
        terms = [self.product(depth)]
        while self.take("+", "-"):
            negative, term = self.last == "-", self.product(depth)
            terms.append(folded("-", term) if negative else term)
        if not self.take(until):
            word = self.ahead[-1]
            if word in ("", ")"):
                raise InvalidTaskError("It is not a formula: its parentheses do not match.")
            product = quote(f"{self.last}*{word}")
            raise InvalidTaskError(f"It is not a formula. For a product, write {product}.")
        return folded("+", *terms) if terms[1:] else terms[0]

    def product(self, depth: int) -> Tree:
        tree = self.factor(depth)
        while self.take("*", "/"):
            depth += 1
            tree = folded(self.last, tree, self.factor(depth))
        return tree

    def factor(self, depth: int, in_exponent: bool = False) -> Tree:
        if depth > _DEEPEST:
            raise InvalidTaskError(f"It is nested more than {_DEEPEST} deep.")
        if self.take("+", "-"):
            negative, tree = self.last == "-", self.factor(depth + 1, in_exponent)
            return folded("-", tree) if negative else tree
        base = self.operand(depth)
        if not self.take("^", "**"):
            return base
        if in_exponent and self.last == "^":  # MATLAB starts from the left, and Python does not
            raise InvalidTaskError("A power of a power is ambiguous. Write (x^y)^z or x^(y^z).")
        return folded("^", base, self.factor(depth + 1, in_exponent=True))

    def operand(self, depth: int) -> Tree:
        if self.take("("):
            return self.sum(depth + 1, until=")")
        word = self.ahead[-1]
        if not re.match(r"[\w.]", word):
            raise InvalidTaskError(f"It is not a formula. {_ALLOWED}")
        self.take(word)
        if re.fullmatch(_NUMBER, word):
            return float(word)
        function = "log" if word == "ln" else word
        if function in _FUNCTIONS and self.take("("):
            return function, self.sum(depth + 1, until=")")
        if word in self.names:
            return self.names[word]
        if function in _FUNCTIONS:
            raise InvalidTaskError(f"It is not a formula. Write a function as {word}(x).")
        if self.take("("):
            remedy = " Write |x| as sqrt(x^2)." if word == "abs" else ""
            raise InvalidTaskError(f"{quote(word)} is no function. {_ALLOWED}{remedy}")
        known = [name for name in self.names if name != "π"]
        raise InvalidTaskError(f"The name {quote(word)} is unknown. {suggestion(word, known)}")


def folded(operation: str, *operands: Tree) -> Tree:
    """An operation, or its result if that is exactly a double, as for an exponent of 4/2."""
    if operation in _ARITHMETIC and all(isinstance(x, float) for x in operands):
        with contextlib.suppress(ArithmeticError):
            exact = _ARITHMETIC[operation](*map(Fraction, operands))  # type: ignore[arg-type]
            if float(exact) == exact:
                return float(exact)
    return operation, *operands


def names_in(tree: Tree) -> set[str]:
    """The names that occur in a tree."""
    if isinstance(tree, tuple):
        return set().union(*map(names_in, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def powers_in(tree: Tree) -> list[tuple[Tree, Tree]]:
    """The base and the exponent of each power and root in a tree."""
    if not isinstance(tree, tuple):
        return []
    inner = [pair for operand in tree[1:] for pair in powers_in(operand)]
    if tree[0] == "sqrt":
        return [*inner, (tree[1], 0.5)]
    return [*inner, (tree[1], tree[2])] if tree[0] == "^" else inner


def value_of(tree: Tree, known: Mapping[str, float]) -> float:
    """The value of a tree in plain floating point, given those of its names."""
    if isinstance(tree, tuple):
        return float(_ON_FLOATS[tree[0]](*(value_of(part, known) for part in tree[1:])))
    return known[tree] if isinstance(tree, str) else tree


def enclosure_of(tree: Tree, known: dict[Any, Taylor]) -> Taylor:
    """The Taylor model of a tree. `known` holds those of its names, and caches shared parts."""
    if not isinstance(tree, tuple):
        return known[tree] if isinstance(tree, str) else Taylor.of(tree)
    if tree not in known and tree[0] == "/":  # many terms are divided by the same mass
        known[tree] = enclosure_of(tree[1], known) * enclosure_of(("1/", tree[2]), known)
    if tree not in known:
        known[tree] = ON_BOXES[tree[0]](*(enclosure_of(part, known) for part in tree[1:]))
    return known[tree]
