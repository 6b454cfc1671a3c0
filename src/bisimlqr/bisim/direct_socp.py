"""The solver ``direct-socp``, which poses the cone program of the paper's appendix."""

from typing import Any, ClassVar, final

import attrs

from bisimlqr._support.checks import one_of
from bisimlqr.bisim.backends.base import Backend
from bisimlqr.bisim.backends.conic import ConicBackend, Form
from bisimlqr.bisim.sdp import ConvexSolver
from bisimlqr.registry import register


def _check_conic(solver: object, field: "attrs.Attribute[Any]", choice: str | Backend) -> None:
    if not isinstance(choice, ConicBackend):
        one_of("clarabel", "scs", "mosek")(solver, field, choice)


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

    backend: str | Backend = attrs.field(default="clarabel", validator=_check_conic)
