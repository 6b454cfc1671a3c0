"""Whether a gain is stationary, as `verify` asks it."""

from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.optimizers.objectives import NEGLIGIBLE, MeanCost, WorstRatio

__all__ = ["NEGLIGIBLE", "mean_cost_saving", "worst_ratio_saving"]


def mean_cost_saving(point: Evaluation) -> float:
    """The share of the mean cost that one step saves."""
    return MeanCost(point).saving(point)


def worst_ratio_saving(point: Evaluation) -> float:
    """The share of the largest ratio that one step saves."""
    return WorstRatio(point).saving(point)
