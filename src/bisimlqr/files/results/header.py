"""A controller as a C99 header. `bisimlqr.controller.law` is the same law in Python."""

import functools
import math
import re
import textwrap
import zlib
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import shorten
from bisimlqr.analysis.wording import law_of
from bisimlqr.controller.anti_windup import cells_per_variable
from bisimlqr.controller.controller import (
    Controller,
    integrator_step,
)
from bisimlqr.controller.feedforward import resting_target, tracked_sensors
from bisimlqr.controller.gains import members_of
from bisimlqr.controller.holding import DEPENDENT, hold_gains, row_scales
from bisimlqr.controller.law import delta_form, position_sensors, steady_signals, weights_of
from bisimlqr.files.results.header_checks import checked_remarks, rate_remark, single_precision
from bisimlqr.structure.structure import Signal
from bisimlqr.structure.wiring import wiring_of

Literal = Callable[[float], str]


def header(controller: Controller, stem: str, *, single: bool = False) -> str:
    """The text of the header whose file has this stem. It computes in ``float`` if `single`."""
    import jinja2

    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    name = name if name[:1].isalpha() else f"controller_{name}".rstrip("_")
    structure, names, labels = controller._structure, controller._names, controller.labels
    groups = [] if labels is None else members_of(labels, controller._origin.task_names)
    real, literal = ("float", _float_literal) if single else ("double", repr)
    margin, warnings = checked_remarks(controller, single=single)
    schedule = _schedule(controller, name, literal)
    gains, dt = delta_form(structure, controller.gains), controller.dt
    grid = controller._tables.steady.grid
    guarded = (
        grid,
        structure.tracked,
        structure.saturation,
        structure.order,
        schedule["hold"],
        single,
    )
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    environment.filters |= {"literal": literal, "paragraph": _paragraph}
    template = resources.files(__package__).joinpath("header.h.in").read_text("utf-8")
    text: str = environment.from_string(template).render(
        name=name,
        real=real,
        single=single,
        warnings=warnings,
        margin=margin,
        rate_remark=rate_remark(controller, single=single),
        law=law_of(controller),
        period=f"every {dt!r} units of time" if dt else "in each step",
        dt=dt,
        reads=_quoted(controller.sensor_names),
        tracked=_quoted(names.of(list(structure.tracked))),
        doubles=_doubles(controller),
        inputs=_quoted(names.input),
        memory=_quoted(names.memory),
        groups=list(map(_quoted, groups)),
        limits=structure.saturation,
        clips=_clips(structure.saturation or (), literal, single=single),
        **_rates(controller, literal),
        gains=gains.reshape(*gains.shape[:2], structure.n_terms, -1).swapaxes(1, 2),
        queue=structure.queue,
        guarded=any(guarded),  # a plain header gives what it always has for finite inputs
        **_tables(controller),
        **schedule,
        **_signature(controller, name, real, len(schedule["variables"])),
        **_statements(controller, literal),
    )
    # The guard holds a checksum, so that another controller of the same name is not skipped.
    return text.replace("\0", f"{zlib.crc32(text.encode())}UL")


def _doubles(controller: Controller) -> dict[int, str]:
    """For each set point that is also the value of a parameter, the words that say so."""
    if not (grid := controller._tables.steady.grid):
        return {}
    return {
        j: f", which is also {name}, from {axis[0]} to {axis[-1]}"
        for name, axis, j in zip(_quoted(grid.names), grid.axes, grid.set_points, strict=True)
        if j is not None
    }


def _tables(controller: Controller) -> dict[str, Any]:
    """The tables beside the gain, each None unless the law needs it."""
    structure, tables = controller._structure, controller._tables
    weights = weights_of(structure, tables, len(controller.gains))
    L = tables.anti_windup
    return {
        **tables.steady._asdict(),
        "row_scales": row_scales(delta_form(structure, controller.gains)),
        "weights": weights if (weights != 1).any() else None,
        "anti_windup": L,
        "hold_gains": hold_gains(structure, controller.gains, L) if structure.holds else None,
        "dependent": DEPENDENT,
    }


def _rates(controller: Controller, literal: Literal) -> dict[str, Any]:
    """In C: the most that each target and input may change in a step, and where a ramp starts."""
    structure, dt = controller._structure, integrator_step(controller)
    sensors = tracked_sensors(structure)
    rests = (
        resting_target(controller._tables.steady, j, len(sensors)) for j in range(len(sensors))
    )
    firsts = (
        f"y[{row}]" if row is not None else f"r[{j}]" if rest is None else literal(rest)
        for j, (row, rest) in enumerate(zip(sensors, rests, strict=True))
    )
    ramps, rates = (
        enumerate(zip(structure.ramps, firsts, strict=True)),
        enumerate(structure.input_rates or ()),
    )
    return {
        "step": literal(dt),
        "ramps": {j: (literal(rate * dt), first) for j, (rate, first) in ramps if rate < math.inf},
        "rates": {i: literal(rate * dt) for i, rate in rates if rate < math.inf},
    }


def _signature(controller: Controller, name: str, real: str, n_values: int) -> dict[str, Any]:
    """In C: the step function's arguments, the arrays for an example, and their checks."""
    structure = controller._structure
    sizes = {"y": len(structure.sensors), "r": len(structure.tracked), "values": n_values}
    given = {key: size for key, size in sizes.items() if size or key == "y"}
    arguments = {}
    if structure.n_memory or structure.tracked or structure.input_rates:
        arguments[f"{name}_state *state"] = "&state"
    if controller.labels is not None:
        arguments["int group"] = "group"
    arguments |= {f"const {real} {key}[]": key for key in given} | {f"{real} u[]": "u"}
    arrays = given | {"u": len(controller.actuator_names)}
    checks = [f"{name}_all_finite({key}, {size})" for key, size in given.items()]
    return {
        "arguments": arguments,
        "arrays": [f"{key}[{size or 1}]" for key, size in arrays.items()],
        "checks": checks + ["group_exists"] * (controller.labels is not None),
    }


def _schedule(controller: Controller, name: str, literal: Literal) -> dict[str, Any]:
    """In C: the scaled variables, the terms, and the cell of the anti-windup table."""
    schedule, grid = controller.schedule, controller._tables.steady.grid
    varies = controller._structure.n_terms > 1
    variables = (
        list(zip(_quoted(schedule.names), schedule.ranges, strict=True))
        if schedule and varies
        else []
    )
    if grid:
        each = zip(_quoted(grid.names), grid.axes, grid.set_points, strict=True)
        variables = [(text, (axis[0], axis[-1])) for text, axis, j in each if j is None]
    if not (schedule and varies):
        return {"variables": variables, "hold": False, "terms": ["1"]}
    scaled: list[str] = []

    def scale(value: str, low: float, high: float, hold: bool) -> _Expression:
        first, last, width = map(literal, (low, high, high - low or 1.0))
        value = f"{name}_within({value}, {first}, {last})" if hold else value
        if schedule.breakpoints:  # exact at both ends, so that the distant rows count for nothing
            scaled.append(f"2 * ({value} - ({first})) / ({last} - ({first})) - 1")
        else:
            scaled.append(f"(2 * {value} - ({first}) - ({last})) / {width}")
        return _Expression(f"z{len(scaled)}", literal)

    values = [f"{'at' if grid else 'values'}[{k}]" for k in range(len(schedule.names))]
    terms = [getattr(term, "text", "1") for term in schedule._basis(values, scale)]
    side, cells = cells_per_variable(controller._structure, controller._tables.anti_windup), []
    for k, (low, high) in enumerate(schedule.ranges):
        share = f"({values[k]} - ({literal(low)})) * {literal(side / (high - low or 1.0))}"
        index = f"(int){name}_within({share}, 0, {side - 1})"
        cells.append(f"{side ** (len(values) - 1 - k)} * {index}".removeprefix("1 * "))
    return {
        "variables": variables,
        "hold": schedule.hold,
        "scaled": scaled,
        "terms": terms,
        "cell": "\n            + ".join(cells) if side > 1 else "",
    }


@attrs.frozen
class _Expression:
    """The text of a C expression, with the arithmetic that a schedule's basis needs."""

    text: str
    literal: Literal

    def _of(self, other: "_Expression | float") -> str:
        return other.text if isinstance(other, _Expression) else self.literal(float(other))

    def __add__(self, other: "_Expression | float") -> "_Expression":
        return _Expression(f"({self.text} + {self._of(other)})", self.literal)

    def __sub__(self, other: "_Expression | float") -> "_Expression":
        return _Expression(f"({self.text} - {self._of(other)})", self.literal)

    def __rsub__(self, other: float) -> "_Expression":
        return _Expression(f"({self._of(other)} - {self.text})", self.literal)

    def __mul__(self, other: "_Expression | float") -> "_Expression":
        return self if other == 1 else _Expression(f"{self.text} * {self._of(other)}", self.literal)

    __radd__, __rmul__ = __add__, __mul__


def _statements(controller: Controller, literal: Literal) -> dict[str, Any]:
    """In C: what each column of the gain acts on, and the change of each state that is a sum."""
    structure, m = controller._structure, len(controller.actuator_names)
    wiring, total = wiring_of(structure, m), functools.partial(_sum, literal)
    weighted = (weights_of(structure, controller._tables, len(controller.gains)) != 1).any()

    shifted = structure.tracked or controller._tables.steady.operating_point is not None

    def errors(steady: str) -> list[str]:
        terms = [f"y[{k}]" for k in range(len(structure.sensors))]
        terms += [f"state->memory[{k}]" for k in range(structure.n_memory)]
        for row, index in np.argwhere(steady_signals(structure, m)[:-m]) if shifted else ():
            terms[row] = f"({terms[row]} - {steady}[{index}])"
        return terms

    fed = "fed" if weighted else "steady"
    terms = [*errors("steady"), *(f"out[{k}]" for k in range(m + structure.order))]
    changes = np.hstack((integrator_step(controller) * wiring.summed, wiring.stored))
    return {
        "fed": fed,
        "shifted": shifted,
        "positions": position_sensors(controller._tables),
        # For each of the gain's columns, the entry of `travel` that it is measured from.
        "sources": [
            np.flatnonzero(row) for row in wiring.columns @ steady_signals(structure, m)[:-m]
        ],
        "unknowns": {
            k: structure.columns.index(signal)
            for k in structure.summed_states
            if (signal := Signal("memory", k)) in structure.columns
        },
        "signals": [total(row, errors(fed)).strip("()") for row in wiring.columns],
        "changes": {index: total(changes[index], terms) for index in structure.summed_states},
    }


def _clips(
    limits: Sequence[tuple[float, float]], literal: Literal, *, single: bool
) -> list[tuple[int, str, str]]:
    """Each finite limit: its input, the comparison that passes it, and its value in C."""
    clips = []
    for k, ends in enumerate(limits):
        for beyond, limit in zip("<>", ends, strict=True):
            if math.isfinite(limit):
                rounded = float(single_precision(limit)) if single else limit
                if abs(rounded) > abs(limit):  # a limit is rounded inwards
                    rounded = float(np.nextafter(np.float32(rounded), np.float32(0)))
                clips.append((k, beyond, literal(rounded)))
    return clips


def _float_literal(x: float) -> str:
    return f"{np.float32(single_precision(x))!s}f"


def _sum(literal: Literal, factors: Array, terms: list[str]) -> str:
    pairs = zip(factors.tolist(), terms, strict=True)
    return " + ".join(term if x == 1 else f"{literal(x)} * {term}" for x, term in pairs if x)


def _quoted(names: Sequence[str]) -> list[str]:
    return [f'"{_comment(name, 80)}"' for name in names]


def _paragraph(text: str) -> str:
    return textwrap.fill(_comment(text, 1000), 100, initial_indent=" * ", subsequent_indent=" * ")


def _comment(text: str, width: int) -> str:
    """Text that can neither end a comment, nor open one, nor make a trigraph."""
    return re.sub(r"(\*(?=/)|/(?=\*)|\?(?=\?))", r"\1\\", shorten(text, width))
