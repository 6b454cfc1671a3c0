"""Reading gain files: the matrix K of u = −Kx or u = −Ky, and the controller that it is part of."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import warnings
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.matrices import real_array, shape_text
from bisimlqr._support.text import counted, listing, printable, quote
from bisimlqr.analysis.wording import gain_rows, signals
from bisimlqr.controller.controller import Controller, Origin
from bisimlqr.controller.feedforward import Feedforward
from bisimlqr.controller.gains import Groups
from bisimlqr.controller.grid import Grid
from bisimlqr.controller.law import Tables
from bisimlqr.errors import BisimLQRWarning, FileFormatError, InvalidTaskError
from bisimlqr.files.fleets.document import check_version
from bisimlqr.files.fleets.records import delays_in, structure_from
from bisimlqr.files.formats import limits
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.formats.delimited import is_number, read_grid
from bisimlqr.files.formats.keys import spelling
from bisimlqr.files.formats.mat import read_mat
from bisimlqr.files.formats.npy import read_npy
from bisimlqr.files.formats.source import extension, naming_file
from bisimlqr.files.formats.text import parse_json, read_text
from bisimlqr.files.formats.variables import listed, numbers
from bisimlqr.files.results.documents import fleet_from
from bisimlqr.files.results.fields import Fields
from bisimlqr.files.results.partitions import groups_from
from bisimlqr.plants.stacks import SIGNALS
from bisimlqr.structure.signals import common_names
from bisimlqr.structure.structure import Structure
from bisimlqr.structure.wiring import plant_names
from bisimlqr.tasks.matching import check_columns, dt_warnings
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

FORMATS = (".mat", ".npy", ".csv", ".json")
_PRINTED_ROW = re.compile(r"(K\d+|[^=]+=[-+.e\d]+) ")  # a term or a breakpoint, and then an input


class SavedGain(NamedTuple):
    """A gain, and what its file says of the fleet that it was made for."""

    K: Array
    dt: float | None = None
    state_names: Sequence[str] = ()
    input_names: Sequence[str] = ()
    output_names: Sequence[str] = ()
    controller: Controller | None = None  # if the file records a structure
    labels: Index | None = None  # with these, K is a stack of the groups' gains
    names: Sequence[str] = ()

    @property
    def gain(self) -> Array | Groups:
        return self.K if self.labels is None else Groups(self.labels, self.K)


def load_gain(path: PathLike, *, tasks: Tasks | None = None) -> Array:
    """Read a gain, in the shape that the file gives it. It is never transposed.

    These are bare numbers. If the gain has sensors, integrators, a delay or a schedule, and is to
    serve plain plants, use `load_controller`.

    Parameters
    ----------
    path : str or path
        A ``.mat`` file with a variable ``K``, a ``.npy`` file, a ``.csv`` file with one line for
        each input, or a ``.json`` file with a top-level key ``gain``, such as a saved analysis.
        Several gains come as a stack, with the groups or the tasks on the first axis.
    tasks : TaskSet or list of Task, optional
        The fleet that it is to serve, to be compared with any sample time and names in the file.

    Raises
    ------
    FileFormatError, InvalidTaskError
        Naming the file, if it cannot be read, holds no finite real matrix, or has the signals of
        `tasks` in another order.

    Warns
    -----
    BisimLQRWarning
        If the gain was found at another sample time than that of `tasks`.
    """
    saved = read_gain_file(path, structure=tasks is not None)
    if tasks is not None:
        tasks = as_task_set(tasks)
        with naming_file(path):
            warned = _check_wiring(saved.controller, tasks)
        for warning in warned + mismatch_warnings(saved, tasks, path):
            warnings.warn(warning, BisimLQRWarning, stacklevel=2)
    return saved.K


def load_controller(path: PathLike) -> Controller:
    """Read the controller in a gain file or in a saved analysis, partition or proof.

    Raises
    ------
    FileFormatError
        If the file holds bare numbers, as a ``.csv`` or ``.npy`` file does.

    Examples
    --------
    >>> plants = bl.sample("pendulum", 4, rng=0)
    >>> bl.save_gain(bl.analyze(plants.with_delay(1)).controller, "gain.json")
    >>> bl.load_controller("gain.json")
    <Controller from 'x1' and 'x2' to 'u1', with 1 state>
    """
    if (controller := read_gain_file(path).controller) is None:
        with naming_file(path):
            raise FileFormatError(
                "It holds a gain, but no record of how that is wired. Read it with load_gain, and "
                "pass it to the method controller of the fleet that it was made for."
            )
    return controller


def read_gain_file(path: PathLike, *, structure: bool = True) -> SavedGain:
    """A gain with all that its file says; without `structure`, with no controller."""
    with naming_file(path):
        suffix = extension(path, FORMATS)
        if suffix == ".npy":
            return SavedGain(gain_matrix(numbers("The gain", read_npy(path)), most=3))
        if suffix == ".csv":
            return gain_in_text(read_text(path)[0])
        saved, about = _from_json(path) if suffix == ".json" else _from_mat(path)
        return _with_description(saved, about) if structure else saved


def gain_in_text(text: str) -> SavedGain:
    """The gain in a CSV file or in a printed schedule, with any labels of its rows and columns."""
    rows: dict[str, list[str]] = {}
    columns: list[str] = []
    lines = [re.split(r"\s{2,}", line.strip()) for line in text.splitlines()]
    for above, (label, *cells) in itertools.pairwise([[], *lines]):
        if cells and _PRINTED_ROW.match(label) and all(map(is_number, cells)):
            if label == next(
                iter(rows), label
            ):  # a wide gain is printed in parts, each with a head
                columns += above
            rows.setdefault(label, []).extend(cells)
    if rows:
        table = [["", *columns], *([label, *cells] for label, cells in rows.items())]
        text = "\n".join(map("\t".join, table))
    grid = read_grid(text)
    return SavedGain(gain_matrix(grid.values), None, (), grid.rows, grid.columns)


def controller_in(document: dict[str, Any], gain: Array) -> Controller | None:
    """What `load_controller` makes of a JSON document with this gain."""
    return _with_description(SavedGain(gain), document).controller


def _from_json(path: PathLike) -> tuple[SavedGain, dict[str, Any]]:
    content = parse_json(read_text(path, max_bytes=limits.ANALYSIS_BYTES)[0])
    if isinstance(content, dict) and "labels" in content and "gain" not in content:
        labels, K = groups_from(Fields(content))
        return SavedGain(K, labels=labels, names=_task_names(content)), content
    return SavedGain(gain_matrix(_entry(content, "gain", "top-level key"), most=3)), content


def _from_mat(path: PathLike) -> tuple[SavedGain, dict[str, Any]]:
    """The gain, and the other variables as a JSON file has them. MATLAB's groups count from 1."""
    variables = read_mat(path)
    K = gain_matrix(numbers("K", _entry(variables, "K", "variable")), most=3)
    saved = SavedGain(np.moveaxis(K, -1, 0) if K.ndim == 3 else K)
    if {"group", "task_names"} <= variables.keys():
        labels = numbers("group", variables["group"]).ravel() - 1
        pages = np.moveaxis(np.atleast_3d(K), -1, 0)
        groups = groups_from(Fields({"labels": labels.tolist(), "gains": pages.tolist()}))
        saved = SavedGain(groups.gains, labels=groups.labels, names=_task_names(variables))
    about = {key: variables[key] for key in SIGNALS if key in variables}
    if isinstance(Ts := variables.get("Ts"), np.ndarray) and Ts.size == 1:
        about["dt"] = Ts.item()
    if len(about) > len(SIGNALS) and np.shape(saved.K)[-2:] == _shape(about):  # as we write it
        about["shaped"] = []
    for key in ("shaped", "details"):
        if isinstance(variables.get(key), str):
            about[key] = parse_json(variables[key])
    return saved, about


def _shape(about: dict[str, Any]) -> tuple[int, int]:
    return len(listed(about["input_names"])), len(listed(about["output_names"]))


def _task_names(content: dict[str, Any]) -> list[str]:
    return [
        printable(str(name)) for name in listed(content.get("task_names", content.get("names")))
    ]


def _with_description(saved: SavedGain, about: dict[str, Any]) -> SavedGain:
    """The gain with its sample time, its signals' names and its controller."""
    check_version(about.get("format_version", 1))
    if isinstance(about.get("tasks"), dict) and "task_notes" in about:  # a result, with its fleet
        controller = fleet_from(Fields(about)).controller(saved.gain)
        tasks = tuple(map(printable, controller._origin.task_names))
        return saved._replace(controller=controller, names=tasks)
    names: dict[str, Any] = {
        key: tuple(name for name in listed(about.get(key)) if isinstance(name, str))
        for key in SIGNALS
    }
    dt: Any = about.get("dt")
    saved = saved._replace(dt=dt if type(dt) in (int, float) and 0 < dt < 1e50 else None, **names)
    if "shaped" not in about or not (about["shaped"] or all(names.values())):
        return saved
    return saved._replace(controller=_controller(saved, about["shaped"], about.get("details")))


def _controller(saved: SavedGain, record: Any, details: Any) -> Controller:
    states, inputs, outputs = (tuple(getattr(saved, key)) for key in SIGNALS)
    gains = np.atleast_2d(saved.K)[None] if saved.labels is None else saved.K
    if gains.shape[1:] != (len(inputs), len(outputs)):
        raise FileFormatError(
            f"The gain is {shape_text(saved.K)}, but the file names {len(inputs)} inputs and "
            f"{len(outputs)} outputs."
        )
    structure = structure_from(record, len(states), len(inputs), len(outputs))
    names = plant_names(structure, states, outputs, inputs)
    details = details if isinstance(details, dict) else {}
    indices = details.get("output_states")
    if not isinstance(indices, list) or len(indices) != len(names.output):
        indices = [
            names.state.index(name) if name in names.state else None for name in names.output
        ]
    structure = attrs.evolve(structure, output_states=tuple(indices))
    one_dt, tables = details.get("one_dt") is not False, _tables(details, structure, gains)
    origin = Origin(tuple(saved.names), delays_in(record), one_dt, tables=tables)
    return Controller(gains.copy(), saved.labels, saved.dt, structure, names, origin)


def _tables(details: dict[str, Any], structure: Structure, gains: Array) -> Tables:
    """The feedforward and the anti-windup gains, wherever the structure needs them."""
    groups, m = len(gains), gains.shape[1] - structure.order
    grid = _grid(details["grid"], structure) if "grid" in details else None
    t, rows = len(structure.tracked), len(structure.sensors) + m
    pages = groups, grid.size if grid else structure.n_terms
    shapes = {
        "feedforward": (*pages, rows, t),
        "travel": (*pages, rows, t),
        "operating_point": (*pages, rows + t),
    }
    needed = {"feedforward"} if t else {"operating_point"} if grid else set()
    found = {
        key: _table(details, key, [shape])
        for key, shape in shapes.items()
        if key in {*needed, *details}
    }
    tables = Tables(Feedforward(**found, grid=grid))
    if None in structure.stated_weights:
        weights = _table(details, "set_point_weights", [(groups, len(structure.tracked))])
        tables = tables._replace(set_point_weights=weights)
    if states := structure.anti_windup_states:
        d = len(structure.schedule.names) if structure.schedule and structure.n_terms > 1 else 0
        cells = [(groups, 3 ** (k * d), len(states), m) for k in range(7)]
        tables = tables._replace(anti_windup=_table(details, "anti_windup", cells))
    if details.get("gain_checksum", checksum(gains)) != checksum(gains):
        warnings.warn(
            "The gain was changed after it was saved, so the set points' weights are designed "
            "again on the plants. Without plants they are 1.",
            BisimLQRWarning,
            stacklevel=2,
        )
        return tables._replace(set_point_weights=None)
    return tables


def checksum(gains: Array) -> int:
    """A number by which a file tells whether its weights were designed for the gain in it."""
    return zlib.crc32((gains + 0.0).astype("<f8").tobytes())


def _grid(given: Any, structure: Structure) -> Grid:
    """The grid of the feedforward, whose first variables are the schedule's."""
    with contextlib.suppress(LookupError, TypeError, ValueError):
        axes = tuple(tuple(real_array("axes", axis).tolist()) for axis in given["axes"])
        grid = Grid(tuple(map(str, given["names"])), axes, tuple(given["set_points"]))
        first = structure.schedule.names if structure.schedule else ()
        if (
            len(grid.names) == len(axes) == len(grid.set_points) >= len(first)
            and all(len(axis) > 1 and min(np.diff(axis)) >= 0 for axis in axes)
            and all(
                j is None or (type(j) is int and 0 <= j < len(structure.tracked))
                for j in grid.set_points
            )
        ):
            return grid
    raise FileFormatError("details has a grid that does not suit this controller. Save it again.")


def _table(details: dict[str, Any], key: str, shapes: Sequence[tuple[int, ...]]) -> Array:
    if key not in details or (table := real_array(key, details[key])).shape not in shapes:
        raise FileFormatError(f"details lacks the {key} that this controller needs. Save it again.")
    return table


def _check_wiring(controller: Controller | None, tasks: TaskSet) -> list[str]:
    """Bare numbers serve only a fleet that is shaped as theirs was, or that has its own C."""
    if controller is None:
        return []
    made, used = controller._structure, tasks._structure
    if made.delay not in (0, used.delay) and used.n_memory:
        raise InvalidTaskError(
            f"The gain was made for a delay of {counted(made.delay, 'step')}, and the fleet has "
            f"{used.delay}. load_controller gives a controller that can be tried at any delay."
        )
    if made.schedule and used.schedule and (made.schedule.breakpoints or used.schedule.breakpoints):
        return check_columns(controller, tasks)
    if made.schedule and used.schedule and made.schedule.ranges != used.schedule.ranges:
        theirs, ours = (list(map(list, one.ranges)) for one in (made.schedule, used.schedule))
        raise InvalidTaskError(
            f"The gain's schedule is scaled to the ranges {theirs}, and the fleet's to {ours}. "
            "Pass the gain's to scheduled(ranges=), or use load_controller."
        )
    if _is_rewired(made):
        # A fleet with its own C may have the controller's memory among its states.
        comparable = _is_rewired(used) or not tasks.restricted
    else:  # a plain gain of another width is a start from which to build one
        comparable = controller.gains.shape[-1] == tasks.n_outputs - len(used.queue)
    return check_columns(controller, tasks) if comparable else []


def _is_rewired(structure: Structure) -> bool:
    """Whether a gain's columns are other than the plant's outputs."""
    return bool(structure.measured or structure.n_memory or structure.n_terms > 1)


def mismatch_warnings(saved: SavedGain, tasks: TaskSet, path: PathLike) -> list[str]:
    """Warn if the gain was found at another sample time. Signals in another order are an error."""
    if made := saved.controller:
        names: dict[str, Any] = made._names.of_gain(made._structure)
        saved = saved._replace(dt=made.dt, **names)
    seen = saved.output_names or saved.state_names  # which may be of more than the gain sees
    with naming_file(path):
        pairs = [
            ("output" if tasks.restricted else "state", tasks.output_names, tuple(seen)),
            ("input", tasks.input_names, tuple(saved.input_names)),
        ]
        if tasks.schedule and len(saved.input_names) > tasks.n_inputs:  # it is given as printed
            _require_printed_rows(tuple(saved.input_names), tasks)
            pairs.append(("signal", signals(tasks), tuple(seen)[-len(signals(tasks)) :]))
        for kind, ours, theirs in pairs:
            if len(ours) == len(theirs):
                common_names(kind, [ours, theirs], ["the fleet", "the gain"])
    return dt_warnings(tasks, saved.dt, quote(os.fspath(path)))


def _require_printed_rows(labels: Sequence[str], tasks: TaskSet) -> None:
    """Refuse a row that is labelled as that of another breakpoint, term or input."""
    for ours, theirs in zip(gain_rows(tasks, np.zeros(tasks.mask.shape))[0], labels, strict=False):
        if _PRINTED_ROW.match(theirs) and theirs != ours and "..." not in theirs:
            raise InvalidTaskError(
                f"The gain has the row {quote(theirs)}, where the schedule has {quote(ours)}."
            )


def _entry(content: Any, key: str, kind: str) -> Any:
    words = list(content) if isinstance(content, dict) else []
    matches = [key] if key in words else [word for word in words if spelling(word, [key])]
    if len(matches) != 1:
        found = f", only {listing(words)}" if words else ""
        raise FileFormatError(f"There is no {kind} {key}{found}. Save the gain under that name.")
    return content[matches[0]]


def gain_matrix(value: Any, most: int = 2) -> Array:
    """Numbers on at most two axes, or on three for a stack of gains."""
    K = real_array("The gain", value)
    if K.ndim > most:
        raise InvalidTaskError(f"The gain must be one matrix, but is {shape_text(K)}.")
    return K
