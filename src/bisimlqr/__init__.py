"""One LQR gain for a fleet of linear plants, with certified bounds on what each plant loses.

The public API is what this module exports, with `bisimlqr.report` and `bisimlqr.testing`.
"""

from bisimlqr._version import __version__
from bisimlqr.errors import (
    BisimLQRError,
    BisimLQRWarning,
    FileFormatError,
    InvalidOptionError,
    InvalidTaskError,
    MissingExtraError,
    PluginError,
    SolverError,
    StabilizationError,
    UnstableGainError,
)
from bisimlqr.lqr.evaluation import Evaluation, evaluate
from bisimlqr.lyapunov.auto import AutoLyapunov
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.lyapunov.doubling import DoublingLyapunov
from bisimlqr.lyapunov.kronecker import KroneckerLyapunov
from bisimlqr.lyapunov.schur import SchurLyapunov
from bisimlqr.optimizers.base import Optimizer, Status, Steps, Trajectory
from bisimlqr.optimizers.newton import Newton
from bisimlqr.optimizers.optimize import optimize
from bisimlqr.optimizers.policy_gradient import PolicyGradient
from bisimlqr.optimizers.stabilization import stabilize
from bisimlqr.registry import available, create, register
from bisimlqr.tasks.base import TaskModel
from bisimlqr.tasks.pendulum import Pendulum
from bisimlqr.tasks.sampling import sample
from bisimlqr.tasks.task import Task
from bisimlqr.tasks.task_set import TaskSet
from bisimlqr.tasks.unicycle import Unicycle

__all__ = [
    "AutoLyapunov",
    "BisimLQRError",
    "BisimLQRWarning",
    "DoublingLyapunov",
    "Evaluation",
    "FileFormatError",
    "InvalidOptionError",
    "InvalidTaskError",
    "KroneckerLyapunov",
    "LyapunovSolver",
    "MissingExtraError",
    "Newton",
    "Optimizer",
    "Pendulum",
    "PluginError",
    "PolicyGradient",
    "SchurLyapunov",
    "SolverError",
    "StabilizationError",
    "Status",
    "Steps",
    "Task",
    "TaskModel",
    "TaskSet",
    "Trajectory",
    "Unicycle",
    "UnstableGainError",
    "__version__",
    "available",
    "create",
    "evaluate",
    "optimize",
    "register",
    "sample",
    "stabilize",
]
