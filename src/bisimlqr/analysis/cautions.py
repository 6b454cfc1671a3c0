"""The warnings and notes that go with a result.

The console, the standard error of ``--json``, the page and the C header all show one `Review`, so
a check that is added to `find_cautions` reaches each of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, poles, spectral_radius
from bisimlqr._support.tables import format_rounded_down, number, radius
from bisimlqr._support.text import listing, quote
from bisimlqr.analysis.notes import law_notes
from bisimlqr.analysis.trial_warnings import rest_lines, trial_warnings
from bisimlqr.controller.controller import Controller, Gain
from bisimlqr.controller.feedforward import operating_values
from bisimlqr.controller.gains import one_or_each
from bisimlqr.errors import InvalidTaskError, SolverError
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, stable_loops
from bisimlqr.requirements.base import shortfall
from bisimlqr.requirements.poles import MaxTimeConstant, MinDamping, time_constants
from bisimlqr.requirements.wording import failures, unmet_text
from bisimlqr.responses.behaviour import behaviour, damping_of, logs, loop_poles, phase_margins
from bisimlqr.responses.closed_loops import ClosedLoops
from bisimlqr.tasks.matching import bare_gain, controller_on
from bisimlqr.tasks.task_set import TaskSet

FRAGILE = 20  # degrees of phase margin, below which a gain gets a warning
_SLOW = 10  # times the time constant without requirements
_RINGING = 0.05  # the damping ratio below which a pole gets one


class Review(NamedTuple):
    """What a reader is told beside a result's figures. Each output only formats this."""

    failure: str | None  # which requirements are not met
    misreadings: Sequence[str]  # signs that the plants were not read as they were meant
    cautions: Sequence[str]  # about the controller
    notes: Sequence[str]

    @property
    def warnings(self) -> list[str]:
        """The misreadings, then the cautions."""
        return [*self.misreadings, *self.cautions]

    @property
    def head(self) -> list[str]:
        """The lines above a printed result."""
        return [*filter(None, [self.failure]), *(f"Warning: {text}" for text in self.warnings)]

    @property
    def foot(self) -> list[str]:
        """The lines below it."""
        return [f"Note: {note}" for note in self.notes]


def review_loops(
    loops: Evaluation,
    disk_margins: Array,
    controller: Controller,
    notes: Sequence[str] = (),
    *,
    searched: bool = False,
    price: str = "",
) -> Review:
    """Review a controller on a fleet, adding to the `notes` that its result has already.

    `searched` says that the gain is the closest of a search, and was not given. `price` is what
    more margin would cost, if that is known.
    """
    tasks = loops.tasks
    notes = [*notes, *law_notes(tasks)]
    if not stable_loops(loops).all():  # the headline says so, and nothing else matters beside it
        return Review(None, tasks.warnings, [], notes)
    cautions = _margin_warnings(tasks, disk_margins, price)
    cautions += find_cautions(loops, controller, int(disk_margins.argmin()))
    notes += rest_lines(loops, controller)[1]
    return Review(failure_line(loops, searched=searched), tasks.warnings, cautions, notes)


def find_cautions(loops: Evaluation, controller: Controller, weakest: int) -> list[str]:
    """The faults of stable loops that no margin shows. A new check belongs in this list.

    The trial runs include the task with the index `weakest`.
    """
    if not stable_loops(loops).all():
        return []
    return [
        *_ringing_warnings(loops),
        *_slow_pole_warnings(loops),
        *(_one_sided_warnings(loops, controller) or rest_lines(loops, controller)[0]),
        *trial_warnings(loops.tasks, controller, weakest),
    ]


def gain_warnings(tasks: TaskSet, gain: Gain) -> list[str]:
    """The cautions for a gain file. It has no headline, so an unstable gain counts as fragile."""
    tasks, controller = controller_on(tasks, gain)
    loops = evaluate_unchecked(tasks, one_or_each(tasks, bare_gain(controller)))
    margins = behaviour(loops).disk_margins
    cautions = find_cautions(loops, controller, int(margins.argmin()))
    return _margin_warnings(tasks, margins) + cautions


def failure_line(loops: Evaluation, *, searched: bool) -> str | None:
    """Which requirements fail, under a gain that was given or under the closest of a search."""
    if not (failed := failures(loops)):
        return None
    return unmet_text(loops) if searched else f"The requirements are NOT met: {'; '.join(failed)}."


def fragility_warnings(degrees: float, plant: str, price: str = "") -> list[str]:
    """A warning if this phase margin, that of the weakest plant, is too small."""
    if degrees >= FRAGILE:
        return []
    return [
        f"The gain is fragile: the phase margin of {plant} is only {format_rounded_down(degrees)} "
        "degrees, so a small lag or error in the model can make it unstable. "
        f"--min-phase-margin {FRAGILE} {price or 'asks for a safer gain'}."
    ]


def _margin_warnings(tasks: TaskSet, disk_margins: Array, price: str = "") -> list[str]:
    weakest = quote(tasks.names[disk_margins.argmin()])
    return fragility_warnings(phase_margins(disk_margins).min(), weakest, price)


def _ringing_warnings(loops: Evaluation) -> list[str]:
    """A lightly damped pole that the plant does not have itself, unless a limit allows it."""
    tasks, z = loops.tasks, loop_poles(loops)
    if any(isinstance(one, MinDamping) for one in tasks.requirements):
        return []
    own, damping = poles(tasks._plants.A)[:, None], damping_of(z)
    alike = np.isclose(np.abs(logs(own).imag), np.abs(logs(z).imag)[..., None], rtol=0.25, atol=0)
    inherited = (alike & (damping_of(own) <= 2 * damping[..., None])).any(axis=2)
    k, pole = np.unravel_index(np.where(inherited, 1, damping).argmin(), z.shape)
    if inherited[k, pole] or damping[k, pole] >= _RINGING:
        return []
    angle, dt = abs(np.angle(z[k, pole])), tasks._dts[k]
    frequency = f"{number(angle / (dt or 1), 3)} radians per {'unit of time' if dt else 'step'}"
    return [
        f"The controller makes {quote(tasks.names[k])} ring: a pole at "
        f"{'the Nyquist frequency' if angle > 0.95 * np.pi else frequency} has a damping of only "
        f"{number(damping[k, pole], 2)}. --min-damping 0.2 asks for more."
    ]


def _slow_pole_warnings(loops: Evaluation) -> list[str]:
    """A pole far slower than any of the plant's own LQR loop, which requirements may have bought.

    A weak integrator helps a margin and adds little cost, but rejects a disturbance very slowly.
    """
    tasks = loops.tasks
    if not tasks.requirements or any(
        isinstance(one, MaxTimeConstant) for one in tasks.requirements
    ):
        return []
    try:
        best = spectral_radius(tasks.A - tasks.B @ loops._optima.gains)
    except (InvalidTaskError, SolverError):  # there is no optimum to compare with
        return []
    # Below a few steps, a time constant says little.
    factors = np.log(best.clip(min=0.5)) / np.log(loops.radii.clip(min=0.5))
    if not factors[k := factors.argmax()] > _SLOW or shortfall(loops):
        return []
    return [
        f"The requirements are met with a very slow pole: {quote(tasks.names[k])} has a time "
        f"constant of {number(time_constants(loops)[k], 3)}, {number(factors[k], 2)} times that "
        "under its own LQR gain, so a disturbance lingers. --max-time-constant limits it."
    ]


def _one_sided_warnings(loops: Evaluation, controller: Controller) -> list[str]:
    """An operating input beyond a limit; or on one, if the loop is unstable while it stays."""
    if not (tasks := loops.tasks)._structure.saturation:
        return []
    closed = ClosedLoops.about_rest(tasks, controller)
    low, high = closed.law.limits
    if len(outside := np.argwhere((low > 0) | (high < 0))):
        name, signal = tasks.names[outside[0, 0]], tasks.input_names[outside[0, 1]]
        needed = operating_values(tasks, (signal,))[outside[0, 0], 0]
        return [
            f"{quote(name)} cannot rest at its operating point, where it needs {quote(signal)} = "
            f"{number(needed)}. Widen the limits, or choose another operating point."
        ]
    if not (one_sided := np.flatnonzero(((low == 0) | (high == 0)).any(axis=0)).tolist()):
        return []
    for held in [[i] for i in one_sided] + [one_sided] * (len(one_sided) > 1):
        radii = closed.radii_with_held(held)
        # A pole that stays at 1, as a free integrator's does, is no concern, nor is its rounding.
        if (growing := radii - 1 > 1e-7 + 0.01 * np.abs(1 - loops.radii)).any():
            worst = np.where(growing, radii, 0).argmax()
            return [
                f"With {listing([tasks.input_names[i] for i in held])} at the limit 0, the loop of "
                f"{quote(tasks.names[worst])} is unstable (spectral radius "
                f"{radius(radii[worst])}), so even a tiny disturbance of the operating point can "
                "grow. Choose an operating point inside the limits, or design without that input."
            ]
    return []
