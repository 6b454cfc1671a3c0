"""The interface of a family of tasks."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, TypeAlias, final

import attrs
import numpy as np

from bisimlqr._support.checks import Seed, check_count, generator
from bisimlqr._support.text import listing, quote, suggestion
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.registry import Component
from bisimlqr.tasks.matrices import real_array
from bisimlqr.tasks.task import Task, naming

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

    @final
    def task(self, parameters: Mapping[str, float], *, name: str | None = None) -> Task:
        """Check the parameters, then build their task."""
        with naming(name):
            for key in parameters.keys() - self.ranges.keys():
                raise InvalidTaskError(_unknown(key, self.ranges))
            if missing := [key for key in self.ranges if key not in parameters]:
                raise InvalidTaskError(f"The model also needs {listing(missing, most=20)}.")
            values = {key: _scalar(key, parameters[key]) for key in self.ranges}
            try:
                task = self.build(values)
            except (ArithmeticError, ValueError) as error:
                given = ", ".join(f"{key} = {value:g}" for key, value in values.items())
                raise InvalidTaskError(f"The model fails at {given}: {error}") from error
            if not isinstance(task, Task):
                raise InvalidTaskError(f"A model must return a Task, not {type(task).__name__}.")
        return task if name is None else attrs.evolve(task, name=name)

    @final
    def draw(self, n_tasks: int, *, rng: Seed = None) -> list[dict[str, float]]:
        """Independent uniform draws of the parameters."""
        ranges = checked_ranges(self.ranges)
        low, high = np.array(list(ranges.values())).T
        draws = generator(rng).uniform(low, high, (check_count("n_tasks", n_tasks), len(low)))
        return [dict(zip(ranges, row, strict=True)) for row in draws.tolist()]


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


def _scalar(key: str, value: float) -> float:
    array = real_array(f"The parameter {quote(key)}", value)
    if array.size != 1:
        raise InvalidTaskError(f"The parameter {quote(key)} must be one number.")
    return float(array.item())
