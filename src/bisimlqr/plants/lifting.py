"""From plants and a structure to the lifted fleet that solvers see."""

from typing import Any, TypeVar

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index, symmetric
from bisimlqr._support.cholesky import semidefinite_root
from bisimlqr._support.text import listing, quote
from bisimlqr.errors import InvalidTaskError
from bisimlqr.plants.stacks import (
    Stacks,
    parameters_of,
    replace_unchecked,
)
from bisimlqr.structure.lift import (
    Matrices,
    arrivals,
    cut_at_inputs,
    lift,
    noise_paths,
    with_limit_weights,
)
from bisimlqr.structure.signals import Names, checked_names
from bisimlqr.structure.structure import Structure
from bisimlqr.structure.wiring import SignalNames

_S = TypeVar("_S", bound=Stacks)


def full_structure(tasks: Stacks) -> Structure:
    """The fleet's structure, with the plant's outputs filled in even if it was never shaped."""
    structure = tasks._structure
    return structure if structure.output_states else with_outputs_of(tasks._plants, structure)


def with_outputs_of(plants: Stacks, structure: Structure) -> Structure:
    """The structure, with a record of which of these plants' outputs are states."""
    indices = plants.C[0].argmax(axis=1)
    same = (plants.C == np.eye(plants.n_states)[indices]).all(axis=(0, 2))
    states = (
        int(index) if is_state else None for index, is_state in zip(indices, same, strict=True)
    )
    return attrs.evolve(structure, output_states=tuple(states))


def shaped(tasks: _S, structure: Structure, delays: Index | None = None) -> _S:
    """The fleet's plants under another structure. `delays` gives each task a delay of its own."""
    return relifted(tasks, with_outputs_of(_plants_for(tasks, structure), structure), delays)


def relifted(tasks: _S, structure: Structure, delays: Index | None = None) -> _S:
    """The fleet's plants under a structure whose `output_states` are to stay as they are.

    A part of a fleet needs that, since an output may equal a state in those tasks alone.
    """
    old, plants = tasks._structure, _plants_for(tasks, structure)
    delays = tasks._delays if delays is None else delays
    if delays is not None and (delays == structure.delay).all():
        delays = None
    names = SignalNames.around(
        structure, plants.state_names, plants.output_names, plants.input_names
    )
    result = with_matrices(plants, _lift(plants, structure, delays), names.of_gain(structure))
    same_limits = (structure.state_limits, structure.input_limits) == (
        old.state_limits,
        old.input_limits,
    )
    if old.memory and structure.memory[: len(old.memory)] == old.memory and same_limits:
        result = _with_weights_of(tasks, result, inputs=structure.delay == old.delay)
    structure, noise = _noise_of(tasks, structure.with_whole_mask(), names.of(structure.sensors))
    result = replace_unchecked(result, _structure=structure, _delays=delays, _noise=noise)
    return with_noise_paths(with_source(result, plants))


def with_source(tasks: _S, plants: Stacks) -> _S:
    """The lifted fleet, keeping the plants that it was lifted from."""
    return replace_unchecked(tasks, _source=plants, _rows=np.arange(len(tasks)))


def _plants_for(tasks: _S, structure: Structure) -> _S:
    """The plants with any weights of Bryson's rule; without outputs, if states are measured."""
    plants = tasks._plants
    if structure.measured:
        plants = replace_unchecked(plants, _C=None, _output_names=None)
    if not (structure.state_limits or structure.input_limits):
        return plants
    new = with_limit_weights(_matrices_of(plants), structure, plants._layout)
    steps = None if structure.state_limits else plants._cost_steps  # such weights are per step
    weights = new.Q, new.R, new.sigma0
    Q, R, sigma0 = (np.broadcast_to(X, (len(plants), *X.shape[-2:])) for X in weights)
    return replace_unchecked(plants, Q=Q, R=R, sigma0=sigma0, _N=None, _cost_steps=steps)


def _lift(plants: Stacks, structure: Structure, delays: Index | None) -> Matrices:
    """`lift`, with a semidefinite Q, and with rows of C for every term of the schedule."""
    layout = plants._layout._replace(delays=structure.delay if delays is None else delays)
    matrices = lift(_matrices_of(plants), structure, layout)
    C = _by_terms(plants, structure, matrices.C)
    matrices = matrices._replace(Q=symmetric(matrices.Q), C=C)
    if structure.delay and plants._N is not None:
        return _with_definite_weights(plants, matrices, arrivals(structure, layout)[0])
    return matrices


def _matrices_of(plants: Stacks) -> Matrices:
    return Matrices(*(getattr(plants, key) for key in Matrices._fields))


def at_order(tasks: _S, order: int) -> _S:
    """The same fleet for a controller with so many states of its own."""
    if order == tasks._structure.order:
        return tasks
    return relifted(tasks, attrs.evolve(full_structure(tasks), order=order))


def _noise_of(
    tasks: Stacks, structure: Structure, sensors: Names
) -> tuple[Structure, Array | None]:
    """The noise on these sensors: the structure's if that is new, or else what the fleet had."""
    if structure.noise and structure.noise != tasks._structure.noise:
        V = np.tile(np.diag(np.square(structure.noise)), (len(tasks), 1, 1))
        return structure, V if V.any() else None
    if tasks._noise is None:
        return attrs.evolve(structure, noise=None), None
    old = tasks._names.of(full_structure(tasks).sensors)
    if new := [name for name in sensors if name not in old]:
        raise InvalidTaskError(
            f"The noise was given for the sensors {listing(old)}, but the controller is to read "
            f"{listing(new)} too. Choose what is measured and integrated before the noise."
        )
    kept = [old.index(name) for name in sensors]
    deviations = structure.noise and tuple(structure.noise[k] for k in kept)
    return attrs.evolve(structure, noise=deviations), tasks._noise[:, kept][:, :, kept]


def with_noise_paths(tasks: _S) -> _S:
    """The fleet with the matrices through which its sensors' noise enters, at unit variance."""
    if tasks._noise is None:
        return tasks
    structure, layout = full_structure(tasks), tasks._layout
    # Where the cost is per unit of time, a sample's noise counts as its covariance over dt.
    root = semidefinite_root(tasks._noise / np.reshape(layout.cost_step, (-1, 1, 1)))
    D, M = noise_paths(structure, layout)
    return replace_unchecked(tasks, _D=_by_terms(tasks, structure, D @ root), _M=M @ root)


def at_plant_inputs(tasks: Stacks, G: Array) -> tuple[Array, Array]:
    """`cut_at_inputs` for a fleet, with one G for each task."""
    structure = tasks._structure
    if not (structure.delay or structure.order):
        return tasks.B, G
    B, G = cut_at_inputs(tasks._plants.B, G, structure, tasks._layout)
    return B, np.broadcast_to(G, B.mT.shape)


def schedule_values(tasks: Stacks, structure: Structure) -> Array:
    """Tasks × variables: the values on which the structure is scheduled."""
    names = structure.schedule.names if structure.schedule else ()
    return np.array([[one[name] for name in names] for one in parameters_of(tasks)])


def _by_terms(tasks: Stacks, structure: Structure, C: Array) -> Array:
    """The rows of C, once for each term of the schedule and times that term."""
    factors = structure.factors(schedule_values(tasks, structure))
    blocks = factors[:, :, None, None] * C[..., None, :, :]
    return blocks.reshape(len(tasks), -1, C.shape[-1])


def with_matrices(tasks: _S, matrices: Matrices, names: dict[str, Names]) -> _S:
    """The fleet with these matrices as stacks, and these names. Defaults become None."""
    stacks: dict[str, Any] = {
        key: np.array(np.broadcast_to(X, (len(tasks), *X.shape[-2:])), order="C")
        for key, X in matrices._asdict().items()
    }
    C, N = stacks.pop("C"), stacks.pop("N")
    whole = C.shape[1] == C.shape[2] and (C == np.eye(C.shape[1])).all()
    given = {
        f"_{key}": checked_names(key.removesuffix("_names"), value, len(value))
        for key, value in names.items()
    }
    if whole and names["output_names"] == names["state_names"]:
        given["_output_names"] = None
    elif whole:  # outputs that equal the states by chance keep their names, even y1 and y2
        given["_output_names"] = names["output_names"]
    return replace_unchecked(
        tasks, **stacks, **given, _C=None if whole else C, _N=N if N.any() else None
    )


def _with_definite_weights(plants: Stacks, matrices: Matrices, late: Array) -> Matrices:
    """Pay as much of R on an input's arrival as makes Q semidefinite beside the cross term."""
    roots = np.sqrt(plants.Q.diagonal(axis1=1, axis2=2))[..., None]
    roots = np.where(roots > 0, roots, 1)
    inverse = np.linalg.pinv(plants.Q / roots / roots.mT, rtol=1e-13, hermitian=True)
    least = symmetric((plants.N / roots).mT @ inverse @ (plants.N / roots))
    sent = np.where(late.any(axis=(1, 2), keepdims=True), (plants.R - least) / 2, plants.R)
    units = np.sqrt(plants.R.diagonal(axis1=1, axis2=2))[..., None]
    if len(spent := np.flatnonzero(np.linalg.eigvalsh(sent / units / units.mT)[:, 0] < 1e-10)):
        raise InvalidTaskError(
            f"Task {quote(plants.names[spent[0]])}: its cross term takes up all of R, which leaves "
            "no weight on an input that is on its way. Make R larger."
        )
    R, m = matrices.R.copy(), plants.n_inputs
    R[:, :m, :m] = sent
    return matrices._replace(Q=matrices.Q + late.mT @ ((plants.R + least) / 2) @ late, R=R)


def _with_weights_of(old: Stacks, new: _S, *, inputs: bool) -> _S:
    """Keep the weights on the memory, which a user may have set on the lifted matrices."""
    order = old._structure.order
    n, m = old.n_states - order, old.n_inputs - order
    Q, R, sigma0 = new.Q.copy(), new.R.copy(), new.sigma0.copy()
    Q[:, :n, :n], sigma0[:, :n, :n] = old.Q[:, :n, :n], old.sigma0[:, :n, :n]
    if inputs:
        R[:, :m, :m] = old.R[:, :m, :m]
    return replace_unchecked(new, Q=Q, R=R, sigma0=sigma0)
