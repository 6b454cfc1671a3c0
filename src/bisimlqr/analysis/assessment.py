"""Assessing a gain: each loop's stability, damping, margins and effort."""

from __future__ import annotations

import functools
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from bisimlqr._support.arrays import Array, Index, Mask, read_only
from bisimlqr._support.progress import shows_progress
from bisimlqr._support.tables import (
    Block,
    Table,
    as_html,
    as_text,
    format_rounded_down,
    number,
    radius,
)
from bisimlqr._support.text import listing
from bisimlqr.analysis.cautions import Review, review_loops
from bisimlqr.analysis.step_tables import step_blocks, weight_lines
from bisimlqr.analysis.wording import (
    behaviour_line,
    fleet_text,
    law_lines,
    named_by_values,
    size_text,
)
from bisimlqr.controller.controller import Controller, Gain
from bisimlqr.controller.gains import one_or_each
from bisimlqr.errors import InvalidTaskError, SolverError
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, rows_of, stable_loops
from bisimlqr.models.base import TaskModel
from bisimlqr.models.survey import survey_plants
from bisimlqr.requirements.base import as_run_by, meets_requirements
from bisimlqr.requirements.poles import time_constants
from bisimlqr.requirements.set_points import MinBandwidth
from bisimlqr.requirements.wording import met_lines, sheet_table
from bisimlqr.responses.behaviour import behaviour, peak_inputs, phase_margins
from bisimlqr.responses.sensitivities import highest_gains
from bisimlqr.responses.set_points import with_set_points
from bisimlqr.responses.step_responses import (
    StepResponse,
    checked_steps,
    step_responses,
)
from bisimlqr.tasks.matching import bare_gain, controller_on
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

_MOST_ROWS = 12


@final
@attrs.frozen(eq=False, repr=False, slots=False)
class Assessment:
    """How each closed loop behaves. Print it for a table. Arrays have the task axis first.

    An unstable loop has no margin, and an infinite time constant and peak.

    Attributes
    ----------
    tasks : TaskSet
    poles : ndarray of complex
        In discrete time.
    damping : ndarray
        The least −Re s / abs(s) over the poles, with s = log z.
    disk_margins : ndarray
        α: the loop stays stable if each of the plant's inputs is multiplied by its own complex
        factor (2 + δ)/(2 − δ), for any abs(δ) < α.

    Examples
    --------
    >>> found = bl.assess([bl.Task(1.2, 1, 1, 1)], 0.8)
    >>> found.radii.round(2), found.own.phase_margins.round()
    (array([0.4]), array([50.]))
    """

    _loops: Evaluation
    poles: NDArray[Any] = attrs.field(converter=read_only)
    damping: Array = attrs.field(converter=read_only)
    disk_margins: Array = attrs.field(converter=read_only)
    _given: Controller | None = attrs.field(default=None, alias="controller")
    _steps: Array | None = None

    @property
    def tasks(self) -> TaskSet:
        return self._loops.tasks

    @property
    def radii(self) -> Array:
        """The spectral radius ρ of each loop."""
        return self._loops.radii

    @property
    def stable(self) -> Mask:
        """Which loops are stable."""
        return stable_loops(self._loops)

    @property
    def meets_requirements(self) -> Mask:
        """Which loops are stable and meet all of the fleet's requirements."""
        return meets_requirements(self._loops)

    @property
    def time_constants(self) -> Array:
        """Of the slowest pole, in the model's time unit (such as seconds); without dt, in steps."""
        return time_constants(self._loops)

    @property
    @np.errstate(divide="ignore")
    def gain_margins(self) -> Array:
        """The factor (2 + α)/(2 − α) by which all inputs at once may be too strong or too weak."""
        return (2 + self.disk_margins) / (2 - self.disk_margins)

    @property
    def phase_margins(self) -> Array:
        """The angle 2·atan(α/2), in degrees, by which all inputs at once may lag or lead."""
        return phase_margins(self.disk_margins)

    @functools.cached_property
    def peak_inputs(self) -> Array:
        """Tasks × inputs: the largest standard deviation over time, from a start of `sigma0`."""
        return read_only(peak_inputs(self._loops))

    @functools.cached_property
    def sensitivity_peaks(self) -> Array:
        """The peak of S at the plant's input, with the inputs at their best scales."""
        return read_only(highest_gains(self._loops, 0.0))

    @functools.cached_property
    def bandwidths(self) -> Array:
        """Up to which frequency each set point reaches its signal with a gain of at least 1/√2.

        It is the least over the set points, in radians per unit of time and at most π/dt. It is 0
        for an unstable loop, and NaN if no signal is tracked.
        """
        if not self.tasks._structure.tracked:
            return read_only(np.full(len(self.tasks), np.nan))
        found, stable = np.zeros(len(self.tasks)), np.flatnonzero(self.stable)
        if len(stable):
            loops = with_set_points(self._loops, self._controller)
            found[stable] = MinBandwidth().figures(rows_of(loops, stable))
        return read_only(found)

    @functools.cached_property
    def own(self) -> Assessment:
        """The same figures under each task's own best gain."""
        return assess_loops(evaluate_unchecked(self.tasks, self._loops._own_best.gains.copy()))

    @functools.cached_property
    def step_responses(self) -> tuple[StepResponse, ...]:
        """For each tracked signal, the figures of a step of its set point.

        Each has ``signal`` and ``size``; and for every task ``overshoots``, ``undershoots`` and
        ``steady_errors`` as shares, ``settling_times`` to 2%, ``peak_inputs``, ``clipped_times``,
        and ``peak_signals`` for the cross-coupling.
        """
        if not self.tasks._structure.tracked:
            return ()
        return step_responses(self._loops, self._controller, self._steps)

    @functools.cached_property
    def _controller(self) -> Controller:
        """The one that was assessed. If it was given, its feedforward may be for other plants."""
        return self._given or self.tasks.controller(self._loops.gain)

    @functools.cached_property
    def _review(self) -> Review:
        return review_loops(self._loops, self.disk_margins, self._controller, self.tasks.notes)

    def __repr__(self) -> str:
        return as_text(_blocks(self))

    def _repr_html_(self) -> str:
        return as_html(_blocks(self))


@shows_progress
def assess(
    tasks: Tasks | TaskModel, gain: Gain, *, set_points: ArrayLike | None = None
) -> Assessment:
    """Damping, time constants, margins and peak inputs of every task under a gain.

    Parameters
    ----------
    tasks : TaskSet, list of Task or TaskModel
        A model is judged at the corners of its range and at an even spread of plants inside it.
    gain : array_like, Controller or Partition
        It need not stabilise. A stack of gains gives page i to task i. Behind a delay, a gain may
        lack the columns of the delayed inputs.
    set_points : array_like, optional
        The height of each tracked signal's step, or 0 for none. The default is its standard
        deviation in `sigma0`, or less if holding that would take over half of an input's limit.
        With operating points they are absolute: each loop steps there from its own rest, by the
        nonlinear equations if the tasks have any.

    Returns
    -------
    Assessment

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> bl.assess(tasks, 1.6).stable
    array([ True,  True, False])
    """
    if isinstance(tasks, TaskModel):
        tasks = survey_plants(tasks)
    tasks, controller = controller_on(as_task_set(tasks), gain)
    steps = checked_steps(tasks, set_points)
    loops = evaluate_unchecked(tasks, one_or_each(tasks, bare_gain(controller)))
    return Assessment(as_run_by(loops, controller), *behaviour(loops), controller, steps)


def assess_loops(loops: Evaluation) -> Assessment:
    """`assess` for loops that are closed already."""
    return Assessment(loops, *behaviour(loops))


def assess_own_gains(assessment: Assessment) -> Assessment | None:
    """`Assessment.own`, or None if a task has no optimum: a gain can be judged without one."""
    try:
        return assessment.own
    except (InvalidTaskError, SolverError):
        return None


def rank_by_margin(assessment: Assessment) -> Index:
    """The indices of the unstable tasks by falling radius, then the others by rising margin."""
    return np.lexsort((-assessment.radii, assessment.disk_margins))


def headline(assessment: Assessment) -> str:
    """The first sentence: that the gain stabilises the fleet, or where it fails."""
    tasks, one = assessment.tasks, assessment._loops.gain.ndim == 2
    failed = [tasks.names[k] for k in rank_by_margin(assessment) if not assessment.stable[k]]
    law = "controller" if tasks._structure.n_memory else "gain"
    if not failed:
        subject = f"The {law} stabilises" if one else f"The {law}s stabilise"
        return f"{subject} {fleet_text(tasks)} ({size_text(tasks)})."
    share = f"{len(failed):,} of {len(tasks):,} tasks" if len(tasks) > 1 else "the task"
    return f"The {law}{' FAILS' if one else 's FAIL'} on {share}: {listing(failed)}."


def behaviour_table(assessment: Assessment, rows: list[int]) -> Table:
    """The figures of the chosen tasks."""
    own, names = assess_own_gains(assessment), assessment.tasks.names
    times = assessment.time_constants
    factors = assessment.gain_margins
    phases = assessment.phase_margins
    if own:
        own_phases, peaks = own.phase_margins, assessment.peak_inputs
        with np.errstate(all="ignore"):
            efforts = np.where(peaks == own.peak_inputs, 1, peaks / own.peak_inputs).max(axis=1)

    def cells(k: int) -> list[str]:
        damping, phase = number(assessment.damping[k], 2), format_rounded_down(phases[k])
        if own and own.stable[k]:
            damping += f" ({number(own.damping[k], 2)})"
            phase += f" ({format_rounded_down(own_phases[k])})"
        effort = number(efforts[k], 3) if own and own.stable[k] else "-"
        rest = [number(times[k], 3), format_rounded_down(factors[k]), phase, effort]
        failed = ["UNSTABLE", "-", "-", "-"]
        return [
            names[k],
            radius(assessment.radii[k]),
            damping,
            *(rest if assessment.stable[k] else failed),
        ]

    header = ["task", "radius", "damping", "time constant", "gain margin", "phase margin", "effort"]
    return Table(header, [cells(k) for k in rows])


def behaviour_legend(assessment: Assessment) -> list[str]:
    """The columns of `behaviour_table`."""
    timed = all(assessment.tasks._dts)
    unit = "the model's time unit, such as seconds" if timed else "steps where dt is unknown"
    own = (
        "In brackets: with the task's own best gain. effort: its peak input over that with its own "
        "gain."
        if assess_own_gains(assessment)
        else "Some task has no best gain of its own, so there is none to compare with."
    )
    return [
        f"damping: of the least damped pole. time constant: of the slowest, in {unit}. margins: by "
        "what factor, or by how many degrees, all inputs at once may be off.",
        own,
    ]


def _blocks(assessment: Assessment) -> list[Block]:
    tasks, gain = assessment.tasks, assessment._loops.gain
    cut = len(tasks) > _MOST_ROWS
    rows = rank_by_margin(assessment)[:_MOST_ROWS].tolist() if cut else list(range(len(tasks)))
    table, key = behaviour_table(assessment, rows), []
    if named_by_values(tasks) and max(map(len, tasks.names)) > 28:  # too long for the table
        table = table._replace(rows=[[f"({k})", *row[1:]] for k, row in enumerate(table.rows, 1)])
        key = [f"({k}) {tasks.names[row]}" for k, row in enumerate(rows, 1)]
    return [
        assessment._review.head,
        [headline(assessment), *(law_lines(tasks, gain) if gain.ndim == 2 else [])],
        sheet_table(assessment._loops) or [],
        table,
        key,
        [
            *[f"These are the weakest {len(rows)} of {len(tasks):,} tasks."] * cut,
            *behaviour_line(tasks, assessment.damping, assessment.disk_margins),
            *met_lines(assessment._loops),
            *behaviour_legend(assessment),
            *assessment._review.foot,
        ],
        weight_lines(assessment._controller),
        *step_blocks(assessment.step_responses, tasks, assessment.stable, _MOST_ROWS),
    ]
