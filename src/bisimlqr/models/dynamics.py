"""A model's nonlinear equations, evaluated on stacks of plants."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias, final

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Index, Mask, finite, inverses
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.roots import enclosed_solution
from bisimlqr.enclosures.taylor import Taylor
from bisimlqr.errors import InvalidTaskError
from bisimlqr.models.equations import Equations
from bisimlqr.models.steady_states import SteadyStates, not_smooth

Rows: TypeAlias = Mapping[str, Any]  # for each parameter an array of rows, or one number

_SINGULAR = 1e12  # a condition number of the mass matrix, in the best units
_DEPTH = 24  # halvings of each parameter, after which a box without an enclosure is at fault


class OperatingPoints(NamedTuple):
    """Each is rows × signals. A moving state is 0, and has its steady derivative in `drift`."""

    states: Array
    inputs: Array
    outputs: Array
    drift: Array


@final
class Dynamics:
    """M(x, u)·ẋ = f(x, u) and y = h(x), in absolute units.

    x is rows × states and u is rows × inputs. A row on which a formula is undefined gets NaN or
    infinity; NumPy's warnings about that are the caller's to silence. Subtract the operating
    point's `drift` from ẋ to make the moving states errors from the steady path.

    Attributes
    ----------
    state_names, input_names, output_names : tuple of str
    is_affine : bool
        Whether ẋ = Ax + Bu + c, with the same matrices for all x and u.
    signal_parameters : dict of str to str
        For each signal whose operating value is given as just a parameter, that parameter.
    model : EquationModel
        From which a saved fleet gets these equations again.
    """

    model: Any

    def __init__(self, equations: Equations, steady: SteadyStates, initial: Any) -> None:
        graph, r, h = equations.graph, equations.residuals, list(equations.outputs.values())
        self.state_names, self.input_names = tuple(equations.states), tuple(equations.inputs)
        self.output_names, self._primed = tuple(equations.outputs), tuple(equations.derivatives)
        self.steady, self._at_rest = steady, dict.fromkeys(self._primed, 0.0)
        self._labels = [*equations.labels, *(f"The output {name!r}" for name in self.output_names)]
        n, variables = len(r), (*self._primed, *self.state_names, *self.input_names)
        self._slopes = graph.matrix(graph.jacobian(r + h, variables), len(variables))
        factors = (node for row in graph.jacobian(r, variables) for node in row.values())
        self.is_affine = not graph.reads(factors, variables)
        self._values, self._outputs = graph.column(r + h), graph.column(h)
        masses = list(zip(graph.jacobian(r, self._primed), r, strict=True))
        self._system = graph.matrix([row | {n: one} for row, one in masses], n + 1)
        self._rounding = graph.column(graph.rounding(r))
        # Most equations hold one derivative each, and then a division is far quicker than a solve.
        rows = [(row, one) for row, one in masses if len(row) == 1]
        ratios = {k: graph.apply("/", one, mass) for row, one in rows for k, mass in row.items()}
        self._explicit = graph.column([ratios[k] for k in range(n)]) if len(ratios) == n else None
        starts = equations.formulas("initial", initial, self.state_names)
        self._initial_names, self._initial = list(starts), graph.column(list(starts.values()))
        nodes = {name: graph.add(name) for name in variables[n:]} | equations.outputs
        parameters = {graph.add(name): name for name in steady.ranges}
        given = {nodes.get(name): parameters.get(node) for name, node in steady.conditions.items()}
        self.signal_parameters = {
            name: parameter for name, node in nodes.items() if (parameter := given.get(node))
        }

    def derivatives(self, x: Array, u: Array, parameters: Rows) -> Array:
        """ẋ, as rows × states."""
        known = self._known(x, u, parameters)
        if self._explicit is not None:
            return -self._explicit.evaluate(known, len(x))[..., 0]
        system = self._system.evaluate(known, len(x))
        return -(inverses(system[..., :-1]) @ system[..., -1:])[..., 0]

    def outputs(self, x: Array, u: Array, parameters: Rows) -> Array:
        """y, as rows × outputs."""
        return self._outputs.evaluate(self._known(x, u, parameters), len(x))[..., 0]

    def jacobian(self, x: Array, u: Array, parameters: Rows) -> Array:
        """∂ẋ/∂x, as rows × states × states."""
        n, known = x.shape[1], self._known(x, u, parameters)
        known.update(zip(self._primed, self.derivatives(x, u, parameters).T, strict=True))
        slopes = self._slopes.evaluate(known, len(x))
        return -inverses(slopes[:, :n, :n]) @ slopes[:, :n, n : 2 * n]

    def rounding(self, x: Array, u: Array, parameters: Rows) -> Array:
        """About how far rounding moves ẋ, as rows × states."""
        known = self._known(x, u, parameters)
        inverse = np.abs(inverses(self._system.evaluate(known, len(x))[..., :-1]))
        return (
            EPS * np.nan_to_num(inverse @ self._rounding.evaluate(known, len(x)), posinf=0)[..., 0]
        )

    def affine_matrices(self, parameters: Rows) -> Array:
        """[A B c] of equations that are affine, as rows × states × columns."""
        n, count = len(self.state_names), len(self.steady.table(parameters))
        known = self._known(np.zeros((1, n)), np.zeros((1, len(self.input_names))), parameters)
        parts = self._slopes.evaluate(known, count), self._values.evaluate(known, count)
        both = np.concatenate(parts, axis=2)[:, :n]
        return -inverses(both[..., :n]) @ both[..., n:]

    def initial(self, parameters: Rows) -> dict[str, Array]:
        """The rows of each state that has a formula for its value at the start of a log."""
        values = self._initial.evaluate(parameters, len(self.steady.table(parameters)))
        return dict(zip(self._initial_names, values[..., 0].T, strict=True))

    def operating_points(self, parameters: Rows) -> OperatingPoints:
        """The steady state of each row, in the range or outside it. Raises if one has none."""
        p = self.steady.table(parameters)
        return self._points(self.steady.signals(self.steady.solve(p), p), len(p))

    @np.errstate(all="ignore")
    def linearize(self, parameters: Rows) -> tuple[OperatingPoints, Array, Array, Array]:
        """The operating points, with A, B and C there. Raises if a row has no linearisation."""
        n, p = len(self.state_names), self.steady.table(parameters)
        known = self.steady.signals(self.steady.solve(p), p)
        values, slopes = self._values.evaluate(known, len(p)), self._slopes.evaluate(known, len(p))
        for row, k in np.argwhere(~np.isfinite(slopes + values).all(axis=2))[:1]:
            at = f"at the operating point for {self.steady.where(p[row])}"
            raise InvalidTaskError(not_smooth(self._labels[k], values[row, k, 0], at))
        M = slopes[:, :n, :n]
        inverse = inverses(M)
        regular = finite(inverse) & (np.abs(inverse * M.mT).sum(axis=(1, 2)) < _SINGULAR)
        for row in np.flatnonzero(~regular)[:1]:
            # The first equation that adds no rank to those before it is the one to look at.
            ranks = [np.linalg.matrix_rank(M[row, : k + 1], rtol=1e-10) for k in range(n)]
            raise InvalidTaskError(
                f"{self._labels[int(np.diff(ranks, prepend=0).argmin())]}: The mass matrix, which "
                f"multiplies the highest derivatives, is singular at {self.steady.where(p[row])}."
            )
        AB = -inverse @ slopes[:, :n, n:]
        return self._points(known, len(p)), AB[..., :n], AB[..., n:], slopes[:, n:, n : 2 * n]

    def enclose(
        self, parameters: Mapping[str, Taylor]
    ) -> tuple[list[Taylor], Taylor, Taylor, Taylor]:
        """The operating inputs, A, B and C over boxes."""
        n, known = len(self.state_names), self.steady.enclose(parameters)
        slopes = self._enclose_slopes(known)
        AB = enclosed_solution(slopes[:n, :n], -slopes[:n, n:])
        return [known[u] for u in self.input_names], AB[:, :n], AB[:, n:], slopes[n:, n : 2 * n]

    @np.errstate(all="ignore")
    def find_singularity(self) -> str | None:
        """Words for a point between any samples at which there is no linearisation."""
        n, steady, ranges = len(self.state_names), self.steady, self.steady.ranges

        def fails(some: Index) -> Mask:
            _, A, _, C = self.enclose(boxes.enclosed(ranges, *boxes.middles(some), 1))
            return np.broadcast_to(~(finite(A.magnitude) & finite(C.magnitude)), len(some))

        if (box := boxes.find_failure(ranges, fails, _DEPTH)) is None:
            return None
        # The steady states around the box show which part is at fault.
        (centre,), (half,) = boxes.middles(box)
        around = centre + 8 * half * np.vstack((0 * half, np.eye(len(half)), -np.eye(len(half))))
        p = np.vstack([steady.table(boxes.values_at(ranges, point)) for point in around])
        signals, near = steady.signals(steady.solve(p), p), f"near {steady.where(p[0], 4)}"
        hull = {name: Taylor.of(np.mean(one), 2 * np.ptp(one)) for name, one in signals.items()}
        slopes = self._enclose_slopes(hull)
        if not (smooth := np.isfinite(slopes.magnitude[0]).all(axis=1)).all():
            return f"{self._labels[smooth.argmin()]}: It has a kink or a pole {near}"
        if not finite(enclosed_solution(slopes[:n, :n], Taylor.of(np.eye(n))).magnitude).all():
            return f"The mass matrix is singular {near}"
        return f"The steady state has a fold or a pole {near}"

    def _enclose_slopes(self, known: Mapping[str, Taylor]) -> Taylor:
        # A slope may exist where its formula does not, as that of log(x) does for x < 0.
        defined = np.isfinite(self._values.enclose(known).magnitude)
        return self._slopes.enclose(known).widened(np.where(defined, 0, np.nan))

    def _known(self, x: Array, u: Array, parameters: Rows) -> dict[str, Any]:
        known = {**parameters, **self._at_rest}
        known.update(zip(self.state_names, x.T, strict=True))
        known.update(zip(self.input_names, u.T, strict=True))
        return known

    def _points(self, known: Rows, n_rows: int) -> OperatingPoints:
        x, u, drift = (
            np.column_stack([np.zeros(n_rows) + known[name] for name in names])
            for names in (self.state_names, self.input_names, self._primed)
        )
        return OperatingPoints(x, u, self._outputs.evaluate(known, n_rows)[..., 0], drift)
