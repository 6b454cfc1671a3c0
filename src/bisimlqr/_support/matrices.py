"""Whatever a user calls a matrix, as a checked float64 array."""

import math
from typing import Any

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, read_only, solve, spectral_radius, symmetric
from bisimlqr.errors import InvalidTaskError

# Relative to the matrix's size: admits a product such as CᵀC, also after a trip through text.
_ROUNDING = 1e-10
# Costs multiply several entries, and certificates square the costs.
_LARGEST_ENTRY = 1e50


def real_array(label: str, value: Any) -> Array:
    """A finite float64 copy of `value`. Converting first keeps integers from wrapping."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO" or any(
            entry is None or isinstance(entry, str | bytes)
            for entry in (array.flat if array.dtype.kind == "O" else ())
        ):
            raise TypeError(array.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            array = array.astype(np.complex128 if array.dtype.kind in "cO" else np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InvalidTaskError(
            f"{label} must hold only numbers, in rows of equal length."
        ) from error
    if hasattr(value, "filled") and np.any(value.mask):
        raise InvalidTaskError(f"{label} has masked entries. Fill them in.")
    if array.size == 0:
        raise InvalidTaskError(f"{label} is empty.")
    if not (np.abs(array) <= _LARGEST_ENTRY).all():
        index = np.argwhere(~(np.abs(np.atleast_1d(array)) <= _LARGEST_ENTRY))[0]
        where = f" in row {index[0] + 1}, column {index[1] + 1}" if len(index) == 2 else ""
        entry = np.atleast_1d(array)[tuple(index)]
        what = "NaN" if np.isnan(entry) else f"{entry.real:g}"
        raise InvalidTaskError(
            f"{label} has {what}{where}. Entries must be finite, and at most "
            f"{_LARGEST_ENTRY:g} in size."
        )
    if array.dtype.kind == "c" and array.imag.any():
        raise InvalidTaskError(f"{label} has complex entries. Use a real state-space form.")
    return np.array(array.real, dtype=np.float64, order="C")


def one_number(label: str, value: Any) -> float:
    """A finite number, in whatever array it came."""
    array = real_array(label, value)
    if array.size != 1:
        raise InvalidTaskError(f"{label} must be one number.")
    return float(array.item())


def dynamics(A: Any, B: Any) -> tuple[Array, Array]:
    """A as n × n and B as n × m. A flat B is a column."""
    A, B = real_array("A", A), real_array("B", B)
    if A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise InvalidTaskError(f"A must be a square matrix, but is {shape_text(A)}.")
    n = len(A)
    if B.ndim < 2 and n in (1, B.size):
        B = B.reshape(n, -1)
    if B.ndim != 2 or len(B) != n:
        hint = " Is it transposed?" if B.ndim == 2 and B.shape[1] == n else ""
        raise InvalidTaskError(
            f"B must have one row for each of the {n} states of A, but is {shape_text(B)}.{hint}"
        )
    return read_only(A), read_only(B)


def without_descriptor(E: Any, A: Array, B: Array) -> tuple[Array, Array]:
    """E⁻¹A and E⁻¹B, from Eẋ = Ax + Bu or Ex⁺ = Ax + Bu."""
    E = np.atleast_2d(real_array("E", E))
    if E.shape != A.shape:
        raise InvalidTaskError(f"E must be {shape_text(A)} like A, but is {shape_text(E)}.")
    with np.errstate(all="ignore"):
        inverse = solve(E[None], np.eye(len(E))[None])
        # This is E's condition in the best units for both its rows and its columns.
        if not spectral_radius(np.abs(inverse) @ np.abs(E))[0] < 1e12:
            raise InvalidTaskError(
                "E is singular, so some states are algebraic. Eliminate them first, in MATLAB "
                "with ss(sys, 'explicit')."
            )
    return dynamics(np.linalg.solve(E, A), np.linalg.solve(E, B))


def weight(label: str, value: Any, size: int, *, definite: bool) -> Array:
    """A symmetric weight. A scalar is that multiple of I, and a vector a diagonal."""
    W = real_array(label, value)
    if W.size == 1 or W.shape in ((size,), (1, size), (size, 1)):
        plain, W = W.min() >= 1 / _LARGEST_ENTRY, np.diag(np.broadcast_to(W.ravel(), size))
        if plain:
            return read_only(W)
    elif W.shape != (size, size):
        raise InvalidTaskError(
            f"{label} must be {size} x {size}, a diagonal of length {size} or one number, "
            f"but is {shape_text(W)}."
        )
    single = getattr(value, "dtype", None) == np.float32
    # With a unit diagonal, the units of the states or inputs cannot change the verdict.
    roots = np.sqrt(np.abs(W.diagonal()))
    tolerance, units = 1e-6 if single else _ROUNDING, np.outer(roots, roots)
    if (np.abs(W - W.T) > tolerance * np.maximum(units, np.abs(W))).any():
        raise InvalidTaskError(f"{label} must be symmetric. If it should be, pass (W + W.T) / 2.")
    W = symmetric(W)
    least = float(least_correlation(W))
    if least < -tolerance or (definite and not is_definite(W)):
        values = np.linalg.eigvalsh(W)
        cause = f"its eigenvalues run from {values[0]:.3g} to {values[-1]:.3g}"
        if (doubtful := (W.diagonal() <= 0) & W.any(axis=1)).any():
            k = doubtful.argmax()
            cause = f"row {k + 1} has {W[k, k]:.3g} on the diagonal."
            cause += " If that row is rounding, make it 0"
        raise InvalidTaskError(
            f"{label} must be positive {'definite' if definite else 'semidefinite'}, but {cause}."
            + _remedy(least)
        )
    if single and least < 0:  # so that the float64 copy passes the tighter test when saved
        values, vectors = np.linalg.eigh(W / np.where(units > 0, units, 1))
        W = symmetric((vectors * values.clip(min=0)) @ vectors.T) * units
    return read_only(W)


def least_correlation(W: Array) -> Array:
    """λ_min of symmetric matrices at unit diagonal; −∞ where a diagonal entry rules out W ⪰ 0."""
    diagonal = W.diagonal(axis1=-2, axis2=-1)
    roots = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))[..., None]
    with np.errstate(over="ignore"):
        least = np.linalg.eigvalsh((W / roots / roots.mT).clip(-1e100, 1e100))[..., 0]
    return np.where(((diagonal <= 0) & W.any(axis=-1)).any(axis=-1), -np.inf, least)


def is_definite(W: Array) -> Mask:
    """Which matrices are W ≻ 0 beyond rounding, in whatever units."""
    sizeable = W.diagonal(axis1=-2, axis2=-1).min(axis=-1) >= 1 / _LARGEST_ENTRY
    return np.asarray(sizeable & (least_correlation(W) > 4 * W.shape[-1] * EPS))


def start_covariance(value: Any, n_states: int) -> Array:
    """Σ₀, which is I unless it is given."""
    sigma0 = weight("sigma0", 1.0 if value is None else value, n_states, definite=False)
    if not sigma0.diagonal().max() >= 1 / _LARGEST_ENTRY:
        raise InvalidTaskError(
            "sigma0 must be positive for some state, or every gain would cost 0."
        )
    return sigma0


def output_matrix(value: Any, n_states: int) -> Array | None:
    """C as p × n, or None for I. A flat C is one output."""
    if value is None:
        return None
    C = real_array("C", value)
    C = C.reshape(-1, n_states) if C.ndim < 2 and n_states in (1, C.size) else C
    if C.ndim != 2 or C.shape[1] != n_states:
        hint = " Is it transposed?" if C.ndim == 2 and len(C) == n_states else ""
        raise InvalidTaskError(
            f"C must have one column for each of the {n_states} states of A, but is "
            f"{shape_text(C)}.{hint}"
        )
    if not C.any():
        raise InvalidTaskError("C is all zeros, so the gain would see nothing.")
    return None if np.array_equal(C, np.eye(n_states)) else read_only(C)


def sensor_noise(value: Any, n_sensors: int) -> Array | None:
    """The covariance V of the sensors' noise, or None for 0."""
    if value is None:
        return None
    V = weight("noise", value, n_sensors, definite=False)
    return V if V.any() else None


def require_no_feedthrough(D: Any) -> None:
    """Refuse a D that is not 0: with y = Cx + Du, the law u = −Ky is an algebraic loop."""
    if np.size(D) and real_array("D", D).any():
        raise InvalidTaskError(
            "Its outputs have feedthrough: D is not 0, which is not supported. A fast filter on "
            "the sensor removes it: add the state f, with f' = (Cx + Du - f)/T and T of about one "
            "step, and measure f. Or subtract Du from the measurements, and pass C alone."
        )


def cross_term(value: Any, Q: Array, R: Array) -> Array | None:
    """N as n × m, or None for 0."""
    if value is None:
        return None
    N, shape = real_array("N", value), (len(Q), len(R))
    if N.shape != shape and (N.ndim > 1 or N.any()):
        N = _shaped("N", N, shape, "states x inputs, for the cost 2 x'Nu")
    if not N.any():
        return None
    if least_correlation(np.block([[Q, N], [N.T, R]])) < -_ROUNDING:
        raise InvalidTaskError(
            "The cross term N makes the cost indefinite: [[Q, N], [N', R]] must be positive "
            "semidefinite. Make N smaller, or Q or R larger."
        )
    return read_only(N)


def importance_of(value: Any) -> float:
    """A task's weight in the mean."""
    if type(value) is float and value == 1:
        return value
    if (importance := one_number("importance", value)) < 0:
        raise InvalidTaskError(f"importance must not be negative, but is {importance:g}.")
    return importance


def gain_shaped(label: str, value: Any, shape: tuple[int, int], *, outputs: bool) -> Array:
    """A gain or a mask as m × p. A flat one will do where m or p is 1."""
    meaning = "inputs x outputs, for u = -Ky" if outputs else "inputs x states, for u = -Kx"
    return read_only(_shaped(label, real_array(label.removesuffix(" K"), value), shape, meaning))


def _shaped(label: str, X: Array, shape: tuple[int, int], meaning: str) -> Array:
    if X.ndim < 2 and X.size == math.prod(shape) and 1 in shape:
        return X.reshape(shape)
    if X.shape != shape:
        hint = " It looks transposed." if X.shape == shape[::-1] else ""
        raise InvalidTaskError(
            f"{label} must be {shape[0]} x {shape[1]} ({meaning}), but is {shape_text(X)}.{hint}"
        )
    return X


def shape_text(array: Array) -> str:
    """A shape as a message gives it."""
    if array.ndim < 2:
        return f"a vector of length {array.size}" if array.ndim else "one number"
    return " x ".join(map(str, array.shape))


def _remedy(least: float) -> str:
    """How to mend a weight that is indefinite only because its entries were rounded."""
    if not -0.01 < least < -_ROUNDING:
        return ""
    places = math.ceil(-math.log10(-least))
    factor = f"{1 + math.ceil(-1.1 * least * 10**places) / 10**places:.{places}f}"
    return f" If its entries were rounded, give more digits, or multiply its diagonal by {factor}."
