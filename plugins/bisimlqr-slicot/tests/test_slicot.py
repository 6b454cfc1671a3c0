import pytest

import bisimlqr as bl
from bisimlqr.testing import check_lyapunov_solver


def test_conformance():
    check_lyapunov_solver("slicot")


def test_an_analysis_agrees_with_the_default_solver():
    tasks = bl.sample("unicycle", 4, rng=0)
    analysis = bl.analyze(tasks, lyapunov="slicot")
    assert analysis.lyapunov == "slicot"
    assert analysis.costs == pytest.approx(bl.analyze(tasks).costs)
    assert bl.verify(analysis)
