"""A model's sensors under the inputs of a log, for a stack of parameters."""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple, final

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.text import quote
from bisimlqr.enclosures.boxes import middle_values
from bisimlqr.errors import InvalidOptionError
from bisimlqr.models.base import TaskModel, as_view
from bisimlqr.models.equation_model import EquationModel
from bisimlqr.models.formula_model import FormulaModel, SymbolicModel
from bisimlqr.plants.operating_points import checked_operating_point

_STEPS_PER_CHUNK = 256
_TOLERANCE = 1e-7  # of the integrator, as a share of each state's size


class Log(NamedTuple):
    """Times that never fall, with a row of inputs and of sensors at each. A gap is NaN."""

    name: str
    times: Array
    inputs: Array
    readings: Array


def source_of(model: TaskModel) -> SymbolicModel:
    """The equations or matrices behind a model."""
    if not isinstance(source := as_view(model).source, SymbolicModel):
        raise InvalidOptionError("Only a model in equations or in formulas can be fitted.")
    return source


@final
class Replay:
    """One log's inputs, each held until the next row and applied after the model's delay.

    Attributes
    ----------
    start, sizes : ndarray
        A guess of the first state, and how large each state gets.
    open_states : list of int
        The states whose first value the model does not give.
    """

    def __init__(self, model: TaskModel, log: Log) -> None:
        self._source = source = source_of(model)
        self._dynamics = source._dynamics if isinstance(source, EquationModel) else None
        plant = source.task(middle := middle_values(model.ranges))
        self._signals = plant
        dt, times, self._states = plant.dt or 1.0, log.times - log.times[0], plant.state_names
        if source._continuous:
            # LSODA refuses a step that is only rounding, as between 0.1 + 0.2 and 0.3.
            tick, delays = 1e-12 * times[-1], [[0], [as_view(model).delay * dt]]
            times, changes = tick * np.rint((times + delays) / tick)
            grid = np.union1d(times, changes[changes < times[-1]])
        else:
            times = _whole_steps(log.name, times / dt, dt)
            grid, changes = np.arange(times[-1] + 1), times + as_view(model).delay
        self._grid, self._rows = grid, np.searchsorted(grid, times)
        self._inputs = log.inputs[np.maximum(np.searchsorted(changes, grid[:-1], "right") - 1, 0)]

        one = {name: np.array([value]) for name, value in middle.items()}
        given = self._dynamics.initial(one) if self._dynamics else {}
        self.open_states = [k for k, name in enumerate(self._states) if name not in given]
        point = plant.operating_point or {}
        x, u, y = (
            np.array([point.get(name, 0.0) for name in names])
            for names in (plant.state_names, plant.input_names, plant.output_names)
        )
        seen = np.isfinite(log.readings)
        offsets = np.where(seen, log.readings - y, 0)
        # The plant is damped, since the sizes of an unstable one would grow without end.
        A = plant.A / max(1, np.abs(np.linalg.eigvals(plant.A)).max()) * (1 - 1 / len(times) / 2)
        reach, push = np.zeros(len(x)), plant.B * np.abs(log.inputs - u).max(axis=0)
        for _ in range(math.ceil(math.log2(1 + np.ptp(log.times) / dt)) + 1):
            reach, push, A = np.maximum(reach, np.abs(push).sum(axis=1)), push + A @ push, A @ A
        sensed = np.abs(np.linalg.pinv(plant.C)) @ np.abs(offsets).max(axis=0)
        self.sizes = np.abs(x) + np.where(sensed > 0, sensed, reach)
        self.sizes[self.sizes == 0] = 1
        first, read = offsets[seen.argmax(axis=0), np.arange(len(y))], seen.any(axis=0)
        self.start = x + self.sizes * np.linalg.lstsq(plant.C[read] * self.sizes, first[read])[0]

    @np.errstate(all="ignore")
    def readings(self, parameters: Mapping[str, Array], starts: Array) -> Array:
        """The sensors, as plants × rows × sensors. They are not finite where a run fails."""
        x, dynamics = starts.copy(), self._dynamics
        if dynamics is None:
            AB, C = self._matrices(parameters)
            x0, u0, y0 = self._operating_points(parameters, C)
            c = x0 * (not self._source._continuous) - np.matvec(AB, np.hstack((x0, u0)))
            return (self._run_linear(np.dstack((AB, c)), x) - x0[:, None]) @ C.mT + y0[:, None]
        for name, values in dynamics.initial(parameters).items():
            x[:, self._states.index(name)] = values
        if dynamics.is_affine:
            states = self._run_linear(dynamics.affine_matrices(parameters), x)
        else:
            states = self._run_nonlinear(parameters, x)
        count, length, n = states.shape
        each = {name: np.repeat(values, length) for name, values in parameters.items()}
        unread = np.zeros((1, self._inputs.shape[1]))  # no sensor reads an input
        return dynamics.outputs(states.reshape(-1, n), unread, each).reshape(count, length, -1)

    def _matrices(self, parameters: Mapping[str, Array]) -> tuple[Array, Array]:
        """[A B] and C of a model in formulas, before any sampling."""
        (n, m, p), AB, C = self._source._sizes, [], []
        for row in np.column_stack(list(parameters.values())).tolist():
            given = self._source._matrices(dict(zip(parameters, row, strict=True)))
            AB.append(np.hstack((given["A"].reshape(n, n), given["B"].reshape(n, m))))
            C.append(given.get("C", np.eye(n)).reshape(p, n))
        return np.array(AB), np.array(C)

    def _operating_points(self, parameters: Mapping[str, Array], C: Array) -> list[Array]:
        """The states, inputs and sensors from which a model in formulas measures its own."""
        source, names = self._source, self._signals
        points = np.zeros((len(C), sum(source._sizes)))
        if isinstance(source, FormulaModel) and source._point:
            for k, row in enumerate(np.column_stack(list(parameters.values())).tolist()):
                given = source._point_at(dict(zip(parameters, row, strict=True)))
                point = checked_operating_point(given, names, C[k])
                every = *names.state_names, *names.input_names, *names.output_names
                points[k] = [point[name] for name in every]
        return np.split(points, np.cumsum(source._sizes[:2]), axis=1)

    def _run_linear(self, matrices: Array, x: Array) -> Array:
        """The exact states under the matrices [A B c] of Ax + Bu + c, however stiff they are."""
        steps, n = np.diff(self._grid), x.shape[1]
        inputs = np.column_stack((self._inputs, np.ones(len(steps))))
        states = np.empty((len(self._grid), *x.shape, 1))
        states[0, ..., 0] = x
        for first in range(0, len(steps), _STEPS_PER_CHUNK):
            part = slice(first, first + _STEPS_PER_CHUNK)
            lengths, which = np.unique(steps[part], return_inverse=True)
            maps = (_held(matrices, lengths) if self._source._continuous else matrices[None])[which]
            pushes = maps[..., n:] @ inputs[part, None, :, None]
            for k, (A, push) in enumerate(zip(maps[..., :n], pushes, strict=True), first):
                states[k + 1] = A @ states[k] + push
        return states[self._rows, ..., 0].swapaxes(0, 1)

    def _run_nonlinear(self, parameters: Mapping[str, Array], x: Array) -> Array:
        """The states by LSODA. All plants take the same steps, so their differences are smooth."""
        from scipy.integrate import ODEintWarning, odeint

        assert self._dynamics
        derivatives, (count, n) = self._dynamics.derivatives, x.shape
        states = np.full((len(self._grid), count * n), np.nan)
        states[0], floor = x.ravel(), _TOLERANCE * np.tile(self.sizes, count)
        jumps = np.flatnonzero(np.diff(self._inputs, axis=0).any(axis=1)) + 1
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            for first, last in itertools.pairwise([0, *jumps, len(self._inputs)]):
                try:
                    states[first : last + 1] = odeint(
                        lambda x, _, u: derivatives(x.reshape(count, n), u, parameters).ravel(),
                        states[first],
                        self._grid[first : last + 1],
                        (self._inputs[first : first + 1],),
                        ml=n - 1,
                        mu=n - 1,
                        rtol=_TOLERANCE,
                        atol=floor,
                        mxstep=5000,
                    )
                except ODEintWarning:
                    break
        return np.asarray(states[self._rows].reshape(-1, count, n).swapaxes(0, 1))


def _whole_steps(name: str, steps: Array, dt: float) -> Index:
    whole = np.rint(steps).astype(np.intp)
    if np.abs(steps - whole).max() > 0.3 or whole[-1] > 1000 * len(steps):
        raise InvalidOptionError(
            f"The model is in discrete time, with a step of {dt:g}, but the rows of {quote(name)} "
            "do not keep to it. Check dt and the unit of time, or give a model in continuous time."
        )
    return whole


def _held(matrices: Array, lengths: Array) -> Array:
    """The top rows of exp([[A, B], [0, 0]]·h), as lengths h × plants × rows × columns.

    Every row of a log may have its own h. One series serves them all, where SciPy's `expm` would
    start afresh for each.
    """
    _, n, size = matrices.shape
    M = np.pad(matrices, ((0, 0), (0, size - n), (0, 0))) * lengths[-1]
    # The spectral radius of |A| is its norm in the best units.
    norm = np.abs(np.linalg.eigvals(np.nan_to_num(np.abs(M[:, :n, :n]), posinf=0))).max()
    squarings = max(0, math.frexp(norm)[1] + 1)
    terms = [np.broadcast_to(np.eye(size), M.shape)]
    for k in range(1, n + 15):
        terms.append(terms[-1] @ M / (k * 2.0**squarings))
    E: Array = np.tensordot(np.vander(lengths / lengths[-1], len(terms), increasing=True), terms, 1)
    for _ in range(squarings):
        E = E @ E
    return E[..., :n, :]
