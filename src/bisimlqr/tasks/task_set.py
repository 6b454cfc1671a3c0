"""A fleet: tasks of one size, held as stacks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, final, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from bisimlqr._support.arrays import read_only
from bisimlqr._support.text import counted, quote
from bisimlqr.controller.controller import Controller, controller_for
from bisimlqr.controller.gains import Grouped
from bisimlqr.errors import InvalidTaskError
from bisimlqr.plants.decoding import decode_plants
from bisimlqr.plants.lifting import with_noise_paths
from bisimlqr.plants.stacks import MATRICES, SIGNALS, Stacks, rows_at
from bisimlqr.plants.task import Task, assemble
from bisimlqr.registry import Component
from bisimlqr.structure.signals import Choice, common_names
from bisimlqr.tasks import shaping
from bisimlqr.tasks.requiring import KEYWORDS, requiring

Limits: TypeAlias = ArrayLike | Mapping[str, float]
GainLimit: TypeAlias = float | str | Sequence[tuple[float | str, float | str]]


@final
@attrs.frozen(init=False, repr=False, eq=False)
class TaskSet(Stacks, Sequence[Task]):
    """A sequence of tasks with the same numbers of states, inputs and outputs.

    A slice, a list of positions or a boolean mask selects a smaller `TaskSet`. Two sets are
    equal when their tasks are. The methods give a new fleet that is shaped for the controller to be
    built. Call `measuring` first, since it leaves only what it names; the rest go in any order.

    Parameters
    ----------
    tasks : iterable of Task
        One without a name is called ``task 1``, ``task 2``, … after its index.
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

    Examples
    --------
    >>> tasks = bl.TaskSet(bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5))
    >>> tasks.with_integrators("x1").with_delay(2).state_names
    ('x1', 'int(x1)', 'u1[-2]', 'u1[-1]')
    """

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
        _require_one_controller(names, members)

        def stack(key: str) -> Any:
            return read_only(np.array([getattr(task, key) for task in members]))

        def signals(key: str) -> Any:
            each = [getattr(task, f"_{key}") for task in members]
            return common_names(key.removesuffix("_names"), each, names)

        def listed(key: str) -> Any:
            each = tuple(getattr(task, key) for task in members)
            return each if any(each) else None

        structure = members[0]._structure
        delays = np.array([structure.delay if t._delay is None else t._delay for t in members])
        self.__attrs_init__(
            **{key: stack(key) for key in MATRICES},
            **{key: signals(key) for key in SIGNALS},
            names=names,
            dts=tuple(task.dt for task in members),
            description=str(description),
            notes=tuple(notes),
            warnings=tuple(warnings),
            C=stack("C") if any(task._C is not None for task in members) else None,
            N=stack("N") if any(task._N is not None for task in members) else None,
            importance=stack("importance") if any(t.importance != 1 for t in members) else None,
            structure=structure,
            parameters=listed("_parameters"),
            operating_points=listed("operating_point"),
            dynamics=listed("_dynamics"),
            noise=stack("noise") if any(task._noise is not None for task in members) else None,
            cost_steps=stack("_cost_step") if any(t._cost_step != 1 for t in members) else None,
            delays=read_only(delays) if (delays < structure.delay).any() else None,
        )
        if structure.output_states or self._noise is not None:
            whole = decode_plants(self) if structure.output_states else with_noise_paths(self)
            self.__attrs_init__(*attrs.astuple(whole, recurse=False))
        if not self.importance.any():
            raise InvalidTaskError("Every importance is 0. Give some task a positive one.")

    def measuring(self, states: Choice) -> TaskSet:
        """Let the gain act on these states only: names, spans such as ``"x1:x3"``, or indices."""
        return shaping.measuring(self, states)

    def masked(self, mask: ArrayLike) -> TaskSet:
        """Keep K at 0 wherever `mask` is 0. Under a schedule, one term's shape serves all terms."""
        return shaping.masked(self, mask)

    def with_integrators(self, states: Choice, Q: ArrayLike = 1) -> TaskSet:
        """Append z⁺ = z + dt·s for each of these states or outputs s, with the weight `Q` on the z.

        They start at zero and are measured. Where dt is unknown it counts as 1. Where the cost is
        an integral over time, `Q` is a weight of that integral too.
        """
        return shaping.with_integrators(self, states, Q)

    def with_delay(self, steps: int | ArrayLike) -> TaskSet:
        """Let each input act `steps` later.

        The inputs on their way are appended to the state, oldest first. They start at zero and are
        measured, since the controller can remember them. With one number for each task, the
        controller remembers as many steps as the longest delay has.
        """
        return shaping.with_delay(self, steps)

    def scheduled(
        self,
        values: ArrayLike | str | Sequence[str] | Mapping[str, ArrayLike],
        degree: int = 1,
        *,
        breakpoints: ArrayLike | Mapping[str, ArrayLike] | None = None,
        ranges: ArrayLike | None = None,
        hold: bool = False,
    ) -> TaskSet:
        """Make the gain a polynomial or a table in each task's value, or values; see `Schedule`.

        Parameters
        ----------
        values : array_like, mapping or str
            One for each task; or such a list under each variable's name; or the names of
            parameters of the model that made the tasks.
        degree : int
        breakpoints : array_like, int or mapping, optional
            Make it a table, with a gain at each of these rising values. It is interpolated linearly
            and held beyond the ends. A count places so many where the plants' own gains bend most.
            For several variables, give one count, or a list or a count under each name.
        ranges : array_like, optional
            The (low, high) of each variable that is scaled to (−1, 1), or that a count of
            breakpoints spans. The default is the fleet's. With it, the tasks need not fix the gain.
        hold : bool
            Beyond those ranges, keep the gain of the nearest end. The default is to extrapolate.
        """
        return shaping.scheduled(self, values, degree, breakpoints, ranges, hold)

    def with_limits(self, states: Limits | None = None, inputs: Limits | None = None) -> TaskSet:
        """Set the weights by Bryson's rule: Q and R are 1/limit², and `sigma0` is limit².

        Limits are one number, one for each signal, or a mapping by name. A state without one, or
        with an infinite one, is neither weighted nor disturbed. Any cross term is dropped.
        """
        return shaping.with_limits(self, states, inputs)

    def with_noise(self, deviations: Limits) -> TaskSet:
        """Give each sensor white noise of this standard deviation in one sample.

        It is one number, one for each sensor, or a mapping by name. The cost is then the steady
        cost per step, with `sigma0` as the covariance of the process noise.

        Examples
        --------
        >>> plant = bl.Task(1.0, 1.0, 1, 1)
        >>> bl.analyze(bl.TaskSet([plant]).with_noise(2.0)).lqg_costs.round(3)
        array([3.18])
        """
        return shaping.with_noise(self, deviations)

    def with_order(self, order: int) -> TaskSet:
        """Give the controller so many states ξ of its own, at most 30: [u; ξ⁺] = −K[y; ξ].

        They come on top of any integrators and delayed inputs, as the gain's last rows and columns.

        Examples
        --------
        No static gain on its angle holds a pendulum upright, but a lead controller does:

        >>> pendulums = bl.sample("pendulum", 3, rng=0).measuring("x1").with_noise(0.01)
        >>> bl.analyze(pendulums.with_order(1)).controller
        <Controller from 'x1' to 'u1', with 1 state>
        """
        return shaping.with_order(self, order)

    def tracking(self, signals: Choice, rate: Any = None, weight: Any = None) -> TaskSet:
        """Give these states or outputs set points, which the controller feeds forward.

        This changes no design. Without an integrator, a plant unlike the mean keeps a steady error.

        Parameters
        ----------
        signals : str or sequence
            A speed whose position is a state makes the position's target move at that speed.
        rate : float, sequence or mapping, optional
            Ramp each set point at so much per unit of time, from the signal's first reading.
        weight : float, sequence or mapping, optional
            The share of the feedforward for each signal that is integrated. By default, or with
            ``"auto"``, it is the largest up to 1 at which no plant's step overshoots by 2%.

        Examples
        --------
        >>> tanks = bl.TaskSet(bl.Task(0.9, b, 1, 1) for b in (0.08, 0.12)).tracking("x1")
        >>> bl.simulate(tanks, 2, [0], 50, set_points=1)[0][:, -1, 0].round(2)
        array([0.94, 1.07])
        """
        return shaping.tracking(self, signals, rate, weight)

    def with_saturation(
        self, limits: Any, rate: Any = None, anti_windup: str = shaping.DEFAULT_RULE
    ) -> TaskSet:
        """Clip the actuators' inputs, with anti-windup. This changes no design.

        A limit is ``12`` for ±12, or two ends as ``"0:5"``. Give one for all inputs, a list with
        one for each, or a mapping by name. In those, two ends may also be a pair. While an input
        clips, ``"hold"`` stops the integrators, and ``"reset"`` takes the clipped part out of them.
        `rate` limits each input's change per unit of time; `limits` may then be None.

        Examples
        --------
        >>> tank = bl.TaskSet([bl.Task(0.9, 0.1, 1, 1)]).with_saturation("0:5")
        >>> bl.simulate(tank, 2, [-3], 3)[1].ravel()
        array([5.  , 4.4 , 3.08])
        """
        return shaping.with_saturation(self, limits, rate, anti_windup)

    def with_feedforward(self, names: str | Sequence[str]) -> TaskSet:
        """Let these measured parameters move the controller's operating point, but not its gain.

        The tasks need operating points. The controller's ``values`` list these parameters after
        the schedule's variables.
        """
        return shaping.with_feedforward(self, names)

    def controller(self, gain: ArrayLike | Grouped) -> Controller:
        """A gain for this fleet, or the gains of its groups, with all that is needed to run it."""
        if isinstance(gain, Controller):
            raise InvalidTaskError("That is a controller already. Pass its gain, as .gain.")
        return controller_for(self, gain)

    def requiring(
        self,
        *requirements: str | Component,
        min_phase_margin: float | None = None,
        min_gain_margin: float | None = None,
        min_damping: float | None = None,
        max_time_constant: float | None = None,
        max_overshoot: float | str | None = None,
        max_undershoot: float | str | None = None,
        max_settling_time: float | None = None,
        min_bandwidth: float | str | None = None,
        max_sensitivity: GainLimit | None = None,
        max_complementary: GainLimit | None = None,
    ) -> TaskSet:
        """Set limits that every task's closed loop must keep, on the figures of `assess`.

        `optimize`, `analyze`, `partition` and `prove` then design within them. Each replaces any
        earlier requirement of its kind.

        Parameters
        ----------
        *requirements : str or Requirement
        min_phase_margin : float, optional
            In degrees, below 90.
        min_gain_margin : float, optional
            A factor above 1.
        min_damping : float, optional
            Of every pole, below 1.
        max_time_constant : float, optional
            In the model's time unit, such as seconds. Where dt is unknown, it is in steps.
        max_overshoot, max_undershoot : float or str, optional
            In per cent of an unclipped step of each set point; see `tracking`.
        max_settling_time : float, optional
            After such a step, until the signal stays within 2% of the set point.
        min_bandwidth : float or str, optional
            Up to this frequency, the gain from each set point to its signal is at least 1/√2. It is
            in radians per unit of time, or text such as ``"4Hz"``.
        max_sensitivity, max_complementary : float, str or sequence, optional
            On S and on T = I − S at the plant's input. A factor or text such as ``"6dB"``; or
            corners on a Bode plot, as ``[(0.02, 0.01), (2.4, 1.2)]`` or ``"9Hz:-6dB, inf:-6dB"``.

        Examples
        --------
        >>> import bisimlqr as bl
        >>> tasks = bl.TaskSet([bl.Task(1, 1, 1, 1)]).requiring(min_phase_margin=60)
        >>> print(bl.assess(tasks, bl.optimize(tasks).gain).phase_margins.round(2))
        [60.]
        """
        limits = (
            *(min_phase_margin, min_gain_margin, min_damping, max_time_constant),
            *(max_overshoot, max_undershoot, max_settling_time, min_bandwidth),
            *(max_sensitivity, max_complementary),
        )
        return requiring(self, requirements, dict(zip(KEYWORDS, limits, strict=True)))

    @property
    def requirements(self) -> tuple[Any, ...]:
        """Each `Requirement` that `requiring` has set."""
        return self._structure.requirements

    @overload
    def __getitem__(self, index: int | np.integer[Any]) -> Task: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | NDArray[Any]) -> TaskSet: ...
    def __getitem__(self, index: Any) -> Task | TaskSet:
        if isinstance(index, int | np.integer):
            return self._task(index)
        if isinstance(index, str):
            raise TypeError(
                "A TaskSet takes an index, not a name; tasks.names.index(name) gives one."
            )
        if not len(indices := np.arange(len(self))[index]):
            raise InvalidTaskError("The selection is empty. A fleet needs at least one task.")
        return rows_at(self, indices)

    def _task(self, k: int | np.integer[Any]) -> Task:
        """One row of the stacks, with the fields of `Task` in their order."""
        C, N, noise = (None if X is None else X[k] for X in (self._C, self._N, self._noise))
        return assemble(
            Task,
            *(getattr(self, key)[k] for key in MATRICES),
            self.names[k],
            self._dts[k],
            None if C is None or np.array_equal(C, np.eye(self.n_states)) else C,
            N if N is not None and N.any() else None,
            1.0 if self._importance is None else float(self._importance[k]),
            *(getattr(self, f"_{key}") for key in SIGNALS),
            self._structure,
            self._parameters and self._parameters[k],
            noise,
            1.0 if self._cost_steps is None else float(self._cost_steps[k]),
            None if self._delays is None else int(self._delays[k]),
            self._operating_points and self._operating_points[k],
            self._dynamics and self._dynamics[k],
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, TaskSet)
            and (self.names, self._dts, self._structure, self._operating_points)
            == (other.names, other._dts, other._structure, other._operating_points)
            and bool(np.all(np.equal(self._layout.cost_step, other._layout.cost_step)))
            and all(
                np.array_equal(getattr(self, key), getattr(other, key))
                for key in (*MATRICES, "C", "N", "importance", "_noise")
            )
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


def default_name(index: int) -> str:
    """What a task without a name is called. People count from 1."""
    return f"task {index + 1}"


def require_one_size(names: Sequence[str], shapes: Sequence[tuple[int, ...]]) -> None:
    """Refuse tasks whose B differ in shape."""
    for name, shape in zip(names, shapes, strict=True):
        if shape != shapes[0]:
            raise InvalidTaskError(
                f"Task {quote(name)} has {_size(*shape)}, but {quote(names[0])} has "
                f"{_size(*shapes[0])}. One gain needs A and B of one size in every task."
            )


def _require_one_controller(names: Sequence[str], members: Sequence[Task]) -> None:
    first = members[0]
    for name, task in zip(names, members, strict=True):
        if task._C is not first._C and task.n_outputs != first.n_outputs:
            raise InvalidTaskError(
                f"Task {quote(name)} has {counted(task.n_outputs, 'output')}, but "
                f"{quote(names[0])} has {first.n_outputs}. One gain needs C of one size."
            )
        if (task.operating_point is None) != (first.operating_point is None):
            raise InvalidTaskError(
                f"Only one of {quote(names[0])} and {quote(name)} has an operating point. Give "
                "every task one, or none."
            )
        if task._structure is not first._structure and task._structure != first._structure:
            raise InvalidTaskError(
                f"Task {quote(name)} was shaped for another controller than {quote(names[0])}. "
                "Join the plants first, and then add integrators, a delay, a schedule or a mask."
            )


def _size(n_states: int, n_inputs: int) -> str:
    return f"{counted(n_states, 'state')} and {counted(n_inputs, 'input')}"
