"""A heterogeneity measure."""

import attrs
import numpy as np

import bisimlqr as bl


@attrs.frozen(kw_only=True)
class Separable(bl.HeterogeneityMeasure):
    """b_ij = c_i + c_j, from one small SDP for each task instead of a large one for each pair.

    If M ⪰ EᵀE and FᵀMF ⪯ (1 − λ)M for task i alone, then c_i = tr(MΣ₀)/(λ·√λ_min(M)) is at least
    ‖∇J_i‖_F, and the triangle inequality does the rest.
    """

    solver: str | bl.BisimSolver = "closed-form-sdp"

    def pairwise(self, evaluation: bl.Evaluation) -> bl.Array:
        solver = self.solver
        if isinstance(solver, str):
            solver = bl.create(bl.BisimSolver, solver)
        problems = bl.BisimProblems(evaluation.F, evaluation.E, evaluation.tasks.sigma0)
        # These bounds come from checked certificates. Their factor √2 is needed only for pairs.
        c = solver.solve(problems).bounds / np.sqrt(2)
        bounds: bl.Array = c[:, None] + c
        return bounds
