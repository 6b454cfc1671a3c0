"""The backend ``scs``."""

import contextlib
from typing import Any, ClassVar, final

import attrs

from bisimlqr._support.parallel import holding_ctrl_c
from bisimlqr.bisim.backends.conic import SECONDS, ConicBackend
from bisimlqr.registry import register

_INTERRUPTED = -5
_BRIEF = 12  # rows of X up to which a solve takes under a second


@final
@register("scs")
@attrs.frozen
class Scs(ConicBackend):
    """The first-order solver SCS, through cvxpy."""

    solver: ClassVar[str] = "SCS"

    def _settings(self, cap: int | None) -> dict[str, Any]:
        return {"max_iters": cap or 5000, "time_limit_secs": SECONDS, "eps": 1e-7}

    def _answer(self, call: Any, size: int) -> Any:
        # SCS takes Ctrl-C for itself. It reports that only if it is iterating, and a brief solve
        # is mostly setting up, so then the signal waits for Python.
        with holding_ctrl_c() if size <= _BRIEF else contextlib.nullcontext():
            answer = call()
        if answer["info"]["status_val"] == _INTERRUPTED:
            raise KeyboardInterrupt
        return answer
