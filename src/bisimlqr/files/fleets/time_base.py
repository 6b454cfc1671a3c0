"""What a workspace says about its time base.

As in MATLAB and python-control, a step of 0 marks continuous time, and -1 or True discrete time.
A positive step marks neither, since scripts keep one beside continuous matrices too. Scripts also
use these names for other things, so what cannot be a time base is ignored, and an option wins.
"""

from typing import Any

import numpy as np

from bisimlqr._support.matrices import dynamics
from bisimlqr._support.text import listing, quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets.options import Options, Row, is_close
from bisimlqr.files.fleets.plants import look_continuous
from bisimlqr.files.fleets.sampled_pairs import SampledPair, SampledPairs
from bisimlqr.files.fleets.scopes import Field
from bisimlqr.files.formats.variables import is_absent, listed

SAMPLE_TIMES = ("Ts", "dt")
_WORDS = {True: "continuous", False: "discrete"}
Steps = list[float | None]


def read_time_base(
    rows: list[Row], roles: dict[str, Field], copies: SampledPairs, options: Options, *, saved: bool
) -> bool | None:
    """Whether time is continuous, or None if nothing says. Each row gets its sample time.

    Variables that turn out not to serve are taken out of `roles`, and those that do are added.
    """
    _drop_other_meanings(roles, len(rows))
    A, copy = roles["A"], None
    continuous: bool | None
    if A.scope.is_system:
        continuous = _read_stated_time(Field(A.scope, "Ts"), rows)
        if not continuous and all("dt" in row for row in rows):  # the systems' own steps win
            for key in SAMPLE_TIMES:
                roles.pop(key, None)
            return False
    else:
        marks = _time_marks(roles, len(rows))
        if saved and "Ts" in roles and next(iter(marks.values()), None) is False:
            return _read_stated_time(roles["Ts"], rows)
        copy = copies.involving(A)
        if "twin" in roles and not marks and not copy:
            marks = _marks_of_twin(roles, rows)
        continuous = _decide_time_base(marks, copy, A.path, options)
    unused = _assign_sample_times(roles, rows, copy, continuous, options)
    for key in SAMPLE_TIMES:
        if key in roles and roles[key].path in unused:
            del roles[key]
    if copy:
        roles |= {f"copy {field.path}": field for field in copies.fields if field.path in copy}
    return continuous


def _drop_other_meanings(roles: dict[str, Field], n_tasks: int) -> None:
    """Forget a Ts, dt or time that cannot be a time base, unless it looks like a misspelt one."""
    for key in SAMPLE_TIMES:
        if key in roles and not _steps_of(roles[key].value, n_tasks):
            del roles[key]
    if "time" in roles and not _time_words(roles["time"].value, n_tasks):
        word = roles.pop("time").value
        if isinstance(word, str) and word.strip().lower().startswith(("cont", "disc")):
            raise FileFormatError(f"time must be 'continuous' or 'discrete', not {quote(word)}.")


def _marks_of_twin(roles: dict[str, Field], rows: list[Row]) -> dict[str, bool]:
    """What a system with the same A and B says of their time base."""
    Ts = Field(roles["twin"].scope, "Ts")
    step = (_steps_of(Ts.value, len(rows)) or [None])[0]
    if step and step > 0:
        roles["Ts"] = Ts
    # ss(A, B, C, D) is continuous by default, whatever A is, so it only confirms a suspicion.
    if step or (step == 0 and look_continuous([dynamics(row["A"], row["B"])[0] for row in rows])):
        return {Ts.scope.path: step == 0}
    return {}


def _read_stated_time(Ts: Field, rows: list[Row]) -> bool:
    """Whether a Ts that is sure, as in a system or a saved fleet, means continuous time."""
    steps = _steps_of(Ts.value, len(rows))
    if steps is None:
        raise FileFormatError(
            f"{quote(Ts.path)} must be positive, 0 (continuous) or -1 (discrete)."
        )
    if 0 in steps and any(steps):
        raise FileFormatError(
            "Some of the systems are continuous and some are discrete. Sample them all with c2d."
        )
    for row, step in zip(rows, steps, strict=True):
        if step and step > 0:
            row["dt"] = step
    return 0 in steps


def _time_marks(roles: dict[str, Field], n_tasks: int) -> dict[str, bool]:
    """Each variable that marks time as continuous (True) or as discrete."""
    marks = {}
    for key in (key for key in ("time", *SAMPLE_TIMES) if key in roles):
        field, said = roles[key], set()
        if key == "time":
            said = {word == "continuous" for word in _time_words(field.value, n_tasks) or ()}
        elif steps := _steps_of(field.value, n_tasks):
            said = {step == 0 for step in steps if step is not None and (step <= 0 or 0 in steps)}
        if len(said) > 1:
            raise _conflict_error([field.path])
        if said:
            marks[field.path] = said.pop()
    return marks


def _decide_time_base(
    marks: dict[str, bool], copy: SampledPair | None, A: str, options: Options
) -> bool | None:
    """Whether time is continuous, with a note on how that is known; None if it is not."""
    reasons = {said: f"{quote(path)} marks time as {_WORDS[said]}" for path, said in marks.items()}
    if copy and not reasons:
        said = copy.continuous == A
        reasons[said] = (
            f"{quote(A)} is {_WORDS[said]}, since {quote(copy.sampled)} is "
            f"{quote(copy.continuous)} sampled at {copy.step:g}"
        )
    if (wish := options.continuous) is not None:
        if against := reasons.get(not wish):
            options.remarks.warnings.append(f"--{_WORDS[wish]} is obeyed, although {against}.")
        return wish
    if len(reasons) > 1:
        raise _conflict_error(list(marks))
    options.remarks.notes.extend(f"{reason}." for reason in reasons.values())
    return next(iter(reasons), None)


def _assign_sample_times(
    roles: dict[str, Field],
    rows: list[Row],
    copy: SampledPair | None,
    continuous: bool | None,
    options: Options,
) -> list[str]:
    """Give each row the file's step, unless an option does. Return the variables left unused."""
    columns = {
        roles[key].path: steps
        for key in SAMPLE_TIMES
        if key in roles and (steps := _steps_of(roles[key].value, len(rows))) and _positive(steps)
    }
    if options.dt is not None:
        others = [path for path in columns if not is_close(_positive(columns[path]), options.dt)]
        options.remarks.notes.extend(f"--dt overrules {quote(path)}." for path in others)
        if copy and not continuous and not is_close(copy.step, options.dt):
            options.remarks.warnings.append(
                f"--dt is only recorded: {quote(copy.sampled)} was sampled at {copy.step:g}."
            )
        return []
    used = columns
    spelt_exactly = {path for path in columns if path.rpartition(".")[2] in SAMPLE_TIMES}
    # A copy fixes the step of a sampled A. For a continuous one it may be stale, so Ts comes first.
    if copy and not (continuous and spelt_exactly):
        used = {path: steps for path, steps in columns.items() if copy.step in steps}
        used = used or {copy.source: [copy.step] * len(rows)}
    # Beside Ts or dt, a ts is likelier a settling time.
    used = {path: used[path] for path in used if path in spelt_exactly} or used
    for steps in used.values():
        for row, step in zip(rows, steps, strict=True):
            if step and step > 0 and not is_close(row.setdefault("dt", step), step):
                first, second = map(quote, used)
                raise FileFormatError(
                    f"{first} is {row['dt']:g} but {second} is {step:g}. Say which is the sample "
                    "time, with --dt STEP."
                )
    if used:
        options.remarks.notes.append(
            f"The sample time is from {listing(list(used))}: --dt overrules it."
        )
    return [path for path in columns if path not in used]


def _time_words(value: Any, n_tasks: int) -> list[str] | None:
    """The words in a variable called time, if each is "continuous" or "discrete"."""
    items = [item for item in listed(value) if not is_absent(item)]
    words = [item.strip().lower() for item in items if isinstance(item, str)]
    fits = len(listed(value)) in (1, n_tasks) and len(words) == len(items)
    return words if words and fits and set(words) <= set(_WORDS.values()) else None


def _steps_of(value: Any, n_tasks: int) -> Steps | None:
    """Each task's sample time, if the value holds one for all or one for each; otherwise None."""
    loose = isinstance(value, np.ndarray)
    if (value.size if loose else len(listed(value))) not in (1, n_tasks):
        return None
    steps: Steps = []
    for item in value.reshape(-1, 1, order="F") if loose else listed(value):
        if is_absent(item):
            steps.append(None)
            continue
        if not isinstance(item, np.ndarray) or item.size != 1 or item.dtype.kind == "c":
            return None
        steps.append(-1.0 if item.item() is True else float(item.item()))
        if not (steps[-1] == -1 or 0 <= item.item() < np.inf):
            return None
    if loose and 0 in steps and any(steps):  # times from 0 on, as many as there are tasks
        return None
    return steps * (n_tasks // len(steps))


def _positive(steps: Steps) -> list[float]:
    return [step for step in steps if step and step > 0]


def _conflict_error(paths: list[str]) -> FileFormatError:
    return FileFormatError(
        f"The file marks time as both continuous and discrete, in {listing(paths)}. Make the "
        "marks agree."
    )
