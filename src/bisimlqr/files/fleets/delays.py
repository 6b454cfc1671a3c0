"""The delays of ``ss`` objects, in steps: reading them, using them, and warning of those left out.

To delay every output by k steps closes the same loop as to delay every input by k, so the two
kinds are added. Channels that differ would each need a queue of their own, which is not built.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bisimlqr._support.text import quote
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.fleets.options import DelayRange, Options, Row, is_close
from bisimlqr.files.fleets.selection import select_indices
from bisimlqr.structure.checks import checked_delays
from bisimlqr.tasks.task_set import TaskSet


def read_delays(
    rows: Sequence[Row], tasks: TaskSet, continuous: bool, options: Options
) -> list[DelayRange]:
    """Each system's shortest and longest delay, from an input that is kept to an output."""
    inputs, ranges = select_indices("input", rows, options)[0], []
    for row, task in zip(rows, tasks, strict=True):
        ends = np.zeros(2)
        for kind, values in row["delays"].items():
            if kind.lower().startswith("in") and values.size > max(inputs):
                values = values.ravel()[inputs]
            ends += values.real.min(), values.real.max()
        shortest, longest = ends / (task.dt if continuous and task.dt else 1)
        ranges.append((shortest, longest))
    return ranges


def whole_steps(delays: Sequence[DelayRange], names: Sequence[str]) -> int | list[int]:
    """The argument of `with_delay` that gives each task its delay."""
    for name, (shortest, longest) in zip(names, delays, strict=True):
        if not is_close(shortest, longest):
            raise InvalidOptionError(
                f"The channels of {quote(name)} are delayed by {shortest:g} to {longest:g} steps, "
                "but --delay gives a task one delay. Keep those that agree with --inputs, or make "
                "the delays into states with absorbDelay(c2d(sys, Ts))."
            )
        if not (0 <= longest < np.inf and is_close(longest, round(longest))):
            raise InvalidOptionError(
                f"The delay of {quote(name)} is {longest:.8g} steps, which is no whole number. "
                "Choose a --dt that divides it, or make it into states with "
                "absorbDelay(c2d(sys, Ts))."
            )
    steps = [round(longest) for _, longest in delays]
    return steps if len(set(steps)) > 1 else steps[0]


def delay_warnings(delays: Sequence[DelayRange], names: Sequence[str], given: Any) -> list[str]:
    """A warning if the file has any delay, unless each task is `given` exactly its own."""
    if not np.any(delays):
        return []
    used = checked_delays(given, len(names))
    if not (wrong := [k for k, ends in enumerate(delays) if not is_close(ends, used[k])]):
        return []
    worst = max(wrong, key=lambda k: np.abs(np.subtract(delays[k], used[k])).max())
    steps = " to ".join(dict.fromkeys(f"{end:g}" for end in delays[worst]))
    fate = f"is given {used[worst]}" if used.any() else "that is left out"
    return [
        f"In the file, {quote(names[worst])} has a delay of {steps} steps, but {fate}. "
        'The results may not hold for the true plants. Pass --delay file (delay="file").'
    ]
