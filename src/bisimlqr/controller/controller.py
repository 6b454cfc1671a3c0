"""A controller as one value: its gain, and all that is needed to run it."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, TypeAlias, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, read_only
from bisimlqr._support.checks import check_count
from bisimlqr._support.text import counted, listing
from bisimlqr.controller.anti_windup import anti_windup, suits_gain
from bisimlqr.controller.feedforward import find_feedforward, variable_values
from bisimlqr.controller.gains import Grouped, as_groups, group_gains
from bisimlqr.controller.law import Law, Tables, law_at
from bisimlqr.controller.running import RunningController
from bisimlqr.controller.set_point_weights import set_point_weights
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.plants.lifting import full_structure
from bisimlqr.plants.stacks import Stacks, common_step
from bisimlqr.plants.systems import control_system
from bisimlqr.structure.checks import require_integrated_weights, require_zero_within
from bisimlqr.structure.schedule import Schedule
from bisimlqr.structure.signals import Names
from bisimlqr.structure.structure import Structure
from bisimlqr.structure.wiring import SignalNames, wiring_of


class StateSpace(NamedTuple):
    """ξ⁺ = Aξ + By and u = Cξ + Dy."""

    A: Array
    B: Array
    C: Array
    D: Array


class Origin(NamedTuple):
    """What a controller knows of the fleet that it was made for."""

    task_names: Names = ()
    delays: Index | None = None  # where they differ
    one_dt: bool = True
    tasks: Stacks | None = None  # which a gain file does not hold
    tables: Tables = Tables()  # any that are not to be found from `tasks`
    rates: dict[str, float] | None = None  # at which a proof lets the parameters change


@final
@attrs.frozen(eq=False, repr=False)
class Controller:
    """A gain, or the gains of groups, together with its sensors, integrators, delay and schedule.

    It comes from `TaskSet.controller`, from `load_controller`, or from the attribute ``controller``
    of a result. It can stand wherever a gain is taken, and then shapes plain plants to suit itself.

    Attributes
    ----------
    gains : ndarray
        Groups × inputs × outputs. A single gain is one group.
    labels : ndarray of int or None
        The group of each task that it was made for; None for a single gain.
    dt : float or None
        The time between samples, if it is known.

    Examples
    --------
    A PI controller for a tank:

    >>> tank = bl.TaskSet([bl.Task(0.9, 0.1, 1, 1, dt=0.5, state_names=["level"])])
    >>> controller = tank.with_integrators("level").controller([2, 0.3])
    >>> controller.sensor_names
    ('level',)
    >>> [float(X[0, 0]) for X in controller.state_space()]
    [1.0, 0.5, -0.3, -2.0]
    >>> bool(bl.assess(tank, controller).stable.all())
    True
    """

    gains: Array = attrs.field(converter=read_only)
    labels: Index | None
    dt: float | None
    _structure: Structure
    _names: SignalNames
    _origin: Origin

    @property
    def gain(self) -> Array:
        """K. With groups it is `gains`, as `load_gain` gives them."""
        return np.asarray(self.gains[0]) if self.labels is None else self.gains

    @property
    def sensor_names(self) -> Names:
        """What the controller reads in each step, in the order of y."""
        return self._names.of(self._structure.sensors)

    @property
    def actuator_names(self) -> Names:
        """What it sets, in the order of u."""
        return self._names.input

    @property
    def schedule(self) -> Schedule | None:
        """How the gain depends on the scheduling variables, if there are any."""
        return self._structure.schedule

    def state_space(self, values: ArrayLike | None = None, group: int = 0) -> StateSpace:
        """A, B, C and D of ξ⁺ = Aξ + By, u = Cξ + Dy. The minus of u = −Ky is in the matrices.

        Here ξ is all that the controller remembers: integrators, delayed inputs and own states.

        Parameters
        ----------
        values : array_like, optional
            One for each variable of the schedule, if there is one.
        group : int
        """
        m, s = len(self.actuator_names), len(self.sensor_names)
        wiring = wiring_of(self._structure, m)
        demands = -self._gain_at(values, group) @ wiring.columns
        update = wiring.stored @ demands + integrator_step(self) * wiring.summed
        return StateSpace(
            wiring.kept + update[:, s:], update[:, :s], demands[:m, s:], demands[:m, :s]
        )

    def to_control(
        self, values: ArrayLike | None = None, group: int = 0, *, set_points: bool = False
    ) -> Any:
        """`state_space` as a python-control system with named signals, for ``interconnect``.

        With `set_points`, those follow the sensors as inputs, named like ``r_angle``. The system is
        linear, so it has no limits or ramps, and its signals are deviations from any operating
        point. A dot in a name, which python-control forbids, becomes an underscore.
        """
        system, states, inputs = (
            self.state_space(values, group),
            self._names.memory,
            self.sensor_names,
        )
        if set_points:
            if not (tracked := self._names.of(list(self._structure.tracked))):
                raise InvalidOptionError("The controller has no set points. Call tracking first.")
            given, grid = np.ravel([] if values is None else values), self._tables.steady.grid
            law = self._law_at(group, np.append(given, grid.middle[len(given) :] if grid else []))
            system = _with_set_points(system, law)
            states += tuple(f"int(r_{tracked[j]})" for j in np.flatnonzero(law.travel[0].any(0)))
            inputs += tuple(f"r_{name}" for name in tracked)
        return control_system(system, self.dt, states, inputs, self.actuator_names, "controller")

    def start(
        self,
        y: ArrayLike | None = None,
        u: ArrayLike | None = None,
        set_points: ArrayLike | None = None,
        values: ArrayLike | None = None,
        group: int = 0,
    ) -> RunningController:
        """The controller, to be stepped through time as its C header would be.

        It starts at rest. Given the readings `y` and the inputs `u`, it takes over without a bump:
        a step with these arguments then returns u.

        Warns
        -----
        BisimLQRWarning
            If it has too few integrators and own states to continue from u.

        Examples
        --------
        >>> tank = bl.TaskSet([bl.Task(0.9, 0.1, 1, 1, state_names=["level"])])
        >>> running = tank.tracking("level").with_saturation("0:5").controller(2).start()
        >>> running.step([0.5], set_points=[1]), running.step([0.5], set_points=[4])
        (array([2.]), array([5.]))
        """
        running = RunningController(self._law_at, self._structure, self._names, self._tables)
        if y is None and u is None and set_points is None and values is None:
            return running
        running._take_over(y, u, set_points, values, group)
        return running

    def _law_at(self, group: int, values: ArrayLike) -> Law:
        _check_group(self, group)
        parts = self._structure, self.gains, self._tables
        return law_at(*parts, np.array([group]), np.array([values], float), integrator_step(self))

    @functools.cached_property
    def _tables(self) -> Tables:
        structure, tasks, tables = self._structure, self._origin.tasks, self._origin.tables
        require_integrated_weights(structure, self._names)
        labels = np.zeros(len(tasks or ()), np.intp) if self.labels is None else self.labels
        dt = float(np.asarray(tasks._layout.dt).mean()) if tasks else self.dt or 1.0
        if structure.anti_windup_states:
            L = tables.anti_windup
            if L is None or not suits_gain(structure, self.gains, dt, L):
                L = anti_windup(structure, self.gains, dt, tasks, labels)
            tables = tables._replace(anti_windup=L)
        if tasks and all(table is None for table in tables.steady):
            tables = tables._replace(steady=find_feedforward(tasks, labels))
        if tables.steady.operating_point is None:
            require_zero_within(structure.saturation or (), self.actuator_names)
        if tasks and None in structure.stated_weights and tables.set_point_weights is None:
            law = law_on(tasks, structure, self.gains, tables, labels)
            weights = set_point_weights(tasks, self.gains, labels, law)
            tables = tables._replace(set_point_weights=weights)
        return tables

    def _gain_at(self, values: ArrayLike | None, group: int) -> Array:
        _check_group(self, group)
        if not (schedule := self.schedule):
            if values is not None:
                raise InvalidOptionError("The controller has no schedule, so it takes no values.")
            return np.asarray(self.gains[group])
        if values is None:
            raise InvalidOptionError(f"The schedule needs values for {listing(schedule.names)}.")
        if (K := schedule.gain_at(self.gains[group], values)).ndim > 2:
            if len(K) > 1:
                raise InvalidOptionError(f"Give one value for each of {listing(schedule.names)}.")
            return np.asarray(K[0])
        return K

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Controller)
            and (self.dt, self._structure, self.sensor_names, self.actuator_names)
            == (other.dt, other._structure, other.sensor_names, other.actuator_names)
            and np.array_equal(self.gains, other.gains)
            and np.array_equal(np.asarray(self.labels), np.asarray(other.labels))
            and all(map(_is_equal, self._tables, other._tables))
        )

    def __hash__(self) -> int:
        return hash((self.gains.shape, self.dt, self.sensor_names))

    def __repr__(self) -> str:
        facts = [counted(self._structure.n_memory, "state")]
        if self.labels is not None:
            facts.append(counted(len(self.gains), "group"))
        if self.schedule:
            facts.append(f"a schedule on {listing(self.schedule.names)}")
        signals = f"from {listing(self.sensor_names)} to {listing(self.actuator_names)}"
        return f"<Controller {signals}, with {' and '.join(facts)}>"


def _with_set_points(system: StateSpace, law: Law) -> StateSpace:
    """The system with the set points as inputs, and with the integral of a speed as a state."""
    (A, B, C, D), stored, speeds = system, law.wiring.stored, law.travel[0].any(axis=0)
    fed, summed = (X[0] for X in law.set_point_gains())
    moved, moved_sums = (X[0][:, speeds] for X in law.travel_gains())
    fed, k = fed * law.weights, moved.shape[1]
    return StateSpace(
        np.block([[A, stored @ moved + moved_sums], [np.eye(k, len(A) + k, len(A))]]),
        np.block(
            [
                [B, stored @ fed + summed],
                [np.zeros((k, B.shape[1])), law.dt * np.diag(speeds)[speeds]],
            ]
        ),
        np.hstack((C, moved[: len(C)])),
        np.hstack((D, fed[: len(D)])),
    )


def _is_equal(ours: Any, theirs: Any) -> bool:
    """Whether two tables, or two tuples of tables, are the same."""
    return (
        all(map(_is_equal, ours, theirs))
        if isinstance(ours, tuple)
        else np.array_equal(ours, theirs)
    )


def _check_group(controller: Controller, group: int) -> None:
    if check_count("group", group, 0) >= len(controller.gains):
        raise InvalidOptionError(f"group must be below {len(controller.gains)}, not {group}.")


Gain: TypeAlias = ArrayLike | Grouped | Controller


def controller_for(tasks: Stacks, gain: Any) -> Controller:
    """The controller for a fleet, from one gain or from the gains of groups."""
    groups = as_groups(tasks, gain)
    labels, gains = (None, group_gains(tasks, gain)) if groups is None else groups
    one_dt = len({dt or 1.0 for dt in tasks._dts}) == 1
    origin = Origin(tasks.names, tasks._delays, one_dt, tasks)
    structure, names = full_structure(tasks), tasks._names
    return Controller(gains, labels, common_step(tasks), structure, names, origin)


def law_on(tasks: Stacks, structure: Structure, gains: Array, tables: Tables, groups: Index) -> Law:
    """The law as it runs on each task, which belongs to one of these groups."""
    values = variable_values(tasks, structure, tables.steady.grid)
    return law_at(structure, gains, tables, groups, values, tasks._layout.dt)


def integrator_step(controller: Controller) -> float:
    """The dt of z⁺ = z + dt·s, which is 1 if it is unknown."""
    structure = controller._structure
    timed = structure.integrated or structure.set_point_rates or structure.input_rates
    if timed and not controller._origin.one_dt:
        raise InvalidTaskError(
            "One controller needs one sample time, since it has integrators or limits on rates."
        )
    return controller.dt or 1.0
