"""From the parameters that a file gives to a fleet, through a model."""

from collections.abc import Sequence
from typing import Any, Self

import attrs

from bisimlqr._support.matrices import real_array
from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row
from bisimlqr.files.fleets.plants import is_continuous, step_text, time_note
from bisimlqr.files.fleets.selection import selected_tasks
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.keys import known_keys, spelling
from bisimlqr.models.base import ModelView, TaskModel, change_model
from bisimlqr.models.enclosable import Source
from bisimlqr.models.formula_model import SymbolicModel
from bisimlqr.models.sampling import as_model
from bisimlqr.plants.stacks import SIGNALS
from bisimlqr.plants.task import Task, with_parameters
from bisimlqr.registry import create, lookup, name_of, option_defaults, resolve
from bisimlqr.tasks.task_set import TaskSet, default_name

_SETTINGS = (*WEIGHTS, "dt")


@attrs.frozen(eq=False)
class FileModel:
    """A model as a file and the options set it up.

    Each of Q, R, sigma0 and dt goes to the model's parameter of that name in any letter case, or
    else to its option of that name. Where it has neither, a weight replaces the one that it
    builds, and dt is an error.
    """

    model: TaskModel
    options: Options
    top: Row
    weights: Row

    @classmethod
    def named_by(cls, top: Row, options: Options) -> Self:
        """The model that the file's top-level keys or the options name."""
        choice = _choice(top.get("model"), options.model)
        if options.continuous or is_continuous(top.get("time")):
            raise InvalidOptionError(
                "A model makes discrete-time tasks by itself. Leave out --continuous and the "
                "key time; dt sets the model's step."
            )
        model = resolve(TaskModel, choice)
        takes = option_defaults(type(model)) if isinstance(choice, str) else {}
        settings = known_keys(top.get("options", {}), takes.keys() - set(_SETTINGS), "options")
        weights = {}
        for name in _SETTINGS:
            if spelling(name, model.ranges):
                continue
            options.supply(name, [top])
            if name in top and name in takes:
                settings[name] = top[name]
            elif name in top and name in WEIGHTS:
                weights[name] = top[name]
            elif name in top:
                raise InvalidOptionError(
                    f"{model_name(model)} has no parameter or free option for {name}. Leave it out."
                )
        if settings:
            model = create(TaskModel, str(choice), **settings)
        return cls(model, options, top, weights)

    @property
    def routes(self) -> dict[str, str]:
        """The settings that stand for a parameter, such as Q for q."""
        return {name: key for name in _SETTINGS if (key := spelling(name, self.model.ranges))}

    @property
    def free(self) -> dict[str, Any]:
        """The model's options with their values. A task may give its own."""
        names = option_defaults(type(self.model))
        if _is_anonymous(self.model) or not all(hasattr(self.model, key) for key in names):
            return {}
        known = (*self.model.ranges, "name")
        return {name: getattr(self.model, name) for name in names if not spelling(name, known)}

    def or_option(self, key: str) -> str:
        """The end of a remedy, if an option can supply this parameter."""
        return "".join(f", or pass --{name}" for name, own in self.routes.items() if own == key)

    def with_ranges(self) -> TaskModel:
        """The model with the file's ranges, in which a setting fixes its parameter."""
        ranges = known_keys(self.top.get("ranges", {}), self.model.ranges, "ranges")
        for name, key in self.routes.items():
            if name in self.top:
                if key in ranges:
                    raise FileFormatError(f"Both {name} and ranges give {quote(key)}. Keep one.")
                ranges[key] = self._number(name, self.top[name])
            if (value := getattr(self.options, name)) is not None:
                self._number(name, value)
                self.options.supply(name, [ranges], key)
        return as_model(self.model, ranges)

    def whole(self) -> TaskModel:
        """The model with the file's ranges, names and weights."""
        return change_model(self.with_ranges(), self._changes)

    @property
    def _changes(self) -> Row:
        return self.weights | {
            key: self.top[key] for key in ("C", "N", *SIGNALS) if key in self.top
        }

    def drawn(self, n_tasks: int, seed: int) -> TaskSet:
        """The fleet that `sample` gives for this seed."""
        limits.check_fleet(n_tasks)
        rows = self.with_ranges().draw(n_tasks, rng=seed)
        return self._fleet(rows, f"Drawn at random with seed {seed}.")

    def listed(self, rows: Sequence[Row], labels: Sequence[str]) -> TaskSet:
        """One task a row. A label says where its row stands in the file."""
        for name, key in self.routes.items():
            if name in self.top:
                rows = [{key: self._number(name, self.top[name]), **row} for row in rows]
            self.options.supply(name, rows, key)
        for name in (name for name in _SETTINGS if name in self.free):
            if any(name in row for row in rows):
                self.options.supply(name, rows)
        for row, label in zip(rows, labels, strict=True):
            if missing := [key for key in self.model.ranges if key not in row]:
                remedy = f"Add it{self.or_option(missing[0])}."
                raise FileFormatError(f"No {quote(missing[0])} is given in {label}. {remedy}")
        return self._fleet(rows)

    def _number(self, name: str, value: Any) -> Any:
        """The value of a setting, which must be one number: two would pass for a range."""
        if real_array(name, value).size != 1:
            raise InvalidOptionError(
                f"{name} must be one number here, since it sets the model's parameter "
                f"{quote(self.routes[name])}."
            )
        return value

    def _build(self, rows: Sequence[Row]) -> list[Task]:
        tasks, free = [], self.free
        for index, row in enumerate(rows):
            model, name = self.model, row.get("name") or default_name(index)
            if own := {key: row[key] for key in free if key in row}:
                model = _change_options(model, own, name)
            task = model.task({key: row[key] for key in self.model.ranges}, name=name)
            task = with_parameters(task, row.get("_parameters"))
            if "importance" in row:
                task = attrs.evolve(task, importance=row["importance"])
            tasks.append(task)
            limits.check_fleet(len(rows), *tasks[-1].B.shape)
        return tasks

    def _fleet(self, rows: Sequence[Row], *more: str) -> TaskSet:
        tasks: Sequence[Task] = self._build(rows)
        if self._changes:
            tasks = [attrs.evolve(task, **self._changes) for task in tasks]
        if self.weights:
            more += (f"The model's own {' and '.join(self.weights)} is overruled.",)
        if self.options.states is not None or self.options.inputs is not None:
            tasks = selected_tasks(tasks, self.options)
        notes = [f"{model_name(self.model)} gives discrete time{step_text(tasks)}."]
        if isinstance(self.model, SymbolicModel):
            continuous = self.model._continuous or self.options.continuous
            notes = [time_note(continuous, tasks)]
        sigma0 = getattr(self.model, "sigma0", None)
        if isinstance(sigma0, float) and not any("sigma0" in row for row in (self.top, *rows)):
            notes.append(f"The model's own sigma0 = {sigma0:g} I is used.")
        return TaskSet(tasks, description=self.top.get("description", ""), notes=[*notes, *more])


def model_name(model: TaskModel) -> str:
    """The subject of a sentence. A function has no registered name."""
    return "The model" if _is_anonymous(model) else f"The model {quote(name_of(model))}"


def _is_anonymous(model: TaskModel) -> bool:
    return isinstance(model, ModelView | Source)


def _change_options(model: TaskModel, changes: Row, task: str) -> TaskModel:
    options = {name: getattr(model, name) for name in option_defaults(type(model))}
    try:
        return type(model)(**options | changes)
    except (TypeError, ValueError) as error:
        raise InvalidOptionError(f"Task {quote(task)}: {error}") from None


def _choice(in_file: str | None, option: str | TaskModel | None) -> str | TaskModel:
    """The registered name, or the instance, on which the file and the option agree."""
    if option is None:
        return _registered(str(in_file))
    choice = _registered(option) if isinstance(option, str) else resolve(TaskModel, option)
    name = choice if isinstance(choice, str) else name_of(choice)
    if in_file is not None and _registered(in_file) != name:
        raise InvalidOptionError(
            f"The file names the model {quote(in_file)}, not {quote(name)}. Leave out --model."
        )
    return choice


def _registered(name: str) -> str:
    try:
        lookup(TaskModel, name)
    except InvalidOptionError:
        return name.strip().lower()
    return name
