"""Required damping and speed: limits on each pole z, by way of s = log z."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, final

import attrs
import numpy as np
from numpy.typing import NDArray

from bisimlqr._support.arrays import Array, Mask, inverses, solve
from bisimlqr.lqr.evaluation import Evaluation, stable_loops
from bisimlqr.registry import register
from bisimlqr.requirements.base import Constraints, Limit
from bisimlqr.responses.behaviour import damping_of, logs, loop_poles

_FAR = 3  # a pole that decays this many times faster than it needs to is left out


@final
@register("min-damping")
@attrs.frozen(kw_only=True)
class MinDamping(Limit):
    """Every pole has a damping ratio of at least `limit`."""

    figure: ClassVar[str] = "damping ratio"
    span: ClassVar[tuple[float, float]] = (0, 1)
    reason: ClassVar[str] = "A ratio of 1 is that of a pole that does not ring."

    limit: float = 0.5

    def figures(self, loops: Evaluation) -> Array:
        return np.asarray(damping_of(loop_poles(loops)).min(axis=1))

    def constraints(self, point: Evaluation) -> Constraints:
        z, gradients_of = _poles(point)
        s, slope = logs(z), self.limit / math.sqrt(1 - self.limit**2)
        near = (z.imag >= 0) & (-s.real < _FAR * slope * np.abs(s.imag)) & (np.abs(z) > 1e-9)
        rows, s = np.nonzero(near)[0], s[near][:, None, None]
        gradients = s.imag * (s.conj() * gradients_of(near)).imag / (-self.limit * np.abs(s) ** 3)
        return Constraints(1 - damping_of(z[near]) / self.limit, rows, gradients)


@final
@register("max-time-constant")
@attrs.frozen(kw_only=True)
class MaxTimeConstant(Limit):
    """No time constant is above `limit`, in the model's time unit (such as seconds)."""

    figure: ClassVar[str] = "time constant"
    unit: ClassVar[str] = " in the model's time unit"
    at_most: ClassVar[bool] = True
    span: ClassVar[tuple[float, float]] = (0, math.inf)
    reason: ClassVar[str] = "It is in the model's time unit, such as seconds; without dt, in steps."

    limit: float = 1.0

    def figures(self, loops: Evaluation) -> Array:
        return time_constants(loops)

    def constraints(self, point: Evaluation) -> Constraints:
        z, gradients_of = _poles(point)
        steps = self.limit / np.array(point.tasks._layout.dt)
        values = 1 + steps[:, None] * logs(z).real
        near = (z.imag >= 0) & (values > 1 - _FAR) & (z != 0)
        rows = np.nonzero(near)[0]
        return Constraints(values[near], rows, steps[rows, None, None] * gradients_of(near).real)


@np.errstate(divide="ignore")
def time_constants(loops: Evaluation) -> Array:
    """−dt / log ρ of each loop, in steps where dt is unknown."""
    steps = np.array(loops.tasks._layout.dt)
    return np.where(stable_loops(loops), -steps / np.log(loops.radii), np.inf)


def _poles(point: Evaluation) -> tuple[NDArray[Any], Callable[[Mask], NDArray[Any]]]:
    """Tasks × poles z; and for some of them ds/dK, from dz = −wᵀB·dK·Cv / wᵀv."""
    identity = np.eye(point.F.shape[-1])
    shifts, V = np.linalg.eig(point.F - identity)
    z = 1 + shifts.astype(np.complex128)

    @np.errstate(all="ignore")
    def gradients_of(chosen: Mask) -> NDArray[Any]:
        # The inverse pairs the eigenvectors of a repeated pole, as in a plant with two like axes.
        rows, v, W = chosen.nonzero()[0], V.mT[chosen, :, None], inverses(V)
        w = W[chosen, :, None]
        if not np.abs(W).max() < 1e6:  # behind a delay V may be singular: inverse iteration mends w
            shifted = point.F.mT[rows] - identity - (shifts[chosen, None, None] + 1e-14) * identity
            w = solve(shifted, np.linalg.pinv(V)[chosen, :, None])
        changes = (point.tasks.B.mT[rows] @ w) @ (point.tasks.C[rows] @ v).mT
        return np.asarray(-changes / (w.mT @ v) / z[chosen, None, None])

    return z, gradients_of
