"""The record ``shaped``, in which files hold a controller's structure.

It is a list of tables, each with the name of a method of `TaskSet` and that method's arguments.
Signals go by their indices among the lifted states, and outputs as ``"y1"``, ``"y2"`` and so on.

From format 4 on, the matrices beside the record are the plants'. Before, they were lifted already.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np

from bisimlqr._support.arrays import Index
from bisimlqr._support.checks import check_count
from bisimlqr._support.matrices import real_array, weight
from bisimlqr._support.text import quote
from bisimlqr.errors import BisimLQRError, BisimLQRWarning, FileFormatError
from bisimlqr.files.fleets.operating_points import operating_entries, restore_operating_points
from bisimlqr.plants.decoding import decode_plants, is_same, require_lifted
from bisimlqr.plants.lifting import (
    at_order,
    full_structure,
    relifted,
    shaped,
    with_noise_paths,
    with_outputs_of,
)
from bisimlqr.plants.stacks import parameters_of, replace_unchecked
from bisimlqr.registry import Component, name_of, options_of
from bisimlqr.structure import checks
from bisimlqr.structure.schedule import Schedule
from bisimlqr.structure.signals import default_names
from bisimlqr.structure.structure import Delay, Signal, Structure
from bisimlqr.tasks.requiring import SHEET_KEYWORDS, is_requirement, named_requirement
from bisimlqr.tasks.task_set import TaskSet

Record: TypeAlias = list[dict[str, Any]]
_OF_FORMAT_2 = {"with_limits", "measuring", "with_integrators", "with_delay", "scheduled", "masked"}
_ARGUMENTS = {
    "with_limits": {"states", "inputs"},
    "measuring": {"states"},
    "with_integrators": {"states", "Q"},
    "with_delay": {"steps", "memory"},
    "scheduled": {"values", "degree", "ranges", "hold", "breakpoints"},
    "masked": {"mask"},
    "with_noise": {"deviations"},
    "with_order": {"order"},
    "tracking": {"states", "rate", "weight"},
    "with_saturation": {"limits", "rate", "anti_windup"},
    "with_feedforward": {"names"},
    "requiring": {"name", "options"},
    "integral_cost": {"steps"},
    "noise": {"covariances"},
    "operating_points": {"values"},
    "equations": {"model"},
    "lifted": set(),  # marks a file of format 4 whose matrices are lifted
}


def record_of(structure: Structure, n_states: int, delays: Index | None = None) -> Record:
    """A structure in JSON's types, for plants with this many states."""

    def indices(signals: tuple[Signal, ...]) -> list[int | str]:
        firsts = {"state": 0, "memory": n_states}
        return [firsts[kind] + k if kind in firsts else f"y{k + 1}" for kind, k in signals]

    record: Record = []
    limits = {"states": structure.state_limits, "inputs": structure.input_limits}
    if given := {key: [x if x < math.inf else None for x in X] for key, X in limits.items() if X}:
        record.append({"method": "with_limits", **given})
    for block in structure.memory:
        if isinstance(block, Delay):
            steps = block.steps if delays is None else delays.tolist()
            longer = {} if np.max(steps) == block.steps else {"memory": block.steps}
            record.append({"method": "with_delay", "steps": steps, **longer})
        else:
            Q = list(map(list, block.Q))
            record.append({"method": "with_integrators", "states": indices(block.signals), "Q": Q})
    if structure.measured:  # which goes before the memory that it does not hide
        later = sum(start >= structure.n_hidden for start, _ in structure.blocks)
        entry = {"method": "measuring", "states": indices(structure.measured)}
        record.insert(len(record) - later, entry)
    if (schedule := structure.schedule) and schedule.breakpoints:
        axes = list(map(list, schedule.breakpoints))
        record.append({"method": "scheduled", "values": list(schedule.names), "breakpoints": axes})
    elif schedule:
        ends = list(map(list, schedule.ranges))
        keywords = {"values": list(schedule.names), "degree": schedule.degree, "ranges": ends}
        if schedule.hold:
            keywords["hold"] = True
        record.append({"method": "scheduled", **keywords})
    if structure.mask:
        rows = np.array(structure.mask, dtype=int).reshape(len(structure.mask), -1)
        record.append({"method": "masked", "mask": rows.tolist()})
    if structure.noise:
        record.append({"method": "with_noise", "deviations": list(structure.noise)})
    if structure.order:
        record.append({"method": "with_order", "order": structure.order})
    if structure.tracked:
        record.append({"method": "tracking", "states": indices(structure.tracked)})
        if any(weight != 1 for weight in structure.stated_weights):
            record[-1]["weight"] = ["auto" if x is None else x for x in structure.stated_weights]
        if min(structure.ramps) < math.inf:
            record[-1]["rate"] = [x if x < math.inf else None for x in structure.ramps]
    if structure.feedforward:
        record.append({"method": "with_feedforward", "names": list(structure.feedforward)})
    if structure.saturation:
        pairs = [[x if math.isfinite(x) else None for x in pair] for pair in structure.saturation]
        record.append({"method": "with_saturation", "limits": pairs})
        if structure.holds:
            record[-1]["anti_windup"] = "hold"
        if structure.input_rates:
            record[-1]["rate"] = [x if x < math.inf else None for x in structure.input_rates]
    for one in structure.requirements:
        record.append({"method": "requiring", "name": name_of(one), "options": options_of(one)})
    return record


def fleet_record(tasks: TaskSet, *, finished: bool = False) -> Record:
    """The record of a fleet's structure, and of what its saved matrices do not show.

    A `finished` fleet is part of a result and is not shaped further, so it may leave out more.
    """
    structure, steps = full_structure(tasks), tasks._cost_steps
    record = record_of(structure, tasks._layout.n_states, tasks._delays)
    noise = tasks._noise
    if steps is not None and (not finished or structure.integrated or noise is not None):
        record.append({"method": "integral_cost", "steps": steps.tolist()})
    if noise is not None and not structure.noise:
        record.append({"method": "noise", "covariances": noise.tolist()})
    return record + operating_entries(tasks)


def version_of(record: Record) -> int:
    """The oldest format that can hold a record."""
    if any(
        entry.keys() & {"weight", "anti_windup", "rate", "names", "breakpoints"} for entry in record
    ):
        return 4
    if any(entry["method"] in ("operating_points", "equations") for entry in record):
        return 4
    if any(str(entry.get("name")).replace("-", "_") in SHEET_KEYWORDS for entry in record):
        return 4
    newer = any(
        entry["method"] not in _OF_FORMAT_2
        or isinstance(entry.get("steps"), list)
        or "hold" in entry
        or any(isinstance(index, str) for index in entry.get("states", ()))
        for entry in record
    )
    return 3 if newer else 2 if record else 1


def structure_from(
    record: Any, n_states: int, n_inputs: int, n_outputs: int, *, sizes_count_order: bool = True
) -> Structure:
    """The structure in a record, given the sizes of the lifted matrices.

    A gain's sizes count the controller's own states, and those of saved tasks do not.
    """
    with _reading():
        order = checks.checked_order(_entry(record, "with_order").get("order", 0))
        own = order if sizes_count_order else 0
        m = check_count("m", n_inputs - own)
        n_memory, n_terms = _memory_and_terms(record, m)
        n = check_count("n", n_states - n_memory - own)
        p = max(n_outputs // n_terms - n_memory - own, 0)
        structure = _parse(record, n, m, p)
        if (len(structure.columns) - order + own) * structure.n_terms != n_outputs:
            raise ValueError(n_outputs)
        return structure


def _parse(record: Record, n: int, m: int, p: int) -> Structure:
    """The structure in a record, for plants with n states, m inputs and p outputs."""
    structure, methods = Structure(output_states=(None,) * p), [one["method"] for one in record]
    for k, entry in enumerate(record):
        # Only a mask of ones can have come before `measuring`, and its shape is out of date.
        if entry["method"] != "masked" or "measuring" not in methods[k:]:
            structure = attrs.evolve(structure, **_changes(structure, entry, n, m))
    order = checks.checked_order(_entry(record, "with_order").get("order", 0))
    return attrs.evolve(structure.with_whole_mask(), order=order)


def _memory_and_terms(record: Record, n_actuators: int) -> tuple[int, int]:
    """How many integrators and delayed inputs a record has, and how many terms its schedule."""
    n_memory, n_terms = 0, 1
    for entry in record:
        if entry["method"] == "with_delay":
            n_memory += n_actuators * _longest(entry)
        elif entry["method"] == "with_integrators":
            n_memory += len(entry["states"])
        elif entry["method"] == "scheduled":
            n_terms = _schedule(entry)._n_terms
    return n_memory, n_terms


def _schedule(entry: Any) -> Schedule:
    """The polynomial or the table that an entry records."""
    names = tuple(map(str, entry["values"]))
    if "breakpoints" not in entry:
        degree, hold = check_count("", entry["degree"], 0), entry.get("hold", False)
        return checks.checked_schedule(names, entry["ranges"], degree, 1, hold)
    if not names or entry.keys() & {"degree", "ranges", "hold"}:
        raise ValueError(entry)
    return checks.checked_table(names, entry["breakpoints"], 1)


def _changes(structure: Structure, entry: Any, n: int, m: int) -> dict[str, Any]:
    """The fields of the structure that one entry sets, for n states and m actuators."""

    def signals() -> tuple[Signal, ...]:
        known: dict[Any, Signal] = {k: Signal("state", k) for k in range(n)}
        known |= {n + k: Signal("memory", k) for k in range(structure.n_memory)}
        known |= {f"y{k + 1}": Signal("output", k) for k in range(len(structure.output_states))}
        return tuple(known[index] for index in entry["states"])

    if entry.keys() - {"method"} - _ARGUMENTS[entry["method"]]:
        raise ValueError(entry)
    match entry["method"]:
        case "with_limits":
            return {
                f"{kind}_limits": checks.checked_limits(kind, given, default_names(kind, size))
                for kind, size in (("state", n), ("input", m))
                if (given := entry.get(f"{kind}s")) is not None
            }
        case "measuring":
            return {"measured": signals(), "n_hidden": structure.n_memory}
        case "with_integrators":
            block = checks.checked_integrators(signals(), entry.get("Q", 1))
            return {"memory": (*structure.memory, block)}
        case "with_delay" if not structure.delay:
            return {"memory": (*structure.memory, Delay(_longest(entry), m))}
        case "scheduled":
            return {"schedule": _schedule(entry)}
        case "masked":
            return {"mask": checks.checked_mask(structure.with_whole_mask(), entry["mask"], m)}
        case "tracking" if all(signal.kind != "memory" for signal in signals()):
            # Format 3 knew only the weight 1 and the rule "reset". Both concern integrators alone.
            given = entry.get("weight", 1 if structure.integrated else "auto")
            names = default_names("state", len(signals()))
            weights = checks.checked_weights(given, signals(), names)
            ramps = checks.checked_rates("state", entry["rate"], names) if "rate" in entry else ()
            rates = tuple(zip(signals(), ramps, strict=False))
            return {"tracked": signals(), "set_point_weights": weights, "set_point_rates": rates}
        case "with_feedforward" if all(isinstance(name, str) for name in entry["names"]):
            return {"feedforward": tuple(entry["names"])}
        case "with_saturation":
            actuators = default_names("input", m)
            rule = entry.get("anti_windup", "reset" if structure.integrated else "hold")
            most = (
                checks.checked_rates("input", entry["rate"], actuators) if "rate" in entry else None
            )
            limits = checks.checked_saturation(entry["limits"], actuators, has_rate=bool(most))
            return {
                "saturation": limits,
                "input_rates": most,
                "anti_windup": checks.checked_rule(rule),
            }
        case "requiring":
            return {"requirements": (*structure.requirements, *_requirement(entry))}
        case "with_noise":
            deviations = real_array("noise", entry["deviations"])
            if deviations.ndim == 1 and deviations.min() >= 0:
                return {"noise": tuple(deviations.tolist())}
        case "integral_cost" | "noise" | "with_order" | "lifted" | "operating_points" | "equations":
            return {}
    raise ValueError(entry)


def _requirement(entry: Any) -> list[Component]:
    """The recorded requirement. Without its plugin, the rest of the file is still of use."""
    if is_requirement(name := str(entry["name"])):
        return [named_requirement(name, entry["options"])]
    warnings.warn(
        f"The requirement {quote(name)} is not installed, so it is neither met nor checked.",
        BisimLQRWarning,
        stacklevel=2,
    )
    return []


def _longest(entry: Any) -> int:
    """For how many steps the controller of a recorded delay remembers its inputs."""
    steps = entry["steps"]
    longest = int(checks.checked_delays(steps, np.size(steps)).max())
    return check_count("memory", entry.get("memory", longest), max(longest, 1))


def delays_in(record: Record) -> Index | None:
    """Each task's delay, if a checked record gives one for each."""
    steps = _entry(record, "with_delay").get("steps")
    return np.array(steps, dtype=np.intp) if isinstance(steps, list) else None


def with_record(tasks: TaskSet, record: Any, version: int, *, in_result: bool = False) -> TaskSet:
    """Saved tasks under their recorded structure.

    A result keeps whatever matrices it was found for, so that `verify` can judge them.
    """
    with _reading():
        lifted = version < 4 or bool(_entry(record, "lifted"))
        sizes = tasks.n_states, tasks.n_inputs, tasks.n_outputs
        structure = (
            structure_from(record, *sizes, sizes_count_order=False)
            if lifted
            else _parse(record, *sizes)
        )
        steps = _entry(record, "integral_cost").get("steps")
        steps, delays = real_array("steps", steps) if steps else None, delays_in(record)
        for each in steps, delays:
            if each is not None and (each.shape != (len(tasks),) or each.min() < 0):
                raise ValueError(each)
        # The saved matrices hold neither the noise nor the order, which are added last.
        static = attrs.evolve(structure, order=0, noise=None)
        tasks = replace_unchecked(tasks, _cost_steps=steps)
        if lifted:
            tasks = decode_plants(replace_unchecked(tasks, _structure=static, _delays=delays))
            tasks = replace_unchecked(
                tasks, _structure=with_outputs_of(tasks._plants, tasks._structure)
            )
            again = relifted(tasks._plants, with_outputs_of(tasks._plants, static), delays)
        else:
            tasks = shaped(tasks, static, delays)
    if lifted and not in_result:
        require_lifted(tasks)
    if version < 4 and not in_result:
        _require_recorded_weights(tasks, again)
    with _reading():
        if covariances := _entry(record, "noise").get("covariances"):
            size = len(tasks._structure.sensors)
            V = np.array([weight("noise", one, size, definite=False) for one in covariances])
            tasks = with_noise_paths(
                replace_unchecked(tasks, _noise=V.reshape(len(tasks), size, size))
            )
        if structure.noise:
            tasks = tasks.with_noise(structure.noise)
        if entry := _entry(record, "equations") or _entry(record, "operating_points"):
            tasks = restore_operating_points(tasks, entry)
    return at_order(tasks, structure.order)


def _require_recorded_weights(saved: TaskSet, recorded: TaskSet) -> None:
    """Refuse lifted weights that differ from the record's, since either may have been edited.

    Two kinds of difference come from overruling a whole weight before saving, and are kept: a
    multiple of I, and a weight where the record puts none.
    """
    for key in ("Q", "sigma0", "R") if recorded._structure.input_limits else ("Q", "sigma0"):
        X, Y = getattr(saved, key), getattr(recorded, key)
        overruled = (X == X[:, :1, :1] * np.eye(X.shape[1])).all() or X[Y == 0].any()
        if not (overruled or is_same(X, Y)):
            raise FileFormatError(
                f"{key} is not what the limits and the integrators' weights in shaped give. A file "
                "of this format holds both, so make them agree. Saved again, it holds each once."
            )


def scheduled_values(tasks: TaskSet) -> list[dict[str, float] | None]:
    """Each task's values of the scheduling variables."""
    if tasks._operating_points:  # which may follow any parameter
        return [one or None for one in parameters_of(tasks)]
    names = tasks.schedule.names if tasks.schedule else ()
    return [{name: one[name] for name in names} or None for one in parameters_of(tasks)]


def _entry(record: Record, method: str) -> dict[str, Any]:
    return next((entry for entry in record if entry["method"] == method), {})


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    """Turn whatever a damaged record causes into one error."""
    try:
        yield
    except (
        BisimLQRError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        OverflowError,
    ) as error:
        cause = f" {error}" if isinstance(error, BisimLQRError) else ""
        raise FileFormatError(
            "shaped is not a record of how these tasks were made. It is written by bl.save: to "
            f"shape a fleet, use keys such as integrate and schedule.{cause}"
        ) from error
