"""What the trial runs found, in words: the plant, the fault and the remedy."""

import numpy as np

from bisimlqr._support.arrays import spectral_radius
from bisimlqr._support.tables import number
from bisimlqr._support.text import counted, quote
from bisimlqr.controller.controller import Controller
from bisimlqr.responses.trials import Event, Failure, Fault, trial_failures
from bisimlqr.tasks.task_set import TaskSet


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


def _event(failure: Failure, controller: Controller) -> str:
    names, size, k = controller._names, number(failure.size, 2), failure.signal
    match failure.event:
        case Event.STEP:
            signal = names.of(list(controller._structure.tracked))[k]
            return f"with a step of the set point of {quote(signal)} to {size}"
        case Event.KNOCK:
            return f"with a knock of {size} on {quote(names.state[k])}"
        case Event.KNOCKS:
            return f"with a knock on all states that asks for about {size} times an input's limit"
        case Event.BAD_SAMPLE:
            return f"with one reading of {quote(controller.sensor_names[k])} off by {size}"
    return f"with noisy sensors and {quote(names.input[k])} resting beside its limit"


def _fault(failure: Failure, tasks: TaskSet, controller: Controller) -> str:
    match failure.fault:
        case Fault.RUNS_AWAY:
            return "turns unstable" if failure.event is Event.NOISE else "runs away"
        case Fault.LATCHES:
            return "latches: an input stays at its limit, and the plant does not come back"
        case Fault.CHATTERS:
            return "chatters: the loop keeps oscillating against its limits"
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
    if structure.integrated and not structure.holds:
        return "Use --anti-windup hold."
    if grave and structure.delay and _stored_gain(tasks, controller, failure.task) > 1:
        return (
            "The gains on the stored inputs are large, so a clipped input drives the next one out "
            "too. Make R larger, or keep those gains at 0 with --mask."
        )
    if grave and 0 in np.ravel(structure.saturation or ()):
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
