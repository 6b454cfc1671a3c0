"""A controller with states of its own, in words: its matrices, its poles and its zeros."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import number
from bisimlqr._support.text import listing
from bisimlqr.tasks.lifted import names_of
from bisimlqr.tasks.stacks import state_gain, structure_of
from bisimlqr.tasks.task_set import TaskSet

LAW = "xi+ = A xi + B y, u = C xi + D y"


class Labelled(NamedTuple):
    """A matrix with the names of its rows and columns."""

    matrix: Array
    rows: Sequence[str]
    columns: Sequence[str]


def controller_matrices(tasks: TaskSet, gain: Array) -> dict[str, Labelled]:
    """A, B, C and D of `LAW`, for a gain without a schedule. y includes any other memory."""
    k, signed = structure_of(tasks).order, 0.0 - gain
    u, y, xi = tasks.input_names[:-k], tasks.output_names[:-k], tasks.output_names[-k:]
    return {
        "A": Labelled(signed[-k:, -k:], xi, xi),
        "B": Labelled(signed[-k:, :-k], xi, y),
        "C": Labelled(signed[:-k, -k:], u, xi),
        "D": Labelled(signed[:-k, :-k], u, y),
    }


def dynamics_lines(tasks: TaskSet, gain: Array) -> list[str]:
    """What y includes, the poles and zeros of a single path, and whether it is unstable alone."""
    structure, lines = structure_of(tasks), []
    controller = tasks.controller(gain)
    if kept := [one for one in structure.columns[: -structure.order] if one.kind == "memory"]:
        lines.append(
            f"Here y includes {listing(names_of(tasks).of(kept))}. The C header and state_space() "
            "keep such memory as further states, and read only the sensors."
        )
    if len(controller.sensor_names) == len(controller.actuator_names) == 1 and not tasks.schedule:
        A, B, C, D = controller.state_space()
        if D.item():
            zeros = np.linalg.eigvals(A - B @ C / D.item())
        else:
            zeros = np.roots(np.poly(A - B @ C) - np.poly(A))
        poles = np.linalg.eigvals(A)
        lines.append(f"Its poles are at z = {_listed(poles)}, and its zeros at {_listed(zeros)}.")
    size = structure.n_memory
    own = (tasks.A - tasks.B @ state_gain(tasks, gain))[:, -size:, -size:]
    if (radius := np.abs(np.linalg.eigvals(own)).max()) > 1 + 1e-7:  # an integrator is at 1
        lines.append(
            f"The controller is unstable by itself (spectral radius {number(radius, 5)}): it must "
            "not run while the loop is open."
        )
    return lines


def _listed(roots: Any) -> str:
    """Each conjugate pair once, the slowest first."""
    upper = sorted(roots[roots.imag >= 0], key=abs, reverse=True)
    words = [number(z.real, 5) + (f" +- {number(z.imag)}j" if z.imag else "") for z in upper]
    return ", ".join(words) or "infinity"
