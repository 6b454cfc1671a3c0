"""A controller as one value: its gain, and all that is needed to run it."""

from typing import Any, NamedTuple, TypeAlias, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array, Index, read_only
from bisimlqr._support.checks import check_count
from bisimlqr._support.text import counted, listing
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.tasks.gains import Grouped, as_groups, group_gains
from bisimlqr.tasks.lifted import full_structure, names_of
from bisimlqr.tasks.schedule import Schedule
from bisimlqr.tasks.signals import Names
from bisimlqr.tasks.stacks import Stacks, common_step, sample_times
from bisimlqr.tasks.structure import Structure
from bisimlqr.tasks.systems import control_system
from bisimlqr.tasks.wiring import SignalNames, wiring_of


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

    def to_control(self, values: ArrayLike | None = None, group: int = 0) -> Any:
        """`state_space` as a python-control system with named signals, for ``interconnect``.

        A dot in a name, which python-control forbids, becomes an underscore.
        """
        signals = self._names.memory, self.sensor_names, self.actuator_names
        return control_system(self.state_space(values, group), self.dt, *signals, "controller")

    def _gain_at(self, values: ArrayLike | None, group: int) -> Array:
        if check_count("group", group, 0) >= len(self.gains):
            raise InvalidOptionError(f"group must be below {len(self.gains)}, not {group}.")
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


Gain: TypeAlias = ArrayLike | Grouped | Controller


def controller_for(tasks: Stacks, gain: Any) -> Controller:
    """`TaskSet.controller`, for numbers or groups."""
    groups = as_groups(tasks, gain)
    labels, gains = (None, group_gains(tasks, gain)) if groups is None else groups
    one_dt = len({dt or 1.0 for dt in sample_times(tasks)}) == 1
    origin = Origin(tasks.names, tasks._delays, one_dt, tasks)
    structure, names = full_structure(tasks), names_of(tasks)
    return Controller(gains, labels, common_step(tasks), structure, names, origin)


def integrator_step(controller: Controller) -> float:
    """The dt of z⁺ = z + dt·s, which is 1 if it is unknown."""
    if controller._structure.integrated and not controller._origin.one_dt:
        raise InvalidTaskError("One controller needs one sample time, since it has integrators.")
    return controller.dt or 1.0
