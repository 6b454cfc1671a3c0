"""How far rounding moves the figures of an evaluation, found by experiment."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, frobenius, nudged, symmetric
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.lqr.per_task_optimum import OwnBest
from bisimlqr.lqr.riccati import polished
from bisimlqr.lyapunov.auto import PLAIN
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.plants.stacks import arrays_of, repeated, replace_unchecked
from bisimlqr.tasks.task_set import TaskSet

TRIALS = 3
SAFETY = 10  # a bound allows for this many times the largest change seen


class Rounding:
    """An evaluation repeated with every input changed in its last bits.

    The spread of the answers reflects the conditioning of the problem and of the algorithms, in
    whatever units. It is an estimate of the error, typically a few times too large.
    """

    def __init__(
        self, evaluation: Evaluation, *, optima: bool = False, plain: bool = False
    ) -> None:
        """Run the trials. With `optima`, each task's own optimum is found again in each.

        With `plain`, further trials use no change of basis, as analyses of format 1 did. Their
        larger errors count too, but only up to 10⁻⁶ of the cost.
        """
        own = (evaluation._optima.gains, evaluation._own_best) if optima else None
        self._evaluation = evaluation
        self._trials = _trials(evaluation.tasks, evaluation.gain, evaluation.lyapunov, own)
        self._plain = _trials(evaluation.tasks, evaluation.gain, PLAIN, own) if plain else None

    @np.errstate(all="ignore")
    def changes(self, figure: Callable[[Evaluation], Array]) -> Array:
        """The change of a figure in each trial, as trials × tasks × the figure's own axes."""
        value = figure(self._evaluation)
        changes = _changes(figure(self._trials), value)
        if self._plain is None:
            return changes
        costs = self._evaluation.costs
        lost = largest(_changes(self._plain.costs, costs))
        share = (1e-6 * costs / lost.clip(min=1e-300)).clip(max=1)
        plain = share.reshape(-1, *[1] * (value.ndim - 1)) * _changes(figure(self._plain), value)
        return np.concatenate((changes, np.nan_to_num(plain)))

    @np.errstate(all="ignore")
    def of(self, figure: Callable[[Evaluation], Array]) -> Array:
        """The largest change of each number, or of each task's matrix in Frobenius norm."""
        return largest(self.changes(figure))


def gain_of_each(evaluations: Sequence[Evaluation]) -> Array:
    """The gain of every loop of these evaluations, whether their tasks share it or not."""
    return np.concatenate([np.broadcast_to(one.gain, one.gradients.shape) for one in evaluations])


def gradient_errors(evaluations: Sequence[Evaluation]) -> Array:
    """An allowance for the error of each gradient of one fleet, as gains × tasks."""
    tasks, lyapunov = evaluations[0].tasks, evaluations[0].lyapunov
    trials = _trials(repeated(tasks, len(evaluations)), gain_of_each(evaluations), lyapunov)
    changes = _changes(trials.gradients, np.concatenate([one.gradients for one in evaluations]))
    return SAFETY * largest(changes).reshape(len(evaluations), -1)


@np.errstate(all="ignore")
def largest(changes: Array) -> Array:
    """The largest size among the trials; infinite where one of them failed."""
    sizes = frobenius(changes) if changes.ndim == 4 else np.abs(changes)
    return np.asarray(np.where(np.isnan(sizes), np.inf, sizes).max(axis=0))


@np.errstate(all="ignore")
def _changes(trials: Array, value: Array) -> Array:
    trials = trials.reshape(TRIALS, *value.shape)
    return np.where(trials == value, 0, trials - value)


def _trials(
    tasks: TaskSet, gain: Array, lyapunov: LyapunovSolver, own: tuple[Array, OwnBest] | None = None
) -> Evaluation:
    """Evaluate all trials as one stack. `own` has each task's Riccati and best restricted gain."""
    rng, stack = np.random.default_rng(0), repeated(tasks, TRIALS)
    changed = {key: nudged(X, rng) for key, X in arrays_of(stack).items() if X.ndim > 1}
    near = replace_unchecked(
        stack, **changed | {key: symmetric(changed[key]) for key in ("Q", "R", "sigma0")}
    )

    def tiled(gains: Array) -> Array:
        return np.tile(np.broadcast_to(gains, (len(tasks), *gains.shape[-2:])), (TRIALS, 1, 1))

    trials = evaluate_unchecked(near, nudged(tiled(gain), rng), lyapunov)
    if own is None:
        return trials
    optima, gains = polished(near, tiled(own[0]), lyapunov), tiled(own[1].gains)
    costs = evaluate_unchecked(near, gains, lyapunov).costs if tasks.restricted else optima.costs
    alone = OwnBest(gains, np.minimum(costs, trials.costs) if tasks.restricted else costs)
    return attrs.evolve(trials, known=optima, searched=alone)
