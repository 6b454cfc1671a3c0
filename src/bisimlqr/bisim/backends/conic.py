"""Clarabel, SCS and MOSEK, through cvxpy, one problem at a time."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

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
from bisimlqr._support.stacks import take
from bisimlqr._support.text import install_hint
from bisimlqr.bisim.centring import Centred
from bisimlqr.bisim.lmi import Metric
from bisimlqr.errors import SolverError

Form: TypeAlias = Literal["sdp", "socp"]

_SECONDS = 300.0  # per solve
_COMPILE_UP_TO = 8  # rows of X; the Lyapunov map is a parameter with size⁴ entries

SETTINGS: dict[str, Callable[[int | None], dict[str, Any]]] = {
    "clarabel": lambda cap: {"max_iter": cap or 100, "time_limit": _SECONDS},
    "scs": lambda cap: {"max_iters": cap or 5000, "time_limit_secs": _SECONDS, "eps": 1e-7},
    "mosek": lambda cap: {
        "mosek_params": {
            "MSK_IPAR_INTPNT_MAX_ITERATIONS": cap or 100,
            "MSK_DPAR_OPTIMIZER_MAX_TIME": _SECONDS,
        }
    },
}


def solve_conic(
    sdp: Centred, form: Form, backend: str, max_iterations: int | None
) -> tuple[Array, Mask]:
    """A feasible X for each problem, and whether it is the optimum."""
    X = np.tile(np.eye(sdp.C.shape[-1]), (len(sdp.C), 1, 1))
    claimed = np.zeros(len(X))
    for k in np.flatnonzero(finite(sdp.T)).tolist():
        problem = pose(take(sdp, k), form)
        _run(problem, backend, SETTINGS[backend](max_iterations))
        answer = problem.var_dict["X"].value
        if answer is not None and np.isfinite(answer).all():
            X[k] = answer
            if problem.status == "optimal":
                claimed[k] = problem.value if form == "sdp" else 2 * abs(problem.value) ** 0.5

    # These solvers end slightly outside the cone. Moving towards its centre, I, keeps the rate,
    # so the value cannot fall below the true minimum at that rate.
    slack = eigenvalues(symmetric(sdp.U.mT @ X @ sdp.V))
    shift = (1e-9 * np.abs(slack).max(axis=1) - 1.01 * slack[:, 0].clip(max=0)) + 1e-12
    X += shift[:, None, None] * np.eye(X.shape[-1])
    metric = Metric.of(X)
    scale = np.sqrt(metric.dominance(sdp.E) * spectral_norm(metric.W @ sdp.N @ metric.W.mT))
    return X, scale * inner(X, sdp.C) <= (1 + 1e-3) * claimed


def pose(one: Centred, form: Form) -> Any:
    """The cvxpy problem for one row of a stack."""
    m, d = one.E.shape
    data = {"C": one.C, "N": one.N, "E": one.E if form == "sdp" else one.E.T @ one.E}
    if d > _COMPILE_UP_TO:
        return _problem(form, lambda X: one.U.T @ X @ one.V, **data)
    problem = _compiled(form, m, d, threading.get_ident())
    for name, value in {**data, "L": np.kron(one.U.T, one.V.T)}.items():
        problem.param_dict[name].value = value
    return problem


@functools.lru_cache(maxsize=32)
def _compiled(form: Form, m: int, d: int, thread: int) -> Any:
    """A problem with parameters, which cvxpy compiles once. Threads must not share one."""
    import cvxpy as cp

    shapes = {"C": (d, d), "N": (d, d), "E": (m if form == "sdp" else d, d)}
    L = cp.Parameter((d * d, d * d), name="L")
    return _problem(
        form,
        lambda X: cp.reshape(L @ cp.vec(X, order="C"), (d, d), order="C"),
        **{name: cp.Parameter(shape, name=name) for name, shape in shapes.items()},
    )


def _problem(form: Form, lyapunov: Callable[[Any], Any], C: Any, N: Any, E: Any) -> Any:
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


def _run(problem: Any, backend: str, settings: dict[str, Any]) -> None:
    """Solve, leaving X without a value if the solver gives up on this problem."""
    import cvxpy as cp

    if backend == "mosek":
        try:
            import mosek  # noqa: F401
        except ImportError as error:
            raise SolverError(
                f"The backend 'mosek' needs the MOSEK package. {install_hint('mosek')}"
            ) from error
    problem.var_dict["X"].value = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # inaccuracy is measured afterwards
            problem.solve(solver=backend.upper(), warm_start=False, **settings)
    except BaseException as error:  # Clarabel's Rust panics are no Exception
        kind = type(error)
        if kind.__module__.startswith("mosek"):
            raise SolverError(
                "MOSEK could not run. It needs a licence: put it in ~/mosek/mosek.lic or point "
                "MOSEKLM_LICENSE_FILE at it, or use the backend 'clarabel'. "
                f"MOSEK says: {str(error).strip()}"
            ) from error
        if not (isinstance(error, cp.SolverError) or kind.__name__ == "PanicException"):
            raise
