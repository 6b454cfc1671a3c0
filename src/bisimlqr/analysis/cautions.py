"""What stands above a result: requirements that fail, signs of a misreading, a fragile gain."""

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import margin, radius
from bisimlqr._support.text import listing, quote
from bisimlqr.analysis.simulation import ClosedLoops
from bisimlqr.analysis.wording import warning_lines
from bisimlqr.lqr.behaviour import behaviour, phase_margins
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, stable_loops
from bisimlqr.requirements.wording import failures, unmet_text
from bisimlqr.tasks.controller import Gain
from bisimlqr.tasks.fitting import with_gain
from bisimlqr.tasks.gains import one_or_each
from bisimlqr.tasks.stacks import structure_of
from bisimlqr.tasks.task_set import TaskSet

FRAGILE = 20  # degrees of phase margin, below which a gain gets a warning


def fragility_warning(tasks: TaskSet, gain: Gain) -> str | None:
    """The warning for under 20 degrees of phase margin, or for instability at a limit of 0."""
    loops = evaluate_unchecked((fitted := with_gain(tasks, gain))[0], one_or_each(*fitted))
    return fragility(loops, behaviour(loops).disk_margins)


def fragility(loops: Evaluation, disk_margins: Array, price: str = "") -> str | None:
    """That warning for loops whose margins are known, with the `price` of the option if known."""
    degrees, weakest = phase_margins(disk_margins).min(), loops.tasks.names[disk_margins.argmin()]
    thin = fragility_text(degrees, quote(weakest), price) if degrees < FRAGILE else None
    return " ".join(filter(None, [thin, one_sided_warning(loops)])) or None


def one_sided_warning(loops: Evaluation) -> str | None:
    """An input with a limit at 0 clips however small the signals are, so no margin covers it."""
    tasks, limits = loops.tasks, structure_of(loops.tasks).saturation or ()
    if not (one_sided := [i for i, ends in enumerate(limits) if 0 in ends]):
        return None
    closed = ClosedLoops.of(tasks, tasks.controller(loops.gain))
    for held in [[i] for i in one_sided] + [one_sided] * (len(one_sided) > 1):
        radii = closed.radii_with_held(held)
        # A pole that stays at 1, as a free integrator's does, is no concern, nor is its rounding.
        if (growing := radii - 1 > 1e-7 + 0.01 * np.abs(1 - loops.radii)).any():
            worst = np.where(growing, radii, 0).argmax()
            return (
                f"With {listing([tasks.input_names[i] for i in held])} at the limit 0, the loop of "
                f"{quote(tasks.names[worst])} is unstable (spectral radius "
                f"{radius(radii[worst])}), so even a tiny disturbance of the operating point can "
                "grow. Choose an operating point inside the limits, or design without that input."
            )
    return None


def fragility_text(degrees: float, where: str, price: str = "") -> str:
    """That warning's words, for the phase margin of some plant."""
    return (
        f"The gain is fragile: the phase margin of {where} is only {margin(degrees)} degrees, so a "
        f"small lag or error in the model can make it unstable. --min-phase-margin {FRAGILE} "
        f"{price or 'asks for a safer gain'}."
    )


def failure_line(loops: Evaluation, *, searched: bool) -> str | None:
    """Which requirements fail, under a gain that was given or under the closest of a search."""
    if not (failed := failures(loops)):
        return None
    return unmet_text(loops) if searched else f"The requirements are NOT met: {'; '.join(failed)}."


def caution_lines(
    loops: Evaluation, disk_margins: Array, *, searched: bool = False, price: str = ""
) -> list[str]:
    """The lines above a printed result. An unstable gain has a headline of its own instead."""
    if not stable_loops(loops).all():
        return warning_lines(loops.tasks)
    failure, fragile = failure_line(loops, searched=searched), fragility(loops, disk_margins, price)
    lines = [failure, *warning_lines(loops.tasks), fragile and f"Warning: {fragile}"]
    return [line for line in lines if line]
