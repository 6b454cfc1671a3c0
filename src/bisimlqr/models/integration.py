"""Nonlinear equations over one sample, for a stack of plants, stiff ones too.

The scheme is exprb43, the exponential Rosenbrock method of Hochbruck, Ostermann and Schweitzer. It
solves the linearised equations exactly, so only what is nonlinear calls for substeps.
"""

import math

import numpy as np

from bisimlqr._support.arrays import Array, trace
from bisimlqr.models.dynamics import Dynamics, Rows

_ROUGH = 0.03  # a larger error in the last pass means that there is no solution to follow
# φₖ(Z) = Σ Zʲ/(j + k)!, and 2ᵏφₖ(2Z) = φ₀φₖ + Σ φⱼ/(k − j)! over 1 ≤ j ≤ k.
_SERIES = np.array([[1 / math.factorial(j + k) for j in range(8)] for k in range(5)])
_DOUBLING = np.array(
    [[(0 < j <= k) / math.factorial(abs(k - j)) for j in range(5)] for k in range(5)]
)
_HALVES = 0.5 ** np.arange(5)[:, None]


@np.errstate(all="ignore")
def advance(
    dynamics: Dynamics,
    x: Array,
    u: Array,
    parameters: Rows,
    dt: Array | float,
    tolerance: float = 1e-6,
    most_substeps: int = 1024,
) -> Array:
    """The states x, as rows × states, after the time dt under the constant inputs u.

    Each row takes 1, 4, 16, … substeps, until the estimated error of every state is within
    `tolerance` of that state's change. So neither its unit nor its origin matters. A row becomes
    NaN if it leaves the region where the equations are defined, or escapes to infinity.
    """
    after, dt = np.full(x.shape, np.nan), np.broadcast_to(dt, len(x))[:, None]
    rows, substeps = np.flatnonzero(np.isfinite(x).all(axis=1) & np.isfinite(u).all(axis=1)), 1
    while len(rows) and substeps <= most_substeps:
        p = {name: one[rows] if np.ndim(one) else one for name, one in parameters.items()}
        ends, errors, changes, reach = _integrate(dynamics, x[rows], u[rows], p, dt[rows], substeps)
        allowed = (tolerance if 4 * substeps <= most_substeps else _ROUGH) * changes
        if not (errors <= allowed).all():  # at rest, both the error and the change are rounding
            allowed += 100 * np.matvec(reach, dynamics.rounding(x[rows], u[rows], p))
        good = (errors <= allowed).all(axis=1) & np.isfinite(ends).all(axis=1)
        after[rows[good]], rows, substeps = ends[good], rows[~good], 4 * substeps
    return after


def _integrate(
    dynamics: Dynamics, start: Array, u: Array, p: Rows, dt: Array, substeps: int
) -> tuple[Array, Array, Array, Array]:
    """The last states, their errors, their changes, and how an error in ẋ moves them."""
    reach = np.zeros((*start.shape, start.shape[1]))
    moved, errors, halfway = 0 * start, 0 * start, 0 * start
    for k in range(substeps):
        x = start + moved
        f, J = dynamics.derivatives(x, u, p), dynamics.jacobian(x, u, p)
        J[~np.isfinite(J)] = 0  # as that of sqrt(level) is in an empty tank
        if k == 0:
            lengths = dt * _shares(-dt * trace(J)[:, None], substeps)
        h = lengths[:, [k]]
        half, (exp, phi1, _, phi3, phi4) = _phi_functions(h[..., None] * J)
        if k == substeps - 1:
            reach = dt[..., None] * np.abs(phi1)
        # What the linearisation misses, in the middle of the substep and at its end.
        middle = h / 2 * np.matvec(half, f)
        first = dynamics.derivatives(x + middle, u, p) - f - np.matvec(J, middle)
        end = h * np.matvec(phi1, f + first)
        second = dynamics.derivatives(x + end, u, p) - f - np.matvec(J, end)
        last_term = h * np.matvec(phi4, 12 * second - 48 * first)
        step = h * (np.matvec(phi1, f) + np.matvec(phi3, 16 * first - 2 * second)) + last_term
        if k == substeps // 2:  # a state may turn, and end where it began
            halfway = np.abs(moved + middle)
        moved, errors = moved + step, np.matvec(exp, errors) + last_term
        moved[trace(exp) > x.shape[1] + 4] = np.nan  # such growth could jump over a pole
        if np.isnan(moved).any(axis=1).all():
            break
    return start + moved, np.abs(errors), np.maximum(halfway, np.abs(moved)), reach


def _shares(stiffness: Array, substeps: int) -> Array:
    """Each substep's share of the sample. A jump of the input stirs the fast modes at its start."""
    if substeps == 1:
        return np.ones_like(stiffness)
    shares = (1 + stiffness.clip(min=0)) ** (np.arange(substeps) / substeps)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _phi_functions(Z: Array) -> tuple[Array, Array]:
    """φ₁(Z/2), and φ₀(Z) to φ₄(Z). SciPy's expm takes a stack one matrix at a time."""
    identity = np.eye(Z.shape[1])
    # Unlike a norm, this measure of Z's size is the same in any units.
    sizes = np.linalg.matrix_power(identity + np.abs(Z), 16).diagonal(axis1=1, axis2=2)
    doublings = 3 + math.ceil(math.log2(sizes[np.isfinite(sizes)].max(initial=1)) / 16)
    powers = np.empty((_SERIES.shape[1], *Z.shape))
    powers[0], powers[1] = identity, Z / 2.0**doublings
    for j in range(2, len(powers)):
        np.matmul(powers[j - 1], powers[1], out=powers[j])
    phis = (_SERIES @ powers.reshape(len(powers), -1)).reshape(5, *Z.shape)
    for _ in range(doublings):
        half, doubled = phis[1], (phis[0] @ phis).reshape(5, -1) + _DOUBLING @ phis.reshape(5, -1)
        phis = (_HALVES * doubled).reshape(phis.shape)
    return half, phis
