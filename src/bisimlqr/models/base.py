"""The interface of a family of tasks."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Index
from bisimlqr._support.checks import Seed, check_count, check_kind, generator
from bisimlqr._support.matrices import one_number, real_array
from bisimlqr._support.text import listing, quote, suggestion
from bisimlqr.controller.controller import Controller
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.errors import BisimLQRWarning, InvalidOptionError, InvalidTaskError
from bisimlqr.plants.lifting import relifted
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.plants.task import Task, naming, renamed, with_parameters
from bisimlqr.registry import Component
from bisimlqr.structure.structure import PLAIN, Structure
from bisimlqr.tasks.matching import (
    bare_gain,
    check_columns,
    dt_warnings,
    extrapolation_warnings,
    match_controller,
    merge_structure,
)
from bisimlqr.tasks.task_set import TaskSet


class TaskModel(Component):
    """Turns named parameters into a task, and says from which ranges to draw them.

    An implementation supplies `ranges` (a class attribute will do) and `build`.

    Examples
    --------
    >>> class Heater(bl.TaskModel):
    ...     ranges = {"loss": (0.01, 0.1)}
    ...     def build(self, parameters):
    ...         return bl.Task(1 - parameters["loss"], 1, 1, 1)
    >>> bl.sample(Heater(), 5, rng=0)
    <TaskSet of 5 tasks with 1 state and 1 input>
    """

    entry_point_group: ClassVar[str] = "bisimlqr.task_models"

    @property
    @abstractmethod
    def ranges(self) -> Ranges:
        """The parameters, as a mapping from each name to ``(low, high)``.

        There is at least one. Both ends are finite, with low ≤ high; equal ends fix a parameter.
        `draw` samples each range uniformly, and `prove` covers the box that they span.
        """

    @abstractmethod
    def build(self, parameters: Mapping[str, float]) -> Task:
        """Build the task for one value of each parameter. Callers use `task`, which checks them.

        Parameters
        ----------
        parameters : mapping of str to float
            A finite value for each key of `ranges`, and no other key. A value may lie outside its
            range, as when a file lists it.

        Returns
        -------
        Task
            In discrete time, with A of n × n, B of n × m and C of p × n. The sizes n, m and p are
            the same for all values, and equal values give equal tasks.

        Raises
        ------
        ValueError or ArithmeticError
            If these values have no plant. `task` reports it as an `InvalidTaskError` with them.
        """

    def as_formulas(self) -> Mapping[str, Any] | None:
        """Give the same plants as formulas, which makes the model provable. This is optional.

        Returns
        -------
        mapping or None
            The keywords of a `FormulaModel` other than ``ranges``: at least A (n × n), B (n × m),
            Q and R, in the shapes that `Task` takes. Each entry is a number, or a formula in the
            keys of `ranges`. `prove` first checks at sample points that they agree with `build`.
            None, the default, means that the model has no formulas.
        """
        return None

    @final
    def task(self, parameters: Mapping[str, float], *, name: str | None = None) -> Task:
        """Check the parameters, then build their task."""
        with naming(name):
            if unknown := [key for key in parameters if key not in self.ranges]:
                raise InvalidTaskError(_unknown(unknown[0], self.ranges))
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
        return with_parameters(task if name is None else renamed(task, str(name)), values)

    @final
    def shaped_like(self, tasks: TaskSet) -> TaskModel:
        """The model with the limits, outputs, integrators, delay, schedule and mask of a fleet.

        A gain that was found for the fleet then fits the model's plants, as in `validate`.
        """
        structure = check_kind("tasks", tasks, TaskSet)._structure
        return shaped_model(self, structure, np.array([common_delay(tasks)]))

    @final
    def draw(self, n_tasks: int, *, rng: Seed = None) -> list[dict[str, float]]:
        """Independent uniform draws of the parameters."""
        ranges = checked_ranges(self.ranges)
        low, high = np.array(list(ranges.values())).T
        draws = generator(rng).uniform(low, high, (check_count("n_tasks", n_tasks), len(low)))
        return [dict(zip(ranges, row, strict=True)) for row in draws.tolist()]


@final
@attrs.frozen(eq=False)
class ModelView(TaskModel):
    """Another model, or a function, as a file or a controller sets it up.

    ::

        parameters in `ranges` --source--> plant --`changes`--> plant --`structure`--> task

    A view of a view is made with `attrs.evolve`, so a proof finds all of the set-up in one place.
    """

    source: TaskModel | Callable[..., Task]
    ranges: Ranges
    changes: Mapping[str, Any] = attrs.field(factory=dict)  # keywords of `Task`
    structure: Structure = PLAIN
    delay: int = 0  # of the plants; the controller may remember more

    def build(self, parameters: Mapping[str, float]) -> Task:
        task = self._build_source(parameters)
        if self.changes:
            task = attrs.evolve(task, **self.changes)
        if self.structure == PLAIN:
            return task
        plant = TaskSet([with_parameters(task, parameters)])
        if None in self.structure.output_states:  # they stay outputs where C happens to be I
            plant = replace_unchecked(plant, _C=plant.C)
        return renamed(relifted(plant, self.structure, np.array([self.delay]))[0], task.name)

    def _build_source(self, parameters: Mapping[str, float]) -> Task:
        if isinstance(self.source, TaskModel):
            return self.source.build(parameters)
        try:
            return self.source(**parameters)
        except TypeError as error:  # most often a range named unlike the function's argument
            raise ValueError(error) from error


def as_view(model: TaskModel) -> ModelView:
    """The model itself if it is a view, and else a view that changes nothing."""
    return model if isinstance(model, ModelView) else ModelView(model, model.ranges)


def description_of(model: object) -> str:
    """What the model's author calls it, if anything."""
    if isinstance(model, ModelView):
        return description_of(model.source)
    return str(getattr(model, "_description", ""))


def change_model(model: TaskModel, changes: Mapping[str, Any]) -> TaskModel:
    """The model whose tasks get these keywords of `Task`."""
    view = as_view(model)
    if view.structure != PLAIN:  # the changes are to lifted matrices, so they must come last
        view = ModelView(view, view.ranges)
    return attrs.evolve(view, changes={**view.changes, **changes}) if changes else model


def probe_of(model: TaskModel) -> TaskSet:
    """A few of a model's tasks, on which signals can be looked up and sizes checked."""
    return TaskSet(model.task(values, name=values_text(values)) for values in model.draw(3, rng=0))


def shaped_as(model: TaskModel, probe: TaskSet) -> TaskModel:
    """The model with the structure that some of its own tasks were given."""
    if probe._structure == PLAIN:
        return model
    return attrs.evolve(as_view(model), structure=probe._structure, delay=common_delay(probe))


def shaped_model(model: TaskModel, structure: Structure, delays: Index | None = None) -> TaskModel:
    """The model with all of a structure that it lacks, and with `delays` unless it has a delay."""
    return shaped_as(model, merge_structure(probe_of(model), structure, delays, "the fleet"))


def resolve_model_gain(model: TaskModel, gain: Any) -> tuple[TaskModel, Any]:
    """The model shaped to suit a `Controller`, and its numbers. Any other gain passes through."""
    if not isinstance(gain, Controller):
        return model, gain
    probe = probe_of(model)
    suited = match_controller(probe, gain)
    model, warned = shaped_as(model, suited), check_columns(gain, suited)
    for warning in warned + dt_warnings(probe, gain.dt, "the controller") + range_warnings(model):
        warnings.warn(warning, BisimLQRWarning, stacklevel=3)
    return model, bare_gain(gain, suited._structure.delay)


def range_warnings(model: TaskModel) -> list[str]:
    """A warning for each parameter whose range leaves that of the model's schedule."""
    ends = [{name: both[k] for name, both in model.ranges.items()} for k in (0, 1)]
    return extrapolation_warnings(as_view(model).structure.schedule, ends)


def common_delay(tasks: TaskSet) -> int:
    """The delay of a fleet that is the pattern for a model, which can have only one."""
    if tasks._delays is None:
        return tasks._structure.delay
    if np.ptp(tasks._delays):
        raise InvalidOptionError(
            "The tasks differ in their delays, so it is unknown which one the model's plants have. "
            "Give one number of steps, with --delay or with_delay."
        )
    return int(tasks._delays[0])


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
