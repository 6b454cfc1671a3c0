"""Reading python-control's and SciPy's state-space objects, and making python-control's."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.matrices import one_number, require_no_feedthrough
from bisimlqr._support.text import install_hint, listing, quote
from bisimlqr.errors import InvalidTaskError, MissingExtraError
from bisimlqr.plants.discretization import sample_time
from bisimlqr.structure.signals import NUMBERED, default_names, mended_names


def time_base(system: Any, dt: float | None) -> tuple[bool, float | None]:
    """Whether a system is continuous, and the sample time that its task is to have."""
    if not all(hasattr(system, field) for field in ("A", "B", "dt")):
        raise InvalidTaskError(
            f"A {type(system).__name__} is not a state-space system. Convert it with "
            "control.ss(sys) or sys.to_ss(), in the same states for every task."
        )
    from scipy.signal import dlti, lti

    own = system.dt
    if isinstance(system, dlti) and not own:  # SciPy's class tells the time base, whatever its dt
        own = True
    if own is None and not isinstance(system, lti):  # python-control means "either" by None
        raise InvalidTaskError(
            "The system has dt=None, so its time base is ambiguous. Create it with dt=0 "
            "if it is continuous, or with dt=True or its sample time if it is discrete."
        )
    if not own:
        if dt is None:
            raise InvalidTaskError("The system is continuous. Pass dt, the time between samples.")
        return True, sample_time(dt)
    if own is True:
        return False, dt
    if dt is not None and not np.isclose(sample_time(dt), own, rtol=1e-9, atol=0):
        raise InvalidTaskError(
            f"The system is already discrete with dt = {own:g}, not {dt:g}. "
            "Leave dt out, or resample the system."
        )
    return False, own


def system_signals(system: Any, *, outputs: bool) -> dict[str, Any]:
    """The names that a system's owner chose, and C if it is wanted, as keywords of `Task`."""
    keywords: dict[str, Any] = {}
    if outputs:
        require_no_feedthrough(system.D)
        keywords["C"] = system.C
    for kind in ("state", "input", "output")[: 2 + bool(outputs)]:
        labels = getattr(system, f"{kind}_labels", None) or ()
        chosen = [re.sub(r"^(sys\[\d+\]\S*_)?[xuy]\[\d+\]$", "", label) for label in labels]
        numbers = [int(found[1]) for found in map(NUMBERED.fullmatch, labels) if found]
        if numbers != sorted(numbers):  # as in system[:, [1, 0]], where the order tells something
            chosen = list(labels)
        if any(chosen) and len(chosen) == getattr(system, f"n{kind}s"):
            keywords[f"{kind}_names"] = mended_names(kind, chosen)
    return keywords


def linearize_system(system: Any, given: Any, *, outputs: bool) -> tuple[Any, dict[str, float]]:
    """A python-control nonlinear system about a steady state, and that state by a task's names."""
    import control

    n, labels = system.nstates, [*system.state_labels, *system.input_labels]
    if hasattr(given, "states") and hasattr(given, "inputs"):
        given = dict(zip(labels, np.hstack((given.states, given.inputs)), strict=False))
    if not isinstance(given, Mapping) or set(given) != set(labels):
        raise InvalidTaskError(
            "A nonlinear system needs operating_point: the result of control.find_operating_point, "
            f"or a value for each of {listing(labels, most=20)}."
        )
    z = np.array([one_number(f"The operating value of {quote(k)}", given[k]) for k in labels])

    def both(z: Array) -> Array:
        return np.hstack((system.dynamics(0, z[:n], z[n:]), system.output(0, z[:n], z[n:])))

    # Its functions are opaque, so differences must do. Central ones beat python-control's own.
    steps, values = 1e-6 * np.maximum(np.abs(z), 1), both(z)
    J = np.column_stack([both(z + one) - both(z - one) for one in np.diag(steps)]) / (2 * steps)
    A, drift = J[:n, :n], values[:n] - (z[:n] if system.dt else 0)
    is_read = (A - np.eye(n) * bool(system.dt)).any(axis=0)  # any other state may move
    for k in np.flatnonzero(is_read & (np.abs(drift) > np.abs(J[:n]) @ steps))[:1]:
        raise InvalidTaskError(f"operating_point is no steady state: {quote(labels[k])} changes.")
    signals = {"states": labels[:n], "inputs": labels[n:], "outputs": system.output_labels}
    linear = control.ss(A, J[:n, n:], J[n:, :n], J[n:, n:], system.dt, **signals)
    own, point = system_signals(linear, outputs=outputs), dict[str, float]()
    parts = {"output": values[n:] if outputs else (), "state": z[:n], "input": z[n:]}
    for kind, part in parts.items():
        point.update(
            zip(own.get(f"{kind}_names", default_names(kind, len(part))), part, strict=True)
        )
    return linear, point


def control_system(
    matrices: Sequence[Any],
    dt: float | None,
    states: Sequence[str],
    inputs: Sequence[str],
    outputs: Sequence[str],
    name: str | None,
) -> Any:
    """A, B, C and D as a discrete python-control system, which allows no dot in a name."""
    try:
        import control
    except ImportError as error:
        hint = install_hint("control")
        raise MissingExtraError(f"This needs python-control. {hint}") from error
    labels = {
        f"{kind}s": list(mended_names(kind, [label.replace(".", "_") for label in names]))
        for kind, names in (("state", states), ("input", inputs), ("output", outputs))
    }
    return control.ss(*matrices, dt or True, **labels, name=name and name.replace(".", "_"))
