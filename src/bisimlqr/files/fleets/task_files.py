"""Task files in every format: reading them, writing them, and the model that one names."""

from typing import Literal

from numpy.typing import ArrayLike

from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets import writers
from bisimlqr.files.fleets.document import model_from_document, tasks_from_document
from bisimlqr.files.fleets.options import Options
from bisimlqr.files.fleets.parameter_table import tasks_from_table
from bisimlqr.files.fleets.workspace import WANTED, tasks_from_variables
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike, atomic_write
from bisimlqr.files.formats.mat import read_mat
from bisimlqr.files.formats.npy import read_npz
from bisimlqr.files.formats.source import extension, naming_file
from bisimlqr.files.formats.text import parse_json, parse_toml, read_text
from bisimlqr.tasks.base import TaskModel
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set, replace_unchecked

_PARSERS = {".toml": parse_toml, ".json": parse_json}
_TABLES = (".csv", ".tsv", ".txt")  # Excel's "Unicode Text" is a TSV named .txt
_BINARIES = {".mat": (read_mat, "last"), ".npz": (read_npz, "first")}
_WRITERS = {
    ".toml": writers.to_toml,
    ".json": writers.to_json,
    ".mat": writers.to_mat,
    ".npz": writers.to_npz,
}


def load(
    path: PathLike,
    *,
    model: str | TaskModel | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    sigma0: ArrayLike | None = None,
    dt: float | None = None,
    continuous: bool | None = None,
    task_axis: Literal["first", "last"] | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> TaskSet:
    """Read a fleet from a TOML, JSON, MATLAB, NumPy or CSV file.

    The keywords supply what the file lacks. One that contradicts the file, or can have no effect
    on it, is an error. Messages spell them as the command's options, such as ``--task-axis``.

    Parameters
    ----------
    path : str or path
        Ending in ``.toml``, ``.json``, ``.mat``, ``.npz``, ``.csv``, ``.tsv`` or ``.txt``.
    model : str or TaskModel, optional
        The model whose parameters the file lists. A table needs one.
    Q, R, sigma0 : array_like, optional
        For the tasks that have none; the default is I. With a model, each sets the model's
        parameter or option of that name.
    dt : float, optional
        The time between samples.
    continuous : bool, optional
        True samples A and B with a zero-order hold, and False states that they are discrete.
        If neither this nor the file says, they are read as discrete and a note says so.
    task_axis : {"first", "last"}, optional
        Of arrays with three axes. By convention it is last in ``.mat`` and first in ``.npz``.
    variable : str, optional
        The struct array that holds the fleet, where a ``.mat`` file has several candidates.
        ``"A"`` chooses the loose matrices.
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
    MissingExtraError
        For a MAT file of version 7.3, if h5py is not installed.
    """
    options = Options(
        model=model,
        Q=Q,
        R=R,
        sigma0=sigma0,
        dt=dt,
        continuous=continuous,
        task_axis=task_axis,
        variable=variable,
        encoding=encoding,
        decimal=decimal,
    )
    with naming_file(path):
        tasks, notes = _read(path, options)
    return replace_unchecked(tasks, notes=(*tasks.notes, *notes))


def load_model(path: PathLike, *, dt: float | None = None) -> TaskModel:
    """The model that a TOML or JSON task file names, ready to draw from.

    The file's ``ranges`` replace the model's own, and its top-level Q, R, sigma0 and dt apply
    as in `load`, as does the keyword `dt`. The file needs no tasks.

    Raises
    ------
    FileFormatError, InvalidTaskError, InvalidOptionError
        Naming the file, if it names no model or does not suit the one that it names.
    """
    with naming_file(path):
        parse = _PARSERS[extension(path, _PARSERS)]
        return model_from_document(parse(read_text(path)[0]), dt)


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
    """
    tasks = as_task_set(tasks)
    with naming_file(path):
        suffix = extension(path, _WRITERS)
        limits.check_fleet(len(tasks), tasks.n_states, tasks.n_inputs)
        try:
            "".join([tasks.description, *tasks.names]).encode()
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


def _read(path: PathLike, options: Options) -> tuple[TaskSet, list[str]]:
    suffix = extension(path, (*_PARSERS, *_BINARIES, *_TABLES))
    because = f"on a {suffix} file"
    if suffix in _BINARIES:
        options.refuse("model", "encoding", "decimal", because=because)
        read, usual_axis = _BINARIES[suffix]
        return tasks_from_variables(read(path, WANTED), options, usual_axis)
    options.refuse("task_axis", "variable", because=because)
    text, assumed = read_text(path, options.encoding)
    if suffix in _TABLES:
        tasks, ignored = tasks_from_table(text, options)
        return tasks, [*ignored, *assumed]
    options.refuse("decimal", because=because)
    return tasks_from_document(_PARSERS[suffix](text), options), assumed
