import json
import subprocess
import sys

import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.testing import check_measure, check_requirement, check_task_model


def test_the_model_conforms():
    check_task_model("cart-pole")


def test_the_measure_conforms():
    check_measure("separable")


def test_the_pole_falls_at_the_textbook_rate():
    model = bl.create(bl.TaskModel, "cart-pole")
    task = model.task({"cart_mass": 1, "pole_mass": 0.25, "length": 0.5})
    rate = np.sqrt(1.25 * 9.81 / 0.5)
    assert np.abs(np.linalg.eigvals(task.A)).max() == pytest.approx(np.exp(0.02 * rate))


def test_for_scalars_each_term_is_the_size_of_a_gradient():
    tasks = [bl.Task(0.5, 1, 1, R) for R in (1, 2)]
    sizes = np.abs(bl.evaluate(tasks, 0.25).gradients)
    value = bl.heterogeneity(tasks, 0.25, "separable").pairwise[0, 1]
    assert value == pytest.approx(sizes.sum() / 0.999)


def test_from_a_task_file_and_the_command_line(tmp_path):
    (tmp_path / "fleet.toml").write_text('model = "cart-pole"\nn_tasks = 3\nseed = 0\n')
    line = "analyze fleet.toml --json --measure separable --solver joint-sdp"
    output = subprocess.check_output(
        [sys.executable, "-m", "bisimlqr", *line.split()], cwd=tmp_path
    )
    document = json.loads(output)
    assert document["heterogeneity"]["separable"]["options"]["solver"]["name"] == "joint-sdp"
    assert (np.array(document["bounds"]["separable"]["sharp"]) >= document["gaps"]).all()


def test_the_requirement_conforms():
    check_requirement("input-rms")


def test_a_limit_on_the_input_has_its_closed_form():
    # For x⁺ = x + u + w, the input's variance is K/(2 − K), so an RMS value of 1/2 takes K = 0.4.
    limit = bl.create(bl.Requirement, "input-rms", limit=0.5)
    tasks = bl.TaskSet([bl.Task(1, 1, 1, 1)]).requiring(limit)
    assert bl.optimize(tasks).gain.item() == pytest.approx(0.4, rel=1e-5)


def test_input_rms_limits_the_actuators_alone_and_refuses_noise():
    limit, tasks = bl.create(bl.Requirement, "input-rms"), bl.TaskSet([bl.Task(0.5, 1, 1, 1)])
    values, places, _ = limit.constraints(bl.evaluate(tasks.with_order(1), [[0.5, 0], [9, 0]]))
    assert (values.tolist(), places) == ([-0.75], [0])
    with pytest.raises(bl.InvalidOptionError, match="noise"):
        limit.constraints(bl.evaluate(tasks.with_noise(1), 0.5))
