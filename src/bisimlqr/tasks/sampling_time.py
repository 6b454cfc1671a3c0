"""From continuous time, or from another library's system object, to discrete matrices."""

import re
from typing import Any

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_number
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.tasks.matrices import dynamics
from bisimlqr.tasks.signals import mended_names


def sample_time(dt: object) -> float:
    """Return `dt` if it is a positive number."""
    try:
        return check_number("dt", dt)
    except InvalidOptionError as error:
        raise InvalidTaskError(str(error)) from None


def zero_order_hold(A: Any, B: Any, dt: float) -> tuple[Array, Array]:
    """The top rows of exp([[A, B], [0, 0]]·dt)."""
    from scipy.linalg import expm

    A, B = dynamics(A, B)
    n, m = B.shape
    with np.errstate(all="ignore"):
        held = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * sample_time(dt))
    if not np.isfinite(held).all():
        raise InvalidTaskError(f"exp(A dt) overflows at dt = {dt:g}. Check the units of A and dt.")
    return held[:n, :n], held[:n, n:]


def system_matrices(system: Any, dt: float | None) -> tuple[Any, Any, float | None]:
    """Discrete A, B and the sample time of a python-control or SciPy state-space object."""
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
        return *zero_order_hold(system.A, system.B, dt), dt
    if own is True:
        return system.A, system.B, dt
    if dt is not None and not np.isclose(sample_time(dt), own, rtol=1e-9, atol=0):
        raise InvalidTaskError(
            f"The system is already discrete with dt = {own:g}, not {dt:g}. "
            "Leave dt out, or resample the system."
        )
    return system.A, system.B, own


def system_names(system: Any) -> dict[str, Any]:
    """The names that a python-control system's owner chose, as keywords of `Task`."""
    names = {}
    for kind in "state", "input":
        labels = getattr(system, f"{kind}_labels", None) or ()
        chosen = [re.sub(r"^(sys\[\d+\]\S*_)?[xu]\[\d+\]$", "", label) for label in labels]
        if any(chosen) and len(chosen) == getattr(system, f"n{kind}s"):
            names[f"{kind}_names"] = mended_names(kind, chosen)
    return names
