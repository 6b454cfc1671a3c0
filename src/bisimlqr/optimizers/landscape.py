"""The tasks' own gains as a map of where a shared gain may lie, in units of the fleet's own."""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, spectral_radius, typical
from bisimlqr._support.stacks import chunks
from bisimlqr.lqr.riccati import Optima
from bisimlqr.tasks.task_set import TaskSet


class Landscape(NamedTuple):
    """Each task's own gain, with a typical size for each state and for each entry of a gain."""

    tasks: TaskSet
    own: Array
    states: Array
    entries: Array

    @classmethod
    def of(cls, tasks: TaskSet, optima: Optima) -> "Landscape":
        """The sizes are those in the tasks' own best loops."""
        states = typical(optima.sigma.diagonal(axis1=1, axis2=2))
        inputs = typical(np.einsum("kij,kjl,kil->ki", optima.gains, optima.sigma, optima.gains))
        return cls(tasks, optima.gains, states, inputs[:, None] / states)

    def radii(self, gain: Array) -> Array:
        """ρ of each task under one gain, or under each of a stack of gains."""
        return spectral_radius(self.tasks.A - self.tasks.B @ gain[..., None, :, :])

    def worst_radii(self, gains: Array) -> Array:
        """The largest ρ under each gain."""
        parts = chunks(len(gains), 2**18 // self.tasks.A.size)
        return np.concatenate([self.radii(gains[part]).max(axis=1) for part in parts])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Gains between and around the tasks' own, some near and some far."""
        first, second = self.own[rng.integers(len(self.own), size=(2, count))]
        blends = first + rng.uniform(size=(count, 1, 1)) * (second - first)
        spread = np.sqrt(self.own.var(axis=0) + 0.25 * (self.own**2).mean(axis=0))
        reach = np.exp(rng.uniform(np.log(0.2), np.log(3), (count, 1, 1)))
        return np.asarray(blends + reach * spread * rng.standard_normal(blends.shape))

    def distances(self, gains: Array, gain: Array) -> Array:
        """How far each of `gains` is from `gain`, in no units."""
        return np.asarray(np.linalg.norm((gains - gain) / self.entries, axis=(1, 2)))
