"""The data of a fleet, as stacks with the task axis first."""

import functools
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, Mask, read_only, symmetric
from bisimlqr.plants.task import Parameters, assemble
from bisimlqr.structure.lift import Layout
from bisimlqr.structure.schedule import Schedule
from bisimlqr.structure.signals import Names, Signals
from bisimlqr.structure.structure import PLAIN, Structure
from bisimlqr.structure.wiring import SignalNames

MATRICES = ("A", "B", "Q", "R", "sigma0")
SIGNALS = ("state_names", "input_names", "output_names")
_OF_PLANTS = (*MATRICES, "_C", "_N")
_ARRAYS = (*_OF_PLANTS, "_importance", "_noise", "_cost_steps", "_delays", "_D", "_M", "_rows")
_TUPLES = ("names", "_dts", "_parameters", "_operating_points", "_dynamics")


@attrs.frozen(repr=False, eq=False)
class Stacks(Signals):
    """The fields of `TaskSet`. None stands for a default, with which the work is quicker.

    A shaped fleet keeps its plants, and its matrices are those that `lifting` derives from them.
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
    _C: Array | None = None
    _N: Array | None = None
    _importance: Array | None = None
    _state_names: Names | None = None
    _input_names: Names | None = None
    _output_names: Names | None = None
    _structure: Structure = PLAIN
    _parameters: tuple[Parameters, ...] | None = None
    _noise: Array | None = None  # the covariance of one sample of the sensors
    _cost_steps: Array | None = None  # dt where the cost is an integral over time, or else 1
    _delays: Index | None = None  # where some task's is shorter than the controller's memory
    # White noise w of unit variance adds Dw to the outputs, and Mw to the next state.
    _D: Array | None = None
    _M: Array | None = None
    # The plants are these rows of the source, so that solvers can select tasks at little cost.
    _source: "Stacks | None" = None
    _rows: Index | None = None
    _operating_points: tuple[Mapping[str, float], ...] | None = None
    _dynamics: tuple[Any, ...] | None = None

    def __len__(self) -> int:
        return len(self.names)

    @functools.cached_property
    def _plants(self) -> Self:
        """The plants with their weights, but without structure, noise or delay."""
        source, own = self._source or self, dict[str, Any]()
        if self._rows is not None:
            own = {key: getattr(source, key) for key in _OF_PLANTS}
            own = {key: None if X is None else X[self._rows] for key, X in own.items()}
        names = {f"_{key}": getattr(source, f"_{key}") for key in SIGNALS}
        unset = dict.fromkeys(("_noise", "_D", "_M", "_delays", "_source", "_rows"))
        return replace_unchecked(self, _structure=PLAIN, **own, **names, **unset)

    @functools.cached_property
    def _layout(self) -> Layout:
        """The sizes and the timing of the plants. An unknown dt counts as 1."""
        return Layout(
            self.n_states - self._structure.n_memory,
            self.n_inputs - self._structure.order,
            [dt or 1.0 for dt in self._dts],
            1.0 if self._cost_steps is None else self._cost_steps,
            self._structure.delay if self._delays is None else self._delays,
        )

    @property
    def _names(self) -> SignalNames:
        """The names of the plant's signals and of the controller's memory."""
        plants = self._source or self
        names = plants.state_names, plants.output_names, plants.input_names
        return SignalNames.around(self._structure, *names)

    @property
    def C(self) -> Array:
        """Each task's outputs are y = Cx."""
        return np.broadcast_to(np.eye(self.n_states), self.A.shape) if self._C is None else self._C

    @property
    def N(self) -> Array:
        """Each task's cross term."""
        return np.broadcast_to(0.0, self.B.shape) if self._N is None else self._N

    @property
    def noise(self) -> Array:
        """Each task's covariance of the noise on one sample of its sensors."""
        size = len(self._structure.sensors) if self._structure.output_states else self.n_outputs
        return np.broadcast_to(0.0, (len(self), size, size)) if self._noise is None else self._noise

    @property
    def importance(self) -> Array:
        """Each task's weight in the mean cost."""
        return np.broadcast_to(1.0, len(self)) if self._importance is None else self._importance

    @property
    def mask(self) -> Mask:
        """Where a gain may be other than 0."""
        free = self._structure.free
        return read_only(np.ones((self.n_inputs, self.n_outputs), bool)) if free is None else free

    @property
    def schedule(self) -> Schedule | None:
        """How a gain depends on the scheduling variables, if there are any."""
        return self._structure.schedule

    @property
    def restricted(self) -> bool:
        """Whether outputs, noise, a schedule, a mask or an order rule out plain state feedback."""
        own = self._structure
        return not (self._C is None and self._noise is None and own.mask is None and not own.order)


_S = TypeVar("_S", bound=Stacks)
_FIELDS = tuple(field.name for field in attrs.fields(Stacks))


def replace_unchecked(tasks: _S, **changes: Any) -> _S:
    """A copy with some fields replaced, for changes that are valid by construction.

    Other matrices make a scratch copy for a solver: the plants that it keeps stay as they were.
    """
    return assemble(type(tasks), *(changes.get(name, getattr(tasks, name)) for name in _FIELDS))


def arrays_of(tasks: Stacks) -> dict[str, Array]:
    """Every stack that is not a default, by the name of its field."""
    return {key: value for key in _ARRAYS if (value := getattr(tasks, key)) is not None}


def rows_at(tasks: _S, indices: Index) -> _S:
    """The fleet of the tasks at these indices."""
    listed = indices.tolist()
    tuples = {
        key: tuple(map(values.__getitem__, listed))
        for key in _TUPLES
        if (values := getattr(tasks, key))
    }
    return replace_unchecked(
        tasks, **tuples, **{key: X[indices] for key, X in arrays_of(tasks).items()}
    )


def repeated(tasks: _S, times: int) -> _S:
    """The fleet over and over, so that one stack can try several gains."""
    tuples = {key: values * times for key in _TUPLES if (values := getattr(tasks, key))}
    stacks = {key: np.concatenate([X] * times) for key, X in arrays_of(tasks).items()}
    return replace_unchecked(tasks, **tuples, **stacks)


def in_coordinates(tasks: _S, T: Array, inverse: Array) -> _S:
    """The tasks in the state z, where x = Tz. T is one matrix, or one for each task."""
    return replace_unchecked(
        tasks,
        A=inverse @ tasks.A @ T,
        B=inverse @ tasks.B,
        Q=symmetric(T.mT @ tasks.Q @ T),
        sigma0=symmetric(inverse @ tasks.sigma0 @ inverse.mT),
        _C=None if tasks._C is None else tasks._C @ T,
        _N=None if tasks._N is None else T.mT @ tasks._N,
        _M=None if tasks._M is None else inverse @ tasks._M,
    )


def first_twins(tasks: Stacks) -> Index:
    """For each task, the index of the first one with the very same matrices."""
    rows = np.hstack([X.reshape(len(tasks), -1) for X in arrays_of(tasks).values() if X.ndim > 1])
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), k) for k, row in enumerate(rows)])


def shares(tasks: Stacks) -> Array:
    """Each task's share in a mean. A part of a fleet in which no task matters shares alike."""
    if tasks._importance is None or not tasks._importance.any():
        return np.full(len(tasks), 1 / len(tasks))
    return np.asarray(tasks._importance / tasks._importance.sum())


def mean_over(tasks: Stacks, values: Array, axis: int = 0) -> Array:
    """The mean by importance. It is infinite if any value is, whatever its importance."""
    if tasks._importance is None:
        return np.asarray(np.add.reduce(values, axis) / len(tasks))
    moved = values.swapaxes(axis, -1) if values.ndim < 3 else np.moveaxis(values, axis, -1)
    if not np.count_nonzero(infinite := moved == np.inf):
        return np.asarray(moved @ shares(tasks))
    return np.where(infinite.any(axis=-1), np.inf, np.where(infinite, 0, moved) @ shares(tasks))


def state_gain(tasks: Stacks, K: Array) -> Array:
    """G = KC, with which u = −Gx."""
    return K if tasks._C is None else K @ tasks._C


def gain_slopes(tasks: Stacks, slopes: Array) -> Array:
    """Derivatives with respect to G, as derivatives with respect to the free entries of K."""
    return within_mask(tasks, slopes if tasks._C is None else slopes @ tasks._C.mT)


def output_covariances(tasks: Stacks, sigma: Array) -> Array:
    """CΣCᵀ, plus the covariance of any noise on the outputs."""
    seen = sigma if tasks._C is None else symmetric(tasks._C @ sigma @ tasks._C.mT)
    return seen if tasks._D is None else seen + tasks._D @ tasks._D.mT


def within_mask(tasks: Stacks, K: Array) -> Array:
    """K with 0 wherever the mask has one."""
    return K if tasks._structure.mask is None else np.where(tasks.mask, K, 0.0)


def noise_matrices(tasks: Stacks) -> tuple[Array, Array] | None:
    """D and M, by which noise w of unit variance adds Dw to y and Mw to x⁺; None without noise."""
    return None if tasks._D is None or tasks._M is None else (tasks._D, tasks._M)


def time_steps(tasks: Stacks) -> Array:
    """Each task's dt, which counts as 1 where it is unknown."""
    return np.array(tasks._layout.dt, dtype=np.float64)


def common_step(tasks: Stacks) -> float | None:
    """The sample time, if all tasks state the same one."""
    return tasks._dts[0] if len(set(tasks._dts)) == 1 else None


def parameters_of(tasks: Stacks) -> list[dict[str, float]]:
    """The values that each task was made from, or is scheduled on."""
    return [dict(one or {}) for one in tasks._parameters or [None] * len(tasks)]


def given_names(tasks: Stacks) -> dict[str, list[str]]:
    """The names of signals that are not the defaults, as keywords of `Task`."""
    names = {key: getattr(tasks, f"_{key}") for key in SIGNALS}
    return {key: list(value) for key, value in names.items() if value}


def given_extras(tasks: Stacks) -> dict[str, Array]:
    """C, N and the importance, where they are not the defaults."""
    arrays = arrays_of(tasks)
    return {key: arrays[f"_{key}"] for key in ("C", "N", "importance") if f"_{key}" in arrays}
