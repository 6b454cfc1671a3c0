"""A controller as a C99 header."""

import re
from importlib import resources

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import shorten
from bisimlqr.analysis.wording import law_of
from bisimlqr.tasks.controller import Controller, integrator_step
from bisimlqr.tasks.gains import members_of
from bisimlqr.tasks.wiring import wiring_of


def header(controller: Controller, stem: str) -> str:
    """The text of the header whose file has this stem."""
    import jinja2

    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    name = name if name[:1].isalpha() else f"controller_{name}".rstrip("_")
    reads, gains, labels = controller.sensor_names, controller.gains, controller.labels
    groups = [] if labels is None else members_of(labels, controller._origin.task_names)
    seen, memory = _statements(controller)
    schedule, dt, m = controller.schedule, controller.dt, gains.shape[1]
    schedule = schedule if schedule and schedule.degree else None
    variables = list(zip(schedule.names, schedule.ranges, strict=True)) if schedule else []
    arguments = {
        f"{name}_state *state": memory,
        "int group": groups,
        "const double y[]": True,
        "const double values[]": variables,
        "double u[]": True,
    }
    template = resources.files(__package__).joinpath("header.h.in").read_text("utf-8")
    text: str = jinja2.Template(template, trim_blocks=True, keep_trailing_newline=True).render(
        name=name,
        law=_comment(law_of(controller), 400),
        period=f"every {dt!r} units of time" if dt else "in each step",
        dt=dt,
        reads=list(map(_quoted, reads)),
        inputs=list(map(_quoted, controller.actuator_names)),
        groups=[list(map(_quoted, members)) for members in groups],
        memory=[(_quoted(signal), update) for signal, update in memory],
        variables=[(_quoted(variable), *ends) for variable, ends in variables],
        scaled=[
            f"(2 * values[{k}] - ({low!r}) - ({high!r})) / {high - low or 1.0!r}"
            for k, (_, (low, high)) in enumerate(variables)
        ],
        terms=[
            " * ".join(f"z{k + 1}" for k, power in enumerate(row) for _ in range(power)) or "1"
            for row in (schedule.powers if schedule else [()])
        ],
        signals=seen,
        gains=gains.reshape(len(gains), m, -1, len(seen)).swapaxes(1, 2),
        arguments=[argument for argument, needed in arguments.items() if needed],
        unused="" if reads else "    (void)y;\n",
        old=any("old." in update for _, update in memory),
    )
    return text


def _statements(controller: Controller) -> tuple[list[str], list[tuple[str, str]]]:
    """In C: what each column of the gain acts on; and the name and new value of each memory."""
    names, m = controller._names.memory, controller.gains.shape[1]
    wiring = wiring_of(controller._structure, len(controller.actuator_names))
    s = len(controller.sensor_names)
    y, old, now, out = (
        [f"{array}[{k}]" for k in range(size)]
        for array, size in (
            ("y", s),
            ("old.memory", len(names)),
            ("state->memory", len(names)),
            ("out", m),
        )
    )
    summed = integrator_step(controller) * wiring.summed
    updates = np.hstack((summed[:, :s], wiring.kept + summed[:, s:], wiring.stored))
    sums = [_sum(row, [*y, *old, *out]) for row in updates]
    return [_sum(row, [*y, *now]) for row in wiring.columns], list(zip(names, sums, strict=True))


def _sum(factors: Array, terms: list[str]) -> str:
    pairs = zip(factors.tolist(), terms, strict=True)
    return " + ".join(term if x == 1 else f"{x!r} * {term}" for x, term in pairs if x)


def _quoted(text: str) -> str:
    return f'"{_comment(text, 80)}"'


def _comment(text: str, width: int) -> str:
    """Text that can neither end a comment, nor open one, nor make a trigraph."""
    return re.sub(r"(\*(?=/)|/(?=\*)|\?(?=\?))", r"\1\\", shorten(text, width))
