"""Sampled transfer functions with poles near 1, where a small residual proves nothing."""

import attrs
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from properties.hard import companion_fleet
from properties.oracles import cost, gap, lyapunov, precise, radius, rounded

import bisimlqr as bl
from bisimlqr._support.compensated import sum_of_products
from bisimlqr.analysis.bounds import Allowances, gap_bounds
from bisimlqr.bisim.responses import Responses
from bisimlqr.cli import main
from cases import DATA


class Unchecked(bl.LyapunovSolver):
    """A plugin that returns whatever the Kronecker system gives."""

    def solve_stack(self, F, W):
        systems = np.array([np.eye(f.size) - np.kron(f, f) for f in F])
        X = [scipy.linalg.lstsq(S, w.ravel(), cond=0)[0] for S, w in zip(systems, W, strict=True)]
        return np.reshape(X, W.shape)


class Negative(bl.LyapunovSolver):
    def solve_stack(self, F, W):
        return -bl.AutoLyapunov().solve_stack(F, W)


each_solver = pytest.mark.parametrize("solver", [*bl.available(bl.LyapunovSolver), Unchecked()])


def butterworth():
    return bl.load_model(DATA / "butter5.toml").task({"g": 1.0})


@each_solver
def test_a_given_gain(solver):
    tasks = bl.load(DATA / "companion_fleet.json")
    analysis = bl.analyze(tasks, gain=np.zeros(4), lyapunov=solver, measures="exact")
    gaps = [65854445144.06, 65216158397.31, 64584500445.67]  # in 600 bits
    assert_allclose(analysis.gaps, gaps, rtol=1e-6)
    assert (analysis.bounds["exact"].weighted >= gaps).all()


def test_a_designed_gain(tmp_path):
    tasks = bl.load(DATA / "companion_designed.json")
    analysis = bl.analyze(tasks)
    gaps = [gap(task, analysis.gain) for task in tasks]
    assert_allclose(analysis.gaps, gaps, rtol=1e-3)  # which is 1e-11 of the cost
    assert all((bounds.weighted >= gaps).all() for bounds in analysis.bounds.values())
    bl.save_analysis(analysis, tmp_path / "saved.json")
    assert bl.verify(bl.load_analysis(tmp_path / "saved.json"))


@each_solver
def test_a_solver_alone(solver):
    solver = bl.create(bl.LyapunovSolver, solver) if isinstance(solver, str) else solver
    for F in butterworth().A, butterworth().A.T:
        truth = rounded(lyapunov(precise(F), precise(np.eye(5))))
        assert_allclose(solver.solve(F, np.eye(5)), truth, rtol=1e-7)


def test_a_stable_filter_is_never_called_unstable():
    task, K = butterworth(), np.zeros((1, 5))
    found = bl.assess([task], K)
    assert found.stable.all()
    assert found.radii[0] == pytest.approx(radius(task.A), abs=1e-12)
    assert bl.evaluate([task], K).costs[0] == pytest.approx(cost(task, K), rel=1e-9)
    assert bl.prove(bl.load_model(DATA / "butter5.toml"), K, max_boxes=8).verdict != "refuted"


def test_poles_that_lapack_puts_on_the_wrong_side_of_the_circle():
    rng, fooled = np.random.default_rng(0), set()
    for _ in range(80):
        A = scipy.linalg.companion(np.poly(1 - rng.uniform(0.001, 0.005, 6)))
        truth, found = radius(A), bl.assess([bl.Task(A, np.eye(6)[0], 1, 1)], np.zeros(6))
        assert found.stable[0] == (truth < 1)
        assert abs(found.poles).max() == pytest.approx(truth, abs=1e-7)
        if truth != 1 and (abs(np.linalg.eigvals(A)).max() < 1) != (truth < 1):
            fooled.add(truth < 1)
    assert fooled == {True, False}


def test_verify_rejects_a_false_bound_and_a_false_refutation_that_were_saved(capsys):
    failures = bl.verify(bl.load_analysis(DATA / "false_bound_analysis.json")).failures
    assert "The weighted bound from 'exact' of 'task 2' is below the gap." in failures
    assert main(["verify", str(DATA / "false_refutation.json")]) == 1
    assert "The verdict does not fit" in capsys.readouterr().out


def test_verify_accepts_a_saved_analysis_that_was_only_less_accurate():
    assert bl.verify(bl.load_analysis(DATA / "companion_analysis.json"))


@pytest.mark.parametrize("spread", [0, 6])
@pytest.mark.parametrize("seed", [24, 37, 62, 68])
def test_the_envelope_follows_the_outputs_in_any_units(seed, spread):
    rng = np.random.default_rng(seed)
    A = companion_fleet(rng)[0].A[0]
    units = 10 ** rng.uniform(-spread, spread, len(A))
    F = np.array([A, np.diag(rng.uniform(0.9, 1, len(A)))]) * units[:, None] / units
    E, start = rng.standard_normal((2, 2, len(A))) / units, np.diag(units**2)
    Y = Responses.of(F, E, np.array([start, start]), 1024).Y.reshape(*E.shape, -1)
    for loop, output, found in zip(map(precise, F), map(precise, E), Y, strict=True):
        X, truth = precise(start), []
        for _ in range(1024):
            truth.append(rounded(output * X) / units)
            X = (loop * X * loop.transpose()).mid()
        error = np.moveaxis(found, -1, 0) / units - truth
        assert abs(error).max() < 1e-6 * np.abs(truth).max()


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [24, 37, 59, 66])
def test_a_saved_envelope_verifies(seed, tmp_path):
    tasks, K = companion_fleet(np.random.default_rng(seed))
    bl.save_analysis(bl.analyze(tasks, gain=K, measures="envelope"), tmp_path / "saved.json")
    assert bl.verify(bl.load_analysis(tmp_path / "saved.json"))


def test_an_envelope_that_is_too_small_is_rejected_however_badly_the_loop_rounds():
    tasks, K = companion_fleet(np.random.default_rng(24))
    V = bl.heterogeneity(tasks, K, "envelope").certificate(0, 1)
    assert V.verify()
    assert not attrs.evolve(V, bound=0.98 * V.bound, proved=None).verify()


def test_verify_has_no_endless_slack_where_the_data_leave_no_digit():
    tasks, K = companion_fleet(np.random.default_rng(0))
    analysis = bl.analyze(tasks, gain=K)
    assert any("moves the cost" in note and "all of its size" in note for note in analysis.notes)
    assert bl.verify(analysis)
    assert not bl.verify(attrs.evolve(analysis, costs=1.05 * analysis.costs))
    assert not bl.verify(attrs.evolve(analysis, bounds={"exact": bl.Bounds(*np.zeros((4, 2)))}))


def test_a_cost_that_cannot_be_computed_is_not_instability():
    A = 0.5 * np.eye(5) + 1e40 * np.eye(5, k=1)  # whose cost is beyond the largest double
    tasks, K = [bl.Task(A, np.eye(5)[0], 1, 1)], np.zeros(5)
    assert bl.assess(tasks, K).stable.all()
    with pytest.raises(bl.SolverError, match=r"stabilises 'task 1' .* could not be computed"):
        bl.heterogeneity(tasks, K)
    with pytest.raises(bl.SolverError, match="double precision"):
        bl.AutoLyapunov().solve(A, np.eye(5))


def test_a_step_to_a_cost_that_overflows_is_not_called_destabilising():
    class Leap(bl.Optimizer):
        def steps(self, start):
            yield start.at(1e45 * np.eye(5, k=1))

    tasks = [bl.Task(0.5 * np.eye(5), np.eye(5), 1, 1)]
    with pytest.raises(bl.SolverError, match="could not be computed"):
        bl.optimize(tasks, Leap(), initial_gain=np.zeros((5, 5)))


def test_a_plugins_wrong_answer_is_never_used():
    assert_allclose(Negative().solve(0.5 * np.eye(2), np.eye(2)), 4 / 3 * np.eye(2))
    assert bl.evaluate([bl.Task(0.5, 1, 1, 1)], 0, lyapunov=Negative()).costs == pytest.approx(
        4 / 3
    )


def test_a_value_below_the_gap_is_not_given_as_a_bound():
    point = bl.evaluate([bl.Task(a, 1, 1, 1) for a in (0.2, 0.9)], 0.4)
    nothing = bl.Heterogeneity("lost", {}, np.zeros((2, 2)))
    bounds = gap_bounds(point, nothing, 0 * point.gradients, Allowances(*np.zeros((3, 2))))
    assert np.isinf(attrs.astuple(bounds)).all()


def test_sums_of_products_keep_what_cancels():
    X, Y = np.random.default_rng(0).standard_normal((2, 3, 5))
    left = sum_of_products((X, Y[:2].T), (-np.eye(3), X @ Y[:2].T))
    assert left.any()
    assert_allclose(left, rounded(precise(X) * precise(Y[:2].T) - precise(X @ Y[:2].T)), atol=1e-29)


@pytest.mark.parametrize("steps", [2, 7, 25, 60])
def test_the_poles_of_a_delay_are_at_zero_and_well_damped(steps):
    plain = bl.load(DATA / "delay_damping.toml")
    fast = bl.TaskSet([bl.Task(np.diag([0.9, 0.05]), [1, 1], 1, 10)])  # a pole among the scattered
    for tasks in plain, fast:
        without = bl.assess(tasks, bl.optimize(tasks).gain).poles[0]
        found = bl.assess(tasks.with_delay(steps), bl.optimize(tasks.with_delay(steps)).gain)
        assert_allclose(np.sort(found.poles[0]), [0] * steps + sorted(without.real), atol=1e-7)
        assert found.damping[0] == 1


def test_small_poles_that_are_no_zeros_stay():
    poles = 0.3 * np.exp(2j * np.pi * np.arange(8) / 8)
    task = bl.Task(scipy.linalg.companion(np.poly(poles).real), np.eye(8)[0], 1, 1)
    assert_allclose(abs(bl.assess([task], np.zeros(8)).poles), 0.3)
