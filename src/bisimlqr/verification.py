"""Rechecking an analysis from its tasks and its gain, without any SDP solver or optimiser."""

from collections.abc import Iterator
from typing import final

import attrs
import numpy as np

from bisimlqr._arrays import EPS, Array, Mask, chunks, frobenius, spectral_radius
from bisimlqr._cholesky import least_eigenvalue
from bisimlqr._tables import as_text
from bisimlqr._text import counted, quote
from bisimlqr.analysis import Analysis
from bisimlqr.bounds import gap_bounds
from bisimlqr.lqr.evaluation import (
    Evaluation,
    evaluate,
    evaluate_unchecked,
    terms_of_E,
    unstable_tasks,
)
from bisimlqr.measures.base import Heterogeneity, evidence_of
from bisimlqr.measures.baseline import Baseline
from bisimlqr.measures.exact import distances
from bisimlqr.optimizers.base import Trajectory

_MOST_NAMED = 5  # failures of one kind


@final
@attrs.frozen(repr=False)
class Verification:
    """What `verify` found. It is true if nothing failed.

    Attributes
    ----------
    failures : tuple of str
        Each names a figure, and the task or the pair.
    n_certificates : int
        How many were rechecked.
    notes : tuple of str
        What could be checked only in part.
    """

    failures: tuple[str, ...]
    n_certificates: int = 0
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        passed = (
            f"Verified: the figures, the bounds and {counted(self.n_certificates, 'certificate')} "
            "follow from the tasks and the gain."
        )
        lines = [f"FAILED: {failure}" for failure in self.failures] or [passed]
        return as_text([[*lines, *(f"Note: {note}" for note in self.notes)]])


def verify(analysis: Analysis) -> Verification:
    """Rebuild the closed loops of an analysis, and recheck every certificate, figure and bound.

    Each number is compared with what its own inputs give, within the rounding that another
    machine could cause.
    """
    evaluation = evaluate(analysis.tasks, analysis.gain)
    if not evaluation.stable:
        return Verification((f"The gain does not stabilise {unstable_tasks(evaluation)}.",))
    with np.errstate(all="ignore"):  # the numbers under test may be anything
        check = _Check(analysis, evaluation)
        failures = [*check.figures(), *check.bounds()]
        for name, result in analysis.heterogeneity.items():
            failures += [f"{quote(name)}: {failure}" for failure in check.measure(result)]
        if analysis.trajectory is not None:
            failures += check.trajectory(analysis.trajectory)
    results, n_tasks = analysis.heterogeneity, len(analysis.tasks)
    notes = [
        f"{quote(name)} has no certificates, so it was checked only against the true gradient gaps."
        for name, result in results.items()
        if not result.certified and result.measure not in ("exact", "baseline")
    ]
    n_certified = sum(result.certified for result in results.values())
    return Verification(tuple(failures), n_certified * n_tasks * (n_tasks - 1) // 2, tuple(notes))


@attrs.frozen
class _Check:
    """An analysis beside its closed loops, rebuilt. Each method yields what is wrong."""

    saved: Analysis
    rebuilt: Evaluation

    def figures(self) -> Iterator[str]:
        saved, true = self.saved, self.rebuilt
        tolerance = _tolerance(true)
        # Repeated poles move by a root of the rounding, so see what a nudge does to them.
        nudge = 4 * EPS * np.random.default_rng(0).standard_normal(true.F.shape)
        nudged = spectral_radius(true.F + frobenius(true.F)[:, None, None] * nudge)
        for label, value, truth, slack in (
            ("cost", saved.costs, true.costs, tolerance * true.costs),
            ("own best cost", saved.optimal_costs, true.optimal_costs, tolerance * true.costs),
            ("gap", saved.gaps, true.gaps, tolerance * true.costs),
            ("ratio", saved.ratios, true.ratios, np.nan_to_num(tolerance * true.ratios, posinf=0)),
            ("radius", saved.radii, true.radii, 1e-10 + 10 * np.abs(nudged - true.radii)),
        ):
            yield from self._differences(label, value, truth, slack)
        slack = self._slack_of_E() * frobenius(true.sigma)
        yield from self._tasks("gradient", frobenius(saved.gradients - true.gradients) <= slack)

    def bounds(self) -> Iterator[str]:
        saved, tolerance = self.saved, 10 * _tolerance(self.rebuilt)
        for name, bounds in saved.bounds.items():
            again = gap_bounds(self.rebuilt, saved.heterogeneity[name].per_task, saved.gradients)
            for kind, values in attrs.asdict(bounds, recurse=False).items():
                label, truth = f"{kind} bound from {quote(name)}", getattr(again, kind)
                slack = np.nan_to_num(tolerance * truth, posinf=0)
                yield from self._differences(label, values, truth, slack)
                holds = values >= self.rebuilt.gaps - tolerance * self.rebuilt.costs
                yield from self._tasks(label, holds, "is below the gap")

    def measure(self, result: Heterogeneity) -> Iterator[str]:
        values, gaps = result.pairwise, distances(self.saved.gradients)
        upper = np.triu_indices(len(values), 1)
        yield from self._tasks("value against itself", values.diagonal() == 0, "is not 0")
        yield from self._pairs("value", (values == values.T)[upper], "is not symmetric")
        means = values.mean(axis=1)
        slack = np.nan_to_num(1e-12 * means, posinf=0)
        yield from self._differences("per-task value", result.per_task, means, slack)

        if evidence := evidence_of(result):
            close = frobenius(evidence.tasks.E - self.rebuilt.E) <= self._slack_of_E()
            yield from self._tasks("matrix E", close)
            yield from self._pairs("certificate", evidence.hold(), "does not prove its value")
        elif result.measure in ("bisimulation", "envelope"):
            yield "The certificates are missing."
        elif result.measure == "exact":
            yield from self._pairs("value", np.isclose(values, gaps, rtol=1e-10, atol=0)[upper])
        elif result.measure == "baseline":
            baseline = Baseline(as_published=result.options.get("as_published") is True)
            rtol = 10 * _tolerance(self.rebuilt).max()
            same = np.isclose(values, baseline.pairwise(self.rebuilt), rtol=rtol, atol=0)
            yield from self._pairs("value", same[upper])
        else:
            above = values + 1e-12 * frobenius(self.saved.gradients).max() >= gaps
            yield from self._pairs("value", above[upper], "is below the true gradient gap")

    def trajectory(self, trajectory: Trajectory) -> Iterator[str]:
        tasks = self.saved.tasks
        if not np.array_equal(trajectory.gain, self.saved.gain):
            yield "The trajectory does not end at the gain."
        for part in chunks(len(trajectory.gains), 2**18 // tasks.A.size):
            gains = trajectory.gains[part]
            repeated = tasks[np.tile(np.arange(len(tasks)), len(gains))]
            again = evaluate_unchecked(repeated, gains.repeat(len(tasks), axis=0))
            error = np.abs(trajectory.costs[part].ravel() - again.costs)
            good = (error <= _tolerance(again) * again.costs).reshape(len(gains), -1)
            for k in np.flatnonzero(~good.all(axis=1)):
                yield from self._tasks(f"cost at iterate {part.start + k}", good[k])
                return

    def _slack_of_E(self) -> Array:
        return _tolerance(self.rebuilt) * frobenius(terms_of_E(self.rebuilt))

    def _differences(self, label: str, value: Array, truth: Array, slack: Array) -> Iterator[str]:
        for k in np.flatnonzero((value != truth) & ~(np.abs(value - truth) <= slack))[:_MOST_NAMED]:
            name = quote(self.saved.tasks.names[k])
            yield f"The {label} of {name} is {value[k]:.12g}, but should be {truth[k]:.12g}."

    def _tasks(self, label: str, good: Mask, complaint: str = "is wrong") -> Iterator[str]:
        for k in np.flatnonzero(~good)[:_MOST_NAMED]:
            yield f"The {label} of {quote(self.saved.tasks.names[k])} {complaint}."

    def _pairs(self, label: str, good: Mask, complaint: str = "is wrong") -> Iterator[str]:
        names = self.saved.tasks.names
        for i, j in np.transpose(np.triu_indices(len(names), 1))[~good][:_MOST_NAMED]:
            pair = f"pair ({i}, {j}), {quote(names[i])} and {quote(names[j])},"
            yield f"The {label} of {pair} {complaint}."


def _tolerance(evaluation: Evaluation) -> Array:
    """Relative, for each task: rounding times the condition of its Lyapunov equation."""
    growth = frobenius(evaluation.sigma) / least_eigenvalue(evaluation.tasks.sigma0)
    return np.clip(100 * EPS * growth * (1 + frobenius(evaluation.F) ** 2), 1e-10, 1e-6)
