"""The public surface of the package, and what a change has taken from a released one.

At a release, record it with ``python tests/api/surface.py > tests/api/release-N.json``.

The surface is read from the running package and not from its source, since most constructors are
made by attrs, and the command's flags by cyclopts.
"""

import dis
import enum
import inspect
import json
from unittest import mock

import cyclopts

import bisimlqr as bl
import bisimlqr.cli

PROTOCOLS = {"__call__", "__getitem__", "__iter__", "__len__", "_repr_html_"}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "required"


def surface():
    """What each public path promises."""
    found = {}
    for module in bl, bl.report, bl.testing:
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            found |= _of_class(path, value) if inspect.isclass(value) else {path: _of_value(value)}
    for interface in bl.registry.Component.__subclasses__():
        for name in bl.available(interface):
            kind = bl.registry.lookup(interface, name)
            if kind.__module__.startswith("bisimlqr."):
                found[f"{interface.entry_point_group} {name}"] = {"parameters": _parameters(kind)}
    return found | _of_command()


def losses(released, current):
    """A line for each way in which a program written against `released` could now fail."""
    lost = []
    for path, old in released.items():
        if (new := current.get(path)) is None:
            lost.append(f"{path} is gone")
            continue
        if "value" in old and old["value"] != new.get("value"):
            lost.append(f"{path} is no longer {old['value']}")
        if "attribute" in old and "parameters" in new:
            lost.append(f"{path} has become a method")
        for base in set(old.get("bases", ())) - set(new.get("bases", ())):
            lost.append(f"{path} is no longer a {base}")
        for hook in set(new.get("abstract", ())) - set(old.get("abstract", ())):
            lost.append(f"{path} now requires a subclass to define {hook}")
        if "parameters" in old and "parameters" not in new:
            lost.append(f"{path} can no longer be called")
        elif "parameters" in old:
            lost += [f"{path}: {x}" for x in _changes(old["parameters"], new["parameters"])]
    return lost


def _changes(old, new):
    """How a call that suited the `old` parameters may not suit the `new` ones."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = by_name.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {new_kind}"
        elif kind in POSITIONAL and new_place != place:
            yield f"{name} has moved"
        if default not in (REQUIRED, new_default):
            yield f"{name} was {default} by default, and is now {new_default}"
    for name, (_, _, default) in by_name.items():
        if default == REQUIRED:
            yield f"{name} is new and required"


def _of_class(path, kind):
    """The class and its members, inherited ones too."""
    bases = [base.__name__ for base in kind.__mro__[1:] if _is_public(base)]
    about = {"bases": bases, "abstract": sorted(getattr(kind, "__abstractmethods__", ()))}
    if not issubclass(kind, enum.Enum | Exception) or inspect.isfunction(
        vars(kind).get("__init__")
    ):
        about["parameters"] = _parameters(kind)
    found = {path: about}
    for base in kind.__mro__:
        if base.__module__.startswith(("bisimlqr.", "collections.abc")):
            for name in _member_names(base):
                if not name.startswith("_") or name in PROTOCOLS:
                    found[f"{path}.{name}"] = _of_value(getattr(kind, name, None))
    return found


def _is_public(kind):
    return kind.__name__ in bl.__all__ or kind.__module__ in ("builtins", "collections.abc")


def _member_names(kind):
    """Its own names, its annotated fields, and what its constructor assigns to ``self``."""
    names = {*vars(kind), *inspect.get_annotations(kind)}
    if inspect.isfunction(init := vars(kind).get("__init__")):
        names |= {one.argval for one in dis.get_instructions(init) if one.opname == "STORE_ATTR"}
    return sorted(names)


def _of_value(value):
    if inspect.isfunction(value) or inspect.ismethod(value):
        return {"parameters": _parameters(value)}
    if isinstance(value, str) and value != bl.__version__:  # such as a member of an enum
        return {"value": str(value)}
    return {"attribute": True}


def _parameters(function):
    """The name, kind and default of each parameter."""
    found, parameters = [], inspect.signature(function).parameters
    if "__signature__" in vars(function) and inspect.isclass(function):  # which hides private ones
        parameters = dict(list(inspect.signature(function.__init__).parameters.items())[1:])
    for name, parameter in parameters.items():
        default = parameter.default
        if parameter.kind.name.startswith("VAR_"):
            name, default = parameter.kind.name, ()  # whose name no caller sees
        if default is parameter.empty:
            text = REQUIRED
        else:
            text = repr(default) if isinstance(default, str | float | int | None) else "optional"
        found.append([name, parameter.kind.name, text])
    return found


def _of_command():
    with mock.patch.object(cyclopts.App, "__call__", autospec=True, return_value=0) as call:
        bisimlqr.cli.main([])
    app = call.call_args.args[0]
    found = {}
    for command in (name for name in app if not name.startswith("-")):
        found[f"bisimlqr {command}"] = {}
        shared = {"default_parameter": app.default_parameter}
        for argument in app[command].assemble_argument_collection(**shared):
            flags = [name for name in argument.names if name.startswith("-")]
            found |= {f"bisimlqr {command} {flag}": {} for flag in flags}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(about)}" for path, about in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")  # noqa: T201
