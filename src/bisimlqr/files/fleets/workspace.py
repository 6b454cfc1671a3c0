"""From the variables of a .mat or .npz file to a fleet."""

import re
from typing import Any

from bisimlqr._support.text import listing, quote
from bisimlqr.errors import FileFormatError, InvalidTaskError
from bisimlqr.files.fleets.candidates import Candidate, choose, unread_systems
from bisimlqr.files.fleets.document import check_version, restored
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row, wanted_variables
from bisimlqr.files.fleets.plants import look_continuous, tasks_from_matrices
from bisimlqr.files.fleets.sampled_pairs import SampledPairs
from bisimlqr.files.fleets.scopes import Field, Scope
from bisimlqr.files.fleets.task_axes import ARRAYS, split_tasks
from bisimlqr.files.fleets.time_base import (
    STEPS,
    give_steps,
    marked_time,
    stated_time,
    steps_of,
    time_base,
    time_words,
)
from bisimlqr.files.fleets.variable_roles import (
    gather,
    numbers_of_tasks,
    remark_on_weights,
    signal_names,
    warn_of_unused,
)
from bisimlqr.files.formats.text import parse_json
from bisimlqr.files.formats.variables import Variables, is_absent, listed, numbers
from bisimlqr.tasks.matrices import dynamics, real_array
from bisimlqr.tasks.stacks import replace_unchecked
from bisimlqr.tasks.task_set import TaskSet, default_name


def tasks_from_variables(variables: Variables, options: Options, usual_axis: str) -> TaskSet:
    """The fleet. What was assumed or passed over goes to the options' remarks."""
    top = Scope(variables)
    if saved := "format_version" in variables:
        version = real_array(
            "format_version", numbers("format_version", variables["format_version"])
        )
        check_version(version.squeeze().tolist())
    copies = SampledPairs(top.walk(), options.dt)
    pair = choose(top, options, copies)
    found = gather(pair, options, saved=saved)
    matrices = {key: _value(found, key, options) for key in ARRAYS if key in found}
    rows = split_tasks(matrices, options, usual_axis, certain=saved)
    remark_on_weights(found, matrices, options, saved=saved)
    _name(rows, found)
    signal_names(rows, found)
    _give_numbers(rows, found, pair, options)
    continuous = _time(rows, found, pair, copies, options, saved=saved)
    rows = _without_holes(rows, options)
    quiet = warn_of_unused(pair, found, rows[0], options)
    description = " ".join(listed(found["description"].value)) if "description" in found else ""
    try:
        tasks = tasks_from_matrices(rows, continuous, options, description)
    except InvalidTaskError as error:
        weight = re.search(r"(?:^|': )(Q|R|sigma0) (?:has|must)", str(error))
        if weight and getattr(options, weight[1]) is None:
            error.args = (
                f"{error} If the file's {weight[1]} is no weight, overrule it with --{weight[1]}.",
            )
        raise
    quiet |= {"description"} if saved else set()  # which may be empty
    if saved and "shaped" in variables:
        found["shaped"] = Field(top, "shaped")
        tasks = _restored(tasks, variables["shaped"], options)
    _note_ignored(pair, {field.path for field in found.values()} | quiet, options)
    return tasks


def _value(found: dict[str, Field], key: str, options: Options) -> Any:
    """None for a weight that an option overrules: it may be anything, and is not looked at."""
    value = found[key].value
    if key in WEIGHTS and getattr(options, key) is not None:
        return value if isinstance(value, list) and any(map(is_absent, value)) else None
    return value


def _name(rows: list[Row], found: dict[str, Field]) -> None:
    for key in [key for key in ("names", "name") if key in found]:
        names = listed(found[key].value)
        if len(names) != len(rows):
            del found[key]
            continue
        for row, name in zip(rows, names, strict=True):
            if isinstance(name, str) and name:
                row["name"] = name


def _give_numbers(
    rows: list[Row], found: dict[str, Field], pair: Candidate, options: Options
) -> None:
    """Each task's importance, and its values of the variables that a schedule wants."""
    if "importance" in found:
        values = numbers_of_tasks(found["importance"], rows)
        for row, value in zip(rows, values or (), strict=False):
            row["importance"] = value
        if not values:
            del found["importance"]
    scope = pair.A.scope
    if "SamplingGrid" in scope.table:
        scope = scope.inner("SamplingGrid") or scope
    for path in wanted_variables(options):
        field = found[f"schedule {path}"] = scope.locate(path, "--schedule")
        if not (values := numbers_of_tasks(field, rows)):
            raise FileFormatError(
                f"{quote(field.path)} must hold one number for each of the {len(rows):,} tasks, or "
                "for each step along one axis of their grid, whose length no other axis has."
            )
        for row, value in zip(rows, values, strict=True):
            row.setdefault("_parameters", {})[path] = value


def _restored(tasks: TaskSet, text: Any, options: Options) -> TaskSet:
    """`save` puts the record of a fleet's shaping into one string of JSON."""
    content = parse_json(text) if isinstance(text, str) else None
    content = content if isinstance(content, dict) else {}
    known = listed(content.get("parameters"))
    if len(known) == len(tasks) and all(isinstance(one, dict) for one in known):
        tasks = replace_unchecked(tasks, _parameters=tuple(known))
    return restored(tasks, content.get("steps"), options)


def _time(
    rows: list[Row],
    found: dict[str, Field],
    pair: Candidate,
    copies: SampledPairs,
    options: Options,
    *,
    saved: bool,
) -> bool | None:
    """Give each row its step, tell whether time is continuous, and drop what is no time base."""
    for key in [key for key in ("time", *STEPS) if key in found]:
        if not (time_words if key == "time" else steps_of)(found[key].value, len(rows)):
            word = found.pop(key).value
            if (
                key == "time"
                and isinstance(word, str)
                and word.strip().lower()[:4] in ("cont", "disc")
            ):
                raise FileFormatError(
                    f"time must be 'continuous' or 'discrete', not {quote(word)}."
                )
    proof = None
    if pair.A.scope.is_system:
        continuous: bool | None = stated_time(Field(pair.A.scope, "Ts"), rows)
        if not continuous and all("dt" in row for row in rows):
            for key in STEPS:
                found.pop(key, None)
            return False
    elif saved and "Ts" in found and list(marked_time(found, len(rows)).values())[:1] == [False]:
        return stated_time(found["Ts"], rows)
    else:
        proof, marks = copies.about(pair.A), marked_time(found, len(rows))
        # ss(A, B, C, D) is continuous by default, whatever A is, so it only confirms a suspicion.
        if "twin" in found and not marks and not proof:
            Ts = found["twin"].scope.table["Ts"]
            step = (steps_of(Ts, len(rows)) or [None])[0]
            if step or (
                step == 0 and look_continuous([dynamics(row["A"], row["B"])[0] for row in rows])
            ):
                marks = {found["twin"].scope.path: step == 0}
            if step and step > 0:
                found["Ts"] = Field(found["twin"].scope, "Ts")
        continuous = time_base(marks, proof, pair.A.path, options)
    unused = give_steps(found, rows, proof, continuous, options)
    for key in [key for key in STEPS if key in found and found[key].path in unused]:
        del found[key]
    if proof:  # its variables have served, too
        found |= {f"proof {field.path}": field for field in copies.fields if field.path in proof}
    return continuous


def _without_holes(rows: list[Row], options: Options) -> list[Row]:
    """A table of trims is empty wherever no trim was found."""
    holes = [k for k, row in enumerate(rows) if "A" not in row and "B" not in row]
    if not holes or len(holes) == len(rows):
        return rows
    for k, row in enumerate(rows):
        row.setdefault("name", default_name(k))
    names = listing([rows[k]["name"] for k in holes])
    options.remarks.warnings.append(f"Left out, since their A and B are empty: {names}.")
    return [row for row in rows if "A" in row or "B" in row]


def _note_ignored(pair: Candidate, used: set[str], options: Options) -> None:
    chain = pair.A.scope.chain()
    systems = dict.fromkeys(name for name, _, _ in unread_systems(chain[0]))
    if systems:
        options.remarks.notes.append(f"The systems in {listing(list(systems))} cannot be read.")
    used = used | systems.keys() | {"format_version"}
    used |= {path.rsplit(".", k)[0] for path in used for k in range(path.count(".") + 1)}
    ignored = [scope.name(key) for scope in chain if not scope.is_system for key in scope.table]
    if ignored := [path for path in ignored if path not in used]:
        # A long list is cut short, so what might have been meant for the fleet comes first.
        meant = re.compile(r"(?i)(.*\.)?([abqr]|[qr]_.*|sigma0|ts|dt|time|names?)")
        ignored.sort(key=lambda path: not meant.fullmatch(path))
        options.remarks.notes.append(f"Ignored variables: {listing(ignored)}.")
