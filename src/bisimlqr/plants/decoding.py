"""Reading the plants back out of lifted matrices.

Only two entrances need this: files of the formats 2 and 3, and a `TaskSet` made of tasks that are
shaped already.
"""

from collections.abc import Iterator
from typing import TypeVar

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.plants.lifting import relifted, with_matrices, with_noise_paths, with_source
from bisimlqr.plants.stacks import Stacks, replace_unchecked
from bisimlqr.structure.lift import Matrices, arrivals, with_limit_weights
from bisimlqr.structure.structure import Block, Integrators
from bisimlqr.structure.wiring import plant_names

_S = TypeVar("_S", bound=Stacks)


def decode_plants(tasks: _S) -> _S:
    """Lifted matrices under their structure, as a fleet that keeps its plants.

    The matrices stay as they are. The structure follows any weight or noise that was changed.
    """
    structure, layout = tasks._structure, tasks._layout
    n, m = layout.n_states, layout.n_actuators
    B, R, N = tasks.B[:, :n, :m], tasks.R[:, :m, :m], tasks.N[:, :n, :m]
    if structure.delay:
        late = arrivals(structure, layout)[0]
        B, N = B + tasks.A[:, :n] @ late.mT, N + tasks.Q[:, :n] @ late.mT
        R = R + late @ tasks.Q @ late.mT
    A, Q, sigma0 = (X[:, :n, :n] for X in (tasks.A, tasks.Q, tasks.sigma0))
    names = plant_names(structure, tasks.state_names, tasks.output_names, tasks.input_names)
    C = np.eye(n) if structure.measured else _outputs(tasks)[:, : len(names.output), :n]
    keys = {"state_names": names.state, "input_names": names.input, "output_names": names.output}
    plants = with_matrices(tasks, matrices := Matrices(A, B, Q, R, sigma0, C, N), keys)
    ruled = with_limit_weights(matrices, structure, layout)
    if N.any() or not (is_same(Q, ruled.Q) and is_same(sigma0, ruled.sigma0)):
        structure = attrs.evolve(structure, state_limits=None)
    if N.any() or not is_same(R, ruled.R):
        structure = attrs.evolve(structure, input_limits=None)
    if structure.noise and not is_same(tasks.noise, np.diag(np.square(structure.noise))):
        structure = attrs.evolve(structure, noise=None)
    structure = attrs.evolve(structure, memory=tuple(_weighted_blocks(tasks)))
    return with_noise_paths(with_source(replace_unchecked(tasks, _structure=structure), plants))


def _weighted_blocks(tasks: Stacks) -> Iterator[Block]:
    """The blocks of the memory, with the integrators' weights that all of the tasks' Q show."""
    for start, block in tasks._structure.blocks:
        own = slice(first := tasks._layout.n_states + start, first + block.size)
        Q = tasks.Q[:, own, own] / np.reshape(tasks._layout.cost_step, (-1, 1, 1))
        if (
            isinstance(block, Integrators)
            and is_same(Q, Q[0])
            and not is_same(Q, np.array(block.Q))
        ):
            yield Integrators(block.signals, tuple(map(tuple, Q[0].tolist())))
        else:
            yield block


def _outputs(tasks: Stacks) -> Array:
    """The rows of C for a gain that is the same everywhere in the schedule."""
    if not tasks.schedule:
        return tasks.C
    terms = tasks.C.reshape(len(tasks), tasks._structure.n_terms, -1, tasks.n_states)
    return np.tensordot(tasks.schedule._constant, terms, (0, 1))


def require_lifted(tasks: Stacks) -> None:
    """Refuse decoded matrices whose controller is not the one that their structure describes."""
    lifted = relifted(tasks, tasks._structure)
    for key in "A", "B", "C":
        for name, X, Y in zip(tasks.names, getattr(tasks, key), getattr(lifted, key), strict=True):
            if not is_same(X, Y):
                raise InvalidTaskError(
                    f"Task {quote(name)}: the entries of {key} that belong to the controller are "
                    "not those that its structure gives, so the design would be of another "
                    "controller than the one that runs. Change only the plant's entries."
                )


def is_same(X: Array, Y: Array) -> bool:
    """Whether two matrices agree in each entry, but for the rounding of a lift or of a file."""
    return bool(np.allclose(X, Y, rtol=1e-9, atol=0))
