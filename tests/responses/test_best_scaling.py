"""Margins with several inputs, against SciPy's search for D over a dense sweep of frequencies."""

import attrs
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import bisimlqr as bl
from bisimlqr.cli import main
from bisimlqr.responses.behaviour import cut_loops
from bisimlqr.responses.margins import best_scaling, disk_ceilings
from bisimlqr.responses.peaks import peak_gains
from cases import DATA

FREQUENCIES = np.append(0, np.geomspace(1e-3, np.pi, 3000))


def loop(seed, n=4, m=2):
    """A random plant, and the gain of one that differs from it."""
    rng = np.random.default_rng(seed)
    A, B, R = rng.standard_normal((n, n)), rng.standard_normal((n, m)), np.geomspace(0.02, 1, m)
    K = bl.optimize([bl.Task.from_continuous(A, B, 1, R, dt=0.1)]).gain
    while True:
        task = bl.Task.from_continuous(
            A, B * (1 + 0.15 * rng.standard_normal((n, m))), 1, 1, dt=0.1
        )
        if bl.evaluate([task], K).stable:
            return task, K


def sensitivities(task, K):
    z, G = np.exp(1j * FREQUENCIES)[:, None, None], K @ task.C
    shifted = z * np.eye(task.n_states) - task.A + task.B @ G
    return np.eye(task.n_inputs) - G @ np.linalg.solve(shifted, task.B)


def least_peak(task, K, centre=0.5):
    """SLSQP on the least level above the sweep. Each pass adds the frequencies at its peaks."""
    T, x = sensitivities(task, K) - centre * np.eye(task.n_inputs), np.zeros(task.n_inputs)

    def logs(x, rows=slice(None)):
        D = np.exp(np.append(0, x[1:]))
        return np.log(np.linalg.norm(D[:, None] * T[rows] / D, 2, axis=(1, 2)))

    rows = np.arange(0, len(T), 50)
    for _ in range(4):
        x[0] = (heights := logs(x)).max()
        rows = np.union1d(rows, np.argsort(-heights)[:30])
        peaks = 1 + np.flatnonzero(np.diff(np.sign(np.diff(heights))) < 0)
        rows = np.union1d(rows, peaks)
        below = {"type": "ineq", "fun": lambda x, rows=rows: x[0] - logs(x, rows)}
        x = scipy.optimize.minimize(lambda x: x[0], x, constraints=below, tol=1e-12).x
    return np.exp(logs(x).max())


@pytest.mark.sweep
@pytest.mark.parametrize(("n", "m"), [(4, 2), (3, 3), (5, 4)])
@pytest.mark.parametrize("seed", range(4))
def test_the_margin_is_that_of_the_best_scaling(seed, n, m):
    task, K = loop(seed, n, m)
    [margin], truth = bl.assess([task], K).disk_margins, 1 / least_peak(task, K)
    [ceiling] = disk_ceilings(cut_loops(bl.evaluate([task], K)))
    assert (1 - 1e-5) * truth < margin < (1 + 1e-6) * truth
    assert margin < ceiling < (1 + 1e-3) * margin


@pytest.mark.parametrize("centre", [0, 1])
def test_the_peaks_of_the_sensitivity_and_of_its_complement(centre):
    task, K = loop(1)
    loops = cut_loops(bl.evaluate([task], K))
    sweep = np.linalg.norm(sensitivities(task, K) - centre * np.eye(2), 2, axis=(1, 2))
    peak = peak_gains(loops, centre)
    assert sweep.max() <= peak.heights[0] < (1 + 1e-5) * sweep.max()
    assert_allclose(peak.frequencies, FREQUENCIES[sweep.argmax()], rtol=1e-2)
    assert_allclose(best_scaling(loops, centre).peaks, least_peak(task, K, centre), rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_neither_weights_nor_the_units_of_inputs_matter(seed):
    (task, K), u = loop(seed, 4, 3), np.array([1e7, 1, 1e-6])
    tasks = [task, attrs.evolve(task, R=[1e6, 1, 1e-6])]
    margins = bl.assess(tasks, K).disk_margins
    other = bl.assess([attrs.evolve(task, B=task.B / u)], K * u[:, None]).disk_margins
    assert_allclose([margins[1], other[0]], margins[0], rtol=1e-6)


@pytest.mark.parametrize("coupling", [0, 1e-9, 1, 1e6])
@pytest.mark.parametrize("second", [0.3, 0.7])
def test_loops_coupled_one_way_have_the_margin_of_the_weaker(coupling, second):
    # No D is best here, but a limit is. The first loop has the peak ½ + 0.7/1.5, at z = −1.
    task = bl.Task([[1.2, coupling], [0, 0.5 + second]], np.eye(2), 1, 1)
    loops = cut_loops(bl.evaluate([task], K := np.diag([0.7, second])))
    truth = 1 / max(0.5 + 0.7 / 1.5, 0.7 / 0.5 - 0.5)
    assert_allclose(disk_ceilings(loops), truth, rtol=1e-6)
    assert (1 - 3e-6) * truth < bl.assess([task], K).disk_margins[0] <= truth


@pytest.mark.slow
def test_python_control_lets_the_scaling_vary_and_so_finds_no_less():
    control = pytest.importorskip("control", minversion="0.10.2")
    pytest.importorskip("slycot")
    for task, K in map(loop, range(3)):
        frequencies = np.append(1e-5, np.geomspace(1e-2, 0.9999 * np.pi, 400)) / task.dt
        theirs = control.disk_margins(control.ss(task.A, task.B, K, 0, task.dt), frequencies)[0]
        assert 0.9 * theirs < bl.assess([task], K).disk_margins[0] <= theirs


def test_gradients_against_finite_differences_also_where_peaks_tie():
    ties = 0
    for seed, m in (0, 2), (1, 2), (13, 2), (30, 2), (38, 2), (0, 3), (1, 3), (9, 3), (11, 3):
        task, K = loop(seed, 4, m)
        tasks = bl.TaskSet([task]).requiring(min_phase_margin=30)
        [requirement], point = tasks.requirements, bl.evaluate(tasks, K)
        values, _, gradients = requirement.evaluate(point)
        [margin] = bl.assess(tasks, K).disk_margins
        assert values.max() == pytest.approx(np.log(requirement.disk / margin), abs=3e-6)
        step = 1e-4 * np.random.default_rng(seed).standard_normal(K.shape)
        ahead, behind = (requirement.evaluate(point.at(K + k * step))[0].max() for k in (1, -1))
        gradient = gradients[values.argmax()]
        error = abs(np.vdot(gradient, step) - (ahead - behind) / 2)
        assert error < 2e-3 * np.linalg.norm(gradient) * np.linalg.norm(step)
        best = best_scaling(cut_loops(point))
        ties += np.ptp(best.frequencies[best.weights[..., 0] > 0.02]) > 0.05
    assert ties == 6


@pytest.mark.slow
def test_a_margin_designed_under_one_weight_stays_under_another(tmp_path):
    fleet, path = DATA / "tanks.toml", tmp_path / "gain.json"
    flags = "--R 100,0.01 --integrate h2 --measured h2,temp --min-phase-margin 55"
    assert main(["analyze", str(fleet), *flags.split(), "--save-gain", str(path)]) == 0
    found = bl.assess(bl.load(fleet), bl.load_controller(path))
    assert found.tasks.R[0, 0, 0] == 1
    assert 55 <= found.phase_margins.min() < 55.01
    peaks = [least_peak(task, bl.load_controller(path).gain) for task in found.tasks]
    assert_allclose(1 / found.disk_margins, peaks, rtol=2e-5)
