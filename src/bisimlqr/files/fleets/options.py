"""What the user says about a file. An option supplies what the file lacks, and never overrules."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import one_of, positive
from bisimlqr.errors import InvalidOptionError
from bisimlqr.tasks.base import TaskModel
from bisimlqr.tasks.matrices import real_array

WEIGHTS = ("Q", "R", "sigma0")

# What a file says about one task: its name with its matrices, or with a model's parameters.
Row: TypeAlias = dict[str, Any]


@attrs.frozen(kw_only=True, eq=False)
class Options:
    """The keywords of `load`, where None means that nothing was said."""

    model: str | TaskModel | None = None
    Q: Any = None
    R: Any = None
    sigma0: Any = None
    dt: float | None = attrs.field(default=None, validator=attrs.validators.optional(positive()))
    continuous: bool | None = attrs.field(default=None, validator=one_of(True, False, None))
    task_axis: str | None = attrs.field(default=None, validator=one_of("first", "last", None))
    variable: str | None = None
    encoding: str | None = None
    decimal: str | None = attrs.field(default=None, validator=one_of(".", ",", None))

    def refuse(self, *names: str, because: str) -> None:
        """Raise if one of these options was given, since it could have no effect."""
        for name in names:
            if getattr(self, name) is not None:
                flag = name.replace("_", "-")
                raise InvalidOptionError(f"--{flag} has no effect {because}. Leave it out.")

    def supply(self, name: str, rows: Sequence[Row], key: str | None = None) -> None:
        """Give the option's value to each row that lacks `key`, by default the option's name."""
        key, value = key or name, getattr(self, name)
        if value is None:
            return
        given = real_array(f"--{name}", value)
        lacking = [row for row in rows if key not in row]
        if not lacking and not all(_same(real_array(key, row[key]), given) for row in rows):
            raise InvalidOptionError(
                f"The file already gives {key}, and --{name} differs from it. "
                f"Leave out --{name}, or take {key} out of the file."
            )
        for row in lacking:
            row[key] = value


def is_close(first: Any, second: Any) -> bool:
    """Equal up to the single precision in which a file may hold its numbers."""
    return bool(np.allclose(first, second, rtol=1e-7, atol=0))


def _same(first: Array, second: Array) -> bool:
    return first.size == second.size and is_close(first.ravel(), second.ravel())
