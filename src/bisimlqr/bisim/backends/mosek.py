"""The backend ``mosek``."""

from typing import Any, ClassVar, final

import attrs

from bisimlqr._support.text import install_hint
from bisimlqr.bisim.backends.conic import SECONDS, ConicBackend
from bisimlqr.errors import SolverError
from bisimlqr.registry import register

_OF_LICENCES = range(1000, 1029)  # MOSEK's response codes


@final
@register("mosek")
@attrs.frozen
class Mosek(ConicBackend):
    """MOSEK, through cvxpy. It needs the extra and a licence."""

    solver: ClassVar[str] = "MOSEK"

    def _settings(self, cap: int | None) -> dict[str, Any]:
        try:
            import mosek  # noqa: F401
        except ImportError as error:
            raise SolverError(
                f"The backend 'mosek' needs the MOSEK package. {install_hint('mosek')}"
            ) from error
        limits = {
            "MSK_IPAR_INTPNT_MAX_ITERATIONS": cap or 100,
            "MSK_DPAR_OPTIMIZER_MAX_TIME": SECONDS,
        }
        # At a limit the status is "unknown", and cvxpy would discard the last iterate.
        return {"mosek_params": limits, "accept_unknown": True}

    def _answer(self, call: Any, size: int) -> Any:
        import mosek

        try:
            return call()
        except mosek.Error as error:
            remedy = (
                " It needs a licence: put it in ~/mosek/mosek.lic or point MOSEKLM_LICENSE_FILE at "
                "it, or use the backend 'clarabel'."
            ) * (int(error.errno) in _OF_LICENCES)
            raise SolverError(f"MOSEK failed.{remedy} MOSEK says: {str(error).strip()}") from error
