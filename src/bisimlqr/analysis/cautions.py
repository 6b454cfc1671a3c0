"""What stands above a result: requirements that fail, signs of a misreading, a fragile gain."""

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import margin
from bisimlqr._support.text import quote
from bisimlqr.analysis.wording import warning_lines
from bisimlqr.lqr.behaviour import behaviour, phase_margins
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, stable_loops
from bisimlqr.requirements.wording import failures, unmet_text
from bisimlqr.tasks.controller import Gain
from bisimlqr.tasks.fitting import with_gain
from bisimlqr.tasks.gains import one_or_each
from bisimlqr.tasks.task_set import TaskSet

FRAGILE = 20  # degrees of phase margin, below which a gain gets a warning


def fragility_warning(tasks: TaskSet, gain: Gain) -> str | None:
    """The warning for a gain that leaves some task less than 20 degrees of phase margin."""
    loops = evaluate_unchecked((fitted := with_gain(tasks, gain))[0], one_or_each(*fitted))
    return fragility(loops, behaviour(loops).disk_margins)


def fragility(loops: Evaluation, disk_margins: Array, price: str = "") -> str | None:
    """That warning for loops whose margins are known, with the `price` of the option if known."""
    degrees, weakest = phase_margins(disk_margins).min(), loops.tasks.names[disk_margins.argmin()]
    return fragility_text(degrees, quote(weakest), price) if degrees < FRAGILE else None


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
