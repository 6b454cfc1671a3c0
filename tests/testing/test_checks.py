"""Built-ins and other honest implementations pass, and all checks share their manners."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.linalg
from hypothesis import settings

import bisimlqr as bl
from bisimlqr import testing

CHECKS = {
    bl.Backend: testing.check_backend,
    bl.TaskModel: testing.check_task_model,
    bl.LyapunovSolver: testing.check_lyapunov_solver,
    bl.BisimSolver: testing.check_bisim_solver,
    bl.HeterogeneityMeasure: testing.check_measure,
    bl.Optimizer: testing.check_optimizer,
}
REGISTERED = [
    pytest.param(check, name, id=name)
    for interface, check in CHECKS.items()
    for name in bl.available(interface)
    if name != "mosek"  # which needs a licence
]


@pytest.mark.sweep
@pytest.mark.parametrize(("check", "name"), REGISTERED)
def test_every_registered_implementation_conforms(check, name):
    check(name)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("name", bl.available(bl.Optimizer))
def test_every_optimizer_conforms_on_restricted_fleets(name):
    testing.check_optimizer(name, restricted=True)


@pytest.mark.sweep
@pytest.mark.parametrize("name", bl.available(bl.HeterogeneityMeasure))
def test_every_measure_conforms_on_restricted_fleets(name):
    testing.check_measure(name, restricted=True)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "solver", [bl.ClosedFormSdp(backend="clarabel"), bl.DirectSocp(backend="scs")]
)
def test_other_backends_conform(solver):
    testing.check_bisim_solver(solver)


class Doubled(bl.HeterogeneityMeasure):
    def __init__(self):
        self.calls = []

    def pairwise(self, evaluation):
        self.calls.append(evaluation.gain.tolist())
        return 2 * bl.Exact().pairwise(evaluation)


class Separable(bl.HeterogeneityMeasure):
    def pairwise(self, evaluation):
        problems = bl.BisimProblems(evaluation.F, evaluation.E, evaluation.tasks.sigma0)
        c = bl.create(bl.BisimSolver, "closed-form-sdp").solve(problems).bounds / np.sqrt(2)
        return c[:, None] + c


class PlainScipy(bl.LyapunovSolver):
    def solve_stack(self, F, W):
        return np.array(list(map(scipy.linalg.solve_discrete_lyapunov, F, W)))


class Slicot(bl.LyapunovSolver):
    def solve_stack(self, F, W):
        sb03md57 = pytest.importorskip("slycot").sb03md57
        answers = [sb03md57(f.T.copy(), C=-w, dico="D")[2:4] for f, w in zip(F, W, strict=True)]
        return np.array([X / scale for X, scale in answers])


class HalfRate(bl.BisimSolver):
    """No optimisation at all: one Lyapunov equation, one problem at a time."""

    def chunk_size(self, size):
        return 1

    def propose(self, problems):
        (F,), (rate,) = problems.F, problems.max_rates / 2
        M = scipy.linalg.solve_discrete_lyapunov(F.T / np.sqrt(1 - rate), np.eye(len(F)))
        return bl.Candidates([M], [rate])


class Momentum(bl.Optimizer):
    def steps(self, start):
        point, velocity = start, 0
        while np.linalg.norm(gradient := point.gradients.mean(axis=0)) > 1e-6:
            velocity = 0.9 * velocity - 0.01 * gradient
            point = point.at(point.gain + velocity)
            yield point


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("check", "implementation"),
    [
        (testing.check_measure, Doubled()),
        (testing.check_measure, Separable()),
        (testing.check_lyapunov_solver, PlainScipy()),
        (testing.check_lyapunov_solver, Slicot()),
        (testing.check_bisim_solver, HalfRate()),
        (testing.check_bisim_solver, bl.ClosedFormSdp(max_iterations=2)),
        (testing.check_optimizer, Momentum()),
        (testing.check_optimizer, bl.PolicyGradient(step_size=1e-4)),
        (testing.check_optimizer, bl.PolicyGradient(step_size=0.1, max_steps=20)),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_honest_implementations_conform(check, implementation):
    check(implementation)


def test_a_class_defined_in_a_test_conforms_but_not_what_it_cannot_pickle():
    class Local(Doubled):
        pass

    measure = Local()
    testing.check_measure(measure, max_examples=2)
    for baggage in threading.Lock(), lambda: None:
        measure.baggage = baggage
        with pytest.raises(AssertionError, match="'Local' must survive pickling"):
            testing.check_measure(measure)


def test_the_pickled_copy_is_checked_too():
    class Forgetful(bl.HeterogeneityMeasure):
        factor = 0

        def __getstate__(self):
            return {}

        def pairwise(self, evaluation):
            return self.factor * bl.Exact().pairwise(evaluation)

    measure = Forgetful()
    measure.factor = 2
    with pytest.raises(AssertionError, match="at least the gradient gap"):
        testing.check_measure(measure)


def gains_seen(**options):
    measure = Doubled()
    testing.check_measure(measure, **options)
    return measure.calls


@pytest.mark.slow
def test_every_run_tries_the_same_examples():
    assert gains_seen(max_examples=6) == gains_seen(max_examples=6)


@pytest.mark.slow
def test_the_number_of_examples_follows_the_argument_or_else_the_profile(monkeypatch):
    # Beyond the six fixed fleets, the measure itself sees every other example and a copy the rest.
    assert len(gains_seen(max_examples=6)) == 6 + 3
    for profile, expected in (1, 40), (200, 80):
        chosen = settings(max_examples=profile)
        monkeypatch.setattr("bisimlqr.testing.trial.settings", lambda chosen=chosen: chosen)
        assert len(gains_seen()) == 6 + expected / 2


@pytest.mark.parametrize("check", CHECKS.values())
def test_a_wrong_argument_is_not_a_verdict(check):
    with pytest.raises(bl.InvalidOptionError, match="called 'nonesuch'"):
        check("nonesuch")


def test_a_check_cannot_be_emptied():
    with pytest.raises(bl.InvalidOptionError, match="max_examples"):
        testing.check_measure("exact", max_examples=0)


def errors_of(code, *flags):
    run = subprocess.run([sys.executable, *flags, "-c", code], capture_output=True, text=True)
    return run.stderr


@pytest.mark.slow
def test_checks_fail_under_python_o_and_show_the_example():
    error = errors_of(
        "import bisimlqr as bl, bisimlqr.testing as t; "
        "t.check_measure(bl.Baseline(as_published=True))",
        "-O",
    )
    assert "AssertionError: 'baseline' must be at least the gradient gap: it gives 0.75 " in error
    assert "R = [[[1.0]], [[2.0]]]" in error


def test_without_hypothesis_the_import_names_the_extra():
    error = errors_of("import sys; sys.modules['hypothesis'] = None; import bisimlqr.testing")
    assert "MissingExtraError: bisimlqr.testing needs Hypothesis" in error
    assert "bisimlqr[testing]" in error
