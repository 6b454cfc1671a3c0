"""The notes below a result: on the search, the theory, rounding and the law."""

from operator import attrgetter

import numpy as np

from bisimlqr._support.arrays import Array, frobenius
from bisimlqr._support.matrices import is_definite
from bisimlqr._support.tables import number
from bisimlqr._support.text import listing, quote
from bisimlqr.lqr.curvature import step_weights
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.lqr.rounding import Rounding, largest
from bisimlqr.measures.base import unsupported_feature
from bisimlqr.optimizers.base import Status, Trajectory
from bisimlqr.plants.stacks import first_twins
from bisimlqr.tasks.task_set import TaskSet

_SLOW = 1e5  # steps
_STOPS = {
    Status.MAX_STEPS: "used up its steps",
    Status.STALLED: "stopped short of a stationary gain",
    Status.DESTABILIZED: "stopped because its next step would destabilise a task",
}


def search_notes(trajectory: Trajectory, reached: float) -> list[str]:
    """Notes on a search that ended early, or whose starts reached different minima."""
    notes = []
    if stop := _STOPS.get(trajectory.status):
        notes.append(f"{trajectory.optimizer} {stop}: a better gain may exist.")
    if worse := [end for end in trajectory.ends if end > (1 + 1e-4) * reached]:
        notes.append(
            f"The starts disagree: {len(worse)} of {len(trajectory.ends)} ended in a worse minimum "
            f"({number(min(worse), 5)} or more, against {number(reached, 5)}), so there may be a "
            "better one still. --starts tries more."
        )
    return notes


def theory_notes(tasks: TaskSet, unfit: list[str], *, bounded: bool, asked: bool) -> list[str]:
    """One note on what no theorem gives here. Without bounds, it names only measures asked for."""
    missing = [f"the measure{'s' * (len(unfit) > 1)} {listing(unfit)}"] if unfit else []
    if not bounded:
        missing = [*missing, "a loss bound"] if asked else ["a loss bound"]
    elif not is_definite(tasks.sigma0).all():
        missing.append("the bounds of Theorems 2 and 3")
    note = f"With {unsupported_feature(tasks)}, the theory does not give {', nor '.join(missing)}."
    if tasks.restricted:
        note += " Each own best comes from a search, so a lower one may exist."
    return [note] if missing else []


def slow_pole_notes(evaluation: Evaluation) -> list[str]:
    """A note on a loop that barely settles, which is seldom what its designer meant."""
    slowest = int(evaluation.radii.argmax())
    steps = 1 / (1 - evaluation.radii[slowest])
    weak = "Q may hardly see a state"
    if evaluation.tasks._structure.integrated:
        weak = f"--integrator-Q may be too small, {weak}"
    note = (
        f"The slowest pole of {quote(evaluation.tasks.names[slowest])} takes about {steps:.0e} "
        f"steps to settle. If that is too slow, look to the weights: {weak}, or R may be too "
        "large for its units."
    )
    return [note] if steps > _SLOW else []


@np.errstate(all="ignore")
def accuracy_notes(evaluation: Evaluation, rounding: Rounding) -> list[str]:
    """A note for each figure in which rounding reaches the digits that are shown."""
    costs, gaps = evaluation.costs, rounding.of(attrgetter("gaps"))
    of_costs = np.maximum(*(rounding.of(attrgetter(key)) for key in ("costs", "optimal_costs")))
    # This norm has no units either, and exists for any gain.
    L, M = step_weights(evaluation)
    spread = frobenius(L @ (evaluation.gradients - evaluation.mean_gradient) @ M)
    of_gradients = largest(L @ rounding.changes(attrgetter("gradients")) @ M)
    # A task at the fleet's centre has a small spread by chance, so the widest one is the scale.
    alike = not first_twins(evaluation.tasks).any()
    scale = np.inf if alike else np.nanmax(spread / np.sqrt(costs), initial=0) * np.sqrt(costs)
    shares: dict[str, tuple[Array, float]] = {
        "cost": (of_costs / costs, 1e-6),
        "gap": (np.where(gaps > 1e-9 * costs, gaps / evaluation.gaps, 0), 1e-3),
        "heterogeneity": (of_gradients / scale, 1e-3),
    }
    notes = []
    for figure, (share, limit) in shares.items():
        if len(rough := np.flatnonzero(share > limit)):
            most, names = share[rough].max(), [evaluation.tasks.names[k] for k in rough]
            notes.append(
                f"Rounding moves the {figure} of {listing(names)} "
                + (f"by up to {most:.0e} of its size." if most < 1 else "by all of its size.")
            )
    return notes


def sample_time_notes(tasks: TaskSet) -> list[str]:
    """A note on unequal sample times, between which costs per step are not comparable."""
    steps = {dt for dt in tasks._dts if dt}
    if len(steps) < 2:
        return []
    return [
        f"The sample times run from {min(steps):g} to {max(steps):g}. Costs are per step, so the "
        "faster sampled tasks weigh more in the mean."
    ]


def left_out_note(name: str, seconds: float, *, bounded: bool = False) -> str:
    """Say that a measure would take too long, and whether its gap bound was found all the same."""
    time = f"{max(seconds, 1):.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
    return (
        f"{name} is left out{', but for its gap bound' if bounded else ''}: it would take about "
        f'{time}. Ask for it with --measure {name} or measures=["{name}"].'
    )


def law_notes(tasks: TaskSet) -> list[str]:
    """Where a controller runs as those of format 3 do, a note that the default is better."""
    structure, notes = tasks._structure, []
    if structure.saturation and structure.integrated and not structure.holds:
        notes.append(
            'The anti-windup is "reset", as in older files. The default, --anti-windup hold, '
            "usually recovers sooner from clipping."
        )
    stated = zip(structure.tracked, structure.stated_weights, strict=True)
    if any(weight == 1 and structure.integrates(signal) for signal, weight in stated):
        notes.append(
            "The set point's weight is 1, as in older files. The default, --set-point-weight auto, "
            "lowers it where that lessens the overshoot."
        )
    return notes
