"""From the matrices that a file gives to a fleet: the time base, the defaults, and their notes."""

from collections.abc import Iterable, Sequence

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.matrices import dynamics, require_no_feedthrough, without_descriptor
from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row
from bisimlqr.files.fleets.selection import select_signals
from bisimlqr.files.formats import limits
from bisimlqr.plants.stacks import SIGNALS
from bisimlqr.plants.task import Task, naming
from bisimlqr.tasks.task_set import TaskSet, default_name


def tasks_from_matrices(
    rows: Sequence[Row], continuous: bool | None, options: Options, description: str = ""
) -> TaskSet:
    """The fleet with one task a row. `continuous` is what the file itself says, if anything."""
    stated = agreed_time_base(continuous, options)
    if stated is None and options.dt is not None:
        raise InvalidOptionError(
            "--dt alone does not say what A and B are. Add --continuous to sample them at "
            "that step, or --discrete if they are sampled already."
        )
    for name in (*WEIGHTS, "dt"):
        options.supply(name, rows)
    rows = [_check_plant(row, index, len(rows), bool(stated)) for index, row in enumerate(rows)]
    if stated is None:
        warn_if_continuous([row["A"] for row in rows], "dt" in rows[0], options)
    if options.cost == "integral" and not stated:
        raise InvalidOptionError("The integral cost needs A and B in continuous time.")
    tasks = [_build_task(row, bool(stated), options.cost) for row in select_signals(rows, options)]
    notes = [time_note(stated, tasks), *default_notes(rows, options)]
    if options.cost == "integral":
        notes.append("The weights are those of an integral over time.")
    return TaskSet(tasks, description=description, notes=notes)


def is_continuous(time: object) -> bool | None:
    """What the key ``time`` says."""
    if time is None:
        return None
    word = time.strip().lower() if isinstance(time, str) else None
    if word not in ("continuous", "discrete"):
        found = f", not {quote(word)}" if word else ""
        raise FileFormatError(f"time must be 'continuous' or 'discrete'{found}.")
    return word == "continuous"


def step_text(tasks: Iterable[Task]) -> str:
    """Such as `` at dt = 0.02``, or nothing where no task has a sample time."""
    steps = sorted({task.dt for task in tasks if task.dt is not None})
    if len(steps) > 1:
        return f" at dt from {steps[0]:g} to {steps[-1]:g}"
    return f" at dt = {steps[0]:g}" if steps else ""


def agreed_time_base(in_file: bool | None, options: Options) -> bool | None:
    """Whether time is continuous, or None if neither the file nor the user says."""
    if options.continuous is None:
        return in_file
    if in_file not in (None, options.continuous):
        said, flag = ("continuous", "discrete") if in_file else ("discrete", "continuous")
        raise InvalidOptionError(
            f"The file says that time is {said}. Leave out --{flag}, or correct the file."
        )
    return bool(options.continuous)


def _check_plant(row: Row, index: int, n_tasks: int, continuous: bool) -> Row:
    """The row with its name, and with A and B checked and free of any E."""
    name = row.get("name") or default_name(index)
    for key in ("A", "B"):
        if key not in row:
            raise FileFormatError(
                f"Task {quote(name)} has no {key}. Give it one, or one {key} for all tasks."
            )
    if continuous and "dt" not in row:
        raise FileFormatError(
            f"Task {quote(name)} is in continuous time, which needs dt, the time between "
            "samples. Pass --dt STEP, or give dt in the file."
        )
    with naming(name):
        A, B = dynamics(row["A"], row["B"])
        limits.check_fleet(n_tasks, *B.shape)
        if "E" in row:
            A, B = without_descriptor(row["E"], A, B)
    return row | {"name": name, "A": A, "B": B}


def _build_task(row: Row, continuous: bool, cost: str | None) -> Task:
    keys = ("sigma0", "name", "dt", "C", "N", "importance", "_parameters", *SIGNALS)
    more = {key: row[key] for key in keys if key in row}
    with naming(row["name"]):
        require_no_feedthrough(row.get("D", ()))
    matrices = row["A"], row["B"], row.get("Q", 1.0), row.get("R", 1.0)
    if continuous:
        more["cost"] = cost or "per-step"
        return Task.from_continuous(*matrices, **more)
    return Task(*matrices, **more)


def warn_if_continuous(plants: Sequence[Array], has_dt: bool, options: Options) -> None:
    """Warn if matrices A, whose time base nothing states, look like continuous time."""
    if look_continuous(plants):
        step = "" if has_dt else " --dt STEP"
        options.remarks.warnings.append(
            "A looks like continuous time, but nothing says so, and it is read as discrete. "
            f"Pass --continuous{step} to sample it, or --discrete if it is sampled already."
        )


def look_continuous(plants: Sequence[Array]) -> bool:
    """Whether most plants have poles that no sensible sampling gives. Units do not move poles.

    Sampled poles crowd near z = 1, so their sum is positive, and none grows while it turns by an
    eighth of a circle or more in each step.
    """
    votes = []
    for A in plants[:: 1 + len(plants) // 100]:
        poles = np.linalg.eigvals(A)
        fast_spirals = (abs(poles) > 1 + 1e-6) & (poles.real <= abs(poles.imag))
        votes.append(fast_spirals.any() or A.trace() <= 0)
    return bool(np.mean(votes) > 0.5)


def time_note(continuous: bool | None, tasks: Sequence[Task]) -> str:
    """How A and B were read. None means that nothing said how."""
    step = step_text(tasks)
    if continuous:
        return f"Read as continuous time and sampled with a zero-order hold{step}."
    if continuous is None:
        flags = "--continuous" if step else "--continuous --dt STEP"
        return (
            f"Read as discrete time (the default){step}: if A and B are continuous, pass {flags}."
        )
    return f"Read as discrete time{step}."


def default_notes(rows: Sequence[Row], options: Options) -> list[str]:
    """A note on the weights that neither a task, an option nor a limit gives."""
    used = []
    for key in (key for key in WEIGHTS if key not in options.set_by_limits):
        if lacking := sum(key not in row for row in rows):
            share = f" (for {lacking:,} of {len(rows):,} tasks)" if lacking < len(rows) else ""
            used.append(f"{key} = I{share}")
    return [f"Defaults used: {', '.join(used)}."] if used else []
