"""A task model."""

from collections.abc import Mapping

import attrs

import bisimlqr as bl


@attrs.frozen(kw_only=True)
class CartPole(bl.TaskModel):
    """A point mass on a light pole, balanced by a force on its cart.

    The state is the cart's position, the pole's angle from upright, and their rates.
    """

    dt: float = 0.02
    gravity: float = 9.81

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        return {"cart_mass": (0.8, 1.2), "pole_mass": (0.05, 0.3), "length": (0.4, 0.8)}

    def build(self, parameters: Mapping[str, float]) -> bl.Task:
        if min(parameters.values()) <= 0:
            raise ValueError("the masses and the length must be positive.")
        cart, pole, length = parameters["cart_mass"], parameters["pole_mass"], parameters["length"]
        A: list[list[float]] = [
            [0, 0, 1, 0],
            [0, 0, 0, 1],
            [0, -pole * self.gravity / cart, 0, 0],
            [0, (cart + pole) * self.gravity / (cart * length), 0, 0],
        ]
        B = [0, 0, 1 / cart, -1 / (cart * length)]
        return bl.Task.from_continuous(A, B, Q=[1, 10, 0.1, 0.1], R=0.1, dt=self.dt)
