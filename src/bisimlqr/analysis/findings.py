"""The figures of an analysis, apart from their wording."""

from collections.abc import Mapping

import attrs

from bisimlqr._support.arrays import Array, read_only
from bisimlqr.analysis.bounds import Bounds
from bisimlqr.measures.base import Heterogeneity
from bisimlqr.optimizers.base import Trajectory
from bisimlqr.tasks.controller import Controller
from bisimlqr.tasks.stacks import mean_over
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

    @state_feedback_costs.default
    def _unrestricted(self) -> Array:
        return self.optimal_costs

    @property
    def controller(self) -> Controller:
        """The gain with all that is needed to run it."""
        return self.tasks.controller(self.gain)

    @property
    def mean_cost(self) -> float:
        """The mean of the costs, weighted by importance."""
        return float(mean_over(self.tasks, self.costs))
