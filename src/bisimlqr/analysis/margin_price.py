"""What a phase margin costs, for the warning about a fragile gain and for the page."""

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.parallel import Progress
from bisimlqr._support.tables import format_rounded_down
from bisimlqr.analysis.cautions import FRAGILE
from bisimlqr.errors import BisimLQRError
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.optimizers.base import Optimizer, Status
from bisimlqr.optimizers.minimax import Minimax
from bisimlqr.optimizers.newton import Newton
from bisimlqr.optimizers.optimize import optimized
from bisimlqr.requirements.base import requirements_of, shortfall
from bisimlqr.requirements.margins import MinPhaseMargin
from bisimlqr.requirements.wording import extra_text
from bisimlqr.tasks.requiring import with_requirements
from bisimlqr.tasks.task_set import TaskSet

_MOST_WORK, _MOST_WORK_NEAR_LIMITS = 200_000, 20_000  # tasks × states³
_SWEEP = (5, 10, 15, 20, 25, 30, 37, 45, 52, 60, 70, 80)  # degrees


def is_quick(tasks: TaskSet) -> bool:
    """Whether a design with a required margin takes a few seconds at most."""
    work = max(tasks.n_states, 5) ** 3
    return len(tasks) * work <= _MOST_WORK and min(len(tasks), 6) * work <= _MOST_WORK_NEAR_LIMITS


def price_if_fragile(point: Evaluation, optimizer: Optimizer, progress: Progress | None) -> str:
    """Such as ``costs 18% more``, of the option that mends a fragile gain; if quick to find."""
    if (
        not is_quick(point.tasks)
        or shortfall(point)
        or MinPhaseMargin().figures(point).min() >= FRAGILE
    ):
        return ""
    optimizer = Minimax() if optimizer.minimizes == "worst-ratio" else Newton()
    tasks = _requiring(point, FRAGILE).tasks
    # The whole design would climb every order again. This gain is one of its starts.
    start = point.gain if tasks._structure.order else None
    try:
        run, end = optimized(tasks, optimizer, start, None, point.lyapunov, progress)
    except BisimLQRError:  # a gain that was given may be beyond the search
        return ""
    if run.status is Status.UNMET and start is not None:
        return ""
    if run.status is Status.UNMET:
        best = format_rounded_down(MinPhaseMargin().figures(end).min())
        return f"is out of reach here: the closest gain found has {best} degrees"
    ratio = optimizer.objective_at(end) / optimizer.objective_at(point)
    return f"costs {'' if start is None else 'about '}{extra_text(ratio)}"


def cost_against_margin(point: Evaluation, optimizer: Optimizer) -> tuple[Array, Array]:
    """The least phase margin and the objective of designs for ever larger margins.

    Each design starts from the one before. The last is the closest to one that was out of reach.
    """
    found: list[tuple[float, float]] = []
    for degrees in (None, *_SWEEP):
        if degrees and found and degrees < found[-1][0] + 1:
            continue
        point = _requiring(point, degrees)
        run = optimizer._rough().run(point)
        point = point.at(run.gain)
        found.append((MinPhaseMargin().figures(point).min(), optimizer.objective_at(point)))
        if run.status is Status.UNMET:
            break
    margins, values = np.transpose(found)
    return margins, values


def _requiring(point: Evaluation, degrees: float | None) -> Evaluation:
    """The same loops, with this phase margin required in place of any other."""
    kept = [one for one in requirements_of(point.tasks) if not isinstance(one, MinPhaseMargin)]
    if degrees:
        kept.append(MinPhaseMargin(limit=degrees))
    return attrs.evolve(point, tasks=with_requirements(point.tasks, kept))
