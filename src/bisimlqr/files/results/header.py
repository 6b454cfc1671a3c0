"""A controller as a C99 header."""

import re
from collections.abc import Sequence
from importlib import resources

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import shorten
from bisimlqr.analysis.wording import law_text, signals
from bisimlqr.errors import InvalidTaskError
from bisimlqr.tasks.stacks import common_step, structure_of
from bisimlqr.tasks.task_set import TaskSet


def header(tasks: TaskSet, gains: Array, groups: Sequence[Sequence[str]], stem: str) -> str:
    """`gains` has one gain for each group. `groups` names their tasks, or is empty for one gain."""
    import jinja2

    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    name = name if name[:1].isalpha() else f"controller_{name}".rstrip("_")
    reads, seen, memory = _wiring(tasks)
    schedule, dt, m = tasks.schedule, common_step(tasks), tasks.n_inputs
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
        law=_comment(law_text(tasks), 400),
        period=f"every {dt!r} units of time" if dt else "in each step",
        dt=dt,
        reads=list(map(_quoted, reads)),
        inputs=list(map(_quoted, tasks.input_names)),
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


def _wiring(tasks: TaskSet) -> tuple[list[str], list[str], list[tuple[str, str]]]:
    """What the step reads; C for what the gain acts on; and each memory's name and update."""
    n, names = tasks.n_states, signals(tasks)
    plant, reads, seen = n - structure_of(tasks).n_memory, list[str](), list[str]()
    sources = {k: f"old.memory[{k - plant}]" for k in range(plant, n)}
    updates = np.concatenate((tasks.A[:, plant:], tasks.B[:, plant:]), axis=2)
    if (updates != updates[0]).any():
        raise InvalidTaskError("One header needs one sample time, since it has integrators.")
    for name, rows in zip(names, tasks.C.swapaxes(0, 1), strict=False):
        k = int(rows[0].argmax())
        is_state = (rows == np.eye(1, n, k)).all()
        if is_state and k >= plant:
            seen.append(f"state->memory[{k - plant}]")
            continue
        seen.append(f"y[{len(reads)}]")
        reads.append(name)
        sources |= {k: seen[-1]} if is_state else {}
    for k in np.flatnonzero(updates[0, :, :plant].any(axis=0)).tolist():
        if k not in sources:  # it is integrated, though the gain does not act on it
            sources[k] = f"y[{len(reads)}]"
            reads.append(tasks.state_names[k])
    sources |= {n + k: f"out[{k}]" for k in range(tasks.n_inputs)}
    sums = [
        " + ".join(f"{x!r} * " * (x != 1) + sources[k] for k, x in enumerate(row) if x)
        for row in updates[0].tolist()
    ]
    return reads, seen, list(zip(tasks.state_names[plant:], sums, strict=True))


def _quoted(text: str) -> str:
    return f'"{_comment(text, 80)}"'


def _comment(text: str, width: int) -> str:
    """Text that can neither end a comment, nor open one, nor make a trigraph."""
    return re.sub(r"(\*(?=/)|/(?=\*)|\?(?=\?))", r"\1\\", shorten(text, width))
