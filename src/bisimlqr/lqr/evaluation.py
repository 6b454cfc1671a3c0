"""The costs, gradients and optimality gaps of a fleet under a gain."""

from __future__ import annotations

import functools
from typing import final

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from bisimlqr._support.arrays import (
    EPS,
    Array,
    Index,
    Mask,
    inner,
    read_only,
    spectral_norm,
    spectral_radius,
    symmetric,
)
from bisimlqr._support.batches import chunks, take
from bisimlqr._support.cholesky import inverse_root, least_eigenvalue, semidefinite_root
from bisimlqr._support.frequency import frequency_responses
from bisimlqr._support.matrices import is_definite, real_array
from bisimlqr._support.text import listing
from bisimlqr._support.units import parse_frequency
from bisimlqr.controller.controller import Controller
from bisimlqr.controller.gains import checked_gain
from bisimlqr.controller.set_point_paths import SetPointPaths
from bisimlqr.errors import InvalidTaskError, SolverError, UnstableGainError
from bisimlqr.lqr.loops import STABLE_BELOW, close_output_loops
from bisimlqr.lqr.lqg import lqg_costs
from bisimlqr.lqr.per_task_optimum import OwnBest, search_own_best
from bisimlqr.lqr.riccati import Optima, own_optima
from bisimlqr.lyapunov.auto import AUTO, DRAFT, KRONECKER_UP_TO
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.lyapunov.bases import has_large_cycles
from bisimlqr.plants.lifting import at_plant_inputs
from bisimlqr.plants.stacks import (
    mean_over,
    noise_matrices,
    repeated,
    state_gain,
    within_mask,
)
from bisimlqr.registry import resolve
from bisimlqr.tasks.matching import resolve_gain
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set


@final
@attrs.frozen(eq=False, repr=False, slots=False)
class Evaluation:
    """The closed loops of a fleet under u = −Ky = −Gx, with G = KC.

    Arrays have the task axis first.

    Noise on the sensors adds terms to Σ₀, J and ∇J, which the manual's mathematics gives.
    An unstable task has an infinite cost, gap and ratio, and NaN for P, Σ, H, E and its gradient.

    Attributes
    ----------
    tasks : TaskSet
    gain : ndarray
        K, or one for each task.
    lyapunov : LyapunovSolver
        What solved for P and Σ.
    F : ndarray
        A − BG.
    P : ndarray
        P = Q + GᵀRG − NG − GᵀNᵀ + FᵀPF.
    sigma : ndarray
        Σ = Σ₀ + FΣFᵀ.
    E : ndarray
        2(RG − Nᵀ − BᵀPF).
    costs : ndarray
        J = tr(PΣ₀).
    gradients : ndarray
        ∇J = EΣCᵀ, with 0 where the mask has 0.

    Examples
    --------
    >>> point = bl.evaluate([bl.Task(0.5, 1, 1, 1)], 0)
    >>> point.at(point.gain - 0.1 * point.mean_gradient).costs < point.costs
    array([ True])
    """

    tasks: TaskSet
    gain: Array = attrs.field(converter=read_only)
    lyapunov: LyapunovSolver
    F: Array = attrs.field(converter=read_only)
    _radii: Array
    P: Array = attrs.field(converter=read_only)
    sigma: Array = attrs.field(converter=read_only)
    E: Array = attrs.field(converter=read_only)
    costs: Array = attrs.field(converter=read_only)
    gradients: Array = attrs.field(converter=read_only)
    _known: Optima | None = None  # the Riccati optima, if an earlier evaluation found them
    _BP: Array | None = None  # BᵀP, from coordinates in which it does not cancel
    _searched: OwnBest | None = None  # likewise, each task's best restricted gain
    _paths: SetPointPaths | None = None  # of the controller's set points, where they were asked for

    @functools.cached_property
    def radii(self) -> Array:
        """The spectral radius ρ of F."""
        return read_only(spectral_radius(self.F) if self.lyapunov is DRAFT else self._radii)

    @functools.cached_property
    def _optima(self) -> Optima:
        """Each task's Riccati solution. It is found on first use, since many searches need none."""
        return self._known or own_optima(
            self.tasks, state_gain(self.tasks, self.gain), self.lyapunov
        )

    @functools.cached_property
    def _own_best(self) -> OwnBest:
        """Each task's best restricted gain. An earlier one is kept unless this gain beats it."""
        known = self._searched
        if known and (known.costs <= self.costs).all() and self.tasks.restricted:
            return known
        return searched_again(self, known if self.tasks.restricted else None)

    @property
    def mean_cost(self) -> float:
        """The mean of the costs, weighted by importance."""
        return float(mean_over(self.tasks, self.costs))

    @property
    def mean_gradient(self) -> Array:
        """The gradient of `mean_cost`."""
        return mean_over(self.tasks, self.gradients)

    @functools.cached_property
    def H(self) -> Array:
        """R + BᵀPB."""
        BP = self.tasks.B.mT @ self.P if self._BP is None else self._BP
        return read_only(symmetric(self.tasks.R + BP @ self.tasks.B))

    @property
    def optimal_costs(self) -> Array:
        """J*, the least cost of each task with a gain of its own, under the same restriction.

        With outputs or a mask it is the best that a search finds, and never above `costs`.
        """
        return self._own_best.costs

    @property
    def optimal_gains(self) -> Array:
        """K*, the gain of each task that has the cost `optimal_costs`."""
        return read_only(self._own_best.gains)

    @property
    def state_feedback_costs(self) -> Array:
        """The least cost of each task with a gain of its own on all its states."""
        return self._optima.costs

    @functools.cached_property
    def lqg_costs(self) -> Array:
        """The cost of each task with its own Kalman filter and LQR gain. No controller beats it.

        It is `state_feedback_costs` where the sensors show every state without noise.
        """
        if not self.tasks.restricted:
            return self._optima.costs
        return read_only(lqg_costs(self.tasks, self._optima))

    @functools.cached_property
    @np.errstate(all="ignore")
    def gaps(self) -> Array:
        """J − J*. Where that would cancel, it is found as tr(Σ(K − K*)ᵀH*(K − K*))."""
        optima = self._optima
        error = state_gain(self.tasks, self.gain) - optima.gains
        quadratic = np.abs(inner(optima.H @ error @ self.sigma, error))
        plain = np.where(self.costs < np.inf, self.costs - self.optimal_costs, np.inf)
        # The quadratic form cancels in its turn where Σ is nearly singular.
        terms = inner(np.abs(optima.H) @ np.abs(error) @ np.abs(self.sigma), np.abs(error))
        agree = (plain < 0.01 * self.costs) & (np.abs(quadratic - plain) < 1e-6 * self.costs)
        agree &= terms < 100 * self.costs
        if self.tasks._structure.order or noise_matrices(self.tasks):  # where it does not hold
            agree[:] = False
        gaps = np.where(agree & (self.optimal_costs == optima.costs), quadratic, plain)
        gaps[gaps < EPS * self.costs] = 0  # below the last digit of the cost
        return read_only(gaps)

    @functools.cached_property
    @np.errstate(divide="ignore", invalid="ignore")
    def ratios(self) -> Array:
        """J / J*. Where J* = 0 it is 1 if J = 0 too, and infinite otherwise."""
        losses = np.fmin(self.gaps / self.optimal_costs, np.inf)  # which turns NaN into ∞
        return read_only(np.where(self.gaps > 0, 1 + losses, 1.0))

    @functools.cached_property
    @np.errstate(all="ignore")
    def gamma(self) -> Array:
        """The paper's γ = 4·λ_min(Σ₀)²·λ_min(R) / ‖Σ*‖, with which ‖∇J‖²_F ≥ γ·(J − J*).

        It is 0 for a restricted gain, and for a singular Σ₀.
        """
        floor = least_eigenvalue(self.tasks.sigma0) ** 2 * least_eigenvalue(self.tasks.R)
        holds = is_definite(self.tasks.sigma0) & (not self.tasks.restricted)
        gamma = np.where(holds, 4 * floor / spectral_norm(self._optima.sigma), 0)
        return read_only(np.nan_to_num(gamma, posinf=0))

    @functools.cached_property
    @np.errstate(all="ignore")
    def gamma_at_gain(self) -> Array:
        """γ(K) = 4·λ_min(H) / ‖Σ⁻¹Σ*Σ⁻¹‖: larger than `gamma`, and as valid at this gain."""
        left, right = map(spectral_norm, self.gap_weights)
        least = np.where(self.costs < np.inf, self.gamma, np.nan)
        return read_only(np.fmax((left * right) ** -2.0, least))

    @functools.cached_property
    @np.errstate(all="ignore")
    def gap_weights(self) -> tuple[Array, Array]:
        """L and M of each task's own norm ‖G‖ᵢ = ‖LᵢGMᵢ‖_F, in which Jᵢ − Jᵢ* ≤ ‖∇Jᵢ‖ᵢ².

        L is H^(−½)/2 and M is Σ⁻¹(Σ*)^½, so the norm does not depend on any coordinates.
        They are NaN where there is no such bound: for a restricted gain, or a singular Σ.
        """
        left = inverse_root(self.H, self.tasks.R, -1) / 2
        W = inverse_root(self.sigma, self.tasks.sigma0, -1)
        if self.tasks.restricted:
            W = np.full(W.shape, np.nan)
        # Rounding can erase the small eigenvalues of Σ*, and only too large a Σ* keeps the bound.
        n = self.tasks.n_states
        root = semidefinite_root(self._optima.sigma * (1 + 2 * n * EPS * np.eye(n)))
        return read_only(left), read_only(W.mT @ (W @ root))

    @property
    def stable(self) -> bool:
        """Whether the gain stabilises every task.

        After `at`, it is also False where a cost is beyond double precision, so that a search steps
        back from there. `evaluate` raises for such a gain.
        """
        return bool(np.count_nonzero(np.isfinite(self.costs)) == len(self.costs))

    def sensitivity(self, frequencies: ArrayLike) -> NDArray[np.complex128]:
        """S at the plant's own inputs, behind any delay: tasks × frequencies × inputs × inputs.

        A disturbance d on the actuators reaches the plant as S·d. Frequencies are in radians per
        unit of time (per step where dt is unknown), or text such as ``"4Hz"``.

        Examples
        --------
        >>> abs(bl.evaluate([bl.Task(0.5, 1, 1, 1)], 0.25).sensitivity([0, 1])).round(3).ravel()
        array([0.667, 0.946])
        """
        given = [parse_frequency(one) for one in np.ravel(np.array(frequencies, dtype=object))]
        K = np.broadcast_to(self.gain, self.gradients.shape)
        B, G = at_plant_inputs(self.tasks, state_gain(self.tasks, K))
        per_step = np.asarray(self.tasks._layout.dt)[:, None] * real_array("The frequencies", given)
        parts = chunks(len(K), 2**18 // (self.F[0].size * len(given) + 1))
        moved = [frequency_responses(self.F[k], B[k], G[k], per_step[k]) for k in parts]
        return np.asarray(np.eye(B.shape[-1]) - np.concatenate(moved))

    def at(self, gain: Array) -> Evaluation:
        """The same tasks under another gain, or one for each task, which it masks.

        It is meant for loops, so it checks only the shape.
        """
        K, cached, shape = np.array(gain, dtype=np.float64), vars(self), self.gradients.shape
        if K.shape != shape[1:] and K.shape != shape:
            raise InvalidTaskError(
                f"A gain for these tasks has the shape {shape[1:]}, or {shape} for one each, "
                f"but this has {K.shape}."
            )
        known = cached.get("_optima", self._known), cached.get("_own_best", self._searched)
        return evaluate_unchecked(self.tasks, within_mask(self.tasks, K), self.lyapunov, *known)

    def __repr__(self) -> str:
        return (
            f"<Evaluation of {len(self.tasks)} tasks: mean cost {self.mean_cost:.6g}, "
            f"largest radius {self.radii.max():.6g}>"
        )


def evaluate(
    tasks: Tasks, gain: ArrayLike | Controller, *, lyapunov: str | LyapunovSolver = "auto"
) -> Evaluation:
    """The cost, gradient and optimality gap of every task under u = −Kx, or −Ky.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    gain : array_like or Controller
        K, inputs × outputs. It need not stabilise: an unstable task costs ``inf``.
    lyapunov : str or LyapunovSolver

    Raises
    ------
    InvalidTaskError
        If the gain has the wrong shape, or a task has no stabilising optimum.
    SolverError
        If a loop is stable, but double precision cannot give its cost.

    Examples
    --------
    >>> bl.evaluate([bl.Task(0.5, 1, 1, 1), bl.Task(2, 1, 1, 1)], 0.5).costs
    array([1.25,  inf])
    """
    tasks, gain = resolve_gain(as_task_set(tasks), gain)
    return _with_optima(tasks, checked_gain(tasks, gain), lyapunov)


def evaluate_each(
    tasks: Tasks, gains: ArrayLike, *, lyapunov: str | LyapunovSolver = "auto"
) -> Evaluation:
    """As `evaluate`, with a gain for each task: tasks × inputs × outputs.

    Examples
    --------
    >>> bl.evaluate_each([bl.Task(0.5, 1, 1, 1), bl.Task(2, 1, 1, 1)], [[[0.5]], [[2]]]).costs
    array([1.25, 5.  ])
    """
    tasks, K = as_task_set(tasks), real_array("The gains", gains)
    if K.shape != (shape := (len(tasks), tasks.n_inputs, tasks.n_outputs)):
        raise InvalidTaskError(f"The gains must have the shape {shape}, but have {K.shape}.")
    checked_gain(tasks, np.abs(K).max(axis=0))  # against the mask
    return _with_optima(tasks, K, lyapunov)


def _with_optima(tasks: TaskSet, K: Array, lyapunov: str | LyapunovSolver) -> Evaluation:
    """Evaluate, and solve the Riccati equations now, so that a task without an optimum raises."""
    solver = resolve(LyapunovSolver, lyapunov)
    optima = own_optima(tasks, state_gain(tasks, K), solver)
    return require_costs(evaluate_unchecked(tasks, K, solver, optima))


def searched_again(evaluation: Evaluation, known: OwnBest | None) -> OwnBest:
    """Search for each task's best restricted gain from this one; keep `known` if better."""
    found = search_own_best(
        evaluation.tasks, evaluation._optima, evaluation.gain, evaluation.lyapunov
    )
    if known is None:
        return found
    better = found.costs < known.costs
    gains = np.where(better[:, None, None], found.gains, known.gains)
    return OwnBest(read_only(gains), read_only(np.minimum(found.costs, known.costs)))


def evaluate_unchecked(
    tasks: TaskSet,
    K: Array,
    lyapunov: LyapunovSolver = AUTO,
    optima: Optima | None = None,
    best: OwnBest | None = None,
) -> Evaluation:
    """`evaluate` without checks, for a float64 gain of the right shape, which becomes read-only."""
    F, radii, P, sigma, BP, E, costs, slopes = close_output_loops(tasks, K, lyapunov)
    return Evaluation(tasks, K, lyapunov, F, radii, P, sigma, E, costs, slopes, optima, BP, best)


def draft_of(point: Evaluation, accuracy: float = 1e-9) -> Evaluation:
    """The same point, but with an `at` that checks no solve, if that gives the same costs here.

    Poles and checks take most of an evaluation's time, unless the fleet is tiny. A search makes its
    trials from this, and evaluates afresh each gain that it gives out.
    """
    n = point.tasks.n_states  # with two, the poles have a closed form
    tiny = n <= 2 or (n <= KRONECKER_UP_TO and point.F.size < 2**9)
    if point.lyapunov != AUTO or (tiny and not has_large_cycles(point.F).any()):
        return point
    draft = evaluate_unchecked(point.tasks, point.gain, DRAFT)
    return draft if (np.abs(draft.costs - point.costs) <= accuracy * point.costs).all() else point


def rows_of(evaluation: Evaluation, rows: Index, tasks: TaskSet | None = None) -> Evaluation:
    """The evaluation of some of the tasks, under the one gain or under each one's own.

    A caller that has selected these `tasks` before saves time by giving them.
    """
    gain = evaluation.gain if evaluation.gain.ndim == 2 else evaluation.gain[rows]
    return _part(evaluation, rows, tasks or evaluation.tasks[rows], gain, None)


def stacked(start: Evaluation, gains: Array) -> Evaluation:
    """The fleet under several gains, as one long stack."""
    tasks = repeated(start.tasks, len(gains))
    return evaluate_unchecked(tasks, gains.repeat(len(start.tasks), axis=0), start.lyapunov)


def at_each(start: Evaluation, gains: Array) -> list[Evaluation]:
    """``[start.at(gain) for gain in gains]``, solved as one stack."""
    stack, size = stacked(start, gains), len(start.tasks)
    return [
        _part(stack, slice(k * size, (k + 1) * size), start.tasks, gain, start._optima)
        for k, gain in enumerate(gains.copy())
    ]


def _part(
    whole: Evaluation, rows: Index | slice, tasks: TaskSet, gain: Array, optima: Optima | None
) -> Evaluation:
    arrays = whole.F, whole._radii, whole.P, whole.sigma, whole.E, whole.costs, whole.gradients
    F, radii, P, sigma, E, costs, gradients = (array[rows] for array in arrays)
    BP = None if whole._BP is None else whole._BP[rows]
    known = optima, BP, None, whole._paths and take(whole._paths, rows)
    return Evaluation(tasks, gain, whole.lyapunov, F, radii, P, sigma, E, costs, gradients, *known)


def stable_loops(evaluation: Evaluation) -> Mask:
    """Which tasks the gain stabilises, judged by the poles alone."""
    return evaluation.radii < STABLE_BELOW


def require_costs(evaluation: Evaluation) -> Evaluation:
    """Raise `SolverError` if a stable loop has no cost. After this, ∞ means unstable."""
    failed = np.flatnonzero(stable_loops(evaluation) & np.isinf(evaluation.costs))
    if len(failed):
        raise SolverError(
            f"The gain stabilises {listing([evaluation.tasks.names[k] for k in failed])} (spectral "
            f"radius {evaluation.radii[failed].max():.6g}), but the cost could not be computed in "
            "double precision. Use better scaled states, such as a balanced or modal form."
        )
    return evaluation


def require_stable(evaluation: Evaluation, purpose: str) -> None:
    """Raise `UnstableGainError`, naming the unstable tasks and what needed them stable."""
    if not evaluation.stable:
        raise UnstableGainError(
            f"The gain does not stabilise {unstable_tasks(evaluation)}. {purpose} needs a gain "
            "that stabilises every task: check the sign (u = -Kx), or leave the gain out to "
            "have one found. To see how it fares on each task, use assess."
        )


def unstable_tasks(evaluation: Evaluation) -> str:
    """The unstable tasks in words, worst first. Raises `SolverError` if only a cost is missing."""
    stable = stable_loops(require_costs(evaluation))
    worst = [k for k in np.argsort(-evaluation.radii) if not stable[k]]
    names = listing([evaluation.tasks.names[k] for k in worst])
    return f"{names} (spectral radius {evaluation.radii[worst[0]]:.6g})"
