"""From a fleet's plants to the lifted fleet that solvers see, and back.

A shaped fleet holds only its lifted matrices, as its files do. To change its structure, the plants
are read back out of them and lifted again.
"""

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
    Layout,
    Matrices,
    arrivals,
    lift,
    noise_paths,
    with_limit_weights,
)
from bisimlqr.structure.signals import Names, checked_names
from bisimlqr.structure.structure import PLAIN, Structure
from bisimlqr.structure.wiring import SignalNames, plant_names

_S = TypeVar("_S", bound=Stacks)


def layout_of(tasks: Stacks) -> Layout:
    """The sizes and the timing of a fleet's plants. An unknown dt counts as 1."""
    structure = tasks._structure
    return Layout(
        tasks.n_states - structure.n_memory,
        tasks.n_inputs - structure.order,
        [dt or 1.0 for dt in tasks._dts],
        1.0 if tasks._cost_steps is None else tasks._cost_steps,
        structure.delay if tasks._delays is None else tasks._delays,
    )


def names_of(tasks: Stacks) -> SignalNames:
    """The names of the plant's signals and of the controller's memory."""
    return plant_names(tasks._structure, tasks.state_names, tasks.output_names, tasks.input_names)


def full_structure(tasks: Stacks) -> Structure:
    """The fleet's structure, with the plant's outputs filled in even if it was never shaped."""
    structure = tasks._structure
    return structure if structure.output_states else with_outputs_of(plants_of(tasks), structure)


def with_outputs_of(plants: Stacks, structure: Structure) -> Structure:
    """The structure, with a record of which of these plants' outputs are states."""
    places = plants.C[0].argmax(axis=1)
    same = (plants.C == np.eye(plants.n_states)[places]).all(axis=(0, 2))
    states = (
        int(place) if is_state else None for place, is_state in zip(places, same, strict=True)
    )
    return attrs.evolve(structure, output_states=tuple(states))


def plants_of(tasks: _S) -> _S:
    """The plants inside a shaped fleet, with its weights on them but without noise or delay."""
    structure, layout, names = tasks._structure, layout_of(tasks), names_of(tasks)
    n, m = layout.n_states, layout.n_actuators
    B, R, N = tasks.B[:, :n, :m], tasks.R[:, :m, :m], tasks.N[:, :n, :m]
    if structure.delay:
        late = arrivals(structure, layout)[0]
        B, N = B + tasks.A[:, :n] @ late.mT, N + tasks.Q[:, :n] @ late.mT
        R = R + late @ tasks.Q @ late.mT
    A, Q, sigma0 = (X[:, :n, :n] for X in (tasks.A, tasks.Q, tasks.sigma0))
    C = np.eye(n) if structure.measured else tasks.C[:, : len(names.output), :n]
    keys = {"state_names": names.state, "input_names": names.input, "output_names": names.output}
    quiet = replace_unchecked(tasks, _structure=PLAIN, _noise=None, _D=None, _M=None, _delays=None)
    return _with_matrices(quiet, Matrices(A, B, Q, R, sigma0, C, N), keys)


def shaped(tasks: _S, structure: Structure, delays: Index | None = None) -> _S:
    """The fleet's plants under another structure. `delays` gives each task a delay of its own."""
    return relifted(tasks, with_outputs_of(plants_of(tasks), structure), delays)


def relifted(tasks: _S, structure: Structure, delays: Index | None = None) -> _S:
    """The fleet's plants under a structure whose `output_states` are to stay as they are.

    A part of a fleet needs that, since an output may equal a state in those tasks alone.
    """
    old = tasks._structure
    delays = tasks._delays if delays is None else delays
    if delays is not None and (delays == structure.delay).all():
        delays = None
    # Only new limits are applied, so weights that were set after the old ones stay.
    keys = ("state_limits", "input_limits")
    limits = {key: new for key in keys if (new := getattr(structure, key)) != getattr(old, key)}
    plants = _with_limits(plants_of(tasks), limits) if limits else plants_of(tasks)
    names = SignalNames.around(
        structure, plants.state_names, plants.output_names, plants.input_names
    )
    result = _with_matrices(plants, _lift(plants, structure, delays), names.of_gain(structure))
    if old.memory and structure.memory[: len(old.memory)] == old.memory and not limits:
        result = _with_weights_of(tasks, result, inputs=structure.delay == old.delay)
    structure, noise = _noise_of(tasks, structure.with_whole_mask(), names.of(structure.sensors))
    result = replace_unchecked(result, _structure=structure, _delays=delays, _noise=noise)
    return with_noise_paths(result)


def _with_limits(plants: _S, limits: dict[str, Any]) -> _S:
    """The plants with the weights of Bryson's rule, which are per step, and no cross term."""
    new = with_limit_weights(_matrices_of(plants), Structure(**limits), layout_of(plants))
    weights = new.Q, new.R, new.sigma0
    steps = None if "state_limits" in limits else plants._cost_steps
    Q, R, sigma0 = (np.broadcast_to(X, (len(plants), *X.shape[-2:])) for X in weights)
    return replace_unchecked(plants, Q=Q, R=R, sigma0=sigma0, _N=None, _cost_steps=steps)


def _lift(plants: Stacks, structure: Structure, delays: Index | None) -> Matrices:
    """`lift`, with a semidefinite Q, and with rows of C for every term of the schedule."""
    layout = layout_of(plants)._replace(delays=structure.delay if delays is None else delays)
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
    old = names_of(tasks).of(full_structure(tasks).sensors)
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
    structure, layout = full_structure(tasks), layout_of(tasks)
    # Where the cost is per unit of time, a sample's noise counts as its covariance over dt.
    root = semidefinite_root(tasks._noise / np.reshape(layout.cost_step, (-1, 1, 1)))
    D, M = noise_paths(structure, layout)
    return replace_unchecked(tasks, _D=_by_terms(tasks, structure, D @ root), _M=M @ root)


def at_plant_inputs(tasks: Stacks, G: Array) -> tuple[Array, Array]:
    """B and G of the loop as it is cut at the plant's own inputs.

    Behind a delay those are entries of the queue. An actuator's fault does not reach what the
    controller remembers having asked for, nor the controller's own states.
    """
    structure = tasks._structure
    if not (structure.delay or structure.order):
        return tasks.B, G
    layout = layout_of(tasks)
    late, at_once = arrivals(structure, layout)
    B = tasks.A @ late.mT + tasks.B @ at_once.mT
    B[:, layout.n_states :] = 0
    return B, np.broadcast_to(at_once @ G - late, B.mT.shape)


def schedule_factors(tasks: Stacks, structure: Structure) -> Array:
    """Tasks × terms: the value of each term of the schedule, which is 1 without a schedule."""
    if not (schedule := structure.schedule):
        return np.ones((len(tasks), 1))
    return schedule.factors(
        [[one[name] for name in schedule.names] for one in parameters_of(tasks)]
    )


def _by_terms(tasks: Stacks, structure: Structure, C: Array) -> Array:
    """The rows of C, once for each term of the schedule and times that term."""
    blocks = schedule_factors(tasks, structure)[:, :, None, None] * C[..., None, :, :]
    return blocks.reshape(len(tasks), -1, C.shape[-1])


def _with_matrices(tasks: _S, matrices: Matrices, names: dict[str, Names]) -> _S:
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
    """Keep the very weights that the memory had: a file or a user may have changed them."""
    order = old._structure.order
    n, m = old.n_states - order, old.n_inputs - order
    Q, R, sigma0 = new.Q.copy(), new.R.copy(), new.sigma0.copy()
    Q[:, :n, :n], sigma0[:, :n, :n] = old.Q[:, :n, :n], old.sigma0[:, :n, :n]
    if inputs:
        R[:, :m, :m] = old.R[:, :m, :m]
    return replace_unchecked(new, Q=Q, R=R, sigma0=sigma0)
