"""Hypothesis strategies, and a conformance check for each interface.

A check is one line of a test, as in ``def test_mine(): check_measure("mine")``. It tries the same
examples on every run, mild ones first, and raises an `AssertionError` that names the property that
failed, with the example as a note. A Hypothesis profile with more than the usual 100 examples
lengthens every check in proportion.

Every check also requires that the implementation can be pickled, since it must travel to workers,
and that it leaves its inputs unchanged.
"""

from bisimlqr._support.text import install_hint
from bisimlqr.errors import MissingExtraError

try:
    import hypothesis  # noqa: F401
except ImportError as error:
    raise MissingExtraError(
        f"bisimlqr.testing needs Hypothesis. {install_hint('testing')}"
    ) from error

from bisimlqr.testing.backends import check_backend
from bisimlqr.testing.bisim_solvers import check_bisim_solver
from bisimlqr.testing.lyapunov_solvers import check_lyapunov_solver
from bisimlqr.testing.measures import check_measure
from bisimlqr.testing.optimizers import check_optimizer
from bisimlqr.testing.requirements import check_requirement
from bisimlqr.testing.strategies import covariances, fleets, tasks
from bisimlqr.testing.task_models import check_task_model

__all__ = [
    "check_backend",
    "check_bisim_solver",
    "check_lyapunov_solver",
    "check_measure",
    "check_optimizer",
    "check_requirement",
    "check_task_model",
    "covariances",
    "fleets",
    "tasks",
]
