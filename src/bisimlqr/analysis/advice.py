"""What to try after an analysis."""

import numpy as np

from bisimlqr.analysis.findings import Findings
from bisimlqr.analysis.wording import is_lqg
from bisimlqr.optimizers.base import Status
from bisimlqr.plants.stacks import mean_over

_NOTABLE = 1.1  # a cost ratio


@np.errstate(all="ignore")
def next_step(analysis: Findings) -> str:
    """One sentence on how to lower the largest avoidable cost, or else on how to go on."""
    tasks, run = analysis.tasks, analysis.trajectory
    if run and run.status is Status.UNMET:
        return "Next: ask for less, or allow more with --schedule, --order or bisimlqr partition."

    def mean_ratio(costs: np.ndarray, least: np.ndarray) -> float:
        return float(np.nan_to_num(mean_over(tasks, costs) / mean_over(tasks, least), nan=1))

    if run is None:
        causes = {"leave out --gain, to see what a designed gain loses": analysis.ratios.max()}
    elif tasks.requirements and len(tasks) == 1:  # the loss is the price of what was asked for
        causes = {}
    else:
        ways = "bisimlqr partition allows several gains"
        if run.optimizer != "minimax":
            ways = f"--optimizer minimax lowers the worst loss, and {ways}"
        causes = {ways: analysis.ratios.max()}
    if is_lqg(tasks):
        order = mean_ratio(analysis.optimal_costs, analysis.lqg_costs)
        causes["a higher --order would lower the costs"] = order
    elif tasks.restricted:
        restriction = mean_ratio(analysis.optimal_costs, analysis.state_feedback_costs)
        causes["more sensors, or --order, would lower the costs"] = restriction
    if causes and max(causes.values()) > _NOTABLE:
        return f"Next: {max(causes, key=lambda advice: causes[advice])}."
    return "Next: bisimlqr prove covers the plants in between, and --save-gain NAME.h writes C."
