"""The options that say how to read a fleet, and matrices typed on the command line."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Group, Parameter

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import quote
from bisimlqr.errors import (
    InvalidOptionError,
    InvalidTaskError,
    SolverError,
    StabilizationError,
    UnstableGainError,
)
from bisimlqr.files.fleets.task_files import load
from bisimlqr.files.formats.atomic import check_writable
from bisimlqr.files.results.gains import load_gain
from bisimlqr.tasks.matrices import real_array
from bisimlqr.tasks.task_set import TaskSet

OUTPUT = Group("Output", sort_key=2)
Gain = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


@Parameter(name="*", group=Group("What the file lacks", sort_key=3))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a task file.

    Parameters
    ----------
    continuous
        A and B are in continuous time, to be sampled every --dt; or they are discrete already.
    dt
        The time between samples.
    Q
        The state weight per step: a number, a diagonal such as 10,1 or a matrix "2 1; 1 2".
    R
        The input weight per step, in the same forms.
    sigma0
        The covariance of the initial state, in the same forms.
    model
        The model whose parameters the file lists, one task a row.
    task_axis
        Which axis of a 3-D array runs over the tasks.
    variable
        The struct array that holds the fleet, where a .mat file has several.
    encoding
        Of a text file that is not Unicode.
    decimal
        The decimal mark of a table whose numbers do not show it.
    """

    continuous: Annotated[bool | None, Parameter(negative="--discrete")] = None
    dt: float | None = None
    Q: Annotated[str | None, Parameter(name=("--Q", "--q"))] = None
    R: Annotated[str | None, Parameter(name=("--R", "--r"))] = None
    sigma0: str | None = None
    model: str | None = None
    task_axis: Literal["first", "last"] | None = None
    variable: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    def load(self, path: Path) -> TaskSet:
        """The fleet in a file."""
        options = dataclasses.asdict(self)
        for key in ("Q", "R", "sigma0"):
            if options[key] is not None:
                options[key] = parse_matrix(f"--{key}", options[key])
        return load(path, **options)


@contextlib.contextmanager
def stating_time_base(tasks: TaskSet) -> Iterator[None]:
    """Continuous matrices read as discrete tend to be unstable, so say which on such an error."""
    try:
        yield
    except (InvalidTaskError, SolverError, StabilizationError, UnstableGainError) as error:
        error.args = (f"{error} {tasks.notes[0]}",)
        raise


def parse_matrix(option: str, text: str) -> Array:
    """A number, a vector or a matrix, written as in MATLAB or as in Python."""
    rows = re.split(r";|\]\s*,?\s*\[", text.strip().strip("[];"))
    try:
        values = [[float(cell) for cell in re.split(r"\s*,\s*|\s+", row.strip())] for row in rows]
    except ValueError:
        raise InvalidOptionError(
            f'{option} must be numbers such as 0.1 or 10,1 or "2 1; 1 2", not {quote(text)}.'
        ) from None
    return real_array(option, values[0] if len(values) == 1 else values)


def read_gain(option: str, text: str) -> Array:
    """A gain typed out, or the one in a file."""
    typed = re.fullmatch(r"[-+\d.eE,;\[\]\s]+", text) and not Path(text).is_file()
    return parse_matrix(option, text) if typed else load_gain(text)


def check_outputs(source: Path, *outputs: Path | None) -> None:
    """Refuse, before the work starts, what cannot be written or would destroy another file."""
    taken = [source.resolve()]
    for path in filter(None, outputs):
        check_writable(path)
        if path.resolve() in taken:
            raise InvalidOptionError(
                f"{quote(str(path))} is the input or another output too. Choose another name."
            )
        taken.append(path.resolve())
