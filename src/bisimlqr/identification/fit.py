"""A model fitted to logs: its narrowed ranges, its fleet, and what the logs leave open."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Mask, read_only
from bisimlqr._support.progress import shows_progress
from bisimlqr._support.tables import Block, Table, as_html, as_text, number
from bisimlqr._support.text import counted, listing, quote, suggestion
from bisimlqr.analysis.cautions import Review
from bisimlqr.enclosures.boxes import Ranges, varying
from bisimlqr.errors import InvalidOptionError
from bisimlqr.identification.estimation import UNEXPLAINED, Estimate, estimate
from bisimlqr.identification.replay import Log, source_of
from bisimlqr.models.base import TaskModel, as_view, probe_of
from bisimlqr.models.formula_model import ESTIMATED
from bisimlqr.tasks.task_set import TaskSet

FEW_READINGS = 50


class Signals(NamedTuple):
    """The columns that a model looks for in a log."""

    inputs: Sequence[str]
    sensors: Sequence[str]
    needed: Sequence[str]  # the sensors that a log must have; any one will do if there are none


def signals_of(model: TaskModel) -> Signals:
    """A model that names no sensors reads every state, but a log need not hold them all."""
    plant, read = probe_of(source_of(model)), probe_of(model).output_names
    needed = [name for name in plant.output_names if name in read]
    chosen = needed if needed != list(plant.state_names) else []
    return Signals(plant.input_names, plant.output_names, chosen)


@final
@attrs.frozen(eq=False, repr=False, slots=False)
class Fit:
    """The parameters that reproduce each log best. Print it for a summary and its warnings."""

    _given: TaskModel
    _logs: Sequence[Log]
    _scales: Array
    _estimates: Sequence[Estimate]
    _notes: Sequence[str]

    @property
    def parameters(self) -> Mapping[str, Array]:
        """For each parameter, its value in each log. It is NaN where the log does not fix it."""
        held = {
            name: np.full(len(self._logs), low) for name, (low, _) in self._given.ranges.items()
        }
        return held | self._by_name(np.where(self._fixed, self._shares, np.nan))

    @property
    def rms_errors(self) -> Array:
        """Each log's root-mean-square error, with all sensors scaled to the first one's units."""
        pairs = zip(self._logs, self._estimates, strict=True)
        scaled = ((one.simulated - log.readings) / self._scales for log, one in pairs)
        return read_only(np.sqrt([np.nanmean(errors**2) for errors in scaled]) * self._scales[0])

    @functools.cached_property
    def model(self) -> TaskModel:
        """The model whose ranges cover the logs' values, each widened by its uncertainty."""
        ranges, source = dict(self._given.ranges), source_of(self._given)
        for k, (name, values) in enumerate(self._by_name(self._shares).items()):
            if (fixed := self._fixed[:, k]).any() and not self._entangled[:, k].any():
                ends = values[fixed] + np.array([[-1], [1]]) * self._uncertainties[name][fixed]
                low, high = _rounded_outwards(ends.min(), ends.max())
                ranges[name] = max(low, ranges[name][0]), min(high, ranges[name][1])
        title = source._description.removesuffix(ESTIMATED).strip()
        remade = source._remake(ranges, {"description": f"{title} {ESTIMATED}".strip()})
        view = attrs.evolve(as_view(self._given), source=remade, ranges=ranges)
        return remade if self._given is source else view

    @functools.cached_property
    def tasks(self) -> TaskSet:
        """A task for each log. A parameter that hardly acts on it is in the middle of its range."""
        return TaskSet(
            (self.model.task(values, name=name) for name, values in self._task_values.items()),
            description=source_of(self.model)._description,
        )

    @property
    def _task_values(self) -> dict[str, dict[str, float]]:
        middles = {name: (low + high) / 2 for name, (low, high) in self.model.ranges.items()}
        found = self._by_name(np.where(self._fixed | self._entangled, self._shares, np.nan))
        return {
            log.name: middles | {key: float(x[k]) for key, x in found.items() if np.isfinite(x[k])}
            for k, log in enumerate(self._logs)
        }

    @property
    def _ranges(self) -> Ranges:
        return {name: self._given.ranges[name] for name in varying(self._given.ranges)}

    @functools.cached_property
    def _shares(self) -> Array:
        return np.array([one.shares for one in self._estimates])

    @functools.cached_property
    def _fixed(self) -> Mask:
        """Whether a value's interval is narrower than its range, as logs × parameters."""
        return np.array([one.uncertainties < 0.5 for one in self._estimates])

    @functools.cached_property
    def _entangled(self) -> Mask:
        """Whether a parameter acts on a log, but others could make up for it."""
        return np.array([one.matters for one in self._estimates]) & ~self._fixed

    @functools.cached_property
    def _uncertainties(self) -> dict[str, Array]:
        shares = np.where(self._fixed, [one.uncertainties for one in self._estimates], np.nan)
        pairs = zip(self._ranges.items(), shares.T, strict=True)
        return {name: (high - low) * x for (name, (low, high)), x in pairs}

    def _by_name(self, shares: Array) -> dict[str, Array]:
        pairs = zip(self._ranges.items(), shares.T, strict=True)
        return {name: low + (high - low) * x for (name, (low, high)), x in pairs}

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def _blocks(self) -> list[Block]:
        review = review_fit(self)
        return [review.head, headline(self), *tables(self), review.foot]


@shows_progress
def fit_logs(
    model: TaskModel, logs: Sequence[Log], shared: Sequence[str], notes: Sequence[str] = ()
) -> Fit:
    """Fit logs whose columns are those of `signals_of`."""
    if not (names := list(varying(model.ranges))):
        raise InvalidOptionError("Every parameter is one number. Give a range to those to fit.")
    for name in (name for name in shared if name not in names):
        raise InvalidOptionError(f"{quote(str(name))} cannot be shared. {suggestion(name, names)}")
    scales, origin = _sensor_scales(model, logs)
    if len(scales) > 1:
        notes = [*notes, f"The sensors' errors are weighed against one another by {origin}."]
    groups = [logs] if shared else [[log] for log in logs]
    found = [one for group in groups for one in estimate(model, group, scales, shared)]
    return Fit(model, logs, scales, found, notes)


def _sensor_scales(model: TaskModel, logs: Sequence[Log]) -> tuple[Array, str]:
    """An error of each sensor that counts alike, and where that comes from."""
    structure, plant = as_view(model).structure, probe_of(source_of(model))
    columns = np.vstack([log.readings for log in logs]).T
    seen = [column[np.isfinite(column)] for column in columns]
    sensors = dict(zip(plant.output_names, seen, strict=True))
    for origin, names, values in (
        ("noise", probe_of(model).output_names, structure.noise),
        ("state_limits", plant.state_names, structure.state_limits),
    ):
        given = {
            key: x for key, x in zip(names, values or (), strict=False) if 0 < (x or 0) < np.inf
        }
        if all(name in given for name, column in sensors.items() if len(column)):
            return np.array([given.get(name, 1.0) for name in sensors]), origin
    spreads = [(x.std() or abs(x[0]) or 1.0) if len(x) else 1.0 for x in seen]
    return np.array(spreads), "their spread in the logs; give noise to choose otherwise"


def _rounded_outwards(low: float, high: float) -> tuple[float, float]:
    """The ends, to three digits of their distance."""
    digits = 2 - math.floor(math.log10(max(high - low, 1e-6 * abs(high)) or 1))
    unit = 10.0**-digits
    low, high = math.floor(low / unit) * unit, math.ceil(high / unit) * unit
    return round(low, digits), round(high, digits)


def headline(fit: Fit) -> str:
    """What the tables show."""
    return (
        f"Fitted {counted(len(fit._ranges), 'parameter')} to {counted(len(fit._logs), 'log')}. "
        "Each value's uncertainty aims at 95% confidence, and the fitted ranges include it. "
        "They are estimates, not bounds: another unit may lie outside them."
    )


def tables(fit: Fit) -> list[Table]:
    """Each log's values, and the ranges before and after."""
    values, errors, rows = fit.parameters, fit.rms_errors, []
    for k, log in enumerate(fit._logs):
        pairs = [(values[name][k], spread[k]) for name, spread in fit._uncertainties.items()]
        rows.append([log.name, *("not fixed" if np.isnan(x) else number(x) for x, _ in pairs)])
        rows[-1].append(number(errors[k]))
        rows.append(["  +-", *("" if np.isnan(x) else number(x, 2) for _, x in pairs), ""])
    ends = [
        [name, *(f"{low:.8g} to {high:.8g}" for low, high in (given, fit.model.ranges[name]))]
        for name, given in fit._ranges.items()
    ]
    return [
        Table(["log", *fit._ranges, "rms error"], rows),
        Table(["parameter", "given range", "fitted range"], ends),
    ]


def review_fit(fit: Fit) -> Review:
    """What the logs leave open or contradict. A finding names all the logs that share it."""
    names, found = np.array(list(fit._ranges)), dict[tuple[str, str], list[str]]()
    sensors = signals_of(fit._given).sensors
    for k, (log, one) in enumerate(zip(fit._logs, fit._estimates, strict=True)):
        fixed, entangled, findings = fit._fixed[k], fit._entangled[k], []
        for j in np.flatnonzero(~fixed & ~entangled):
            kept = not fit._fixed[:, j].any() or fit._entangled[:, j].any()
            advice = "It keeps its range." if kept else "Its range rests on the other logs alone."
            findings.append((f"{quote(names[j])} is not fixed by", advice))
        if len(mixed := names[entangled].tolist()):
            others = " and other unknowns" if len(mixed) == 1 else ""
            finding = f"Only a combination of {listing(mixed, 20)}{others} is fixed by"
            findings.append((finding, "Each keeps its range. Set one to a number, or excite more."))
        for name in names[fixed & one.on_edge]:
            advice = "Widen the range, or check the model and the units."
            findings.append((f"{quote(name)} ends on the edge of its range in", advice))
        for sensor in itertools.compress(sensors, one.unexplained):
            advice = f"Its error is over {UNEXPLAINED:.0%} of its spread: distrust the values."
            findings.append((f"The model does not explain {quote(sensor)} in", advice))
        if one.independent < FEW_READINGS:
            advice = (
                "Their errors drift slowly, or rows are few: the uncertainties may be too small."
            )
            findings.append((f"There are under {FEW_READINGS} independent readings in", advice))
        if not one.converged:
            findings.append(("The search did not converge on", "Narrow the ranges."))
        for words in findings:
            found.setdefault(words, []).append(log.name)
    warnings = [f"{what} {listing(logs)}. {advice}" for (what, advice), logs in found.items()]
    return Review(None, [], warnings, fit._notes)
