"""A controller with states of its own, in words: its matrices, its poles and its zeros."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.tables import number
from bisimlqr._support.text import listing
from bisimlqr.controller.controller import Controller, Origin
from bisimlqr.models.survey import corners, spread_points
from bisimlqr.tasks.task_set import TaskSet

LAW = "xi+ = A xi + B y, u = C xi + D y"


class LabelledMatrix(NamedTuple):
    """A matrix with the names of its rows and columns."""

    matrix: Array
    rows: Sequence[str]
    columns: Sequence[str]


def controller_matrices(tasks: TaskSet, gain: Array) -> dict[str, LabelledMatrix]:
    """A, B, C and D of `LAW`, for a gain without a schedule. y includes any other memory."""
    k, signed = tasks._structure.order, 0.0 - gain
    u, y, xi = tasks.input_names[:-k], tasks.output_names[:-k], tasks.output_names[-k:]
    return {
        "A": LabelledMatrix(signed[-k:, -k:], xi, xi),
        "B": LabelledMatrix(signed[-k:, :-k], xi, y),
        "C": LabelledMatrix(signed[:-k, -k:], u, xi),
        "D": LabelledMatrix(signed[:-k, :-k], u, y),
    }


def dynamics_lines(tasks: TaskSet, gain: Array) -> list[str]:
    """What y includes, the poles and zeros of a single path, and whether it is unstable alone."""
    structure, lines = tasks._structure, []
    controller = tasks.controller(gain)
    if kept := [one for one in structure.columns[: -structure.order] if one.kind == "memory"]:
        lines.append(
            f"Here y includes {listing(tasks._names.of(kept))}. The C header and state_space() "
            "keep such memory as further states, and read only the sensors."
        )
    if len(controller.sensor_names) == len(controller.actuator_names) == 1 and not tasks.schedule:
        A, B, C, D = controller.state_space()
        if D.item():
            zeros = np.linalg.eigvals(A - B @ C / D.item())
        else:
            zeros = np.roots(np.poly(A - B @ C) - np.poly(A))
        poles = np.linalg.eigvals(A)
        lines.append(
            f"Its poles are at z = {_format_roots(poles)}, and its zeros at {_format_roots(zeros)}."
        )
    return [*lines, *filter(None, [open_loop_warning(controller)])]


def open_loop_warning(controller: Controller) -> str | None:
    """A warning if a controller's own states make it unstable, anywhere in its schedule's range."""
    if not controller._structure.order:
        return None
    points: list[Any] = [None]
    if schedule := controller.schedule:
        low, high = np.transpose(schedule.ranges)
        shares = np.vstack((corners(len(low), 64), spread_points(len(low), 8)))
        points = [
            *(low + (high - low) * shares),
            *(schedule._nodes if schedule.breakpoints else ()),
        ]
    one = attrs.evolve(controller, origin=Origin())  # the poles do not depend on the sample time
    groups = range(len(controller.gains))
    A = np.array([one.state_space(values, group).A for group in groups for values in points])
    if (radius := np.abs(np.linalg.eigvals(A)).max()) <= 1 + 1e-7:  # an integrator is at 1
        return None
    return (
        f"The controller is unstable by itself (spectral radius {number(radius, 5)}): it must not "
        "run while the loop is open."
    )


def _format_roots(roots: Any) -> str:
    """Each conjugate pair once, the slowest first."""
    upper = sorted(roots[roots.imag >= 0], key=abs, reverse=True)
    words = [number(z.real, 5) + (f" +- {number(z.imag)}j" if z.imag else "") for z in upper]
    return ", ".join(words) or "infinity"
