"""What an optimiser can state that it minimises: the mean cost, or the worst ratio J/J*."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import listing
from bisimlqr.errors import InvalidTaskError
from bisimlqr.lqr.curvature import gauss_newton, whitening
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.plants.stacks import mean_over, shares
from bisimlqr.tasks.task_set import TaskSet

NEGLIGIBLE = 1e-6  # of an objective


class Objective(ABC):
    """The largest of some terms, each of which is linear in the costs of one fleet's tasks."""

    words: ClassVar[str]
    weights: Array  # of each task's cost in the mean of the terms

    @abstractmethod
    def terms(self, values: Array) -> Array:
        """The terms from the tasks' costs, or their gradients from the tasks', along axis 0."""

    @abstractmethod
    def cost_weights(self, weights: Array) -> Array:
        """The weight of each task's cost in the sum of the terms with these weights."""

    def __call__(self, point: Evaluation) -> float:
        """The objective's value, which is infinite if a task is unstable."""
        return float(self.terms(point.costs).max())

    def saving(self, point: Evaluation) -> float:
        """The share of the objective that a Gauss–Newton step really saves; 0 if stationary."""
        if not 0 < (value := self(point)) < np.inf:
            return np.inf if value else 0.0
        T = whitening(gauss_newton(point, self.weights / value))
        terms = self.terms(point.costs) / value
        slopes = self.terms(point.gradients).reshape(len(terms), -1) @ T / value
        step = T @ (minimax_step(terms, slopes)[0] if len(terms) > 1 else -slopes[0])
        change = step.reshape(point.gain.shape)
        least = min(self(point.at(point.gain + 0.25**k * change)) for k in range(8))
        return max(1 - least / value, 0)


class MeanCost(Objective):
    """One term: the mean of the costs by importance."""

    words = "the mean cost"

    def __init__(self, start: Evaluation) -> None:
        self.tasks, self.weights = start.tasks, shares(start.tasks)

    def terms(self, values: Array) -> Array:
        return mean_over(self.tasks, values)[None]

    def cost_weights(self, weights: Array) -> Array:
        return weights * self.weights


class WorstRatio(Objective):
    """One term for each task: its cost over its own best cost, as that is known at the start."""

    words = "the largest ratio"

    def __init__(self, start: Evaluation) -> None:
        self.own = start.optimal_costs
        require_ratios(start.tasks, self.own)
        self.weights = 1 / (len(self.own) * self.own)

    def terms(self, values: Array) -> Array:
        return np.asarray((values.T / self.own).T)

    def cost_weights(self, weights: Array) -> Array:
        return weights / self.own


OBJECTIVES: dict[str, type[MeanCost | WorstRatio]] = {
    "mean-cost": MeanCost,
    "worst-ratio": WorstRatio,
}


def require_ratios(tasks: TaskSet, optimal_costs: Array) -> None:
    """Refuse a fleet in which some task's own best cost is 0."""
    if free := [tasks.names[k] for k in np.flatnonzero(optimal_costs == 0)]:
        raise InvalidTaskError(
            f"The own best cost of {listing(free)} is 0, so there is no ratio to that cost to "
            "minimise. Give Q some weight there, or minimise the mean cost instead."
        )


def minimax_step(ratios: Array, slopes: Array) -> tuple[Array, Array]:
    """Minimise (t² + ‖z‖²)/2 subject to ratios + slopes·z ≤ t; give z and the multipliers.

    Near t = 1 this is the usual t + ‖z‖²/2. Being a least-distance problem, it reduces to
    non-negative least squares (Lawson and Hanson), which has an exact active-set solver.
    """
    from scipy.optimize import nnls

    system = np.vstack((slopes.T, np.ones(len(ratios)), ratios))
    u, _ = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(system) + len(ratios))
    return -(u @ slopes) / (1 - u @ ratios), u / u.sum()
