"""The conformance check of a `BisimSolver`."""

import math

import numpy as np
from scipy.linalg import eigh

from bisimlqr._support.arrays import EPS, Array, symmetric
from bisimlqr._support.batches import chunks
from bisimlqr.bisim.base import BisimSolver, fits_problems
from bisimlqr.bisim.problems import BisimProblems, Candidates
from bisimlqr.lqr.evaluation import evaluate_unchecked
from bisimlqr.measures.certified import loops_of
from bisimlqr.registry import resolve
from bisimlqr.testing.examples import Source, fleet
from bisimlqr.testing.trial import Trial, examples

# An iterative solver ends a little outside its cone. Mending that may cost this share of the rate.
_SHORTFALL = 0.01
# A heuristic is welcome, but not one this many times above the optimum of the easiest problem.
_LOOSEST = 10


def check_bisim_solver(solver: str | BisimSolver, *, max_examples: int | None = None) -> None:
    """Check what a solver proposes, before `BisimSolver.solve` can repair it.

    On mild problems an answer marked as converged must have M ≻ 0, λ ∈ (0, 1) and FᵀMF ⪯ (1 − λ)M
    to within 1% of λ, and at least half of the answers must be of that kind. On one problem with a
    known optimum, the bound must be within 10 times of it. On hard problems the solver may give up,
    but by returning `Candidates` and not by raising.

    Parameters
    ----------
    solver : str or BisimSolver
    max_examples : int, optional
        The number of random stacks; usually 16.
    """
    solver = resolve(BisimSolver, solver)
    trial = Trial(solver)
    with trial.on():
        for size in 1, 8, 100:
            trial.require_chunk_size(solver.chunk_size(size))
            trial.require_seconds(solver.estimate_seconds(size))
    solved: list[bool] = []
    for subject, source in examples(solver, max_examples, usual=16):
        stack = random_problems(source)
        for part in chunks(len(stack), subject.chunk_size(stack.F.shape[-1])):
            problems = stack[part]
            with trial.on(F=problems.F, E=problems.E, sigma0=problems.sigma0, radii=problems.radii):
                answer = _propose(trial, subject, problems)
                if source.mild:
                    solved += [
                        _check_feasible(trial, F, answer, k) for k, F in enumerate(problems.F)
                    ]
    trial.require(
        2 * sum(solved) >= len(solved),
        "solve most mild problems",
        f"{sum(solved)} of {len(solved)} answers are feasible",
    )
    _check_known_optimum(trial, solver)


def random_problems(source: Source) -> BisimProblems:
    """The pairs of a fleet, or its single tasks. Some hard ones have E = 0."""
    loops = loops_of(evaluate_unchecked(*fleet(source, n_tasks=3)))
    loops = loops._replace(E=source.pick([1, 1, 1], [0]) * loops.E)
    if source.pick([True, True, False]):
        return loops.pairs(*np.triu_indices(3, 1))
    return BisimProblems(*loops)


def _propose(trial: Trial, solver: BisimSolver, problems: BisimProblems) -> Candidates:
    answer = solver.propose(problems)
    trial.require(
        fits_problems(answer, problems),
        "propose Candidates with one matrix and one rate for each problem",
    )
    return answer


def _check_feasible(trial: Trial, F: Array, answer: Candidates, k: int) -> bool:
    """Whether answer `k` is feasible, as it must be if it claims to have converged."""
    rate, supported = answer.rates[k], _supported_rate(F, symmetric(answer.matrices[k]))
    feasible = bool(0 < rate < 1 and (1 - _SHORTFALL) * rate <= supported)
    found = "is not positive definite" if math.isnan(supported) else f"supports {supported:.6g}"
    trial.require(
        feasible or not answer.converged[k],
        "propose M > 0 and a rate in (0, 1) with F'MF <= (1 - rate) M, or else not claim to have "
        "converged",
        f"for problem {k} the rate is {rate:.6g}, and M {found}",
    )
    return feasible


def _supported_rate(F: Array, M: Array) -> float:
    """The largest λ with FᵀMF ⪯ (1 − λ)M, rounded up by eps·cond(M). NaN unless M ≻ 0."""
    try:
        contraction = eigh(F.T @ M @ F, M, eigvals_only=True)[-1]
    except (np.linalg.LinAlgError, ValueError):
        return math.nan
    return float(1 - contraction + len(M) * EPS * np.linalg.cond(M))


def _check_known_optimum(trial: Trial, solver: BisimSolver) -> None:
    """With E = Σ₀ = I and a normal F, the best M is I and the best rate is 1 − ρ²."""
    F, identity = np.diag([0.8, 0.5, -0.8, 0.2]), np.eye(4)
    least = math.sqrt(2) * 4 / (1 - 0.8**2)
    with trial.on(F=F, E=identity, sigma0=identity):
        answer = _propose(trial, solver, BisimProblems([F], [identity], [identity]))
        M, bound = symmetric(answer.matrices[0]), math.inf
        if _check_feasible(trial, F, answer, 0):
            bound = math.sqrt(2) * M.trace() / np.linalg.eigvalsh(M)[0] / answer.rates[0]
        trial.require(
            bound <= _LOOSEST * least,
            f"come within {_LOOSEST} times of a known optimum",
            f"its bound is {bound:.6g}, and the least is {least:.6g}",
        )
