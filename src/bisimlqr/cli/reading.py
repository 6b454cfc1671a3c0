"""The options that say how to read a fleet."""

import contextlib
import dataclasses
import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import attrs
from cyclopts import Group, Parameter

from bisimlqr._support.text import quote
from bisimlqr.cli.console import warn_above
from bisimlqr.cli.parsing import OptionalWhole, parse_matrix
from bisimlqr.cli.python_files import from_python, is_python
from bisimlqr.cli.shaping import Shaping
from bisimlqr.errors import (
    FileFormatError,
    InvalidOptionError,
    InvalidTaskError,
    SolverError,
    StabilizationError,
    UnstableGainError,
)
from bisimlqr.files.fleets.document import model_from_document
from bisimlqr.files.fleets.joining import Read, file_names, joined
from bisimlqr.files.fleets.options import WEIGHTS, Options
from bisimlqr.files.fleets.settings import Saved, flag, shaped_by, shaped_over_ranges
from bisimlqr.files.fleets.task_files import from_objects, read_file, read_model_file
from bisimlqr.files.formats.source import naming_file
from bisimlqr.models.base import TaskModel
from bisimlqr.structure.structure import PLAIN
from bisimlqr.tasks.task_set import TaskSet

_OF_MODELS = ("continuous", "dt", *WEIGHTS, "cost", "encoding")  # the others need listed tasks
_DEFAULT_N_TASKS = 10  # tasks from a model that comes without any


@Parameter(name="*", group=Group("Reading", sort_key=3))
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
        The state weight per step: a number, a diagonal such as 10,1 or a matrix "2 1; 1 2". Like
        --R and --sigma0, it overrules the file.
    R
        The input weight per step, in the same forms.
    sigma0
        The covariance of the initial state, in the same forms.
    cost
        With integral, the weights are those of an integral over time, as in MATLAB's lqrd.
    importance
        Each task's weight in the mean cost, such as 1,1,3.
    model
        The model whose parameters the file lists, one task a row: a name, or FILE.py:NAME.
    n_tasks
        How many tasks to draw, where FILE.py:NAME is a model. The default is 10; assess takes its
        corners instead.
    task_axis
        At which end of an array the axes that run over the tasks are.
    variable
        The struct, ss object or array of either that holds the fleet, such as rig.models.
    A
        The variable that holds A, such as A_lon or rig.A.
    B
        The variable that holds B.
    C
        The variable that holds C, for a gain on the outputs y = Cx.
    outputs
        Use the C that goes with A, or that of a system.
    N
        The variable that holds the cross term N, of the cost 2 x'Nu.
    E
        The variable that holds E, of E dx/dt = Ax + Bu.
    states
        Keep only these states: names and spans, such as speed,x2:x4.
    inputs
        Keep only these inputs.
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
    cost: Literal["per-step", "integral"] | None = None
    importance: str | None = None
    model: str | None = None
    n_tasks: OptionalWhole = None
    task_axis: Literal["first", "last"] | None = None
    variable: str | None = None
    A: Annotated[str | None, Parameter(name="--A")] = None
    B: Annotated[str | None, Parameter(name="--B")] = None
    C: Annotated[str | None, Parameter(name="--C")] = None
    outputs: bool = False
    N: Annotated[str | None, Parameter(name="--N")] = None
    E: Annotated[str | None, Parameter(name="--E")] = None
    states: str | None = None
    inputs: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    def load(
        self, files: Sequence[str], shaping: Shaping, opened: list[str], saved: Saved | None = None
    ) -> TaskSet:
        """The fleet in these files, shaped by the options and for any saved controller.

        `opened` gets the path of each file that is read.
        """
        made = saved.controller.schedule if saved and not shaping.schedule else None
        # The values of a schedule that was typed out are in no file.
        wanted = (
            [name for name in made.names if not re.fullmatch(r"value\d*", name)] if made else []
        )
        structure = saved.controller._structure if saved else PLAIN
        each = saved.controller._origin.delays if saved else None
        recorded = {
            "recorded_limits": limits_in(saved),
            "recorded_delay": structure.delay if each is None else each,
        }
        read = self.plants(files, shaping, opened, wanted=wanted, **recorded)
        settings = read.settings(shaping.settings())
        if read.ranges and "schedule" in settings and not saved:
            shaped_by(read.plants, settings)  # which refuses a degree that the draws cannot fix
        tasks = shaped_by(read.plants, settings, saved, read.ranges)
        warn_above(tasks.warnings[len(read.plants.warnings) :])
        return tasks

    def plants(
        self, files: Sequence[str], shaping: Shaping, opened: list[str], **more: Any
    ) -> Read[TaskSet]:
        """The fleet before it is shaped. Further keywords are those of `Options`."""
        options = attrs.evolve(self._options(shaping), **more)
        if self.model and is_python(self.model):
            options = attrs.evolve(options, model=_load_python_model(self.model, opened))
        elif self.model and self.model.lower().endswith((".toml", ".json")):
            opened.append(self.model)
            source = read_model_file(self.model, Options(dt=self.dt))
            model = shaped_over_ranges(source.plants, source.shaping)
            options = attrs.evolve(options, model=model, dt=None)
        paths, n_tasks = expand_patterns(files), self.n_tasks
        sources = {path: from_python(path, opened) for path in paths if is_python(path)}
        if n_tasks is not None and not any(isinstance(one, TaskModel) for one in sources.values()):
            raise InvalidOptionError("--n-tasks has no effect unless FILE.py:NAME is a model.")
        opened += paths

        def read(path: str) -> Read[TaskSet]:
            if path not in sources:
                return read_file(path, options)
            with naming_file(path):
                return from_objects(
                    sources[path], options, _DEFAULT_N_TASKS if n_tasks is None else n_tasks
                )

        if len(paths) == 1:
            found = joined(read(paths[0]), options)
        else:
            found = joined({k: read(str(path)) for k, path in file_names(paths).items()}, options)
        warn_above(found.plants.warnings)
        drawn = sources.get(paths[0]) if len(paths) == 1 else None
        return found._replace(ranges=drawn.ranges if isinstance(drawn, TaskModel) else None)

    @property
    def fleet_options(self) -> list[str]:
        """The options that were given and that need listed tasks."""
        given = dataclasses.asdict(self).items()
        return [
            flag(key)
            for key, value in given
            if key not in _OF_MODELS and value is not None and value is not False
        ]

    def read_model(
        self, text: str, shaping: Shaping, opened: list[str], saved: Saved | None = None
    ) -> Read[TaskModel]:
        """The model of this name, or the one in a task file or a Python file, not yet shaped."""
        if options_given := self.fleet_options:
            raise InvalidOptionError(
                f"{options_given[0]} is for a fleet, so it needs --between, which prove has."
            )
        options = attrs.evolve(self._options(shaping), recorded_limits=limits_in(saved))
        if is_python(text) or not Path(text).suffix:
            options.refuse("encoding", because="without a task file")
            model = _load_python_model(text, opened) if is_python(text) else text
            named = {"model": model} if isinstance(model, str) else {}
            read = model_from_document(named, attrs.evolve(options, model=model))
        else:
            opened.append(text)
            read = read_model_file(text, options)
        warn_above(options.remarks.warnings)
        return read

    def _options(self, shaping: Shaping) -> Options:
        given: dict[str, Any] = dataclasses.asdict(self) | {"outputs": self.outputs or None}
        del given["n_tasks"]
        for key in (*WEIGHTS, "importance"):
            if given[key] is not None:
                given[key] = parse_matrix(f"--{key}", given[key])
        return Options(**given, shaping=shaping.settings())


def limits_in(saved: Saved | None) -> list[str]:
    """The settings of Bryson's rule that a saved gain brings."""
    structure = saved.controller._structure if saved else PLAIN
    return [key for key in ("state_limits", "input_limits") if getattr(structure, key)]


def _load_python_model(text: str, opened: list[str]) -> TaskModel:
    if not isinstance(model := from_python(text, opened), TaskModel):
        raise InvalidOptionError(f"{quote(text)} is a list of tasks, but a model is needed.")
    return model


@contextlib.contextmanager
def stating_time_base(notes: Sequence[str], *only: type[Exception]) -> Iterator[None]:
    """Continuous matrices read as discrete tend to be unstable, so add the first note to errors."""
    kinds = only or (InvalidTaskError, SolverError, StabilizationError, UnstableGainError)
    try:
        yield
    except kinds as error:
        error.args = (" ".join([str(error), *notes[:1]]),)
        raise


def expand_patterns(files: Sequence[str]) -> list[str]:
    """The files, with the matches of any pattern that the shell left alone, in natural order."""
    paths = []
    for text in files:
        if os.path.lexists(text) or not re.search(r"[*?[]", text):
            paths.append(text)
        elif matches := glob.glob(text, recursive=True):  # noqa: PTH207 (it may be absolute)
            paths += sorted(
                matches, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path)
            )
        else:
            raise FileFormatError(f"No file matches {quote(text)}.")
    return paths
