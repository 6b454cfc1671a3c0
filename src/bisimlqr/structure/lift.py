"""Plants and a controller's structure, as the matrices of a static feedback problem.

The lifted state is the plant's followed by the controller's memory. Only sums and products with
constant matrices are used, so the same code serves stacks of arrays and the Taylor models of a
proof.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bisimlqr._support.arrays import Array
from bisimlqr.structure.structure import Integrators, Structure
from bisimlqr.structure.wiring import wiring_of


class Matrices(NamedTuple):
    """The matrices of `Task`, each as an array, a stack of arrays or a Taylor model."""

    A: Any
    B: Any
    Q: Any
    R: Any
    sigma0: Any
    C: Any
    N: Any


class Layout(NamedTuple):
    """The sizes of the plants, and each one's timing: one number for all, or one for each."""

    n_states: int
    n_actuators: int
    dt: ArrayLike
    cost_step: ArrayLike  # dt where the cost is an integral over time, and otherwise 1
    delays: ArrayLike


def with_limit_weights(plants: Matrices, structure: Structure, layout: Layout) -> Matrices:
    """The plants with the weights of Bryson's rule, wherever the structure has limits."""
    if structure.state_limits:
        limits = np.array(structure.state_limits)
        spreads = np.where(limits < np.inf, limits**2, 0)
        plants = plants._replace(Q=np.diag(limits**-2.0), sigma0=np.diag(spreads))
    if structure.input_limits:
        plants = plants._replace(R=np.diag(np.array(structure.input_limits) ** -2.0))
    if structure.state_limits or structure.input_limits:
        plants = plants._replace(N=np.zeros((layout.n_states, layout.n_actuators)))
    return plants


def lift(plants: Matrices, structure: Structure, layout: Layout) -> Matrices:
    """The lifted matrices. C is that of one term of any schedule.

    Only the symmetric part of Q counts. Behind a delay Q may be indefinite, since the cross term
    is paid when an input arrives, and R when it is sent.
    """
    if not (structure.n_memory or structure.measured):
        return plants
    A, B, Q, R, sigma0, C, N = plants
    n, m, size = layout.n_states, layout.n_actuators, structure.n_memory
    plant, memory = np.eye(n + size, n), np.eye(n + size, size, -n)
    actuators = np.eye(m, m + structure.order)
    late, at_once = arrivals(structure, layout)
    wiring, s = wiring_of(structure, m), len(structure.sensors)
    summed = _each(layout.dt) * wiring.summed
    sensors = sensor_matrix(C, structure, n) @ plant.T
    remembered = _padded(wiring.kept + summed[:, :, s:], n)
    return Matrices(
        plant @ (A @ plant.T + B @ late) + memory @ summed[:, :, :s] @ sensors + remembered,
        plant @ B @ at_once + memory @ wiring.stored,
        plant @ (Q @ plant.T + 2 * N @ late) + _padded(_memory_weights(structure, layout), n),
        actuators.T @ R @ actuators,
        plant @ sigma0 @ plant.T,
        wiring.columns[:, :s] @ sensors + np.pad(wiring.columns[:, s:], ((0, 0), (n, 0))),
        plant @ N @ at_once,
    )


def arrivals(structure: Structure, layout: Layout) -> tuple[Array, Array]:
    """The stacks that give the input which reaches each plant: from the state, and from w."""
    n, m, delays = layout.n_states, layout.n_actuators, np.atleast_1d(layout.delays)
    late = np.zeros((len(delays), m, n + structure.n_memory))
    for steps in np.unique(delays[delays > 0]):
        late[delays == steps] = np.eye(*late.shape[1:], n + structure.queue.stop - steps * m)
    return late, (_each(delays) == 0) * np.eye(m, m + structure.order)


def cut_at_inputs(B: Any, G: Any, structure: Structure, layout: Layout) -> tuple[Any, Any]:
    """B and G of the loop cut at the plant's inputs, from the plant's B and the lifted state gain.

    Behind a delay those inputs are entries of the queue. An actuator's error moves the plant, but
    not what the controller remembers having asked for, nor the controller's own states.
    """
    late, at_once = arrivals(structure, layout)
    into_plant = np.eye(layout.n_states + structure.n_memory, layout.n_states)
    return into_plant @ B, at_once @ G - late


def sensor_matrix(C: Any, structure: Structure, n_states: int) -> Any:
    """The matrix that gives the controller's sensors from the plant's state."""
    sensors = structure.sensors
    picks = {"state": np.zeros((len(sensors), n_states))}
    picks["output"] = np.zeros((len(sensors), len(structure.output_states)))
    for row, (kind, index) in enumerate(sensors):
        picks[kind][row, index] = 1
    return picks["state"] if structure.measured else picks["output"] @ C + picks["state"]


def noise_paths(structure: Structure, layout: Layout) -> tuple[Array, Array]:
    """D and M: the sensors' noise v adds Dv to one term's outputs, and Mv to the next state."""
    wiring, s = wiring_of(structure, layout.n_actuators), len(structure.sensors)
    summed = _each(layout.dt) * wiring.summed[:, :s]
    return wiring.columns[:, :s], np.pad(summed, ((0, 0), (layout.n_states, 0), (0, 0)))


def _memory_weights(structure: Structure, layout: Layout) -> Array:
    Q = np.zeros((structure.n_memory, structure.n_memory))
    for start, block in structure.blocks:
        if isinstance(block, Integrators):
            Q[start : start + block.size, start : start + block.size] = block.Q
    return _each(layout.cost_step) * Q


def _each(numbers: ArrayLike) -> Array:
    return np.reshape(numbers, (-1, 1, 1))


def _padded(X: Array, n: int) -> Array:
    return np.pad(X, ((0, 0), (n, 0), (n, 0)))
