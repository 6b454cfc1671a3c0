import numpy as np
import pytest

import bisimlqr as bl

SIMILAR = [bl.Task(0.5, 1, 1, 1), bl.Task(0.505, 1, 1, 1.01)]


def descend(step_size, max_steps=300):
    optimizer = bl.PolicyGradient(step_size=step_size, max_steps=max_steps, tolerance=0)
    return bl.optimize(SIMILAR, optimizer, initial_gain=0.7)


def test_the_heterogeneity_condition_holds_with_envelope_and_fails_with_bisimulation():
    trajectory = descend(0.01)
    tight = bl.check_assumptions(SIMILAR, trajectory, "envelope", max_iterates=301)
    paper = bl.check_assumptions(SIMILAR, trajectory, "bisimulation")
    assert len(tight.iterates) == 301
    assert (paper.iterates[0], paper.iterates[-1]) == (0, 300)
    assert tight.step_size.verdict == "not violated on these iterates"
    assert tight.heterogeneity.verdict is bl.Verdict.NOT_VIOLATED
    assert paper.heterogeneity.verdict is bl.Verdict.VIOLATED
    assert (paper.heterogeneity.left >= 3 * paper.heterogeneity.right).all()
    assert "violated (at worst" in str(paper)


def test_the_step_condition_uses_the_second_derivative():
    def cost(k):
        return (1 + k**2) / (1 - (0.5 - k) ** 2)

    curvature = (cost(0.7001) - 2 * cost(0.7) + cost(0.6999)) / 1e-8
    condition = bl.check_assumptions(SIMILAR, descend(0.1, max_steps=0), "exact").step_size
    assert condition.right[0] == pytest.approx(1 / (4 * curvature), rel=1e-5)
    assert condition.left.tolist() == [0.1, 0.1]
    assert condition.verdict is bl.Verdict.VIOLATED


def test_newton_has_no_step_size():
    assumptions = bl.check_assumptions(SIMILAR, bl.optimize(SIMILAR), "exact")
    assert np.isnan(assumptions.step_size.left).all()
    assert "not applicable" in str(assumptions)
