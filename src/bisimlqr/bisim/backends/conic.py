"""The backends that go through cvxpy, one problem at a time: Clarabel, SCS and MOSEK."""

import contextlib
import functools
import threading
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Literal, TypeAlias, final

import attrs
import numpy as np

from bisimlqr._support.arrays import (
    Array,
    Mask,
    eigenvalues,
    finite,
    inner,
    spectral_norm,
    symmetric,
)
from bisimlqr._support.batches import take
from bisimlqr._support.parallel import call_interruptibly, holding_ctrl_c
from bisimlqr._support.text import install_hint
from bisimlqr.bisim.backends.base import Backend
from bisimlqr.bisim.centring import CentredSdps
from bisimlqr.bisim.lmi import Metric
from bisimlqr.errors import SolverError
from bisimlqr.registry import register

Form: TypeAlias = Literal["sdp", "socp"]

_SECONDS = 300.0  # per solve
_SCS_INTERRUPTED = -5
_SCS_BRIEF = 12  # rows of X up to which SCS takes under a second
_MOSEK_LICENCE_ERRORS = range(1000, 1029)
_COMPILE_UP_TO = 8  # rows of X; the Lyapunov map is a parameter with size⁴ entries


class ConicBackend(Backend):
    """A solver that cvxpy can call."""

    solver: ClassVar[str]

    @abstractmethod
    def _settings(self, cap: int | None) -> dict[str, Any]:
        """The solver's options, with the user's cap on its iterations if there is one."""

    @abstractmethod
    def _call_solver(self, call: Any, size: int) -> Any:
        """What `call` returns, or None if the solver gives up on this problem."""

    def solve_stack(self, sdps: CentredSdps, max_iterations: int | None) -> tuple[Array, Mask]:
        return self.solve_as("sdp", sdps, max_iterations)

    def chunk_size(self) -> int:
        return 32

    def estimate_seconds(self, size: int) -> float:
        return 3e-3 + 20 * super().estimate_seconds(size)

    def solve_as(self, form: Form, sdp: CentredSdps, cap: int | None) -> tuple[Array, Mask]:
        """`solve_stack`, with the problems posed in either form."""
        X = np.tile(np.eye(sdp.C.shape[-1]), (len(sdp.C), 1, 1))
        claimed = np.zeros(len(X))
        for k in np.flatnonzero(finite(sdp.T)).tolist():
            problem = pose(take(sdp, k), form)
            self._run(problem, self._settings(cap))
            answer = problem.var_dict["X"].value
            if answer is not None and np.isfinite(answer).all():
                X[k] = answer
                if problem.status == "optimal":
                    claimed[k] = problem.value if form == "sdp" else 2 * abs(problem.value) ** 0.5
        return _shift_into_cone(sdp, X, claimed)

    def _run(self, problem: Any, settings: dict[str, Any]) -> None:
        """Solve, leaving X without a value if the solver gives up on this problem.

        `Problem.solve` would warn of inaccuracy, and a warning cannot be silenced on one thread.
        """
        import cvxpy as cp

        X = problem.var_dict["X"]
        X.value = None
        data, chain, inverse = problem.get_problem_data(self.solver, solver_opts=settings)
        call = functools.partial(chain.solve_via_data, problem, data, solver_opts=settings)
        with contextlib.suppress(cp.SolverError):
            if (answer := self._call_solver(call, X.shape[0])) is not None:
                solution = chain.invert(answer, inverse)
                if solution.status in cp.settings.SOLUTION_PRESENT:
                    problem.unpack(solution)


@final
@register("clarabel")
@attrs.frozen
class Clarabel(ConicBackend):
    """Clarabel's interior-point method, through cvxpy."""

    solver: ClassVar[str] = "CLARABEL"

    def _settings(self, cap: int | None) -> dict[str, Any]:
        return {"max_iter": cap or 100, "time_limit": _SECONDS}

    def _call_solver(self, call: Any, size: int) -> Any:
        try:
            return call()
        except BaseException as error:  # a panic in Rust is no Exception
            if type(error).__name__ != "PanicException":
                raise
            return None


@final
@register("scs")
@attrs.frozen
class Scs(ConicBackend):
    """The first-order solver SCS, through cvxpy."""

    solver: ClassVar[str] = "SCS"

    def _settings(self, cap: int | None) -> dict[str, Any]:
        return {"max_iters": cap or 5000, "time_limit_secs": _SECONDS, "eps": 1e-7}

    def _call_solver(self, call: Any, size: int) -> Any:
        # SCS takes Ctrl-C for itself. It reports that only if it is iterating, and not while it
        # sets up or finishes. Where the signal cannot be watched, it waits for a brief solve.
        with holding_ctrl_c() if size <= _SCS_BRIEF else contextlib.nullcontext():
            answer = call_interruptibly(call)
        if answer["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        return answer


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
            "MSK_DPAR_OPTIMIZER_MAX_TIME": _SECONDS,
        }
        # At a limit the status is "unknown", and cvxpy would discard the last iterate.
        return {"mosek_params": limits, "accept_unknown": True}

    def _call_solver(self, call: Any, size: int) -> Any:
        import mosek

        try:
            return call()
        except mosek.Error as error:
            message = "MOSEK failed."
            if int(error.errno) in _MOSEK_LICENCE_ERRORS:
                message += (
                    " It needs a licence: put it in ~/mosek/mosek.lic or point "
                    "MOSEKLM_LICENSE_FILE at it, or use the backend 'clarabel'."
                )
            raise SolverError(f"{message} MOSEK says: {str(error).strip()}") from error


def _shift_into_cone(sdp: CentredSdps, X: Array, claimed: Array) -> tuple[Array, Mask]:
    """Move X inside the cone, and tell whether it still has the optimal value that was claimed."""
    # These solvers end slightly outside the cone. Moving towards its centre, I, keeps the rate,
    # so the value cannot fall below the true minimum at that rate.
    slack = eigenvalues(symmetric(sdp.U.mT @ X @ sdp.V))
    shift = (1e-9 * np.abs(slack).max(axis=1) - 1.01 * slack[:, 0].clip(max=0)) + 1e-12
    X += shift[:, None, None] * np.eye(X.shape[-1])
    return X, objective_values(sdp, X) <= (1 + 1e-3) * claimed


@np.errstate(all="ignore")
def objective_values(sdp: CentredSdps, X: Array) -> Array:
    """tr(XC), with X scaled until the constraints with σ just hold. NaN unless X ≻ 0."""
    metric = Metric.of(X)
    scale = np.sqrt(metric.dominance(sdp.E) * spectral_norm(metric.W @ sdp.N @ metric.W.mT))
    return np.asarray(scale * inner(X, sdp.C))


def pose(one: CentredSdps, form: Form) -> Any:
    """The cvxpy problem for one row of a stack."""
    m, d = one.E.shape
    data = {"C": one.C, "N": one.N, "E": one.E if form == "sdp" else one.E.T @ one.E}
    if d > _COMPILE_UP_TO:
        return _build_problem(form, lambda X: one.U.T @ X @ one.V, **data)
    problem = _compile_problem(form, m, d, threading.get_ident())
    for name, value in {**data, "L": np.kron(one.U.T, one.V.T)}.items():
        problem.param_dict[name].value = value
    return problem


@functools.lru_cache(maxsize=32)
def _compile_problem(form: Form, m: int, d: int, thread: int) -> Any:
    """A problem with parameters, which cvxpy compiles once. Threads must not share one."""
    import cvxpy as cp

    shapes = {"C": (d, d), "N": (d, d), "E": (m if form == "sdp" else d, d)}
    L = cp.Parameter((d * d, d * d), name="L")
    return _build_problem(
        form,
        lambda X: cp.reshape(L @ cp.vec(X, order="C"), (d, d), order="C"),
        **{name: cp.Parameter(shape, name=name) for name, shape in shapes.items()},
    )


def _build_problem(form: Form, lyapunov: Callable[[Any], Any], C: Any, N: Any, E: Any) -> Any:
    """The linear SDP, or the appendix's program in (M, s, u), for which `E` is EᵀE."""
    import cvxpy as cp

    X, s = cp.Variable(C.shape, symmetric=True, name="X"), cp.Variable()
    cost = cp.sum(cp.multiply(C, X))
    shared = [X >> s * N, lyapunov(X) >> 0]  # cvxpy constrains the symmetric part
    if form == "sdp":
        joint = cp.bmat([[X, E.T], [E, s * np.eye(E.shape[0])]])
        return cp.Problem(cp.Minimize(cost), [*shared, joint >> 0])
    u = cp.Variable()
    return cp.Problem(cp.Minimize(u), [*shared, X >> E, cp.SOC(u + s, cp.hstack([cost, u - s]))])
