import os
import shutil
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest
from bisimlqr_numba import NumbaPolicyGradient

import bisimlqr as bl
from bisimlqr.testing import (
    check_backend,
    check_bisim_solver,
    check_lyapunov_solver,
    check_optimizer,
)

SOLVER = bl.ClosedFormSdp(backend="numba")


def test_conformance():
    check_backend("numba")
    check_bisim_solver(SOLVER)
    check_lyapunov_solver("numba")
    check_optimizer(NumbaPolicyGradient(stride=10), restricted=True)


@pytest.mark.parametrize(("n_states", "n_tasks"), [(1, 2), (3, 7), (6, 3), (7, 2)])
def test_values_agree_with_clarabel(n_states, n_tasks):
    rng = np.random.default_rng(n_states)
    A = rng.standard_normal((n_states, n_states)) / n_states**0.5
    B = rng.standard_normal((n_states, 2))
    tasks = [bl.Task(A + 0.02 * rng.standard_normal(A.shape), B, 1, 1) for _ in range(n_tasks)]
    ours = bl.analyze(tasks, measures=bl.Bisimulation(solver=SOLVER), lyapunov="numba")
    theirs = bl.analyze(
        tasks, measures=bl.Bisimulation(solver=bl.ClosedFormSdp(backend="clarabel"))
    )
    np.testing.assert_allclose(ours.costs, theirs.costs, rtol=1e-8)
    np.testing.assert_allclose(
        *(one.heterogeneity["bisimulation"].pairwise for one in (ours, theirs)), rtol=2e-4
    )
    assert bl.verify(ours)


def test_an_answer_does_not_depend_on_its_neighbours():
    tasks = bl.sample("unicycle", 20, rng=0)
    point = bl.evaluate(tasks, bl.optimize(tasks).gain)
    problems = bl.BisimProblems(point.F, point.E, tasks.sigma0)
    together = SOLVER.propose(problems).matrices
    np.testing.assert_allclose(SOLVER.propose(problems[3:4]).matrices[0], together[3], rtol=1e-6)


def with_every_extra():
    """More tasks than lanes, with outputs, a mask, cross terms and importances."""
    rng = np.random.default_rng(0)
    tasks = (
        attrs.evolve(
            bl.Task(0.2 * rng.standard_normal((3, 3)), rng.standard_normal((3, 2)), [1, 2, 3], 1),
            C=rng.standard_normal((2, 3)),
            N=0.2 * rng.uniform(size=(3, 2)),
            importance=k,
        )
        for k in range(19)
    )
    return bl.TaskSet(tasks).masked([[1, 0], [1, 1]]), np.zeros((2, 2))


def pendulums():
    tasks = bl.sample("pendulum", 6, rng=0)
    return tasks, bl.stabilize(tasks)


@pytest.mark.parametrize("fleet", [pendulums, with_every_extra])
def test_a_stride_is_so_many_steps_of_policy_gradient(fleet):
    tasks, start = fleet()
    plain = bl.PolicyGradient(step_size=1e-3, max_steps=60, tolerance=0)
    strides = NumbaPolicyGradient(step_size=1e-3, stride=20, max_steps=3, tolerance=0)
    expected, found = (bl.optimize(tasks, one, initial_gain=start) for one in (plain, strides))
    np.testing.assert_allclose(found.gains - start, expected.gains[::20] - start, rtol=1e-8)


def test_a_stride_ends_at_the_first_unstable_gain():
    start = bl.evaluate([bl.Task(a, 1, 7, 7) for a in (0.4, 0.6)], 0.2)
    plain = bl.PolicyGradient(step_size=0.1).steps(start)
    expected = next(point for point in plain if not point.stable)
    found = next(NumbaPolicyGradient(step_size=0.1).steps(start))
    np.testing.assert_allclose(found.gain, expected.gain, rtol=1e-9)


@pytest.mark.parametrize("option", [{"stride": 0}, {"stride": 2.5}, {"step_size": -1}])
def test_bad_options(option):
    with pytest.raises(bl.InvalidOptionError, match=next(iter(option))):
        NumbaPolicyGradient(**option)


def test_without_a_folder_to_cache_in(tmp_path):
    package = Path(sys.modules["bisimlqr_numba"].__file__).parent
    copy = shutil.copytree(package, tmp_path / package.name, ignore=lambda *_: ["__pycache__"])
    (blocked := copy / "__pycache__").touch()  # nobody can make a folder where a file is
    env = os.environ | {key: str(blocked) for key in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    code = (
        "import bisimlqr as bl, bisimlqr_numba as nb;"
        "print(*bl.evaluate([bl.Task(0.5, 1, 3, 1)], 0, lyapunov=nb.NumbaLyapunov()).costs)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert float(done.stdout) == pytest.approx(4)
    assert done.stderr.count("Set NUMBA_CACHE_DIR") == 1


def test_policy_gradient_heeds_noise_on_the_sensors():
    tasks = bl.TaskSet([bl.Task(0.9, 1, 1, 1, noise=2)])
    ours = bl.optimize(tasks, bl.create(bl.Optimizer, "numba"), initial_gain=0.1).gain
    assert ours == pytest.approx(bl.optimize(tasks).gain, rel=1e-4)
