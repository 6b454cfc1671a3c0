"""The steady states of a model's equations: one from a guess, and the others by continuation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from bisimlqr._support.arrays import EPS, Array, Index, Mask, finite, inverses
from bisimlqr._support.text import counted, listing, quote, shorten
from bisimlqr.enclosures import boxes
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.enclosures.roots import enclosed_root
from bisimlqr.enclosures.taylor import Taylor
from bisimlqr.errors import InvalidTaskError
from bisimlqr.models.equations import Equations, unmatched
from bisimlqr.models.survey import corners, spread_points

_ITERATIONS, _ROUNDS = 60, 1000
_SHORTEST, _CAUTIOUS = 1e-9, 1 / 16  # steps, as shares of a path
_MOST_CHANGE = 0.25  # of g_z in a step, squared


class SteadyStates:
    """The solution z of g(z, p) = 0 on one branch, with a row of z for each row of parameters p.

    z holds what the conditions leave open: the inputs, the states, and for a moving state its
    derivative instead. g is the residuals at rest, and the conditions on outputs.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, equations: Equations, ranges: Ranges, conditions: Any, guess: Any, moving: list[str]
    ) -> None:
        self.ranges, graph = ranges, equations.graph
        resting = {rate: name for name, rate in equations.rates.items() if name not in moving}
        signals = [f"{name}'" if name in moving else name for name in equations.states]
        signals = [name for name in (*signals, *equations.inputs) if name not in resting]
        outputs = [name for name in equations.outputs if name not in equations.states]
        self.conditions = given = equations.formulas(
            "operating_point", conditions, signals + outputs
        )
        if len(given) != len(equations.inputs):
            raise InvalidTaskError(
                f"operating_point has too {'few' if len(given) < len(equations.inputs) else 'many'}"
                f" conditions: it gives {listing(list(given)) or 'none'}, but a steady state "
                f"takes {counted(len(equations.inputs), 'value')}, one for each input."
            )
        self.unknowns = [name for name in signals if name not in given]
        rows = dict(enumerate(zip(equations.labels, equations.residuals, strict=True)))
        rows = {k: row for k, row in rows.items() if equations.states[k] not in resting}
        self._labels, g = [row[0] for row in rows.values()], [row[1] for row in rows.values()]
        for name in (name for name in outputs if name in given):
            self._labels.append(f"In operating_point, the output {quote(name)}")
            g.append(graph.apply("+", equations.outputs[name], graph.apply("-", given[name])))
        g_z, k = graph.jacobian(g, self.unknowns), len(g)
        if (spare := unmatched(g_z, k))[0]:
            raise InvalidTaskError(
                f"{self._labels[spare[0][0]]}: operating_point leaves it nothing to solve for, "
                f"while nothing fixes {listing([self.unknowns[j] for j in spare[1]])}. Give that "
                "in place of another value, or list a state that need not rest under moving."
            )
        fixed = {name: given[name] for name in signals if name in given}
        self._fixed_names, self._fixed = list(fixed), graph.column(list(fixed.values()))
        self._zeros = dict.fromkeys((*equations.states, *equations.derivatives), 0.0)
        self._g, self._g_z = graph.column(g), graph.matrix(g_z, k)
        self._both = graph.matrix([row | {k: one} for row, one in zip(g_z, g, strict=True)], k + 1)
        self._rounding = graph.column(graph.rounding(g))
        guesses = equations.formulas("guess", guess, [*signals, *resting])
        middle = self.table(boxes.middle_values(ranges))
        values = graph.column(list(guesses.values())).evaluate(self._named(middle), 1).ravel()
        self._survey(middle, self._first(middle, dict(zip(guesses, values, strict=True))))

    def table(self, parameters: Mapping[str, Any]) -> Array:
        """Rows of parameters, from an array of rows or one number for each."""
        return np.column_stack(np.broadcast_arrays(*(parameters[name] for name in self.ranges)))

    @property
    def surveyed(self) -> dict[str, Any]:
        """The parameters of the plants to which z was followed in short steps."""
        return self._named(self._p)

    def signals(self, z: Array, p: Array) -> dict[str, Any]:
        """The rows of each name in the graph."""
        known = self._named(p)
        fixed = self._fixed.evaluate(known, len(p))[..., 0].T
        pairs = zip((*self._fixed_names, *self.unknowns), (*fixed, *z.T), strict=True)
        return known | self._zeros | dict(pairs)

    @np.errstate(all="ignore")
    def solve(self, p: Array, *, strict: bool = True) -> Array:
        """z, followed from the nearest plant surveyed. Where it ends: an error, or else NaN."""
        here, there = (one * self._per_width for one in (p - self._p[0], self._p - self._p[0]))
        nearest = ((there**2).sum(axis=1) - 2 * here @ there.T).argmin(axis=1)
        z, reached, arrived = self._continue(nearest, p, 1.0)
        if strict and not arrived.all():
            self._refuse_end(z[~arrived][:1], reached[~arrived][:1])
        return np.where(arrived[:, None], z, np.nan)

    def enclose(self, parameters: Mapping[str, Taylor]) -> dict[str, Taylor]:
        """The Taylor model of each name in the graph."""
        known = dict(parameters) | {name: Taylor.of(0) for name in self._zeros}
        known |= _by_row(self._fixed_names, self._fixed.enclose(parameters))
        if not self.unknowns:
            return known
        p = max(one.basis.powers.shape[1] for one in parameters.values())
        points = np.vstack((np.zeros(p), 2 * corners(p, 8) - 1))[: None if p else 1]
        at = self.table({name: one.at(points).ravel() for name, one in _spread(parameters).items()})
        followed = self.solve(at, strict=False).reshape(len(points), -1, len(self.unknowns), 1)
        z = enclosed_root(
            lambda z: self._g.enclose(known | _by_row(self.unknowns, z)),
            lambda z: self._g_z.enclose(known | _by_row(self.unknowns, z)),
            followed[0],
        )
        # Boxes must not hide a jump between branches, so each holds the steady states of its
        # corners, which it shares with its neighbours. Those are known only to rounding.
        apart = np.abs(followed - z.at(points)) - z.radius
        agrees = (apart <= 1e-6 * z.magnitude + 1e-9 * np.abs(self._z).max(axis=0)[:, None]).all(0)
        return known | _by_row(self.unknowns, z.widened(np.where(agrees, 0, np.nan)))

    def where(self, p: Array, digits: int = 6) -> str:
        """Words for one row of parameters."""
        return _values_text(list(self.ranges), p, digits)

    def _named(self, p: Array) -> dict[str, Any]:
        return dict(zip(self.ranges, p.T, strict=True))

    def _system(self, z: Array, p: Array) -> tuple[Array, Array]:
        """g_z and g."""
        both = self._both.evaluate(self.signals(z, p), len(p))
        return both[..., :-1], both[..., -1]

    def _newton(
        self, z: Array, p: Array, target: Array | float, earlier: Array | None
    ) -> tuple[Array, Array, Mask]:
        """Solve g = target. Returns z, g_z⁻¹, and which rows converged.

        A row fails once g_z is far from the inverse of `earlier`, as it is on the way to a fold or
        to another branch. Neither that test nor the one for convergence depends on units.
        """
        noise = self._rounding.evaluate(self.signals(z, p), len(p))
        noise, start, done = np.where(noise < np.inf, noise, 0), np.abs(z), np.zeros(len(z), bool)
        for _ in range(_ITERATIONS):
            g_z, g = self._system(z, p)
            Y = inverses(g_z)
            step = (Y @ (g - target)[..., None])[..., 0]
            if earlier is not None:
                change = earlier @ g_z - np.eye(z.shape[1])
                step[(np.abs(change * change.mT).sum(axis=2) > _MOST_CHANGE).any(axis=1)] = np.nan
            z, size = np.where(done[:, None], z, z - step), (np.abs(Y) @ noise)[..., 0] + start
            done |= (np.abs(step) <= 1e-12 * size).all(axis=1) & np.isfinite(z).all(axis=1)
            if (done | ~np.isfinite(z).all(axis=1)).all():
                break
        # What is 0 but for rounding would pass for a coupling in A.
        return np.where(np.abs(z) <= EPS * size, 0, z), Y, done

    def _follow(
        self, z: Array, Y: Array, path: Callable[[Index, Array], tuple[Array, Any]], longest: float
    ) -> tuple[Array, Array, Array]:
        """z, g_z⁻¹ and the last t ≤ 1 reached, where `path(rows, t)` gives p and the target."""
        z, Y, t, steps = z.copy(), Y.copy(), np.zeros(len(z)), np.full(len(z), longest)
        for _ in range(_ROUNDS):
            if not len(rows := np.flatnonzero((t < 1) & (steps > _SHORTEST))):
                break
            ahead = np.minimum(t[rows] + steps[rows], 1)
            found, inverse, done = self._newton(z[rows], *path(rows, ahead[:, None]), Y[rows])
            z[rows[done]], Y[rows[done]], t[rows[done]] = found[done], inverse[done], ahead[done]
            steps[rows] = np.minimum(steps[rows] * np.where(done, 1.5, 0.4), longest)
        return z, Y, t

    def _continue(self, starts: Index, p: Array, longest: float) -> tuple[Array, Array, Mask]:
        """From these plants of the survey towards p: z, the p reached, and which rows arrived."""

        def path(rows: Index | slice, t: Array) -> tuple[Array, float]:
            return p[rows] + (1 - t) * (self._p[starts[rows]] - p[rows]), 0.0

        z, _, t = self._follow(self._z[starts], self._Y[starts], path, longest)
        return z, path(slice(None), t[:, None])[0], t == 1

    def _first(self, p: Array, guess: Mapping[str, float]) -> Array:
        """Find z in the middle of the range. What has no guess starts at 0, or else at 1."""
        causes = []
        for default in 0.0, 1.0:
            start = np.array([[guess.get(name, default) for name in self.unknowns]])
            g_z, g = self._system(start, p)
            # Shrinking g gradually keeps to the branch of the guess, where full steps may not.
            near = self._follow(start, inverses(g_z), lambda _, t, g=g: (p, (1 - t) * g), 1.0)[0]  # type: ignore[misc]
            z, Y, _ = self._newton(near, p, 0.0, None)
            z, _, done = self._newton(z, p, 0.0, Y)
            if done[0]:
                return z
            causes.append(self._cause(near, p))
            if not g.any():  # the guess is a steady state, and another one would be a surprise
                break
        raise InvalidTaskError(causes[-1])

    def _cause(self, z: Array, p: Array) -> str:
        """Why the search for a first steady state ended at z."""
        (g_z,), (g,) = self._system(z, p)
        at = f"at {_values_text(self.unknowns, z[0])}, with {self.where(p[0])}"
        if not (smooth := np.isfinite(g_z).all(axis=1) & np.isfinite(g)).all():
            return not_smooth(self._labels[smooth.argmin()], g[smooth.argmin()], at)
        if not g.any():
            return (
                f"The steady state {at} is not fixed by operating_point: it lies on a fold, or "
                "among many others. Give other conditions, or another guess."
            )
        noise = self._rounding.evaluate(self.signals(z, p), 1).ravel()
        return (
            f"{self._labels[np.nan_to_num(np.abs(g) / noise).argmax()]}: No steady state was found "
            f"that satisfies it. The search ended {at}. There may be none, or only one at a kink "
            "or a fold. Check operating_point, or give a nearer guess."
        )

    def _survey(self, middle: Array, z: Array) -> None:
        """Follow z in short steps along each axis, to the corners, and to an even spread."""
        low, high = np.array(list(self.ranges.values())).T
        n, self._per_width = len(low), np.where(low < high, 1 / (high - low), 0)
        self._p, self._z, self._Y = middle, z, inverses(self._system(z, middle)[0])
        axes = 0.5 + np.kron(np.eye(n), [[-0.5], [0.5]])
        shares = np.concatenate((spread_points(n, 1), axes, corners(n, 64), spread_points(n, 96)))
        p = low * (1 - shares) + high * shares
        z, reached, arrived = self._continue(np.zeros(len(p), np.intp), p, _CAUTIOUS)
        if not arrived.all():
            rows = np.flatnonzero(~arrived)
            rows = rows[: 2 if rows[0] % 2 and rows[0] < 2 * n and not arrived[rows[0] + 1] else 1]
            self._refuse_end(z[rows], reached[rows])
        self._p, self._z, self._Y = p, z, inverses(self._system(z, p)[0])

    def _refuse_end(self, z: Array, p: Array) -> NoReturn:
        """Name the points beyond which the steady state cannot be followed."""
        ratios = self._system(z, p)[0] @ self._Y[0]
        label = self._labels[np.abs(np.log(np.abs(ratios[0].diagonal()))).argmax()]
        # Towards a pole z runs away, while towards a fold it has all but stopped.
        before = self._continue(np.zeros(len(p), np.intp), p + 1e-5 * (self._p[0] - p), _CAUTIOUS)[
            0
        ]
        settled = (np.abs(z - before) <= 0.1 * (np.abs(z) + np.abs(self._z[0]))).all()
        places = " and near ".join(map(self.where, p))
        if settled and (np.abs(np.linalg.det(ratios)) < 0.05).all() and finite(ratios).all():
            raise InvalidTaskError(
                f"{label}: The steady state has a fold near {places}. There it meets another one, "
                "and cannot be followed further. Narrow the range, or give operating_point a "
                "state in place of an input."
            )
        raise InvalidTaskError(
            f"{label}: The steady state ends at a kink or a pole near {places}, where "
            f"{_values_text(self.unknowns, z[0])}. Narrow the range."
        )


def not_smooth(label: str, value: float, at: str) -> str:
    """The message for a formula that has this value, and no derivative."""
    fault = "has a kink, and so no slope," if np.isfinite(value) else "has a pole, or is undefined,"
    return f"{label}: It {fault} {at}."


def _values_text(names: Sequence[str], values: Array, digits: int = 6) -> str:
    pairs = zip(names, values, strict=True)
    return shorten(", ".join(f"{name} = {value:.{digits}g}" for name, value in pairs), 400)


def _by_row(names: Sequence[str], column: Taylor) -> dict[str, Taylor]:
    return {name: column[k : k + 1, :] for k, name in enumerate(names)}


def _spread(parameters: Mapping[str, Taylor]) -> dict[str, Taylor]:
    """The parameters, with a value on every box even for those that are fixed."""
    zeros = np.zeros((max(one.terms.shape[1] for one in parameters.values()), 1, 1))
    return {name: one + zeros for name, one in parameters.items()}
