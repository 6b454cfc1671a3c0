"""One plant with its cost."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, TypeAlias, TypeVar, cast, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, read_only
from bisimlqr._support.checks import hide_private_arguments
from bisimlqr._support.matrices import (
    cross_term,
    dynamics,
    importance_of,
    output_matrix,
    sensor_noise,
    start_covariance,
    weight,
)
from bisimlqr._support.text import quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.plants.discretization import (
    Cost,
    integrated_weights,
    is_integral,
    sample_time,
    zero_order_hold,
)
from bisimlqr.plants.operating_points import checked_operating_point
from bisimlqr.plants.systems import linearize_system, system_signals, time_base
from bisimlqr.structure.signals import Names, Signals, checked_names
from bisimlqr.structure.structure import PLAIN, Structure

Parameters: TypeAlias = Mapping[str, float] | None  # from which a task was made, for a schedule
_T = TypeVar("_T")

_SAME_VALUES = attrs.cmp_using(eq=np.array_equal)


@final
@hide_private_arguments
@attrs.frozen(init=False)
class Task(Signals):
    """x⁺ = Ax + Bu, with cost E Σₜ (xᵀQx + uᵀRu + 2xᵀNu) from a start of covariance `sigma0`.

    A task is checked when it is made, and holds read-only float64 copies.

    Parameters
    ----------
    A, B : array_like
        Discrete-time dynamics, n × n and n × m. A flat `B` is a column.
    Q, R : array_like
        Weights per step, Q ⪰ 0 and R ≻ 0. A scalar is that multiple of I, a vector a diagonal.
    sigma0 : array_like, optional
        Positive semidefinite, in the same forms. The default is I.
    name : str, optional
        What messages and reports call this task.
    dt : float, optional
        The time between steps. It is only recorded; `from_continuous` discretises.
    C : array_like, optional
        The gain acts on y = Cx, as u = −Ky. The default is I. It may differ between tasks.
    N : array_like, optional
        The cross term, n × m, with [[Q, N], [Nᵀ, R]] ⪰ 0. The default is 0.
    importance : float
        The task's weight in the mean cost. With 0 it need only be stable.
    noise : array_like, optional
        The covariance V of the noise on one sample of the outputs, in the forms of a weight. The
        cost is then the steady cost per step, with `sigma0` as the covariance of process noise.
    state_names, input_names, output_names : sequence of str, optional
        Shown wherever a signal is. The defaults are x1, u1, y1 and so on; without `C`, the outputs
        are the states. Names of signals play no part in comparing tasks.
    operating_point : mapping of str to float, optional
        The value at which each state, input and output rests, by name. An output's defaults to Cx.
        The matrices then describe deviations from it, and readings and limits are absolute.

    Raises
    ------
    InvalidTaskError
        Naming the matrix at fault.

    Examples
    --------
    >>> task = bl.Task([[1, 0.1], [0, 1]], [0, 0.1], Q=[10, 1], R=0.5, dt=0.1)
    >>> task.B.shape, task.Q.diagonal()
    ((2, 1), array([10.,  1.]))
    """

    A: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    B: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    Q: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    R: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    sigma0: Array = attrs.field(eq=_SAME_VALUES, hash=False)
    name: str | None
    dt: float | None
    # None stands for a default, so that `attrs.evolve` can change the sizes.
    _C: Array | None = attrs.field(default=None, eq=_SAME_VALUES, hash=False, repr=False)
    _N: Array | None = attrs.field(default=None, eq=_SAME_VALUES, hash=False, repr=False)
    importance: float = attrs.field(default=1.0, repr=False)
    _state_names: Names | None = attrs.field(default=None, eq=False, repr=False)
    _input_names: Names | None = attrs.field(default=None, eq=False, repr=False)
    _output_names: Names | None = attrs.field(default=None, eq=False, repr=False)
    _structure: Structure = attrs.field(default=PLAIN, alias="_structure", repr=False)
    _parameters: Parameters = attrs.field(default=None, alias="_parameters", eq=False, repr=False)
    _noise: Array | None = attrs.field(default=None, eq=_SAME_VALUES, hash=False, repr=False)
    _cost_step: float = attrs.field(default=1.0, alias="_cost_step", repr=False)
    _delay: int | None = attrs.field(default=None, alias="_delay", eq=False, repr=False)
    operating_point: Mapping[str, float] | None = attrs.field(default=None, hash=False, repr=False)
    # The nonlinear equations of which this is the linearisation, for simulation.
    _dynamics: Any = attrs.field(default=None, alias="_dynamics", eq=False, repr=False)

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
        C: ArrayLike | None = None,
        N: ArrayLike | None = None,
        importance: float = 1.0,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        noise: ArrayLike | None = None,
        operating_point: Mapping[str, float] | None = None,
        _structure: Structure = PLAIN,
        _parameters: Parameters = None,
        _cost_step: float = 1.0,
        _delay: int | None = None,
        _dynamics: Any = None,
    ) -> None:
        with naming(name):
            A, B = dynamics(A, B)
            n, m = B.shape
            Q = weight("Q", Q, n, definite=False)
            R = weight("R", R, m, definite=not _structure.order)  # ξ⁺ costs nothing
            C = output_matrix(C, n)
            p = n if C is None else len(C)
            self.__attrs_init__(
                A,
                B,
                Q,
                R,
                start_covariance(sigma0, n),
                None if name is None else str(name),
                None if dt is None else sample_time(dt),
                C,
                cross_term(N, Q, R),
                importance_of(importance),
                checked_names("state", state_names, n),
                checked_names("input", input_names, m),
                checked_names("output", output_names, p),
                _structure,
                _parameters,
                sensor_noise(noise, len(_structure.sensors) if _structure.output_states else p),
                _cost_step,
                _delay,
                operating_point,
                _dynamics,
            )
            if operating_point is not None and not _structure.output_states:
                point = checked_operating_point(operating_point, self, self.C)
                object.__setattr__(self, "operating_point", point)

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
        cost: Cost = "per-step",
        **more: Any,
    ) -> Self:
        """Sample ẋ = Ax + Bu every `dt`, with a zero-order hold.

        The weights are per step, or with ``cost="integral"`` those of an integral over time, as
        in MATLAB's ``lqrd``. Further keywords are those of `Task`.
        """
        with naming(name):
            held = zero_order_hold(A, B, dt)
            if is_integral(cost):
                Q, R, more["N"] = integrated_weights(A, B, Q, R, more.get("N"), dt)
                more["_cost_step"] = dt
        return cls(*held, Q, R, sigma0=sigma0, name=name, dt=dt, **more)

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
        cost: Cost = "per-step",
        outputs: bool = False,
        **more: Any,
    ) -> Self:
        """Take A, B and the signals' names from a python-control or SciPy state-space object.

        A continuous system needs `dt`, and is sampled as by `from_continuous`. A python-control
        system whose own ``dt`` is None could be either kind, and is refused. With `outputs` the
        gain acts on the system's outputs, whose D must be 0. Further keywords are those of `Task`.

        A ``NonlinearIOSystem`` is linearised by differences at its `operating_point`, which may be
        the result of ``control.find_operating_point``. The task keeps only that linearisation.
        """
        with naming(name):
            if hasattr(sys, "updfcn") and not hasattr(sys, "A"):
                point = more.get("operating_point")
                sys, more["operating_point"] = linearize_system(sys, point, outputs=outputs)
            continuous, dt = time_base(sys, dt)
            more = system_signals(sys, outputs=outputs) | more
            if not continuous and is_integral(cost):
                raise InvalidTaskError('cost="integral" needs a system in continuous time.')
        if continuous and dt:
            return cls.from_continuous(
                sys.A, sys.B, Q, R, dt=dt, sigma0=sigma0, name=name, cost=cost, **more
            )
        return cls(sys.A, sys.B, Q, R, sigma0=sigma0, name=name, dt=dt, **more)

    def __reduce__(self) -> tuple[Any, ...]:
        return assemble, (Task, *attrs.astuple(self, recurse=False))

    @property
    def parameters(self) -> dict[str, float]:
        """The values from which a model built it, or on which it is scheduled."""
        return dict(self._parameters or {})

    @property
    def C(self) -> Array:
        """The outputs are y = Cx."""
        return read_only(np.eye(self.n_states)) if self._C is None else self._C

    @property
    def N(self) -> Array:
        """The cross term."""
        return read_only(np.zeros(self.B.shape)) if self._N is None else self._N

    @property
    def noise(self) -> Array:
        """The covariance of the noise on one sample of the sensors."""
        size = len(self._structure.sensors) if self._structure.output_states else self.n_outputs
        return read_only(np.zeros((size, size))) if self._noise is None else self._noise


def assemble(cls: type[_T], *values: Any) -> _T:
    """A task or a fleet from fields that are valid already. Its arrays become read-only."""
    made: Any = object.__new__(cls)
    made.__attrs_init__(*(read_only(v) if isinstance(v, np.ndarray) else v for v in values))
    return cast(_T, made)


def with_parameters(task: Task, parameters: Parameters) -> Task:
    """The task with more parameters on record."""
    known = {**(task._parameters or {}), **(parameters or {})} or None
    return assemble(Task, *(attrs.asdict(task, recurse=False) | {"_parameters": known}).values())


def renamed(task: Task, name: str | None) -> Task:
    """The task under this name, or under none."""
    return assemble(Task, *(attrs.asdict(task, recurse=False) | {"name": name}).values())


@contextlib.contextmanager
def naming(name: object) -> Iterator[None]:
    """Put the task's name in front of any complaint about its matrices."""
    try:
        yield
    except InvalidTaskError as error:
        if name is None:
            raise
        raise InvalidTaskError(f"Task {quote(str(name))}: {error}") from None
