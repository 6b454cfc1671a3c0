"""How closed loops behave, whatever they cost: poles, margins and responses in time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, finite, poles
from bisimlqr._support.batches import chunks
from bisimlqr._support.cholesky import semidefinite_root
from bisimlqr._support.compensated import sum_of_products
from bisimlqr.lqr.evaluation import Evaluation, stable_loops
from bisimlqr.lqr.loops import is_well_conditioned, lost_in_rounding
from bisimlqr.lyapunov.bases import in_basis, schur_bases
from bisimlqr.plants.lifting import at_plant_inputs
from bisimlqr.plants.stacks import state_gain
from bisimlqr.responses.margins import disk_margins
from bisimlqr.responses.peaks import CutLoops
from bisimlqr.structure.lift import arrivals

_SAMPLES = 512  # for each doubling of the time
_FAST = 0.9  # rounding scatters even 200 poles at 0 no further
_NEGLIGIBLE = 1e-8  # a coefficient of a polynomial, over the one before


class Behaviour(NamedTuple):
    """The poles, the least damping and the disk margin of each closed loop."""

    poles: NDArray[Any]
    damping: Array
    disk_margins: Array


def behaviour(loops: Evaluation) -> Behaviour:
    """Find the poles, damping and disk margin of each loop. An unstable one has the margin 0."""
    F, B, G, z = _cut_loops(loops)
    margins, stable = np.zeros(len(z)), np.flatnonzero(stable_loops(loops))
    for part in chunks(len(stable), 2**18 // loops.tasks.n_states**2):
        k = stable[part]
        margins[k] = disk_margins(CutLoops(F[k], B[k], G[k], logs(z[k])))
    return Behaviour(z, damping_of(z).min(axis=1), margins)


def cut_loops(loops: Evaluation) -> CutLoops:
    """Each loop as cut at the plant's inputs, in coordinates that keep its digits."""
    F, B, G, z = _cut_loops(loops)
    return CutLoops(F, B, G, logs(z))


@np.errstate(all="ignore")
def _cut_loops(loops: Evaluation) -> tuple[Array, Array, Array, NDArray[Any]]:
    """F, B and G of each loop as cut at the plant's inputs, and its poles.

    A loop whose cost or radius needed a Schur basis is given in one, with no digit lost on the way.
    """
    tasks, K = loops.tasks, gains_in(loops)
    F, B, G = (X.copy() for X in (loops.F, *at_plant_inputs(tasks, state_gain(tasks, K))))
    z = poles(F).astype(np.complex128)
    hard = stable_loops(loops) & ~is_well_conditioned(loops.P, loops.sigma)
    hard |= (np.abs(np.abs(z).max(axis=1) - loops.radii) > 1e-7) & finite(F)
    if hard.any():
        tasks, K, (T, back) = tasks[hard], K[hard], schur_bases(F[hard], loops.sigma[hard])
        KC, rough = state_gain(tasks, K), back @ B[hard]
        lost_of_KC = sum_of_products((K, tasks.C), (-KC, np.eye(tasks.n_states)))
        lost = lost_in_rounding(tasks, KC, F[hard]) - tasks.B @ lost_of_KC
        at_once = arrivals(tasks._structure, tasks._layout)[1]
        F[hard] = in_basis(F[hard], T, back) + back @ lost @ T
        B[hard] = rough + back @ sum_of_products((B[hard], np.eye(B.shape[-1])), (-T, rough))
        G[hard] = sum_of_products((G[hard], T), (at_once @ lost_of_KC, T))
        z[hard] = poles(F[hard])
    return F, B, G, _with_exact_zeros(z)


def loop_poles(loops: Evaluation) -> NDArray[Any]:
    """The poles of each loop."""
    return _cut_loops(loops)[-1]


def _with_exact_zeros(z: NDArray[Any]) -> NDArray[Any]:
    """Put back at 0 a repeated pole that rounding has scattered, as it does behind a delay.

    An error of eps spreads k such poles over a circle of radius eps^(1/k), but leaves their
    polynomial as it was. So they show as coefficients that drop at once to next to nothing.
    """
    n, fast = z.shape[1], np.abs(z) < _FAST
    rows = np.flatnonzero((fast & (z != 0)).sum(axis=1) > 1)
    # From values on the unit circle, since multiplying out the factors would cancel.
    circle = np.exp(-2j * np.pi * np.arange(n + 1) / (n + 1))
    values = np.ones((len(rows), n + 1), np.complex128)
    for pole in (z * fast)[rows].T:
        values *= 1 - pole[:, None] * circle
    coefficients = np.fft.ifft(values).real
    later = np.maximum.accumulate(np.abs(coefficients)[:, :0:-1], axis=1)[:, ::-1]
    drops = later < _NEGLIGIBLE * np.abs(coefficients[:, :-1])
    degrees = np.where(drops.any(axis=1), drops.argmax(axis=1), n)
    for k, polynomial, degree in zip(rows, coefficients, degrees, strict=True):
        if (zeros := fast[k].sum() - degree) > 1:
            z[k, fast[k]] = np.append(np.roots(polynomial[: degree + 1]), np.zeros(zeros))
    return z


def gains_in(loops: Evaluation) -> Array:
    """The gain K of each task, as a stack even where all share one."""
    return np.broadcast_to(loops.gain, loops.gradients.shape)


def logs(z: NDArray[Any]) -> NDArray[Any]:
    """The continuous poles times dt, log z. A pole at 0 maps very far to the left."""
    return np.log(np.where(z == 0, 1e-300, z).astype(np.complex128))


def damping_of(z: NDArray[Any]) -> Array:
    """The damping ratio −Re s / |s| of each pole z, with s = log z."""
    s = logs(z)
    return np.asarray(-s.real / np.abs(s).clip(min=1e-300) + 0.0)


def phase_margins(disks: Array) -> Array:
    """The phase margins in degrees that disk margins guarantee."""
    return np.asarray(np.degrees(2 * np.arctan(disks / 2)))


@np.errstate(all="ignore")
def peak_inputs(loops: Evaluation) -> Array:
    """The largest standard deviation of each input over time, √diag(GFᵗΣ₀FᵗᵀGᵀ).

    It is taken at every t below 1,024, and at 512 times in each later doubling of t.
    """
    tasks, N, m = loops.tasks, len(loops.tasks), loops.tasks._layout.n_actuators
    G, root = state_gain(tasks, gains_in(loops))[:, :m], semidefinite_root(tasks.sigma0)
    squares, stable = np.full((N, m), np.inf), np.flatnonzero(np.isfinite(loops.costs))
    for part in chunks(len(stable), 2**19 // (_SAMPLES * G[0].size)):
        k = stable[part]
        squares[k] = ((G[k] @ root[k]) ** 2).sum(axis=2)
        rows, power = G[k], loops.F[k]  # GFᵗ for evenly spaced t below T, and F to the T
        for _ in range(64):
            later = rows @ power
            ahead, moved = later[:, :m], later @ root[k]
            # All that is still to come sums to this, so no later peak is higher.
            going = (((ahead @ loops.sigma[k]) * ahead).sum(axis=2) > squares[k]).any(axis=1)
            sizes = np.einsum("kti,kti->kt", moved, moved).reshape(len(k), -1, m)
            squares[k] = np.fmax(squares[k], sizes.max(axis=1))
            if not going.any():
                break
            k, power = k[going], power[going] @ power[going]
            rows = np.concatenate((rows[going], later[going]), axis=1)
            if rows.shape[1] > _SAMPLES * m:
                rows = rows.reshape(len(k), _SAMPLES, 2 * m, -1)[:, :, :m]
                rows = rows.reshape(len(k), _SAMPLES * m, -1)
    return np.asarray(np.sqrt(squares))
