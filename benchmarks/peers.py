"""What the package is compared with: Clarabel's own API, and plain cvxpy and SciPy loops."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

import bisimlqr as bl
from bisimlqr._support.batches import take
from bisimlqr.bisim.backends.interior_point import slacks
from bisimlqr.bisim.centring import centre
from bisimlqr.measures.certified import loops_of


def pair_problems(tasks: bl.TaskSet, gain: bl.Array) -> bl.BisimProblems:
    """The problem of every pair i < j."""
    return loops_of(bl.evaluate(tasks, gain)).pairs(*np.triu_indices(len(tasks), 1))


def conic_data(problems: bl.BisimProblems) -> list[tuple[Any, ...]]:
    """Clarabel's arguments for each problem, in our centred coordinates, where it does best."""
    centred = centre(problems, 0.999 * problems.max_rates)
    _, m, d = centred.E.shape
    rows, columns = np.triu_indices(d)
    unknowns = len(rows) + 1
    # One unit step in each unknown, then the origin.
    X = np.zeros((unknowns + 1, d, d))
    X[np.arange(len(rows)), rows, columns] = X[np.arange(len(rows)), columns, rows] = 1
    sigma = np.eye(unknowns + 1)[-2]

    def triangle(S: bl.Array) -> bl.Array:
        j, i = np.tril_indices(S.shape[-1])
        return S[:, i, j] * np.where(i == j, 1, np.sqrt(2))

    data = []
    for k in range(len(problems)):
        S = slacks(take(centred, np.full(len(X), k)), X, sigma)
        values = np.hstack(
            [triangle(S[:, 0, :d, :d]), triangle(S[:, 1]), triangle(S[:, 2, :d, :d])]
        )
        cost = (X[:-1] * centred.C[k]).sum(axis=(1, 2))
        A = scipy.sparse.csc_matrix((values[-1] - values[:-1]).T)
        cones = [clarabel.PSDTriangleConeT(size) for size in (d, d + m, d)]
        data.append((scipy.sparse.csc_matrix((unknowns, unknowns)), cost, A, values[-1], cones))
    return data


def clarabel_optima(data: list[tuple[Any, ...]], tolerance: float) -> bl.Array:
    """Clarabel's objectives, unchecked."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    return np.array([clarabel.DefaultSolver(*one, settings).solve().obj_val for one in data])


def loosest_tolerance(data: list[tuple[Any, ...]]) -> float:
    """The setting at which Clarabel does the least work and is still accurate to 1e-4."""
    truth = clarabel_optima(data, 1e-9)
    for tolerance in 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7:
        if np.abs(clarabel_optima(data, tolerance) / truth - 1).max() <= 1e-4:
            return tolerance
    return 1e-8


def cvxpy_loop(problems: bl.BisimProblems) -> None:
    """Pose and solve each SDP as a notebook would."""
    for F, E, S, most in zip(
        problems.F, problems.E, problems.sigma0, problems.max_rates, strict=True
    ):
        G = F / np.sqrt(1 - 0.999 * most)
        X, sigma = cp.Variable(F.shape, symmetric=True), cp.Variable()
        joint = cp.bmat([[X, E.T], [E, sigma * np.eye(len(E))]])
        constraints = [X >> sigma * np.eye(len(F)), joint >> 0, X - G.T @ X @ G >> 0]
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Minimize(cp.trace(X @ S)), constraints).solve(solver="CLARABEL")


def scipy_policy_gradient(tasks: bl.TaskSet, K: bl.Array, steps: int) -> bl.Array:
    """Policy gradient with a loop over the tasks, and the same test of stability."""
    plants = list(zip(tasks.A, tasks.B, tasks.Q, tasks.R, tasks.sigma0, strict=True))
    for _ in range(steps):
        total = np.zeros_like(K)
        for A, B, Q, R, sigma0 in plants:
            F = A - B @ K
            if np.abs(np.linalg.eigvals(F)).max() >= 1:
                raise ArithmeticError("unstable")
            P = scipy.linalg.solve_discrete_lyapunov(F.T, Q + K.T @ R @ K)
            total += 2 * (R @ K - B.T @ P @ F) @ scipy.linalg.solve_discrete_lyapunov(F, sigma0)
        K = K - 0.01 * total / len(plants)
    return K


def scipy_output_feedback(tasks: bl.TaskSet, start: bl.Array, goal: float) -> float:
    """BFGS with exact gradients from a loop over the tasks, stopped once it reaches `goal`."""
    more = tasks.n_outputs - tasks.noise.shape[1]  # the controller's own states have no noise
    noise = np.pad(tasks.noise, ((0, 0), (0, more), (0, more)))
    plants = list(
        zip(tasks.A, tasks.B, tasks.C, tasks.Q, tasks.R, tasks.sigma0, noise, strict=True)
    )

    noisy = noise.any()

    def cost(entries: bl.Array) -> tuple[float, bl.Array]:
        K, total, slope = entries.reshape(start.shape), 0.0, np.zeros(start.shape)
        for A, B, C, Q, R, sigma0, V in plants:
            G = K @ C
            F = A - B @ G
            if np.abs(np.linalg.eigvals(F)).max() >= 1:
                return 1e12, np.zeros(start.size)
            P = scipy.linalg.solve_discrete_lyapunov(F.T, Q + G.T @ R @ G)
            total += np.vdot(P, sigma0)
            if noisy:
                through = (R + B.T @ P @ B) @ K @ V
                total, slope = total + np.vdot(K, through), slope + 2 * through
                sigma0 = sigma0 + B @ K @ V @ K.T @ B.T
            sigma = scipy.linalg.solve_discrete_lyapunov(F, sigma0)
            slope += 2 * (R @ G - B.T @ P @ F) @ sigma @ C.T
        return total / len(plants), slope.ravel() / len(plants)

    def enough(intermediate_result: Any) -> None:
        if intermediate_result.fun <= goal:
            raise StopIteration

    return scipy.optimize.minimize(cost, start.ravel(), jac=True, callback=enough, tol=1e-12).fun


def moreau_optima(data: list[tuple[Any, ...]]) -> Callable[[float], Callable[[], bl.Array]]:
    """For a tolerance, one batched solve of them all. Its structure is compiled beforehand."""
    import moreau

    costs, sides = (np.array([one[k] for one in data]) for k in (1, 3))
    dense = np.array([one[2].toarray() for one in data])
    pattern = scipy.sparse.csr_matrix(dense.any(axis=0))
    (m, n), values = pattern.shape, dense[:, *pattern.nonzero()]
    cones = moreau.Cones(psd_dims=[cone.dim for cone in data[0][4]])

    def at(tolerance: float) -> Callable[[], bl.Array]:
        limits = moreau.IPMSettings(
            tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
        )
        settings = moreau.Settings(batch_size=len(data), device="cpu", ipm_settings=limits)
        solver = moreau.CompiledSolver(
            n, m, [0] * (n + 1), [], pattern.indptr, pattern.indices, cones, settings
        )

        def solve() -> bl.Array:
            solver.setup(np.empty((len(data), 0)), values)
            return (solver.solve(costs, sides).x * costs).sum(axis=1)

        return solve

    return at
