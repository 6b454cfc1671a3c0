"""The paper's inverted pendulum."""

from collections.abc import Mapping
from typing import Any, final

import attrs

from bisimlqr._support.checks import positive
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.models.base import TaskModel
from bisimlqr.plants.task import Task
from bisimlqr.registry import register


@final
@register("pendulum")
@attrs.frozen(kw_only=True)
class Pendulum(TaskModel):
    """An inverted pendulum near upright, driven by a torque.

    The state is the angle and its rate, advanced by Euler steps. Q = q·I and R = r.

    Parameters
    ----------
    dt : float
        The length of a step, in seconds.
    gravity : float
    sigma0 : float
        The start has covariance sigma0·I.
    """

    dt: float = attrs.field(default=0.05, validator=positive())
    gravity: float = attrs.field(default=10.0, validator=positive())
    sigma0: float = attrs.field(default=0.01, validator=positive())

    @property
    def ranges(self) -> Ranges:
        return {"length": (0.5, 1.0), "mass": (0.1, 0.5), "q": (0.1, 0.5), "r": (0.01, 0.05)}

    def build(self, parameters: Mapping[str, float]) -> Task:
        length, mass, dt = parameters["length"], parameters["mass"], self.dt
        if min(length, mass) <= 0:
            raise ValueError("length and mass must be positive.")
        A = [[1, dt], [self.gravity / length * dt, 1]]
        B = [0, dt / (mass * length**2)]
        return Task(A, B, parameters["q"], parameters["r"], sigma0=self.sigma0, dt=dt)

    def as_formulas(self) -> Mapping[str, Any]:
        A, B = [[1, "dt"], ["gravity/length*dt", 1]], [0, "dt/(mass*length**2)"]
        constants = {"dt": self.dt, "gravity": self.gravity}
        rest = {"sigma0": self.sigma0, "dt": self.dt, "constants": constants}
        return {"A": A, "B": B, "Q": "q", "R": "r", **rest}
