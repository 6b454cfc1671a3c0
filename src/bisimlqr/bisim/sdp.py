"""What the built-in solvers share: their options, and one convex problem per rate."""

from typing import ClassVar

import attrs

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import count, one_of, positive
from bisimlqr.bisim.backends.conic import SETTINGS, Form, solve_conic
from bisimlqr.bisim.backends.native import solve_native
from bisimlqr.bisim.base import BisimSolver
from bisimlqr.bisim.centring import centre
from bisimlqr.bisim.problems import BisimProblems, Candidates
from bisimlqr.errors import SolverError

_LARGEST_SIZE = 100  # the Newton equations then take about 2 GB


@attrs.frozen(kw_only=True)
class ConvexSolver(BisimSolver):
    """A solver that finds the best M at a given rate, on a choice of backends."""

    form: ClassVar[Form] = "sdp"

    backend: str = attrs.field(default="native", validator=one_of("native", *SETTINGS))
    margin: float = attrs.field(default=1e-3, validator=positive(below=1))
    max_iterations: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(count())
    )

    def _closed_form_rates(self, problems: BisimProblems) -> Array:
        return problems.max_rates * (1 - self.margin)

    def at_rates(self, problems: BisimProblems, rates: Array) -> Candidates:
        """The best M for each problem at its rate."""
        size = problems.F.shape[-1]
        if size > _LARGEST_SIZE:
            raise SolverError(
                f"The SDP solvers take up to {_LARGEST_SIZE // 2} states, not {size // 2}: their "
                "memory grows as the fourth power. Use the measure 'envelope', which has no SDP."
            )
        sdp = centre(problems, rates)
        if self.backend == "native":
            X, converged = solve_native(sdp, self.max_iterations or 60)
        else:
            X, converged = solve_conic(sdp, self.form, self.backend, self.max_iterations)
        return Candidates(sdp.restore(X), sdp.rates, converged & (sdp.rates == rates))

    def chunk_size(self, size: int) -> int:
        # Other backends take one problem at a time; short chunks keep progress reports coming.
        return min(super().chunk_size(size), 512 if self.backend == "native" else 32)

    def estimate_seconds(self, size: int) -> float:
        native = 1e-4 + 2e-7 * size**4 + 2e-11 * size**6
        return native if self.backend == "native" else 3e-3 + 20 * native
