"""Task files in every format: reading them, writing them, and the model that one names."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, cast

import attrs
from numpy.typing import ArrayLike

from bisimlqr._support.checks import check_count
from bisimlqr.errors import BisimLQRWarning, FileFormatError
from bisimlqr.files.fleets import writers
from bisimlqr.files.fleets.document import model_from_document, tasks_from_document
from bisimlqr.files.fleets.joining import Read, attach_remarks, file_names, joined
from bisimlqr.files.fleets.models import FileModel
from bisimlqr.files.fleets.options import OF_WORKSPACES, WEIGHTS, Options, Remarks
from bisimlqr.files.fleets.parameter_table import tasks_from_table
from bisimlqr.files.fleets.settings import SETTINGS, shaped_by, shaped_over_ranges
from bisimlqr.files.fleets.workspace import tasks_from_variables
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike, atomic_write
from bisimlqr.files.formats.delimited import TABLE_EXTENSIONS
from bisimlqr.files.formats.mat import read_mat
from bisimlqr.files.formats.npy import read_npz
from bisimlqr.files.formats.source import extension, naming_file
from bisimlqr.files.formats.text import parse_json, parse_toml, read_text
from bisimlqr.models.base import TaskModel
from bisimlqr.plants.discretization import Cost
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.structure.signals import Choice
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

_PARSERS: dict[str, Callable[[str], Any]] = {
    ".toml": parse_toml,
    ".json": functools.partial(parse_json, fleet=True),
}
_BINARIES = {".mat": (read_mat, "last"), ".npz": (read_npz, "first")}
_WRITERS = {
    ".toml": writers.to_toml,
    ".json": writers.to_json,
    ".mat": writers.to_mat,
    ".npz": writers.to_npz,
}


def load(
    path: PathLike | Sequence[PathLike],
    *,
    model: str | TaskModel | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    sigma0: ArrayLike | None = None,
    dt: float | None = None,
    continuous: bool | None = None,
    task_axis: Literal["first", "last"] | None = None,
    variable: str | None = None,
    A: str | None = None,
    B: str | None = None,
    C: str | None = None,
    E: str | None = None,
    N: str | None = None,
    outputs: bool = False,
    states: Choice | None = None,
    inputs: Choice | None = None,
    importance: ArrayLike | None = None,
    cost: Cost | None = None,
    delay: int | Sequence[int] | Literal["file"] | None = None,
    schedule: str | Sequence[str] | None = None,
    degree: int | None = None,
    breakpoints: ArrayLike | Mapping[str, ArrayLike] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> TaskSet:
    """Read a fleet from a TOML, JSON, MATLAB, Octave, NumPy or CSV file, or from several.

    A keyword that can have no effect on the file is an error. Messages spell the keywords as the
    command's options, such as ``--task-axis``.

    Parameters
    ----------
    path : str, path or list of them
        Ending in ``.toml``, ``.json``, ``.mat``, ``.npz``, ``.csv``, ``.tsv`` or ``.txt``. A list
        gives one fleet, in which each task is named after its file.
    model : str or TaskModel, optional
        The model whose parameters the file lists. A table needs one.
    Q, R, sigma0 : array_like, optional
        Each overrules the file's, with a note; but where only some tasks have one, it serves the
        others. The default is I. With a model, each sets its parameter or option of that name.
    dt : float, optional
        The time between samples.
    continuous : bool, optional
        True samples A and B with a zero-order hold, and False states that they are discrete.
        If neither this nor the file says, they are read as discrete and a note says so.
    task_axis : {"first", "last"}, optional
        Of arrays with over two axes. By convention it is last in ``.mat`` and first in ``.npz``.
    variable : str, optional
        A dotted path, such as ``"rig.models"``, to a struct, an ``ss`` object or an array of
        either. It passes through arrays. ``"A"`` chooses the loose matrices.
    A, B, C, E, N : str, optional
        The variable, or the dotted path, that holds this matrix. E is that of Eẋ = Ax + Bu.
    outputs : bool
        Let the gain act on the outputs of a workspace's C or of a system, whose D must be 0.
    states, inputs : sequence of str or int, optional
        Keep only these, before sampling: names, spans such as ``"x1:x4"``, or indices from 0.
    importance : array_like, optional
        One for each task. It overrules the file.
    cost : {"per-step", "integral"}, optional
        As for `Task.from_continuous`.
    delay : int, sequence of int or "file", optional
        As for `TaskSet.with_delay`. ``"file"`` takes the delays of ``ss`` objects, which must be
        whole steps and the same in all channels of a task.
    schedule : str or sequence of str, optional
        Schedule the gain on these keys of each task, columns, or variables of a workspace.
    degree : int, optional
        Of that schedule.
    breakpoints : array_like, int or mapping, optional
        Make it a table instead, as for `TaskSet.scheduled`.
    encoding : str, optional
        Of a text file that is not Unicode. Otherwise Windows-1252 is assumed, with a note.
    decimal : {".", ","}, optional
        The decimal mark of a table whose numbers do not show it.

    Returns
    -------
    TaskSet
        Its ``notes`` state the time base, then the defaults used, then anything passed over.

    Raises
    ------
    FileFormatError, InvalidTaskError, InvalidOptionError
        Naming the file, the place in it, the cause and the remedy.

    Warns
    -----
    BisimLQRWarning
        For each sign of a misreading. The fleet keeps them in ``warnings``.

    Examples
    --------
    >>> np.savez("fleet.npz", A=[[[0.0]], [[-1.0]]], B=[[1.0]])
    >>> bl.load("fleet.npz", continuous=True, dt=0.1, R=0.5)
    <TaskSet of 2 tasks with 1 state and 1 input>
    """
    given = dict(locals())  # the keywords, which `Options` takes under the same names
    del given["path"]
    shaping = {key: value for key in SETTINGS if (value := given.pop(key, None)) is not None}
    given["outputs"] = outputs or None
    options = Options(**given, shaping=shaping)
    if isinstance(path, list | tuple):
        reads = {name: read_file(one, options) for name, one in file_names(path).items()}
        read = joined(reads, options)
    else:
        read = joined(read_file(cast(PathLike, path), options), options)
    tasks = shaped_by(read.plants, read.settings(shaping))
    for warning in tasks.warnings:
        warnings.warn(warning, BisimLQRWarning, stacklevel=2)
    return tasks


def load_model(path: PathLike, *, dt: float | None = None) -> TaskModel:
    """The model that a TOML or JSON task file names or gives in formulas, ready to draw from.

    The file's ``ranges`` replace the model's own, and its top-level Q, R, sigma0 and dt apply
    as in `load`, as do the keyword `dt` and keys such as ``delay``. The file needs no tasks.

    Raises
    ------
    FileFormatError, InvalidTaskError, InvalidOptionError
        Naming the file, if it names no model or does not suit the one that it names.
    """
    options = Options(dt=dt)
    read = read_model_file(path, options)
    for warning in options.remarks.warnings:
        warnings.warn(warning, BisimLQRWarning, stacklevel=2)
    with naming_file(path):
        return shaped_over_ranges(read.plants, read.shaping)


def read_model_file(path: PathLike, options: Options) -> Read[TaskModel]:
    """The model in a file, not yet shaped. What was assumed goes to the options' remarks."""
    with naming_file(path):
        if Path(path).suffix.lower() in (".mat", ".npz"):
            raise FileFormatError(
                "Such a file lists plants, but a model with ranges is needed. Write one as "
                "formulas in a .toml file; or, to prove the plants between these, pass --between."
            )
        parse = _PARSERS[extension(path, _PARSERS)]
        text, assumed = read_text(path, options.encoding)
        options.remarks.notes.extend(assumed)
        return model_from_document(parse(text), options)


def save(tasks: Tasks, path: PathLike) -> None:
    """Write a fleet so that `load` gives back an equal one, with the same description.

    Parameters
    ----------
    tasks : TaskSet or iterable of Task
    path : str or path
        Ending in ``.toml``, ``.json``, ``.mat`` or ``.npz``. A failed or interrupted call leaves
        an earlier file whole.

    Raises
    ------
    FileFormatError
        If the file cannot be written, or would pass a limit of `load`.

    Examples
    --------
    >>> tasks = bl.sample("pendulum", 4, rng=0)
    >>> bl.save(tasks, "fleet.json")
    >>> bl.load("fleet.json") == tasks
    True
    """
    tasks = as_task_set(tasks)
    with naming_file(path):
        suffix = extension(path, _WRITERS)
        limits.check_fleet(len(tasks), tasks.n_states, tasks.n_inputs)
        try:
            writers.all_text(tasks).encode()
        except UnicodeEncodeError:
            raise FileFormatError(
                "A name or the description is not valid Unicode. Change it."
            ) from None
        data = _WRITERS[suffix](tasks)
        if suffix in _PARSERS and len(data) > limits.TEXT_BYTES:
            raise FileFormatError(
                "The fleet is too large to be read back as text. Use .npz or .mat."
            )
    with atomic_write(path) as file:
        file.write(data)


def read_file(path: PathLike, options: Options) -> Read[TaskSet]:
    """The plants in one file, with its remarks."""
    options = attrs.evolve(options, remarks=Remarks())
    with naming_file(path):
        return attach_remarks(_read(path, options), options)


def from_objects(source: TaskSet | TaskModel, options: Options, n_tasks: int) -> Read[TaskSet]:
    """A fleet that was built in Python, or `n_tasks` draws of a model, under the options."""
    options = attrs.evolve(options, remarks=Remarks())
    options.refuse(*OF_WORKSPACES, "model", "encoding", "decimal", because="on a Python file")
    if isinstance(source, TaskModel):
        options.refuse("cost", because="on a model, which makes its weights itself")
        model = FileModel.named_by({}, attrs.evolve(options, model=source))
        return attach_remarks(model.drawn(check_count("--n-tasks", n_tasks), seed=0), options)
    if any(
        getattr(options, key) is not None
        for key in (*WEIGHTS, "dt", "continuous", "cost", "states", "inputs")
    ):
        document = writers.tasks_to_document(source)
        changed = tasks_from_document(document, attrs.evolve(options, shaping={}))
        kept = {key: getattr(source, key) for key in ("notes", "warnings", "_parameters")}
        source = replace_unchecked(changed, **kept)
    return attach_remarks(source, options)


def _read(path: PathLike, options: Options) -> TaskSet:
    suffix = extension(path, (*_PARSERS, *_BINARIES, *TABLE_EXTENSIONS))
    because = f"on a {suffix} file"
    if suffix in _BINARIES:
        options.refuse("model", "encoding", "decimal", because=because)
        read, usual_axis = _BINARIES[suffix]
        return tasks_from_variables(read(path), options, usual_axis)
    options.refuse(*OF_WORKSPACES, because=because)
    text, assumed = read_text(path, options.encoding)
    if suffix in TABLE_EXTENSIONS:
        tasks = tasks_from_table(text, options)
    else:
        options.refuse("decimal", because=because)
        tasks = tasks_from_document(_PARSERS[suffix](text), options)
    options.remarks.notes.extend(assumed)
    return tasks
