"""Halving a range until every box is proved, or a plant fails."""

import functools
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr._support.batches import join, take
from bisimlqr._support.checks import check_count, check_number
from bisimlqr._support.parallel import Progress
from bisimlqr.errors import InvalidOptionError, InvalidTaskError, SolverError
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.optimizers.base import Optimizer, Status
from bisimlqr.ranges import boxes
from bisimlqr.ranges.candidates import check_all, point_costs
from bisimlqr.ranges.family import Family, family_of
from bisimlqr.ranges.findings import Cover, allowed_cost
from bisimlqr.ranges.proof import RangeProof
from bisimlqr.ranges.search import costliest, designed
from bisimlqr.registry import resolve
from bisimlqr.tasks.base import Ranges
from bisimlqr.tasks.random_fleets import Model, as_model
from bisimlqr.tasks.task_set import checked_gain

_HEADROOM = 1 + 1e-6  # so that another processor's rounding proves the same bounds
_REDESIGNS = 8
_MOST_PARAMETERS = 30


def prove(
    model: Model,
    gain: ArrayLike | None = None,
    *,
    tolerance: float = 0.1,
    optimizer: str | Optimizer = "newton",
    ranges: Ranges | None = None,
    max_boxes: int = 100_000,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> RangeProof:
    """Prove that a gain stabilises every plant of a model's range, and bound their cost.

    Parameters
    ----------
    model : str or TaskModel
        A `FormulaModel`, one from `between`, or any with `TaskModel.as_formulas`.
    gain : array_like, optional
        The default is to design one for the range.
    tolerance : float
        By what share the bound may exceed the cost of the worst plant.
    optimizer : str or Optimizer
        For the design: ``newton`` for the mean cost, ``minimax`` for the worst loss.
    ranges : mapping of str to (low, high), optional
        Replaces the model's own range for each parameter named.
    max_boxes : int
        The limit on the work, at which the verdict is ``"undecided"``.
    executor : concurrent.futures.Executor, optional
        Runs the chunks of boxes.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    RangeProof

    Raises
    ------
    InvalidOptionError
        If the model cannot be proved.
    StabilizationError
        If a gain is to be designed, and none is found that stabilises the plants tried.
    """
    family, optimizer = family_of(as_model(model, ranges)), resolve(Optimizer, optimizer)
    if len(boxes.varying(family.ranges)) > _MOST_PARAMETERS:
        raise InvalidOptionError(
            f"A proof takes at most {_MOST_PARAMETERS} parameters. Use validate."
        )
    if hole := family.source._hole:
        raise InvalidTaskError(f"{hole}, so part of the range has no plant. Narrow the range.")
    limits = check_number("tolerance", tolerance), check_count("max_boxes", max_boxes)
    attempt = functools.partial(_proof, family, *limits, executor, progress)
    if gain is not None:
        return attempt(checked_gain(family.middle, gain), ())[0]
    hard: list[Array] = []
    for _ in range(_REDESIGNS):
        run = designed(family, optimizer, hard, progress)
        end = "" if run.status is Status.CONVERGED else ", which did not converge"
        proof, worst = attempt(
            run.gain, (f"The gain was designed for the range by {run.optimizer}{end}.",)
        )
        if proof.verdict != "refuted":
            break
        hard.append(worst)
    return proof


def _proof(
    family: Family,
    tolerance: float,
    max_boxes: int,
    executor: Executor | None,
    progress: Progress | None,
    K: Array,
    notes: tuple[str, ...],
) -> tuple[RangeProof, Array]:
    """The proof, and its worst point."""
    cover = boxes.whole(family.ranges)
    order = 3 if cover.shape[1] <= 8 else 2
    check = functools.partial(check_all, family, K, order, executor=executor)

    def cost_at(point: Array) -> float:
        return float(evaluate_unchecked(family.plants(point[None]), K).costs[0])

    worst = costliest(family, K)[0]
    cost = cost_at(worst)
    found = new = check(cover)
    while cost < np.inf:
        peaks = new.peaks[np.argsort(-new.guesses)[:32]]
        costs = point_costs(family, K, peaks)[0]
        if costs.max() > _HEADROOM * cost and (more := cost_at(peaks[costs.argmax()])) > cost:
            worst, cost = peaks[costs.argmax()], more
        failing = _HEADROOM * found.bounds > allowed_cost(cost, tolerance)
        share = boxes.volumes(cover[~failing]).sum()
        # Stability comes first, and then the highest bounds, in case the work runs out.
        failing &= (boxes.depths(cover) < boxes.DEEPEST).any(axis=1)
        failing &= np.isinf(found.bounds) | ~np.isinf(found.bounds[failing]).any()
        rows = np.flatnonzero(failing)
        rows = rows[np.argsort(-found.bounds[rows], kind="stable")][: max_boxes - len(cover)]
        if not len(rows):
            break
        halves, kept = boxes.halved(cover[rows], found.sides[rows]), np.ones(len(cover), bool)
        stage = f"prove ({len(cover) + len(rows):,} boxes, {np.floor(100 * share):.0f}% proved)"
        kept[rows], new = False, check(halves, stage=stage, progress=progress)
        cover, found = np.concatenate((cover[kept], halves)), join([take(found, kept), new])
    bounds = _HEADROOM * found.bounds.clip(min=0)
    bound = float(bounds.max()) if cost < np.inf else np.inf
    if bound < (1 - 1e-9) * cost:
        raise SolverError("The model's plants are not those of its formulas, so nothing is proved.")
    proved = bound <= allowed_cost(cost, tolerance)
    proof = RangeProof(
        verdict="refuted" if cost == np.inf else "proved" if proved else "undecided",
        gain=K,
        cost_bound=bound,
        worst_cost=cost,
        worst_parameters=boxes.values_at(family.ranges, worst),
        tolerance=tolerance,
        notes=notes,
        cover=Cover(family, order, cover, bounds),
    )
    return proof, worst
