"""Implementations of the interfaces, by name. Built-ins and plugins take the same path."""

import contextlib
import functools
import inspect
import warnings
from abc import ABC
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import numpy as np

from bisimlqr._support.text import printable, quote, suggestion
from bisimlqr.errors import BisimLQRWarning, InvalidOptionError, PluginError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


class Component(ABC):
    """What the interfaces share. An interface is a direct subclass of this class."""

    entry_point_group: ClassVar[str]


_T = TypeVar("_T", bound=Component)
_Class = TypeVar("_Class", bound=type[Component])

# A bare type[_T] would make type checkers refuse an abstract class as the argument.
_Interface = type[_T] | Callable[..., _T]

_classes: dict[tuple[str, str], type[Component]] = {}
_names: dict[type, str] = {}


def register(name: str) -> Callable[[_Class], _Class]:
    """A class decorator that makes an implementation known as `name`.

    Put it above any ``attrs`` decorator. Running a definition again, as a notebook does,
    replaces the earlier class.

    Raises
    ------
    PluginError
        If another class has the name, or this one implements none of the interfaces.

    Examples
    --------
    >>> @bl.register("heater")
    ... class Heater(bl.TaskModel):
    ...     ranges = {"loss": (0.01, 0.1)}
    ...     def build(self, parameters):
    ...         return bl.Task(1 - parameters["loss"], 1, 1, 1)
    >>> bl.sample("heater", 5)
    <TaskSet of 5 tasks with 1 state and 1 input>
    """
    if not isinstance(name, str) or not name:
        raise PluginError('register needs a name, as in @bl.register("mine").')

    def decorate(cls: _Class) -> _Class:
        if not (isinstance(cls, type) and issubclass(cls, Component)):
            raise PluginError(f"{cls!r} cannot be registered: it subclasses no interface.")
        owner = _classes.get((cls.entry_point_group, name), cls)
        if _qualified_name(owner) != _qualified_name(cls):
            raise _name_clash_error(name, [_qualified_name(owner), _qualified_name(cls)])
        _classes[cls.entry_point_group, name] = cls
        _names[cls] = name
        return cls

    return decorate


def available(interface: _Interface[_T]) -> list[str]:
    """The names of an interface's implementations, installed plugins included.

    A plugin that cannot be loaded is left out, with a warning.

    Examples
    --------
    >>> "newton" in bl.available(bl.Optimizer)
    True
    """
    group = _group(interface)
    installed = [
        point.name
        for point in _entry_points(group)
        if isinstance(_import(point), PluginError) or _load(point, interface)
    ]  # a clash is raised when its name is used
    return sorted({*_registered_names(group), *installed})


def create(interface: _Interface[_T], name: str, /, **options: Any) -> _T:
    """Make the implementation of `interface` called `name`, with the given options.

    Raises
    ------
    InvalidOptionError
        If the name or an option is unknown; the message suggests the nearest.
    PluginError
        If two packages claim the name, or its plugin cannot be loaded.

    Examples
    --------
    >>> bl.create(bl.Optimizer, "newton", max_steps=50)
    Newton(tolerance=1e-16, max_steps=50)
    """
    cls = lookup(interface, name)
    try:
        return cls(**options)
    except TypeError as error:
        known = option_defaults(cls)
        if option := next((key for key in options if key not in known), None):
            raise InvalidOptionError(
                f"{quote(name)} has no option {quote(option)}. {suggestion(option, known)}"
            ) from None
        raise InvalidOptionError(f"{quote(name)} cannot be created: {error}") from error


def resolve(interface: _Interface[_T], choice: str | _T) -> _T:
    """Return `choice` if it is an instance of `interface`; create one if it is a name."""
    if isinstance(choice, str):
        return create(interface, choice)
    if not isinstance(choice, cast(type, interface)):
        raise InvalidOptionError(
            f"Expected a name or an instance of {interface.__name__}, not {choice!r}."
            + (" Add () to make one." if isinstance(choice, type) else "")
        )
    return choice


def lookup(interface: _Interface[_T], name: str) -> type[_T]:
    """The class called `name`. Only the plugins that claim this name are imported."""
    group = _group(interface)
    points = [point for point in _entry_points(group) if point.name == name]
    owners = {cls: _owner_name(point) for point in points if (cls := _load(point, interface))}
    if own := _classes.get((group, name)):
        owners.setdefault(own, _qualified_name(own))
    if len(owners) > 1:
        raise _name_clash_error(name, list(owners.values()))
    if owners:
        return cast(type[_T], next(iter(owners)))
    if points:
        raise PluginError(
            f"{quote(name)} cannot be loaded from {_owner_name(points[0])}: {_import(points[0])}"
        )
    known = sorted({*_registered_names(group), *(point.name for point in _entry_points(group))})
    raise InvalidOptionError(
        f"There is no {interface.__name__} called {quote(name)}. {suggestion(name, known)}"
    )


def describe(interface: _Interface[_T], name: str) -> dict[str, Any]:
    """An implementation's name, one-line summary, default options, and who supplies it."""
    cls = lookup(interface, name)
    origin = cls.__module__.partition(".")[0]
    for point in _entry_points(_group(interface)):
        if point.name == name and point.dist and _import(point) is cls:
            origin = f"{point.dist.name} {point.dist.version}"
    return {
        "name": name,
        "summary": (cls.__doc__ or "").strip().partition("\n")[0].replace("`", ""),
        "options": {
            key: name_of(value) if isinstance(value, Component) else _to_json(value)
            for key, value in option_defaults(cls).items()
        },
        "origin": origin,
    }


def name_of(component: Component) -> str:
    """The registered or installed name of an instance, or else the name of its class."""
    cls = type(component)
    if cls not in _names:
        # A user may import a plugin's class directly. Its own package is the first place to look.
        package = cls.__module__.partition(".")[0]
        for point in sorted(
            _entry_points(cls.entry_point_group),
            key=lambda point: (point.module.partition(".")[0] != package, point.name),
        ):
            if _import(point) is cls:
                return _names.get(cls, point.name)
    return _names.get(cls, cls.__name__)


def option_defaults(cls: type) -> dict[str, Any]:
    """The options that a class takes, each with its default."""
    return {
        name: None if parameter.default is parameter.empty else parameter.default
        for name, parameter in inspect.signature(cls).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


def options_of(component: Component) -> dict[str, Any]:
    """The options of an instance as JSON values, so that a result can record what made it."""
    return {
        name: _to_json(getattr(component, name))
        for name in option_defaults(type(component))
        if hasattr(component, name)
    }


def _to_json(value: object) -> Any:
    if isinstance(value, Component):
        return {"name": name_of(value), **options_of(value)}
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_to_json(entry) for entry in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else repr(value)
    return value if isinstance(value, int | str | None) else repr(value)


def _group(interface: object) -> str:
    if not (isinstance(interface, type) and Component in interface.__bases__):
        raise InvalidOptionError(f"Expected an interface such as bl.Optimizer, not {interface!r}.")
    return cast(type[Component], interface).entry_point_group


def _registered_names(group: str) -> list[str]:
    return [name for key, name in _classes if key == group]


@functools.cache
def _entry_points(group: str) -> "tuple[EntryPoint, ...]":
    from importlib.metadata import distributions, entry_points

    with contextlib.suppress(Exception):  # any package's malformed metadata fails the whole list
        return tuple(entry_points(group=group))
    points: dict[tuple[str, str], EntryPoint] = {}
    for package in distributions():
        try:
            points |= {
                (one.name, one.value): one for one in package.entry_points.select(group=group)
            }
        except Exception:
            with contextlib.suppress(Exception):  # it matters only if it is meant for us
                if group in (package.read_text("entry_points.txt") or ""):
                    warnings.warn(
                        f"The plugins of {quote(package.name)} are left out: its "
                        "entry_points.txt is malformed.",
                        BisimLQRWarning,
                        stacklevel=2,
                    )
    return tuple(points.values())


@functools.cache
def _import(point: "EntryPoint") -> object:
    """What an entry point names, or the error that its import raised."""
    try:
        return point.load()
    except (Exception, SystemExit) as error:  # a plugin may fail in any way it likes
        return error


def _load(point: "EntryPoint", interface: _Interface[_T]) -> type[Component] | None:
    found = _import(point)
    if isinstance(found, type) and issubclass(found, cast(type[Component], interface)):
        return found
    if isinstance(found, PluginError):
        raise found
    cause = repr(found) if isinstance(found, BaseException) else f"no {interface.__name__}"
    warnings.warn(
        f"The plugin {quote(point.name)} from {_owner_name(point)} is left out: {printable(cause)}",
        BisimLQRWarning,
        stacklevel=2,
    )
    return None


def _qualified_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _owner_name(point: "EntryPoint") -> str:
    return f"{point.dist.name} ({point.value})" if point.dist else point.value


def _name_clash_error(name: str, owners: list[str]) -> PluginError:
    return PluginError(
        f"The name {quote(name)} is claimed by {' and by '.join(owners)}. "
        "Rename or uninstall one of them."
    )
