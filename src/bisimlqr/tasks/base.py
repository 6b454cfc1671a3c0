"""The interface of a family of tasks."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias, final

import attrs
import numpy as np

from bisimlqr._support.checks import Seed, check_count, check_kind, generator
from bisimlqr._support.text import listing, quote, suggestion
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.registry import Component
from bisimlqr.tasks.matrices import one_number, real_array
from bisimlqr.tasks.stacks import structure_of
from bisimlqr.tasks.structure import Step
from bisimlqr.tasks.task import Task, naming, relabelled
from bisimlqr.tasks.task_set import TaskSet, replayed

Ranges: TypeAlias = Mapping[str, tuple[float, float]]


class TaskModel(Component):
    """Turns named parameters into a task, and says from which ranges to draw them.

    An implementation supplies `ranges` (a class attribute will do) and `build`.
    """

    entry_point_group: ClassVar[str] = "bisimlqr.task_models"

    @property
    @abstractmethod
    def ranges(self) -> Ranges:
        """Each parameter's name, and the ``(low, high)`` from which it is drawn uniformly."""

    @abstractmethod
    def build(self, parameters: Mapping[str, float]) -> Task:
        """The task for one finite value of each parameter, in its range or outside it."""

    def as_formulas(self) -> Mapping[str, Any] | None:
        """The same plants as the keywords of a `FormulaModel`, but for ``ranges``.

        A model that supplies this can be proved. `prove` compares it with `build` first.
        """
        return None

    @final
    def task(self, parameters: Mapping[str, float], *, name: str | None = None) -> Task:
        """Check the parameters, then build their task."""
        with naming(name):
            for key in parameters.keys() - self.ranges.keys():
                raise InvalidTaskError(_unknown(key, self.ranges))
            if missing := [key for key in self.ranges if key not in parameters]:
                raise InvalidTaskError(f"The model also needs {listing(missing, most=20)}.")
            values = {
                key: one_number(f"The parameter {quote(key)}", parameters[key])
                for key in self.ranges
            }
            try:
                task = self.build(values)
            except (ArithmeticError, ValueError) as error:
                given = ", ".join(f"{key} = {value:g}" for key, value in values.items())
                raise InvalidTaskError(f"The model fails at {given}: {error}") from error
            if not isinstance(task, Task):
                raise InvalidTaskError(f"A model must return a Task, not {type(task).__name__}.")
        return relabelled(task, name, values)

    @final
    def shaped_like(self, tasks: TaskSet) -> "TaskModel":
        """The model with the limits, outputs, integrators, delay, schedule and mask of a fleet.

        A gain that was found for the fleet then fits the model's plants, as in `validate`.
        """
        return shaped_model(self, structure_of(check_kind("tasks", tasks, TaskSet)).steps)

    @final
    def draw(self, n_tasks: int, *, rng: Seed = None) -> list[dict[str, float]]:
        """Independent uniform draws of the parameters."""
        ranges = checked_ranges(self.ranges)
        low, high = np.array(list(ranges.values())).T
        draws = generator(rng).uniform(low, high, (check_count("n_tasks", n_tasks), len(low)))
        return [dict(zip(ranges, row, strict=True)) for row in draws.tolist()]


@final
@attrs.frozen(eq=False)
class ChangedModel(TaskModel):
    """A model whose tasks get other keywords of `Task`, and are then shaped."""

    source: TaskModel
    changes: Mapping[str, Any]
    steps: Sequence[Step]

    @property
    def ranges(self) -> Ranges:
        return self.source.ranges

    def build(self, parameters: Mapping[str, float]) -> Task:
        task = self.source.build(parameters)
        task = attrs.evolve(task, **self.changes) if self.changes else task
        shaped = replayed(TaskSet([relabelled(task, None, parameters)]), self.steps)
        return attrs.evolve(shaped[0], name=task.name)


def shaped_model(model: TaskModel, steps: Sequence[Step]) -> TaskModel:
    """The model with these steps taken on each of its tasks."""
    for _, keywords in (step for step in steps if step[0] == "scheduled"):
        for name in (name for name in keywords["values"] if name not in model.ranges):
            raise InvalidOptionError(
                f"The gain is scheduled on {quote(name)}. {_unknown(name, model.ranges)} To say "
                "which is meant, give the options that shaped it, with --schedule NAME."
            )
    return ChangedModel(model, {}, steps) if steps else model


def values_text(parameters: Mapping[str, float]) -> str:
    """What a message calls the plant with these parameters."""
    return ", ".join(f"{key}={value:.4g}" for key, value in parameters.items())


def checked_ranges(ranges: Ranges, known: Ranges | None = None) -> Ranges:
    """Each range as two ordered floats. One number fixes its parameter."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise InvalidOptionError("ranges must map each parameter's name to (low, high).")
    checked = {}
    for key, value in ranges.items():
        if known is not None and key not in known:
            raise InvalidOptionError(_unknown(key, known))
        ends = real_array(f"The range of {quote(key)}", value).ravel()
        if len(ends) > 2 or ends[0] > ends[-1]:
            raise InvalidOptionError(
                f"The range of {quote(key)} must be (low, high) with low <= high, or one number."
            )
        checked[key] = (float(ends[0]), float(ends[-1]))
    return checked


def _unknown(key: str, known: Ranges) -> str:
    return f"The model has no parameter {quote(key)}. {suggestion(key, known)}"
