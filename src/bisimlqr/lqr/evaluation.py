"""What one gain does to every task."""

import functools
from typing import final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import EPS, Array, inner, read_only, solve, spectral_norm
from bisimlqr._support.cholesky import least_eigenvalue
from bisimlqr._support.text import listing
from bisimlqr.errors import UnstableGainError
from bisimlqr.lqr.loops import close_loops
from bisimlqr.lqr.riccati import Optima, own_optima
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.registry import resolve
from bisimlqr.tasks.matrices import gain_matrix
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set


@final
@attrs.frozen(eq=False, repr=False, slots=False)
class Evaluation:
    """The closed loops of a fleet under u = −Kx. Arrays have the task axis first.

    An unstable task has an infinite cost, gap and ratio, and NaN for P, Σ, H, E and its gradient.

    Attributes
    ----------
    tasks : TaskSet
    gain : ndarray
        K.
    lyapunov : LyapunovSolver
        What solved for P and Σ.
    F : ndarray
        A − BK.
    radii : ndarray
        The spectral radius ρ of F.
    P : ndarray
        P = Q + KᵀRK + FᵀPF.
    sigma : ndarray
        Σ = Σ₀ + FΣFᵀ.
    E : ndarray
        2(RK − BᵀPF).
    costs : ndarray
        J = tr(PΣ₀).
    gradients : ndarray
        ∇J = EΣ.
    """

    tasks: TaskSet
    gain: Array = attrs.field(converter=read_only)
    lyapunov: LyapunovSolver
    F: Array = attrs.field(converter=read_only)
    radii: Array = attrs.field(converter=read_only)
    P: Array = attrs.field(converter=read_only)
    sigma: Array = attrs.field(converter=read_only)
    E: Array = attrs.field(converter=read_only)
    costs: Array = attrs.field(converter=read_only)
    gradients: Array = attrs.field(converter=read_only)
    _known: Optima | None = None

    @functools.cached_property
    def _optima(self) -> Optima:
        """Inner loops, such as those on discounted tasks, never ask for them."""
        return self._known or own_optima(self.tasks, self.gain)

    @functools.cached_property
    def H(self) -> Array:
        """R + BᵀPB."""
        return read_only(self.tasks.R + self.tasks.B.mT @ self.P @ self.tasks.B)

    @property
    def optimal_costs(self) -> Array:
        """J*, the least cost of each task with a gain of its own."""
        return self._optima.costs

    @functools.cached_property
    def gaps(self) -> Array:
        """J − J*. Where that would cancel, it is found as tr(Σ(K − K*)ᵀH*(K − K*))."""
        optima = self._optima
        error = self.gain - optima.gains
        quadratic = inner(optima.H @ error @ self.sigma, error)
        gaps = np.where(optima.costs < 0.99 * self.costs, self.costs - optima.costs, quadratic)
        gaps[gaps < EPS * self.costs] = 0  # below the last digit of the cost
        return read_only(gaps)

    @functools.cached_property
    def ratios(self) -> Array:
        """J / J*. Where J* = 0 it is 1 if J = 0 too, and infinite otherwise."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return read_only(np.where(self.gaps > 0, 1 + self.gaps / self.optimal_costs, 1.0))

    @functools.cached_property
    def gamma(self) -> Array:
        """The paper's γ = 4·λ_min(Σ₀)²·λ_min(R) / ‖Σ*‖, with which ‖∇J‖²_F ≥ γ·(J − J*)."""
        floor = least_eigenvalue(self.tasks.sigma0) ** 2 * least_eigenvalue(self.tasks.R)
        return read_only(4 * floor / spectral_norm(self._optima.sigma))

    @functools.cached_property
    def gamma_at_gain(self) -> Array:
        """γ(K) = 4·λ_min(H) / ‖Σ⁻¹Σ*Σ⁻¹‖: larger than `gamma`, and as valid at this gain."""
        spread = solve(self.sigma, solve(self.sigma, self._optima.sigma).mT)
        return read_only(4 * least_eigenvalue(self.H) / spectral_norm(spread))

    @property
    def stable(self) -> bool:
        """Whether the gain stabilises every task."""
        return bool(self.costs.max() < np.inf)

    def at(self, gain: Array) -> "Evaluation":
        """The same tasks under another m × n gain. It skips the input checks, for inner loops."""
        K, optima = np.array(gain, dtype=np.float64), vars(self).get("_optima", self._known)
        return evaluate_unchecked(self.tasks, K, self.lyapunov, optima)

    def __repr__(self) -> str:
        return (
            f"<Evaluation of {len(self.tasks)} tasks: mean cost {self.costs.mean():.6g}, "
            f"largest radius {self.radii.max():.6g}>"
        )


def evaluate(
    tasks: Tasks, gain: ArrayLike, *, lyapunov: str | LyapunovSolver = "auto"
) -> Evaluation:
    """The cost, gradient and optimality gap of every task under u = −Kx.

    Parameters
    ----------
    tasks : TaskSet or list of Task
    gain : array_like
        K, inputs × states. It need not stabilise: an unstable task costs ``inf``.
    lyapunov : str or LyapunovSolver

    Raises
    ------
    InvalidTaskError
        If the gain has the wrong shape, or a task has no stabilising optimum.
    """
    tasks = as_task_set(tasks)
    K = gain_matrix(gain, tasks.n_inputs, tasks.n_states)
    optima = own_optima(tasks, K)  # so that a task without one is reported here, not on first use
    return evaluate_unchecked(tasks, K, resolve(LyapunovSolver, lyapunov), optima)


def optima_of(evaluation: Evaluation) -> Optima:
    """Each task's own optimum, which `Evaluation.at` hands on. Its form is not public."""
    return evaluation._optima


def evaluate_unchecked(
    tasks: TaskSet, K: Array, lyapunov: LyapunovSolver = AUTO, optima: Optima | None = None
) -> Evaluation:
    """`evaluate` for a float64 gain of the right shape, which it locks."""
    with np.errstate(over="ignore", invalid="ignore"):
        F, radii, P, sigma = close_loops(tasks, K, lyapunov)
        E = 2 * (tasks.R @ K - tasks.B.mT @ P @ F)
        costs = inner(P, tasks.sigma0)
        if not costs.min() >= 0:
            # Q may be indefinite by rounding. A clearly negative cost is a failed solve.
            noise = 1e-8 * inner(np.abs(tasks.Q), np.abs(sigma))
            costs = np.where(costs >= -noise, costs.clip(min=0), np.inf)
        return Evaluation(tasks, K, lyapunov, F, radii, P, sigma, E, costs, E @ sigma, optima)


def require_stable(evaluation: Evaluation, purpose: str) -> None:
    """Raise `UnstableGainError`, naming the unstable tasks and what needed them stable."""
    if not evaluation.stable:
        raise UnstableGainError(
            f"The gain does not stabilise {unstable_tasks(evaluation)}. {purpose} needs a gain "
            "that stabilises every task: check the sign (u = -Kx), or leave the gain out to "
            "have one found."
        )


def unstable_tasks(evaluation: Evaluation) -> str:
    """The unstable tasks in words, worst first."""
    worst = [k for k in np.argsort(-evaluation.radii) if np.isinf(evaluation.costs[k])]
    names = listing([evaluation.tasks.names[k] for k in worst])
    return f"{names} (spectral radius {evaluation.radii[worst[0]]:.6g})"
