"""Proofs over a range: their size, their growth, and their bound beside the usual one."""

import time

import cvxpy as cp
import numpy as np
from release import chain_model
from timing import Rows, duration, race

import bisimlqr as bl
from bisimlqr.proofs.proof import evidence_of
from cases import formula_model, scheduled_equations


def rows() -> Rows:
    """Each model under its reference gain, at a tolerance of 10%."""
    boxes = "boxes for cost, margin, loss"
    yield "model", "parameters", "phase margin", "cost / own best", boxes, "`prove`", "`validate`"
    for name in "bicycle", "car", "margin", "motor", "pendulum":
        yield name, *_beside_validate(*formula_model(name)[:2])


def _beside_validate(model: bl.TaskModel, K: bl.Array) -> list[str]:
    proof = bl.prove(model, K)
    [ours] = race(lambda: bl.prove(model, K), rounds=3)
    [sampled] = race(lambda: bl.validate(model, K, n_samples=10_000, rng=0), rounds=1)
    return [
        str(len(model.ranges)),
        f"{proof.phase_margin_bound:.2f}° ({proof.worst_phase_margin:.2f}°)",
        f"{proof.ratio_bound:.4g} ({proof.worst_ratio:.4g})",
        _boxes(proof),
        duration(ours),
        duration(sampled),
    ]


def _boxes(proof: bl.RangeProof) -> str:
    return ", ".join(str(len(one.boxes)) for one in evidence_of(proof).values())


def equations() -> Rows:
    """Designing and proving from equations, and from the same matrices derived by hand."""
    yield "model", "phase margin", "highest cost", "from equations", "from matrices"
    for name in "levitator", "reactor":
        models = [scheduled_equations(name, suffix) for suffix in ("", "_by_hand")]
        proof = bl.prove(models[0])
        times = race(
            *(lambda model=model: bl.prove(model) for model in models),
            rounds=3,
            clock=time.process_time,
        )
        margins = f"{proof.phase_margin_bound:.2f}° ({proof.worst_phase_margin:.2f}°)"
        yield (
            name,
            margins,
            f"{proof.cost_bound:.6g} ({proof.worst_cost:.6g})",
            *map(duration, times),
        )


def growth() -> Rows:
    """Chains of masses on springs, driven at one end, under the gain of the middle plant."""
    yield "states", "parameters", "each by", "verdict", "boxes for cost, margin, loss", "time"
    sizes = [(4, p, 0.3) for p in range(1, 9)] + [(n, 2, 0.3) for n in (2, 6, 8, 10, 12)]
    for n_states, n_parameters, spread in [*sizes, (4, 8, 0.1), (12, 4, 0.1)]:
        model = chain_model(n_states // 2, n_parameters, spread)
        K = bl.optimize([model.task(dict.fromkeys(model.ranges, 1))]).gain
        start = time.perf_counter()
        proof = bl.prove(model, K, max_boxes=5000)
        figures = f"±{spread:.0%}", proof.verdict, _boxes(proof)
        yield str(n_states), str(n_parameters), *figures, duration(time.perf_counter() - start)


def against_lmi() -> Rows:
    """One P for all vertices of a polytope around the pendulums."""
    yield "method", "bound", "bound / worst cost", "time"
    model, gain, worst = formula_model("pendulum")
    K = np.array(gain)
    for tolerance in 0.1, 0.01:
        [seconds] = race(lambda tolerance=tolerance: bl.prove(model, K, tolerance=tolerance))
        bound = bl.prove(model, K, tolerance=tolerance).cost_bound
        yield (
            f"`prove` to {tolerance:.0%}",
            f"{bound:.4g}",
            f"{bound / worst:.3f}",
            duration(seconds),
        )
    # A holds a = 0.5/length, and B is 0.2·a²/mass. The arc (a, a²) lies in a triangle of tangents.
    P, limits, start = cp.Variable((2, 2), PSD=True), [], time.perf_counter()
    for a, square in (0.5, 0.25), (0.75, 0.5), (1, 1):
        for mass in 0.1, 0.5:
            F = np.array([[1, 0.05], [a, 1]]) - np.array([[0], [0.2 * square / mass]]) @ K
            limits.append(P - F.T @ P @ F >> 0.3 * np.eye(2) + 0.03 * K.T @ K)
    bound = cp.Problem(cp.Minimize(cp.trace(P)), limits).solve(solver="CLARABEL")
    seconds = duration(time.perf_counter() - start)
    found = (f"{bound:.4g}", f"{bound / worst:.3f}") if bound < np.inf else ("infeasible", "")
    yield "guaranteed-cost LMI on 6 vertices", *found, seconds
