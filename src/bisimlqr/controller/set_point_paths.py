"""How set points enter the closed loops while nothing clips."""

from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, solve
from bisimlqr.controller.law import Law
from bisimlqr.controller.steady_states import signal_matrix
from bisimlqr.plants.lifting import schedule_values
from bisimlqr.plants.stacks import Stacks, state_gain


class SetPointPaths(NamedTuple):
    """Under one set point r: x⁺ = Fx + (weight·B(K·outputs + inputs) + summed)·r, and y = hx.

    Each array is tasks × set points × entries. Only the weights were designed for a gain K.
    """

    outputs: Array  # what K reads in the steady state
    inputs: Array  # the steady inputs
    summed: Array  # what the integrators get, less any travel
    h: Array
    weights: Array

    def fed(self, B: Array, K: Array) -> Array:
        """What the feedforward adds to x⁺ at the weight 1."""
        return np.asarray((self.outputs @ K.mT + self.inputs) @ B.mT)


def set_point_paths(tasks: Stacks, law: Law) -> SetPointPaths:
    """The paths of a law that has a row for each task."""
    structure, m = tasks._structure, law.limits.shape[2]
    readings = (law.wiring.columns @ law.steady[:, :-m]).mT
    factors = structure.factors(schedule_values(tasks, structure))
    outputs = factors[:, None, :, None] * readings[:, :, None]
    h = signal_matrix(tasks._plants, list(structure.tracked))
    behind_plant = (0, 0), (h.shape[2], 0), (0, 0)
    summed = np.pad(law.set_point_gains()[1], behind_plant)
    if law.travel.any():
        # A speed moves its position's target. The state x is then taken from the loop's rest at
        # that target, which leaves y as it is, and falls behind by one step's travel in each step.
        demands, sums = law.travel_gains()
        F = tasks.A - tasks.B @ state_gain(tasks, law.gains[law.groups])
        rests = solve(np.eye(F.shape[1]) - F, tasks.B @ demands + np.pad(sums, behind_plant))
        summed -= law.dt[..., None] * rests
    return SetPointPaths(
        outputs.reshape(*readings.shape[:2], -1),
        np.pad(law.steady[:, -m:].mT, ((0, 0), (0, 0), (0, structure.order))),
        summed.mT,
        np.pad(h, ((0, 0), (0, 0), (0, structure.n_memory))),
        law.weights,
    )
