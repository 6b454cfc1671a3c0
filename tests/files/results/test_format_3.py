"""The pinned files of format 3, which hold every feature that needs that format."""

import json

import attrs
import numpy as np
import pytest

import bisimlqr as bl
from cases import ROOT, cars

PINNED = ROOT / "tests" / "data"


def plants():
    more = {"C": [[1, 0.5], [0, 1]], "output_names": ["level", "flow"], "cost": "integral"}
    return bl.TaskSet(
        bl.Task.from_continuous([[-a, 1], [0, -2]], [0, 1], 1, 1, dt=0.1, **more) for a in (1, 2, 3)
    )


def fleet():
    tasks = plants().with_integrators("level", 2).with_delay([1, 0, 1])
    tasks = tasks.scheduled([1, 2, 3], hold=True).with_noise([0.1, 0.2]).with_order(1)
    tasks = tasks.requiring(min_phase_margin=30).tracking("level", weight=1)
    return tasks.with_saturation([(-20, 30)], anti_windup="reset")


def test_the_task_file_holds_the_whole_fleet():
    tasks, built = bl.load(PINNED / "tasks-v3.toml"), fleet()
    for key in "A", "B", "Q", "R", "sigma0", "C", "N", "noise":
        np.testing.assert_allclose(getattr(tasks, key), getattr(built, key), rtol=1e-12, atol=1e-16)
    assert (tasks.requirements, tasks.schedule) == (built.requirements, built.schedule)


def test_the_analysis_verifies_and_its_gain_file_runs_alike():
    analysis = bl.load_analysis(PINNED / "analysis-v3.json")
    assert bl.verify(analysis)
    np.testing.assert_allclose(analysis.costs, bl.evaluate(fleet(), analysis.gain).costs, rtol=1e-9)
    laws = [
        one.start()
        for one in (
            fleet().controller(analysis.gain),
            bl.load_controller(PINNED / "analysis-v3.json"),
            bl.load_controller(PINNED / "gain-v3.json"),
        )
    ]
    inputs = np.array([[law.step([0.1 * t, -1], [t], [5.0]) for t in range(12)] for law in laws])
    assert inputs.max() == 30
    np.testing.assert_allclose(inputs[1:], inputs[[0, 0]], rtol=1e-8)


def test_the_partition_and_the_proof_verify():
    assert bl.verify(bl.load_partition(PINNED / "partition-v3.json"))
    proof = bl.load_proof(PINNED / "proof-v3.json")
    assert bl.verify(proof)
    assert proof.phase_margin_bound >= 30
    assert repr(proof.controller) == "<Controller from 'y1' to 'u1', with 1 state>"


@pytest.mark.parametrize(
    ("tasks", "version"),
    [
        (bl.sample("pendulum", 2, rng=0), 1),
        (cars().with_integrators("offset").with_delay([2] * 8).with_order(0), 4),
        (cars().with_delay([1, 2] * 4), 4),
        (cars().with_order(1), 3),
        (bl.TaskSet(attrs.evolve(task, noise=1) for task in cars()), 3),
    ],
)
def test_a_file_gets_the_oldest_format_that_can_hold_it(tmp_path, tasks, version):
    bl.save(tasks, tmp_path / "fleet.json")
    assert json.loads((tmp_path / "fleet.json").read_text())["format_version"] == version
