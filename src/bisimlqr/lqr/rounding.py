"""How far rounding moves the figures of an evaluation, found by experiment."""

import contextlib
from collections.abc import Callable

import numpy as np

from bisimlqr._support.arrays import EPS, Array, frobenius, symmetric
from bisimlqr.errors import BisimLQRError
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.tasks.task_set import replace_unchecked

_TRIALS = 3


class Rounding:
    """An evaluation repeated with every input changed in its last bits.

    The spread of the answers reflects the conditioning of the problem and of the algorithms, in
    whatever units. It is an estimate of the error, typically a few times too large.
    """

    def __init__(self, evaluation: Evaluation, *, optima: bool = False) -> None:
        """With `optima`, figures that need each task's own optimum can be asked for too."""
        rng, tasks = np.random.default_rng(0), evaluation.tasks

        def nudged(X: Array) -> Array:
            return X * (1 + 4 * EPS * rng.standard_normal(X.shape))

        self._evaluation = evaluation
        self._trials = []
        for _ in range(_TRIALS):
            weights = {key: symmetric(nudged(getattr(tasks, key))) for key in ("Q", "R", "sigma0")}
            near = replace_unchecked(tasks, A=nudged(tasks.A), B=nudged(tasks.B), **weights)
            with contextlib.suppress(BisimLQRError):  # the optimum was at the edge of existing
                own = own_optima(near, evaluation.gain) if optima else None
                trial = evaluate_unchecked(near, nudged(evaluation.gain), evaluation.lyapunov, own)
                self._trials.append(trial)

    @np.errstate(all="ignore")
    def of(self, figure: Callable[[Evaluation], Array]) -> Array:
        """The largest change of each number, or of each task's matrix in Frobenius norm."""
        value = figure(self._evaluation)
        others = [figure(trial) for trial in self._trials] or [np.nan * value]
        changes = np.where(np.equal(others, value), 0, np.abs(np.subtract(others, value)))
        if value.ndim == 3:
            changes = frobenius(changes)
        return np.asarray(np.where(np.isnan(changes), np.inf, changes).max(axis=0))
