"""The paper's experiments, and running them."""

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import attrs
import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.batches import chunks, join
from bisimlqr._support.parallel import Progress, map_pieces
from bisimlqr._support.text import quote
from bisimlqr.analysis.tracking import log_spaced
from bisimlqr.bisim.closed_form_sdp import ClosedFormSdp
from bisimlqr.enclosures.boxes import Ranges
from bisimlqr.errors import InvalidOptionError, StabilizationError
from bisimlqr.lqr.evaluation import at_each, evaluate
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.measures.baseline import Baseline
from bisimlqr.measures.bisimulation import Bisimulation
from bisimlqr.measures.envelope import Envelope
from bisimlqr.measures.exact import Exact
from bisimlqr.models.sampling import sample
from bisimlqr.optimizers.base import Optimizer, Status
from bisimlqr.optimizers.policy_gradient import PolicyGradient
from bisimlqr.optimizers.stabilization import stabilize
from bisimlqr.plants.stacks import replace_unchecked
from bisimlqr.registry import lookup, option_defaults, resolve
from bisimlqr.reproduction.lockstep import descend_together
from bisimlqr.tasks.task_set import TaskSet

MEASURES = {
    "baseline": Baseline(as_published=True),
    "bisimulation": Bisimulation(),
    "envelope": Envelope(),
    "exact": Exact(),
}
NO_GAIN = "no common gain"

_ITERATES = 30
_FLEETS_PER_PIECE = 50
_TOLERANCE = 1e-6  # the mean cost is then about this share above its least


@attrs.frozen
class Study:
    """Random fleets of one kind, each followed along fixed-step policy gradient."""

    title: str
    model: str
    n_tasks: int
    n_fleets: int
    step_size: float
    ranges: Ranges | None = None
    # The paper does not give its start. Ours is `stabilize`'s gain with R times this factor:
    # for similar tasks the plain one is so near the optimum that there is no descent to see.
    start_R_factor: float = 1.0


# The authors' notebooks draw the unicycles from about these ranges, not from the stated ones.
_CENTRE = {"speed": 1.2, "heading": 0.33, "q": 0.23, "r": 0.033}
_NEAR = {name: (value - 0.01, value + 0.01) for name, value in _CENTRE.items()}

STUDIES = {
    "pendulums": Study("Six pendulums", "pendulum", 6, 100, 0.01),
    "unicycles": Study("Six unicycles, stated ranges", "unicycle", 6, 10, 0.005, None, 4),
    "unicycle-pairs": Study("Two unicycles, stated ranges", "unicycle", 2, 75, 0.005, None, 4),
    "near-unicycles": Study("Six unicycles, nearly equal", "unicycle", 6, 10, 0.005, _NEAR, 4),
    "near-unicycle-pairs": Study("Two unicycles, nearly equal", "unicycle", 2, 75, 0.2, _NEAR, 4),
}


class Runs(NamedTuple):
    """One row per fleet. The figures are fleets × iterates × tasks, and NaN without a gain."""

    outcomes: Index  # indices into OUTCOMES
    steps: Index
    gaps: Array
    baseline: Array
    bisimulation: Array
    envelope: Array
    exact: Array


OUTCOMES = (Status.CONVERGED, Status.MAX_STEPS, Status.DESTABILIZED, NO_GAIN)


@attrs.frozen(eq=False)
class Result:
    """A study, the iterates at which its figures were taken, and those figures."""

    study: Study
    iterates: list[int]
    runs: Runs

    def count(self, outcome: str) -> int:
        return int((self.runs.outcomes == OUTCOMES.index(outcome)).sum())

    def finished(self, figure: str) -> Array:
        """A figure of the fleets that had a gain and kept it. Every statistic is over these."""
        return np.asarray(getattr(self.runs, figure)[self.runs.outcomes <= 1])


def run_studies(
    *,
    seed: int,
    max_steps: int,
    most_fleets: int | None = None,
    backend: str = "native",
    lyapunov: str = "auto",
    optimizer: str = "policy-gradient",
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> dict[str, Result]:
    """Run every study. Each fleet has a seed of its own, so the split does not matter."""
    iterates = log_spaced(max_steps + 1, _ITERATES)
    pieces = []
    for index, study in enumerate(STUDIES.values()):
        seeds = [(seed, index, k) for k in range(study.n_fleets)][:most_fleets]
        for part in chunks(len(seeds), _FLEETS_PER_PIECE):
            pieces.append((study, seeds[part], iterates))
    solvers = ClosedFormSdp(backend=backend), resolve(LyapunovSolver, lyapunov)
    runs = map_pieces(
        functools.partial(_run, *solvers, _find_compiled(optimizer)),
        pieces,
        total=len(pieces),
        stage="studies",
        executor=executor,
        progress=progress,
    )
    results = {}
    for key, study in STUDIES.items():
        own = [run for run, piece in zip(runs, pieces, strict=True) if piece[0] is study]
        results[key] = Result(study, iterates, join(own))
    return results


def _find_compiled(name: str) -> type[Optimizer] | None:
    """The optimiser of this name, unless it is the built-in one, which runs in lockstep."""
    if (kind := lookup(Optimizer, name)) is PolicyGradient:
        return None
    if not {"step_size", "stride"} <= option_defaults(kind).keys():
        raise InvalidOptionError(
            f"The paper's method is policy gradient, so {quote(name)} will not do. Use "
            "'policy-gradient', or a plugin that takes its steps and has the option stride."
        )
    return kind


def _run(
    solver: ClosedFormSdp,
    lyapunov: LyapunovSolver,
    compiled: type[Optimizer] | None,
    piece: tuple[Study, Sequence[tuple[int, ...]], list[int]],
) -> Runs:
    study, seeds, iterates = piece
    figures = np.full((1 + len(MEASURES), len(seeds), len(iterates), study.n_tasks), np.nan)
    outcomes = np.full(len(seeds), OUTCOMES.index(NO_GAIN))
    runs = Runs(outcomes, np.zeros_like(outcomes), *figures)

    fleets: dict[int, TaskSet] = {}
    starts = []
    for k, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        tasks = sample(study.model, study.n_tasks, rng=rng, ranges=study.ranges)
        try:
            starts.append(stabilize(replace_unchecked(tasks, R=study.start_R_factor * tasks.R)))
        except StabilizationError:
            continue
        fleets[k] = tasks

    optimizer = PolicyGradient(step_size=study.step_size, tolerance=_TOLERANCE)
    descents = descend_together(
        list(fleets.values()), starts, optimizer, iterates, lyapunov, compiled
    )
    for (k, tasks), (gains, steps, status) in zip(fleets.items(), descents, strict=True):
        runs.outcomes[k], runs.steps[k] = OUTCOMES.index(status), steps
        evaluations = at_each(evaluate(tasks, gains[0], lyapunov=lyapunov), np.array(gains))
        held = np.arange(len(iterates)).clip(max=len(gains) - 1)  # a run that ended stays put
        runs.gaps[k] = np.array([evaluation.gaps for evaluation in evaluations])[held]
        for name, measure in (MEASURES | {"bisimulation": Bisimulation(solver=solver)}).items():
            # b̄ is one number for the fleet, and the paper compares it with bᵢ as it stands.
            values = [
                result.pairwise.max(axis=1) if name == "baseline" else result.per_task
                for result in measure.measure(evaluations)
            ]
            getattr(runs, name)[k] = np.array(values)[held]
    return runs
