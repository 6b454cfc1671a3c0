"""What a workspace says about its time base.

As in MATLAB and python-control, a step of 0 marks continuous time, and -1 or True discrete time.
A positive step marks neither, since scripts keep one beside continuous matrices too. Scripts also
use these names for other things, so what cannot be a time base is ignored, and an option wins.
"""

from typing import Any

import numpy as np

from bisimlqr._support.text import listing, quote
from bisimlqr.errors import FileFormatError
from bisimlqr.files.fleets.options import Options, Row, is_close
from bisimlqr.files.fleets.sampled_pairs import Proof
from bisimlqr.files.fleets.scopes import Field
from bisimlqr.files.formats.variables import is_absent, listed

STEPS = ("Ts", "dt")
_WORDS = {True: "continuous", False: "discrete"}
Steps = list[float | None]


def stated_time(Ts: Field, rows: list[Row]) -> bool:
    """Whether systems, or the tasks of a file that `save` wrote, are continuous. This is sure."""
    steps = steps_of(Ts.value, len(rows))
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


def marked_time(found: dict[str, Field], n_tasks: int) -> dict[str, bool]:
    """Each variable that marks time as continuous (True) or as discrete."""
    marks = {}
    for key in (key for key in ("time", *STEPS) if key in found):
        field, said = found[key], set()
        if key == "time":
            said = {word == "continuous" for word in time_words(field.value, n_tasks) or ()}
        elif steps := steps_of(field.value, n_tasks):
            said = {step == 0 for step in steps if step is not None and (step <= 0 or 0 in steps)}
        if len(said) > 1:
            raise _both_ways([field.path])
        if said:
            marks[field.path] = said.pop()
    return marks


def time_base(marks: dict[str, bool], proof: Proof | None, A: str, options: Options) -> bool | None:
    """Whether time is continuous, with a note on how that is known; None if it is not."""
    reasons = {said: f"{quote(path)} marks time as {_WORDS[said]}" for path, said in marks.items()}
    if proof and not reasons:
        said = proof.continuous == A
        reasons[said] = (
            f"{quote(A)} is {_WORDS[said]}, since {quote(proof.sampled)} is "
            f"{quote(proof.continuous)} sampled at {proof.step:g}"
        )
    if (wish := options.continuous) is not None:
        if against := reasons.get(not wish):
            options.remarks.warnings.append(f"--{_WORDS[wish]} is obeyed, although {against}.")
        return wish
    if len(reasons) > 1:
        raise _both_ways(list(marks))
    options.remarks.notes.extend(f"{reason}." for reason in reasons.values())
    return next(iter(reasons), None)


def give_steps(
    found: dict[str, Field],
    rows: list[Row],
    proof: Proof | None,
    continuous: bool | None,
    options: Options,
) -> list[str]:
    """Give each row the file's step, unless an option does. Return the variables left unused."""
    columns = {
        found[key].path: steps
        for key in STEPS
        if key in found and (steps := steps_of(found[key].value, len(rows))) and _positive(steps)
    }
    if options.dt is not None:
        others = [path for path in columns if not is_close(_positive(columns[path]), options.dt)]
        options.remarks.notes.extend(f"--dt overrules {quote(path)}." for path in others)
        if proof and not continuous and not is_close(proof.step, options.dt):
            options.remarks.warnings.append(
                f"--dt is only recorded: {quote(proof.sampled)} was sampled at {proof.step:g}."
            )
        return []
    used = columns
    # A copy fixes the step of a sampled A. For a continuous one it may be stale, so Ts comes first.
    if proof and not (continuous and any(path.rpartition(".")[2] in STEPS for path in columns)):
        used = {path: steps for path, steps in columns.items() if proof.step in steps}
        used = used or {proof.source: [proof.step] * len(rows)}
    # Beside Ts or dt, a ts is likelier a settling time.
    used = {path: used[path] for path in used if path.rpartition(".")[2] in STEPS} or used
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


def time_words(value: Any, n_tasks: int) -> list[str] | None:
    """What a variable called time says, if it can be a time base."""
    items = [item for item in listed(value) if not is_absent(item)]
    words = [item.strip().lower() for item in items if isinstance(item, str)]
    fits = len(listed(value)) in (1, n_tasks) and len(words) == len(items)
    return words if words and fits and set(words) <= set(_WORDS.values()) else None


def steps_of(value: Any, n_tasks: int) -> Steps | None:
    """One step a task, if the value can be a time base: one for all, or one for each."""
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


def _both_ways(paths: list[str]) -> FileFormatError:
    return FileFormatError(
        f"The file marks time as both continuous and discrete, in {listing(paths)}. Make the "
        "marks agree."
    )
