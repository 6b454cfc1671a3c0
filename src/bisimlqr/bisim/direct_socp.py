"""The paper's own formulation."""

from typing import ClassVar, final

import attrs

from bisimlqr._support.checks import one_of
from bisimlqr.bisim.backends.conic import SETTINGS, Form
from bisimlqr.bisim.problems import BisimProblems, Candidates
from bisimlqr.bisim.sdp import ConvexSolver
from bisimlqr.registry import register


@final
@register("direct-socp")
@attrs.frozen(kw_only=True)
class DirectSocp(ConvexSolver):
    """The cone program of the paper's appendix at the closed-form rate, through cvxpy.

    It has the same optimum as `ClosedFormSdp`, and serves as an independent check of it.

    Parameters
    ----------
    backend : {"clarabel", "scs", "mosek"}
    margin : float
        The rate is (1 − ρ²)·(1 − margin).
    max_iterations : int, optional
        A cap per solve, in place of the backend's own.
    """

    form: ClassVar[Form] = "socp"

    backend: str = attrs.field(default="clarabel", validator=one_of(*SETTINGS))

    def propose(self, problems: BisimProblems) -> Candidates:
        return self.at_rates(problems, self._closed_form_rates(problems))
