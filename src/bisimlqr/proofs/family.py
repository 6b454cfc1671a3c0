"""A provable model as its plants, ranges and controller structure, and its closed loops."""

import functools
import itertools
import math
from collections.abc import Mapping

import attrs
import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.enclosures.functions import clipped, reciprocal
from bisimlqr.enclosures.taylor import Taylor
from bisimlqr.errors import InvalidOptionError, InvalidTaskError
from bisimlqr.models.base import (
    ModelView,
    TaskModel,
    as_view,
    checked_ranges,
    common_delay,
    values_text,
)
from bisimlqr.models.between import Between
from bisimlqr.models.enclosable import Plants, Source
from bisimlqr.models.equation_model import EquationModel
from bisimlqr.models.formula_model import FormulaModel, SymbolicModel
from bisimlqr.models.survey import corners, spread_points
from bisimlqr.plants.discretization import is_integral
from bisimlqr.plants.lifting import full_structure
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.proofs.check import Loop, inner_product
from bisimlqr.proofs.dissipation import Feedback
from bisimlqr.structure.lift import Matrices, cut_at_inputs, lift, noise_paths, with_limit_weights
from bisimlqr.structure.structure import PLAIN, Structure
from bisimlqr.tasks.task_set import TaskSet


@attrs.frozen(eq=False, slots=False)
class Family:
    """The plants that a proof is about."""

    source: Source
    ranges: Ranges
    structure: Structure = PLAIN
    delay: int = 0  # of the plants; the controller may remember more

    @functools.cached_property
    def model(self) -> TaskModel:
        """The family as an ordinary model, whose tasks are shaped."""
        return ModelView(self.source, self.ranges, structure=self.structure, delay=self.delay)

    @functools.cached_property
    def middle(self) -> TaskSet:
        """One plant, for its sizes, names and the controller's own part."""
        # Its sensors may equal its states by chance, so the structure is taken from several.
        p, own = len(boxes.varying(self.ranges)), self.source._landmarks(self.ranges)
        few = self.plants(np.concatenate((spread_points(p, 3), own.reshape(len(own), p))))
        return replace_unchecked(few[:1], _structure=full_structure(few))

    @property
    def description(self) -> str:
        """A title for results."""
        if isinstance(self.source, Between):
            return self.source.tasks.description
        return self.source._description if isinstance(self.source, SymbolicModel) else ""

    def plants(self, points: Array) -> TaskSet:
        """The tasks at these shares of the range."""
        each = (boxes.values_at(self.ranges, point) for point in points)
        return TaskSet(self.model.task(values, name=values_text(values)) for values in each)

    def landmarks(self, most_corners: int) -> Array:
        """The corners, breakpoints and the source's special points, where the worst often lies."""
        p, own = len(boxes.varying(self.ranges)), self.source._landmarks(self.ranges)
        points = [corners(p, most_corners), own.reshape(len(own), p)]
        if self.breakpoints:
            axes = (np.unique(self.breakpoints.get(k, np.array(0.5)).clip(0, 1)) for k in range(p))
            points.append(np.array(list(itertools.product(*axes))))
        return np.concatenate(points)

    @functools.cached_property
    def breakpoints(self) -> dict[int, Array]:
        """Those of a gain table as shares of the range, by the index of the boxes' side."""
        schedule = self.structure.schedule
        axes = schedule._kinks if schedule and schedule.breakpoints else {}
        return {
            side: (np.array(axes[name]) - self.ranges[name][0]) / np.ptp(self.ranges[name])
            for side, name in enumerate(boxes.varying(self.ranges))
            if name in axes
        }

    def feedback(self, K: Array, parameters: Mapping[str, Taylor]) -> Feedback:
        """The closed loops over boxes. Only the symmetric part of a weight counts."""
        layout = self.middle._layout
        # A proof holds only where no input rests on a limit. A search of points looks past that.
        on_boxes = any(one.basis.order for one in parameters.values())
        limits = self.structure.saturation if on_boxes else None
        plants = Matrices(*self.source._enclose(parameters, limits))
        plants = with_limit_weights(plants, self.structure, layout)
        A, B, Q, R, sigma0, C, N = map(Taylor.of, lift(plants, self.structure, layout))
        gain = self._scheduled(K, parameters)
        G = gain @ C
        GR = G.T @ R
        loop = Loop(A - B @ G, Q + (GR - 2 * N) @ G, sigma0)
        if self.structure.noise:
            D, M = noise_paths(self.structure, layout)
            deviations, step = Taylor.of(np.diag(self.structure.noise)), layout.cost_step
            V = deviations @ deviations * reciprocal(Taylor.of(np.ravel(step)))
            fed = gain @ D
            L = M - B @ fed
            loop = Loop(loop.F, loop.W, sigma0 + L @ V @ L.T, inner_product(R @ fed, fed @ V))
        if not (self.structure.delay or self.structure.order):
            return Feedback(loop, B, N - GR, R, B, G)
        return Feedback(loop, B, N - GR, R, *cut_at_inputs(plants.B, G, self.structure, layout))

    def _scheduled(self, K: Array, parameters: Mapping[str, Taylor]) -> Taylor:
        """The gain that a schedule gives over boxes, or K itself."""
        schedule = self.middle.schedule
        if not schedule:
            return Taylor.of(K)
        terms = schedule._basis((parameters[name] for name in schedule.names), _scale)
        blocks = zip(terms, schedule.split(K), strict=True)
        return sum((Taylor.of(block) * term for term, block in blocks), Taylor.of(0))


def _scale(value: Taylor, low: float, high: float, hold: bool) -> Taylor:
    centred = 2 * (clipped(value, low, high) if hold else value) - low - high
    return centred * reciprocal(Taylor.of(high) - low) if high > low else centred


def family_of(model: TaskModel) -> Family:
    """The family that a proof of this model is about. Raises if the model cannot be proved."""
    view, ranges = as_view(model), checked_ranges(model.ranges)
    source, changes, structure, delay = view.source, view.changes, view.structure, view.delay
    if isinstance(source, Between):
        if structure == PLAIN:
            structure, delay = source.tasks._structure, common_delay(source.tasks)
        if source.tasks._noise is not None and not structure.noise:
            raise InvalidOptionError(
                "A proof takes the sensors' noise only from with_noise or --noise, and not as a "
                "covariance in each task."
            )
        if source.tasks._structure != PLAIN:
            source = attrs.evolve(source, tasks=source.tasks._plants)
    if isinstance(source, EquationModel):
        replaceable = {"sigma0"} if is_integral(source._more["cost"]) else {"sigma0", *"QRN"}
        if changes.keys() <= replaceable:
            return Family(source._remake(ranges, changes), ranges, structure, delay)
    if (
        isinstance(source, Source)
        and not changes
        and (ranges == source.ranges or source.as_formulas() is None)
    ):
        return Family(source, ranges, structure, delay)
    formulas = source.as_formulas() if isinstance(source, TaskModel) else None
    if formulas is None or (formulas.get("cost") == "integral" and changes.keys() & {*"QRN"}):
        raise InvalidOptionError(
            "This model cannot be proved: it gives its plants one at a time, and not as formulas. "
            "validate tries a gain on random plants of any model. For a proof, write it as a "
            "FormulaModel or a task file with formulas, or give it the method as_formulas."
        )
    written = FormulaModel(**{**formulas, **changes, "ranges": ranges})
    family = Family(written, ranges, structure, delay)
    if not isinstance(source, Source):
        _require_agreement(model, family)
    return family


def _require_agreement(model: TaskModel, family: Family) -> None:
    """Raise unless a plugin's formulas give the same plants as its `build`."""
    p = len(boxes.varying(family.ranges))
    for point in np.concatenate((corners(p, 64), spread_points(p, 64))):
        values = boxes.values_at(family.ranges, point)
        built, written = model.task(values), family.model.task(values)
        ours, theirs = (one.operating_point or {} for one in (built, written))
        if ours.keys() != theirs.keys() or not all(
            math.isclose(ours[name], theirs[name]) for name in ours
        ):
            raise InvalidTaskError(
                "The model's as_formulas and build differ in the operating point at "
                f"{values_text(values)}. For a proof, give the same operating_point in both."
            )
        for key in (*Plants._fields, "noise"):
            X, Y = getattr(built, key), getattr(written, key)
            if X.shape != Y.shape or not np.allclose(X, Y, rtol=1e-9, atol=1e-14 * np.abs(X).max()):
                raise InvalidTaskError(
                    f"The model's as_formulas and build differ in {key} at {values_text(values)}."
                )
