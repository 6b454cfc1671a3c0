"""What is checked before a header is written: its loops, under the coefficients that it holds."""

from collections.abc import Iterator

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import format_rounded_down, number
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.analysis.assessment import Assessment, assess, headline
from bisimlqr.analysis.cautions import review_loops
from bisimlqr.analysis.dynamics import open_loop_warning
from bisimlqr.controller.anti_windup import windup_warning
from bisimlqr.controller.controller import (
    Controller,
    integrator_step,
)
from bisimlqr.controller.gains import Groups
from bisimlqr.controller.law import delta_form
from bisimlqr.errors import InvalidOptionError
from bisimlqr.plants.lifting import relifted
from bisimlqr.proofs.rate_wording import LAG, rate_text
from bisimlqr.requirements.base import violations
from bisimlqr.requirements.wording import failures
from bisimlqr.structure.structure import Signal
from bisimlqr.tasks.matching import with_tables_of
from bisimlqr.tasks.task_set import TaskSet

_ROUNDING = 1e-6  # a disk margin that another compiler's arithmetic could use up


def checked_remarks(controller: Controller, *, single: bool) -> tuple[str, list[str]]:
    """The header's sentence on the least margin, and its warnings."""
    own = _own_warnings(controller)
    if not isinstance(tasks := controller._origin.tasks, TaskSet):
        if single:
            raise InvalidOptionError(
                "A header in float is checked on the plants that it is to serve, and this gain "
                "comes without them. Pass them as tasks=."
            )
        return "Its margins are unknown, since it was saved without its plants.", own
    exact = found = assess(tasks, controller)
    if single:
        found = _rounded(tasks, controller)
        _require_no_loss(exact, found)
    if not found.stable.all():
        return "It has no margin.", [headline(found), *tasks.warnings, *own]
    weakest = found.disk_margins.argmin()
    if found.disk_margins[weakest] < _ROUNDING:
        raise InvalidOptionError(
            f"No header is written: {quote(tasks.names[weakest])} is stable only by rounding, and "
            f"its phase margin is {number(found.phase_margins[weakest], 1)} degrees. Design for "
            "a margin with --min-phase-margin, or try another --order or more --starts."
        )
    sentence = (
        f"Least margins of {counted(len(tasks), 'plant')}{', as rounded' if single else ''}, while "
        f"nothing clips: {format_rounded_down(found.phase_margins[weakest])} degrees, or a factor "
        f"of {format_rounded_down(found.gain_margins[weakest])} in gain "
        f"({quote(tasks.names[weakest])})."
    )
    review = review_loops(exact._loops, found.disk_margins, controller)
    return sentence, [*filter(None, [review.failure]), *review.warnings, *own]


def rate_remark(controller: Controller, *, single: bool) -> str:
    """The header's sentence on moving parameters; empty if it has no schedule and no such proof."""
    if rates := controller._origin.rates:
        return (
            f"Its linear loop is proved stable while {rate_text(rates, controller.dt)}, within the "
            "ranges of the proof. Each parameter is taken as held during a step, and any other as "
            "constant."
            f"{'' if controller._tables.steady.operating_point is None else f' {LAG}'}"
            f"{' That proof is for the unrounded gain.' if single else ''}"
            f"{''.join(_outrun(controller, rates))}"
        )
    none = (
        "No rate of change of the schedule's variables is vouched for here. A header that bisimlqr "
        "prove --max-rate writes states one."
    )
    return none if controller._structure.n_terms > 1 else ""


def _outrun(controller: Controller, rates: dict[str, float]) -> Iterator[str]:
    """A sentence for each parameter that its set point can move faster than was proved."""
    grid, ramps = controller._tables.steady.grid, controller._structure.ramps
    for name, j in zip(grid.names, grid.set_points, strict=True) if grid else ():
        if j is not None and ramps[j] > rates.get(name, np.inf):
            yield (
                f" Nothing here keeps r[{j}], which is {name}, to that rate: ramp it yourself, or "
                "with --set-point-rate."
            )


def _own_warnings(controller: Controller) -> list[str]:
    """Those that follow from the controller alone."""
    structure, L = controller._structure, controller._tables.anti_windup
    dt = integrator_step(controller)
    windup = None if L is None else windup_warning(structure, controller.gains, dt, L)
    return [*filter(None, [open_loop_warning(controller), windup])]


@np.errstate(over="ignore")
def single_precision(numbers: ArrayLike) -> Array:
    """The nearest numbers that a C ``float`` holds."""
    rounded = np.asarray(numbers, np.float32)
    if not np.isfinite(rounded).all():
        raise InvalidOptionError(
            f"The controller needs the number {number(np.abs(numbers).max())}, which is too large "
            "for a float. Use double, or other units."
        )
    return rounded.astype(float)


def _rounded(tasks: TaskSet, controller: Controller) -> Assessment:
    """The loops under the rounded gains, sample time and ends of the schedule."""
    structure, dt = controller._structure, integrator_step(controller)
    identity = delta_form(structure, np.zeros_like(controller.gains))
    gains = single_precision(controller.gains + identity) - identity
    # A rounded dt scales the integrators, which is the same as scaling their columns of the gain.
    sums = {Signal("memory", k) for k in structure.integrators}
    scaled = [signal in sums for signal in structure.columns] * structure.n_terms
    gains[..., scaled] *= single_precision(dt) / dt
    if schedule := structure.schedule:
        ends = tuple(map(tuple, single_precision(schedule.ranges).tolist()))
        axes = tuple(tuple(single_precision(one).tolist()) for one in schedule.breakpoints)
        if any(len(set(one)) < len(one) for one in axes):
            raise InvalidOptionError(
                "Rounded to float, two breakpoints of the table are equal. Use double, or measure "
                "the variable from a nearer origin."
            )
        rounded = attrs.evolve(schedule, ranges=ends, breakpoints=axes)
        tasks = relifted(tasks, attrs.evolve(structure, schedule=rounded))
    labels = controller.labels
    rounded_gains = tasks.controller(gains[0] if labels is None else Groups(labels, gains))
    return assess(tasks, with_tables_of(controller, rounded_gains))


def _require_no_loss(exact: Assessment, rounded: Assessment) -> None:
    before, after = (violations(one._loops) > 0 for one in (exact, rounded))
    if len(lost := np.flatnonzero(exact.stable & ~rounded.stable)):
        raise InvalidOptionError(
            f"Rounded to float, the controller no longer stabilises "
            f"{listing([exact.tasks.names[k] for k in lost])}. Use double, or design for a margin."
        )
    if (after & ~before).any():
        raise InvalidOptionError(
            f"Rounded to float, {'; '.join(failures(rounded._loops))}. Use double, or design "
            "for a slightly stricter limit."
        )
