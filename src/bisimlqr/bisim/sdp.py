"""What the built-in solvers share: their options, and one convex problem per rate."""

from __future__ import annotations

import functools
from typing import Any, ClassVar, cast

import attrs

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import count, one_of, positive
from bisimlqr.bisim.backends.base import Backend
from bisimlqr.bisim.backends.conic import Clarabel, ConicBackend, Form, Mosek, Scs
from bisimlqr.bisim.backends.native import Native
from bisimlqr.bisim.base import BisimSolver
from bisimlqr.bisim.centring import centre
from bisimlqr.bisim.problems import BisimProblems, Candidates
from bisimlqr.errors import SolverError
from bisimlqr.registry import available, name_of, resolve

_LARGEST_SIZE = 100  # the Newton equations then take about 2 GB
_BUILT_IN = {name_of(one): one for one in (Native(), Clarabel(), Scs(), Mosek())}


def _resolve_backend(choice: str | Backend) -> Backend:
    """The chosen backend. A built-in one skips the search for plugins, which slows the import."""
    known = _BUILT_IN.get(choice) if isinstance(choice, str) else None
    return known or resolve(Backend, choice)


def _check_backend(solver: object, field: attrs.Attribute[Any], choice: str | Backend) -> None:
    if isinstance(choice, str) and choice not in _BUILT_IN:
        one_of(*available(Backend))(solver, field, choice)
    _resolve_backend(choice)


@attrs.frozen(kw_only=True)
class ConvexSolver(BisimSolver):
    """Finds the best M at a given rate, by default the closed-form one, on a choice of backends."""

    form: ClassVar[Form] = "sdp"  # in which the problem is posed to the backend

    backend: str | Backend = attrs.field(default="native", validator=_check_backend)
    margin: float = attrs.field(default=1e-3, validator=positive(below=1))
    max_iterations: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(count())
    )

    @functools.cached_property
    def _backend(self) -> Backend:
        return _resolve_backend(self.backend)

    def propose(self, problems: BisimProblems) -> Candidates:
        return self.at_rates(problems, problems.max_rates * (1 - self.margin))

    def at_rates(self, problems: BisimProblems, rates: Array) -> Candidates:
        """The best M for each problem at its rate."""
        size = problems.F.shape[-1]
        if size > _LARGEST_SIZE:
            raise SolverError(
                f"The SDP solvers take up to {_LARGEST_SIZE // 2} states, not {size // 2}: their "
                "memory grows as the fourth power. Use the measure 'envelope', which has no SDP."
            )
        sdp = centre(problems, rates, self._backend.lyapunov_solver())
        if self.form == "sdp":
            X, converged = self._backend.solve(sdp, self.max_iterations)
        else:
            conic = cast(ConicBackend, self._backend)
            X, converged = conic.solve_as(self.form, sdp, self.max_iterations)
        return Candidates(sdp.restore(X), sdp.rates, converged & (sdp.rates == rates))

    def chunk_size(self, size: int) -> int:
        return min(super().chunk_size(size), self._backend.chunk_size())

    def estimate_seconds(self, size: int) -> float:
        return self._backend.estimate_seconds(size)
