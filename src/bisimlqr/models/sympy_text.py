"""SymPy's objects as the text of formulas, which is then parsed like any other."""

from collections.abc import Mapping
from typing import Any

from bisimlqr._support.text import install_hint
from bisimlqr.errors import MissingExtraError


def as_text(given: Any) -> Any:
    """The same lists and mappings, with text in place of each of SymPy's objects."""
    try:
        import sympy
        from sympy.core.function import AppliedUndef
    except ImportError as error:
        raise MissingExtraError(f"This needs SymPy. {install_hint('sympy')}") from error
    if isinstance(given, Mapping):
        return {as_text(key): as_text(value) for key, value in given.items()}
    if isinstance(given, sympy.MatrixBase):
        return as_text(given.tolist())
    if isinstance(given, list | tuple):
        return [as_text(one) for one in given]
    if isinstance(given, sympy.Equality):
        return " = ".join(as_text(given.args))
    if not isinstance(given, sympy.Basic):
        return given
    given = given.doit()  # which leaves derivatives of signals only
    words = {one: one.name for one in given.atoms(AppliedUndef)}
    for one in given.atoms(sympy.Derivative):
        words[one] = words.get(one.expr, str(one.expr)) + "'" * one.derivative_count
    # SymPy would print 15 digits of a number, and E for exp(1).
    words |= {one: f"({float(one)!r})" for one in given.atoms(sympy.Float)} | {sympy.E: "exp(1)"}
    return str(given.xreplace({one: sympy.Symbol(word) for one, word in words.items()}))
