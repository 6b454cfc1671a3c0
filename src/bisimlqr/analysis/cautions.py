"""What stands above a result: requirements that fail, signs of a misreading, a fragile gain."""

import numpy as np

from bisimlqr._support.arrays import Array, poles
from bisimlqr._support.tables import format_rounded_down, number, radius
from bisimlqr._support.text import listing, quote
from bisimlqr.analysis.trial_warnings import trial_warnings
from bisimlqr.analysis.wording import warning_lines
from bisimlqr.controller.controller import Controller, Gain
from bisimlqr.controller.gains import one_or_each
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, stable_loops
from bisimlqr.plants.lifting import plants_of
from bisimlqr.requirements.poles import MinDamping
from bisimlqr.requirements.wording import failures, unmet_text
from bisimlqr.responses.behaviour import behaviour, damping_of, logs, loop_poles, phase_margins
from bisimlqr.responses.simulation import ClosedLoops
from bisimlqr.tasks.matching import bare_gain, controller_on
from bisimlqr.tasks.task_set import TaskSet

FRAGILE = 20  # degrees of phase margin, below which a gain gets a warning
_RINGING = 0.05  # the damping ratio below which a pole gets one


def gain_warnings(tasks: TaskSet, gain: Gain) -> list[str]:
    """`loop_warnings` for a gain in any form."""
    tasks, controller = controller_on(tasks, gain)
    loops = evaluate_unchecked(tasks, one_or_each(tasks, bare_gain(controller)))
    return loop_warnings(loops, behaviour(loops).disk_margins, controller)


def loop_warnings(
    loops: Evaluation, disk_margins: Array, controller: Controller, price: str = ""
) -> list[str]:
    """Every warning about a controller: too little margin, ringing, and faults at its limits.

    `price` is that of the option which asks for more margin, if it is known.
    """
    degrees, weakest = phase_margins(disk_margins).min(), int(disk_margins.argmin())
    where = quote(loops.tasks.names[weakest])
    thin = [fragility_text(degrees, where, price)] if degrees < FRAGILE else []
    return thin + running_warnings(loops, controller, weakest)


def running_warnings(loops: Evaluation, controller: Controller, weakest: int = 0) -> list[str]:
    """The warnings that no margin gives. The trial runs include the `weakest` task."""
    if not stable_loops(loops).all():
        return []
    found = [ringing_warning(loops), one_sided_warning(loops, controller)]
    return [*filter(None, found), *trial_warnings(loops.tasks, controller, weakest)]


def ringing_warning(loops: Evaluation) -> str | None:
    """A lightly damped pole that the plant does not have itself, unless a limit allows it."""
    tasks, z = loops.tasks, loop_poles(loops)
    if any(isinstance(one, MinDamping) for one in tasks.requirements):
        return None
    own, damping = poles(plants_of(tasks).A)[:, None], damping_of(z)
    alike = np.isclose(np.abs(logs(own).imag), np.abs(logs(z).imag)[..., None], rtol=0.25, atol=0)
    inherited = (alike & (damping_of(own) <= 2 * damping[..., None])).any(axis=2)
    k, pole = np.unravel_index(np.where(inherited, 1, damping).argmin(), z.shape)
    if inherited[k, pole] or damping[k, pole] >= _RINGING:
        return None
    angle, dt = abs(np.angle(z[k, pole])), tasks._dts[k]
    frequency = f"{number(angle / (dt or 1), 3)} radians per {'unit of time' if dt else 'step'}"
    return (
        f"The controller makes {quote(tasks.names[k])} ring: a pole at "
        f"{'the Nyquist frequency' if angle > 0.95 * np.pi else frequency} has a damping of only "
        f"{number(damping[k, pole], 2)}. --min-damping 0.2 asks for more."
    )


def one_sided_warning(loops: Evaluation, controller: Controller) -> str | None:
    """An input with a limit at 0 clips however small the signals are, so no margin covers it."""
    tasks, limits = loops.tasks, loops.tasks._structure.saturation or ()
    if not (one_sided := [i for i, ends in enumerate(limits) if 0 in ends]):
        return None
    closed = ClosedLoops.of(tasks, controller)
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


def fragility_text(degrees: float, where: str, price: str = "") -> str:
    """That warning's words, for the phase margin of some plant."""
    return (
        f"The gain is fragile: the phase margin of {where} is only {format_rounded_down(degrees)} "
        "degrees, so a small lag or error in the model can make it unstable. "
        f"--min-phase-margin {FRAGILE} {price or 'asks for a safer gain'}."
    )


def failure_line(loops: Evaluation, *, searched: bool) -> str | None:
    """Which requirements fail, under a gain that was given or under the closest of a search."""
    if not (failed := failures(loops)):
        return None
    return unmet_text(loops) if searched else f"The requirements are NOT met: {'; '.join(failed)}."


def caution_lines(
    loops: Evaluation,
    disk_margins: Array,
    controller: Controller,
    *,
    searched: bool = False,
    price: str = "",
) -> list[str]:
    """The lines above a printed result. An unstable gain has a headline of its own instead."""
    if not stable_loops(loops).all():
        return warning_lines(loops.tasks)
    failure = failure_line(loops, searched=searched)
    warnings = (
        f"Warning: {text}" for text in loop_warnings(loops, disk_margins, controller, price)
    )
    return [*filter(None, [failure]), *warning_lines(loops.tasks), *warnings]
