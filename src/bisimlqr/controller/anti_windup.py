"""The gain L of ξ⁺ = Aξ + By + L(u − w), which keeps ξ in check while the demand w is clipped.

A clipped controller runs with A − LC. Here ξ is the controller's own states, and under the rule
"reset" the integrators too; the delayed inputs store u, and need no correction. Of the own states'
poles L moves only the slow and the unstable ones, since moving all makes the input chatter. It puts
the integrators' poles at the slowest of those, or at 0 if there are none. Reset sooner, an
integrator would cancel a passing kick of the own states, and drive the input the wrong way once the
kick had gone.
"""

import itertools
import math
import warnings

import numpy as np

from bisimlqr._support.arrays import Array, Index, equilibration, poles, spectral_radius, typical
from bisimlqr.errors import BisimLQRWarning, InvalidTaskError
from bisimlqr.plants.stacks import Stacks, state_gain
from bisimlqr.structure.structure import Structure
from bisimlqr.structure.wiring import wiring_of

_MOST_CELLS = 729


def anti_windup(
    structure: Structure, gains: Array, dt: float, tasks: Stacks | None, labels: Index
) -> Array:
    """Groups × cells × anti-windup states × actuators.

    L depends on a schedule's values, so their range is cut into cells: as many as it takes for the
    L of each cell's middle to work nearly as well at its corners.
    """
    speed, units = _speed_and_units(structure, gains, tasks, labels)
    d, order = _n_variables(structure), structure.order
    for side in (3**k for k in itertools.count()):
        A, C = _corrected_dynamics(structure, gains, side, dt)
        C, L = units[:, None] * C, np.zeros((*A.shape[:2], A.shape[-1], len(units)))
        for cell in np.ndindex(A.shape[:2]):
            L[cell] = _gain(A[cell][0], C[cell][0], order, speed)
        radii = spectral_radius(A - L[:, :, None] @ C)
        worst = radii.max(axis=2)
        if not d or (3 * side) ** d > _MOST_CELLS or (worst <= 0.2 + 0.8 * radii[..., 0]).all():
            break
    L[worst > np.maximum(spectral_radius(A).max(axis=2), 1)] = 0
    L *= units
    if warning := windup_warning(structure, gains, dt, L):
        warnings.warn(warning, BisimLQRWarning, stacklevel=2)
    return L


def windup_warning(structure: Structure, gains: Array, dt: float, L: Array) -> str | None:
    """A warning unless the controller is stable while its inputs clip."""
    A, C = _corrected_dynamics(structure, gains, cells_per_variable(structure, L), dt)
    if (spectral_radius(A - L[:, :, None] @ C) < 1 - 1e-12).all():
        return None
    where = " at some values of its schedule" if _n_variables(structure) else ""
    return (
        f"The controller can wind up{where}: it has a state that does not die away, and that next "
        "to no input shows."
    )


def suits_gain(structure: Structure, gains: Array, dt: float, L: Array) -> bool:
    """Whether a saved L can be that of this gain, which may have been changed by hand.

    Without own states, the rule fixes the poles of A − LC. With them, these depend on the plants,
    so all that is known is that L made no pole less stable.
    """
    dynamics = _corrected_dynamics(structure, gains, cells_per_variable(structure, L), dt)
    A, C = (X[:, :, 0] for X in dynamics)
    if structure.order:
        return bool((spectral_radius(A - L @ C) <= np.maximum(spectral_radius(A), 1)).all())
    return all(
        np.allclose(np.poly(a - saved @ c), np.poly(a - _gain(a, even, 0, 0.5) @ even), atol=1e-4)
        for group in zip(A, C, L, strict=True)
        for a, c, saved, even in zip(*group, equilibration(group[1])[0] * group[1], strict=True)
    )


def cells_per_variable(structure: Structure, L: Array | None) -> int:
    """Into how many parts the table L cuts each variable's range."""
    d = _n_variables(structure)
    return round(math.pow(L.shape[1], 1 / d)) if d and L is not None else 1


def cells_at(structure: Structure, L: Array | None, values: Array) -> Index:
    """The cell of the table L for each row of the schedule's values."""
    if not structure.schedule or (side := cells_per_variable(structure, L)) == 1:
        return np.zeros(len(values), np.intp)
    low, high = np.transpose(structure.schedule.ranges)
    shares = (values[:, : len(low)] - low) / np.where(high > low, high - low, 1)
    indices = (shares * side).clip(0, side - 1).astype(np.intp)
    return np.asarray(np.ravel_multi_index(tuple(indices.T), (side,) * len(low)))


def cell_points(structure: Structure, side: int) -> Array:
    """The schedule's values as cells × (the middle, the corners, any breakpoints) × variables."""
    if not (structure.schedule and (d := _n_variables(structure))):
        return np.zeros((1, 2, 0))
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=d)))
    middles = np.array(list(itertools.product(np.arange(side) + 0.5, repeat=d)))[:, None]
    low, high = np.transpose(structure.schedule.ranges)
    points = low + (high - low) * np.hstack((middles, middles + corners)) / side
    if structure.schedule.breakpoints:  # a table's extremes may lie at its breakpoints, too
        points = np.hstack((points, structure.schedule._nodes.clip(points[:, 1:2], points[:, -1:])))
    return np.asarray(points)


def _n_variables(structure: Structure) -> int:
    return len(structure.schedule.names) if structure.schedule and structure.n_terms > 1 else 0


def _speed_and_units(
    structure: Structure, gains: Array, tasks: Stacks | None, labels: Index
) -> tuple[float, Array]:
    """The median size of the closed loops' poles, which counts as quick; and the inputs' scales."""
    if tasks is None:
        if structure.order:
            raise InvalidTaskError(
                "The saved anti-windup does not suit the gain, which must have been changed. To "
                "find it again, give the plants to assess, and save the controller from there."
            )
        return 0.5, equilibration(np.abs(gains).max(axis=0)[None])[0].ravel()
    units = typical(tasks._plants.R.diagonal(axis1=1, axis2=2))
    if not structure.order:
        return 0.5, units
    sizes = np.sort(np.abs(poles(tasks.A - tasks.B @ state_gain(tasks, gains[labels]))))
    rates = np.abs(np.log(sizes[:, len(structure.queue) :].clip(min=0.5)))
    return float(np.exp(-max(np.median(rates), 1e-9))), units


def memory_dynamics(
    structure: Structure, gains: Array, values: Array, dt: float = 1.0
) -> tuple[Array, Array]:
    """A and C of the integrators and own states, for each group and each row of `cell_points`.

    dt matters only where an integrator sums another.
    """
    m, indices = gains.shape[1] - structure.order, structure.summed_states
    wiring = wiring_of(structure, m)
    factors = np.array([structure.factors(rows) for rows in values])
    terms = gains.reshape(*gains.shape[:2], structure.n_terms, -1)
    memory = len(structure.sensors) + np.array(indices)
    demands = -np.einsum("cpt,gitj->gcpij", factors, terms) @ wiring.columns[:, memory]
    A = wiring.kept[:, indices] + dt * wiring.summed[:, memory]
    return (A + wiring.stored @ demands)[..., indices, :], demands[..., :m, :]


def _corrected_dynamics(
    structure: Structure, gains: Array, side: int, dt: float
) -> tuple[Array, Array]:
    """`memory_dynamics` of the states that L corrects, at the middle and corners of each cell."""
    A, C = memory_dynamics(structure, gains, cell_points(structure, side), dt)
    k = len(structure.anti_windup_states)
    return A[..., -k:, -k:], C[..., -k:]


def _gain(A: Array, C: Array, order: int, speed: float) -> Array:
    """L for one controller, whose own states are the last `order`."""
    L, k, pole = np.zeros(C.T.shape), len(A) - order, 0.0
    if order:
        L[k:] = _mirroring(A[k:, k:], C[:, k:], speed, speed)
        pole = min(float(spectral_radius((A - L @ C)[k:, k:])), speed)
    if k:  # the poles that are still at 1; an integrator of an integrator cannot go to 0 at once
        chained = (A[:k, :k] != np.eye(k)).any()
        L += _mirroring(A - L @ C, C, (1 + speed) / 2, max(pole**0.5, 0.5 if chained else 0))
    return L


def _mirroring(A: Array, C: Array, beyond: float, rho: float) -> Array:
    """The L that moves each pole z of A outside the radius `beyond` to ρ²/z, and no other.

    This is recursive least squares on those modes with the forgetting factor ρ², so it does not
    depend on the coordinates of ξ. Its information matrix is S = ρ²A⁻ᵀSA⁻¹ + CᵀC.
    """
    from scipy import linalg

    change, (scales, _) = linalg.matrix_balance(A - np.eye(len(A)), permute=False, separate=True)
    T, U, k = linalg.schur(change, sort=lambda re, im: np.hypot(1 + re, im) > beyond * (1 + 1e-12))
    modes, slow = scales[:, None] * U[:, :k], np.eye(k) + T[:k, :k]
    if not (seen := C @ modes).any():
        return np.zeros(C.T.shape)
    back = rho * np.linalg.inv(slow).T
    S = np.linalg.solve(np.eye(k * k) - np.kron(back, back), (seen.T @ seen).ravel()).reshape(k, k)
    sizes = np.sqrt(np.abs(S.diagonal()))[:, None]
    sizes = sizes.clip(min=1e-9 * sizes.max())  # a mode that only rounding shows stays where it is
    inverse = np.linalg.pinv(S / sizes / sizes.T, rtol=1e-13, hermitian=True) / sizes / sizes.T
    return np.asarray(modes @ slow @ inverse @ seen.T)
