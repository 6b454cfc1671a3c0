"""Step responses in words and tables, for a terminal, a notebook and the page."""

import itertools

import numpy as np

from bisimlqr._support.arrays import Index, Mask, spectral_radius, typical
from bisimlqr._support.tables import Block, Table, number
from bisimlqr._support.text import listing, quote
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.feedforward import operating_values
from bisimlqr.controller.law import weights_of
from bisimlqr.responses.simulation import beyond_limits
from bisimlqr.responses.step_responses import MOST_STEPS, StepResponse, step_heights
from bisimlqr.tasks.task_set import TaskSet

MOST_INPUTS = 3  # in a table or a picture


def rank_inputs_by_use(response: StepResponse, tasks: TaskSet) -> list[int]:
    """The indices of the inputs: first those nearest their limits, then those that cost most."""
    limits, weights = tasks._structure.saturation, tasks._plants.R.diagonal(axis1=1, axis2=2)
    rest = operating_values(tasks, tasks._names.input)
    peaks = np.abs(np.nan_to_num(response.peak_inputs - rest, posinf=0)).max(axis=0)
    reach = np.abs(limits - rest.mean(axis=0)[:, None]).max(axis=1) if limits else np.inf
    return [*map(int, np.lexsort((-peaks * typical(weights), -peaks / reach)))]


def step_table(response: StepResponse, tasks: TaskSet, rows: list[int]) -> Table:
    """The figures of the chosen tasks. Of many inputs, it shows those that are used most."""
    structure, inputs = tasks._structure, sorted(rank_inputs_by_use(response, tasks)[:MOST_INPUTS])
    tracked = tasks._names.of(list(structure.tracked))
    heights = step_heights(response)
    others = np.flatnonzero(~heights.any(axis=0))
    peak = "peak" if response.origins is None else "swing of"
    extras = [(f"{peak} {tracked[j]}", response.peak_signals[:, j]) for j in others]
    extras += [(f"peak {tasks.input_names[i]}", response.peak_inputs[:, i]) for i in inputs]
    if structure.saturation:
        extras.append(("time at a limit", response.clipped_times))

    unstable = spectral_radius(tasks._plants.A) > 1 + 1e-9

    def cells(k: int) -> list[str]:
        if not heights[k].any():
            return [tasks.names[k], "no step", *["-"] * (len(header) - 2)]
        # An input that never leaves the limit 0 keeps the signal at 0, which has no overshoot.
        idle = np.isinf(response.overshoots[k])
        if np.isinf(response.peak_inputs[k]).any() or (idle and unstable[k]):
            return [tasks.names[k], "runs away", *["-"] * (len(header) - 2)]
        over, error = (f"{100 * X[k]:z.1f}%" for X in (response.overshoots, response.steady_errors))
        over, late = ("-", "never") if idle else (over, number(response.settling_times[k], 3))
        departure = [] if response.departures is None else [f"{100 * response.departures[k]:.1f}%"]
        return [
            tasks.names[k],
            over,
            late,
            error,
            *(number(X[k], 3) for _, X in extras),
            *departure,
        ]

    header = ["task", "overshoot", "settling time", "steady error", *(name for name, _ in extras)]
    header += ["departure"] * (response.departures is not None)
    return Table(header, [cells(k) for k in rows])


def step_warnings(response: StepResponse, tasks: TaskSet, stable: Mask) -> list[str]:
    """Where the limits keep a stable loop from following the step."""
    warnings = beyond_limits(tasks, response.set_points)
    names, bounded = np.array(tasks.names), np.isfinite(response.peak_inputs).all(axis=1)
    if not warnings and (stuck := names[bounded & np.isinf(response.clipped_times)].tolist()):
        warnings.append(f"For {listing(stuck, 3)}, an input stays at its limit or chatters there.")
    if (lost := names[stable & ~bounded].tolist()) and tasks._operating_points:
        warnings.append(
            f"For {listing(lost, 3)}, the loop runs away, leaves the plant's domain, or has not "
            "settled when the run ends. Stability and margins hold only near the operating point, "
            "while nothing clips. Try a smaller step, or a ramp."
        )
    elif lost:
        warnings.append(
            f"The limits keep {listing(lost, 3)} from following this step: the loop runs away, or "
            f"has not settled after {MOST_STEPS:,} samples. Stability and margins hold only while "
            "nothing clips. Try a smaller step, a ramp, or wider limits."
        )
    return warnings + _range_warnings(response, tasks)


def _range_warnings(response: StepResponse, tasks: TaskSet) -> list[str]:
    """A set point beyond the plants' operating values, as a step's height given for it would be."""
    if response.origins is None:
        return []
    j = step_heights(response).any(axis=0).argmax()
    ends, low, high = response.set_points[:, j], *np.sort(response.origins[:, j])[[0, -1]]
    if low == high or np.ptp(ends) or low <= ends[0] <= high:
        return []
    return [
        f"The set point is absolute, and {number(ends[0])} lies outside the plants' operating "
        f"points, which run from {number(low)} to {number(high)}. No margin covers it."
    ]


def weight_lines(controller: Controller) -> list[str]:
    """Each set point's weight, in each group, unless all are 1."""
    structure = controller._structure
    weights = weights_of(structure, controller._tables, len(controller.gains)).T
    names = controller._names.of(list(structure.tracked))
    each = zip(names, weights, strict=True)
    texts = [f"{', '.join(map(number, np.unique(row)))} for {quote(name)}" for name, row in each]
    line = f"The set point's weight, its share of the feedforward, is {'; '.join(texts)}."
    return [line] if (weights != 1).any() else []


def step_heading(response: StepResponse, tasks: TaskSet, stable: Mask) -> list[str]:
    """Which set point was stepped, against which limits, and any warning."""
    limits = zip(tasks.input_names, tasks._structure.saturation or (), strict=False)
    ends = (f"{quote(name)} from {number(low)} to {number(high)}" for name, (low, high) in limits)
    within = f", with {text}" if (text := " and ".join(ends)) else ""
    many = response.peak_inputs.shape[1] > MOST_INPUTS
    cut = f" The {MOST_INPUTS} inputs that are used most are shown." if many else ""
    step, end = f"to {number(response.size)}", "within 2% of its final value"
    if response.origins is not None:
        heights, end = step_heights(response), "near its final value, within 2% of the step"
        r = np.unique(response.set_points[:, heights.any(axis=0)])
        step = f"to {number(r[0])}" if len(r) == 1 else f"by up to {number(abs(response.size))}"
        step = f"from each loop's own rest {step}"
    return [
        f"After a step of the set point of {quote(response.signal)} {step}{within}."
        f"{_rate_text(response, tasks)} It has settled once it stays {end}.{cut}"
        f"{_nonlinear_text(response)}",
        *(f"Warning: {warning}" for warning in step_warnings(response, tasks, stable)),
    ]


def _rate_text(response: StepResponse, tasks: TaskSet) -> str:
    """The ramp and the limits on rates, which slow this step but not that of the requirements."""
    structure, unit = tasks._structure, "unit of time" if tasks[0].dt else "step"
    ramp = structure.ramps[step_heights(response).any(axis=0).argmax()]
    rates = zip(tasks.input_names, structure.input_rates or (), strict=False)
    text = f" The set point is ramped at {number(ramp)} per {unit}." if ramp < np.inf else ""
    if slow := [name for name, rate in rates if rate < np.inf]:
        text += f" The rate of {listing(slow, MOST_INPUTS)} is limited."
    return text


def _nonlinear_text(response: StepResponse) -> str:
    if response.largest_step is None or response.failed_step is None:
        return ""
    largest, failed = (number(one, 3) for one in (response.largest_step, response.failed_step))
    found = f"Every plant tried recovers from steps of up to {largest} that it can hold, and "
    if response.failed_step < np.inf:
        found = f"{found * bool(response.largest_step)}one fails at a step of {failed}"
    elif response.largest_step:
        found += "no larger one was tried"
    else:
        found = "No step was found that the limits can hold"
    return (
        " These runs use the nonlinear equations; the departure is the largest distance from the "
        f"linearised loop, as a share of the step. {found[0].upper()}{found[1:]}. That is found by "
        "trial, and not proved."
    )


def rank_by_step_response(response: StepResponse) -> Index:
    """By turns the task with the most overshoot, the slowest, and that with the largest error."""
    figures = response.overshoots.round(3), response.settling_times, response.steady_errors.round(3)
    # A figure that is 0 makes no task one of the worst.
    orders = [np.argsort(-np.abs(X), kind="stable")[: np.count_nonzero(X)] for X in figures]
    turns = [k for row in itertools.zip_longest(*orders) for k in row if k is not None]
    return np.array(list(dict.fromkeys([*turns, *range(len(figures[0]))])))


def step_blocks(
    responses: tuple[StepResponse, ...], tasks: TaskSet, stable: Mask, most: int
) -> list[Block]:
    """A heading and a table for each response, with the worst tasks if there are too many."""
    blocks: list[Block] = []
    for response in responses:
        rows, heading = (
            rank_by_step_response(response).tolist(),
            step_heading(response, tasks, stable),
        )
        if len(rows) > most:
            heading.append(f"These are the worst {most} in overshoot, settling time or error.")
        shown = rows[:most] if len(rows) > most else sorted(rows)
        blocks += [heading, step_table(response, tasks, shown)]
    return blocks
