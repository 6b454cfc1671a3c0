"""The paper's unicycle."""

import math
from collections.abc import Mapping
from typing import Any, final

import attrs

from bisimlqr._support.checks import positive
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.models.base import TaskModel
from bisimlqr.plants.task import Task
from bisimlqr.registry import register


@final
@register("unicycle")
@attrs.frozen(kw_only=True)
class Unicycle(TaskModel):
    """A wheeled robot near a straight run at a given speed and heading.

    The state is the position and the heading, advanced by Euler steps; the inputs are the speed
    and the yaw rate. Q = q·I and R = r·I.

    Parameters
    ----------
    dt : float
        The length of a step, in seconds.
    sigma0 : float
        The start has covariance sigma0·I.
    """

    dt: float = attrs.field(default=0.05, validator=positive())
    sigma0: float = attrs.field(default=1.0, validator=positive())

    @property
    def ranges(self) -> Ranges:
        return {
            "speed": (0.1, 1.75),
            "heading": (0.0, math.pi / 2),
            "q": (0.1, 0.5),
            "r": (0.01, 0.05),
        }

    def build(self, parameters: Mapping[str, float]) -> Task:
        speed, heading, dt = parameters["speed"], parameters["heading"], self.dt
        cos, sin = math.cos(heading), math.sin(heading)
        A = [[1, 0, -dt * speed * sin], [0, 1, dt * speed * cos], [0, 0, 1.0]]
        B = [[dt * cos, 0], [dt * sin, 0], [0, dt]]
        return Task(A, B, parameters["q"], parameters["r"], sigma0=self.sigma0, dt=dt)

    def as_formulas(self) -> Mapping[str, Any]:
        A = [[1, 0, "-dt*speed*sin(heading)"], [0, 1, "dt*speed*cos(heading)"], [0, 0, 1]]
        B = [["dt*cos(heading)", 0], ["dt*sin(heading)", 0], [0, "dt"]]
        constants = {"dt": self.dt}
        rest = {"sigma0": self.sigma0, "dt": self.dt, "constants": constants}
        return {"A": A, "B": B, "Q": "q", "R": "r", **rest}
