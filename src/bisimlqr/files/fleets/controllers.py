"""The keys and options that shape a fleet for its controller, and the record of that in a file."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bisimlqr._support.text import quote
from bisimlqr.errors import BisimLQRError, FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.options import Options
from bisimlqr.tasks.stacks import parameters_of, replace_unchecked, structure_of
from bisimlqr.tasks.structure import Step
from bisimlqr.tasks.task import Task, relabelled
from bisimlqr.tasks.task_set import TaskSet, replayed

# In the order in which they apply: each method, with the setting that stands for each argument.
_METHODS = {
    "with_limits": {"states": "state_limits", "inputs": "input_limits"},
    "measuring": {"states": "measured"},
    "with_integrators": {"states": "integrate", "Q": "integrator_Q"},
    "with_delay": {"steps": "delay"},
    "scheduled": {"values": "schedule", "degree": "degree"},
    "masked": {"mask": "mask"},
}
SETTINGS = tuple(key for arguments in _METHODS.values() for key in arguments.values())
KEYS = (*SETTINGS, *_METHODS)


def settings_in(top: Mapping[str, Any]) -> dict[str, Any]:
    """A file's settings. It may also name a method, with its argument or a table of them."""
    settings = {key: top[key] for key in SETTINGS if key in top}
    for method, arguments in ((method, _METHODS[method]) for method in _METHODS if method in top):
        given = (
            top[method] if isinstance(top[method], dict) else {next(iter(arguments)): top[method]}
        )
        for word, value in given.items():
            if word not in arguments or arguments[word] in settings:
                raise FileFormatError(
                    f"{method} takes {' and '.join(arguments)}, once each, but has {quote(word)}."
                )
            settings[arguments[word]] = value
    return settings


def steps_from(settings: Mapping[str, Any]) -> list[Step]:
    """The calls that these settings stand for."""
    steps = []
    for method, arguments in _METHODS.items():
        given = {word: settings[key] for word, key in arguments.items() if key in settings}
        first, *rest = (f"--{key.replace('_', '-')}" for key in arguments.values())
        if given and method != "with_limits" and next(iter(arguments)) not in given:
            raise InvalidOptionError(f"{rest[0]} has no effect without {first}.")
        steps += [(method, given)] if given else []
    return steps


def variable_names(settings: Mapping[str, Any]) -> list[str]:
    """The keys, columns or variables that a schedule wants from the file."""
    words = settings.get("schedule")
    words = words.split(",") if isinstance(words, str) else words
    named = isinstance(words, list | tuple) and all(isinstance(word, str) for word in words)
    return [word.strip() for word in words] if named else []  # type: ignore[union-attr]


def wanted_variables(options: Options) -> list[str]:
    """Those, and any that the caller wants."""
    named = variable_names({**options.remarks.shaping, **options.shaping})
    return list(dict.fromkeys([*named, *options.wanted]))


def record_of(tasks: TaskSet) -> list[dict[str, Any]]:
    """How a fleet was shaped, in JSON's types."""
    return record_of_steps(structure_of(tasks).steps)


def record_of_steps(steps: Sequence[Step]) -> list[dict[str, Any]]:
    """The reverse of `recorded_steps`."""
    return [{"method": method, **keywords} for method, keywords in steps]


def scheduled_values(tasks: TaskSet) -> list[dict[str, float] | None]:
    """Each task's values of the scheduling variables."""
    names = tasks.schedule.names if tasks.schedule else ()
    return [{name: one[name] for name in names} or None for one in parameters_of(tasks)]


def recorded_steps(record: Any) -> list[Step]:
    """The calls in a record, which can be to the six methods only."""
    steps = []
    for entry in record if isinstance(record, list) else [None]:
        keywords = dict(entry) if isinstance(entry, dict) else {}
        method = str(keywords.pop("method", None))
        try:
            inspect.signature(getattr(TaskSet, method if method in _METHODS else "")).bind(
                None, **keywords
            )
        except (AttributeError, TypeError):
            raise _damaged() from None
        steps.append((method, keywords))
    return steps


def with_record(tasks: TaskSet, record: Any) -> TaskSet:
    """Saved tasks are shaped already. Their record is checked by taking its steps on a dummy."""
    steps, (n, m) = recorded_steps(record), tasks.B.shape[1:]
    try:
        blank = Task(np.zeros((n, n)), np.ones((n, m)), 1, 1)
        grown = replayed(TaskSet([blank]), [step for step in steps if step[0] == "with_delay"])
        memory = (
            grown.n_states
            - n
            + sum(len(step["states"]) for name, step in steps if name == "with_integrators")
        )
        scheduling = [step for step in steps if step[0] == "scheduled"]
        known = relabelled(blank, None, parameters_of(tasks)[0])
        terms = replayed(TaskSet([known]), scheduling).n_outputs // n
        n, p = n - memory, max(tasks.n_outputs // terms - memory, 1)
        plant = Task(np.zeros((n, n)), np.ones((n, m)), 1, 1, C=np.ones((p, n)))
        shaped = replayed(
            TaskSet(relabelled(plant, None, one) for one in parameters_of(tasks)), steps
        )
    except (BisimLQRError, TypeError, ValueError) as error:
        raise _damaged() from error
    if shaped.C.shape != tasks.C.shape:
        raise _damaged()
    if schedule := shaped.schedule:
        values = [[one[name] for name in schedule.names] for one in parameters_of(tasks)]
        blocks = tasks.C.reshape(len(tasks), terms, -1)
        if not np.allclose(
            blocks, schedule.factors(values)[..., None] * blocks[:, :1], rtol=1e-9, atol=0
        ):
            raise _damaged()
    return replace_unchecked(tasks, _structure=structure_of(shaped))


def _damaged() -> FileFormatError:
    return FileFormatError(
        "shaped is not a record of how these tasks were made. It is written by bl.save: to shape a "
        "fleet, use keys such as integrate and schedule."
    )
