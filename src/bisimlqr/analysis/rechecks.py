"""Each figure of a result beside its closed loops, rebuilt."""

import re
from collections.abc import Iterator
from operator import attrgetter

import attrs
import numpy as np

from bisimlqr._support.arrays import EPS, Array, Mask, frobenius
from bisimlqr._support.batches import chunks
from bisimlqr._support.text import listing, quote
from bisimlqr.analysis.bounds import Allowances, Bounds, bounds_from_mean, gap_bounds
from bisimlqr.analysis.result import Analysis
from bisimlqr.analysis.wording import is_lqg
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked, stacked
from bisimlqr.lqr.loops import is_well_conditioned
from bisimlqr.lqr.rounding import SAFETY, Rounding
from bisimlqr.measures.base import Heterogeneity, in_own_norms, own_norms
from bisimlqr.measures.baseline import Baseline
from bisimlqr.measures.exact import distances, weighted_distances
from bisimlqr.optimizers.base import Status, Trajectory, stated_objective
from bisimlqr.optimizers.objectives import NEGLIGIBLE, OBJECTIVES
from bisimlqr.plants.stacks import mean_over
from bisimlqr.requirements.base import requirements_of

_MOST_NAMED = 5  # failures of one kind
_MARGIN = 100  # times the rounding seen here, for what another machine may do
_WRONG = 0.01  # a figure that is off by this share is wrong, however ill-conditioned its task
_LABELS = {
    "costs": "cost",
    "optimal_costs": "own best cost",
    "state_feedback_costs": "state-feedback cost",
    "gaps": "gap",
    "ratios": "ratio",
    "radii": "radius",
}


@attrs.frozen
class Figures:
    """Closed loops, rebuilt, and how near to their figures others must be."""

    rebuilt: Evaluation
    rounding: Rounding

    def figure(self, key: str, value: Array) -> Iterator[str]:
        truth = getattr(self.rebuilt, key)
        yield from self._within(_LABELS[key], value, truth, truth, self._slack(key))

    def own_gains(self, gains: Array) -> Iterator[str]:
        """Each must give its task's own best cost, also where a shared gain does as well."""
        costs, shared = (
            evaluate_unchecked(self.rebuilt.tasks, gains.copy()).costs,
            self.rebuilt.costs,
        )
        good = costs <= (1 + 1e-6) * shared + self._slack("costs")
        yield from self._tasks("own gain", good, "costs more than the shared one")

    def _slack(self, key: str) -> Array:
        """How far one of the evaluation's figures may be from ours, for each task."""
        value = getattr(self.rebuilt, key)
        floor = _least(frobenius(value) if value.ndim == 3 else value)
        if key == "gaps":  # which are set to 0 below the last digit of the cost
            floor = floor + 2 * EPS * self.rebuilt.costs
        if key in ("gaps", "ratios", "optimal_costs") and self.rebuilt.tasks.restricted:
            # An own best that is this near the Riccati optimum is given as that.
            floor = floor + 2e-10 * _finite(self.rebuilt.costs if key == "gaps" else value)
        slack = _MARGIN * self.rounding.of(attrgetter(key))
        if key == "gaps":  # in such loops, saved analyses have them only to six digits of the cost
            slack += np.where(self._ill_conditioned, 1e-6 * self.rebuilt.costs, 0)
            return np.asarray(floor + np.minimum(slack, _WRONG * value + 1e-9 * self.rebuilt.costs))
        if key == "ratios":
            slack += _finite(self._slack("gaps") / self.rebuilt.optimal_costs)
        return floor + (np.minimum(slack, _WRONG * value) if key in _LABELS else slack)

    @property
    def _ill_conditioned(self) -> Mask:
        return ~is_well_conditioned(self.rebuilt.P, self.rebuilt.sigma)

    def _within(
        self, label: str, value: Array, low: Array, high: Array, slack: Array
    ) -> Iterator[str]:
        good = (value == low) | (low - slack <= value) & (value <= high + slack)
        for k in np.flatnonzero(~good)[:_MOST_NAMED]:
            name = quote(self.rebuilt.tasks.names[k])
            yield f"The {label} of {name} is {value[k]:.12g}, but should be {low[k]:.12g}."

    def _tasks(self, label: str, good: Mask, complaint: str = "is wrong") -> Iterator[str]:
        for k in np.flatnonzero(~good)[:_MOST_NAMED]:
            yield f"The {label} of {quote(self.rebuilt.tasks.names[k])} {complaint}."

    def _pairs(self, label: str, good: Mask, complaint: str = "is wrong") -> Iterator[str]:
        names = self.rebuilt.tasks.names
        for i, j in np.transpose(np.triu_indices(len(names), 1))[~good][:_MOST_NAMED]:
            pair = f"pair ({i}, {j}), {quote(names[i])} and {quote(names[j])},"
            yield f"The {label} of {pair} {complaint}."


@attrs.frozen
class Check(Figures):
    """An analysis beside its closed loops, rebuilt. Each method yields what is wrong."""

    saved: Analysis
    allowances: Allowances

    def figures(self) -> Iterator[str]:
        for key in _LABELS:
            yield from self.figure(key, getattr(self.saved, key))
        if is_lqg(self.saved.tasks):  # an iteration that converges slowly where V is singular
            floor = self.rebuilt.lqg_costs
            yield from self._within("LQG cost", self.saved.lqg_costs, floor, floor, 1e-6 * floor)
        errors = frobenius(self.saved.gradients - self.rebuilt.gradients)
        yield from self._tasks("gradient", errors <= self._slack("gradients"))

    def bounds(self) -> Iterator[str]:
        saved, true, error = self.saved, self.rebuilt, self._slack("gradients")
        share = sum(
            np.nan_to_num(self._slack(key) / getattr(true, key))
            for key in ("gamma", "gamma_at_gain")
        )
        if saved.tasks.restricted:
            yield from (f"No theorem gives the bounds from {quote(name)}." for name in saved.bounds)
            return
        allowed = Allowances(error, self._weighted_slack(), self.allowances.share)
        for name, bounds in saved.bounds.items():
            ends = [self._expected_bounds(name, allowed.times(k)) for k in (0, 10)]
            for kind, values in attrs.asdict(bounds, recurse=False).items():
                label = f"{kind} bound from {quote(name)}"
                low, high = (getattr(end, kind) for end in ends)
                if kind == "weighted":  # which a file from before it existed has as `sharp`
                    low = np.where(values == bounds.sharp, values, low)
                    if name not in saved.heterogeneity and name != "exact":
                        high = np.full_like(high, np.inf)  # only the least possible is known
                    yield from self._tasks(label, values <= bounds.sharp, "is above sharp")
                # Where a bound is mostly its allowance for rounding, it is held to the gap alone.
                repeatable = np.isfinite(share) & ~self._ill_conditioned
                slack = np.where(repeatable, share * _finite(low), np.inf)
                yield from self._within(label, values, low, high, slack)
                holds = values >= true.gaps - self._slack("gaps")
                yield from self._tasks(label, holds, "is below the gap")

    def _expected_bounds(self, name: str, allowances: Allowances) -> Bounds:
        """The bounds from a measure's saved values, or from the true ones if it was left out."""
        true, gradients = self.rebuilt, self.saved.gradients
        if name in self.saved.heterogeneity:
            return gap_bounds(true, self.saved.heterogeneity[name], gradients, allowances)
        return bounds_from_mean(true, own_norms(true, self._offsets), gradients, allowances)

    @property
    def _offsets(self) -> Array:
        return self.saved.gradients - mean_over(self.saved.tasks, self.saved.gradients)

    def measure(self, name: str, result: Heterogeneity) -> Iterator[str]:
        values, gaps = result.pairwise, distances(self.saved.gradients)
        upper, means = np.triu_indices(len(values), 1), mean_over(self.saved.tasks, values, axis=1)
        if not re.fullmatch(rf"{re.escape(result.measure)}(-\d+)?", name):
            yield f"These are the values of {quote(result.measure)}."
        yield from self._tasks("value against itself", values.diagonal() == 0, "is not 0")
        yield from self._pairs("value", (values == values.T)[upper], "is not symmetric")
        yield from self._within("per-task value", result.per_task, means, means, _least(means))

        slack = self._slack("gradients")
        weighted = result.weighted is not None or result.from_mean is not None
        if self.saved.tasks.restricted and (result.certified or weighted):
            yield "It does not hold for a restricted gain."
        elif evidence := result._evidence:
            errors = frobenius((evidence.tasks.E - self.rebuilt.E) @ self.rebuilt.sigma)
            yield from self._tasks("matrix E", errors <= slack)
            yield from self._pairs("certificate", evidence.hold(), "does not prove its value")
            proved, floor = evidence.pairs.bounds, (gaps + 10 * (slack + slack[:, None]))[upper]
            fits = (proved <= values[upper]) & (values[upper] <= np.maximum(proved, floor))
            yield from self._pairs("value", fits, "is not that of its certificate")
        elif result.measure in ("bisimulation", "envelope"):
            yield "The certificates are missing."
        elif result.measure == "exact":
            yield from self._pairs("value", (np.abs(values - gaps) <= _least(gaps))[upper])
        elif result.measure == "baseline":
            baseline = Baseline(as_published=result.options.get("as_published") is True)
            truth = baseline.pairwise(self.rebuilt)
            # Nudged, the tasks have unequal Σ₀, which the formula refuses; so go by its inputs.
            share = 10 * _finite(self._slack("costs") / self.rebuilt.costs).max() + 1e-9
            same = (values == truth) | (np.abs(values - truth) <= share * _finite(truth))
            yield from self._pairs("value", same[upper])
            if not baseline.is_bound and name in self.saved.bounds:
                yield "As published it is no bound, so it can give no gap bounds."
        else:
            above = values + slack + slack[:, None] >= gaps
            yield from self._pairs("value", above[upper], "is below the true gradient gap")

    def weighted(self, result: Heterogeneity) -> Iterator[str]:
        """Bounds in the tasks' own norms have no certificates, so compare them with the truth."""
        if self.saved.tasks.restricted or (result.weighted is None and result.from_mean is None):
            return
        # How far rounding moves a norm shows on the distance from the mean gradient.
        offsets, from_mean = self._offsets, own_norms(self.rebuilt, self._offsets)
        moved = self.rounding.of(
            lambda point: own_norms(point, np.resize(offsets, point.gradients.shape))
        )
        share = self._slack("gamma_at_gain") / self.rebuilt.gamma_at_gain
        share += _MARGIN * _finite(moved / from_mean)
        if result.from_mean is not None:
            slack = share * _finite(from_mean) + self._weighted_slack()
            good = ~(result.from_mean < from_mean - slack)
            if result.measure == "exact":
                good &= ~(result.from_mean > from_mean + slack)
            yield from self._tasks("distance from the mean", good)
        if result.weighted is not None:
            truth = weighted_distances(*self.rebuilt.gap_weights, self.saved.gradients)
            ceiling = in_own_norms(self.rebuilt, result.pairwise)
            slack = share[:, None] * _finite(truth) + self._weighted_slack()[:, None]
            most = np.minimum(truth, ceiling) if result.measure == "exact" else ceiling
            good = ~(result.weighted < np.minimum(truth, ceiling) - slack)
            good &= ~(result.weighted > most * (1 + share[:, None]) + slack)
            yield from self._tasks(
                "weighted value", good.all(axis=1) & ~result.weighted.diagonal().astype(bool)
            )

    def convergence(self, trajectory: Trajectory) -> Iterator[str]:
        """A step that really lowers the objective refutes the claim, on any processor."""
        stated = stated_objective(trajectory)
        if trajectory.status is Status.CONVERGED and stated and not self._had_requirements:
            objective = OBJECTIVES[stated](self.rebuilt)
            noise = _finite(self._slack("costs") / self.rebuilt.costs).max()
            if (share := objective.saving(self.rebuilt)) > max(
                NEGLIGIBLE, 10 * _tolerance(trajectory), noise
            ):
                yield (
                    f"{quote(trajectory.optimizer)} is said to have converged, but one step lowers "
                    f"{objective.words} by {share:.2g} of its size."
                )

    def unconstrained(self, trajectory: Trajectory) -> Iterator[str]:
        """The gain against which the requirements are priced must be near the best without them."""
        if trajectory.unconstrained_gain is None:
            return
        free, stated = self.rebuilt.at(trajectory.unconstrained_gain), stated_objective(trajectory)
        if not free.stable or (free.gain * ~free.tasks.mask).any():
            yield "The gain without requirements leaves a task unstable, or breaks the mask."
        elif trajectory.status is Status.CONVERGED and stated:
            objective = OBJECTIVES[stated](self.rebuilt)
            # Its search ends once progress is slow, which under a restriction may be early.
            allowed = _WRONG if free.tasks.restricted else _WRONG / 10
            if (share := objective.saving(free)) > max(allowed, 10 * _tolerance(trajectory)):
                yield (
                    "The gain without requirements is not the best such: one step lowers "
                    f"{objective.words} by {share:.2g} of its size."
                )

    @property
    def _had_requirements(self) -> bool:
        """Whether it was designed under any. Loading drops one that is not installed."""
        run = self.saved.trajectory
        priced = run is not None and run.unconstrained_gain is not None
        return priced or bool(requirements_of(self.saved.tasks))

    def trajectory(self, trajectory: Trajectory) -> Iterator[str]:
        tasks = self.saved.tasks
        if not np.array_equal(trajectory.gain, self.saved.gain):
            yield "The trajectory does not end at the gain."
        for part in chunks(len(trajectory.gains), 2**18 // tasks.A.size):
            gains = trajectory.gains[part]
            again = stacked(self.rebuilt, gains)
            excess = np.abs(trajectory.costs[part].ravel() - again.costs) - _least(again.costs)
            if not (excess <= 0).all():
                excess -= _MARGIN * _finite(
                    Rounding(again, plain=is_older(self.saved)).of(attrgetter("costs"))
                )
            good = (excess <= 0).reshape(len(gains), -1)
            for k in np.flatnonzero(~good.all(axis=1)):
                yield from self._tasks(f"cost at iterate {part.start + k}", good[k])
                return

    def notes(self) -> Iterator[str]:
        """What could be checked only in part."""
        loose = np.flatnonzero(self._slack("costs") > 1e-4 * self.rebuilt.costs)
        if len(loose):
            names = listing([self.saved.tasks.names[k] for k in loose])
            yield f"The figures of {names} are too ill-conditioned to be checked to four digits."
        for name, result in self.saved.heterogeneity.items():
            if not result.certified and result.measure not in ("exact", "baseline"):
                yield f"{quote(name)} has no certificates: it was checked only against the truth."

        if (run := self.saved.trajectory) and run.status is Status.UNMET:
            yield "As the analysis says, its gain does not meet the requirements."
        elif run and run.status is Status.CONVERGED:
            if requirements_of(self.saved.tasks):
                yield "The requirements are checked, but not that no cheaper gain meets them."
            elif self._had_requirements:
                yield (
                    "It was designed under a requirement that is not installed, so convergence "
                    "cannot be checked."
                )
            elif not stated_objective(run):
                yield f"{quote(run.optimizer)} states no objective, so convergence is not checked."
            elif _tolerance(run) > NEGLIGIBLE:
                yield f"It converged only to its own loose tolerance of {_tolerance(run):g}."

    def _weighted_slack(self) -> Array:
        sizes = own_norms(self.rebuilt, self.rebuilt.gradients)
        return _least(sizes) + _MARGIN / SAFETY * self.allowances.weighted


def is_older(analysis: Analysis) -> bool:
    """Whether it may be from before `Bounds.weighted`, when hard loops were solved less exactly."""
    alike = all((one.weighted == one.sharp).all() for one in analysis.bounds.values())
    return alike and not analysis.tasks.restricted


def _tolerance(trajectory: Trajectory) -> float:
    value = trajectory.options.get("tolerance")
    return float(value) if isinstance(value, int | float) and 0 < value < 1e300 else 0.0


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


def _least(values: Array) -> Array:
    """The slack that even a well-conditioned figure gets."""
    return 1e-12 * _finite(values)
