"""A fleet: tasks of one size, held as stacks."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, final, overload

import attrs
import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Index, read_only, symmetric
from bisimlqr._support.text import counted, quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.tasks.signals import Names, common_names, default_names
from bisimlqr.tasks.task import Task, assemble

MATRICES = ("A", "B", "Q", "R", "sigma0")
SIGNALS = ("state_names", "input_names")


@final
@attrs.frozen(init=False, repr=False, eq=False)
class TaskSet(Sequence[Task]):
    """A sequence of tasks with the same numbers of states and inputs.

    A slice, a list of positions or a boolean mask selects a smaller `TaskSet`. Two sets are
    equal when their tasks are.

    Parameters
    ----------
    tasks : iterable of Task
        One without a name is called ``task 1``, ``task 2``, … after its place.
    description : str, optional
        A title for reports.
    notes : iterable of str, optional
        How the tasks were read: the time base, and any defaults. Every analysis repeats them.
    warnings : iterable of str, optional
        Signs that a file was not read as its owner meant. They stand above every result.

    Attributes
    ----------
    A, B, Q, R, sigma0 : ndarray
        The tasks' matrices, stacked along the first axis.
    names : tuple of str
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    sigma0: Array
    names: tuple[str, ...]
    _dts: tuple[float | None, ...]
    description: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    _state_names: Names | None = None
    _input_names: Names | None = None

    def __init__(
        self,
        tasks: Iterable[Task],
        *,
        description: str = "",
        notes: Iterable[str] = (),
        warnings: Iterable[str] = (),
    ) -> None:
        members = list(tasks) if isinstance(tasks, Iterable) else [tasks]
        if not members:
            raise InvalidTaskError("The fleet is empty. Give it at least one task.")
        for member in members:
            if not isinstance(member, Task):
                raise InvalidTaskError(
                    f"A fleet is made of Task objects, not of {type(member).__name__}. "
                    "Use bl.Task(A, B, Q, R), or bl.load(path) for a file."
                )
        names = tuple(task.name or default_name(k) for k, task in enumerate(members))
        require_one_size(names, [task.B.shape for task in members])
        A, B, Q, R, sigma0 = (
            read_only(np.array([getattr(task, key) for task in members])) for key in MATRICES
        )
        dts = tuple(task.dt for task in members)
        signals = (
            common_names("state", [task._state_names for task in members], names),
            common_names("input", [task._input_names for task in members], names),
        )
        remarks = str(description), tuple(notes), tuple(warnings)
        self.__attrs_init__(A, B, Q, R, sigma0, names, dts, *remarks, *signals)

    @property
    def n_states(self) -> int:
        """The number of states of each task, n."""
        return int(self.B.shape[1])

    @property
    def n_inputs(self) -> int:
        """The number of inputs of each task, m."""
        return int(self.B.shape[2])

    @property
    def state_names(self) -> Names:
        """What each state is called, by the first task that names them."""
        return self._state_names or default_names("state", self.n_states)

    @property
    def input_names(self) -> Names:
        """What each input is called, by the first task that names them."""
        return self._input_names or default_names("input", self.n_inputs)

    def __len__(self) -> int:
        return len(self.names)

    @overload
    def __getitem__(self, index: int | np.integer[Any]) -> Task: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | NDArray[Any]) -> "TaskSet": ...
    def __getitem__(self, index: Any) -> "Task | TaskSet":
        if isinstance(index, int | np.integer):
            matrices = (getattr(self, key)[index] for key in MATRICES)
            signals = self._state_names, self._input_names
            return assemble(Task, *matrices, self.names[index], self._dts[index], *signals)
        if isinstance(index, str):
            raise TypeError("A TaskSet is indexed by place; tasks.names.index(name) gives one.")
        places = np.arange(len(self))[index].tolist()
        if not places:
            raise InvalidTaskError("The selection is empty. A fleet needs at least one task.")
        return replace_unchecked(
            self,
            names=tuple(self.names[k] for k in places),
            _dts=tuple(self._dts[k] for k in places),
            **{key: getattr(self, key)[index] for key in MATRICES},
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, TaskSet)
            and (self.names, self._dts) == (other.names, other._dts)
            and all(np.array_equal(getattr(self, key), getattr(other, key)) for key in MATRICES)
        )

    def __hash__(self) -> int:
        return hash((len(self), self.A[0, 0, 0], self.B[-1, -1, -1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return assemble, (TaskSet, *attrs.astuple(self, recurse=False))

    def __repr__(self) -> str:
        return (
            f"<TaskSet of {counted(len(self), 'task')} with {_size(self.n_states, self.n_inputs)}>"
        )


Tasks: TypeAlias = TaskSet | Iterable[Task]


def as_task_set(tasks: Tasks) -> TaskSet:
    """Accept a plain list wherever a `TaskSet` is wanted."""
    return tasks if isinstance(tasks, TaskSet) else TaskSet(tasks)


def sample_times(tasks: TaskSet) -> tuple[float | None, ...]:
    """Each task's `dt`, without making a `Task` of every row."""
    return tasks._dts


def common_step(tasks: TaskSet) -> float | None:
    """The sample time, if all tasks state the same one."""
    return tasks._dts[0] if len(set(tasks._dts)) == 1 else None


def given_names(tasks: TaskSet) -> dict[str, list[str]]:
    """The names of signals that are not the defaults, as keywords of `Task`."""
    names = {key: getattr(tasks, f"_{key}") for key in SIGNALS}
    return {key: list(value) for key, value in names.items() if value}


def default_name(place: int) -> str:
    """What a task without a name is called. People count from 1."""
    return f"task {place + 1}"


def replace_unchecked(tasks: TaskSet, **changes: Any) -> TaskSet:
    """A copy with some fields replaced, for changes that are valid by construction."""
    fields = attrs.fields(TaskSet)
    return assemble(TaskSet, *(changes.get(f.name, getattr(tasks, f.name)) for f in fields))


def first_twins(tasks: TaskSet) -> Index:
    """For each task, the place of the first one with the very same matrices."""
    rows = np.hstack([getattr(tasks, key).reshape(len(tasks), -1) for key in MATRICES])
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), k) for k, row in enumerate(rows)])


def repeated(tasks: TaskSet, times: int) -> TaskSet:
    """The fleet over and over, so that one stack can try several gains."""
    stacks = {key: np.tile(getattr(tasks, key), (times, 1, 1)) for key in MATRICES}
    return replace_unchecked(tasks, names=tasks.names * times, _dts=tasks._dts * times, **stacks)


def in_coordinates(tasks: TaskSet, T: Array, inverse: Array) -> TaskSet:
    """The tasks in the state z, where x = Tz. T is one matrix, or one for each task."""
    return replace_unchecked(
        tasks,
        A=inverse @ tasks.A @ T,
        B=inverse @ tasks.B,
        Q=symmetric(T.mT @ tasks.Q @ T),
        sigma0=symmetric(inverse @ tasks.sigma0 @ inverse.mT),
    )


def require_one_size(names: Sequence[str], shapes: Sequence[tuple[int, ...]]) -> None:
    """Refuse tasks whose B differ in shape."""
    for name, shape in zip(names, shapes, strict=True):
        if shape != shapes[0]:
            raise InvalidTaskError(
                f"Task {quote(name)} has {_size(*shape)}, but {quote(names[0])} has "
                f"{_size(*shapes[0])}. One gain needs A and B of one size in every task."
            )


def _size(n_states: int, n_inputs: int) -> str:
    return f"{counted(n_states, 'state')} and {counted(n_inputs, 'input')}"
