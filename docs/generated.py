"""What writes the API reference from the source."""

import ast
import enum
import importlib
import inspect
import re
import textwrap
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import bisimlqr as bl

# By the module that defines each public name. The longest match wins.
SECTIONS = {
    "Tasks and models": ("plants", "tasks", "models"),
    "Controllers": ("controller", "structure"),
    "Analysing a fleet": ("analysis", "verification"),
    "Judging a gain": ("analysis.assessment", "responses"),
    "Groups and validation": ("grouping",),
    "Fits to logs": ("identification", "files.fleets.logs"),
    "Proofs over a range": ("proofs",),
    "Files": ("files",),
    "Costs and their derivatives": ("lqr",),
    "Optimisers": ("optimizers", "analysis.assumptions", "analysis.tracking"),
    "Requirements": ("requirements",),
    "Measures": ("measures",),
    "Certificates, their solvers and backends": ("bisim",),
    "Lyapunov solvers": ("lyapunov",),
    "The registry": ("registry",),
    "Errors": ("errors",),
}
# What public calls return, though nobody needs to import it.
RETURNED = {
    "Controllers": ("controller.running.RunningController", "controller.controller.StateSpace"),
    "Judging a gain": ("responses.step_responses.StepResponse",),
}
ALIASES = {
    "Array": "A NumPy array of floats.",
    "Steps": "The generator that `Optimizer.steps` returns.",
}


class Api(SphinxDirective):
    """Every public name. One that belongs to no section fails the build."""

    def run(self) -> list[nodes.Node]:
        titles = {part: title for title, parts in SECTIONS.items() for part in parts}
        sections: dict[str, list[str]] = {title: [] for title in SECTIONS}
        for name in sorted(set(bl.__all__) - {*ALIASES, "__version__"}, key=_functions_first):
            module = getattr(bl, name).__module__.removeprefix("bisimlqr.")
            sections[titles[max(filter(module.startswith, titles), key=len)]].append(
                _entry("bisimlqr", name)
            )
        for title, classes in RETURNED.items():
            sections[title] += [_entry(*f"bisimlqr.{name}".rsplit(".", 1)) for name in classes]
        sections["Type aliases"] = [
            f".. py:data:: {a}\n\n   {text}\n" for a, text in ALIASES.items()
        ]
        for name in "bisimlqr.report", "bisimlqr.testing":
            entries = (_entry(name, member) for member in importlib.import_module(name).__all__)
            sections[name] = [f".. automodule:: {name}\n", *entries]
        text = "".join(
            f"{title}\n{'-' * len(title)}\n\n" + "\n".join(entries) + "\n"
            for title, entries in sections.items()
        )
        return self.parse_text_to_nodes(text, allow_section_headings=True)


def _functions_first(name: str) -> tuple[bool, bool, str]:
    member = getattr(bl, name)
    return inspect.isclass(member), not inspect.isabstract(member), name


def _entry(module: str, name: str) -> str:
    member = getattr(importlib.import_module(module), name)
    if not inspect.isclass(member):
        return f".. autofunction:: {module}.{name}\n"
    if issubclass(member, tuple):
        return f".. autoclass:: {module}.{name}()\n"
    if issubclass(member, enum.Enum):
        return f".. autoclass:: {module}.{name}()\n   :members:\n   :undoc-members:\n"
    if inspect.isabstract(member):
        return f".. autoclass:: {module}.{name}()\n   :members:\n   :special-members: __call__\n"
    # An implementation adds only options to its interface, and a result is never built by hand.
    if any(
        inspect.isabstract(base) and base.__module__.startswith("bisimlqr")
        for base in member.__mro__
    ):
        return f".. autoclass:: {module}.{name}{'' if 'Certificate' not in name else '()'}\n"
    inherited = "   :inherited-members: Sequence, BaseException\n" * (
        name in ("Task", "TaskSet", "Analysis", "RangeProof")
    )
    built = "Parameters\n" in (member.__doc__ or "")
    return f".. autoclass:: {module}.{name}{'' if built else '()'}\n   :members:\n{inherited}"


def _returned(function: Any) -> str | None:
    """The return type as the source has it, since NumPy's aliases expand beyond reading."""
    [definition] = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    text = ast.unparse(definition.returns).replace("'", "") if definition.returns else "None"
    text = re.sub(r"\b(Array|Mask|Index)\b", "ndarray", text).replace("Names", "tuple[str, ...]")
    return None if text in ("None", "Any") else text


def _with_return_type(_: Sphinx, what: str, name: str, member: Any, *given: Any) -> Any:
    return (given[1], _returned(member)) if what in ("function", "method") else None


def _with_property_type(_: Sphinx, what: str, name: str, member: Any, *given: Any) -> None:
    getter = getattr(member, "fget", None) or getattr(member, "func", None)
    if what == "property" and given[1] and getter and (kind := _returned(getter)):
        given[1].extend(["", f":type: {kind}"])


def setup(app: Sphinx) -> None:
    """Add the directive and its hooks."""
    app.add_directive("api", Api)
    app.connect("autodoc-process-signature", _with_return_type)
    app.connect("autodoc-process-docstring", _with_property_type, priority=600)
