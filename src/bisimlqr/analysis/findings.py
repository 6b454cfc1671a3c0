"""The figures of an analysis, apart from their wording."""

import functools
from collections.abc import Mapping

import attrs

from bisimlqr._support.arrays import Array, read_only
from bisimlqr.analysis.bounds import Bounds
from bisimlqr.controller.controller import Controller
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.measures.base import Heterogeneity
from bisimlqr.optimizers.base import Trajectory
from bisimlqr.plants.stacks import mean_over
from bisimlqr.tasks.task_set import TaskSet

FIGURES = ("costs", "gradients", "radii", "optimal_costs", "gaps", "ratios")


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Findings:
    """The fields of `Analysis`, which documents them and adds the means to print them."""

    tasks: TaskSet
    gain: Array = attrs.field(converter=read_only)
    costs: Array = attrs.field(converter=read_only)
    gradients: Array = attrs.field(converter=read_only)
    radii: Array = attrs.field(converter=read_only)
    optimal_costs: Array = attrs.field(converter=read_only)
    gaps: Array = attrs.field(converter=read_only)
    ratios: Array = attrs.field(converter=read_only)
    trajectory: Trajectory | None
    heterogeneity: Mapping[str, Heterogeneity]
    bounds: Mapping[str, Bounds]
    notes: tuple[str, ...]
    lyapunov: str
    versions: Mapping[str, str]
    state_feedback_costs: Array = attrs.field(converter=read_only)
    own_gains: Array | None = None

    _lqg_costs: Array | None = None  # as a file states them

    @state_feedback_costs.default
    def _unrestricted(self) -> Array:
        return self.optimal_costs

    @functools.cached_property
    def lqg_costs(self) -> Array:
        """What each task costs with its own Kalman filter and LQR gain; see `Evaluation`."""
        known = self._lqg_costs
        return evaluate_unchecked(self.tasks, self.gain).lqg_costs if known is None else known

    @property
    def controller(self) -> Controller:
        """The gain with all that is needed to run it."""
        return self.tasks.controller(self.gain)

    @property
    def mean_cost(self) -> float:
        """The mean of the costs, weighted by importance."""
        return float(mean_over(self.tasks, self.costs))
