"""The keys of a task file, and the options of the command, that shape a fleet for a controller."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import quote, shorten
from bisimlqr.controller.controller import Controller
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.models.base import TaskModel, probe_of, shaped_as
from bisimlqr.plants.lifting import shaped
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.registry import Component
from bisimlqr.structure.checks import (
    checked_delays,
    checked_hold,
    checked_order,
    require_integrated_weights,
)
from bisimlqr.structure.schedule import Schedule
from bisimlqr.structure.structure import Integrators, Structure
from bisimlqr.tasks.breakpoints import for_each_variable, is_count, place_breakpoints
from bisimlqr.tasks.matching import match_controller
from bisimlqr.tasks.requiring import KEYWORDS, named_requirement
from bisimlqr.tasks.shaping import DEFAULT_RULE, chosen_signals, variable_table
from bisimlqr.tasks.task_set import TaskSet

# A file may also name a method of `TaskSet`. These are the settings for each one's arguments.
_METHODS = {
    "with_limits": {"states": "state_limits", "inputs": "input_limits"},
    "measuring": {"states": "measured"},
    "with_integrators": {"states": "integrate", "Q": "integrator_Q"},
    "with_delay": {"steps": "delay"},
    "scheduled": {
        "values": "schedule",
        "degree": "degree",
        "breakpoints": "breakpoints",
        "hold": "hold",
    },
    "masked": {"mask": "mask"},
    "with_noise": {"deviations": "noise"},
    "with_order": {"order": "order"},
    "tracking": {"signals": "track", "rate": "set_point_rate", "weight": "set_point_weight"},
    "with_saturation": {
        "limits": "saturate",
        "rate": "max_input_rate",
        "anti_windup": "anti_windup",
    },
    "with_feedforward": {"names": "feedforward"},
    "requiring": {key: key for key in ("require", *KEYWORDS)},
}
SETTINGS = tuple(key for arguments in _METHODS.values() for key in arguments.values())
ALIASES = tuple(_METHODS)
_BY_NAME = ("with_noise", "with_saturation")  # whose one argument may be a table itself
_NEEDS = {"integrator_Q": "integrate", "degree": "schedule", "breakpoints": "schedule"}


class Saved(NamedTuple):
    """The controller in a gain file, which the fleet is to suit, and that file's quoted name."""

    controller: Controller
    source: str


def flag(key: str) -> str:
    """A setting as it is typed on the command line."""
    return "--" + key.replace("_", "-")


def settings_in(top: Mapping[str, Any]) -> dict[str, Any]:
    """A file's settings. It may also name a method, with its argument or a table of them."""
    settings = {key: top[key] for key in SETTINGS if key in top}
    for method in (method for method in _METHODS if method in top):
        given, arguments = top[method], _METHODS[method]
        if not isinstance(given, dict) or (method in _BY_NAME and not given.keys() & arguments):
            given = {next(iter(arguments)): given}
        for word, value in given.items():
            if word not in arguments or arguments[word] in settings:
                raise FileFormatError(
                    f"{method} takes {' and '.join(arguments)}, once each, but has {quote(word)}."
                )
            settings[arguments[word]] = value
    return settings


def shaped_by(
    tasks: TaskSet,
    settings: Mapping[str, Any],
    saved: Saved | None = None,
    ranges: Ranges | None = None,
) -> TaskSet:
    """The fleet under these settings, and with whatever else a saved controller needs.

    A schedule is scaled as the saved one was, or else to `ranges`, or else to the tasks.
    """
    for key, needed in _NEEDS.items():
        if key in settings and needed not in settings:
            raise InvalidOptionError(f"{flag(key)} has no effect without {flag(needed)}.")
    saved = saved and _overruled(saved, settings, len(tasks))
    if settings.keys() & {"state_limits", "input_limits"}:
        tasks = tasks.with_limits(settings.get("state_limits"), settings.get("input_limits"))
    if "measured" in settings:
        tasks = tasks.measuring(settings["measured"])
    if "integrate" in settings:
        tasks = tasks.with_integrators(
            settings["integrate"], _integrator_weight(tasks, settings, saved)
        )
    if "delay" in settings:
        tasks = tasks.with_delay(settings["delay"])
    if "schedule" in settings:
        tasks = _with_schedule(
            tasks, settings, saved.controller.schedule if saved else None, ranges
        )
    if checked_hold(settings.get("hold", False)):
        tasks, saved = _holding(tasks, saved)
    if "mask" in settings:
        tasks = tasks.masked(settings["mask"])
    if "order" in settings:
        tasks = tasks.with_order(settings["order"])
    if settings.keys() & _METHODS["requiring"].keys():
        limits = {key: settings.get(key) for key in KEYWORDS}
        tasks = tasks.requiring(*_requirements(settings.get("require", {})), **limits)
    tasks = match_controller(tasks, *saved) if saved else tasks
    if settings.get("hold") is False and tasks.schedule and tasks.schedule.breakpoints:
        raise InvalidOptionError("A table is always held beyond its ends, so hold cannot be false.")
    tasks = _with_running_law(tasks, settings)
    # Only now are the sensors known.
    return tasks.with_noise(settings["noise"]) if "noise" in settings else tasks


def _with_schedule(
    tasks: TaskSet, settings: Mapping[str, Any], recorded: Schedule | None, ranges: Ranges | None
) -> TaskSet:
    """The fleet with its schedule. What is not given is as the gain's file recorded it."""
    values, breakpoints, words = (
        settings["schedule"],
        settings.get("breakpoints"),
        variable_names(settings),
    )
    if breakpoints is not None and "degree" in settings:
        raise InvalidOptionError(
            "A table is interpolated linearly. Give --breakpoints or --degree."
        )
    if not recorded:
        ends = [ranges.get(name, (0, 0)) for name in words] if ranges and words else None
        return tasks.scheduled(
            values, settings.get("degree", 1), breakpoints=breakpoints, ranges=ends
        )
    if recorded.breakpoints and "degree" not in settings:
        names = variable_table(tasks, values, "A schedule")[0]
        order = recorded.names if set(names) == set(recorded.names) else names
        axes = dict(zip(order, recorded.breakpoints, strict=False))
        # A count that the gain has means its breakpoints, wherever these plants would put them.
        counts = [len(axes.get(name, ())) for name in names]
        if breakpoints is None or repr(for_each_variable(breakpoints, names)) == repr(counts):
            breakpoints = axes
    degree = settings.get("degree", recorded.degree if breakpoints is None else 1)
    return tasks.scheduled(values, degree, breakpoints=breakpoints, ranges=recorded.ranges)


def _with_running_law(tasks: TaskSet, settings: Mapping[str, Any]) -> TaskSet:
    """The fleet with its set points and limits. What is not given stays as a file recorded it."""
    own, names = tasks._structure, tasks._names
    if given := settings.keys() & _METHODS["tracking"].values():
        if "track" not in settings and not own.tracked:
            raise InvalidOptionError(f"{flag(min(given))} has no effect without --track.")
        signals = settings.get("track", names.of(list(own.tracked)))
        tasks = tasks.tracking(
            signals, settings.get("set_point_rate"), settings.get("set_point_weight")
        )
        kept = {
            f"{key}s": getattr(own, f"{key}s")
            for key in {"set_point_rate", "set_point_weight"} - given
        }
        tasks = replace_unchecked(tasks, _structure=attrs.evolve(tasks._structure, **kept))
        require_integrated_weights(tasks._structure, names)
    if given := settings.keys() & _METHODS["with_saturation"].values():
        if given == {"anti_windup"} and not own.saturation:
            raise InvalidOptionError("--anti-windup has no effect without --saturate.")
        limits = settings.get(
            "saturate", dict(zip(names.input, own.saturation or (), strict=False)) or None
        )
        rule = settings.get("anti_windup", own.anti_windup or DEFAULT_RULE)
        tasks = tasks.with_saturation(limits, settings.get("max_input_rate", own.input_rates), rule)
    return tasks.with_feedforward(settings["feedforward"]) if "feedforward" in settings else tasks


def _overruled(saved: Saved, settings: Mapping[str, Any], n_tasks: int) -> Saved:
    """The saved controller under the settings that switch something off, which leave no trace."""
    structure, origin = saved.controller._structure, saved.controller._origin
    if structure.delay and "delay" in settings:
        origin = origin._replace(delays=checked_delays(settings["delay"], n_tasks))
    if structure.order and checked_order(settings.get("order", structure.order)) == 0:
        raise InvalidOptionError(
            f"The gain in {saved.source} is a controller of order {structure.order}, so it cannot "
            "serve --order 0. Give the same order, or leave it out."
        )
    if "mask" in settings:
        structure = attrs.evolve(structure, mask=None)
    if structure.schedule and not structure.schedule.breakpoints and settings.get("hold") is False:
        structure = attrs.evolve(structure, schedule=attrs.evolve(structure.schedule, hold=False))
    controller = attrs.evolve(saved.controller, structure=structure, origin=origin)
    return saved._replace(controller=controller)


def _integrator_weight(tasks: TaskSet, settings: Mapping[str, Any], saved: Saved | None) -> Any:
    """The weight that is given; else that of the saved controller's integrators; else 1."""
    if "integrator_Q" in settings or not saved:
        return settings.get("integrator_Q", 1)
    made, signals = saved.controller._structure, chosen_signals(tasks, settings["integrate"])
    blocks = [block for block in made.memory if isinstance(block, Integrators)]
    if alike := [block for block in blocks if block.signals == signals]:
        return alike[0].Q
    if len(signals) != len(made.integrated):
        return 1  # these are other integrators, which `match_controller` refuses
    from scipy.linalg import block_diag

    return block_diag(*(block.Q for block in blocks))


def _holding(tasks: TaskSet, saved: Saved | None) -> tuple[TaskSet, Saved | None]:
    """The fleet and the saved controller, with any schedule that they have held at its ends."""

    def held(structure: Structure) -> Structure:
        schedule = structure.schedule and attrs.evolve(structure.schedule, hold=True)
        return attrs.evolve(structure, schedule=schedule)

    if not (tasks.schedule or (saved and saved.controller.schedule)):
        raise InvalidOptionError("--hold has no effect without --schedule.")
    if saved:
        controller = attrs.evolve(saved.controller, structure=held(saved.controller._structure))
        saved = saved._replace(controller=controller)
    return shaped(tasks, held(tasks._structure)) if tasks.schedule else tasks, saved


def _requirements(given: Any) -> list[Component]:
    """From a name, a list of names, or a table that gives the options under each name."""
    names = [given] if isinstance(given, str) else given
    table = {str(name): {} for name in names} if isinstance(names, list) else names
    if not (isinstance(table, dict) and all(isinstance(one, dict) for one in table.values())):
        raise FileFormatError("require must be a list of names, or like {NAME = {limit = 2}}.")
    return [named_requirement(name, options) for name, options in table.items()]


def shaped_over_ranges(
    model: TaskModel, settings: Mapping[str, Any], saved: Saved | None = None
) -> TaskModel:
    """`shaped_by` for a model. Its schedule is on its parameters, and scaled to their ranges."""
    if not settings and not saved:
        return model
    if "schedule" in settings and not variable_names(settings):
        raise InvalidOptionError(
            "A model is scheduled on its parameters: give their names, as in --schedule "
            f"{shorten(next(iter(model.ranges)), 80)}."
        )
    if np.size(settings.get("delay", 0)) > 1:
        raise InvalidOptionError("A model's plants have one delay, so give --delay one number.")
    names = tuple(variable_names(settings))
    if "breakpoints" in settings and names and set(names) <= model.ranges.keys() and not saved:
        each = zip(names, for_each_variable(settings["breakpoints"], names), strict=True)
        axes = {
            name: _place_along(model, name, one, settings) if is_count(one) else one
            for name, one in each
        }
        settings = {**settings, "breakpoints": axes}
    return shaped_as(model, shaped_by(probe_of(model), settings, saved, model.ranges))


def _place_along(model: TaskModel, name: str, count: int, settings: Mapping[str, Any]) -> Array:
    """Breakpoints for the plants along one parameter, with the others in their ranges' middles."""
    middle = {key: (low + high) / 2 for key, (low, high) in model.ranges.items()}
    values = np.linspace(*model.ranges[name], min(max(41, count), 1000))
    limits = {key: settings[key] for key in settings.keys() & _METHODS["with_limits"].values()}
    tasks = shaped_by(TaskSet(model.task(middle | {name: x}) for x in values.tolist()), limits)
    return place_breakpoints(tasks, name, values, count, values[[0, -1]])


def variable_names(settings: Mapping[str, Any], key: str = "schedule") -> list[str]:
    """The keys, columns or variables that a schedule, or a feedforward, wants from the file."""
    words = settings.get(key)
    words = words.split(",") if isinstance(words, str) else words
    named = isinstance(words, list | tuple) and all(isinstance(word, str) for word in words)
    return [word.strip() for word in words] if named else []  # type: ignore[union-attr]
