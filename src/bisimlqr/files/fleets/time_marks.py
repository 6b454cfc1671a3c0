"""What the variables time, Ts and dt of a .mat or .npz file say about its time base.

As in MATLAB and python-control, a step of 0 marks continuous time, and -1 or True discrete time.
A positive step marks neither, since scripts keep one beside continuous matrices too.
"""

from typing import Any

import numpy as np

from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets.options import Row, is_close
from bisimlqr.files.fleets.plants import is_continuous
from bisimlqr.files.formats.variables import Variables, listed, numbers
from bisimlqr.tasks.matrices import real_array

STEPS = ("Ts", "dt")


def read_time_marks(
    found: Variables, rows: list[Row], dt: float | None
) -> tuple[bool | None, list[str]]:
    """Give each row its step. Return whether time is marked as continuous, and what is unused.

    Where Ts and dt differ, the user's `dt` says which of them is the sample time.
    """
    marks = {is_continuous(time) for time in _each("time", found.get("time"), len(rows))}
    columns = {}
    for key in STEPS:
        steps = [_step(key, value) for value in _each(key, found.get(key), len(rows))]
        if 0 in steps:
            marks.add(True)
        if -1 in steps or (0 in steps and any(steps)):
            marks.add(False)
        if positive := {k: step for k, step in enumerate(steps) if step and step > 0}:
            columns[key] = positive
    if {True, False} <= marks:
        raise FileFormatError(
            "The file marks time as both continuous and discrete. Make time, Ts and dt agree."
        )
    chosen = [key for key, steps in columns.items() if dt and is_close([*steps.values()], dt)]
    for key in chosen or columns:
        for place, step in columns[key].items():
            if not is_close(rows[place].setdefault("dt", step), step):
                raise FileFormatError(
                    f"Ts is {rows[place]['dt']:g} but dt is {step:g}. Say which is the sample "
                    "time, with --dt STEP."
                )
    unused = [key for key in columns if chosen and key not in chosen]
    return next(iter(marks - {None}), None), unused


def _each(key: str, value: Any, n_tasks: int) -> list[Any]:
    """One entry a task, from one for all or one for each."""
    is_array = isinstance(value, np.ndarray)
    count = value.size if is_array else len(listed(value))
    if count not in (1, n_tasks):
        raise FileFormatError(f"{key} has {count:,} entries. Give one, or one for each task.")
    return (list(value.reshape(-1, 1, order="F")) if is_array else listed(value)) * (
        n_tasks // count
    )


def _step(key: str, value: Any) -> float | None:
    if value is None:
        return None
    step = real_array(key, numbers(key, value)).ravel()
    if len(step) != 1 or (step[0] < 0 and step[0] != -1):
        raise FileFormatError(f"{key} must be a positive number, 0 (continuous) or -1 (discrete).")
    return -1.0 if value.dtype == bool and step[0] else float(step[0])
