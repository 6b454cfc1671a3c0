"""From the variables of a .mat or .npz file to a fleet."""

import re
from typing import Any

from bisimlqr._support.matrices import real_array
from bisimlqr._support.text import listing, quote
from bisimlqr.errors import FileFormatError, InvalidOptionError, InvalidTaskError
from bisimlqr.files.fleets.delays import read_delays
from bisimlqr.files.fleets.document import check_version, plant_options, restore_structure
from bisimlqr.files.fleets.operating_points import with_operating_points
from bisimlqr.files.fleets.options import WEIGHTS, Options, Row, wanted_variables
from bisimlqr.files.fleets.other_variables import (
    find_roles,
    give_signal_names,
    give_trims,
    numbers_of_tasks,
    remark_on_weights,
    warn_of_unused,
)
from bisimlqr.files.fleets.plant_variables import Candidate, choose, unread_systems
from bisimlqr.files.fleets.plants import tasks_from_matrices
from bisimlqr.files.fleets.sampled_pairs import SampledPairs
from bisimlqr.files.fleets.scopes import Field, Scope
from bisimlqr.files.fleets.task_axes import ARRAYS, split_tasks
from bisimlqr.files.fleets.time_base import read_time_base
from bisimlqr.files.formats.text import parse_json
from bisimlqr.files.formats.variables import Unread, Variables, is_absent, listed, numbers
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.tasks.task_set import TaskSet, default_name


def tasks_from_variables(variables: Variables, options: Options, usual_axis: str) -> TaskSet:
    """The fleet in a workspace. What was assumed or passed over goes to the options' remarks."""
    top, given, content = Scope(variables), options, None
    if saved := "format_version" in variables:
        stated = numbers("format_version", variables["format_version"])
        check_version(version := real_array("format_version", stated).squeeze().tolist())
    if saved and "shaped" in variables:  # which `save` writes as one string of JSON
        content = parse_json(text) if isinstance(text := variables["shaped"], str) else None
        content = content if isinstance(content, dict) else {}
        options = plant_options(content.get("steps"), options)
    copies = SampledPairs(top.walk(), options.dt)
    pair = choose(top, options, copies)
    roles = find_roles(pair, options, saved=saved)
    matrices = {key: _matrix(roles, key, options) for key in ARRAYS if key in roles}
    rows = split_tasks(matrices, options, usual_axis, saved=saved)
    remark_on_weights(roles, matrices, options, saved=saved)
    _give_names(rows, roles)
    give_signal_names(rows, roles)
    _give_numbers(rows, roles, pair, options)
    continuous = read_time_base(rows, roles, copies, options, saved=saved)
    if pair.A.scope.is_system:
        _give_timing(rows, pair.A.scope)
    for scope in (one for one in pair.A.scope.chain() if "operating_point" in one.table):
        if give_trims(rows, field := Field(scope, "operating_point")):
            roles["operating_point"] = field
    rows = _without_holes(rows, options)
    mentioned = warn_of_unused(pair, roles, rows[0], options)
    description = " ".join(listed(roles["description"].value)) if "description" in roles else ""
    try:
        tasks = tasks_from_matrices(rows, continuous, options, description)
    except InvalidTaskError as error:
        weight = re.search(r"(?:^|': )(Q|R|sigma0) (?:has|must)", str(error))
        if weight and getattr(options, weight[1]) is None:
            error.args = (
                f"{error} If the file's {weight[1]} is no weight, overrule it with --{weight[1]}.",
            )
        raise
    if pair.A.scope.is_system:
        options.remarks.delays.extend(read_delays(rows, tasks, bool(continuous), options))
        options.remarks.time_units.update(row["time_unit"] for row in rows)
    if "operating_point" in roles:
        cut = options.states is not None or options.inputs is not None
        tasks = with_operating_points(tasks, [row["operating_point"] for row in rows], cut=cut)
    if saved:
        mentioned.add("description")  # which may be empty
    if content is not None:
        roles["shaped"], known = Field(top, "shaped"), listed(content.get("parameters"))
        if len(known) == len(tasks) and all(isinstance(one, dict) for one in known):
            tasks = replace_unchecked(tasks, _parameters=tuple(known))
        tasks = restore_structure(tasks, content.get("steps"), version, given)
    _note_ignored(pair, {field.path for field in roles.values()} | mentioned, options)
    return tasks


def _matrix(roles: dict[str, Field], key: str, options: Options) -> Any:
    """A matrix as the file gives it; None for a weight that an option overrules, whatever it is."""
    value = roles[key].value
    if key in WEIGHTS and getattr(options, key) is not None:
        return value if isinstance(value, list) and any(map(is_absent, value)) else None
    return value


def _give_names(rows: list[Row], roles: dict[str, Field]) -> None:
    for key in [key for key in ("names", "name") if key in roles]:
        names = listed(roles[key].value)
        if len(names) != len(rows):
            del roles[key]
            continue
        for row, name in zip(rows, names, strict=True):
            if isinstance(name, str) and name:
                row["name"] = name


def _give_numbers(
    rows: list[Row], roles: dict[str, Field], pair: Candidate, options: Options
) -> None:
    """Give each row its importance, and its values of the variables that a schedule wants."""
    if "importance" in roles:
        values = numbers_of_tasks(roles["importance"], rows)
        for row, value in zip(rows, values or (), strict=False):
            row["importance"] = value
        if not values:
            del roles["importance"]
    for path in wanted_variables(options):
        field = roles[f"schedule {path}"] = _schedule_variable(pair.A.scope, path, options)
        if not (values := numbers_of_tasks(field, rows)):
            raise FileFormatError(
                f"{quote(field.path)} must hold one number for each of the {len(rows):,} tasks, or "
                "for each step along one axis of their grid, whose length no other axis has."
            )
        for row, value in zip(rows, values, strict=True):
            row.setdefault("_parameters", {})[path] = value


def _schedule_variable(scope: Scope, path: str, options: Options) -> Field:
    """The variable in the systems' SamplingGrid, or else beside the plants or around them."""
    grids = listed(scope.table.get("SamplingGrid", []))
    if not any(isinstance(grid, Unread) for grid in grids):
        inner = scope.inner("SamplingGrid") if grids else None
        return (inner or scope).locate(path, "--schedule")
    unread = f"The SamplingGrid of {quote(scope.path)} could not be read"
    remedy = f"Save it as a struct too, by grid = sys.SamplingGrid, and use --schedule grid.{path}."
    try:
        field = scope.locate(path, "--schedule")
    except InvalidOptionError as error:
        raise InvalidOptionError(f"{unread}. {remedy} {error}") from error
    if "." not in path:
        options.remarks.warnings.append(
            f"{unread}, so the variable {quote(field.path)} is used. Is that another? {remedy}"
        )
    return field


def _give_timing(rows: list[Row], systems: Scope) -> None:
    """Give each row the delays and the unit of time of its system."""
    for key in "delays", "time_unit":
        for row, value in zip(rows, listed(systems.table[key]), strict=True):
            row[key] = value
    if any("Internal" in (row["delays"] or ()) for row in rows):
        raise FileFormatError(
            f"{quote(systems.path)} has internal delays, without which its matrices are not the "
            "plant. Replace them by states: pade(sys), or absorbDelay(c2d(sys, Ts))."
        )


def _without_holes(rows: list[Row], options: Options) -> list[Row]:
    """The rows that have an A or a B. A table of trims is empty where no trim was found."""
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
