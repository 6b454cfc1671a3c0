"""``fleet.py:name``. Only a path that was typed on the command line is ever run."""

import contextlib
import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bisimlqr._support.text import quote, shorten, suggestion
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.formats.source import naming_file, open_regular
from bisimlqr.models.base import TaskModel
from bisimlqr.models.sampling import as_model
from bisimlqr.plants.task import Task
from bisimlqr.tasks.task_set import TaskSet


def is_python(text: str) -> bool:
    """Whether an argument points into a Python file."""
    path, _, name = text.rpartition(":")
    return text.lower().endswith(".py") or (path.lower().endswith(".py") and name.isidentifier())


def from_python(text: str, opened: list[str]) -> TaskSet | TaskModel:
    """Run the file, and take the tasks or the model of that name. `opened` gets what it read.

    A function is a model if the file has ``ranges``, and is otherwise called for its result.
    """
    path, _, name = (text, "", "") if text.lower().endswith(".py") else text.rpartition(":")
    with naming_file(path):
        open_regular(path).close()
        with _script_context(path, opened):
            names = runpy.run_path(path, run_name=Path(path).stem)
        if name not in names:
            usable = [key for key, value in names.items() if _is_tasks_or_model(value)]
            cause = f"It defines no {quote(name)}" if name else "Add what to take, as in FILE:tasks"
            raise InvalidOptionError(f"{cause}. {suggestion(name, usable)}")
        value = names[name]
        if callable(value) and not isinstance(value, TaskModel):
            if not isinstance(value, type) and _takes_ranges(value, names.get("ranges")):
                return as_model(value, names["ranges"])
            with _script_context(path, opened):
                value = value()
        if not _is_tasks_or_model(value):
            kind = type(value).__name__
            if isinstance(value, list | tuple) and value:
                stray = next(one for one in value if not _is_tasks_or_model(one))
                kind += f" of {type(stray).__name__}"
            raise InvalidOptionError(
                f"{quote(name)} must be tasks or a model, not a {kind}. Make each task with "
                "bl.Task, or with bl.Task.from_system."
            )
        return value if isinstance(value, TaskSet | TaskModel) else TaskSet(value)


def _is_tasks_or_model(value: Any) -> bool:
    members = value if isinstance(value, list | tuple) and value else [value]
    return isinstance(value, TaskSet | TaskModel) or all(isinstance(one, Task) for one in members)


def _takes_ranges(function: Any, ranges: Any) -> bool:
    """Whether a function is meant for these ranges: it needs arguments, or it takes theirs."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # as for a function written in C
        return False
    parameters = signature.parameters
    needs = any(one.default is one.empty for one in parameters.values())
    return isinstance(ranges, Mapping) and (needs or ranges.keys() <= parameters.keys())


@contextlib.contextmanager
def _script_context(path: str, opened: list[str]) -> Iterator[None]:
    """Run the block as a script. Output goes to standard error, and errors name the line."""
    listening, modules = [opened], set(sys.modules)

    def listen(event: str, arguments: tuple[Any, ...]) -> None:  # a hook cannot be removed
        if listening and event == "open" and isinstance(arguments[0], str | Path):
            opened.append(str(Path(arguments[0]).absolute()))

    sys.addaudithook(listen)
    sys.path.insert(0, str(Path(path).absolute().parent))  # it stays, for imports made later
    argv, sys.argv = sys.argv, [path]
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        lines = [
            one.lineno for one in traceback.extract_tb(error.__traceback__) if one.filename == path
        ]
        where = f"Line {lines[-1]}" if lines else "It"
        raise FileFormatError(
            f"{where} raised {type(error).__name__}: {shorten(str(error), 500)}"
        ) from error
    finally:
        sys.argv = argv
        listening.clear()
        imported = (sys.modules.get(name) for name in sys.modules.keys() - modules)
        opened += filter(None, (getattr(module, "__file__", None) for module in imported))
