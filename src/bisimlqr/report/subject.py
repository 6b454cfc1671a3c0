"""An analysis, an assessment or a partition, as the one thing that pages and pictures show."""

from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from bisimlqr._support.version import __version__
from bisimlqr.analysis.assessment import Assessment, assess_loops, assess_own_gains
from bisimlqr.analysis.result import FIGURES, Analysis
from bisimlqr.errors import InvalidOptionError
from bisimlqr.grouping.groups import Partition
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.lqr.per_task_optimum import OwnBest
from bisimlqr.lyapunov.auto import AUTO

Result: TypeAlias = Analysis | Assessment | Partition


class Subject(NamedTuple):
    """What the tasks pay, and how they behave."""

    analysis: Analysis
    assessment: Assessment


def subject_of(result: Result | Subject) -> Subject:
    """The costs and the behaviour of a result, computing whichever of the two it lacks."""
    if isinstance(result, Subject):
        return result
    if isinstance(result, Assessment):
        return Subject(_as_analysis(result), result)
    if not isinstance(result, Analysis | Partition):
        raise InvalidOptionError(
            "analysis must be of the type bl.Assessment, bl.Partition or bl.Analysis, not "
            f"{type(result).__name__}."
        )
    K = result.gain if isinstance(result, Analysis) else result.gains[result.labels]
    alone = None if result.own_gains is None else OwnBest(result.own_gains, result.optimal_costs)
    assessment = assess_loops(evaluate_unchecked(result.tasks, K, AUTO, None, alone))
    assessment = attrs.evolve(assessment, controller=result.controller)
    return Subject(result if isinstance(result, Analysis) else _as_analysis(assessment), assessment)


def _as_analysis(assessment: Assessment) -> Analysis:
    loops = assessment._loops
    if assess_own_gains(assessment):
        figures = {key: getattr(loops, key) for key in (*FIGURES, "state_feedback_costs")}
    else:  # only the failures can be ranked
        lost = np.where(assessment.stable, 0, np.inf)
        figures = {key: getattr(loops, key) for key in ("costs", "gradients", "radii")}
        figures |= {"optimal_costs": loops.costs, "gaps": lost, "ratios": 1 + lost}
    return Analysis(
        tasks=loops.tasks,
        gain=loops.gain,
        **figures,
        trajectory=None,
        heterogeneity={},
        bounds={},
        notes=loops.tasks.notes,
        lyapunov="auto",
        versions={"bisimlqr": __version__, "numpy": np.__version__},
    )
