"""The options for reading a task file, and the notes and warnings that reading produces."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import one_of, positive
from bisimlqr._support.matrices import real_array
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.files.fleets.settings import variable_names
from bisimlqr.models.base import TaskModel
from bisimlqr.structure.signals import Choice

WEIGHTS = ("Q", "R", "sigma0")
SET_BY_LIMITS = {"state": ("Q", "sigma0", "cost"), "input": ("R", "cost")}
OF_WORKSPACES = ("task_axis", "variable", "A", "B", "C", "E", "N", "outputs")

# What a file says about one task: its name with its matrices, or with a model's parameters.
Row: TypeAlias = dict[str, Any]
DelayRange: TypeAlias = tuple[float, float]  # the shortest and the longest of a system, in steps


@attrs.frozen
class Remarks:
    """Notes on what was assumed or passed over, warnings, and the file's settings for shaping."""

    notes: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)
    shaping: dict[str, Any] = attrs.Factory(dict)
    # Only ``ss`` objects state these.
    delays: list[DelayRange] = attrs.Factory(list)
    time_units: set[str] = attrs.Factory(set)


def _path(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
    if value is not None and not isinstance(value, str):
        raise InvalidOptionError(f"{field.name} must be the name of a variable, as text.")


@attrs.frozen(kw_only=True, eq=False)
class Options:
    """The keywords of `load`, where None means that one was not given."""

    model: str | TaskModel | None = None
    Q: Any = None
    R: Any = None
    sigma0: Any = None
    dt: float | None = attrs.field(default=None, validator=attrs.validators.optional(positive()))
    continuous: bool | None = attrs.field(default=None, validator=one_of(True, False, None))
    task_axis: str | None = attrs.field(default=None, validator=one_of("first", "last", None))
    variable: str | None = attrs.field(default=None, validator=_path)
    A: str | None = attrs.field(default=None, validator=_path)
    B: str | None = attrs.field(default=None, validator=_path)
    C: str | None = attrs.field(default=None, validator=_path)
    E: str | None = attrs.field(default=None, validator=_path)
    N: str | None = attrs.field(default=None, validator=_path)
    outputs: bool | None = attrs.field(default=None, validator=one_of(True, None))
    importance: Any = None
    cost: str | None = attrs.field(default=None, validator=one_of("per-step", "integral", None))
    states: Choice | None = None
    inputs: Choice | None = None
    encoding: str | None = None
    decimal: str | None = attrs.field(default=None, validator=one_of(".", ",", None))
    shaping: Mapping[str, Any] = attrs.Factory(dict)  # see `settings`
    wanted: Sequence[str] = ()  # keys or variables to keep with each task
    recorded_limits: Sequence[str] = ()  # the settings of Bryson's rule that a saved gain brings
    recorded_delay: Any = 0  # the argument of `with_delay` that it brings
    in_result: bool = False  # the tasks are those of a saved result
    remarks: Remarks = attrs.Factory(Remarks)

    @property
    def settings(self) -> dict[str, Any]:
        """How the fleet is to be shaped: as the file says, unless an option says otherwise."""
        return {**self.remarks.shaping, **self.shaping}

    @property
    def set_by_limits(self) -> set[str]:
        """The weights that Bryson's rule will replace, whatever the file says of them."""
        given = {*self.settings, *self.recorded_limits}
        sides = (side for side in SET_BY_LIMITS if f"{side}_limits" in given)
        return {key for side in sides for key in SET_BY_LIMITS[side]}

    def refuse(self, *names: str, because: str) -> None:
        """Raise if one of these options was given, since it could have no effect."""
        for name in names:
            if getattr(self, name) is not None:
                flag = name.replace("_", "-")
                raise InvalidOptionError(f"--{flag} has no effect {because}. Leave it out.")

    def refuse_weights_beside_limits(self, settings: Mapping[str, Any]) -> None:
        """Raise if an option gives a weight that the limits of Bryson's rule would replace."""
        for side, names in SET_BY_LIMITS.items():
            if f"{side}_limits" in settings:
                self.refuse(*names, because=f"beside {side} limits, which set the weights per step")

    def supply(self, name: str, rows: Sequence[Row], key: str | None = None) -> None:
        """Give the option's value to each row that lacks `key`, by default the option's name.

        Where no row lacks it, a weight overrules the file, and any other option must agree.
        """
        key, value = key or name, getattr(self, name)
        if value is None:
            return
        given = real_array(f"--{name}", value)
        lacking = [row for row in rows if key not in row]
        if lacking and len(lacking) < len(rows):
            self.remarks.notes.append(
                f"--{name} is used only for the tasks that give no {key} ({len(lacking):,} of "
                f"{len(rows):,})."
            )
        if not lacking and not all(_same(row[key], given) for row in rows):
            if name not in WEIGHTS:
                raise InvalidOptionError(
                    f"The file already gives {key}, and --{name} differs from it. "
                    f"Leave out --{name}, or take {key} out of the file."
                )
            self.remarks.notes.append(f"--{name} overrules the file's {key}.")
            lacking = list(rows)
        for row in lacking:
            row[key] = value


def wanted_variables(options: Options) -> list[str]:
    """The keys, columns or variables to keep with each task, for a schedule or `options.wanted`."""
    measured = variable_names(options.settings, "feedforward")
    return list(dict.fromkeys([*variable_names(options.settings), *measured, *options.wanted]))


def is_close(first: Any, second: Any) -> bool:
    """Equal up to the single precision in which a file may hold its numbers."""
    return bool(np.allclose(first, second, rtol=1e-7, atol=0))


def _same(in_file: Any, given: Array) -> bool:
    with contextlib.suppress(InvalidTaskError):  # what is overruled need not be valid
        own = real_array("", in_file)
        return own.size == given.size and is_close(own.ravel(), given.ravel())
    return False
