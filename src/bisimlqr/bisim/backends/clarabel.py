"""The backend ``clarabel``."""

from typing import Any, ClassVar, final

import attrs

from bisimlqr.bisim.backends.conic import SECONDS, ConicBackend
from bisimlqr.registry import register


@final
@register("clarabel")
@attrs.frozen
class Clarabel(ConicBackend):
    """Clarabel's interior-point method, through cvxpy."""

    solver: ClassVar[str] = "CLARABEL"

    def _settings(self, cap: int | None) -> dict[str, Any]:
        return {"max_iter": cap or 100, "time_limit": SECONDS}

    def _answer(self, call: Any, size: int) -> Any:
        try:
            return call()
        except BaseException as error:  # a panic in Rust is no Exception
            if type(error).__name__ != "PanicException":
                raise
            return None
