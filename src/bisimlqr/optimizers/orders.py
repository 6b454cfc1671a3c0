"""The design of a controller with states of its own, one order after another.

Each order also starts from the best design of the order below, so it never costs more than that.
On a small problem it starts from the order above too, with one state dropped.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from bisimlqr._support.checks import check_count
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.lqr.realization import balanced, resized
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.lqr.stacked_bfgs import Found
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.optimizers.base import Optimizer, Status, Trajectory
from bisimlqr.optimizers.dynamic_starts import (
    FEWEST,
    LqgStarts,
    affordable_starts,
    race,
    thinned,
    with_one_more_state,
)
from bisimlqr.optimizers.newton import Newton
from bisimlqr.optimizers.restarts import best_design, best_run
from bisimlqr.optimizers.stabilization import least_unstable, search_stabilizing
from bisimlqr.optimizers.starting_points import StartingPoints
from bisimlqr.plants.lifting import at_order
from bisimlqr.requirements.base import requirements_of, shortfall
from bisimlqr.tasks.requiring import with_requirements
from bisimlqr.tasks.task_set import TaskSet

Design = tuple[Trajectory, Evaluation]  # a run, and the fleet under its last gain

_SLOWER = 10  # times as slow as the design of a lower order: then a state may have drifted
_AS_GOOD = 1e-4  # of the objective


def designs_by_order(
    tasks: TaskSet,
    optimizer: Optimizer,
    lyapunov: LyapunovSolver,
    starts: int | None = None,
    progress: Progress | None = None,
) -> Iterator[Design | None]:
    """The design at each order from 0 to the fleet's; None where no stabilising gain is found.

    `optimizer` makes the last one. The others have the least mean cost.

    Raises
    ------
    StabilizationError
        If none is found at the fleet's own order.
    """
    highest, static = tasks._structure.order, at_order(tasks, 0)
    optima = own_optima(static, None, lyapunov)
    count = affordable_starts(static) if starts is None else check_count("starts", starts)
    lqg, design = LqgStarts(static, optima, count), None
    interim = Newton()._rough() if requirements_of(tasks) else Newton()
    K, radii = least_unstable(StartingPoints.of(static, optima), n_starts=2)
    if radii.max() < 1:
        start = evaluate_unchecked(static, K, lyapunov, optima)
        design = _ended(best_design(interim, start), start)
    yield design
    lower_designs = [design] if design else []
    above, raced = None, np.inf  # the winners at the next order, if raced, and from what cost
    for order in range(1, highest + 1):
        reporter(progress)("orders", order - 1, highest)
        level, below = at_order(tasks, order), design
        lower = None if below is None else _unconstrained(*below)
        if above is None:
            found = _raced(level, lqg, lower)
        elif lower and lower.costs[0] > (1 - _AS_GOOD) * raced:
            found = above
        else:  # this order was raced already, but from a worse gain of the order below
            extended = with_one_more_state(level, lower and lower.gains[0], 1)
            found = race(level, np.concatenate((above.gains, extended)))
        raced = found.costs[0]
        found, above = _with_look_ahead(level, lqg, found, last=order == highest)
        if np.isfinite(found.costs[0]) or order == highest:
            K = found.gains[0]
            if np.isinf(found.costs[0]):
                K = search_stabilizing(StartingPoints.of(level, own_optima(level)))
            start = evaluate_unchecked(level, K, lyapunov)
            method = optimizer if order == highest else interim
            design = _finished(method, start, below, progress)
            design = _without_drift(method, design, lower_designs)
            lower_designs.append(design)
        yield design


def dynamic_design(
    tasks: TaskSet,
    optimizer: Optimizer,
    lyapunov: LyapunovSolver,
    starts: int | None = None,
    progress: Progress | None = None,
) -> Design:
    """The last of `designs_by_order`."""
    *_, design = designs_by_order(tasks, optimizer, lyapunov, starts, progress)
    assert design
    return design


def _unconstrained(run: Trajectory, end: Evaluation) -> Found:
    free = end if run.unconstrained_gain is None else end.at(run.unconstrained_gain)
    return Found(free.gain[None], np.array([free.mean_cost]))


def _raced(tasks: TaskSet, lqg: LqgStarts, lower: Found | None, *, hasty: bool = False) -> Found:
    """The race between the tasks' LQG controllers and the gain of the order below, extended."""
    extended, few = with_one_more_state(tasks, lower and lower.gains[0], lqg.count), thinned(tasks)

    def raced_on(some: TaskSet) -> Found:
        own = lqg.stabilizing(some, lower.costs[0] if lower else np.inf, insist=lower is None)
        return race(tasks, np.concatenate((extended, own)), some, hasty=hasty)

    found = raced_on(few)
    return found if few is tasks or np.isfinite(found.costs[0]) else raced_on(tasks)


def _with_look_ahead(
    tasks: TaskSet, lqg: LqgStarts, found: Found, *, last: bool
) -> tuple[Found, Found | None]:
    """Race at the next order too, since its winner less one state may beat `found`.

    Returns the better of the two, and the result of that race, which is a hasty one if this
    order is the `last`.
    """
    if lqg.count <= FEWEST or np.isinf(found.costs[0]):
        return found, None
    order = tasks._structure.order
    higher = at_order(tasks, order + 1)
    above = _raced(higher, lqg, found, hasty=last)
    cut = race(tasks, resized(higher, above.gains[:1], order))
    return cut if cut.costs[0] < (1 - 1e-6) * found.costs[0] else found, above


def _finished(
    optimizer: Optimizer, start: Evaluation, below: Design | None, progress: Progress | None
) -> Design:
    """The optimiser's run from the winner of a race, under any requirements of the fleet."""
    tasks = start.tasks
    if not requirements_of(tasks):
        return _ended(optimizer.run(start, progress=progress), start)
    free = optimizer.run(attrs.evolve(start, tasks=with_requirements(tasks, ())), progress=progress)
    run, optimum = free, start.at(free.gain)
    if shortfall(optimum):
        run = optimizer.run(optimum, progress=progress)
        # A lower order that fails the requirements ends far out, and is only a last resort.
        if below and (below[0].status is not Status.UNMET or run.status is Status.UNMET):
            [other] = with_one_more_state(tasks, below[1].gain, 1)
            rough = optimizer._rough()
            rival = rough.run(start.at(other), progress=progress)
            # Most of a search goes to the last digits, which only a winner needs.
            wins = best_run(optimizer, start, [run, rival]).gains is rival.gains
            if rough != optimizer and (wins or run.status is Status.UNMET):
                rival = optimizer.run(start.at(rival.gain), progress=progress)
            run = best_run(optimizer, start, [run, rival])
    return _ended(attrs.evolve(run, unconstrained_gain=free.gain), start)


def _without_drift(optimizer: Optimizer, design: Design, lower_designs: list[Design]) -> Design:
    """The design, or one that is as good and leaves idle a state that had become very slow.

    The cost hardly sees a useless state, so nothing keeps its pole from the unit circle. A state
    that is neither fed nor used has its pole at 0, and no gradient moves it.
    """
    for _, lower in reversed(lower_designs):
        run, end = design
        if 1 - end.radii.max() > (1 - lower.radii.max()) / _SLOWER:
            continue
        idle = resized(lower.tasks, lower.gain[None], end.tasks._structure.order)[0]
        again = optimizer.run(end.at(idle))
        other = end.at(again.gain)
        if (
            other.radii.max() < end.radii.max()
            and shortfall(other) <= shortfall(end)
            and optimizer.objective_at(other) <= (1 + _AS_GOOD) * optimizer.objective_at(end)
        ):
            design = _ended(attrs.evolve(again, unconstrained_gain=run.unconstrained_gain), end)
    return design


def _ended(run: Trajectory, start: Evaluation) -> Design:
    run = in_balanced_form(run, start)
    return run, start.at(run.gain)


def in_balanced_form(run: Trajectory, start: Evaluation) -> Trajectory:
    """The run with its last gain in balanced coordinates, unless their rounding does harm."""
    if not start.tasks._structure.order:
        return run
    end = start.at(balanced(start.tasks, run.gain[None])[0])
    if not np.allclose(end.costs, run.costs[-1], rtol=1e-8, atol=0):
        return run
    if shortfall(end) and not shortfall(start.at(run.gain)):
        return run
    gains, costs = np.array([*run.gains[:-1], end.gain]), np.array([*run.costs[:-1], end.costs])
    return attrs.evolve(run, gains=gains, costs=costs)
