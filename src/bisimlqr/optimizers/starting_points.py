"""Starting gains for a search, drawn between and around the tasks' own best gains."""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, typical
from bisimlqr.lqr.curvature import whitening
from bisimlqr.lqr.per_task_optimum import nearest_gains
from bisimlqr.lqr.riccati import Optima
from bisimlqr.plants.stacks import gain_slopes, output_covariances, state_gain
from bisimlqr.tasks.task_set import TaskSet


class StartingPoints(NamedTuple):
    """Each task's own gain, a central one, and typical sizes of states, inputs and K's entries."""

    tasks: TaskSet
    optima: Optima
    own: Array
    centre: Array
    states: Array
    inputs: Array
    entries: Array

    @classmethod
    def of(cls, tasks: TaskSet, optima: Optima) -> "StartingPoints":
        """From the Riccati optima, whose closed loops give the typical sizes."""
        states = typical(optima.sigma.diagonal(axis1=1, axis2=2))
        efforts = np.einsum("kij,kjl,kil->ki", optima.gains, optima.sigma, optima.gains)
        # An input that no own gain uses has the size at which it would double the cost.
        doubling = optima.costs[:, None] / optima.H.diagonal(axis1=1, axis2=2)
        inputs = typical(np.where((efforts > 1e-14 * doubling).any(axis=0), efforts, doubling))
        outputs = typical(output_covariances(tasks, optima.sigma).diagonal(axis1=1, axis2=2))
        own, centre = optima.gains, optima.gains.mean(axis=0)
        if tasks.restricted:
            # Each own gain starts from the centre, so entries that one task cannot feel stay there.
            centre = nearest_to_all(tasks, optima)
            offsets = optima._replace(gains=optima.gains - state_gain(tasks, centre))
            own = centre + nearest_gains(tasks, offsets)
        return cls(tasks, optima, own, centre, states, inputs, inputs[:, None] / outputs)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Gains between and around the tasks' own, some near and some far."""
        first, second = self.own[rng.integers(len(self.own), size=(2, count))]
        blends = first + rng.uniform(size=(count, 1, 1)) * (second - first)
        spread = np.sqrt(self.own.var(axis=0) + 0.25 * (self.own**2).mean(axis=0))
        # An entry that is 0 in every own gain may be a saddle, as an unused controller state is.
        spread = np.where(spread > 1e-7 * self.entries, spread, self.entries * self.tasks.mask)
        reach = np.exp(rng.uniform(np.log(0.2), np.log(3), (count, 1, 1)))
        return np.asarray(blends + reach * spread * rng.standard_normal(blends.shape))

    def distances(self, gains: Array, gain: Array) -> Array:
        """How far each of `gains` is from `gain`, in no units."""
        return np.asarray(np.linalg.norm((gains - gain) / self.entries, axis=(1, 2)))


def nearest_to_all(tasks: TaskSet, optima: Optima) -> Array:
    """The one K whose KC are nearest the Riccati gains, each in the norm of its relative gap."""
    H = optima.H / np.where(optima.costs > 0, optima.costs, 1)[:, None, None]
    free = tasks.mask.ravel()
    metric = np.einsum("kab,kcd->acbd", H, output_covariances(tasks, optima.sigma), optimize=True)
    T = whitening(metric.reshape(len(free), -1) * free * free[:, None])
    target = gain_slopes(tasks, H @ optima.gains @ optima.sigma).sum(axis=0)
    return np.asarray(T @ (T.T @ target.ravel())).reshape(target.shape)
