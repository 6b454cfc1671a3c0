"""One plant with its cost."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, Self, TypeVar, cast, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, read_only
from bisimlqr._support.text import quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.tasks.matrices import dynamics, weight
from bisimlqr.tasks.sampling_time import sample_time, system_matrices, system_names, zero_order_hold
from bisimlqr.tasks.signals import Names, checked_names, default_names

_T = TypeVar("_T")

_SAME_VALUES = attrs.cmp_using(eq=np.array_equal)


@final
@attrs.frozen(init=False)
class Task:
    """x⁺ = Ax + Bu, with cost E Σₜ (xᵀQx + uᵀRu) from a start of covariance `sigma0`.

    A task is checked when it is made, and holds read-only float64 copies.

    Parameters
    ----------
    A, B : array_like
        Discrete-time dynamics, n × n and n × m. A flat `B` is a column.
    Q, R : array_like
        Weights per step, Q ⪰ 0 and R ≻ 0. A scalar is that multiple of I, a vector a diagonal.
    sigma0 : array_like, optional
        Positive definite, in the same forms. The default is I.
    name : str, optional
        What messages and reports call this task.
    dt : float, optional
        The time between steps. It is only recorded; `from_continuous` discretises.
    state_names, input_names : sequence of str, optional
        Shown wherever a state or an input is. The defaults are x1, x2, … and u1, u2, …. They play
        no part in comparing tasks.

    Raises
    ------
    InvalidTaskError
        Naming the matrix at fault.
    """

    A: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    B: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    Q: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    R: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    sigma0: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    name: str | None
    dt: float | None
    _state_names: Names | None = attrs.field(default=None, eq=False, repr=False)
    _input_names: Names | None = attrs.field(default=None, eq=False, repr=False)

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        sigma0: ArrayLike | None = None,
        name: str | None = None,
        dt: float | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        with naming(name):
            A, B = dynamics(A, B)
            n, m = B.shape
            self.__attrs_init__(
                A,
                B,
                weight("Q", Q, n, definite=False),
                weight("R", R, m, definite=True),
                weight("sigma0", 1.0 if sigma0 is None else sigma0, n, definite=True),
                None if name is None else str(name),
                None if dt is None else sample_time(dt),
                checked_names("state", state_names, n),
                checked_names("input", input_names, m),
            )

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        dt: float,
        sigma0: ArrayLike | None = None,
        name: str | None = None,
        **more: Any,
    ) -> Self:
        """Sample ẋ = Ax + Bu every `dt`, with a zero-order hold. The weights are per step.

        Further keywords are those of `Task`.
        """
        with naming(name):
            A, B = zero_order_hold(A, B, dt)
        return cls(A, B, Q, R, sigma0=sigma0, name=name, dt=dt, **more)

    @classmethod
    def from_system(
        cls,
        sys: Any,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        dt: float | None = None,
        sigma0: ArrayLike | None = None,
        name: str | None = None,
        **more: Any,
    ) -> Self:
        """Take A, B and the signals' names from a python-control or SciPy state-space object.

        A continuous system needs `dt`, and is sampled as by `from_continuous`. A python-control
        system whose own ``dt`` is None could be either kind, and is refused. Further keywords
        are those of `Task`.
        """
        with naming(name):
            A, B, dt = system_matrices(sys, dt)
        return cls(A, B, Q, R, sigma0=sigma0, name=name, dt=dt, **system_names(sys) | more)

    def __reduce__(self) -> tuple[Any, ...]:
        return assemble, (Task, *attrs.astuple(self, recurse=False))

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return int(self.B.shape[0])

    @property
    def n_inputs(self) -> int:
        """The number of inputs, m."""
        return int(self.B.shape[1])

    @property
    def state_names(self) -> Names:
        """What each state is called."""
        return self._state_names or default_names("state", self.n_states)

    @property
    def input_names(self) -> Names:
        """What each input is called."""
        return self._input_names or default_names("input", self.n_inputs)


def assemble(cls: type[_T], *values: Any) -> _T:
    """A task or a fleet from fields that are valid already. NumPy's copies lose their lock."""
    made: Any = object.__new__(cls)
    made.__attrs_init__(*(read_only(v) if isinstance(v, np.ndarray) else v for v in values))
    return cast(_T, made)


@contextlib.contextmanager
def naming(name: object) -> Iterator[None]:
    """Put the task's name in front of any complaint about its matrices."""
    try:
        yield
    except InvalidTaskError as error:
        if name is None:
            raise
        raise InvalidTaskError(f"Task {quote(str(name))}: {error}") from None
