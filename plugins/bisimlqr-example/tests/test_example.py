import json
import subprocess
import sys

import numpy as np
import pytest

import bisimlqr as bl
from bisimlqr.testing import check_measure, check_task_model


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
