"""The conformance check of a `Backend`."""

from typing import cast

import numpy as np

from bisimlqr._support.arrays import eigenvalues, finite, symmetric
from bisimlqr.bisim.backends.base import Backend
from bisimlqr.bisim.backends.conic import objective_values
from bisimlqr.bisim.backends.native import Native
from bisimlqr.bisim.centring import centre
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.registry import resolve
from bisimlqr.testing.bisim_solvers import random_problems
from bisimlqr.testing.lyapunov_solvers import check_lyapunov_solver
from bisimlqr.testing.trial import Trial, examples

_SLACK = 0.01  # by which an answer may lie outside the cone, or above the optimum


def check_backend(backend: str | Backend, *, max_examples: int | None = None) -> None:
    """Check what a backend returns, before any certificate is made of it.

    On mild problems, an X that is said to be the optimum must be feasible, and as good as that of
    ``native``, both to 1%. At least half of the answers must be of that kind. On hard problems, and
    with a cap of one iteration, the backend may give up, but not by raising. A `lyapunov_solver`
    of its own must pass `check_lyapunov_solver`.

    Parameters
    ----------
    backend : str or Backend
    max_examples : int, optional
        The number of random stacks; usually 16.
    """
    backend = resolve(Backend, backend)
    trial, solved = Trial(backend), list[bool]()
    with trial.on():
        trial.require_chunk_size(backend.chunk_size())
        for size in 1, 8, 100:
            trial.require_seconds(backend.estimate_seconds(size))
        lyapunov: object = backend.lyapunov_solver()
    trial.require(
        isinstance(lyapunov, LyapunovSolver), "give a LyapunovSolver from lyapunov_solver"
    )
    if lyapunov != AUTO:
        check_lyapunov_solver(cast(LyapunovSolver, lyapunov), max_examples=max_examples)
    for subject, source in examples(backend, max_examples, usual=16):
        problems = random_problems(source)
        sdps = centre(problems, source.pick([0.999, 0.5]) * problems.max_rates)
        if not finite(sdps.T).all():
            continue
        with trial.on(C=sdps.C, N=sdps.N, E=sdps.E, U=sdps.U, V=sdps.V):
            X, claimed = subject.solve(sdps)
            subject.solve(sdps, 1)
            if source.mild:
                X, solved = symmetric(X), [*solved, *claimed]
                slack = eigenvalues(symmetric(sdps.U.mT @ X @ sdps.V))
                values, least = (
                    objective_values(sdps, X),
                    objective_values(sdps, Native().solve(sdps)[0]),
                )
                feasible = np.isfinite(values) & (
                    slack[:, 0] >= -_SLACK * np.abs(slack).max(axis=1)
                )
                trial.require(feasible[claimed].all(), "call only a feasible X the optimum")
                trial.require(
                    (values <= (1 + _SLACK) * least)[claimed].all(),
                    "call only the best X the optimum",
                    f"its values are {values.tolist()}, where {least.tolist()} can be reached",
                )
    trial.require(2 * sum(solved) >= len(solved), "solve most mild problems")
