"""What the trial runs found, in words: the plant, the fault and the remedy."""

import numpy as np

from bisimlqr._support.arrays import spectral_radius
from bisimlqr._support.tables import number
from bisimlqr._support.text import counted, listing, quote
from bisimlqr.controller.controller import Controller
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.responses.absolute_runs import AbsoluteLoops
from bisimlqr.responses.trials import Event, Failure, Fault, trial_failures, unlike_tasks
from bisimlqr.tasks.task_set import TaskSet

_MOST_RESTS = 100
_AVERAGE = (
    "The controller knows only the plants' average: integrate the signal that matters, or measure "
    "a parameter with --feedforward."
)


def trial_warnings(tasks: TaskSet, controller: Controller, weakest: int) -> list[str]:
    """One warning for each kind of fault, on the smallest run that showed it."""
    if not controller._structure.saturation:
        return []
    failures, warnings = trial_failures(tasks, controller, weakest), []
    for fault in sorted({failure.fault for failure in failures}):
        first, *rest = (failure for failure in failures if failure.fault is fault)
        others = len({failure.task for failure in rest} - {first.task})
        too = f" So do{'es' * (others == 1)} {counted(others, 'other task')}." if others else ""
        warnings.append(
            f"In a trial run {_event(first, controller)}, {quote(tasks.names[first.task])} "
            f"{_fault(first, tasks, controller)}.{too} {_remedy(first, tasks, controller)}"
        )
    return warnings


def rest_lines(loops: Evaluation, controller: Controller) -> tuple[list[str], list[str]]:
    """A warning if a loop has no rest near its operating point; a note if it rests beside it."""
    if not (tasks := loops.tasks)._operating_points:
        return [], []
    some = unlike_tasks(tasks, controller, 0, _MOST_RESTS)
    runs = AbsoluteLoops.of(loops, controller, some)
    n, r = runs.Q.shape[1], runs.set_points
    offsets = (runs.find_rest(r) - runs.closed.operating_states(r))[:, :n]
    lost = [tasks.names[k] for k in some[np.isnan(offsets[:, 0])]]
    warnings = [
        f"For {listing(lost, 3)}, no steady state of the closed loop was found near the operating "
        f"point and within the limits. {_AVERAGE}"
    ]
    # Where Q weighs nothing, an offset does not matter; and a tiny one is the table's rounding.
    costs = np.nan_to_num(offsets**2 * runs.Q.diagonal(axis1=1, axis2=2))
    costs[np.abs(offsets) < 1e-3 * runs.spreads[:, :n]] = 0
    k, i = np.unravel_index(costs.argmax(), costs.shape)
    notes = [
        f"{quote(tasks.names[some[k]])} rests beside its operating point, with "
        f"{quote(tasks.state_names[i])} off by {number(offsets[k, i], 3)}: the most of "
        f"{counted(len(some), 'plant')} tried. {_AVERAGE}"
    ]
    return warnings * bool(lost), notes * bool(costs.any())


def _event(failure: Failure, controller: Controller) -> str:
    digits = 2 if controller._tables.steady.operating_point is None else 4
    names, size, k = controller._names, number(failure.size, 2), failure.signal
    match failure.event:
        case Event.STEP:
            signal = names.of(list(controller._structure.tracked))[k]
            return (
                f"with a step of the set point of {quote(signal)} to {number(failure.size, digits)}"
            )
        case Event.KNOCK:
            return f"with a knock of {size} on {quote(names.state[k])}"
        case Event.KNOCKS:
            return f"with a knock on all states that asks for about {size} times an input's limit"
        case Event.BAD_SAMPLE:
            return f"with one reading of {quote(controller.sensor_names[k])} off by {size}"
    return f"with noisy sensors and {quote(names.input[k])} resting beside its limit"


def _fault(failure: Failure, tasks: TaskSet, controller: Controller) -> str:
    match failure.fault:
        case Fault.RUNS_AWAY if tasks._dynamics and failure.event is not Event.NOISE:
            return "runs away, or leaves its equations' domain"
        case Fault.RUNS_AWAY:
            return "turns unstable" if failure.event is Event.NOISE else "runs away"
        case Fault.LATCHES:
            return "latches: an input stays at its limit, and the plant does not come back"
        case Fault.CHATTERS:
            return "chatters: the loop keeps oscillating against its limits"
        case Fault.STRAYS:
            return "comes to rest at another steady state"
        case Fault.OFFSET:
            sensor, offset = failure.figures
            signal = quote(controller.sensor_names[int(sensor)])
            return f"keeps an offset in {signal} of {number(abs(offset), 2)} times the noise"
    dt = tasks[failure.task].dt
    slow, usual = (number(steps * (dt or 1), 2) for steps in failure.figures)
    unit = "units of time" if dt else "steps"
    return f"recovers slowly: it takes {slow} {unit}, and without limits {usual}"


def _remedy(failure: Failure, tasks: TaskSet, controller: Controller) -> str:
    structure, grave = controller._structure, failure.fault < Fault.OFFSET
    if grave and spectral_radius(tasks[[failure.task]]._plants.A)[0] > 1 + 1e-9:
        return (
            "A limited input holds an unstable plant only near its operating point: keep steps and "
            "disturbances smaller, or widen the limits."
        )
    if failure.fault is Fault.STRAYS:
        return "Stability is only local: keep steps and disturbances smaller."
    if structure.integrated and not structure.holds:
        return "Use --anti-windup hold."
    if grave and structure.delay and _stored_gain(tasks, controller, failure.task) > 1:
        return (
            "The gains on the stored inputs are large, so a clipped input drives the next one out "
            "too. Make R larger, or keep those gains at 0 with --mask."
        )
    if failure.fault is Fault.RUNS_AWAY and tasks._dynamics and failure.event is not Event.NOISE:
        return "Stability is only local: see whether your plant can meet a disturbance so large."
    if grave and not tasks._operating_points and 0 in np.ravel(structure.saturation or ()):
        return "Choose an operating point inside the limits, or make R larger."
    if failure.fault is Fault.SLOW and structure.integrated:
        return "A larger --integrator-Q clears the integrators sooner; a larger R clips less."
    other = " --anti-windup reset may help too." if structure.holds else ""
    return f"Make R larger so that less is clipped, or widen the limits.{other}"


def _stored_gain(tasks: TaskSet, controller: Controller, k: int) -> float:
    """The spectral radius of the summed sizes of the gains from stored inputs to the demand."""
    structure, m = controller._structure, len(controller.actuator_names)
    G = controller.gains[0 if controller.labels is None else controller.labels[k]] @ tasks.C[k]
    stored = G[:m, tasks.n_states - structure.n_memory :][:, structure.queue]
    return float(spectral_radius(np.abs(stored).reshape(m, -1, m).sum(axis=1)))
