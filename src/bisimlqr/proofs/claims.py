"""The figures that a proof bounds from above: cost, margin, loss and decay.

Each claim proposes polynomials for a stack of boxes, and puts them to a check.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, final

import numpy as np

from bisimlqr._support.arrays import Array, Mask, finite, inner, poles, spectral_radius, symmetric
from bisimlqr._support.cholesky import cholesky_factors
from bisimlqr.enclosures.taylor import Taylor
from bisimlqr.errors import InvalidTaskError, SolverError
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.lqr.loops import STABLE_BELOW
from bisimlqr.proofs import candidates, check, dissipation
from bisimlqr.proofs.candidates import Middles, at_middles, gramian
from bisimlqr.proofs.check import Loop
from bisimlqr.proofs.dissipation import Feedback, System
from bisimlqr.responses.behaviour import cut_loops, logs
from bisimlqr.responses.margins import DISK_CENTRE, best_scaling, least_peaks
from bisimlqr.responses.peaks import CutLoops, peak_gains
from bisimlqr.responses.sensitivities import highest_gains
from bisimlqr.tasks.task_set import TaskSet

_ROOM_SHARE = 0.7  # of the room under a level of J/J*, which the bound on J* may give away


class Attempt(NamedTuple):
    """The outcome of a check on each box. All but `bounds` only guides the search."""

    bounds: Array  # infinite where nothing is proved
    errors: Array  # how far the polynomials miss, where 1 is about too far
    slopes: Array  # boxes × variables: which way the figure rises
    suspicion: Array  # highest for the boxes that may hold a worse plant
    faint: Mask  # where a state is nearly out of reach, so that a `wide` attempt may do better
    blame: Array  # boxes × variables: each one's share in the errors, or NaN where that is unknown


class Claim(ABC):
    """A figure of a closed loop that is the higher the worse."""

    name: ClassVar[str]  # in a saved proof
    title: ClassVar[str]
    accuracy: ClassVar[float] = 1e-6  # to which `of_task` agrees between processors
    headroom: ClassVar[float] = 1.0  # a factor on its bounds, for another processor's rounding

    @abstractmethod
    def of_task(self, loop: Evaluation) -> float:
        """The figure of one plant, as the rest of the package computes it."""

    @abstractmethod
    def estimates(self, feedback: Feedback) -> Array:
        """The figure at the middle of each box, which is far quicker than making tasks."""

    @abstractmethod
    def attempt(self, feedback: Feedback, levels: Array, *, wide: bool) -> Attempt:
        """Try to prove that the figure is at most each box's level.

        With `wide`, the states take their units from `candidates.widened_spread`.
        """

    def allowed(self, worst: float, tolerance: float) -> float:
        """The highest bound that is within the tolerance. Only a tiny one can bound a 0."""
        return max((1 + tolerance) * worst, 1e-120)


@final
class Cost(Claim):
    """J. A finite bound also proves stability. It does not depend on the level."""

    name, title, headroom = "cost", "cost", 1 + 1e-6

    def of_task(self, loop: Evaluation) -> float:
        return float(loop.costs[0])

    def estimates(self, feedback: Feedback) -> Array:
        F, W, sigma0 = loop_at_middles(feedback.loop)
        return _costs(feedback.loop, gramian(F, sigma0), W)

    def attempt(self, feedback: Feedback, levels: Array, *, wide: bool) -> Attempt:
        ceiling, errors, middle, _, faint, _ = _ceiling(feedback.loop, wide)
        bounds, slopes = ceiling.upper.ravel(), _slopes(ceiling.terms, ceiling)
        # The linear terms are real variation; bisection removes only the remainder.
        suspicion = middle + np.abs(slopes).sum(axis=1)
        errors = np.fmax(errors, (bounds - suspicion) / np.abs(levels - middle))
        bounds = np.where(bounds < np.inf, bounds, np.inf)
        # A cut also has to narrow the cost's own spread, which `blame` knows nothing of.
        return Attempt(bounds, errors, slopes, suspicion, faint, np.full(slopes.shape, np.nan))


@final
class Decay(Claim):
    """The spectral radius, which is below ρ if F/ρ is stable."""

    name, title = "radius", "time constant"

    def of_task(self, loop: Evaluation) -> float:
        return float(loop.radii[0])

    def estimates(self, feedback: Feedback) -> Array:
        return spectral_radius(feedback.loop.F.terms[0])

    def attempt(self, feedback: Feedback, levels: Array, *, wide: bool) -> Attempt:
        loop = check.divided(feedback.loop, levels)
        ceiling, errors, *_, faint, blame = _ceiling(loop, wide)
        bounds = check.radius_bounds(ceiling, levels)
        return Attempt(
            bounds, errors, _slopes(ceiling.terms, loop.F), self.estimates(feedback), faint, blame
        )

    def allowed(self, worst: float, tolerance: float) -> float:
        """Any bound will do: this claim is only ever proved at a required level."""
        return np.inf


class Peak(Claim):
    """The peak of ‖D(S − centre·I)D⁻¹‖ over all frequencies, at the best D.

    The bound holds for those plants that are stable.
    """

    accuracy = 1e-5
    centre: ClassVar[float]

    def of_task(self, loop: Evaluation) -> float:
        return float(highest_gains(loop, self.centre)[0])

    def estimates(self, feedback: Feedback) -> Array:
        loops, known = _cut_at_middles(feedback)
        peaks = np.full(len(known), np.inf)
        if known.any():
            peaks[known] = least_peaks(loops, self.centre)
        return peaks

    def scales(self, feedback: Feedback) -> Array:
        """Boxes × inputs: the best D at the middle of each box."""
        loops, known = _cut_at_middles(feedback)
        scales = np.ones((len(known), loops.B.shape[-1]))
        if known.any():
            scales[known] = best_scaling(loops, self.centre).scales
        return scales

    def attempt(self, feedback: Feedback, levels: Array, *, wide: bool) -> Attempt:
        system = dissipation.peak_system(feedback, levels, self.centre)
        F, B, Q, _, R = middles = Middles.of(system, loop_at_middles(feedback.loop)[0])
        driven = B / R.diagonal(axis1=1, axis2=2)[:, None] @ B.mT
        # `driven` makes the weight on v about 1, whether or not v moves anything.
        spread, faint = _spread(F, -Q, candidates.resonant_spread(F, driven), wide, least_cost=1)
        P, residuals, slack, _, blame = _storage(system, middles, spread)
        slopes = -_slopes(np.einsum("tkii->tk", P.terms), P)
        suspicion = np.where(slack > 0, 1 / slack, np.inf)
        bounds = dissipation.peak_bounds(residuals, levels)
        return Attempt(bounds, residuals, slopes, suspicion, faint, blame)

    def allowed(self, worst: float, tolerance: float) -> float:
        """Any bound will do for a claim that is only ever proved at a required level."""
        return np.inf


@final
class Sensitivity(Peak):
    """The peak of S."""

    name, title, centre = "sensitivity", "sensitivity", 0.0


@final
class Complementary(Peak):
    """The peak of T = I − S."""

    name, title, centre = "complementary", "complementary sensitivity", 1.0


class Margin(Peak):
    """The peak of S − I/2, which is 1/α."""

    name, title, centre = "peak", "phase margin", DISK_CENTRE

    def allowed(self, worst: float, tolerance: float) -> float:
        """The tolerance is that of the phase margin."""
        return float(0.5 / np.tan(np.arctan(0.5 / worst) / (1 + tolerance)))


@final
class WeightedMargin(Margin):
    """The peak for D = √diag R, which is what proofs in the formats 2 and 3 state."""

    def of_task(self, loop: Evaluation) -> float:
        if not loop.stable:
            return np.inf
        scales = np.sqrt(loop.tasks._plants.R.diagonal(axis1=1, axis2=2))
        return float(peak_gains(cut_loops(loop).scaled(scales), DISK_CENTRE).heights[0])


@final
class Ratio(Claim):
    """J/J*, where J* is the least cost by state feedback."""

    name, title = "ratio", "loss"

    @np.errstate(all="ignore")
    def of_task(self, loop: Evaluation) -> float:
        try:
            return float(np.fmax(1, loop.costs[0] / loop.state_feedback_costs[0]))
        except (InvalidTaskError, SolverError):  # the plant has no best gain
            return np.inf

    def estimates(self, feedback: Feedback) -> Array:
        F, W, sigma0 = loop_at_middles(feedback.loop)
        T, inverse = cholesky_factors(candidates.definite_spread(F, W, sigma := gramian(F, sigma0)))
        middles = Middles.of(dissipation.cost_system(feedback), F).in_coordinates(T, inverse)
        optimal = inner(candidates.riccati(middles).P, inverse @ sigma0 @ inverse.mT)
        return np.fmax(1, inner(sigma, W) / optimal)

    def attempt(self, feedback: Feedback, levels: Array, *, wide: bool) -> Attempt:
        ceiling, errors, middle, (T, guess), faint, blame = _ceiling(feedback.loop, wide)
        F, _, sigma0 = loop_at_middles(feedback.loop)
        system = dissipation.cost_system(feedback)
        middles = Middles.of(system, F)
        near, sigma0 = middles.in_coordinates(T, guess), guess @ sigma0 @ guess.mT
        own = candidates.riccati(near)
        best, optimal = near.F - near.B @ own.G, inner(own.P, sigma0)
        cost = ceiling.terms[0].ravel()
        # Lowering Q by spread⁻¹ lowers J* by about tr(spread⁻¹Σ*).
        room = _ROOM_SHARE * (optimal - cost / levels).clip(min=0) / F.shape[-1]
        spread = gramian(best, sigma0) / room[:, None, None]
        spread += 2 * candidates.resonant_spread(best, near.B @ own.H_inverse @ near.B.mT)
        spread, faint_at_best = _spread(best, own.P, spread, wide)
        P, residuals, _, inverse, of_floor = _storage(system, middles, T @ spread @ T.mT)
        floor = dissipation.cost_floor(P, inverse, feedback.loop.sigma0)
        bounds, excess = dissipation.ratio_bounds(ceiling, floor, residuals, levels)
        slopes = _slopes(ceiling.terms / ceiling.terms[0] - floor.terms / floor.terms[0], P)
        spent = (excess.upper - excess.terms[0]).ravel() / np.abs(excess.terms[0]).ravel()
        errors = np.fmax(errors, np.fmax(residuals, spent))
        suspicion = middle / optimal * (1 + np.abs(slopes).sum(axis=1))
        blame = np.where(np.isnan(residuals)[:, None], blame, of_floor)
        return Attempt(bounds, errors, slopes, suspicion, faint | faint_at_best, blame)


COST, DECAY, MARGIN, RATIO = Cost(), Decay(), Margin(), Ratio()
SENSITIVITY, COMPLEMENTARY = Sensitivity(), Complementary()
WEIGHTED_MARGIN = WeightedMargin()


def sees_every_state(tasks: TaskSet) -> bool:
    """Whether a task's own best gain is that of state feedback, so that `Ratio` is its J/J*."""
    structure, C = tasks._structure, tasks.C[0]
    if structure.mask is not None or structure.noise or structure.order:
        return False
    for axis in 0, 1:  # so that the rank does not depend on units
        C = C / np.linalg.norm(C, axis=axis, keepdims=True).clip(min=1e-300)
    return bool(np.linalg.matrix_rank(C) == tasks.n_states)


def loop_at_middles(loop: Loop) -> tuple[Array, Array, Array]:
    """F, W and Σ₀ at the middles, with NaN for an F that is unstable."""
    F = loop.F.terms[0]
    W, sigma0 = (np.nan_to_num(symmetric(at_middles(X, len(F)))) for X in (loop.W, loop.sigma0))
    return np.where((spectral_radius(F) < STABLE_BELOW)[:, None, None], F, np.nan), W, sigma0


def _cut_at_middles(feedback: Feedback) -> tuple[CutLoops, Mask]:
    """The loops at those middles where they are stable, and which those are."""
    F = loop_at_middles(feedback.loop)[0]
    B, G = (at_middles(X, len(F)) for X in (feedback.cut_B, feedback.cut_G))
    known = finite(F) & finite(B) & finite(G)
    return CutLoops(F[known], B[known], G[known], logs(poles(F[known]))), known


def _spread(
    F: Array, W: Array, sigma: Array, wide: bool, least_cost: float = 0
) -> tuple[Array, Mask]:
    """The covariance that gives the states their units, and where a `wide` one would differ."""
    if wide:
        return candidates.widened_spread(F, W, sigma, least_cost), np.zeros(len(F), np.bool_)
    return candidates.definite_spread(F, W, sigma), candidates.hardly_moves(F, W, sigma, least_cost)


def _costs(loop: Loop, sigma: Array, W: Array) -> Array:
    costs = inner(sigma, W) + loop.direct.terms[0].ravel()
    return np.where(np.isnan(costs), np.inf, costs)


class _Ceiling(NamedTuple):
    """What `check.cost_ceiling` gives, and what was found on the way."""

    ceiling: Taylor
    errors: Array
    costs: Array  # at the middles
    coordinates: tuple[Array, Array]  # T and T⁻¹, for Σ ≈ I
    faint: Mask
    blame: Array


def _ceiling(loop: Loop, wide: bool) -> _Ceiling:
    F, W, sigma0 = loop_at_middles(loop)
    sigma = gramian(F, sigma0)
    spread, faint = _spread(F, W, sigma, wide)
    coordinates = cholesky_factors(spread)
    loop, identity = check.in_coordinates(loop, *coordinates), np.eye(F.shape[-1])
    X, P = candidates.lyapunov_series(
        loop.F.basis, np.nan_to_num(loop.F.terms), identity[None, None], symmetric(loop.W.terms)
    )
    root = cholesky_factors(X[0] - identity / 2)[0]
    ceiling, errors = check.cost_ceiling(loop, X, P, root)
    return _Ceiling(ceiling, errors, _costs(loop, sigma, W), coordinates, faint, _blame(P, *loop))


def _storage(
    system: System, middles: Middles, spread: Array
) -> tuple[Taylor, Array, Array, Taylor, Array]:
    """A certificate P for the weight lowered by ε·spread⁻¹, its residual, ε, T⁻¹ and `_blame`."""
    T, guess = cholesky_factors(spread)
    slack, gain = candidates.affordable_slack(middles.in_coordinates(T, guess))
    root = np.sqrt(slack)[:, None, None]
    inverse = check.enclosed_inverse(T := T / root, guess * root)
    system = dissipation.system_in_coordinates(system, T, inverse)
    P, residuals = dissipation.storage(system, *candidates.riccati_series(system, gain / root))
    return P, residuals, slack, inverse, _blame(P.terms, *system)


def _slopes(terms: Array, like: Taylor) -> Array:
    """The first-order coefficients of a scalar polynomial, as boxes × variables."""
    p = like.basis.powers.shape[1]
    return np.nan_to_num(terms[1 : 1 + p].reshape(p, terms.shape[1]).T)


def _blame(P: Array, F: Taylor, *others: Taylor) -> Array:
    """Boxes × variables: each one's share in the variation of F and of the certificate P.

    What a check neglects are products of those. The shares are NaN where a matrix's radius dwarfs
    its last terms, as at a kink, since a radius does not tell which variable it comes from.
    """
    sizes = [np.abs(X[1:]).sum(axis=(2, 3)).T @ F.basis.powers[1:] for X in (F.terms, P)]
    shares = np.mean([one / one.sum(axis=1, keepdims=True) for one in sizes], axis=0)
    for X in F, *others:
        middle, last = (np.abs(X.terms[k]).sum((0, 2, 3)) for k in np.s_[:1, F.basis.starts[-2] :])
        rough = X.radius.sum(axis=(1, 2)) > 10 * last + 1e-6 * middle
        shares = np.where(rough[:, None], np.nan, shares)
    return np.asarray(shares)
