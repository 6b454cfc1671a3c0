"""A gain on plants that it was not designed for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, final

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, read_only
from bisimlqr._support.batches import chunks
from bisimlqr._support.checks import Seed, check_count, check_number, generator
from bisimlqr._support.parallel import Progress, reporter
from bisimlqr._support.progress import shows_progress
from bisimlqr._support.tables import Block, Table, as_html, as_text, number, radius
from bisimlqr._support.text import quote
from bisimlqr.controller.controller import Controller, Gain
from bisimlqr.controller.gains import group_gains
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.errors import InvalidOptionError
from bisimlqr.lqr.evaluation import evaluate, require_costs
from bisimlqr.models.base import TaskModel, probe_of, resolve_model_gain, values_text
from bisimlqr.models.sampling import Model, as_model
from bisimlqr.models.survey import survey_controller, unseen_controller
from bisimlqr.plants.stacks import parameters_of
from bisimlqr.requirements.base import meets_requirements, needs_set_points, requirements_of
from bisimlqr.requirements.wording import demand
from bisimlqr.responses.set_points import with_set_points
from bisimlqr.tasks.matching import resolve_gain
from bisimlqr.tasks.task_set import Tasks, TaskSet, as_task_set

_LEVELS = (0.5, 0.9, 0.95, 0.99, 1.0)
_SAMPLES = _PLANTS_PER_CHUNK = 1000


@final
@attrs.frozen(eq=False, repr=False)
class Validation:
    """How a gain fared on fresh draws from a model, or on a held-out fleet. Print it for a summary.

    Attributes
    ----------
    ranges : mapping of str to (low, high)
        From which the plants were drawn; or those that a fleet's parameters span.
    parameters : mapping of str to ndarray
        Each plant's values.
    radii, ratios : ndarray
        Each plant's spectral radius, and its cost over its own best cost (infinite if unstable).
    n_stable : int
    confidence : float
    dt : float or None
        The plants' sample time, if they all state the same one.
    n_groups : int
        The number of gains. Of a partition's, each plant gets the one under which it costs least,
        among those that meet the requirements if any does.
    n_meeting_requirements : int or None
        How many plants meet all of the requirements; None if the model has none.
    """

    ranges: Ranges
    parameters: Mapping[str, Array]
    radii: Array = attrs.field(converter=read_only)
    ratios: Array = attrs.field(converter=read_only)
    n_stable: int
    confidence: float
    dt: float | None
    n_groups: int = 1
    n_meeting_requirements: int | None = None
    _demands: tuple[str, ...] = ()
    _names: tuple[str, ...] = ()  # of a held-out fleet

    @property
    def stable_share(self) -> float:
        """The share of the draws that the gain stabilises."""
        return self.n_stable / len(self.ratios)

    @property
    def stable_share_lower_bound(self) -> float:
        """The one-sided Clopper–Pearson bound on the share among all of the model's plants."""
        from scipy.special import betaincinv

        failures = len(self.ratios) - self.n_stable
        if not self.n_stable:
            return 0.0
        return float(betaincinv(self.n_stable, failures + 1, 1 - self.confidence))

    @property
    def quantiles(self) -> dict[float, float]:
        """The ratios that 50, 90, 95, 99 and 100 % of all draws, stable or not, stay within."""
        values = np.quantile(self.ratios, _LEVELS, method="inverted_cdf")
        return dict(zip(_LEVELS, values.tolist(), strict=True))

    @property
    def worst_parameters(self) -> dict[str, float]:
        """Those of the most unstable plant, or else of the one with the largest ratio."""
        return {name: float(values[self._worst]) for name, values in self.parameters.items()}

    @property
    def _worst(self) -> int:
        return int(np.lexsort((self.radii, self.ratios))[-1])

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def _requirement_lines(self) -> list[str]:
        if self.n_meeting_requirements is None:
            return []
        share = f"{self.n_meeting_requirements:,} of the {len(self.ratios):,} plants"
        return [f"{share} meet the requirements: {', '.join(self._demands)}."]

    def _blocks(self) -> list[Block]:
        least = np.floor(1e4 * self.stable_share_lower_bound) / 100  # down, to stay a bound
        worst = self.worst_parameters
        which = (
            "The gain"
            if self.n_groups == 1
            else f"With the best of {self.n_groups} gains for each, the partition"
        )
        kind, among, name = "fresh", "the model's plants", ""
        if self._names:
            kind, name = "held-out", f", {quote(self._names[self._worst])},"
            among = "all such plants, if these were picked from them at random"
        ends = [[key, *map(number, (*self.ranges[key], worst[key]))] for key in worst]
        return [
            [
                f"{which} stabilises {self.n_stable:,} of {len(self.ratios):,} {kind} plants, in "
                f"discrete time{f' at dt = {self.dt:g}' if self.dt else ''}.",
                f"With {100 * self.confidence:.10g}% confidence, it stabilises at least "
                f"{least:.2f}% of {among}.",
                *self._requirement_lines(),
            ],
            Table(
                ["share of plants", *(f"{level:.0%}" for level in _LEVELS)],
                [["cost / own best at most", *map(_ratio_text, self.quantiles.values())]],
            ),
            *([Table(["parameter", "from", "to", "worst plant"], ends)] if ends else []),
            f"The worst plant{name} has spectral radius {radius(self.radii[self._worst])} "
            "(stable below 1).",
        ]


@shows_progress
def validate(
    model: Model | Tasks,
    gain: Gain,
    *,
    n_samples: int = _SAMPLES,
    confidence: float = 0.95,
    rng: Seed = None,
    ranges: Ranges | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Try a gain on plants drawn afresh from a model, or on a held-out fleet.

    The confidence bound assumes that the plants played no part in choosing the gain. A seed gives
    other plants here than in `sample`, so the design's seed may be used again.

    Parameters
    ----------
    model : str, TaskModel, callable, TaskSet or list of Task
        A function takes the parameters as keywords and returns a `Task`; it needs `ranges`. Every
        task of a fleet is tried, so it takes no `n_samples`, `rng` or `ranges`.
    gain : array_like, Controller or Partition
        Of a partition's gains each plant gets its best, as if it could be identified first.
    n_samples : int
    confidence : float
        Between 0 and 1.
    rng : int or numpy.random.Generator, optional
    ranges : mapping of str to (low, high), optional
        Replaces the model's own range for each parameter named.
    progress : callable, optional

    Examples
    --------
    >>> model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (0.8, 1.2)})
    >>> bl.validate(model, 0.6, n_samples=100, rng=0).stable_share
    1.0
    """
    confidence = check_number("confidence", confidence, below=1)
    if isinstance(model, str) or not isinstance(model, Iterable):
        plants = _drawn(as_model(model, ranges), gain, check_count("n_samples", n_samples), rng)
    elif n_samples != _SAMPLES or rng is not None or ranges is not None:
        raise InvalidOptionError(
            "Every task of a fleet is tried. Leave out the number of samples, the seed and ranges."
        )
    else:
        plants = _held_out(as_task_set(model), gain)
    figures, steps, controller = [], set(), plants.controller
    for part in chunks(len(plants.values), _PLANTS_PER_CHUNK):
        tasks = plants.build(part)
        first = evaluate(tasks, (gains := group_gains(tasks, plants.gain))[0])
        each = [first, *(require_costs(first.at(other)) for other in gains[1:])]
        if controller:
            each = [with_set_points(one, controller, group) for group, one in enumerate(each)]
        radii, ratios, costs, fails = np.swapaxes(
            [(one.radii, one.ratios, one.costs, ~meets_requirements(one)) for one in each], 0, 1
        )
        best = np.lexsort((radii, costs, fails), axis=0)[0], np.arange(len(tasks))
        steps |= set(tasks._dts)
        figures.append((radii[best], ratios[best], costs[best], fails[best]))
        reporter(progress)("validate", part.stop, len(plants.values))
    radii, ratios, costs, fails = np.concatenate(figures, axis=1)
    parameters = {
        name: read_only(np.array([one[name] for one in plants.values])) for name in plants.ranges
    }
    n_stable = int(np.isfinite(costs).sum())
    dt = steps.pop() if len(steps) == 1 else None
    demands = tuple(map(demand, requirements_of(first.tasks)))
    n_meeting = int((fails == 0).sum()) if demands else None
    return Validation(
        plants.ranges,
        parameters,
        radii,
        ratios,
        n_stable,
        confidence,
        dt,
        len(gains),
        n_meeting,
        demands,
        plants.names,
    )


class _Plants(NamedTuple):
    """The plants to try, and the gain in the form that suits them."""

    build: Callable[[slice], TaskSet]
    values: Sequence[Mapping[str, float]]
    ranges: Ranges
    gain: Any
    controller: Controller | None  # for its set points, if a requirement needs them
    names: tuple[str, ...] = ()


def _drawn(model: TaskModel, given: Gain, n_samples: int, rng: Seed) -> _Plants:
    model, gain = resolve_model_gain(model, given)
    # The fresh plants must have no say in the feedforward, or in the set points' weights.
    tracks = needs_set_points(probe_of(model))
    controller = survey_controller(model, gain, given) if tracks else None
    fresh = np.random.default_rng(generator(rng).integers(2**63, size=4))
    draws = model.draw(n_samples, rng=fresh)

    def build(part: slice) -> TaskSet:
        return TaskSet(model.task(draw, name=values_text(draw)) for draw in draws[part])

    return _Plants(build, draws, dict(model.ranges), gain, controller)


def _held_out(tasks: TaskSet, given: Gain) -> _Plants:
    tasks, gain = resolve_gain(tasks, given)
    controller = unseen_controller(tasks, gain, given) if needs_set_points(tasks) else None
    values = parameters_of(tasks)
    common = (name for name in values[0] if all(name in one for one in values))
    columns = {name: [one[name] for one in values] for name in common}
    ranges = {name: (min(column), max(column)) for name, column in columns.items()}
    return _Plants(lambda part: tasks[part], values, ranges, gain, controller, tasks.names)


def _ratio_text(ratio: float) -> str:
    return number(ratio) if ratio < np.inf else "unbounded"
