"""What an optimiser of one's own needs, and how its slips are told."""

import dataclasses
import io
import json
from typing import Any

import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.cli import main
from cases import ROOT, cars, formula_model, two_valleys

TASKS = bl.sample("pendulum", 4, rng=0)
START = bl.evaluate(TASKS, bl.stabilize(TASKS))


@dataclasses.dataclass(frozen=True)
class Scaled(bl.Optimizer):
    step_size: float = 0.01
    scales: Any = (1, 1)
    max_steps: int = 3

    def steps(self, start):
        point = start
        while True:
            point = point.at(
                point.gain - self.step_size * np.asarray(self.scales) * point.mean_gradient
            )
            yield point


def test_a_gain_for_each_task():
    gains = np.array([bl.optimize([task]).gain for task in TASKS])
    for point in bl.evaluate_each(TASKS, gains), START.at(gains):
        np.testing.assert_allclose(point.costs, START.optimal_costs, rtol=1e-10)
    with pytest.raises(bl.InvalidTaskError, match=r"shape \(4, 1, 2\)"):
        bl.evaluate_each(TASKS, gains[:3])


def test_hessian_products_with_a_direction_for_each_task():
    V = np.random.default_rng(0).standard_normal((4, 1, 2))
    ahead, behind = (START.at(START.gain + step * V).gradients for step in (1e-6, -1e-6))
    np.testing.assert_allclose(bl.hessian_products(START, V), (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("scales", "words"),
    [
        (np.ones((2, 1)), r"but this has \(2, 2\)"),
        (np.ones((4, 1, 2)), "Step 1 of Scaled has a gain of shape"),
        ((1, np.nan), "Step 1 .* not finite"),
    ],
)
def test_a_bad_step_is_named_at_once(scales, words):
    with pytest.raises(bl.BisimLQRError, match=words):
        Scaled(scales=scales).run(START)


def test_theorem_3_says_nothing_of_another_optimisers_step():
    verdict = bl.check_assumptions(TASKS, Scaled().run(START), "exact").step_size.verdict
    assert verdict is bl.Verdict.NOT_APPLICABLE


def test_a_partition_takes_an_optimiser():
    usual, fair = (bl.partition(TASKS, 1, optimizer=name) for name in (None, "minimax"))
    np.testing.assert_allclose(fair.gains[0], bl.optimize(TASKS, "minimax").gain, rtol=1e-4)
    assert fair.worst_ratio < usual.worst_ratio


def test_an_array_option_is_typed_and_saved_as_one(monkeypatch, capsys):
    for table in "_classes", "_names":
        monkeypatch.setattr(bl.registry, table, dict(getattr(bl.registry, table)))
    bl.register("scaled")(Scaled)
    flags = [
        "--optimizer",
        "scaled",
        "--option",
        "scaled.scales=1,0.5",
        "--measure",
        "exact",
        "--json",
    ]
    assert main(["analyze", str(ROOT / "examples" / "pendulums.toml"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["trajectory"]["options"]["scales"] == [1, 0.5]


def test_the_list_has_no_escapes_under_windows_1252(monkeypatch):
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["list"]) == 0
    text = console.buffer.getvalue().decode("cp1252")
    assert "native (bisimlqr)" in text
    assert "\\" not in text


class Fair(bl.Optimizer):
    minimizes = "worst-ratio"

    def steps(self, start):
        return bl.Minimax().steps(start)


@pytest.mark.slow
def test_a_plugin_that_states_the_worst_ratio_gets_what_minimax_gets():
    for tasks in two_valleys(0)[0], cars(speeds=(5, 45)).measuring([0, 2]):
        ours, built_in = (bl.optimize(tasks, optimizer) for optimizer in (Fair(), "minimax"))
        assert np.array_equal(ours.gains, built_in.gains)
        assert ours.ends == built_in.ends
    model = formula_model("margin")[0]
    assert np.array_equal(*(bl.prove(model, optimizer=one).gain for one in (Fair(), "minimax")))


def test_a_stated_objective_is_saved_and_verified(tmp_path):
    class Liar(Fair):
        def steps(self, start):
            return bl.Newton().steps(start)

    for optimizer, honest in (Fair(), True), (Liar(), False):
        bl.save_analysis(bl.analyze(TASKS, optimizer=optimizer, measures=[]), tmp_path / "a.json")
        result = bl.verify(bl.load_analysis(tmp_path / "a.json"))
        assert (bool(result), result.notes) == (honest, ())
    Liar.minimizes = "worst"
    with pytest.raises(bl.SolverError, match="'worst-ratio'"):
        Liar().run(START)
