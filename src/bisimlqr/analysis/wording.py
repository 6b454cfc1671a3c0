"""What every result says about its fleet and its gain."""

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import gain_lines
from bisimlqr.tasks.task_set import TaskSet, given_names


def warning_lines(tasks: TaskSet) -> list[str]:
    """The signs of a misreading, which stand above a result."""
    return [f"Warning: {warning}" for warning in tasks.warnings]


def law_lines(tasks: TaskSet, gain: Array, indent: str = "") -> list[str]:
    """The control law, with the names of its signals if the fleet has any."""
    names = (tasks.input_names, tasks.state_names) if given_names(tasks) else ()
    return gain_lines(gain, f"{indent}u = -Kx with K", *names)
