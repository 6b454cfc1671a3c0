"""A model given by nonlinear differential equations."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, final

import numpy as np

from bisimlqr._support.arrays import Array
from bisimlqr._support.text import quote, suggestion
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.enclosures.taylor import Taylor
from bisimlqr.errors import InvalidTaskError
from bisimlqr.models.dynamics import Dynamics
from bisimlqr.models.enclosable import Limits, Plants, within_limits
from bisimlqr.models.equations import Equations, names_in_list
from bisimlqr.models.formula_model import SymbolicModel
from bisimlqr.models.steady_states import SteadyStates
from bisimlqr.models.sympy_text import as_text
from bisimlqr.plants.discretization import Cost
from bisimlqr.plants.task import Task

Formulas = Mapping[str, float | str]


@final
class EquationModel(SymbolicModel):
    """Nonlinear equations, linearised exactly at each plant's operating point. It can be proved.

    Each side of an equation is a formula, as in `FormulaModel`: it is parsed, and never run.

    Parameters
    ----------
    equations : str or sequence of str
        One to a line. A name with primes is a state, and ``x''`` adds the state ``x_rate``. The
        highest derivatives may stand on both sides, but only linearly. A line with a bare name on
        the left defines that name.
    input_names : sequence of str
    operating_point : mapping of str to float or str
        Formulas for as many states, inputs or outputs as there are inputs. The rest of the steady
        state is solved for.
    ranges, constants
        As in `FormulaModel`.
    dt : float
        The linearised equations are sampled every `dt`, as by `Task.from_continuous`.
    outputs : mapping of str to str, optional
        The sensors, as formulas in the states. The default is every state.
    guess : mapping of str to float or str, optional
        Where the search for the steady state starts, in the middle of the range.
    moving : sequence of str
        States that no equation reads and that need not rest, such as a position. In a task they
        are errors from the steady path.
    initial : mapping of str to float or str, optional
        Formulas for states at the first row of a log.
    Q, R, sigma0, N, cost, description
        As in `FormulaModel`. The states are in the order in which their primes first appear,
        followed by the rates.

    Raises
    ------
    InvalidTaskError
        Naming the line at fault, or the parameters at which the steady state ends.

    Examples
    --------
    >>> import bisimlqr as bl
    >>> tank = bl.EquationModel(
    ...     "level' = flow - outlet*sqrt(level)",
    ...     input_names=["flow"],
    ...     operating_point={"level": 4},
    ...     ranges={"outlet": (0.4, 0.6)},
    ...     dt=0.1,
    ... )
    >>> dict(tank.task({"outlet": 0.5}).operating_point)
    {'level': 4.0, 'flow': 1.0}
    """

    def __init__(
        self,
        equations: str | Sequence[str],
        *,
        input_names: Sequence[str],
        operating_point: Formulas,
        ranges: Ranges,
        dt: float,
        constants: Formulas | None = None,
        outputs: Formulas | Sequence[str] | None = None,
        guess: Formulas | None = None,
        moving: Sequence[str] = (),
        initial: Formulas | None = None,
        Q: Any = 1,
        R: Any = 1,
        sigma0: Any = None,
        N: Any = None,
        cost: Cost = "per-step",
        description: str = "",
    ) -> None:
        weights = {"Q": Q, "R": R, "sigma0": sigma0, "N": N}
        super().__init__(weights, ranges, constants, dt, True, cost, description)
        read = Equations(equations, input_names, outputs, self._scope)
        moving = _checked_moving(read, moving)
        guess, initial = ({} if table is None else table for table in (guess, initial))
        steady = SteadyStates(read, self._ranges, operating_point, guess, moving)
        self._dynamics = Dynamics(read, steady, initial)
        self._dynamics.model = self
        self._dynamics.linearize(steady.surveyed)
        self._own = {
            "equations": equations if isinstance(equations, str) else "\n".join(equations),
            "input_names": read.inputs,
            "outputs": dict(outputs) if isinstance(outputs, Mapping) else outputs,
            "operating_point": _plain(operating_point),
            "guess": _plain(guess),
            "moving": moving,
            "initial": _plain(initial),
        }
        self._measure()

    @classmethod
    def from_sympy(cls, equations: Iterable[Any], **keywords: Any) -> Self:
        """The model of SymPy's equations, in which each signal is a function of time or a symbol.

        An expression stands for "= 0", so a matrix from Lagrange's or Kane's method will do. The
        keywords are those of the class, with SymPy's objects wherever it takes names or formulas.
        States are in the order of the printed equations: see `Task.state_names`.
        """
        lines = (one if "=" in one else f"{one} = 0" for one in as_text(list(equations)))
        return cls("\n".join(lines), **as_text(keywords))

    def build(self, parameters: Mapping[str, float]) -> Task:
        dynamics = self._dynamics
        points, (A,), (B,), (C,) = dynamics.linearize(parameters)
        names = *dynamics.output_names, *dynamics.state_names, *dynamics.input_names
        values = dict(zip(names, np.hstack((points.outputs, *points[:2]))[0].tolist(), strict=True))
        more: dict[str, Any] = {"A": A, "B": B, "operating_point": values, "_dynamics": dynamics}
        if self._own["outputs"] is not None:
            more |= {"C": C, "output_names": dynamics.output_names}
        return self._task_with(
            parameters, state_names=dynamics.state_names, input_names=dynamics.input_names, **more
        )

    def _keywords(self) -> dict[str, Any]:
        return self._own | super()._keywords()

    @functools.cached_property
    def _undefined_region(self) -> str | None:
        return self._dynamics.find_singularity() or super()._undefined_region

    def _remake(self, ranges: Ranges, keywords: Mapping[str, Any]) -> "EquationModel":
        """The model with other ranges and keywords, on the same branch of steady states."""
        if ranges == self._ranges and not keywords:
            return self
        steady = self._dynamics.steady
        z = steady.solve(steady.table(boxes.middle_values(ranges)))[0].tolist()
        guess = dict(zip(steady.unknowns, z, strict=True))
        return EquationModel(**{**self._keywords(), **keywords, "guess": guess, "ranges": ranges})

    def _enclose(self, parameters: Mapping[str, Taylor], limits: Limits = None) -> Plants:
        u, A, B, C = self._dynamics.enclose(parameters)
        return self._plants_with(parameters, A=within_limits(A, u, limits), B=B, C=C)

    def _operating_inputs(self, parameters: Mapping[str, Array]) -> Array:
        return self._dynamics.operating_points(parameters).inputs


def _checked_moving(equations: Equations, given: Any) -> list[str]:
    moving = names_in_list("moving", given) if given else []
    positions = [name for name in equations.states if name not in equations.rates.values()]
    for name in moving:
        if name not in positions:
            raise InvalidTaskError(f"{quote(name)} cannot be moving. {suggestion(name, positions)}")
        for label, residual in zip(equations.labels, equations.residuals, strict=True):
            if equations.graph.reads([residual], [name]):
                raise InvalidTaskError(
                    f"{label}: It reads {quote(name)}, so that cannot be moving."
                )
        for output, node in equations.outputs.items():
            [slopes] = equations.graph.jacobian([node], equations.states)
            if equations.graph.reads(slopes.values(), [name]):
                raise InvalidTaskError(
                    f"The slope of the output {quote(output)} changes with {quote(name)}, so that "
                    "cannot be moving."
                )
    return moving


def _plain(table: Mapping[str, Any]) -> dict[str, float | str]:
    """A checked table of formulas, as JSON can hold it."""
    return {key: one if isinstance(one, str) else float(one) for key, one in table.items()}
