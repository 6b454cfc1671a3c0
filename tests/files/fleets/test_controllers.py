"""Outputs, cross terms and the steps that shape a fleet, in files and as options."""

import json

import attrs
import numpy as np
import pytest
import scipy.io
from files.samples import pages, refusal, write

import bisimlqr as bl
from cases import DATA, ROOT, cars

PLANTS = bl.TaskSet(
    attrs.evolve(task, N=[0.5, 0, 0, 0], importance=k + 1, sigma0=[1, 0, 1, 0])
    for k, task in enumerate(cars(masses=[1500]))
)
SHAPED = (
    PLANTS.measuring("offset,heading,yaw")
    .with_integrators("offset", Q=2)
    .with_delay(1)
    .scheduled("speed")
    .masked([1, 1, 0, 1, 1])
)


@pytest.mark.parametrize("suffix", ["toml", "json", "mat", "npz"])
@pytest.mark.parametrize("tasks", [PLANTS, PLANTS.measuring("offset,yaw"), SHAPED], ids=range(3))
def test_a_saved_fleet_comes_back_whole(tmp_path, tasks, suffix):
    bl.save(tasks, tmp_path / f"fleet.{suffix}")
    again = bl.load(tmp_path / f"fleet.{suffix}")
    assert again == tasks
    assert (again.output_names, again.schedule) == (tasks.output_names, tasks.schedule)


def test_a_saved_analysis_comes_back_and_verifies(tmp_path):
    analysis = bl.analyze(SHAPED)
    bl.save_analysis(analysis, tmp_path / "result.json")
    again = bl.load_analysis(tmp_path / "result.json")
    assert str(again) == str(analysis)
    assert bl.verify(again)


def test_a_pinned_analysis_of_format_2_opens():
    pinned = bl.load_analysis(ROOT / "tests" / "data" / "analysis-v2.json")
    assert pinned.tasks.schedule == SHAPED.schedule
    assert pinned.tasks.output_names == SHAPED.output_names
    np.testing.assert_allclose(pinned.costs, bl.evaluate(SHAPED, pinned.gain).costs, rtol=1e-9)
    assert bl.verify(pinned)


def test_a_task_file_takes_the_same_keys(tmp_path):
    rows = [
        {
            "name": t.name,
            "A": t.A.tolist(),
            "B": t.B.tolist(),
            "importance": t.importance,
            "speed": v,
        }
        for t, v in zip(PLANTS, (5, 15, 30, 45), strict=True)
    ]
    top = {"dt": 0.02, "Q": [1, 0.1, 1, 0.1], "R": 10, "N": [0.5, 0, 0, 0], "sigma0": [1, 0, 1, 0]}
    top |= {"state_names": PLANTS.state_names, "input_names": ["steer"], "tasks": rows}
    top |= {"measured": "offset,heading,yaw", "integrate": "offset", "integrator_Q": 2}
    top |= {"delay": 1, "schedule": "speed", "mask": [1, 1, 0, 1, 1]}
    assert bl.load(write(tmp_path / "cars.json", json.dumps(top))) == SHAPED


def test_a_matlab_c_is_used_on_request_and_its_d_is_never_dropped(tmp_path):
    path, C = tmp_path / "fleet.mat", np.eye(4)[[0, 2]]
    variables = {"A": pages(PLANTS.A), "B": pages(PLANTS.B), "C": C, "Ts": 0.02}
    scipy.io.savemat(path, variables | {"D": np.zeros((2, 1))})
    assert not bl.load(path).restricted
    for options in ({"outputs": True}, {"C": "C"}):
        assert (bl.load(path, **options).C == C).all()
    scipy.io.savemat(path, variables | {"D": np.ones((2, 1))})
    assert "feedthrough" in refusal(path, bl.InvalidTaskError, outputs=True)


def test_a_cross_term_from_matlab():
    with pytest.warns(bl.BisimLQRWarning, match="--N"):
        bl.load(DATA / "cross_term.mat", continuous=True, dt=0.02)
    gain = bl.optimize(bl.load(DATA / "cross_term.mat", N="N", continuous=True, dt=0.02)).gain
    assert gain[0] == pytest.approx([89.4599, 12.0390], abs=1e-4)


def test_a_false_record_of_the_shaping_is_refused(tmp_path):
    bl.save(SHAPED, tmp_path / "fleet.json")
    document = json.loads((tmp_path / "fleet.json").read_text())
    document["shaped"][-2]["rnages"] = [[0, 45]]
    assert "not a record" in refusal(write(tmp_path / "fleet.json", json.dumps(document)))


@pytest.mark.parametrize("suffix", ["toml", "json", "mat", "npz"])
def test_an_actuator_without_a_limit_on_one_side_is_saved(tmp_path, suffix):
    plant = bl.TaskSet([bl.Task(0.9, [[0.1, 0.2, 0.3]], 1, 1)])
    tasks = plant.with_saturation([(None, 5), (-1, None), None])
    bl.save(tasks, tmp_path / f"fleet.{suffix}")
    assert bl.load(tmp_path / f"fleet.{suffix}") == tasks


def test_a_record_may_have_a_mask_of_ones_before_measuring(tmp_path):
    tasks, path = PLANTS.with_delay(1).measuring("offset,heading"), tmp_path / "fleet.json"
    bl.save(tasks, path)
    content = json.loads(path.read_text())
    content["shaped"].insert(0, {"method": "masked", "mask": [[1, 1, 1, 1]]})  # as format 2 has it
    path.write_text(json.dumps(content))
    assert bl.load(path) == tasks


def test_a_saved_proof_keeps_its_integrators_weight_where_limits_replace_an_integral_cost(tmp_path):
    model = bl.FormulaModel(
        "a", 1, 1, 1, ranges={"a": (-1, -0.9)}, dt=0.5, continuous=True, cost="integral"
    )
    tasks = bl.sample(model, 2, rng=0).with_integrators("x1").with_limits(2)
    bl.save_proof(bl.prove(model.shaped_like(tasks), gain=[0.5, 0.3]), tmp_path / "proof.json")
    assert bl.verify(bl.load_proof(tmp_path / "proof.json"))
