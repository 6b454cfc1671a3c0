"""The optimiser ``zeroth-order``."""

import math

import attrs
import numpy as np

import bisimlqr as bl


@attrs.frozen(kw_only=True)
class ZerothOrder(bl.Optimizer):
    """Policy gradient that sees only simulated costs.

    It never claims to have converged, since its gradients are noisy: it runs for `max_steps`.

    Parameters
    ----------
    step_size : float
    radius : float
        The Frobenius norm r of each trial change of the gain.
    samples : int
        The number s of directions, for each task and step. Each has its own initial state.
    horizon : int
        The steps of each simulation.
    seed : int
    max_steps : int
    """

    step_size: float = 0.01
    radius: float = 0.01
    samples: int = 20
    horizon: int = 100
    seed: int = 0
    max_steps: int = 200

    def __attrs_post_init__(self) -> None:
        for field in attrs.fields(type(self)):
            value, may_be_zero = getattr(self, field.name), field.name in ("seed", "max_steps")
            known = isinstance(value, (int, field.type)) and value < math.inf
            if not known or not (value > 0 or (may_be_zero and value == 0)):
                kind = "a whole number" if field.type is int else "a number"
                raise bl.InvalidOptionError(f"{field.name} must be {kind} above 0, not {value!r}.")

    def estimate(self, tasks: bl.TaskSet, K: bl.Array, rng: np.random.Generator) -> bl.Array:
        """The mean gradient, from entries/(2r²s)·Σ (Ĵ(K + U) − Ĵ(K − U))·U for each task."""
        if tasks.noise.any():
            raise bl.InvalidOptionError(
                "The rollouts of zeroth-order have no noise on the sensors."
            )
        U = rng.standard_normal((len(tasks), self.samples, *K.shape)) * tasks.mask
        U *= self.radius / np.linalg.norm(U, axis=(2, 3), keepdims=True)
        variances, axes = np.linalg.eigh(tasks.sigma0)
        roots = axes * np.sqrt(variances.clip(min=0))[:, None]
        x0 = rng.standard_normal((len(tasks), self.samples, tasks.n_states)) @ roots.mT
        with np.errstate(all="ignore"):
            rises = self._simulated(tasks, K + U, x0) - self._simulated(tasks, K - U, x0)
            each = np.einsum("ks,ksij->kij", rises, U) * tasks.mask.sum()
            mean = np.average(each, axis=0, weights=tasks.importance)
        return np.asarray(mean / (2 * self.radius**2 * self.samples))

    def steps(self, start: bl.Evaluation) -> bl.Steps:
        K, rng = start.gain, np.random.default_rng(self.seed)
        while np.isfinite(slope := self.estimate(start.tasks, K, rng)).all():
            K = K - self.step_size * slope
            yield start.at(K)  # for the driver's record; nothing is read from it
        return bl.Status.STALLED  # a simulation has overflowed

    def _simulated(self, tasks: bl.TaskSet, gains: bl.Array, x: bl.Array) -> bl.Array:
        """The plants as black boxes: the cost of one run for each task and gain."""
        total = np.zeros(x.shape[:2])
        for _ in range(self.horizon):
            u = -np.einsum("ksij,ksj->ksi", gains, x @ tasks.C.mT)
            total += (x @ tasks.Q * x).sum(axis=2) + ((u @ tasks.R + 2 * x @ tasks.N) * u).sum(
                axis=2
            )
            x = x @ tasks.A.mT + u @ tasks.B.mT
        return total
