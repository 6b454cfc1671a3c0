"""One LQR gain for a fleet of linear plants, with certified bounds on what each plant loses.

The public API is what this module exports, with `bisimlqr.report` and `bisimlqr.testing`.
"""

import importlib
import types
import typing

from bisimlqr._support.arrays import Array as Array
from bisimlqr._support.version import __version__ as __version__
from bisimlqr.analysis.analyze import analyze as analyze
from bisimlqr.analysis.assessment import Assessment as Assessment, assess as assess
from bisimlqr.analysis.assumptions import (
    Assumptions as Assumptions,
    Condition as Condition,
    Verdict as Verdict,
    check_assumptions as check_assumptions,
)
from bisimlqr.analysis.bounds import Bounds as Bounds
from bisimlqr.analysis.result import Analysis as Analysis
from bisimlqr.analysis.tracking import track as track
from bisimlqr.analysis.verification import Verification as Verification
from bisimlqr.bisim.backends.base import Backend as Backend
from bisimlqr.bisim.base import BisimSolver as BisimSolver
from bisimlqr.bisim.centring import CentredSdps as CentredSdps
from bisimlqr.bisim.certificates import (
    Certificate as Certificate,
    LmiCertificate as LmiCertificate,
    LmiCertificates as LmiCertificates,
)
from bisimlqr.bisim.closed_form_sdp import ClosedFormSdp as ClosedFormSdp
from bisimlqr.bisim.direct_socp import DirectSocp as DirectSocp
from bisimlqr.bisim.envelope import EnvelopeCertificate as EnvelopeCertificate
from bisimlqr.bisim.joint_sdp import JointSdp as JointSdp
from bisimlqr.bisim.problems import BisimProblems as BisimProblems, Candidates as Candidates
from bisimlqr.controller.controller import Controller as Controller
from bisimlqr.errors import (
    BisimLQRError as BisimLQRError,
    BisimLQRWarning as BisimLQRWarning,
    FileFormatError as FileFormatError,
    InvalidOptionError as InvalidOptionError,
    InvalidTaskError as InvalidTaskError,
    MissingExtraError as MissingExtraError,
    PluginError as PluginError,
    SolverError as SolverError,
    StabilizationError as StabilizationError,
    UnstableGainError as UnstableGainError,
)
from bisimlqr.files.fleets.logs import fit as fit
from bisimlqr.files.fleets.task_files import load as load, load_model as load_model, save as save
from bisimlqr.files.results.analyses import (
    load_analysis as load_analysis,
    save_analysis as save_analysis,
)
from bisimlqr.files.results.exports import save_gain as save_gain
from bisimlqr.files.results.gains import load_controller as load_controller, load_gain as load_gain
from bisimlqr.files.results.partitions import (
    load_partition as load_partition,
    save_partition as save_partition,
)
from bisimlqr.files.results.proofs import load_proof as load_proof, save_proof as save_proof
from bisimlqr.grouping.groups import Partition as Partition
from bisimlqr.grouping.partition import partition as partition, partition_path as partition_path
from bisimlqr.grouping.validation import Validation as Validation, validate as validate
from bisimlqr.identification.fit import Fit as Fit
from bisimlqr.lqr.curvature import hessian_products as hessian_products
from bisimlqr.lqr.evaluation import (
    Evaluation as Evaluation,
    evaluate as evaluate,
    evaluate_each as evaluate_each,
)
from bisimlqr.lyapunov.auto import AutoLyapunov as AutoLyapunov
from bisimlqr.lyapunov.base import LyapunovSolver as LyapunovSolver
from bisimlqr.lyapunov.doubling import DoublingLyapunov as DoublingLyapunov
from bisimlqr.lyapunov.kronecker import KroneckerLyapunov as KroneckerLyapunov
from bisimlqr.lyapunov.schur import SchurLyapunov as SchurLyapunov
from bisimlqr.measures.base import (
    Heterogeneity as Heterogeneity,
    HeterogeneityMeasure as HeterogeneityMeasure,
)
from bisimlqr.measures.baseline import Baseline as Baseline
from bisimlqr.measures.bisimulation import Bisimulation as Bisimulation
from bisimlqr.measures.envelope import Envelope as Envelope
from bisimlqr.measures.exact import Exact as Exact
from bisimlqr.measures.heterogeneity import heterogeneity as heterogeneity
from bisimlqr.models.base import TaskModel as TaskModel
from bisimlqr.models.between import between as between
from bisimlqr.models.equation_model import EquationModel as EquationModel
from bisimlqr.models.formula_model import FormulaModel as FormulaModel
from bisimlqr.models.pendulum import Pendulum as Pendulum
from bisimlqr.models.sampling import sample as sample
from bisimlqr.models.unicycle import Unicycle as Unicycle
from bisimlqr.optimizers.base import (
    Optimizer as Optimizer,
    Status as Status,
    Steps as Steps,
    Trajectory as Trajectory,
)
from bisimlqr.optimizers.minimax import Minimax as Minimax
from bisimlqr.optimizers.newton import Newton as Newton
from bisimlqr.optimizers.optimize import optimize as optimize
from bisimlqr.optimizers.policy_gradient import PolicyGradient as PolicyGradient
from bisimlqr.optimizers.stabilization import stabilize as stabilize
from bisimlqr.plants.task import Task as Task
from bisimlqr.proofs.proof import RangeProof as RangeProof
from bisimlqr.proofs.prove import prove as prove
from bisimlqr.registry import available as available, create as create, register as register
from bisimlqr.requirements.base import Requirement as Requirement
from bisimlqr.responses.simulation import closed_loop as closed_loop, simulate as simulate
from bisimlqr.structure.schedule import Schedule as Schedule
from bisimlqr.tasks.task_set import TaskSet as TaskSet
from bisimlqr.verification import verify as verify

if typing.TYPE_CHECKING:
    from bisimlqr import report as report, testing as testing
else:  # to a type checker, "X as X" says the same
    __all__ = sorted(
        name
        for name, value in globals().items()
        if (name[0] != "_" or name == "__version__") and not isinstance(value, types.ModuleType)
    )


def __getattr__(name: str) -> types.ModuleType:
    """Import `report` and `testing` on first use: they load Matplotlib and Hypothesis."""
    if name in ("report", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
