"""The phrases that describe a fleet and its control law, which all results share."""

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import format_rounded_down, gain_lines, number
from bisimlqr._support.text import counted, shorten_apart
from bisimlqr.analysis.dynamics import LAW, controller_matrices, dynamics_lines
from bisimlqr.controller.controller import Controller
from bisimlqr.plants.lifting import full_structure
from bisimlqr.plants.stacks import given_names
from bisimlqr.responses.behaviour import phase_margins
from bisimlqr.structure.structure import Signal, Structure
from bisimlqr.tasks.task_set import TaskSet


def fleet_text(tasks: TaskSet) -> str:
    """Such as ``all 6 tasks``."""
    return {1: "the task", 2: "both tasks"}.get(len(tasks), f"all {len(tasks):,} tasks")


def behaviour_line(tasks: TaskSet, damping: Array, disk_margins: Array) -> list[str]:
    """The least damping and the least margin of the stable tasks, if there are any."""
    if not len(stable := np.flatnonzero(damping > 0)):
        return []
    weakest = [stable[X[stable].argmin()] for X in (damping, disk_margins)]
    labels = shorten_apart(tasks.names, 80 if named_by_values(tasks) else 24)
    first, second = (f"'{labels[k]}'" for k in weakest)
    among = "" if len(stable) == len(tasks) else " of a stable task"
    return [
        f"Least damping{among}: {number(damping[weakest[0]], 2)} ({first}). Least phase margin: "
        f"{format_rounded_down(phase_margins(disk_margins)[weakest[1]])} degrees ({second})."
    ]


def named_by_values(tasks: TaskSet) -> bool:
    """Whether the names list parameters, as ``m=1, l=2`` does, and so cannot be shortened."""
    return all(", " in name and name.count("=") > 1 for name in tasks.names)


def size_text(tasks: TaskSet) -> str:
    """The plant, then the controller's memory: ``4 states, 1 input, 3 outputs, 1 integrator``."""
    structure, layout = full_structure(tasks), tasks._layout
    sizes = [counted(layout.n_states, "state"), counted(layout.n_actuators, "input")]
    if letter(tasks) == "y":
        sizes.append(counted(len(structure.sensors), "output"))
    if structure.integrated:
        sizes.append(counted(len(structure.integrated), "integrator"))
    if structure.delay:
        longest = "" if np.ndim(layout.delays) == 0 else "up to "
        sizes.append(f"a delay of {longest}{counted(structure.delay, 'step')}")
    if structure.order:
        sizes.append(f"a controller of order {structure.order}")
    return ", ".join(sizes)


def signals(tasks: TaskSet) -> tuple[str, ...]:
    """What the gain acts on, or each term of a scheduled gain."""
    return tasks._names.of(tasks._structure.columns) if tasks.schedule else tasks.output_names


def letter(tasks: TaskSet) -> str:
    """The letter x where the gain acts on the whole state, and else y."""
    return _letter(full_structure(tasks), tasks._layout.n_states)


def _letter(structure: Structure, n_states: int) -> str:
    states = [structure.sensor_for(Signal("state", k)) for k in range(n_states)]
    memory = [Signal("memory", k) for k in range(structure.n_memory)]
    return "x" if structure.columns == [*states, *memory] and not structure.noise else "y"


def law_text(tasks: TaskSet) -> str:
    """The control law of a fleet as a formula."""
    return _law(full_structure(tasks), letter(tasks))


def law_of(controller: Controller) -> str:
    """The law of a controller as a formula."""
    structure = controller._structure
    return _law(structure, _letter(structure, len(controller._names.state)))


def _law(structure: Structure, seen: str) -> str:
    sets, seen = ("[u; xi+]", "[y; xi]") if structure.order else ("u", seen)
    if not (schedule := structure.schedule):
        return f"{sets} = -K{seen}"
    if schedule.breakpoints:
        return f"{sets} = -K{seen}, where {schedule}"
    terms = [f"{term} K{k}".removeprefix("1 ") for k, term in enumerate(schedule.terms)]
    return f"{sets} = -({' + '.join(terms)}) {seen}, where {schedule}"


def gain_rows(tasks: TaskSet, gain: Array) -> tuple[list[str], Array]:
    """The gain with one row for each term and input, and what each row is called."""
    if not (schedule := tasks.schedule):
        return list(tasks.input_names), gain
    names = [f"{label} {name}" for label in schedule._labels for name in tasks.input_names]
    return names, np.concatenate(schedule.split(gain))


def law_lines(tasks: TaskSet, gain: Array, indent: str = "") -> list[str]:
    """The control law and its gain, with the names of its signals if the fleet has any."""
    (rows, matrix), order = gain_rows(tasks, gain), tasks._structure.order
    if tasks.schedule:
        lines = [f"{indent}{law_text(tasks)},"]
        lines += gain_lines(
            matrix,
            f"{indent}with K",
            rows,
            signals(tasks),
            60 if tasks.schedule.breakpoints else 24,
        )
    elif order:
        lines = [f"{indent}The controller has the state xi: {LAW}, with"]
        for key, one in controller_matrices(tasks, gain).items():
            lines += gain_lines(one.matrix, f"{indent}  {key}", one.rows, one.columns)
    else:
        names = (rows, signals(tasks)) if given_names(tasks) else ((), ())
        lines = gain_lines(matrix, f"{indent}{law_text(tasks)} with K", *names)
    return lines + [indent + line for line in (dynamics_lines(tasks, gain) if order else ())]


def is_lqg(tasks: TaskSet) -> bool:
    """Whether a fleet has noise or an order, so that results stand beside its LQG costs."""
    return tasks._noise is not None or tasks._structure.order > 0
