"""One LQR gain for a fleet of linear plants, with certified bounds on what each plant loses.

The public API is what this module exports, with `bisimlqr.report` and `bisimlqr.testing`.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from bisimlqr._support.arrays import Array
from bisimlqr._support.version import __version__
from bisimlqr.analysis.analyze import analyze
from bisimlqr.analysis.assessment import Assessment, assess
from bisimlqr.analysis.assumptions import Assumptions, Condition, Verdict, check_assumptions
from bisimlqr.analysis.bounds import Bounds
from bisimlqr.analysis.result import Analysis
from bisimlqr.analysis.tracking import track
from bisimlqr.analysis.verification import Verification
from bisimlqr.bisim.backends.base import Backend
from bisimlqr.bisim.base import BisimSolver
from bisimlqr.bisim.centring import CentredSdps
from bisimlqr.bisim.certificates import Certificate, LmiCertificate, LmiCertificates
from bisimlqr.bisim.closed_form_sdp import ClosedFormSdp
from bisimlqr.bisim.direct_socp import DirectSocp
from bisimlqr.bisim.envelope import EnvelopeCertificate
from bisimlqr.bisim.joint_sdp import JointSdp
from bisimlqr.bisim.problems import BisimProblems, Candidates
from bisimlqr.controller.controller import Controller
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
from bisimlqr.files.fleets.task_files import load, load_model, save
from bisimlqr.files.results.analyses import load_analysis, save_analysis
from bisimlqr.files.results.exports import save_gain
from bisimlqr.files.results.gains import load_controller, load_gain
from bisimlqr.files.results.partitions import load_partition, save_partition
from bisimlqr.files.results.proofs import load_proof, save_proof
from bisimlqr.grouping.groups import Partition
from bisimlqr.grouping.partition import partition, partition_path
from bisimlqr.grouping.validation import Validation, validate
from bisimlqr.lqr.curvature import hessian_products
from bisimlqr.lqr.evaluation import Evaluation, evaluate, evaluate_each
from bisimlqr.lyapunov.auto import AutoLyapunov
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.lyapunov.doubling import DoublingLyapunov
from bisimlqr.lyapunov.kronecker import KroneckerLyapunov
from bisimlqr.lyapunov.schur import SchurLyapunov
from bisimlqr.measures.base import Heterogeneity, HeterogeneityMeasure
from bisimlqr.measures.baseline import Baseline
from bisimlqr.measures.bisimulation import Bisimulation
from bisimlqr.measures.envelope import Envelope
from bisimlqr.measures.exact import Exact
from bisimlqr.measures.heterogeneity import heterogeneity
from bisimlqr.models.base import TaskModel
from bisimlqr.models.between import between
from bisimlqr.models.formula_model import FormulaModel
from bisimlqr.models.pendulum import Pendulum
from bisimlqr.models.sampling import sample
from bisimlqr.models.unicycle import Unicycle
from bisimlqr.optimizers.base import Optimizer, Status, Steps, Trajectory
from bisimlqr.optimizers.minimax import Minimax
from bisimlqr.optimizers.newton import Newton
from bisimlqr.optimizers.optimize import optimize
from bisimlqr.optimizers.policy_gradient import PolicyGradient
from bisimlqr.optimizers.stabilization import stabilize
from bisimlqr.plants.task import Task
from bisimlqr.proofs.proof import RangeProof
from bisimlqr.proofs.prove import prove
from bisimlqr.registry import available, create, register
from bisimlqr.requirements.base import Requirement
from bisimlqr.responses.simulation import closed_loop, simulate
from bisimlqr.structure.schedule import Schedule
from bisimlqr.tasks.task_set import TaskSet
from bisimlqr.verification import verify

if TYPE_CHECKING:
    from bisimlqr import report as report
    from bisimlqr import testing as testing

__all__ = [
    "Analysis",
    "Array",
    "Assessment",
    "Assumptions",
    "AutoLyapunov",
    "Backend",
    "Baseline",
    "BisimLQRError",
    "BisimLQRWarning",
    "BisimProblems",
    "BisimSolver",
    "Bisimulation",
    "Bounds",
    "Candidates",
    "CentredSdps",
    "Certificate",
    "ClosedFormSdp",
    "Condition",
    "Controller",
    "DirectSocp",
    "DoublingLyapunov",
    "Envelope",
    "EnvelopeCertificate",
    "Evaluation",
    "Exact",
    "FileFormatError",
    "FormulaModel",
    "Heterogeneity",
    "HeterogeneityMeasure",
    "InvalidOptionError",
    "InvalidTaskError",
    "JointSdp",
    "KroneckerLyapunov",
    "LmiCertificate",
    "LmiCertificates",
    "LyapunovSolver",
    "Minimax",
    "MissingExtraError",
    "Newton",
    "Optimizer",
    "Partition",
    "Pendulum",
    "PluginError",
    "PolicyGradient",
    "RangeProof",
    "Requirement",
    "Schedule",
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
    "Validation",
    "Verdict",
    "Verification",
    "__version__",
    "analyze",
    "assess",
    "available",
    "between",
    "check_assumptions",
    "closed_loop",
    "create",
    "evaluate",
    "evaluate_each",
    "hessian_products",
    "heterogeneity",
    "load",
    "load_analysis",
    "load_controller",
    "load_gain",
    "load_model",
    "load_partition",
    "load_proof",
    "optimize",
    "partition",
    "partition_path",
    "prove",
    "register",
    "sample",
    "save",
    "save_analysis",
    "save_gain",
    "save_partition",
    "save_proof",
    "simulate",
    "stabilize",
    "track",
    "validate",
    "verify",
]


def __getattr__(name: str) -> ModuleType:
    """Import `report` and `testing` on first use: they load Matplotlib and Hypothesis."""
    if name in ("report", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
