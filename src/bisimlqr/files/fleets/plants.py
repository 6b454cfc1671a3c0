"""From the matrices that a file gives to a fleet: the time base, the defaults, and their notes."""

from collections.abc import Iterable, Sequence

from bisimlqr._support.text import quote
from bisimlqr.errors import FileFormatError, InvalidOptionError
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row
from bisimlqr.files.formats import limits
from bisimlqr.tasks.matrices import dynamics
from bisimlqr.tasks.task import Task, naming
from bisimlqr.tasks.task_set import TaskSet, default_name


def tasks_from_matrices(
    rows: Sequence[Row], continuous: bool | None, options: Options, description: str = ""
) -> TaskSet:
    """One task a row. `continuous` is what the file itself says of its time base, if anything."""
    stated = _time_base(continuous, options)
    for name in (*WEIGHTS, "dt"):
        options.supply(name, rows)
    tasks = [_task(row, place, len(rows), bool(stated)) for place, row in enumerate(rows)]
    notes = [_time_note(stated, tasks), *_default_note(rows)]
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


def _time_base(in_file: bool | None, options: Options) -> bool | None:
    """Whether time is continuous, or None if neither the file nor the user says."""
    if options.continuous is None:
        if in_file is None and options.dt is not None:
            raise InvalidOptionError(
                "--dt alone does not say what A and B are. Add --continuous to sample them at "
                "that step, or --discrete if they are sampled already."
            )
        return in_file
    if in_file not in (None, options.continuous):
        said, flag = ("continuous", "discrete") if in_file else ("discrete", "continuous")
        raise InvalidOptionError(
            f"The file says that time is {said}. Leave out --{flag}, or correct the file."
        )
    return bool(options.continuous)


def _task(row: Row, place: int, n_tasks: int, continuous: bool) -> Task:
    name = row.get("name") or default_name(place)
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
    Q, R, sigma0 = (row.get(key, 1.0) for key in WEIGHTS)
    if continuous:
        return Task.from_continuous(A, B, Q, R, sigma0=sigma0, name=name, dt=row["dt"])
    return Task(A, B, Q, R, sigma0=sigma0, name=name, dt=row.get("dt"))


def _time_note(continuous: bool | None, tasks: Sequence[Task]) -> str:
    step = step_text(tasks)
    if continuous:
        return f"Read as continuous time and sampled with a zero-order hold{step}."
    if continuous is None:
        flags = "--continuous" if step else "--continuous --dt STEP"
        return (
            f"Read as discrete time (the default){step}: if A and B are continuous, pass {flags}."
        )
    return f"Read as discrete time{step}."


def _default_note(rows: Sequence[Row]) -> list[str]:
    used = []
    for key in WEIGHTS:
        if lacking := sum(key not in row for row in rows):
            share = f" (for {lacking:,} of {len(rows):,} tasks)" if lacking < len(rows) else ""
            used.append(f"{key} = I{share}")
    return [f"Defaults used: {', '.join(used)}."] if used else []
