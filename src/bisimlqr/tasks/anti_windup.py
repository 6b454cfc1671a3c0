"""The gain L of ξ⁺ = Aξ + By + L(u − w), which keeps ξ in check while the demand w is clipped.

A clipped controller runs with A − LC. Here ξ is the integrators and the controller's own states;
the delayed inputs store u, and need no correction. Of the own states' poles L moves only the slow
and the unstable ones, since moving all makes the input chatter. It puts the integrators' poles at
the slowest of those, or at 0 if there are none. Reset sooner, an integrator would cancel a passing
kick of the own states, and drive the input the wrong way once the kick had gone.
"""

import itertools
import warnings

import numpy as np

from bisimlqr._support.arrays import Array, Index, poles, spectral_radius, typical
from bisimlqr.errors import BisimLQRWarning
from bisimlqr.tasks.lifted import layout_of, plants_of
from bisimlqr.tasks.stacks import Stacks, state_gain, structure_of
from bisimlqr.tasks.wiring import wiring_of

_MOST_CELLS = 729


def anti_windup(tasks: Stacks, gains: Array, labels: Index) -> Array:
    """Groups × cells × corrected states × actuators.

    L depends on a schedule's values, so their range is cut into cells: as many as it takes for the
    L of each cell's middle to work nearly as well at its corners.
    """
    structure, speed = structure_of(tasks), _typical_radius(tasks, gains[labels])
    schedule = structure.schedule if structure.n_terms > 1 else None
    d, order = len(schedule.names) if schedule else 0, structure.order
    units = typical(plants_of(tasks).R.diagonal(axis1=1, axis2=2))
    corners = np.array(list(itertools.product((-1, 1), repeat=d)))
    for side in (3**k for k in itertools.count()):
        middles = np.array(list(itertools.product(np.arange(1 - side, side, 2), repeat=d)))
        z = np.concatenate((middles[:, None], middles[:, None] + corners), axis=1) / side
        A, C = _dynamics(tasks, gains, z)
        C, L = units[:, None] * C, np.zeros((*A.shape[:2], A.shape[-1], len(units)))
        for cell in np.ndindex(A.shape[:2]):
            L[cell] = _gain(A[cell][0], C[cell][0], order, speed)
        radii = spectral_radius(A - L[:, :, None] @ C)
        worst = radii.max(axis=2)
        if not d or (3 * side) ** d > _MOST_CELLS or (worst <= 0.2 + 0.8 * radii[..., 0]).all():
            break
    if (worst >= 1 - 1e-12).any():
        warnings.warn(
            f"The controller can wind up{' at some values of its schedule' if d else ''}: it has a "
            "state that does not die away, and that next to no input shows.",
            BisimLQRWarning,
            stacklevel=2,
        )
        L[worst > np.maximum(spectral_radius(A).max(axis=2), 1)] = 0
    return np.asarray(L * units)


def _typical_radius(tasks: Stacks, K: Array) -> float:
    """The median size of the closed loops' poles, which is what counts as quick."""
    if not structure_of(tasks).order:
        return 0.5
    sizes = np.sort(np.abs(poles(tasks.A - tasks.B @ state_gain(tasks, K))))
    rates = np.abs(np.log(sizes[:, len(structure_of(tasks).queue) :].clip(min=0.5)))
    return float(np.exp(-max(np.median(rates), 1e-9)))


def _dynamics(tasks: Stacks, gains: Array, z: Array) -> tuple[Array, Array]:
    """A and C of the corrected states, for each group and at each row of scaled variables."""
    structure, layout = structure_of(tasks), layout_of(tasks)
    wiring, places = wiring_of(structure, layout.n_actuators), structure.corrected
    powers = structure.schedule.powers if structure.schedule and z.size else [()]
    factors = (z[..., None, :] ** np.array(powers)).prod(axis=-1)
    terms = gains.reshape(*gains.shape[:2], structure.n_terms, -1)
    memory = len(structure.sensors) + np.array(places)
    demands = -np.einsum("cpt,gitj->gcpij", factors, terms) @ wiring.columns[:, memory]
    A = wiring.kept[:, places] + np.asarray(layout.dt).mean() * wiring.summed[:, memory]
    return (A + wiring.stored @ demands)[..., places, :], demands[..., : layout.n_actuators, :]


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
