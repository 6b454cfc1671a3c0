"""The interface of an optimiser, and the one loop that drives them all."""

from __future__ import annotations

import enum
import warnings
from abc import abstractmethod
from collections.abc import Generator, Mapping
from typing import Any, ClassVar, Self, TypeAlias, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, read_only
from bisimlqr._support.checks import check_kind
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr._support.text import listing
from bisimlqr.errors import BisimLQRWarning, SolverError
from bisimlqr.lqr.evaluation import Evaluation, require_stable, unstable_tasks
from bisimlqr.optimizers.objectives import NEGLIGIBLE, OBJECTIVES, MeanCost, WorstRatio
from bisimlqr.plants.stacks import shares
from bisimlqr.registry import Component, name_of, options_of
from bisimlqr.requirements.base import shortfall


class Status(enum.StrEnum):
    """Why an optimiser stopped."""

    CONVERGED = "converged"
    """It reached a stationary gain. The problem is not convex, so a better one may exist."""
    MAX_STEPS = "max-steps"
    """It used up its steps."""
    STALLED = "stalled"
    """It stopped, or no step helped, although the gain is not stationary."""
    DESTABILIZED = "destabilized"
    """The next step would have made a task unstable, and was not taken."""
    UNMET = "unmet"
    """No gain that was found meets the fleet's requirements. The last one is the closest."""


@final
@attrs.frozen(eq=False, repr=False)
class Trajectory:
    """The iterates of an optimiser, from its start. Each one stabilises every task.

    Attributes
    ----------
    gains : ndarray
        Iterates × inputs × outputs.
    costs : ndarray
        Iterates × tasks.
    status : Status
    optimizer : str
        The optimiser's name.
    options : mapping
        Its options.
    ends : tuple of float
        Where it was the best of several starts, the objective at which each converged one ended.
    minimizes : str or None
        The objective that the optimiser stated.
    unconstrained_gain : ndarray or None
        For a fleet with requirements, the gain that the optimiser found without them.
    """

    gains: Array = attrs.field(converter=read_only)
    costs: Array = attrs.field(converter=read_only)
    status: Status
    optimizer: str
    options: Mapping[str, Any]
    ends: tuple[float, ...] = ()
    _importance: Array | None = None
    minimizes: str | None = None
    unconstrained_gain: Array | None = None

    @property
    def gain(self) -> Array:
        """The last iterate."""
        return np.asarray(self.gains[-1])

    def __repr__(self) -> str:
        return (
            f"<Trajectory of {self.optimizer}: {len(self.gains) - 1} steps, {self.status}, "
            f"mean cost {np.average(self.costs[-1], weights=self._importance):.6g}>"
        )


def stated_objective(trajectory: Trajectory) -> str | None:
    """What the optimiser minimised. Older files lack `minimizes`, so a built-in name decides."""
    built_in = {"newton": "mean-cost", "policy-gradient": "mean-cost", "minimax": "worst-ratio"}
    return built_in.get(trajectory.optimizer, trajectory.minimizes)


Steps: TypeAlias = Generator[Evaluation, None, Status | None]
"""What `Optimizer.steps` returns."""


class Optimizer(Component):
    """Improves a gain that stabilises every task.

    An implementation supplies `steps`. The driver, `run`, counts them, records them, and
    refuses one that would destabilise a task. It also decides whether the last gain meets the
    fleet's requirements, which `steps` finds in ``start.tasks.requirements``.

    Attributes
    ----------
    max_steps : int
        The driver stops after this many. Redeclare it as a field to make it an option.
    minimizes : {"mean-cost", "worst-ratio", None}
        An optimiser that states its objective is treated as `newton` or `minimax` is: it is
        restarted, `prove` seeks the worst plant by that objective, and `verify` checks convergence.

    Examples
    --------
    >>> class Halfway(bl.Optimizer):
    ...     def steps(self, start):
    ...         yield start.at(start.gain / 2)
    >>> bl.optimize([bl.Task(0.5, 1, 1, 1)], Halfway(), initial_gain=1.0).gain
    array([[0.5]])
    """

    entry_point_group: ClassVar[str] = "bisimlqr.optimizers"

    minimizes: ClassVar[str | None] = None
    _too_slow_to_restart: ClassVar[bool] = False

    max_steps: int = 1000

    @abstractmethod
    def steps(self, start: Evaluation) -> Steps:
        """Yield ``start.at(gain)`` for each new gain, and return a `Status` or None.

        `start` is stable, and each gain must be finite and have the shape of ``start.gain``. Keep
        any state in local variables, since one optimiser serves many runs.

        None lets `run` decide: `Status.CONVERGED` if the last gain is stationary for `minimizes`,
        and `Status.STALLED` if not. Where `minimizes` is None, it may be stationary for the mean
        cost or for the worst ratio. An optimiser with any other objective must return a `Status`.
        """

    def objective_at(self, point: Evaluation) -> float:
        """The number that ranks stable gains, least first: `minimizes`, or else the mean cost."""
        return float(point.ratios.max()) if self.minimizes == "worst-ratio" else point.mean_cost

    def _rough(self) -> Self:
        """The same, but content with three digits under requirements, for a start or a picture."""
        return self

    @final
    def run(self, start: Evaluation, *, progress: Progress | None = None) -> Trajectory:
        """Follow `steps` from a stable start."""
        require_stable(start, "An optimiser's start")
        return self._follow(start, self.steps(start), progress)

    def _follow(self, start: Evaluation, steps: Steps, progress: Progress | None) -> Trajectory:
        name, report = name_of(self), reporter(progress)
        if self.minimizes not in (None, *OBJECTIVES):
            raise SolverError(f"`minimizes` of {name} must be None, {listing(list(OBJECTIVES))}.")
        gains, costs = [start.gain], [start.costs]
        end = start
        while True:
            try:
                point = next(steps)
            except StopIteration as stop:
                status = Status(stop.value or _status_at(end, self.minimizes))
                break
            check_kind("What an optimiser yields, start.at(gain),", point, Evaluation)
            if point.gain.shape != start.gain.shape:
                raise SolverError(
                    f"Step {len(gains)} of {name} has a gain of shape {point.gain.shape}, and not "
                    f"{start.gain.shape}."
                )
            if len(gains) > self.max_steps:
                status = Status.MAX_STEPS
                break
            if not point.stable:
                if not np.isfinite(point.gain).all():
                    raise SolverError(f"Step {len(gains)} of {name} has a gain that is not finite.")
                status, unstable = Status.DESTABILIZED, unstable_tasks(point)
                warnings.warn(
                    f"Step {len(gains)} of {name} would destabilise {unstable}, so "
                    "it stopped at the last stable gain. Try a smaller step size.",
                    BisimLQRWarning,
                    stacklevel=4,
                )
                break
            end = point
            gains.append(point.gain)
            costs.append(point.costs)
            report(name, len(gains) - 1, self.max_steps)
        return Trajectory(
            np.array(gains),
            np.array(costs),
            Status.UNMET if shortfall(end) else status,
            name,
            options_of(self),
            (),
            shares(start.tasks),
            self.minimizes,
        )


def _status_at(point: Evaluation, minimizes: str | None) -> Status:
    """The status of an optimiser that stopped here without giving one."""
    if minimizes:
        stationary = OBJECTIVES[minimizes](point).saving(point) <= NEGLIGIBLE
    else:
        stationary = MeanCost(point).saving(point) <= NEGLIGIBLE or (
            bool(point.optimal_costs.all()) and WorstRatio(point).saving(point) <= NEGLIGIBLE
        )
    return Status.CONVERGED if stationary else Status.STALLED
