"""A whole analysis as strict JSON: the tasks, the gain, the figures and the certificates."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_kind
from bisimlqr.analysis.bounds import Bounds
from bisimlqr.analysis.result import FIGURES, Analysis
from bisimlqr.analysis.wording import is_lqg
from bisimlqr.bisim.envelope import Envelopes, Tailed
from bisimlqr.bisim.lmi import Proofs
from bisimlqr.bisim.loops import Loops
from bisimlqr.controller.gains import checked_gain
from bisimlqr.files.formats.atomic import PathLike
from bisimlqr.files.results.documents import (
    fleet_entries,
    fleet_from,
    numbers,
    read_document,
    write_document,
)
from bisimlqr.files.results.fields import Fields
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.measures.base import Heterogeneity
from bisimlqr.measures.evidence import EnvelopeEvidence, Evidence, LmiEvidence
from bisimlqr.optimizers.base import Status, Trajectory
from bisimlqr.optimizers.objectives import OBJECTIVES
from bisimlqr.plants.stacks import shares
from bisimlqr.tasks.task_set import TaskSet

_OWN = ("state_feedback_costs", "own_gains")
_MEASURED = ("per_task", "pairwise", "weighted", "from_mean")
_BOUNDS = tuple(attrs.fields_dict(Bounds))


def save_analysis(analysis: Analysis, path: PathLike) -> None:
    """Write an analysis as JSON. A failed or interrupted call leaves an earlier file whole.

    A measure's ``certificates`` list the pairs i < j row by row: their ``rates``, whether they
    ``converged``, and their ``matrices`` (kind ``lmi``) or ``horizons`` (kind ``envelope``, which
    adds each task's ``tail_matrices``, ``tail_rates`` and ``tail_bounds``). They hold each task's
    ``E`` too: at a task's own optimum it is all rounding, which another machine would not repeat.
    ``bounds`` is what each proves, if some value was raised above that for rounding.

    Raises
    ------
    FileFormatError
        If the file cannot be written, or would be too large for `load_analysis`.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> bl.save_analysis(bl.analyze(tasks), "result.json")
    >>> bool(bl.verify(bl.load_analysis("result.json")))
    True
    """
    check_kind("analysis", analysis, Analysis)
    write_document(analysis_to_document(analysis), path, analysis.tasks)


def load_analysis(path: PathLike) -> Analysis:
    """Read what `save_analysis` wrote. The figures are taken as they stand: `verify` checks them.

    Raises
    ------
    FileFormatError
        Naming the key that is missing or malformed.
    InvalidTaskError
        If the saved tasks or the saved gain are not valid.
    """
    return read_document(path, {"analysis": analysis_from})


def analysis_to_document(analysis: Analysis, *, lifted: bool = False) -> dict[str, Any]:
    """The content of a saved analysis, the short parts first; or with `lifted` matrices."""
    fleet = fleet_entries(analysis.tasks, lifted=lifted)
    return {
        "format_version": fleet["tasks"]["format_version"],
        "versions": dict(analysis.versions),
        "lyapunov": analysis.lyapunov,
        "notes": list(analysis.notes),
        **{key: numbers(getattr(analysis, key)) for key in ("gain", *FIGURES)},
        **{key: numbers(getattr(analysis, key)) for key in _OWN if analysis.tasks.restricted},
        **({"lqg_costs": numbers(analysis.lqg_costs)} if is_lqg(analysis.tasks) else {}),
        "bounds": {
            name: {key: numbers(getattr(bounds, key)) for key in _BOUNDS}
            for name, bounds in analysis.bounds.items()
        },
        **fleet,
        "trajectory": analysis.trajectory and _trajectory_to_document(analysis.trajectory),
        "heterogeneity": {
            name: {
                "measure": result.measure,
                "options": dict(result.options),
                "notes": list(result.notes),
                **{key: numbers(getattr(result, key)) for key in _MEASURED},
                "certificates": _certificates_to_document(result._evidence),
            }
            for name, result in analysis.heterogeneity.items()
        },
    }


def _trajectory_to_document(trajectory: Trajectory) -> dict[str, Any]:
    return {
        "optimizer": trajectory.optimizer,
        "options": dict(trajectory.options),
        "minimizes": trajectory.minimizes,
        "unconstrained_gain": numbers(trajectory.unconstrained_gain),
        "status": trajectory.status.value,
        **{key: numbers(getattr(trajectory, key)) for key in ("ends", "gains", "costs")},
    }


def _certificates_to_document(evidence: Evidence | None) -> dict[str, Any] | None:
    """Certificates, with E: at a task's own optimum E is all rounding, which no machine repeats."""
    if evidence is None:
        return None
    arrays = {"E": evidence.tasks.E, **evidence.pairs._asdict()}
    if np.array_equal(arrays["bounds"], evidence.values):  # the entries of `pairwise`
        del arrays["bounds"]
    if isinstance(evidence, EnvelopeEvidence):
        tails = evidence.tasks
        arrays |= {"tail_matrices": tails.matrices, "tail_rates": tails.rates}
        arrays |= {"tail_bounds": tails.bounds}
    kind = "lmi" if isinstance(evidence, LmiEvidence) else "envelope"
    return {"kind": kind, **{key: numbers(array) for key, array in arrays.items()}}


def analysis_from(saved: Fields) -> Analysis:
    """The analysis in a document."""
    tasks = fleet_from(saved)
    N, m, n = len(tasks), tasks.n_inputs, tasks.n_outputs
    gain = checked_gain(tasks, saved.array("gain", m, n))
    own = {
        key: saved.array(key, *shape)
        for key, shape in (("state_feedback_costs", (N,)), ("own_gains", (N, m, n)))
        if tasks.restricted
    }
    trajectory = saved.optional("trajectory")
    measures, bounds = saved.table("heterogeneity"), saved.table("bounds")
    return Analysis(
        tasks=tasks,
        gain=gain,
        **own,
        lqg_costs=saved.array("lqg_costs", N) if is_lqg(tasks) else None,
        **{key: saved.array(key, N, *((m, n) if key == "gradients" else ())) for key in FIGURES},
        trajectory=_trajectory(trajectory, tasks) if trajectory else None,
        heterogeneity={
            key: _heterogeneity(measures.table(key), tasks, gain) for key in measures.content
        },
        bounds={name: _bounds(bounds.table(name), N) for name in bounds.content},
        notes=saved.texts("notes"),
        lyapunov=saved.get("lyapunov", str),
        versions={key: str(value) for key, value in saved.get("versions", dict).items()},
    )


def _bounds(saved: Fields, n_tasks: int) -> Bounds:
    keys = (key for key in _BOUNDS if key != "weighted" or key in saved.content)  # as in format 1
    return Bounds(*(saved.array(key, n_tasks) for key in keys))


def _trajectory(saved: Fields, tasks: TaskSet) -> Trajectory:
    N, m, n = len(tasks), tasks.n_inputs, tasks.n_outputs
    length = max(1, len(saved.get("gains", list)))
    ends = saved.get("ends", list) if "ends" in saved.content else []
    if (status := saved.get("status", str)) not in list(Status):
        raise saved.refusal("status", f"must be one of {', '.join(Status)}")
    if (minimizes := saved.content.get("minimizes")) not in (None, *OBJECTIVES):
        raise saved.refusal("minimizes", f"must be null or one of {', '.join(OBJECTIVES)}")
    return Trajectory(
        saved.array("gains", length, m, n),
        saved.array("costs", length, N),
        Status(status),
        saved.get("optimizer", str),
        saved.get("options", dict),
        tuple(saved.array("ends", len(ends)).tolist()) if ends else (),
        shares(tasks),
        minimizes,
        saved.optional_array("unconstrained_gain", m, n),
    )


def _heterogeneity(saved: Fields, tasks: TaskSet, gain: Array) -> Heterogeneity:
    pairwise = saved.array("pairwise", len(tasks), len(tasks))
    certificates = saved.optional("certificates")
    return Heterogeneity(
        saved.get("measure", str),
        saved.get("options", dict),
        pairwise,
        saved.texts("notes"),
        _evidence(certificates, tasks, gain, pairwise) if certificates else None,
        saved.array("per_task", len(tasks)),
        saved.optional_array("weighted", *pairwise.shape),
        saved.optional_array("from_mean", len(tasks)),
    )


def _evidence(saved: Fields, tasks: TaskSet, gain: Array, pairwise: Array) -> Evidence:
    N, m, n = len(tasks), tasks.n_inputs, tasks.n_states
    closed = evaluate_unchecked(tasks, gain.copy())  # for radii that hold on a companion form too
    loops = Loops(closed.F, saved.array("E", N, m, n), tasks.sigma0, closed.radii)
    values = pairwise[np.triu_indices(N, 1)]
    bounds = saved.array("bounds", len(values)) if "bounds" in saved.content else values
    shared = saved.array("rates", len(bounds)), bounds, saved.array("converged", len(bounds)) != 0
    kind = saved.get("kind", str)
    if kind == "lmi":
        matrices = saved.array("matrices", len(bounds), 2 * n, 2 * n)
        return LmiEvidence(loops, Proofs(matrices, *shared), values)
    if kind != "envelope":
        raise saved.refusal("kind", "must be 'lmi' or 'envelope'")
    tails = [saved.array("tail_matrices", N, n, n)]
    tails += [saved.array(key, N) for key in ("tail_rates", "tail_bounds")]
    horizons = saved.array("horizons", len(bounds)).clip(0, 2**30)
    whole = np.where(horizons == horizons.round(), horizons, 0)  # 0 is one that `verify` rejects
    return EnvelopeEvidence(
        Tailed(*loops, *tails), Envelopes(whole.astype(np.intp), *shared), values
    )
