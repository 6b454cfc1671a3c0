"""Directives that write the API reference and the tables of implementations from the source."""

import enum
import importlib
import inspect

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import bisimlqr as bl
from bisimlqr.registry import describe, lookup

# By the first part of the module that defines each public name.
SECTIONS = {
    "Analysis": ("analysis",),
    "Tasks and models": ("tasks",),
    "Files": ("files",),
    "Evaluation": ("lqr", "lyapunov"),
    "Optimisers": ("optimizers",),
    "Measures": ("measures",),
    "Certificates and their solvers": ("bisim",),
    "Groups and validation": ("fleet",),
    "Proofs over a range": ("ranges",),
    "The registry": ("registry",),
    "Errors": ("errors",),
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
            part = getattr(bl, name).__module__.split(".")[1]
            sections[titles[part]].append(_entry("bisimlqr", name))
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


class Implementations(SphinxDirective):
    """A table of the built-in implementations of the interface named as the argument."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        interface = getattr(bl, self.arguments[0])
        lines = ["| name | what it is | options |", "|---|---|---|"]
        for name in bl.available(interface):
            entry = describe(interface, name)
            if entry["origin"] == "bisimlqr":
                link = f"{{py:class}}`{name} <bisimlqr.{lookup(interface, name).__name__}>`"
                options = " ".join(f"`{key}={value}`" for key, value in entry["options"].items())
                lines.append(f"| {link} | {entry['summary']} | {options} |")
        return self.parse_text_to_nodes("\n".join(lines))


def _functions_first(name: str) -> tuple[bool, bool, str]:
    member = getattr(bl, name)
    return inspect.isclass(member), not inspect.isabstract(member), name


def _entry(module: str, name: str) -> str:
    member = getattr(importlib.import_module(module), name)
    if not inspect.isclass(member):
        return f".. autofunction:: {module}.{name}\n"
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
    built = "Parameters\n" in (member.__doc__ or "")
    return f".. autoclass:: {module}.{name}{'' if built else '()'}\n   :members:\n"


def setup(app: Sphinx) -> None:
    """Add the directives."""
    app.add_directive("api", Api)
    app.add_directive("implementations", Implementations)
