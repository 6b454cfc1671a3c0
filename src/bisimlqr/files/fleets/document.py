"""From the content of a TOML or JSON task file to a fleet or a model."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from bisimlqr._support.matrices import one_number, real_array, require_no_feedthrough
from bisimlqr._support.text import quote, shorten
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets import settings
from bisimlqr.files.fleets.joining import Read
from bisimlqr.files.fleets.models import FileModel
from bisimlqr.files.fleets.operating_points import with_operating_points
from bisimlqr.files.fleets.options import SET_BY_LIMITS, WEIGHTS, Options, Row, wanted_variables
from bisimlqr.files.fleets.plants import (
    agreed_time_base,
    default_notes,
    is_continuous,
    tasks_from_matrices,
    warn_if_continuous,
)
from bisimlqr.files.fleets.records import with_record
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.keys import known_keys, spelling
from bisimlqr.files.formats.variables import listed
from bisimlqr.models.base import TaskModel, probe_of
from bisimlqr.models.equation_model import EquationModel
from bisimlqr.models.formula_model import FormulaModel, unused_names
from bisimlqr.plants.lifting import at_order, relifted, with_noise_paths
from bisimlqr.plants.stacks import MATRICES, SIGNALS, replace_unchecked
from bisimlqr.plants.task import naming
from bisimlqr.tasks.task_set import TaskSet, default_name

FORMAT_VERSION = 4

_SHARED = (*MATRICES, "dt", "C", "N", "importance")
_OF_MODELS = ("model", "options", "ranges", "constants", "n_tasks", "seed")
_OF_EQUATIONS = ("equations", "operating_point", "outputs", "guess", "moving", "initial")
_OF_FILES = ("format_version", "description", "time", "cost", "shaped")
_TOP = (*_SHARED, *SIGNALS, "tasks", *_OF_MODELS, *_OF_EQUATIONS, *settings.SETTINGS, *_OF_FILES)


class ModelWithoutTasks(FileFormatError):
    """The file holds a model with ranges, where a fleet was wanted."""


class TasksWithoutModel(FileFormatError):
    """The file lists plants, where a model was wanted."""


def tasks_from_document(document: Any, options: Options | None = None) -> TaskSet:
    """The fleet that the content of a task file describes."""
    options = options or Options()
    top = _top_level(document)
    options.remarks.shaping.update(settings.settings_in(top))
    wanted = wanted_variables(options)
    if "model" in top or options.model is not None or _has_formulas(top):
        return _from_model(top, options, wanted)
    if key := _first_in(top, _OF_MODELS):
        raise FileFormatError(
            f'{key} needs a model. Add model = "NAME" or pass --model NAME; or give A and B as '
            "formulas, with ranges."
        )
    others = (*SIGNALS, "operating_point")
    shared = {key: top[key] for key in (*_SHARED, *others) if key in top}
    # A file with A and B at the top and no list holds one task.
    tables = top.get("tasks", [{}] if "A" in top else [])
    rows = [shared | row for row in _rows(tables, _SHARED, others, wanted)[0]]
    continuous = is_continuous(top.get("time"))
    options = _with_cost(top, options)
    record, description = top.get("shaped"), top.get("description", "")
    tasks = tasks_from_matrices(rows, continuous, plant_options(record, options), description)
    if "shaped" in top:
        tasks = restore_structure(tasks, record, top.get("format_version", 1), options)
    if any("operating_point" in row for row in rows):
        cut = options.states is not None or options.inputs is not None
        tasks = with_operating_points(tasks, [row.get("operating_point") for row in rows], cut=cut)
    return tasks


def plant_options(record: Any, options: Options) -> Options:
    """The options for a file's matrices. Beside a record, those for the weights come later."""
    if record is None or (isinstance(record, list) and all(map(_is_of_costs, record))):
        return options
    options.refuse("states", "inputs", because="on a fleet that is shaped already")
    entries = (one for one in listed(record) if isinstance(one, dict))
    limits = next((one for one in entries if one.get("method") == "with_limits"), {})
    sides = [f"{side}_limits" for side in SET_BY_LIMITS if f"{side}s" in limits]
    ruled = (*options.recorded_limits, *sides)
    return attrs.evolve(options, Q=None, R=None, sigma0=None, recorded_limits=ruled)


def restore_structure(tasks: TaskSet, record: Any, version: int, options: Options) -> TaskSet:
    """Saved tasks under their recorded structure, and then under the options' weights."""
    tasks = with_record(tasks, record, version, in_result=options.in_result)
    return tasks if plant_options(record, options) is options else overrule_weights(tasks, options)


def overrule_weights(tasks: TaskSet, options: Options) -> TaskSet:
    """A shaped fleet with the options' weights on its plants, or on all if they are that large."""
    for key in WEIGHTS:
        if (value := getattr(options, key)) is None:
            continue
        options.remarks.notes.append(f"--{key} overrules the file's {key}.")
        static, plants = at_order(tasks, 0), tasks._plants
        sizes = [getattr(one, key).shape[-1] for one in (plants, static)]
        if sizes[0] < sizes[1] and sizes[1] in real_array(f"--{key}", value).shape:
            changed = TaskSet(attrs.evolve(task, **{key: value}) for task in static)
        else:
            plants = TaskSet(attrs.evolve(task, **{key: value}) for task in plants)
            unruled = {
                f"{side}_limits": None for side, keys in SET_BY_LIMITS.items() if key in keys
            }
            structure = attrs.evolve(static._structure, noise=None, **unruled)  # type: ignore[arg-type]
            changed = relifted(plants, structure, tasks._delays)
            structure = attrs.evolve(changed._structure, noise=tasks._structure.noise)
            changed = with_noise_paths(
                replace_unchecked(changed, _structure=structure, _noise=tasks._noise)
            )
        kept = {name: getattr(tasks, name) for name in ("description", "notes", "warnings")}
        tasks = at_order(replace_unchecked(changed, **kept), tasks._structure.order)
    return tasks


def _is_of_costs(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("method") == "integral_cost"


def model_from_document(document: Any, options: Options) -> Read[TaskModel]:
    """The model that the content of a task file names, with the file's ranges."""
    top = _top_level(document)
    if "model" not in top and options.model is None and not _has_formulas(top):
        raise TasksWithoutModel(
            'The file names no model. Add a key such as model = "pendulum", or give A and B as '
            "formulas, with ranges. To prove a listed fleet, pass --between."
        )
    options.remarks.shaping.update(settings.settings_in(top))
    options.refuse_weights_beside_limits(options.settings)
    return Read(_model(top, options).whole(), options.remarks.shaping, options.remarks.notes)


def check_version(version: object) -> None:
    """Refuse a file whose keys may mean something that this release does not know."""
    if _whole_number("format_version", version, least=1) > FORMAT_VERSION:
        raise FileFormatError(
            f"The file has format_version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade bisimlqr."
        )


def _top_level(document: Any) -> Row:
    # The version comes first, since a newer file may well have keys that are unknown here.
    for word in document if isinstance(document, Mapping) else ():
        if spelling(word, ["format_version"]):
            check_version(document[word])
    keys = document.keys() if isinstance(document, Mapping) else set()
    if {"gain", "heterogeneity"} <= keys or {"format_version", "kind"} <= keys:
        raise FileFormatError(
            f"This is a saved {shorten(str(document.get('kind', 'analysis')), 20)}, not a task "
            "file. Pass it to bisimlqr verify or to --gain."
        )
    top = known_keys(_without_feedthrough(document), _TOP, "the file", settings.ALIASES)
    for key in ("description", "model"):
        if not isinstance(top.get(key, ""), str):
            raise FileFormatError(f"{key} must be text, in quotes.")
    of_equations = [key for key in _OF_EQUATIONS if key != "operating_point" or "model" in top]
    if "equations" not in top and (stray := _first_in(top, of_equations)):
        raise FileFormatError(f"{stray} needs equations. Add them, or leave it out.")
    if not _has_formulas(top):
        _check_numbers(top, _SHARED, "the file")
    return top


def _without_feedthrough(table: Any, own_keys: Collection[str] = ()) -> Any:
    """The table without its D, which must be 0, unless that is one of its own keys."""
    if not isinstance(table, Mapping) or "D" not in table or spelling("D", own_keys):
        return table
    if table["D"] is not None:
        # A formula counts as not 0.
        entries = np.array(table["D"], dtype=object).ravel()
        require_no_feedthrough([1 if isinstance(one, str) else one for one in entries])
    return {key: value for key, value in table.items() if key != "D"}


def _first_in(top: Row, keys: Sequence[str]) -> str | None:
    return next((key for key in keys if key in top), None)


def _has_formulas(top: Row) -> bool:
    return "equations" in top or ("ranges" in top and "A" in top and "model" not in top)


def _from_formulas(top: Row, options: Options) -> FileModel:
    options.refuse("model", because="on a file with formulas")
    if key := _first_in(top, ("options", "shaped", "importance")):
        raise FileFormatError(f"{key} cannot stand beside formulas, at the top. Leave it out.")
    _refuse_swallowed_keys(top)
    if "B" not in top and "equations" not in top:
        raise FileFormatError("The file has A, but no B.")
    keys = (*MATRICES, "C", "N", "dt", "cost", "ranges", "constants", "description", *SIGNALS)
    given = {key: top[key] for key in (*keys, *_OF_EQUATIONS, "model") if key in top}
    continuous = agreed_time_base(is_continuous(top.get("time")), options)
    if options.cost:
        given["cost"] = _with_cost(top, options).cost
    for name in (*WEIGHTS, "dt"):
        options.supply(name, [given])
    options.remarks.notes.extend(default_notes([given], options))
    if "equations" in top:
        model, continuous = _from_equations(given, continuous), True
    else:
        model = FormulaModel(**{"Q": 1, "R": 1, **given}, continuous=bool(continuous))
    if continuous is None:
        warn_if_continuous(list(probe_of(model).A), "dt" in given, options)
    rest = attrs.evolve(options, Q=None, R=None, sigma0=None, dt=None, continuous=continuous)
    return FileModel(model, rest, {"description": top.get("description", "")}, {})


def _from_equations(given: Row, continuous: bool | None) -> TaskModel:
    if key := _first_in(given, ("model", "A", "B", "C", "state_names", "output_names")):
        raise FileFormatError(f"{key} follows from the equations and outputs. Leave it out.")
    if continuous is False:
        raise FileFormatError("Equations are in continuous time. Leave out --discrete and time.")
    needed = {
        "input_names": 'input_names = ["volts"]',
        "operating_point": "operating_point = { speed = 10 }, with one value for each input",
        "dt": "dt = 0.01, the time between samples",
        "ranges": "mass = [1, 2] under [ranges], or mass = 1 for one plant",
    }
    if missing := [name for name in needed if name not in given]:
        raise FileFormatError(f"Equations need {missing[0]}, as in {needed[missing[0]]}.")
    return EquationModel(**given)


def _refuse_swallowed_keys(top: Row) -> None:
    """Refuse a top-level key that was typed at the end, where TOML puts it in the last table."""
    ranges = top["ranges"] if isinstance(top.get("ranges"), Mapping) else {}
    for name in unused_names(top, ranges):
        # Letter case tells a radius r from the weight R.
        if name in _TOP or (len(name) > 1 and spelling(name, _TOP)):
            table = "ranges" if name in ranges else "constants"
            raise FileFormatError(
                f"{quote(name)} stands under [{table}], where no formula uses it. If it is the "
                "file's own key, move it up, above the first line in square brackets. Otherwise "
                "remove it."
            )


def _with_cost(top: Row, options: Options) -> Options:
    """The options, with the file's kind of cost if it gives one."""
    if options.cost and top.get("cost", options.cost) != options.cost:
        raise InvalidOptionError("The file gives another cost than --cost. Leave that out.")
    return attrs.evolve(options, cost=top.get("cost", options.cost))


def _model(top: Row, options: Options) -> FileModel:
    if _has_formulas(top):
        return _from_formulas(top, options)
    if key := _first_in(top, ("cost", "shaped", "importance", "constants")):
        raise FileFormatError(f"{key} cannot stand beside a model, at the top. Leave it out.")
    options.refuse("cost", because="on a model, which makes its weights itself")
    if "A" in top or "B" in top:
        raise FileFormatError("A model makes A and B itself. Give the model or the matrices.")
    return FileModel.named_by(top, options)


def _from_model(top: Row, options: Options, wanted: Sequence[str]) -> TaskSet:
    model = _model(top, options)
    if "tasks" in top:
        if "n_tasks" in top or "seed" in top:
            raise FileFormatError("Give either tasks, or n_tasks and seed to draw them, not both.")
        if "ranges" in top and not _has_formulas(top):
            # they serve `load_model` alone, but a slip in them should show now
            _model(top, Options(model=options.model)).with_ranges()
        return model.listed(
            *_rows(top["tasks"], (*model.model.ranges, "importance"), model.free, wanted)
        )
    if "n_tasks" not in top:
        raise ModelWithoutTasks(
            "The file has no tasks. List them, or give n_tasks and seed. As it is, it serves "
            "bisimlqr prove, validate and assess. To get tasks from logs, use bisimlqr fit."
        )
    n_tasks = _whole_number("n_tasks", top["n_tasks"], least=1)
    return model.drawn(n_tasks, _whole_number("seed", top.get("seed", 0), least=0))


def _rows(
    tables: Any, keys: Collection[str], others: Collection[str], wanted: Sequence[str]
) -> tuple[list[Row], list[str]]:
    """Each task's `keys`, which are numbers, and `others`; and what a message calls that task."""
    if isinstance(tables, Mapping):  # as MATLAB's jsonencode writes a list of one
        tables = [tables]
    if not isinstance(tables, list) or not tables:
        raise FileFormatError("The file has no tasks. Give tasks a list with one table for each.")
    limits.check_fleet(len(tables))
    rows, labels = [], []
    for index, table in enumerate(tables):
        name = _name(table, index)
        labels.append(f"task {quote(name)}" if name else default_name(index))
        extra = [word for word in wanted if not spelling(word, keys)]
        known = ("name", *keys, *others, "parameters", *extra)
        with naming(name or default_name(index)):
            table = _without_feedthrough(table, known)
        row = known_keys(table, known, labels[-1])
        values = row.pop("parameters", {})
        if not isinstance(values, dict):
            raise FileFormatError(f"parameters in {labels[-1]} must be names with their numbers.")
        values = values | {word: row.pop(word) for word in extra if word in row}
        _check_numbers(row | values, (*keys, *values), labels[-1])
        if values:
            row["_parameters"] = {
                word: one_number(f"{word} in {labels[-1]}", value) for word, value in values.items()
            }
        rows.append(row | {"name": name})
    return rows, labels


def _name(table: Any, index: int) -> str:
    for word, name in table.items() if isinstance(table, Mapping) else ():
        if spelling(word, ["name"]) and name is not None:
            if isinstance(name, str) or (type(name) in (int, float) and abs(name) < 2**63):
                return str(name)
            raise FileFormatError(f"The name of {default_name(index)} must be text, in quotes.")
    return ""


def _check_numbers(table: Row, keys: Collection[str], place: str) -> None:
    """Refuse true, false and quoted text where numbers belong. NumPy would take true for 1."""
    for key in (key for key in keys if key in table):
        if isinstance(table[key], bool | str):
            raise FileFormatError(f"{key} in {place} must be given in numbers, without quotes.")
        if key == "dt" and isinstance(table[key], list | dict):
            raise FileFormatError(f"dt in {place} must be one number. Each task may have its own.")
        if isinstance(table[key], int):
            real_array(f"{key} in {place}", table[key])  # a whole number may overflow a float


def _whole_number(key: str, value: Any, *, least: int) -> int:
    if type(value) in (int, float) and least <= value < 2**128 and value % 1 == 0:
        return int(value)
    raise FileFormatError(f"{key} must be a whole number of at least {least}.")
