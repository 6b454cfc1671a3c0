"""Hautus' tests for modes that cannot be reached or seen, in units taken from the task itself."""

from collections.abc import Iterator

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, spectral_radius
from bisimlqr._support.text import listing, quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.plants.lifting import at_order
from bisimlqr.plants.task import Task
from bisimlqr.tasks.task_set import TaskSet

Mode = tuple[complex, Mask]  # a pole, and the states that make it up


def require_optimum(task: Task, tolerance: float = 16 * EPS) -> None:
    """B must reach every mode with |z| ≥ 1, and Q see every one with |z| = 1."""
    prefix = f"Task {quote(str(task.name))} has no stabilising optimum"
    if mode := _hidden_mode(task.A, task.B, _drive(task), tolerance):
        pole, states = mode
        memory = states[task.n_states - task._structure.n_memory :]
        if memory.any() and task._structure.integrated and abs(pole - 1) < 1e-6:
            raise InvalidTaskError(
                f"{prefix}: its inputs cannot hold the integrated states at set values. No input "
                f"reaches the mode at {mode_text(task, *mode)}. Integrate fewer states, and "
                "none that is the rate of another."
            )
        raise InvalidTaskError(f"{prefix}: {_unreached_text(task, mode, tolerance)}")
    seen = np.sqrt(task.Q.diagonal())
    if modes := _hidden_modes(task.A.T, task.Q, seen, tolerance, on_circle=True):
        raise InvalidTaskError(
            f"{prefix}: Q puts no weight on {_modes_text(task, modes)}, on the unit circle, so the "
            f"cost falls as the loop nears instability. Give {'each' if modes[1:] else 'that'} "
            "mode a weight in Q."
        )


def _unreached_text(task: Task, first: Mode, tolerance: float) -> str:
    """Name every mode that no input reaches, and the states that can stay."""
    modes, kept = [first], ~first[1]
    # Leaving out a mode's states may show another, as where one is the rate of the other.
    while mode := _hidden_mode(task.A[kept][:, kept], task.B[kept], _drive(task)[kept], tolerance):
        states = np.zeros_like(kept)
        states[kept] = mode[1]
        modes, kept = [*modes, (mode[0], states)], kept & ~states
    kept[task.n_states - task._structure.n_memory :] = False  # --states names the plant's own
    names, them = np.array(task.state_names)[kept], "them" if modes[1:] else "it"
    remedy = (
        f"leave {them} out with --states {','.join(names)}" if len(names) else "remove the task"
    )
    text = (
        f"no input reaches {_modes_text(task, modes)}, so no gain can stabilise it. "
        f"Check A and B, or {remedy}."
    )
    if any(abs(pole - 1) < 1e-6 and task.A[kept][:, states].any() for pole, states in modes):
        text += (
            " A constant disturbance needs no state: leave it out, and reject it with --integrate."
        )
    return text


def require_visible(task: Task, mask: Mask) -> None:
    """The signals that the mask leaves must show, and reach, every mode with |z| ≥ 1."""
    if order := task._structure.order:  # the controller's own states show nothing more
        static = at_order(TaskSet([task]), 0)
        terms = mask[:-order].reshape(static.n_inputs, task._structure.n_terms, -1)
        task, mask = static[0], terms[..., :-order].reshape(static.n_inputs, -1)
    C, B = task.C[mask.any(axis=0)], task.B * mask.any(axis=1)
    reached = state_units(task)  # in which an output's size can be judged
    shown = abs(C) * reached
    shown = (shown / shown.max(axis=1, keepdims=True, initial=1e-300)).max(axis=0) / reached
    drive = (abs(B) / np.sqrt(task.R.diagonal())).max(axis=1)
    for cause, remedy, A, columns, direct in (
        ("no output shows", "Measure one of those states", task.A.T, C.T, shown),
        ("the mask leaves no input that reaches", "Free another row of it", task.A, B, drive),
    ):
        if modes := _hidden_modes(A, columns, direct, 16 * EPS):
            raise InvalidTaskError(
                f"No gain can stabilise task {quote(str(task.name))}: {cause} "
                f"{_modes_text(task, modes)}. {remedy}{' for each mode' if modes[1:] else ''}."
            )


def state_units(task: Task) -> Array:
    """A power of two for each state, near the strength of the strongest path from an input."""
    logs = _own_units(task.A, _drive(task))[0]
    return np.asarray(2.0 ** np.round(logs / np.log(2)).clip(-300, 300))


def staircase(A: Array, B: Array) -> Array:
    """A rotation after which B drives the first states, and A hands on from each to the next."""
    U = np.linalg.qr(B, mode="complete").Q
    for start in range(B.shape[1], len(A), B.shape[1]):
        handed = U[:, start:].T @ A @ U[:, start - B.shape[1] : start]
        U[:, start:] = U[:, start:] @ np.linalg.qr(handed, mode="complete").Q
    return U


def _drive(task: Task) -> Array:
    """How far an input of unit cost moves each state in one step."""
    return np.asarray((np.abs(task.B) / np.sqrt(task.R.diagonal())).max(axis=1))


def mode_text(task: Task, pole: complex, states: Mask) -> str:
    """Where a mode lies, and which states make it up."""
    where = f"{pole.real:.6g}" if abs(pole.imag) < 1e-6 * abs(pole) else f"{pole:.6g}"
    names = [name for name, part in zip(task.state_names, states, strict=True) if part]
    return f"z = {where}, made up of {listing(names, most=8)}"


def _modes_text(task: Task, modes: list[Mode]) -> str:
    return "its mode at " + ", or that at ".join(mode_text(task, *mode) for mode in modes)


def _hidden_modes(
    A: Array, columns: Array, direct: Array, tolerance: float, *, on_circle: bool = False
) -> list[Mode]:
    """As many hidden modes as it takes for one more column on a state of each to reach them all."""
    modes: list[Mode] = []
    while len(modes) < len(A) and (
        mode := _hidden_mode(A, columns, direct, tolerance, on_circle=on_circle)
    ):
        modes.append(mode)
        column = np.arange(len(A)) == mode[1].argmax()
        columns = np.column_stack((columns, column))
        direct = np.where(column, np.exp(_own_units(A, direct)[0]), direct)
    return modes


def _hidden_mode(
    A: Array, columns: Array, direct: Array, tolerance: float, *, on_circle: bool = False
) -> Mode | None:
    """A pole on or outside the unit circle that `columns` does not reach, with its states.

    `direct` says how strongly each state is driven, in a measure that scales as the state does.
    """
    if not len(A):
        return None
    logs, reached = _own_units(A, direct)
    # States that no path reaches form a plant of their own, all of whose modes are hidden.
    for part in ~reached, reached:
        indices = np.flatnonzero(part)
        if not len(indices):
            continue
        with np.errstate(divide="ignore"):
            shifts = logs[indices] - logs[indices, None]
            block = np.sign(A[part][:, part]) * np.exp(np.log(abs(A[part][:, part])) + shifts)
            drive = np.sign(columns[part]) * np.exp(
                np.log(abs(columns[part])) - logs[indices, None]
            )
        drive = drive[:, drive.any(axis=0)]
        drive = drive / abs(drive).max(axis=0, initial=0) * max(1, abs(block).max())
        for pole in _doubtful_poles(block, on_circle=on_circle):
            pencil = np.hstack([block - pole * np.eye(len(block)), drive])
            values = np.linalg.svd(pencil, compute_uv=False)
            if values[-1] <= tolerance * max(1.0, values[0]):
                left = abs(np.linalg.svd(pencil)[0][:, -1])
                return pole, np.isin(np.arange(len(A)), indices[left > 1e-6 * left.max()])
    return None


def _doubtful_poles(A: Array, *, on_circle: bool) -> Iterator[complex]:
    # Rounding splits a repeated pole, but leaves the mean of its parts where it was.
    poles = np.linalg.eigvals(A)
    for pole in [*(poles[abs(poles - pole) < 1e-3].mean() for pole in poles), *poles]:
        size = abs(pole)
        if size > 1 - 1e-4 and (size < 1 + 1e-4 or not on_circle):
            yield complex(pole / (size if on_circle else min(size, 1)))


@np.errstate(divide="ignore")
def _own_units(A: Array, direct: Array) -> tuple[Array, Mask]:
    """The logarithm of a unit for each state, and which states some path from the drive reaches.

    A reached state's unit is the strength of its strongest path. The others are only balanced.
    """
    links = np.log(abs(A) / max(1.0, float(spectral_radius(abs(A)[None])[0])))
    logs = _strongest_paths(links, np.log(direct))
    reached = logs > -np.inf
    if not reached.all():
        from scipy.linalg import matrix_balance

        rest = A[~reached][:, ~reached]
        logs[~reached] = np.log(matrix_balance(rest, permute=False, separate=True)[1][0])
    return logs, reached


def _strongest_paths(links: Array, logs: Array) -> Array:
    """The Bellman–Ford iteration, on the logarithms of the links' strengths."""
    for _ in links:
        before, logs = logs, np.maximum(logs, (links + logs).max(axis=1))
        if (logs <= before + 1e-9).all():
            break
    return logs
