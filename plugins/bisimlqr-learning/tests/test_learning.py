import runpy
from pathlib import Path

import attrs
import numpy as np
import pytest
from bisimlqr_learning import Maml, ZerothOrder

import bisimlqr as bl
from bisimlqr.testing import check_optimizer

FLEET = bl.TaskSet(
    bl.Task([[a, 0.3], [-0.2, 0.6]], [[1, 0], [0.3, b]], [1, 2], 1, sigma0=[1, 3], importance=a)
    for a, b in [(0.5, 1), (0.8, 0.6), (0.2, 0.8)]
)
RESTRICTED = bl.TaskSet(
    attrs.evolve(task, C=[[1, 1], [0, 2]], N=0.3 * np.eye(2)) for task in FLEET
).masked([[1, 0], [1, 1]])
each_fleet = pytest.mark.parametrize("tasks", [FLEET, RESTRICTED], ids=["plain", "restricted"])


@pytest.mark.parametrize("name", ["maml", "zeroth-order"])
def test_conformance(name):
    check_optimizer(name, restricted=True)


@each_fleet
def test_the_meta_gradient_against_finite_differences(tasks):
    maml, point = Maml(inner_step=0.005), bl.evaluate(tasks, [[0.1, 0], [0.05, 0.1]])
    moves = 1e-6 * np.eye(4).reshape(4, 2, 2)
    slopes = [
        maml.objective_at(point.at(point.gain + U)) - maml.objective_at(point.at(point.gain - U))
        for U in moves
    ]
    np.testing.assert_allclose(
        maml.meta_gradient(point).ravel(), np.divide(slopes, 2e-6), rtol=1e-6
    )
    assert not np.allclose(maml.meta_gradient(point), point.mean_gradient, rtol=0.05)


def test_the_meta_gain_adapts_better_than_the_mean_cost_gain():
    maml = Maml(inner_step=0.05)
    meta, mean = (bl.optimize(FLEET, optimizer) for optimizer in (maml, "newton"))
    assert meta.status == "converged"
    assert maml.objective_at(bl.evaluate(FLEET, meta.gain)) < maml.objective_at(
        bl.evaluate(FLEET, mean.gain)
    )


@each_fleet
def test_the_estimators_mean_is_the_gradient(tasks):
    K = np.array([[0.1, 0], [0.05, 0.1]])
    estimator, rng = ZerothOrder(samples=2000, horizon=40, radius=1e-3), np.random.default_rng(0)
    estimates = np.array([estimator.estimate(tasks, K, rng) for _ in range(40)])
    truth, error = bl.evaluate(tasks, K).mean_gradient, estimates.std(axis=0) / 40**0.5
    assert (abs(estimates.mean(axis=0) - truth) <= 4 * error).all()
    assert error.max() < 0.01 * abs(truth).max()


def test_the_seed_decides_the_run():
    runs = [bl.optimize(FLEET, ZerothOrder(seed=seed, max_steps=3)).gains for seed in (1, 1, 2)]
    assert np.array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])


@pytest.mark.parametrize(
    "make",
    [lambda: Maml(inner_step=-1), lambda: ZerothOrder(samples=1.5), lambda: ZerothOrder(radius=0)],
)
def test_bad_options(make):
    with pytest.raises(bl.InvalidOptionError):
        make()


def test_the_example_prints_what_the_readme_says(tmp_path, monkeypatch, capsys):
    folder = Path(__file__).parents[1]
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(folder / "examples" / "learning.py"))
    assert f"```text\n{capsys.readouterr().out}```" in (folder / "README.md").read_text("utf-8")
    assert Path("learning.png").exists()


def test_rollouts_refuse_noise_on_the_sensors():
    with pytest.raises(bl.InvalidOptionError, match="no noise on the sensors"):
        bl.optimize([bl.Task(0.9, 1, 1, 1, noise=2)], "zeroth-order")
