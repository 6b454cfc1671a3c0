"""Shaping plants to suit a controller that exists already."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.text import counted, listing, quote, suggestion
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.feedforward import Feedforward
from bisimlqr.controller.gains import Groups
from bisimlqr.errors import BisimLQRWarning, InvalidOptionError, InvalidTaskError
from bisimlqr.plants.lifting import full_structure, shaped, with_outputs_of
from bisimlqr.plants.stacks import (
    Stacks,
    parameters_of,
    replace_unchecked,
)
from bisimlqr.structure.columns import (
    Columns,
    columns_error,
    compare_columns,
    is_same_signal,
    pad_gains,
    with_longer_delay,
)
from bisimlqr.structure.schedule import Schedule
from bisimlqr.structure.signals import common_names
from bisimlqr.structure.structure import Block, Delay, Integrators, Structure
from bisimlqr.structure.wiring import SignalNames
from bisimlqr.tasks.requiring import joined_requirements
from bisimlqr.tasks.task_set import TaskSet


def resolve_gain(tasks: TaskSet, gain: Any) -> tuple[TaskSet, Any]:
    """The fleet shaped to suit a `Controller`, and its numbers. Any other gain passes through."""
    if not isinstance(gain, Controller):
        return tasks, gain
    suited = match_controller(tasks, gain)
    for warning in suited.warnings[len(tasks.warnings) :]:
        warnings.warn(warning, BisimLQRWarning, stacklevel=3)
    return suited, bare_gain(gain, suited._structure.delay)


def controller_on(tasks: TaskSet, gain: Any) -> tuple[TaskSet, Controller]:
    """The fleet shaped to suit a gain in any form, and that gain as a `Controller` for it."""
    tasks, numbers = resolve_gain(tasks, gain)
    return tasks, with_tables_of(gain, tasks.controller(numbers))


def with_tables_of(gain: Any, controller: Controller) -> Controller:
    """The controller with any feedforward and anti-windup that `gain` has from its own plants."""
    if not isinstance(gain, Controller):
        return controller
    # Without its plants, a controller has only what was saved; the rest is found on these.
    tables = gain._origin.tables if gain._origin.tasks is None else gain._tables
    made, used = gain._structure, controller._structure
    alike = {(one.tracked, *one.sensors, one.n_terms, one.feedforward) for one in (made, used)}
    plants, absolute = controller._origin.tasks, tables.steady.operating_point is not None
    if len(alike) > 1 or absolute != bool(plants and plants._operating_points):
        tables = tables._replace(steady=Feedforward())
    if tables.steady.feedforward is None or None not in used.stated_weights:
        tables = tables._replace(set_point_weights=None)
    sizes = {(one.n_terms, len(one.anti_windup_states)) for one in (made, used)}
    if len(sizes) > 1:
        tables = tables._replace(anti_windup=None)
    return attrs.evolve(controller, origin=controller._origin._replace(tables=tables))


def bare_gain(controller: Controller, delay: int = 0) -> Array | Groups:
    """A controller's gain, or its groups with their gains, for a fleet with this `delay`."""
    gains = pad_gains(controller.gains, controller._structure, delay)
    return gains[0] if controller.labels is None else Groups(controller.labels, gains)


def match_controller(
    tasks: TaskSet, controller: Controller, source: str = "the controller"
) -> TaskSet:
    """The fleet with all of the controller's structure that it lacks, and any warnings."""
    made, names = controller._structure, tasks._names
    for kind in ("state", "input") if made.measured else ("state", "input", "output"):
        both = getattr(names, kind), getattr(controller._names, kind)
        if len(both[0]) == len(both[1]):
            common_names(kind, both, ["the fleet", "the gain"])
    suited = merge_structure(tasks, made, controller._origin.delays, source, controller._names)
    note = f"The plants are shaped as {source} records."
    added = [] if suited._structure == tasks._structure else [note]
    warned = check_columns(controller, suited) + dt_warnings(tasks, controller.dt, source)
    warned += extrapolation_warnings(suited.schedule, parameters_of(tasks))
    if made.tracked and not tasks._structure.tracked:
        _require_same_tracked(controller, suited)
    return replace_unchecked(
        suited, notes=(*tasks.notes, *added), warnings=(*tasks.warnings, *warned)
    )


def check_columns(controller: Controller, tasks: Stacks) -> list[str]:
    """`compare_columns` for a shaped fleet. A gain may ignore inputs that it does not remember."""
    made, used = controller._structure, full_structure(tasks)
    if used.delay and not made.delay and isinstance(used.memory[-1], Delay):
        measured = [index for kind, index in used.measured or () if kind == "memory"]
        if set(used.queue).isdisjoint(measured):
            n_hidden = min(used.n_hidden, used.queue.start)
            used = attrs.evolve(used, memory=used.memory[:-1], n_hidden=n_hidden)
    made = with_longer_delay(made, used.delay)
    return compare_columns(_columns(made, controller._names), _columns(used, tasks._names))


def _columns(structure: Structure, names: SignalNames) -> Columns:
    return Columns(structure, SignalNames.around(structure, names.state, names.output, names.input))


def _require_same_tracked(controller: Controller, tasks: Stacks) -> None:
    """Set points are handed on by index, which in other plants may be that of another signal."""
    made = Columns(controller._structure, controller._names)
    used = Columns(full_structure(tasks), tasks._names)
    for signal in made.structure.tracked:
        if is_same_signal(made, used, signal, signal) is False:
            raise InvalidTaskError(
                f"The gain has a set point for {quote(made.name(signal))}, where these plants have "
                f"{quote(used.name(signal))}. One gain needs the same signals in one order."
            )


def merge_structure(
    tasks: TaskSet,
    made: Structure,
    delays: Index | None,
    source: str,
    names: SignalNames | None = None,
) -> TaskSet:
    """The fleet under its own structure, completed by the one that a gain was `made` for.

    The plants keep any delay of their own, and otherwise get the `delays` that the gain was made
    for. The memory is long enough for both the plants and the gain.
    """
    own, steps = tasks._structure, max(tasks._structure.delay, made.delay)
    ours, theirs = (with_longer_delay(one, steps) for one in (full_structure(tasks), made))
    structure = _completed(ours, theirs)
    if tasks._noise is not None:  # which may be a covariance of the tasks' own
        structure = attrs.evolve(structure, noise=own.noise)
    if structure == own:
        return tasks
    if structure.schedule and not parameters_of(tasks)[0].keys() >= set(structure.schedule.names):
        hint = suggestion(structure.schedule.names[0], parameters_of(tasks)[0])
        raise InvalidOptionError(
            f"The gain in {source} is scheduled on {listing(structure.schedule.names)}, which "
            "these tasks do not have. Give the values with --schedule, or name the parameter with "
            f"--schedule NAME; the rest of the shaping is recorded. {hint}"
        )
    if own.delay:
        delays = np.full(len(tasks), own.delay) if tasks._delays is None else tasks._delays
    elif delays is not None and not np.ptp(delays):
        delays = np.full(len(tasks), delays[0])
    elif delays is not None and len(delays) != len(tasks):
        raise InvalidOptionError(
            f"The gain in {source} was made for {counted(len(delays), 'task')} with delays up to "
            f"{counted(made.delay, 'step')}. Give the delay of these with --delay or with_delay."
        )
    # These two go by indices in the memory, so the fleet's blocks must stay where they are.
    if (own.mask or own.n_hidden) and structure.memory[: len(own.memory)] != ours.memory:
        raise columns_error(_columns(made, names or tasks._names), _columns(ours, tasks._names))
    _require_signals(tasks, structure, source)
    return shaped(tasks, structure, delays)


def _completed(own: Structure, made: Structure) -> Structure:
    """Each field as the fleet has it, or else as the gain was made."""
    given = {key: value for key, value in attrs.asdict(own, recurse=False).items() if value}
    given["memory"] = _memory(own, made)
    given["schedule"] = _schedule(own.schedule, made.schedule)
    given["requirements"] = joined_requirements(made.requirements, own.requirements)
    return attrs.evolve(made, **given)


def _memory(own: Structure, made: Structure) -> tuple[Block, ...]:
    """The gain's blocks first and in its order, but with the fleet's weights."""
    if own.memory and (own.queue, len(own.integrated)) == (made.queue, len(made.integrated)):
        same_blocks = {_signals(one) for one in own.memory} == set(map(_signals, made.memory))
        if not same_blocks:  # they may be grouped or named otherwise, as `check_columns` finds
            return own.memory
    spare, blocks = list(own.memory), []
    for block in made.memory:
        alike = [one for one in spare if (type(one), one.size) == (type(block), block.size)]
        alike.sort(key=lambda one: _signals(one) != _signals(block))
        blocks.append(spare.pop(spare.index(alike[0])) if alike else _on_sensors(block, own, made))
    return (*blocks, *spare)


def _signals(block: Block) -> tuple[object, ...]:
    return block.signals if isinstance(block, Integrators) else ()


def _on_sensors(block: Block, own: Structure, made: Structure) -> Block:
    """An integrator sums a sensor's reading, also in plants where that differs from the state."""
    if isinstance(block, Delay) or own.measured:
        return block
    signals = (
        signal if own.sensor_for(signal).kind == "output" else made.sensor_for(signal)
        for signal in block.signals
    )
    return Integrators(tuple(signals), block.Q)


def _schedule(own: Schedule | None, made: Schedule | None) -> Schedule | None:
    """The fleet may name the variables, but the gain knows how they were scaled."""
    if not (own and made) or (own.degree, len(own.names)) != (made.degree, len(made.names)):
        return own or made
    names = made.names if set(own.names) == set(made.names) else own.names
    tables = [
        dict(zip(*one, strict=False))
        for one in ((own.names, own.breakpoints), (names, made.breakpoints))
    ]
    if tables[0] != tables[1]:  # which `check_columns` refuses
        return own
    return attrs.evolve(made, names=names, hold=own.hold or made.hold)


def _require_signals(tasks: Stacks, structure: Structure, source: str) -> None:
    """Refuse a structure that names signals which these plants do not have."""
    plants = tasks._plants
    structure, (n, m) = with_outputs_of(plants, structure), plants.B.shape[1:]
    sizes = {"state": n, "output": plants.n_outputs, "memory": structure.n_memory}
    width = len(structure.columns) - structure.order
    signals = (*structure.columns, *structure.integrated, *structure.tracked)
    fits = [index < sizes[kind] for kind, index in signals]
    fits += [block.n_inputs == m for block in structure.memory if isinstance(block, Delay)]
    fits += [
        not values or len(values) == size
        for values, size in (
            (structure.state_limits, n),
            (structure.input_limits, m),
            (structure.mask, m),
            (structure.saturation, m),
            (structure.input_rates, m),
            (structure.noise, len(structure.sensors)),
        )
    ]
    if not all(fits) or (structure.mask and len(structure.mask[0][0]) > width):
        raise InvalidTaskError(
            f"The gain in {source} was made for plants of another size: these have "
            f"{counted(n, 'state')}, {counted(m, 'input')} and "
            f"{counted(plants.n_outputs, 'output')}."
        )


def dt_warnings(tasks: Stacks, dt: float | None, source: str) -> list[str]:
    """A warning if a gain is applied at another sample time than the one it was found at."""
    # A file may hold its numbers in single precision.
    others = [own for own in set(tasks._dts) if own and dt and abs(own - dt) > 1e-7 * dt]
    if not others:
        return []
    return [
        f"The gain in {source} was found at dt = {dt:g}, but is applied at dt = {min(others):g}."
    ]


def extrapolation_warnings(
    schedule: Schedule | None, points: Sequence[Mapping[str, float]]
) -> list[str]:
    """A warning for each scheduling variable that leaves the range that the gain was made for."""
    if not schedule or schedule.hold:
        return []
    found = []
    for name, (low, high) in zip(schedule.names, schedule.ranges, strict=True):
        values = np.array([point[name] for point in points])
        slack = 2e-7 * max(abs(low), abs(high))  # a header in float has rounded ends
        if values.min() < low - slack or values.max() > high + slack:
            found.append(
                f"The gain is scheduled for {quote(name)} from {low:g} to {high:g}, and is "
                f"extrapolated to plants from {values.min():g} to {values.max():g}."
            )
    return found
