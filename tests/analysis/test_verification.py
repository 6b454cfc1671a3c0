import json
import os
import platform
import subprocess
import sys

import attrs
import numpy as np
import pytest

import bisimlqr as bl
from cases import DATA, ROOT

SAVED = ROOT / "tests" / "data" / "analysis-v1.json"


def places(node, path=()):
    """The path of every number in a document."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield from places(node[key], (*path, key))
    elif isinstance(node, float):
        yield path


def verify_changed(path, change, folder):
    document = node = json.loads(SAVED.read_text())
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = change(node[path[-1]])
    (folder / "changed.json").write_text(json.dumps(document))
    return bl.verify(bl.load_analysis(folder / "changed.json"))


def test_a_file_of_format_1_verifies_without_any_solver(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delattr("bisimlqr.bisim.backends.native.solve_native")
    result = bl.verify(bl.load_analysis(SAVED))
    assert result
    assert "6 certificates" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.9999, pytest.param(1.0001, marks=pytest.mark.slow)])
def test_every_changed_number_fails_and_names_a_task(factor, tmp_path):
    # Options and the sample time are records of the run; nothing is derived from them.
    paths = [p for p in places(json.loads(SAVED.read_text())) if not {"options", "dt"} & set(p)]
    assert len(paths) > 200
    for path in paths:
        result = verify_changed(path, lambda x: x * factor if x else 1e-4, tmp_path)
        assert "'task " in str(result), path
        assert not result


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("heterogeneity", "bisimulation", "certificates", "rates", 1), 0.5, "pair (0, 2)"),
        (("heterogeneity", "bisimulation", "certificates", "matrices", 2, 0, 0), "inf", "(1, 2)"),
        (("heterogeneity", "envelope", "certificates", "horizons", 0), 1, "pair (0, 1)"),
        (("heterogeneity", "envelope", "certificates", "horizons", 0), 1e300, "pair (0, 1)"),
        (("heterogeneity", "envelope", "certificates"), None, "certificates are missing"),
        (("bounds", "envelope", "sharp", 2), 0, "'task 3' is below the gap"),
        (("gain", 0, 0), -5, "does not stabilise"),
    ],
)
def test_failures_say_where(path, value, message, tmp_path):
    assert message in " ".join(verify_changed(path, lambda _: value, tmp_path).failures)


@pytest.mark.parametrize("unit", [1, 1e3, 1e5])
def test_a_consistent_forgery_fails_in_any_units(unit):
    A = [[1, 0.01 / unit], [0, 1]]
    weights = {"Q": [1, unit**-2], "R": 0.1, "sigma0": [1, unit**2]}
    honest = bl.analyze([bl.Task(A, [0, 0.01 * unit / mass], **weights) for mass in (1, 1.001)])
    forged = attrs.evolve(
        honest,
        gradients=0 * honest.gradients,
        heterogeneity={"exact": bl.Heterogeneity("exact", {}, np.zeros((2, 2)))},
        bounds={"exact": bl.Bounds(*np.zeros((3, 2)))},
    )
    assert bl.verify(honest)
    assert "gradient of 'task 1' is wrong" in bl.verify(forged).failures[0]


def test_values_under_a_false_name_fail():
    honest = bl.analyze(bl.sample("pendulum", 2, rng=0), measures=[bl.Baseline(as_published=True)])
    renamed = attrs.evolve(honest, heterogeneity={"envelope": honest.heterogeneity["baseline"]})
    promoted = attrs.evolve(honest, bounds={"baseline": bl.Bounds(*np.ones((3, 2)))})
    assert bl.verify(honest)
    assert "values of 'baseline'" in bl.verify(renamed).failures[0]
    assert "no bound" in bl.verify(promoted).failures[-1]


def test_a_measure_without_certificates_is_checked_in_part():
    class Twice(bl.HeterogeneityMeasure):
        def pairwise(self, evaluation):
            return 2 * bl.Exact().pairwise(evaluation)

    result = bl.verify(bl.analyze(bl.sample("pendulum", 3, rng=0), measures=Twice()))
    assert result
    assert "'Twice' has no certificates" in result.notes[0]


@pytest.mark.parametrize(("optimizer", "other"), [("newton", "minimax"), ("minimax", "newton")])
def test_converged_must_be_stationary_for_the_objective_named(optimizer, other):
    honest = bl.analyze(bl.sample("pendulum", 3, rng=0), optimizer=optimizer)

    def renamed(name):
        trajectory = attrs.evolve(honest.trajectory, optimizer=name, minimizes=None)
        return bl.verify(attrs.evolve(honest, trajectory=trajectory))

    assert renamed(optimizer)
    assert "is said to have converged" in renamed(other).failures[0]
    assert "convergence is not checked" in renamed("mine").notes[0]


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("core", ["", "Sandybridge", "Nehalem"])
def test_an_honest_file_on_another_processor(core):
    if core and platform.machine() != "x86_64":
        pytest.skip("these are kernels for x86")
    command = [sys.executable, "-m", "bisimlqr", "verify", DATA / "honest_analysis.json"]
    environment = os.environ | ({"OPENBLAS_CORETYPE": core} if core else {})
    assert subprocess.run(command, env=environment, capture_output=True).returncode == 0
