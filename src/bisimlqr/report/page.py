"""The report: one page that needs no other file, no network and no script."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.progress import shows_progress
from bisimlqr._support.tables import Table
from bisimlqr._support.text import shorten
from bisimlqr.analysis.assessment import (
    Assessment,
    assess,
    assess_own_gains,
    behaviour_legend,
    behaviour_table,
    headline as works,
    rank_by_margin,
)
from bisimlqr.analysis.cautions import FRAGILE, review_loops
from bisimlqr.analysis.result import (
    Analysis,
    headline,
    legend,
    mean_ratio,
    price_lines,
    rank_by_loss,
    task_table,
    verdict,
)
from bisimlqr.analysis.step_tables import rank_by_step_response, step_heading, step_table
from bisimlqr.analysis.wording import gain_rows, law_text
from bisimlqr.controller.gains import members_of
from bisimlqr.enclosures.boxes import varying
from bisimlqr.files.fleets.plants import step_text
from bisimlqr.files.formats.atomic import PathLike, atomic_write
from bisimlqr.grouping.groups import Partition
from bisimlqr.identification.fit import Fit
from bisimlqr.models.base import values_text
from bisimlqr.models.survey import survey_plants
from bisimlqr.proofs.proof import (
    RangeProof,
    evidence_of,
    figure_table,
    range_table,
    requirement_status,
    review_proof,
    verdict_lines,
)
from bisimlqr.report.bounds import plot_bounds
from bisimlqr.report.dynamics import dynamics_context
from bisimlqr.report.embedding import embed_figure
from bisimlqr.report.envelopes import plot_envelope
from bisimlqr.report.fits import fit_page
from bisimlqr.report.frequencies import (
    MOST_CHANNELS,
    plot_loop,
    plot_sensitivities,
    sweep_frequencies,
)
from bisimlqr.report.gaps import MOST_STEPS, plot_gaps
from bisimlqr.report.heterogeneity import (
    MOST_CELLS,
    default_measure,
    normalize_pairwise,
    plot_heterogeneity,
)
from bisimlqr.report.labels import find_ambiguous_names, named_tasks
from bisimlqr.report.margin_price import can_plot_margin_price, plot_margin_price
from bisimlqr.report.margins import plot_margins
from bisimlqr.report.poles import plot_poles
from bisimlqr.report.proofs import figures_of, plot_range
from bisimlqr.report.responses import costliest_disturbance, plot_responses, usual_signals
from bisimlqr.report.schedules import plot_schedule, plot_unstable_path
from bisimlqr.report.steps import plot_steps
from bisimlqr.report.subject import Result, Subject, subject_of
from bisimlqr.report.templates import render_template
from bisimlqr.requirements.sensitivities import GainLimit
from bisimlqr.requirements.set_points import MinBandwidth, StepLimit
from bisimlqr.requirements.wording import sheet_table
from bisimlqr.tasks.task_set import TaskSet

_MOST_ROWS = 20  # in sight; the others unfold
_MOST_GAIN_ENTRIES = 2000
_WIDEST = 200  # characters of a limit


@shows_progress
def write_html(analysis: Result | RangeProof | Fit, path: PathLike) -> None:
    """Write a result as one page that a reader needs neither the paper nor a network for.

    It answers in turn: does it work, how does it behave, what is proved, how was it found, and who
    pays. An earlier file stays whole if the writing fails.

    Parameters
    ----------
    analysis : Analysis, Assessment, Partition, RangeProof or Fit
    path : str or path-like

    Raises
    ------
    FileFormatError
        If `path` cannot be written.

    Examples
    --------
    >>> tasks = [bl.Task(1.2, b, 1, 1) for b in (0.8, 1.0, 1.5)]
    >>> bl.report.write_html(bl.assess(tasks, 0.7), "report.html")
    """
    with atomic_write(path) as file:
        if isinstance(analysis, Fit):
            page = fit_page(analysis)
        else:
            page = _of_proof(analysis) if isinstance(analysis, RangeProof) else _of_fleet(analysis)
        file.write(page.encode())


def _of_proof(proof: RangeProof) -> str:
    one = proof._cover.family.middle
    drawn: list[Any] = figures_of(proof) if varying(proof.model.ranges) else []
    found = _assess_range(proof)
    context = {
        "sheet": _proof_sheet(proof, found),
        "loop_pictures": _loop_pictures(found),
        "description": proof._cover.family.description,
        "review": review_proof(proof),
        "proof": proof,
        # The sheet has the lines on requirements.
        "lines": [line for line in verdict_lines(proof) if not line.startswith("Required:")],
        "tables": [table for table in (figure_table(proof), range_table(proof)) if table],
        "pictures": {
            name: embed_figure(functools.partial(plot_range, show=name), proof) for name in drawn
        },
        "tasks": one,
        "law": law_text(one),
        "labelled": gain_rows(one, proof.gain),
        "dynamics": dynamics_context(one, proof.gain[None], proof),
        "schedule": _schedule_picture(one, proof.gain),
        "path": proof.unstable_path and embed_figure(plot_unstable_path, proof),
    }
    return render_template("proof.html", context)


def _assess_range(proof: RangeProof) -> Assessment:
    """The corners of the range, a spread inside it, and the worst plants that the proof found."""
    plants = {task.name: task for task in survey_plants(proof.model)}
    for evidence in evidence_of(proof).values():
        values = evidence.parameters
        name = values_text({key: values[key] for key in varying(proof.model.ranges)} or values)
        plants[name] = proof.model.task(values, name=name)
    return assess(TaskSet(plants.values()), proof.controller)


def _proof_sheet(proof: RangeProof, found: Assessment) -> Table | None:
    """The sheet on those plants, where a line that they all meet says what is proved of it."""
    if (table := sheet_table(found._loops, _WIDEST)) is None:
        return None
    rows = [
        row if row[-1] == "FAILS" else [*row[:-1], requirement_status(proof, one)]
        for row, one in zip(table.rows, found.tasks.requirements, strict=True)
    ]
    return Table([name.replace("reached", "found") for name in table.header], rows)


def _of_fleet(result: Result) -> str:
    subject = subject_of(result)
    names = _distinct_names(subject.analysis)
    context = _costs(subject, names) | _behaviour(subject, names) | _gains(result, subject, names)
    if isinstance(result, Analysis):
        context |= _theory(result)
    return render_template("page.html", context)


def _costs(subject: Subject, names: list[str]) -> dict[str, Any]:
    found = subject.analysis
    order = rank_by_loss(found).tolist()
    return {
        "analysis": found,
        "tasks": found.tasks,
        "names": names,
        "priced": assess_own_gains(subject.assessment) is not None,
        "verdict": verdict(found),
        "legend": " ".join(legend(found)),
        "reading": [*_time_base(found), *found.tasks.notes],
        "worst": names[order[0]],
        "mean_ratio": mean_ratio(found),
        "costs": _tables(lambda rows: task_table(found, rows), names, order),
        "crowd": len(named_tasks(found)[1]),
    }


def _behaviour(subject: Subject, names: list[str]) -> dict[str, Any]:
    found = subject.assessment
    loops, order = found._loops, rank_by_margin(found).tolist()
    notes, searched = subject.analysis.notes, subject.analysis.trajectory is not None
    signals = len(usual_signals(loops))
    return {
        "assessment": found,
        "weakest": order[0],
        "fragile": FRAGILE,
        "review": review_loops(
            loops, found.disk_margins, found._controller, notes, searched=searched
        ),
        "sheet": sheet_table(loops, _WIDEST),
        "price": price_lines(subject.analysis, loops),
        "margin_price": embed_figure(plot_margin_price, subject)
        if can_plot_margin_price(subject)
        else None,
        "behaviour": _tables(lambda rows: behaviour_table(found, rows), names, order),
        "behaviour_legend": " ".join(behaviour_legend(found)),
        "s_plane": all(found.tasks._dts),
        "disturbance": costliest_disturbance(loops),
        "limited": bool(found.tasks._structure.saturation),
        "all_signals": signals == sum(found.tasks.B.shape[1:]) - found.tasks._structure.n_memory,
        "responses": embed_figure(plot_responses, subject),
        "steps_of_set_points": _step_responses(subject, names),
        "loop_pictures": _loop_pictures(found),
        "poles": embed_figure(plot_poles, subject),
        "margins": embed_figure(plot_margins, subject),
    }


def _loop_pictures(found: Assessment) -> dict[str, Any]:
    """The steps in their envelope, S and T, and the loop at each input: by name, or None."""
    tasks, sweep, stable = found.tasks, sweep_frequencies(found), found.stable.any()
    limited = stable and any(isinstance(one, StepLimit) for one in tasks.requirements)
    tracked = tasks._names.of(list(tasks._structure.tracked))

    def draw(plot: Callable[..., Any], names: Sequence[str]) -> list[tuple[str, str]]:
        each = enumerate(names[:MOST_CHANNELS])
        return [(name, embed_figure(functools.partial(plot, index=k), sweep)) for k, name in each]

    return {
        "envelopes": draw(plot_envelope, tracked if limited else ()),
        "sensitivities": stable and embed_figure(plot_sensitivities, sweep),
        "loops": draw(plot_loop, tasks.input_names[: tasks._layout.n_actuators]),
        "tracked": tracked,
        "assessment": found,
        "crowd": len(sweep.loops) > len(sweep.named),
        "sampled": len(sweep.loops) < found.stable.sum(),
        "forbids": any(isinstance(one, GainLimit | MinBandwidth) for one in tasks.requirements),
    }


def _step_responses(subject: Subject, names: list[str]) -> list[dict[str, Any]]:
    found = subject.assessment
    return [
        {
            "signal": response.signal,
            "heading": step_heading(response, found.tasks, found.stable),
            "tables": _tables(
                functools.partial(step_table, response, found.tasks),
                names,
                rank_by_step_response(response).tolist(),
            ),
            "picture": embed_figure(functools.partial(plot_steps, response=response), subject),
        }
        for response in (found.step_responses if found.stable.any() else ())
    ]


def _gains(result: Result, subject: Subject, names: list[str]) -> dict[str, Any]:
    tasks, gain = subject.analysis.tasks, subject.analysis.gain
    if isinstance(result, Partition):
        gains, labels = result.gains, result.labels
    else:  # an assessment of a partition knows only each task's gain
        each = gain.reshape(-1, *gain.shape[-2:])
        _, first, labels = np.unique(each, axis=0, return_index=True, return_inverse=True)
        gains, labels = each[np.sort(first)], np.argsort(np.argsort(first))[labels.ravel()]
    return {
        "kind": type(result).__name__,
        "headline": headline(result) if isinstance(result, Analysis) else works(subject.assessment),
        "law": law_text(tasks),
        "gains": [gain_rows(tasks, K) for K in gains] if gains.size <= _MOST_GAIN_ENTRIES else [],
        "dynamics": dynamics_context(tasks, gains, result),
        "schedule": _schedule_picture(tasks, gains[0]),
        "groups": members_of(labels, names) if len(gains) > 1 else [],
    }


def _schedule_picture(tasks: TaskSet, K: Array) -> str | None:
    return (
        embed_figure(plot_schedule, tasks.controller(K)) if tasks._structure.n_terms > 1 else None
    )


def _theory(analysis: Analysis) -> dict[str, Any]:
    return {
        "measure": default_measure(analysis),
        "unitless": lambda name: normalize_pairwise(analysis, name),
        "most_steps": MOST_STEPS,
        "most_cells": MOST_CELLS,
        "gaps": lambda: embed_figure(plot_gaps, analysis),
        "heat_map": lambda: embed_figure(plot_heterogeneity, analysis),
        "bounds": lambda: embed_figure(plot_bounds, analysis),
        "options": _options,
    }


def _distinct_names(analysis: Analysis) -> list[str]:
    """Each name, with its number wherever a picture needs that to tell it from another."""
    twins = find_ambiguous_names(analysis.tasks.names)
    return [
        shorten(name, 80) + (f" #{k + 1}" if k in twins else "")
        for k, name in enumerate(analysis.tasks.names)
    ]


def _tables(table: Callable[[list[int]], Table], names: list[str], order: list[int]) -> list[Table]:
    """Two tables: the rows that the page shows at once, and those that it folds away."""
    parts = order[:_MOST_ROWS] if len(order) > _MOST_ROWS else sorted(order), order[_MOST_ROWS:]
    return [
        Table(header, [[names[k], *row[1:]] for k, row in zip(indices, rows, strict=True)])
        for indices, (header, rows) in zip(parts, map(table, parts), strict=True)
    ]


def _time_base(analysis: Analysis) -> list[str]:
    """A note on the time base, if the tasks bring none, as when they came from no file."""
    if any(re.search("(discrete|continuous) time", note) for note in analysis.tasks.notes):
        return []
    if step := step_text(analysis.tasks):  # they may have been sampled from continuous time
        return [f"The loops run in discrete time{step}."]
    return ["A and B are in discrete time, with no sample time given."]


def _options(options: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{key} = ({_options(value)})" if isinstance(value, Mapping) else f"{key} = {value}"
        for key, value in options.items()
    )
